"""A user's `System`, restated: its own functions are called at every event, and no table is read.

The functions take many states at once, so many independent paths run side by side and share the
horizon. A batch of the interval is then a group of paths, and its slices follow each other in time.

Short paths would remember their start. So each path begins at a state drawn evenly from those that
recur under the policy, and warms up for half as long as it counts. The engine is asked which states
recur, and for no number. Paths that start so far apart come to look alike only if the warm-up is
long enough, and otherwise the run gets no interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.system import Action, Condition, Event, Quantity, System
from qrgap.policies.costs import chain
from qrgap.validation.simulation import answers
from qrgap.validation.simulation.answers import ShownStates
from qrgap.validation.simulation.batches import (
    BATCHES,
    ROUNDING,
    SLICES,
    SLICES_PER_BATCH,
    RareEvents,
    Sample,
    slow_drift,
)
from qrgap.validation.simulation.durations import GivenTimes
from qrgap.validation.simulation.restatement import (
    BoundPolicy,
    Progress,
    Restatement,
    RunRecord,
    RunSettings,
)
from qrgap.validation.simulation.results import RunFigures

_Result = TypeVar("_Result")
_WARM_UP = SLICES_PER_BATCH // 2  # Slices of each path.
# A path has about this many times as many events as there are paths, so a longer horizon gives both
# more paths, which is faster, and longer ones, which forget their start.
_EVENTS_TO_PATHS = 10
_MOST_PATHS = 2048  # More would be hardly any faster.
_PILOT_PATHS, _PILOT_EVENTS = 256, 100
_SURVEY_BLOCK = 100_000  # States that a function is given at once.
# The end of the warm-up may differ from the rest by this many standard errors. Chance alone does
# that less than once in 1,000 times.
_MOST_START_UP_ERRORS = 4


class SystemStep(NamedTuple):
    """An event in a `System`, with the state after any actions, and each action's n."""

    time: float
    event: str
    state: dict[str, int]
    actions: dict[str, int]


class _Transitions(NamedTuple):
    """What follows one event on each of many paths. The last axis is by path."""

    states: Integers  # By variable, after the actions.
    steps: Floats  # By action.
    payments: Floats  # By part of the cost.


def _called(function: Callable[[ShownStates], _Result], states: ShownStates) -> _Result:
    """Call a function of the system. The engine has done so too, but on other sets of states."""
    try:
        return function(states)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"A function of the system fails with {shown(repr(error))} on states such as "
            f"{answers.state_text(states, 0)}. Make it work on each state by itself."
        ) from error


def _value(given: Quantity | Condition, states: ShownStates) -> ArrayLike:
    """Return what a function of the system gives in `states`. A constant gives itself."""
    value: ArrayLike = _called(given, states) if callable(given) else given
    return value


class _ControlledSystem:
    """A system under a policy, on many paths at once. States are arrays by variable and path."""

    def __init__(self, system: System, policy: Policy) -> None:
        self.system = system
        self._policy = answers.function_of(policy)
        self.variables = list(system.variables)
        self.actions = [action.name for action in system.actions]
        self.event_names = np.array([event.name for event in system.events])
        self._lowest = np.array([[span[0]] for span in system.variables.values()])
        self._highest = np.array([[span[-1]] for span in system.variables.values()])
        # The parts of the cost: those of the cost rate, the events that have one, and the actions.
        self.parts = list(system.cost_parts)
        self._event_parts: dict[str, int] = {}
        for event in system.events:
            if event.cost and event.name not in self._event_parts:
                self._event_parts[event.name] = self._add_part(event.name, "event")
        self._action_parts = [self._add_part(name, "action") for name in self.actions]

    def _add_part(self, name: str, kind: str) -> int:
        """Add a part of the cost, under the name that `evaluate` gives it, and return its place."""
        self.parts.append(f"{name} ({kind})" if name in self.parts else name)
        return len(self.parts) - 1

    def _shown(self, states: Integers) -> ShownStates:
        return ShownStates(dict(zip(self.variables, states, strict=True)))

    def rates(self, states: Integers) -> tuple[Floats, Floats]:
        """Return the rate of each event, and that of each part of the cost, in resting states."""
        seen = self._shown(states)
        event_rates = np.empty((len(self.system.events), states.shape[1]))
        for index, event in enumerate(self.system.events):
            event_rates[index] = _value(event.rate, seen)
        cost_rates = np.zeros((len(self.parts), states.shape[1]))
        for index, part in enumerate(self.system.cost_parts.values()):
            cost_rates[index] = _value(part, seen)
        return event_rates, cost_rates

    def follow(self, states: Integers, events: Integers) -> _Transitions:
        """Apply to each state the event of that number, and then the policy's actions."""
        after = states.copy()
        payments = np.zeros((len(self.parts), len(events)))
        for number in np.bincount(events).nonzero()[0].tolist():
            paths = (events == number).nonzero()[0]
            self._happen(self.system.events[number], paths, after, payments)
        columns = dict(zip(self.variables, after.copy(), strict=True))
        points = ShownStates(columns | {"event": self.event_names[events]})
        steps = answers.ask(self._policy, points, self.actions)
        _require(answers.are_counts(steps), points)
        for action, n, part in zip(self.system.actions, steps, self._action_parts, strict=True):
            paths = n.nonzero()[0]
            if len(paths):
                payments[part, paths] = self._act(action, n[paths].astype(np.int64), paths, after)
        _require(((after >= self._lowest) & (after <= self._highest)).all(axis=0), points)
        seen = self._shown(after)
        _require(_value(self.system.valid, seen), points)
        _require(_value(self.system.rests, seen), points)
        return _Transitions(after, steps, payments)

    def _happen(self, event: Event, paths: Integers, states: Integers, payments: Floats) -> None:
        """Apply an event on some paths, in `states` and `payments`."""
        before = self._shown(states.take(paths, axis=1))
        changes = _called(event.to, before) if callable(event.to) else event.to
        for name, change in changes.items():
            states[self.variables.index(name)][paths] = _value(change, before)
        if event.cost:
            payments[self._event_parts[event.name]][paths] = _value(event.cost, before)

    def _act(self, action: Action, n: Integers, paths: Integers, states: Integers) -> Floats:
        """Take n steps of an action on some paths, in `states`, and return what each path pays."""
        before = self._shown(states.take(paths, axis=1))
        _require(_value(action.when, before), before)
        if action.most is not None:
            _require(n <= action.most, before)
        for name, change in action.step.items():
            states[self.variables.index(name)][paths] = before[name] + n * change
        costs: Floats = np.asarray(_value(action.fixed_cost, before), float) + action.unit_cost * n
        return costs


def _require(is_allowed: ArrayLike, states: ShownStates) -> None:
    """Refuse the policy's answer in the first of `states` where the system does not allow it."""
    if is_allowed is not True and not np.all(is_allowed):
        raise answers.illegal_answer(states, int(np.argmin(is_allowed)))


def _draw_events(rates: Floats, generator: np.random.Generator) -> tuple[Floats, Integers]:
    """Return each path's wait for its next event, which may be infinite, and the event's number."""
    summed = rates.cumsum(axis=0)
    total = summed[-1] if len(rates) else np.zeros(rates.shape[1])
    waits = generator.standard_exponential(len(total)) / total
    return waits, (summed <= generator.random(len(total)) * total).sum(axis=0)


def _recurring_states(system: System, policy: Policy) -> Integers:
    """Return the states of a class that the policy never leaves, by variable and state."""
    from scipy.sparse.csgraph import connected_components

    found = chain(system, policy)
    _, classes = connected_components(found.generator, connection="strong")
    sources, targets = found.generator.nonzero()
    left = classes[sources[classes[sources] != classes[targets]]]
    closed = np.setdiff1d(classes, left)[0]
    return np.array(list(found.state_list.columns().values()))[:, classes == closed]


class _Paths:
    """Many paths under one policy, and their sums over each slice of time.

    The sums' first axis is by slice, and every last axis is by path.
    """

    def __init__(
        self, controlled: _ControlledSystem, states: Integers, large: Floats, path_rows: int
    ) -> None:
        """A payment counts as large if it is above `large`, which is by part of the cost."""
        self._controlled = controlled
        self._states = states
        self._large = large[:, None]
        self._path_rows = path_rows
        slices, paths = _WARM_UP + SLICES_PER_BATCH, states.shape[1]
        self.costs = np.zeros((slices, len(controlled.parts), paths))
        self.large_payments = np.zeros_like(self.costs)  # Their number.
        self.variables = np.zeros((slices, len(controlled.variables), paths))  # Times the time.
        self.actions = np.zeros((slices, len(controlled.actions), paths))
        self.events = np.zeros((slices, len(controlled.event_names), paths))
        self.first_path: list[SystemStep] = []
        self._write_path(0.0, "start", np.zeros(len(controlled.actions)))

    def run_slice(
        self, index: int, length: float, generator: np.random.Generator
    ) -> Iterator[float]:
        """Follow all paths through a slice. After each round of events, yield the share done."""
        states = self._states
        time_left = np.full(states.shape[1], length)
        while time_left.any():
            rates, cost_rates = self._controlled.rates(states)
            waits, events = _draw_events(rates, generator)
            # A wait that passes the end of the slice is drawn anew in the next, having no memory.
            moving = (waits < time_left).nonzero()[0]
            waits = np.fmin(waits, time_left)
            time_left -= waits
            self.variables[index] += states * waits
            payments = cost_rates * waits
            if len(moving):
                # Usually all paths move, and then numpy need not copy the chosen ones.
                chosen = slice(None) if len(moving) == len(waits) else moving
                followed = self._controlled.follow(states[:, chosen], events[chosen])
                states[:, chosen] = followed.states
                payments[:, chosen] += followed.payments
                self.actions[index][:, chosen] += followed.steps > 0
                self.events[index][events[chosen], moving] += 1
                if moving[0] == 0:
                    time = (index + 1) * length - time_left[0]
                    self._write_path(
                        time, self._controlled.event_names[events[0]], followed.steps[:, 0]
                    )
            self.costs[index] += payments
            self.large_payments[index] += payments > self._large
            yield 1 - float(time_left.max()) / length

    def _write_path(self, time: float, event: str, steps: Floats) -> None:
        """Add the first path's current state to the sample path, unless that is long enough."""
        if len(self.first_path) < self._path_rows:
            state = dict(zip(self._controlled.variables, self._states[:, 0].tolist(), strict=True))
            actions = dict(zip(self._controlled.actions, map(int, steps), strict=True))
            self.first_path.append(SystemStep(float(time), str(event), state, actions))


def _by_slice(totals: Floats) -> Floats:
    """Add totals by slice and path up into the slices of the batches, without the warm-up."""
    by_batch = totals[_WARM_UP:].reshape(SLICES_PER_BATCH, BATCHES, -1).sum(axis=2)
    return np.asarray(by_batch.T.ravel())


def _remembered_start(subject: str, totals: Floats) -> Iterator[str]:
    """Yield a doubt if a figure's totals, by slice and path, show that the paths are too short."""
    scale = float(np.abs(totals).mean())
    yield from slow_drift(totals[_WARM_UP:].T.ravel(), scale, subject)
    # What is left of the start is larger in the warm-up's second half than in any later slice.
    excess = totals[_WARM_UP // 2 : _WARM_UP].mean(axis=0) - totals[_WARM_UP:].mean(axis=0)
    error = excess.std(ddof=1) / math.sqrt(len(excess))
    if abs(excess.mean()) > _MOST_START_UP_ERRORS * error + ROUNDING * scale:
        yield f"{subject} had not settled by the end of the warm-up"


class _PolicyRuns:
    """The runs of one policy in a system."""

    def __init__(self, system: System, policy: Policy) -> None:
        self._controlled = _ControlledSystem(system, policy)
        self._recurring = _recurring_states(system, policy)
        # By part, the most that one event, one action or the mean stay in one state can cost.
        self._largest_payments = np.zeros(len(self._controlled.parts))
        self._possible_events: set[str] = set()
        for first in range(0, self._recurring.shape[1], _SURVEY_BLOCK):
            self._survey(self._recurring[:, first : first + _SURVEY_BLOCK])

    def _survey(self, states: Integers) -> None:
        """Note what can happen in `states`, so that an interval can allow for what a run missed."""
        rates, cost_rates = self._controlled.rates(states)
        stay_costs = np.where(rates.any(axis=0), cost_rates / rates.sum(axis=0), 0.0)
        largest = np.maximum(self._largest_payments, stay_costs.max(axis=1))
        for number, name in enumerate(self._controlled.event_names.tolist()):
            sources = states[:, rates[number] > 0]
            if sources.size:
                self._possible_events.add(name)
                followed = self._controlled.follow(sources, np.full(sources.shape[1], number))
                largest = np.maximum(largest, followed.payments.max(axis=1))
        self._largest_payments = largest

    def _starts(self, paths: int, generator: np.random.Generator) -> Integers:
        """Draw the paths' first states. The first path takes the system's `start`, if any."""
        chosen = generator.random(paths) * self._recurring.shape[1]
        states: Integers = self._recurring.take(chosen.astype(np.int64), axis=1)
        start = self._controlled.system.start
        if start is not None:
            states[:, 0] = [start[name] for name in self._controlled.variables]
        return states

    def event_rate(self) -> float:
        """Return the mean rate of events on short paths, or 1 if none happen in the long run."""
        if not self._possible_events:
            return 1.0
        generator = np.random.default_rng(0)
        states = self._recurring[:, generator.integers(self._recurring.shape[1], size=_PILOT_PATHS)]
        times = np.zeros(_PILOT_PATHS)
        for _ in range(_PILOT_EVENTS):
            waits, events = _draw_events(self._controlled.rates(states)[0], generator)
            states = self._controlled.follow(states, events).states
            times += waits
        return float(np.mean(_PILOT_EVENTS / times))

    def run(self, settings: RunSettings, progress: Progress) -> RunRecord:
        """Share the horizon among a multiple of BATCHES paths, and follow those to their end."""
        wanted = min(math.sqrt(settings.events / _EVENTS_TO_PATHS), _MOST_PATHS)
        count = BATCHES * max(round(wanted / BATCHES), 1)
        slice_length = settings.horizon / count / SLICES_PER_BATCH
        # Each slice has its own random numbers, so policies that fell out of step meet again.
        slices = _WARM_UP + SLICES_PER_BATCH
        for_starts, *by_slice = np.random.default_rng(settings.seed).spawn(1 + slices)
        starts = self._starts(count, for_starts)
        paths = _Paths(self._controlled, starts, self._largest_payments / 2, settings.path_rows)
        for index, generator in enumerate(by_slice):
            for share in paths.run_slice(index, slice_length, generator):
                progress((index + share) / slices)
        return self._record(paths, settings.horizon)

    def _record(self, paths: _Paths, horizon: float) -> RunRecord:
        """Return what the finished paths found, with the first sign that they were too short."""

        def averages(names: list[str], sums: Floats) -> dict[str, float]:
            per_time = sums[_WARM_UP:].sum(axis=(0, 2)) / horizon
            return dict(zip(names, per_time.tolist(), strict=True))

        controlled = self._controlled
        costs = paths.costs.sum(axis=1)
        doubts = list(_remembered_start("the cost", costs))
        for index, name in enumerate(controlled.variables):
            doubts += _remembered_start(f"the variable {shown(name)}", paths.variables[:, index])
        rare_events = self._rare_events(paths, horizon)
        sample = Sample(_by_slice(costs) * (SLICES / horizon), rare_events, tuple(doubts[:1]))
        figures = RunFigures(
            events=int(paths.events.sum()),
            path=tuple(paths.first_path),
            parts=averages(controlled.parts, paths.costs),
            means=averages(controlled.variables, paths.variables),
            action_rates=averages(controlled.actions, paths.actions),
        )
        note = f"{costs.shape[1]:,} paths share the horizon, each after a warm-up half as long."
        return RunRecord(sample, figures, (note,))

    def _rare_events(self, paths: _Paths, horizon: float) -> Mapping[str, RareEvents]:
        """Return each part's large payments, and the event whose rarity matters most."""
        rare = {}
        for index, part in enumerate(self._controlled.parts):
            counts = _by_slice(paths.large_payments[:, index])
            effect = float(self._largest_payments[index]) / horizon
            rare[f"large payments for {shown(part)}"] = RareEvents(counts, effect)
        # An event may lead to any state. The warm-up shows how much a path's first state matters.
        first_costs = paths.costs[: _WARM_UP // 2].sum(axis=(0, 1))
        effect = float(np.abs(first_costs - np.median(first_costs)).max()) / horizon
        # That covers what follows from the event too, so a slice's events count as one.
        by_name = {}
        for name in sorted(self._possible_events):
            counts = paths.events[:, self._controlled.event_names == name].sum(axis=1)
            by_name[name] = RareEvents(np.minimum(_by_slice(counts), 1), effect)
        rarest = max(by_name, key=lambda name: by_name[name].allowance, default=None)
        if rarest is not None and by_name[rarest].allowance > 0:
            rare[f"bursts of the event {shown(rarest)}"] = by_name[rarest]
        return rare


class SystemRestatement(Restatement):
    """A user's `System`."""

    default_events = 4e6

    def __init__(self, system: System, times: GivenTimes) -> None:
        for key, given in times._asdict().items():
            if given is not None:
                raise InputError(
                    f"The {key.replace('_', ' ')} times have nothing to replace, since a System "
                    "has no suppliers, only events with rates. Leave them out, or give such a "
                    "time stages, as a variable of the system."
                )
        self._system = system
        self.laws = {}

    def bind(self, policy: Policy) -> BoundPolicy:
        # np.where computes both branches, and a rate of 0 gives an infinite wait.
        quietly = np.errstate(all="ignore")
        runs = quietly(_PolicyRuns)(self._system, policy)
        return BoundPolicy(quietly(runs.event_rate)(), quietly(runs.run))
