"""Many independent paths of a system under one policy, side by side, which share the horizon.

The confidence interval is by batch means. A *batch* is here a group of paths, and is cut into
*slices* that follow each other in time. A *doubt* is a reason for giving no interval. An action's
*n*, or its steps, is how many times it is taken at once, such as the units ordered.

Short paths would remember their start. So each path begins at a state drawn evenly from those that
recur under the policy, and warms up for half as long as it counts. The solver is asked which states
recur, and for no number. Paths that start so far apart come to look alike only if the warm-up is
long enough, and otherwise the run gets no interval.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.policies.costs import chain
from qrgap.validation.simulation import answers
from qrgap.validation.simulation.answers import Column, ShownStates
from qrgap.validation.simulation.batches import (
    BATCHES,
    ROUNDING,
    SLICES,
    SLICES_PER_BATCH,
    RareEvents,
    Sample,
    slow_drift,
)
from qrgap.validation.simulation.restatement import Progress, ReadyPolicy, RunRecord, RunSettings
from qrgap.validation.simulation.results import RunFigures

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
    """An event on one of many paths, with the state after any actions, and each action's n."""

    time: float
    event: str
    state: Mapping[str, int | str]
    actions: dict[str, int]


class PathMoves(NamedTuple):
    """What follows one event on each of many paths. The last axis is by path."""

    events: Integers  # The place of what happened in `event_names`.
    states: Integers  # By variable, after the actions.
    steps: Floats  # By action.
    payments: Floats  # By part of the cost.
    tallies: Floats | float = 0.0  # By tally.


class ControlledSystem(ABC):
    """A system under a policy, on many paths at once. States are arrays by variable and path."""

    variables: list[str]
    actions: list[str]
    event_names: NDArray[np.str_]
    parts: list[str]  # Of the cost.
    tallies: Sequence[str] = ()  # What else is added up over the events, such as units demanded.
    period: float | None = None  # The exact time between events, unless they come at random.
    start: Sequence[int] | None = None  # The state in which the first path must begin.

    @abstractmethod
    def recurring_states(self) -> Integers:
        """Return the states of a class that the policy never leaves."""

    @abstractmethod
    def rates(self, states: Integers) -> tuple[Floats, Floats]:
        """Return the rate of each event, and that of each part of the cost, between events."""

    @abstractmethod
    def follow(
        self, states: Integers, events: Integers, generator: np.random.Generator
    ) -> PathMoves:
        """Apply to each state the event of that number, and then the policy's actions."""

    def written(self, state: Integers) -> Mapping[str, int | str]:
        """Return one state as a sample path shows it."""
        return dict(zip(self.variables, state.tolist(), strict=True))

    def with_own_figures(
        self, figures: RunFigures, tallies: Mapping[str, Floats], costs: Sample, horizon: float
    ) -> RunFigures:
        """Return `figures` with those that only this system has.

        `tallies` are per unit of time in each slice, and `costs` is the sample of the whole cost.
        """
        return figures


def recurring_columns(system: AnySystem, policy: Policy) -> dict[str, Column]:
    """Return the variables of the states of a class that the policy never leaves."""
    from scipy.sparse.csgraph import connected_components

    found = chain(system, policy)
    _, classes = connected_components(found.generator, connection="strong")
    sources, targets = found.generator.nonzero()
    left = classes[sources[classes[sources] != classes[targets]]]
    is_kept = classes == np.setdiff1d(classes, left)[0]
    return {name: column[is_kept] for name, column in found.state_list.columns().items()}


def ready_to_run(controlled: ControlledSystem) -> ReadyPolicy:
    """Survey the states that recur, and return what runs the paths."""
    # np.where computes both branches, and a rate of 0 gives an infinite wait.
    quietly = np.errstate(all="ignore")
    runs = quietly(_PolicyRuns)(controlled)
    return ReadyPolicy(quietly(runs.event_rate)(), quietly(runs.run))


def require(is_allowed: ArrayLike, states: ShownStates) -> None:
    """Refuse the policy's answer in the first of `states` where the system does not allow it."""
    if is_allowed is not True and not np.all(is_allowed):
        raise answers.illegal_answer(states, int(np.argmin(is_allowed)))


def _draw_events(rates: Floats, generator: np.random.Generator) -> tuple[Floats, Integers]:
    """Return each path's wait for its next event, which may be infinite, and the event's number."""
    summed = rates.cumsum(axis=0)
    total = summed[-1] if len(rates) else np.zeros(rates.shape[1])
    waits = generator.standard_exponential(len(total)) / total
    return waits, (summed <= generator.random(len(total)) * total).sum(axis=0)


class _Paths:
    """Many paths under one policy, and their sums over each slice of time.

    The sums' first axis is by slice, and every last axis is by path.
    """

    def __init__(
        self, controlled: ControlledSystem, states: Integers, large: Floats, path_rows: int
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
        self.tallies = np.zeros((slices, len(controlled.tallies), paths))
        self.events = np.zeros((slices, len(controlled.event_names), paths))
        # With a period: each path's time to its next event. Paths that are evenly out of step have
        # the right number of events on average, in slices of any length.
        self._until_event = (controlled.period or 0.0) * (1 - np.arange(paths) / paths)
        self.first_path: list[SystemStep] = []
        self._write_path(0.0, "start", np.zeros(len(controlled.actions)))

    def run_slice(
        self, index: int, length: float, generator: np.random.Generator
    ) -> Iterator[float]:
        """Follow all paths through a slice. After each round of events, yield the share done."""
        states, period = self._states, self._controlled.period
        time_left = np.full(states.shape[1], length)
        while time_left.any():
            rates, cost_rates = self._controlled.rates(states)
            waits, events = _draw_events(rates, generator)
            if period is not None:
                waits = self._until_event
            # A random wait that passes the end of the slice has no memory, and is drawn anew.
            moving = (waits < time_left).nonzero()[0]
            waits = np.fmin(waits, time_left)
            time_left -= waits
            if period is not None:
                self._until_event -= waits
                self._until_event[moving] = period
            self.variables[index] += states * waits
            payments = cost_rates * waits
            if len(moving):
                # Usually all paths move, and then numpy need not copy the chosen ones.
                chosen = slice(None) if len(moving) == len(waits) else moving
                followed = self._controlled.follow(states[:, chosen], events[chosen], generator)
                states[:, chosen] = followed.states
                payments[:, chosen] += followed.payments
                self.actions[index][:, chosen] += followed.steps > 0
                self.tallies[index][:, chosen] += followed.tallies
                self.events[index][followed.events, moving] += 1
                if moving[0] == 0:
                    time = (index + 1) * length - time_left[0]
                    event = self._controlled.event_names[followed.events[0]]
                    self._write_path(time, event, followed.steps[:, 0])
            self.costs[index] += payments
            self.large_payments[index] += payments > self._large
            yield 1 - float(time_left.max()) / length

    def _write_path(self, time: float, event: str, steps: Floats) -> None:
        """Add the first path's current state to the sample path, unless that is long enough."""
        if len(self.first_path) < self._path_rows:
            state = self._controlled.written(self._states[:, 0])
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

    def __init__(self, controlled: ControlledSystem) -> None:
        self._controlled = controlled
        self._recurring = controlled.recurring_states()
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
        generator = np.random.default_rng(0)
        for number, name in enumerate(self._controlled.event_names.tolist()):
            sources = states[:, rates[number] > 0]
            if sources.size:
                self._possible_events.add(name)
                events = np.full(sources.shape[1], number)
                followed = self._controlled.follow(sources, events, generator)
                largest = np.maximum(largest, followed.payments.max(axis=1))
        self._largest_payments = largest

    def _starts(self, paths: int, generator: np.random.Generator) -> Integers:
        """Draw the paths' first states. The first path takes the system's `start`, if any."""
        chosen = generator.random(paths) * self._recurring.shape[1]
        states: Integers = self._recurring.take(chosen.astype(np.int64), axis=1)
        if self._controlled.start is not None:
            states[:, 0] = self._controlled.start
        return states

    def event_rate(self) -> float:
        """Return the mean rate of events on short paths, or 1 if none happen in the long run."""
        if self._controlled.period is not None:
            return 1 / self._controlled.period
        if not self._possible_events:
            return 1.0
        generator = np.random.default_rng(0)
        states = self._recurring[:, generator.integers(self._recurring.shape[1], size=_PILOT_PATHS)]
        times = np.zeros(_PILOT_PATHS)
        for _ in range(_PILOT_EVENTS):
            waits, events = _draw_events(self._controlled.rates(states)[0], generator)
            states = self._controlled.follow(states, events, generator).states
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
        tallies = {
            name: _by_slice(paths.tallies[:, index]) * (SLICES / horizon)
            for index, name in enumerate(controlled.tallies)
        }
        figures = controlled.with_own_figures(figures, tallies, sample, horizon)
        note = f"{costs.shape[1]:,} paths share the horizon, each after a warm-up half as long."
        return RunRecord(sample, figures, (note,))

    def _rare_events(self, paths: _Paths, horizon: float) -> Mapping[str, RareEvents]:
        """Return, by name, the things that the run may have seen too seldom to trust its mean.

        They are each part's large payments, and the event with the largest `allowance`, which is
        how far chance in its count may have moved the mean cost. Each comes with its count by
        slice, and its `effect`: about the most by which one occurrence moves that mean.
        """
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
