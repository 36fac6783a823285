"""What the compiled event loops share: the supplier, random streams, and the race of the clocks.

Three clocks race: the next demand, the next expiry, and the end of the supplier's stay in a phase.
The first two each hold a unit exponential, which runs down at the current rate, so a change of rate
needs no new draw. Each use of chance has its own stream of random numbers. So all policies that run
from one seed meet the same outages and the same demands.

A loop follows one path, from a stock of 1 at each site. It keeps all that it knows in arrays, so it
can return to Python for more random numbers or for a policy's answer, and then go on.

A run is cut into equal *slices* of time, the first of which are a warm-up. An *answer* is the units
that the policy moves at a *decision point*, which is a state just after an event. A *doubt* is a
reason for giving no confidence interval. `at` marks an index as not negative, for speed.
"""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.chain import stationary
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import at, inline
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.model import Model
from qrgap.validation.simulation.answers import Answers, AnswerTable, PointLayout, PolicyFunction
from qrgap.validation.simulation.batches import SLICES, WARM_UP
from qrgap.validation.simulation.durations import GivenTimes, Law, Sampler, law_of
from qrgap.validation.simulation.restatement import (
    Progress,
    ReadyPolicy,
    Restatement,
    RunRecord,
    RunSettings,
)

# A recovery is a change from an unavailable phase to an available one. A loop may add more events.
EVENTS = ("start", "demand", "expiry", "phase change", "recovery")
START, DEMAND, EXPIRY, PHASE_CHANGE, RECOVERY = range(len(EVENTS))
NO_EVENT = -1
# The streams of random numbers. A loop may add more, from OWN_STREAMS on.
DEMAND_TIMES, _EXPIRY_TIMES, _NEXT_PHASES, _UP_TIMES, _DOWN_TIMES, OWN_STREAMS = range(6)
# What is added up for each site. DEMANDED and UNSERVED count units.
STOCK_TIME, BACKORDER_TIME, EXPIRED, DEMANDED, UNSERVED = _TOTALS = range(5)
# A row of a sample path has the time, the event and the phase, and from here on each site's stock.
PATH_STOCKS = 3
UNLIMITED = 2**60  # Stands for no capacity, and leaves room to add to it.

# The numbers that a stream draws at once. A loop pauses when one is used up, so this also bounds
# the wait for Ctrl-C.
BLOCK = 2**15
_PILOT_EVENTS = 10_000  # Enough to measure the rate of events to about 1%.
_LEAST_STAYS = 200  # In each phase, so that a batch has several.
_CLOCK = np.dtype(
    [(name, float) for name in ("to_demand", "to_expiry", "to_change", "time_in_slice")]
    # `event` awaits the policy's answer, unless it is NO_EVENT. `count` events have had theirs.
    + [(name, np.int64) for name in ("slice", "phase", "event", "count")]
    + [("is_paused", np.bool_)]  # Python is needed before the next event.
)


class Supplier:
    """The primary supplier's phases. Those that are left for good are never entered."""

    def __init__(self, model: Model, times: GivenTimes) -> None:
        self.names = model.phase_names
        self.available = np.array([phase.available for phase in model.all_phases])
        self.recurring = np.flatnonzero([name not in model.transient_phases for name in self.names])
        rates = np.array([[p.rates.get(to, 0.0) for to in self.names] for p in model.all_phases])
        self.summed_rates = rates.cumsum(axis=1)
        with np.errstate(divide="ignore"):
            self.mean_stays = 1 / rates.sum(axis=1)
        self.shares = np.zeros(len(self.names))  # Of the time.
        self.shares[self.recurring] = stationary(rates[np.ix_(self.recurring, self.recurring)])
        self.laws: dict[str, Law] = {}
        if times.up is not None or times.down is not None:
            self._replace_stays(model, times)

    def _replace_stays(self, model: Model, times: GivenTimes) -> None:
        """Use the given laws of up and down times, in place of exponential ones."""
        if (model.cv_up, model.cv_down) != (1, 1):
            raise InputError(
                "Up and down times do not go with cv_up or cv_down, which shape the same times and "
                "give the policy phases to see. Remove the cvs, or leave the times out."
            )
        if sorted(self.available[self.recurring]) != [False, True]:
            raise InputError(
                "Up and down times need a supplier that alternates between one available and one "
                "unavailable phase. Give a disruption_rate and a recovery_rate above 0, "
                "or leave the times out."
            )
        down, up = sorted(self.recurring, key=lambda phase: self.available[phase])
        for key, phase, given in (("up", up, times.up), ("down", down, times.down)):
            self.laws[key] = law_of(key, given, float(self.mean_stays[phase]))
            self.mean_stays[phase] = self.laws[key].mean
        self.shares[[up, down]] = self.mean_stays[[up, down]] / self.mean_stays[[up, down]].sum()

    def stay_sampler(self, key: str) -> Sampler:
        """Return the sampler of "up" or "down" times, as multiples of their mean."""
        if key not in self.laws:
            return np.random.Generator.standard_exponential
        law = self.laws[key]
        return lambda generator, count: law.draw(generator, count) / law.mean

    def few_stays(self, entries: Integers) -> Iterator[str]:
        """Yield a doubt if a run had too few `entries` into some phase."""
        needed = max([_LEAST_STAYS, *(law.least_draws for law in self.laws.values())])
        # Up and down alternate, so their counts differ by at most 1. The outages are named then.
        rarest = min(self.recurring, key=lambda phase: entries[phase] + 2 * self.available[phase])
        if len(self.recurring) > 1 and entries[rarest] < needed:
            yield (
                f"entries into phase {shown(self.names[rarest])}: {entries[rarest]:,}, "
                f"where {needed:,.0f} are needed"
            )


class LoopState(NamedTuple):
    """The arrays that a loop reads and writes."""

    clock: np.record  # With the fields of _CLOCK.
    stocks: Integers  # By site. Below 0, demand waits.
    slice_length: float
    numbers: Floats  # By stream: a block of random numbers.
    used: Integers  # By stream. An event takes at most one number from each.
    available: Flags  # This and the next two are those of `Supplier`.
    summed_rates: Floats
    mean_stays: Floats
    entries: Integers  # Into each phase.
    totals: Floats  # By slice, site, and STOCK_TIME or the like.
    action_counts: Floats  # This and the next are by slice and action.
    action_units: Floats
    path: Floats  # Row 0 is the start.


# Handles events until the clock is paused, or an answer is missing.
Loop = Callable[[LoopState, AnswerTable], None]


@inline
def draw(state: LoopState, stream: int) -> float:
    """Return the next random number of a stream."""
    used = state.used[stream]
    state.used[stream] = used + 1
    if used + 1 == BLOCK:
        state.clock.is_paused = True
    return float(state.numbers[stream, at(used)])


@inline
def _change_phase(state: LoopState) -> int:
    """Draw the next phase and the stay in it, and return PHASE_CHANGE or RECOVERY."""
    old = state.clock.phase
    point = draw(state, _NEXT_PHASES) * state.summed_rates[old, -1]
    new = 0
    while state.summed_rates[old, new] <= point:
        new += 1
    stream = _UP_TIMES if state.available[new] else _DOWN_TIMES
    state.clock.to_change = state.mean_stays[new] * draw(state, stream)
    state.clock.phase = new
    state.entries[new] += 1
    return RECOVERY if state.available[new] and not state.available[old] else PHASE_CHANGE


@inline
def wait_for_event(
    state: LoopState, demand_rate: float, expiry_rate: float, timed_event: int, due_in: float
) -> float:
    """Let time pass until the next event, set `clock.event`, and return the time that passed.

    A loop's own `timed_event` joins the race. The end of a slice does too, and gives NO_EVENT.
    """
    clock = state.clock
    event, wait = NO_EVENT, state.slice_length - clock.time_in_slice
    if due_in < wait:
        event, wait = timed_event, due_in
    if clock.to_change < wait:
        event, wait = PHASE_CHANGE, clock.to_change
    if demand_rate > 0 and clock.to_demand < demand_rate * wait:
        event, wait = DEMAND, clock.to_demand / demand_rate
    if expiry_rate > 0 and clock.to_expiry < expiry_rate * wait:
        event, wait = EXPIRY, clock.to_expiry / expiry_rate
    clock.to_demand -= demand_rate * wait
    clock.to_expiry -= expiry_rate * wait
    clock.to_change -= wait
    clock.time_in_slice += wait

    if event == DEMAND:
        clock.to_demand = draw(state, DEMAND_TIMES)
    elif event == EXPIRY:
        clock.to_expiry = draw(state, _EXPIRY_TIMES)
    elif event == PHASE_CHANGE:
        event = _change_phase(state)
    elif event == NO_EVENT:
        clock.slice += 1
        clock.time_in_slice = 0.0
        clock.is_paused = clock.slice == len(state.totals)
    clock.event = event
    return float(wait)


@inline
def time_now(state: LoopState) -> float:
    """Return the time since the run began, with the warm-up."""
    return float(state.clock.slice * state.slice_length + state.clock.time_in_slice)


@inline
def write_path(state: LoopState, column: int, value: float) -> None:
    """Write into the current event's row of the sample path, if the path is that long."""
    row = state.clock.count + 1
    if row < len(state.path):
        state.path[row, column] = value


@inline
def count_action(state: LoopState, action: int, units: int) -> None:
    """Count an action that is taken. In a sample path, the actions' units follow the stocks."""
    state.action_counts[at(state.clock.slice), action] += 1
    state.action_units[at(state.clock.slice), action] += units
    write_path(state, PATH_STOCKS + len(state.stocks) + action, units)


@inline
def finish_event(state: LoopState) -> None:
    """Close the current event, once its actions are taken."""
    if state.clock.count + 1 < len(state.path):
        write_path(state, 0, time_now(state))
        write_path(state, 1, state.clock.event)
        write_path(state, 2, state.clock.phase)
        for site in range(len(state.stocks)):
            write_path(state, PATH_STOCKS + site, state.stocks[site])
    state.clock.count += 1
    state.clock.event = NO_EVENT


class CompiledRestatement(Restatement, PointLayout):
    """Sites with one primary supplier, whose events a compiled loop follows.

    A *restatement* says again how a system moves and what it pays, apart from the solver's code.
    """

    default_events = 2e7
    sites: Sequence[Model]
    supplier: Supplier
    own_samplers: Sequence[Sampler]  # For the streams from OWN_STREAMS on.
    own_path_columns = 0  # They follow the actions.

    @abstractmethod
    def restated(self, policy: Policy) -> PolicyFunction:
        """Return a policy as a function of the states."""

    @abstractmethod
    def new_loop(self) -> Loop:
        """Return the loop for one run."""

    @abstractmethod
    def empty_shelves(self, phase: int) -> Iterable[Sequence[int]]:
        """Return decision points in `phase` at which a demand has just emptied a shelf."""

    @abstractmethod
    def record(
        self, policy: Policy, state: LoopState, smallest: Floats, horizon: float
    ) -> RunRecord:
        """Return what a finished run found.

        `smallest` has, by action, the fewest units above 0 in any answer, or infinity.
        """

    def bind(self, policy: Policy) -> ReadyPolicy:
        """Return the policy, ready to run, with a rate of events that a short run has measured."""
        answers = Answers(self.restated(policy), self)
        # Demands and changes of phase have known rates. A short run shows how much the others add.
        phase_rates = 1 / self.supplier.mean_stays
        for site in self.sites:
            phase_rates += [site.demand_in(phase) for phase in site.all_phases]
        known_rate = float(self.supplier.shares @ phase_rates)
        pilot = RunSettings(0, _PILOT_EVENTS / known_rate, _PILOT_EVENTS, 0)
        for state, time in self._advance(answers, pilot):
            events = int(state.clock["count"])
            event_rate = max(known_rate, events / time) if events else known_rate
            if events >= _PILOT_EVENTS:
                break
        return ReadyPolicy(event_rate, partial(self._run, policy, answers))

    def _run(
        self, policy: Policy, answers: Answers, settings: RunSettings, progress: Progress
    ) -> RunRecord:
        """Follow one path to the end of the horizon, and return what it found."""
        for state, time in self._advance(answers, settings):
            progress(time / (len(state.totals) * state.slice_length))
        # The interval must allow for what the policy does when stock runs out, even if none did.
        for phase in self.supplier.recurring:
            for point in self.empty_shelves(int(phase)):
                with contextlib.suppress(InputError):
                    answers.ask_near(np.array(point))
        return self.record(policy, state, answers.smallest, settings.horizon)

    def _advance(
        self, answers: Answers, settings: RunSettings
    ) -> Iterator[tuple[LoopState, float]]:
        """Run the loop through all slices. At each pause, yield its state and the time."""
        exponential, uniform = np.random.Generator.standard_exponential, np.random.Generator.random
        stays = self.supplier.stay_sampler("up"), self.supplier.stay_sampler("down")
        samplers: list[Sampler] = [exponential, exponential, uniform, *stays, *self.own_samplers]
        generators = np.random.default_rng(settings.seed).spawn(len(samplers))

        def next_block(stream: int) -> Floats:
            return samplers[stream](generators[stream], BLOCK)

        numbers = np.array([next_block(stream) for stream in range(len(samplers))], float)
        state = self._first_state(numbers, settings)
        clock, loop = state.clock, self.new_loop()
        while clock["slice"] < len(state.totals):
            for stream, used in enumerate(state.used.tolist()):
                if used == BLOCK:
                    numbers[stream] = next_block(stream)
                    state.used[stream] = 0
            clock["is_paused"] = False
            loop(state, answers.table)
            if clock["event"] != NO_EVENT:
                answers.add_missing()
            yield state, float(clock["slice"] * state.slice_length + clock["time_in_slice"])

    def _first_state(self, numbers: Floats, settings: RunSettings) -> LoopState:
        """Return the start: a stock of 1 at each site, in the supplier's most common phase."""
        supplier = self.supplier
        sites, actions, slices = len(self.sites), len(self.actions), WARM_UP + SLICES
        phase = int(supplier.shares.argmax())
        stays = _UP_TIMES if supplier.available[phase] else _DOWN_TIMES
        clock = np.zeros(1, _CLOCK)[0]
        clock["to_demand"] = numbers[DEMAND_TIMES, 0]
        clock["to_expiry"] = numbers[_EXPIRY_TIMES, 0]
        clock["to_change"] = numbers[stays, 0] * supplier.mean_stays[phase]
        clock["phase"] = phase
        clock["event"] = NO_EVENT
        path = np.zeros((settings.path_rows, PATH_STOCKS + sites + actions + self.own_path_columns))
        path[:1, :PATH_STOCKS] = 0.0, START, phase
        path[:1, PATH_STOCKS : PATH_STOCKS + sites] = 1
        return LoopState(
            clock=clock,
            stocks=np.ones(sites, np.int64),
            slice_length=settings.horizon / SLICES,
            numbers=numbers,
            used=np.ones(len(numbers), np.int64),
            available=supplier.available,
            summed_rates=supplier.summed_rates,
            mean_stays=supplier.mean_stays,
            entries=np.zeros(len(supplier.names), np.int64),
            totals=np.zeros((slices, sites, len(_TOTALS))),
            action_counts=np.zeros((slices, actions)),
            action_units=np.zeros((slices, actions)),
            path=path,
        )


def path_rows(
    state: LoopState, event_names: Sequence[str]
) -> Iterator[tuple[float, str, list[int]]]:
    """Yield each row of a run's sample path as its time, its event, and the numbers after those."""
    for time, event, *numbers in state.path[: state.clock["count"] + 1].tolist():
        # A path shows a recovery by its phases alone.
        name = event_names[PHASE_CHANGE if event == RECOVERY else int(event)]
        yield time, name, [int(number) for number in numbers]
