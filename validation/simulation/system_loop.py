"""A user's `System` as the simulator runs it: by calling its own functions at every event.

Many paths run at once, so states are arrays by variable and path. `ShownStates` holds them by name,
as the user's functions take them. An action's *n* is how many times its step is taken. `require`
refuses a policy whose answer breaks a condition.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qrgap.ctmc.draws import Draw
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.system import Action, Condition, Event, Quantity, System, frequency
from qrgap.validation.simulation import answers
from qrgap.validation.simulation.answers import ShownStates
from qrgap.validation.simulation.durations import GivenTimes
from qrgap.validation.simulation.many_paths import (
    ControlledSystem,
    PathMoves,
    ready_to_run,
    recurring_columns,
    require,
)
from qrgap.validation.simulation.restatement import ReadyPolicy, Restatement

_Result = TypeVar("_Result")


def _called(function: Callable[[ShownStates], _Result], states: ShownStates) -> _Result:
    """Call a function of the system. The solver has done so too, but on other sets of states."""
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


def _drawn(draw: Draw, keys: Integers, generator: np.random.Generator) -> Integers:
    """Return a value for each path, from the distribution in `draw` that has the path's key."""
    uniforms = generator.random(len(keys))
    values = np.empty(len(keys), np.int64)
    for key in np.unique(keys).tolist():
        law, own = draw.laws[key], keys == key
        places = np.cumsum(law.probabilities[:-1]).searchsorted(uniforms[own], side="right")
        values[own] = np.take(law.values, places)
    return values


class _OwnSystem(ControlledSystem):
    """A user's system under a policy."""

    def __init__(self, system: System, policy: Policy) -> None:
        self.system = system
        self._given_policy = policy
        self._policy = answers.function_of(policy)
        self.period = system.events[0].every if system.events else None
        if system.start is not None:
            self.start = [system.start[name] for name in system.variables]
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

    def recurring_states(self) -> Integers:
        """Return the states of a class that the policy never leaves."""
        return np.array(list(recurring_columns(self.system, self._given_policy).values()))

    def rates(self, states: Integers) -> tuple[Floats, Floats]:
        """Return the rate of each event, and that of each part of the cost, on each path."""
        seen = self._shown(states)
        event_rates = np.empty((len(self.system.events), states.shape[1]))
        for index, event in enumerate(self.system.events):
            event_rates[index] = _value(frequency(event), seen)
        cost_rates = np.zeros((len(self.parts), states.shape[1]))
        for index, part in enumerate(self.system.cost_parts.values()):
            cost_rates[index] = _value(part, seen)
        return event_rates, cost_rates

    def follow(
        self, states: Integers, events: Integers, generator: np.random.Generator
    ) -> PathMoves:
        """Apply on each path the event of that number, and then the policy's actions."""
        after = states.copy()
        payments = np.zeros((len(self.parts), len(events)))
        for number in np.bincount(events).nonzero()[0].tolist():
            paths = (events == number).nonzero()[0]
            self._happen(self.system.events[number], paths, after, payments, generator)
        columns = dict(zip(self.variables, after.copy(), strict=True))
        points = ShownStates(columns | {"event": self.event_names[events]})
        steps = answers.ask(self._policy, points, self.actions)
        require(answers.are_counts(steps), points)
        for action, n, part in zip(self.system.actions, steps, self._action_parts, strict=True):
            paths = n.nonzero()[0]
            if len(paths):
                payments[part, paths] = self._act(action, n[paths].astype(np.int64), paths, after)
        require(((after >= self._lowest) & (after <= self._highest)).all(axis=0), points)
        seen = self._shown(after)
        require(_value(self.system.valid, seen), points)
        require(_value(self.system.rests, seen), points)
        return PathMoves(events, after, steps, payments)

    def _happen(
        self,
        event: Event,
        paths: Integers,
        states: Integers,
        payments: Floats,
        generator: np.random.Generator,
    ) -> None:
        """Apply an event on some paths, in `states` and `payments`."""
        columns = dict(zip(self.variables, states.take(paths, axis=1), strict=True))
        for name, draw in event.draws.items():
            keys = np.zeros_like(paths) if draw.variable is None else columns[draw.variable]
            columns[name] = _drawn(draw, keys, generator)
        before = ShownStates(columns)
        changes = _called(event.to, before) if callable(event.to) else event.to
        for name, change in changes.items():
            states[self.variables.index(name)][paths] = _value(change, before)
        if event.cost:
            payments[self._event_parts[event.name]][paths] = _value(event.cost, before)

    def _act(self, action: Action, n: Integers, paths: Integers, states: Integers) -> Floats:
        """Take n steps of an action on some paths, in `states`, and return what each path pays."""
        before = self._shown(states.take(paths, axis=1))
        require(_value(action.when, before), before)
        if action.most is not None:
            require(n <= action.most, before)
        for name, change in action.step.items():
            states[self.variables.index(name)][paths] = before[name] + n * change
        costs: Floats = np.asarray(_value(action.fixed_cost, before), float) + action.unit_cost * n
        return costs


class SystemRestatement(Restatement):
    """Prepares the runs of a user's `System`, which takes no other laws of `times`."""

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

    def bind(self, policy: Policy) -> ReadyPolicy:
        return ready_to_run(_OwnSystem(self._system, policy))
