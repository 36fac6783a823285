"""The one description of a system: a box of integer states, its events, and the actions.

The *box* is the product of the variables' ranges. A state *rests* if time may pass in it. In the
checks, `key`, `kind` and `place` are the words by which an error names the faulty argument.
"""

from __future__ import annotations

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from types import FunctionType, ModuleType
from typing import Any, Self, TypeAlias, TypeVar, cast

from qrgap.ctmc.draws import Draw, checked_draw, too_many_outcomes
from qrgap.ctmc.inputs.checks import amount, label, positive, shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError, warn
from qrgap.ctmc.inputs.limits import MAX_CELLS, MAX_OUTCOMES, MAX_STATES

# A constant, or a function that takes many states at once and returns an array.
Quantity: TypeAlias = float | Callable[[Any], Any]
Condition: TypeAlias = bool | Callable[[Any], Any]

_Part = TypeVar("_Part", "Event", "Action")
# Whole numbers up to this size are exact as floats, even after a step across the box.
_FARTHEST = 2**50
_REQUIRED: Any = None  # The default of an argument that is needed, but follows an optional one.


def _name(kind: str, name: object) -> str:
    if not (text := label(f"{kind}'s name", name)).strip():
        raise InputError(f"{kind} has an empty name. Give it one.")
    return text


def _quantity(key: str, value: object) -> Quantity:
    """Return a function as it is, or else a checked number that is not negative."""
    return value if callable(value) else amount(key, value)


def _condition(key: str, value: object) -> Condition:
    """Return a function as it is, or else a checked truth value."""
    return value if callable(value) else truth(key, value)


def _by_variable(key: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f'{key} is {shown(value)}. Give values by variable, as in {{"stock": 1}}.')
    return dict(value)


def _integer(key: str, value: object) -> int:
    if abs(result := whole(key, value)) > _FARTHEST:
        raise InputError(f"{key} is {shown(value)}. Give a number nearer to 0.")
    return result


@dataclass(frozen=True, eq=False)
class _Replaceable:
    def replace(self, /, **changes: Any) -> Self:
        """Return a copy with some arguments changed, checked afresh."""
        known = [each.name for each in fields(self)]
        for key in changes:
            if key not in known:
                raise InputError(
                    f"{type(self).__name__} has no argument {shown(key)}. {suggestion(key, known)}"
                )
        return replace(self, **changes)


@dataclass(frozen=True, eq=False)
class Event(_Replaceable):
    """Something that happens by chance or once a period, and changes the state.

    Parameters
    ----------
    name : str
        Several events may share one, as demands of different sizes do.
    rate : float or function
        How often it happens per unit of time in a resting state. At 0 it does not happen.
    to : mapping or function
        The new values of the variables that change, such as ``{"up": 0}`` or
        ``lambda s: {"stock": s.stock - 1}``.
    cost : float or function
        Paid each time. Like `rate` and `to`, it is read in the state before the event.
    every : float, optional
        In place of `rate`: the event happens exactly this often, and must be the system's only one.
    draws : mapping of str to law, optional
        Whole numbers that are drawn independently each time, and that `to` and `cost` see by name.
        A law is ``{value: probability}`` or a discrete distribution of scipy.stats, whose tails are
        cut where less than 1e-15 remains. ``{"phase": {0: law, 1: law}}`` makes it depend on a
        variable. Together the draws may have 10,000 outcomes.

    Examples
    --------
    >>> import qrgap
    >>> outage = qrgap.Event("outage", rate=lambda s: 9 * s.up, to={"up": 0})
    >>> day = qrgap.Event("day", every=1, draws={"demand": {0: 0.5, 1: 0.3, 2: 0.2}},
    ...                   to=lambda s: {"stock": s.stock - s.demand})
    """

    name: str
    rate: Quantity | None = None
    to: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] = _REQUIRED
    cost: Quantity = 0
    _: KW_ONLY
    every: float | None = None
    draws: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        place = f"Event {shown(_name('An event', self.name))}"
        if (self.rate is None) == (self.every is None):
            fault = "neither rate nor every" if self.rate is None else "both rate and every"
            raise InputError(
                f"{place} has {fault}. Give rate if it happens at random times, or every if it "
                "happens once a period."
            )
        vars(self).update(
            rate=None if self.rate is None else _quantity(f"{place}: rate", self.rate),
            every=None if self.every is None else positive(f"{place}: every", self.every),
            to=self.to if callable(self.to) else _by_variable(f"{place}: to", self.to),
            cost=_quantity(f"{place}: cost", self.cost),
            draws=_draws(place, self.draws),
        )
        if outcome_count(self) > MAX_OUTCOMES:
            raise too_many_outcomes(f"{place}, with all its draws together,")
        vars(self)["_outer_values_when_made"] = _outer_values(self)


def frequency(event: Event) -> Quantity:
    """Return how often `event` happens per unit of time.

    If it is the only event, a period and an exponential time of the same mean give the same
    long-run averages, since the states follow each other alike and last as long on average.
    """
    return cast("Quantity", event.rate) if event.every is None else 1 / event.every


def outcome_count(event: Event) -> int:
    """Return the number of combinations of values that the event's draws can take."""
    return math.prod(draw.outcomes for draw in event.draws.values())


def _draws(place: str, given: object) -> dict[str, Draw]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{place}: draws is {shown(given)}. Give laws by name, as in "
            '{"demand": {0: 0.25, 1: 0.75}}.'
        )
    return {
        _column_name("A draw", name): checked_draw(f"{place}: the draw {shown(name)}", law)
        for name, law in given.items()
    }


def _column_name(kind: str, name: object) -> str:
    """Return the name of a variable or a draw, which functions read as an attribute of `s`."""
    if (text := _name(kind, name)) == "event" or text.startswith("_"):
        raise InputError(
            f"{kind} is named {shown(name)}. Rename it: a policy reads the event as "
            's.event, and names that start with "_" are reserved.'
        )
    return text


@dataclass(frozen=True, eq=False)
class Action(_Replaceable):
    """Something that the controller may do after an event: add `step` to the state n times.

    Parameters
    ----------
    name : str
    step : mapping of str to int
        The change in each variable, such as ``{"stock": 1}``. Every step must lead to a valid
        state.
    when : bool or function
        The states in which the action may start.
    fixed_cost : float or function
        Paid once, and read in the state where the action starts.
    unit_cost : float
        Paid for each of the n steps.
    most : int, optional
        The largest n.

    Examples
    --------
    >>> import qrgap
    >>> buy = qrgap.Action("buy", step={"stock": 1}, when=lambda s: s.up == 1, fixed_cost=4)
    """

    name: str
    step: Mapping[str, int]
    when: Condition = True
    fixed_cost: Quantity = 0
    unit_cost: float = 0
    most: int | None = None

    def __post_init__(self) -> None:
        place = f"Action {shown(_name('An action', self.name))}"
        for key in ("step", "unit_cost", "most"):
            if callable(getattr(self, key)):
                raise InputError(
                    f"{place}: {key} is a function, and must be a constant. Where it differs "
                    "between states, give several actions, each with its own `when`."
                )
        given = _by_variable(f"{place}: step", self.step)
        step = {k: _integer(f"{place}: the step in {shown(k)}", v) for k, v in given.items()}
        if not any(step.values()):
            raise InputError(f'{place}: step changes nothing. Give one such as {{"stock": 1}}.')
        vars(self).update(
            step=step,
            when=_condition(f"{place}: when", self.when),
            fixed_cost=_quantity(f"{place}: fixed_cost", self.fixed_cost),
            unit_cost=amount(f"{place}: unit_cost", self.unit_cost),
            most=None if self.most is None else whole(f"{place}: most", self.most, 1),
        )
        vars(self)["_outer_values_when_made"] = _outer_values(self)


@dataclass(frozen=True, eq=False, repr=False)
class System(_Replaceable):
    """A system of your own, whose long-run average cost is to be least.

    After each event the actions are offered in the order listed, each at most once, and the
    controller must end in a state that rests. A function receives many states at once: ``s.stock``
    is a numpy array. A constant may stand for any function. Costs are never negative.

    Parameters
    ----------
    variables : mapping of str to range
        The box of states, such as ``{"stock": range(401), "up": range(2)}``.
    events : sequence of Event
    actions : sequence of Action
    cost_rate : float, function, or mapping of them
        The cost per unit of time in a resting state. A mapping names its parts.
    rests : bool or function
        The states in which time may pass.
    valid : bool or function
        The states of the box that exist.
    start : mapping of str to int, optional
        A resting state. Only the states that some policy can reach from it then count.
    name : str, optional
        A label.

    Raises
    ------
    InputError
        If a part has the wrong form, or the box is past the limit of 10 million valid states, and
        100 million in all. The functions are called, and checked, when the system is solved or a
        policy is evaluated.

    Notes
    -----
    Solving refuses a system, and names a state, if a function fails, an event leaves the box or
    leads where no action can reach a resting state, or the least cost depends on the starting
    state. There may be 100 million transitions. Rates that differ by a factor of about 1e12 can
    raise `ConvergenceError`.

    Without a `start`, a policy must be legal in every state. If the optimal policy has several
    closed classes, its distribution and averages are those of one class.

    Examples
    --------
    >>> import qrgap
    >>> shelf = qrgap.System(
    ...     variables={"stock": range(20)},
    ...     events=[qrgap.Event("demand", rate=8, to=lambda s: {"stock": s.stock - 1})],
    ...     actions=[qrgap.Action("order", step={"stock": 1}, fixed_cost=4)],
    ...     cost_rate=lambda s: s.stock,
    ...     rests=lambda s: s.stock >= 1,
    ... )
    >>> round(qrgap.solve(shelf).cost, 6)
    8.5
    """

    variables: Mapping[str, range]
    events: Sequence[Event] = ()
    actions: Sequence[Action] = ()
    cost_rate: Quantity | Mapping[str, Quantity] = 0
    rests: Condition = True
    valid: Condition = True
    start: Mapping[str, int] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            variables=_box(self.variables, all_valid=not callable(self.valid)),
            events=_listed("events", self.events, Event),
            actions=_listed("actions", self.actions, Action),
            cost_rate=_cost_rate(self.cost_rate),
            rests=_condition("rests", self.rests),
            valid=_condition("valid", self.valid),
            name=None if self.name is None else label("name", self.name),
        )
        names = [action.name for action in self.actions]
        for action in self.actions:
            if names.count(action.name) > 1:
                raise InputError(f"Two actions are named {shown(action.name)}. Rename one.")
            self.check_variables(f"Action {shown(action.name)}: step", action.step)
        for event in self.events:
            if not callable(event.to):
                self.check_variables(f"Event {shown(event.name)}: to", event.to)
            if event.every is not None and len(self.events) > 1:
                raise InputError(
                    f"Event {shown(event.name)} has every, so it must be the only event, and the "
                    f"system has {len(self.events)}. Make the others draws of that event, or give "
                    "it a rate."
                )
            for name, draw in event.draws.items():
                self._check_draw(f"Event {shown(event.name)}: the draw {shown(name)}", name, draw)
        if self.start is not None:
            vars(self)["start"] = self._checked_start()
        if slip := _changed_outer_value([*self.events, *self.actions]) or _twin_events(self.events):
            warn(f"{slip} {_LOOP_REMEDY}")

    @property
    def cost_parts(self) -> Mapping[str, Quantity]:
        """`cost_rate`, by the names of its parts."""
        rate = self.cost_rate
        return rate if isinstance(rate, Mapping) else {"cost_rate": rate}

    def check_variables(self, place: str, names: Iterable[object]) -> None:
        """Refuse any of `names` that is no variable of the system."""
        for name in names:
            if name not in self.variables:
                raise InputError(
                    f"{place} names {shown(name)}, which is no variable. "
                    + suggestion(name, self.variables)
                )

    def _check_draw(self, place: str, name: str, draw: Draw) -> None:
        """Refuse a draw that has a variable's name, or lacks a law for a value of its variable."""
        if name in self.variables:
            raise InputError(
                f"{place} has the name of a variable, so s.{name} could be either. Rename one."
            )
        if draw.variable is None:
            return
        self.check_variables(place, [draw.variable])
        span = self.variables[draw.variable]
        missing = next((value for value in span if value not in draw.laws), None)
        if missing is not None:
            raise InputError(
                f"{place} has no law where {draw.variable} is {missing}. Give one for each value "
                f"from {span[0]} to {span[-1]}."
            )

    def _checked_start(self) -> dict[str, int]:
        given = _by_variable("start", self.start)
        self.check_variables("start", given)
        start = {}
        for name, span in self.variables.items():
            if name not in given:
                raise InputError(f"start lacks {shown(name)}. Give a value for every variable.")
            start[name] = _integer(f"start: {name}", given[name])
            if start[name] not in span:
                raise InputError(
                    f"start has {name}={start[name]}, outside its range of {span[0]} to "
                    f"{span[-1]}. Give a state in the box."
                )
        return start

    def __repr__(self) -> str:
        events = list(dict.fromkeys(event.name for event in self.events))
        actions = [action.name for action in self.actions]
        return f"System(variables={self.variables}, events={events}, actions={actions})"


def has_draws(system: System) -> bool:
    return any(event.draws for event in system.events)


# A Python function looks up an outer variable when it is called, not when it is made. After
# [lambda s: s.stock - n for n in (1, 2)], both functions take 2. What follows finds that slip.
_LOOP_REMEDY = (
    "If they were made in a loop, give each its own value, as in lambda s, n=n: s.stock - n."
)


def _functions_in(values: Iterable[object]) -> Iterator[FunctionType]:
    """Yield a user's functions among `values`, and among the values of any mapping there."""
    for value in values:
        if isinstance(value, Mapping):
            yield from _functions_in(value.values())
        elif isinstance(value, FunctionType) and not str(value.__module__).startswith("qrgap."):
            yield value


def _values_read_by(functions: Iterable[FunctionType]) -> dict[str, object]:
    """Return the data that the functions now read from outside, by name."""
    found: dict[str, object] = {}
    for function in functions:
        with contextlib.suppress(ValueError):  # An outer variable has no value yet.
            outer = inspect.getclosurevars(function)
            for name, value in {**outer.globals, **outer.nonlocals}.items():
                if not callable(value) and not isinstance(value, ModuleType):
                    found[name] = value
    return found


def _values_differ(one: object, other: object) -> bool:
    """Return whether two outer values differ. Either may be an array, or hold one."""
    if one is other:
        return False
    try:
        unequal = one != other
        return bool(unequal.any() if hasattr(unequal, "any") else unequal)
    except (TypeError, ValueError):  # Arrays of different shapes, or arrays inside a list.
        return True


def _are_twins(one: object, other: object) -> bool:
    """Return whether two functions came from one expression, and read the very same variables."""
    if not (isinstance(one, FunctionType) and isinstance(other, FunctionType)) or one is other:
        return False
    if one.__code__ is not other.__code__ or one.__defaults__ or one.__kwdefaults__:
        return False
    cells = zip(one.__closure__ or (), other.__closure__ or (), strict=True)
    return all(mine is theirs for mine, theirs in cells)


def _outer_values(part: Event | Action) -> dict[str, object]:
    """Return the data that the functions of `part` now read from outside."""
    given = (getattr(part, each.name) for each in fields(part))
    return _values_read_by(_functions_in(given))


def _changed_outer_value(parts: Iterable[Event | Action]) -> str | None:
    """Describe a part whose functions read a variable that has changed since it was made."""
    for part in parts:
        now = _outer_values(part)
        for name, before in vars(part)["_outer_values_when_made"].items():
            if _values_differ(now.get(name, before), before):
                return (
                    f"The functions of the {type(part).__name__.lower()} {shown(part.name)} read "
                    f"{name}, which was {shown(before)} when they were made and is "
                    f"{shown(now[name])} now."
                )
    return None


def _twin_events(events: Sequence[Event]) -> str | None:
    """Describe two neighbouring events that have one function body and the same effect."""
    for one, other in itertools.pairwise(events):
        same_cost = one.cost == other.cost or _are_twins(one.cost, other.cost)
        same_effect = one.draws == other.draws and _are_twins(one.to, other.to)
        if same_cost and same_effect and _outer_values(one):
            return (
                f"The events {shown(one.name)} and {shown(other.name)} have one function body "
                "and the same effect."
            )
    return None


def _box(variables: object, all_valid: bool) -> dict[str, range]:
    """Return the checked ranges. The limit on their product is higher unless `all_valid`."""
    if not isinstance(variables, Mapping) or not variables:
        raise InputError(
            f'variables is {shown(variables)}. Give ranges by name, as in {{"stock": range(100)}}.'
        )
    for name, span in variables.items():
        _column_name("A variable", name)
        if not isinstance(span, range) or span.step != 1 or span.stop <= span.start:
            raise InputError(
                f"The variable {shown(name)} is {shown(span)}. Give a range with step 1 and at "
                "least one value, such as range(100)."
            )
    size = math.prod(span.stop - span.start for span in variables.values())
    if size > (MAX_STATES if all_valid else MAX_CELLS):
        count = f"{size:,}" if size < 10**30 else "more than 1e30"
        limit = f"{MAX_STATES:,}" if all_valid else f"{MAX_CELLS:,}, valid or not"
        raise LimitError(
            f"The box has {count} states, and the limit is {limit}. Narrow the ranges, or "
            "count in larger units, such as packs."
        )
    for name, span in variables.items():
        _integer(f"The first value of {shown(name)}", span.start)
    return dict(variables)


def _listed(key: str, entries: object, kind: type[_Part]) -> tuple[_Part, ...]:
    """Return one entry or several as a tuple, or refuse any that is not of this `kind`."""
    listed = tuple(entries) if isinstance(entries, Iterable) else (entries,)
    for entry in listed:
        if not isinstance(entry, kind):
            raise InputError(f"{key} holds {shown(entry)}. Give a list of qrgap.{kind.__name__}.")
    return listed


def _cost_rate(value: object) -> Quantity | dict[str, Quantity]:
    if not isinstance(value, Mapping):
        return _quantity("cost_rate", value)
    return {
        _name("A part of cost_rate", name): _quantity(f"cost_rate: {name}", part)
        for name, part in value.items()
    }
