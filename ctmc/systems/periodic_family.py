"""A `PeriodicModel` as a system, on a box that sizes itself.

The *box* is the finite set of states that is solved. A *phase* e is a state of the primary
supplier, and the *position* is the stock plus what is in transit. τ is the review period, h and b
are the costs of holding and of backorders, and `s` is many states at once.

The state at rest is the one after a review's orders: the stock, which is negative while demand
waits, the phase, and what is in transit. With one order at a time, that is each supplier's packs in
transit and their age. Otherwise it is the packs that are due in 1, 2, … periods.

One event leads from review to review. It has the rate P(e, e′)/τ for each next phase e′, so that
all add up to 1/τ, and it draws the period's demand D. The cost rate is the mean of what the period
pays over τ: h·E(stock − D)⁺, plus the cost of what is lost or waits.

The optimum is proved within the box, whose position has a *top* and whose stock has a *floor*.

- Holding the stock g/h costs the optimum g by itself. So the top is at least that, plus the demand
  until the next review's order could arrive, and the optimal policy must not reach it. It is not
  enough that the cost stops moving: in a small box, never ordering may be best.
- A rare phase adds little to g, and can still call for one very large order, which is not worth its
  fixed cost if only a part fits. So in no phase may the relative value W still fall at the top.
- Backorders below the floor are forgiven. So the floor is deeper than g/b, and so deep that what is
  forgiven would add less than a tenth of the tolerance to the cost.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.description import BoxUse, Description, RangedFamily, Rounding
from qrgap.ctmc.draws import DiscreteLaw, Draw, checked_law, cut_law, cut_note, too_many_outcomes
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_CELLS, MAX_STATES, MAX_TRANSITIONS, UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import EPSILON, Flags, Floats, Integers
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.formatting import decimal_context, number, plural
from qrgap.ctmc.record import BACKORDERED, SystemRecord
from qrgap.ctmc.system import Action, Event, Quantity, System
from qrgap.ctmc.systems.backorders import compound_poisson
from qrgap.ctmc.systems.model import hospital_record
from qrgap.ctmc.systems.model_family import ModelFamily
from qrgap.ctmc.systems.periodic import PeriodicModel
from qrgap.ctmc.systems.phases import Phase, recurring_phases
from qrgap.ctmc.tables.grid import States

_MOST_TERMS = 2_000_000  # In the recursion for the law of one period's demand.
_SMALL_BOX = 5_000_000  # Transitions up to which the box takes in the whole capacity.
_MARGIN = 1.05  # By which the optimum may cost more than it does with no lead times.
_GROWTH = 1.15  # Of the top, when it has to rise.
_LARGEST_STEP = 4  # A cost in a small box can be far too high, so the top rises by at most this.
_SPARE = 2  # A top this much higher than a policy needs is not kept for the policy.


def _demand_law(model: PeriodicModel, rate: float) -> DiscreteLaw:
    """Return the law of the units demanded in one period, with requests at `rate`."""
    if model.period_demand is not None:
        return checked_law("period_demand", model.period_demand)
    place, sizes = "The demand in one review_period", model.demand_sizes
    if (2 * rate * model.review_period + 200) * max(sizes) * len(sizes) > _MOST_TERMS:
        raise too_many_outcomes(place)
    with localcontext(decimal_context(40)):
        requests = Decimal(rate) * Decimal(model.review_period)
        probabilities = compound_poisson({size: requests * Decimal(p) for size, p in sizes.items()})
    return cut_law(place, 0, [float(probability) for probability in probabilities])


def _phase_moves(phases: tuple[Phase, ...], period: float) -> Floats:
    """Return P(e, e′), the chance of the phase e′ one period after e.

    It is the exponential of the generator: Jensen's series over a short time, then repeated
    squaring. No term is negative and there are 40 digits, so each entry is the nearest float.
    """
    with localcontext(decimal_context(40)):
        jumps = np.array(
            [[Decimal(p.rates.get(to.name, 0)) * Decimal(period) for to in phases] for p in phases]
        )
        leaving = jumps.sum(axis=1)
        squarings = int(leaving.max()).bit_length() + 1
        jumps = (jumps + np.diag(leaving.max() - leaving)) / 2**squarings
        moves = term = np.identity(len(phases), object) * Decimal(1)
        for count in range(1, len(phases) + 35):  # Each term is below 2⁻ⁿ/n!.
            term = term @ jumps / count
            moves = moves + term
        for _ in range(squarings):
            moves = moves / moves.sum(axis=1, keepdims=True)
            moves = moves @ moves
        return np.array(moves / moves.sum(axis=1, keepdims=True), np.float64)


class _Period:
    """What chance does in one period, whatever the box."""

    def __init__(self, model: PeriodicModel) -> None:
        phases = model.all_phases
        by_rate = {rate: _demand_law(model, rate) for rate in set(map(model.demand_in, phases))}
        laws = [by_rate[model.demand_in(phase)] for phase in phases]
        self.demand = (
            Draw(dict(enumerate(laws)), "phase") if len(by_rate) > 1 else Draw({0: laws[0]})
        )
        self.phase_moves = _phase_moves(phases, model.review_period)
        self.largest_demand = max(law.values[-1] for law in laws)

        chances = np.zeros((len(phases), self.largest_demand + 1))
        for row, law in zip(chances, laws, strict=True):
            row[list(law.values)] = law.probabilities
        # E(x − D)⁺ and E(D − x)⁺, by phase and x. As sums of sums, they need no subtraction.
        self._left = np.zeros_like(chances)
        self._left[:, 1:] = chances.cumsum(axis=1).cumsum(axis=1)[:, :-1]
        self._lacking = np.zeros_like(chances)
        self._lacking[:, :-1] = chances[:, ::-1].cumsum(axis=1).cumsum(axis=1)[:, -2::-1]

        self.mean_demand: Floats = self._lacking[:, 0]  # By phase.
        deviations = np.arange(self.largest_demand + 1) - self.mean_demand[:, None]
        self.largest_variance = float((chances * deviations**2).sum(axis=1).max())

    def left(self, stock: Integers, phase: Integers) -> Floats:
        """Return E(stock − D)⁺."""
        within = np.clip(stock, 0, self.largest_demand)
        return self._left[phase, within] + np.maximum(stock - self.largest_demand, 0)

    def lacking(self, stock: Integers, phase: Integers) -> Floats:
        """Return E(D − stock)⁺."""
        return self._lacking[phase, np.clip(stock, 0, self.largest_demand)] + np.maximum(-stock, 0)


_period_of = functools.lru_cache(maxsize=16)(_Period)


@dataclass(frozen=True)
class _PipelineVariables:
    """The variables that hold one supplier's orders in transit."""

    supplier: str
    periods: int  # Its lead time, which is 1 or more.
    one_at_a_time: bool

    @property
    def slots(self) -> list[str]:
        """The variables that count packs. An order goes into the last."""
        if self.one_at_a_time or self.periods == 1:
            return [f"{self.supplier}_in_transit"]
        return [f"{self.supplier}_due_in_{wait}" for wait in range(1, self.periods + 1)]

    @property
    def age(self) -> str | None:
        """The variable that counts the periods since the one order was placed, if there is one."""
        return f"{self.supplier}_order_age" if self.one_at_a_time and self.periods > 1 else None

    def packs(self, s: States) -> Integers:
        """Return all the packs that are in transit from this supplier."""
        return functools.reduce(np.add, (s[slot] for slot in self.slots))

    def advance(self, s: States) -> tuple[Integers, dict[str, Integers | int]]:
        """Return the packs that arrive at the next review, and the variables' values after that."""
        slots = self.slots
        if self.age is None:
            moved_up = {slot: s[later] for slot, later in itertools.pairwise(slots)}
            return s[slots[0]], moved_up | {slots[-1]: 0}
        waiting = np.where(s[self.age] < self.periods - 1, s[slots[0]], 0)
        next_age = np.where(waiting > 0, s[self.age] + 1, 0)
        return s[slots[0]] - waiting, {slots[0]: waiting, self.age: next_age}


@dataclass(frozen=True)
class PeriodicFamily(ModelFamily, RangedFamily):
    """The model on one box.

    A method that returns a family returns the model on another box, or on an equal one if this box
    will do. A `BoxUse` has a policy's cost on this box, its recurring states and their shares of
    time.
    """

    model: PeriodicModel
    top: int = 0  # The highest position.
    floor: int = 0  # The lowest stock.

    @cached_property
    def _period(self) -> _Period:
        return _period_of(self.model)

    @cached_property
    def _pipelines(self) -> dict[str, _PipelineVariables]:
        """The pipeline of each supplier that has a lead time."""
        model = self.model
        return {
            supplier: _PipelineVariables(supplier, periods, model.orders_in_transit == 1)
            for supplier, periods in model.lead_periods.items()
            if periods > 0 and (supplier == "primary" or model.has_secondary)
        }

    # The system.

    def at(self, size: int) -> Description:
        """Return the system on this box. `size` is ignored."""
        model, pack = self.model, self.model.pack_size
        self._check_size()
        variables = {"stock": range(self.floor, self.top + 1), "phase": range(len(self.available))}
        labels: dict[str, Sequence[str | int]] = {"phase": model.phase_names}
        for pipeline in self._pipelines.values():
            for slot in pipeline.slots:
                variables[slot] = range(self._most_packs + 1)
                labels[slot] = range(0, (self._most_packs + 1) * pack, pack)
            if pipeline.age is not None:
                variables[pipeline.age] = range(pipeline.periods)
        system = System(
            variables,
            list(self._reviews()),
            [self._order(supplier) for supplier in SUPPLIERS],
            cost_rate=self._cost_rates(),
            valid=self._valid,
            name=model.name,
        )
        seen = self.seen() | {"position": self._position}
        for supplier, pipeline in self._pipelines.items():
            seen[f"{supplier}_in_transit"] = functools.partial(self._units_in, pipeline)
        return Description(
            system,
            stated_ranges=self._stated_ranges(),
            may_widen=True,
            starts=lambda s: (s.stock == 0) & (self._position(s) == 0),
            counted=lambda s: self.recurs[s.phase],
            rounding=Rounding(EPSILON, (self._period.largest_demand + 4) * EPSILON),
            labels=labels,
            possible_events=("review", "recovery"),
            units=self.units,
            derived={name: column for name, column in seen.items() if name not in variables},
            measures=self._measures(),
        )

    def _units_in(self, pipeline: _PipelineVariables, s: States) -> Integers:
        return pipeline.packs(s) * self.model.pack_size

    def _position(self, s: States) -> Integers:
        in_transit = (self._units_in(pipeline, s) for pipeline in self._pipelines.values())
        return sum(in_transit, start=s.stock.copy())

    def _valid(self, s: States) -> Flags:
        """Return where the position is within the top, and only a real order has an age."""
        valid = self._position(s) <= self.top
        for pipeline in self._pipelines.values():
            if pipeline.age is not None:
                valid &= (s[pipeline.age] == 0) | (pipeline.packs(s) > 0)
        return valid

    def _order(self, supplier: str) -> Action:
        if (pipeline := self._pipelines.get(supplier)) is None:
            return self.order(supplier, {"stock": self.model.pack_size})
        slot = pipeline.slots[-1]
        return self.order(supplier, {slot: 1}, lambda s: s[slot] == 0)

    def _reviews(self) -> Iterator[Event]:
        """Yield for each phase the reviews that find it, as a recovery or otherwise."""
        rates = self._period.phase_moves / self.model.review_period
        for phase, is_available in enumerate(self.available):
            is_recovery = is_available & ~self.available
            for name, sources in (("review", ~is_recovery), ("recovery", is_recovery)):
                if (rate := np.where(sources, rates[:, phase], 0.0)).any():
                    yield self._review(name, rate, phase)

    def _review(self, name: str, rate: Floats, phase: int) -> Event:
        """Return the event that leads to the next review and to `phase`. `rate` is by phase."""

        def next_state(s: States) -> dict[str, Integers | int]:
            stock = np.maximum(s.stock - s.demand, self.floor)
            changes: dict[str, Integers | int] = {"stock": stock, "phase": phase}
            for pipeline in self._pipelines.values():
                arriving, moved = pipeline.advance(s)
                changes |= moved | {"stock": changes["stock"] + arriving * self.model.pack_size}
            return changes

        return Event(
            name, lambda s: rate[s.phase], next_state, draws={"demand": self._period.demand}
        )

    def _cost_rates(self) -> dict[str, Quantity]:
        model, period = self.model, self._period
        if model.backorder_cost is None:
            part, price = "demand", (model.lost_sale_cost or 0.0) / model.review_period
        else:
            part, price = "backorders", model.backorder_cost
        return {
            "holding": lambda s: model.holding_cost * period.left(s.stock, s.phase),
            part: lambda s: price * period.lacking(s.stock, s.phase),
        }

    def _measures(self) -> dict[str, Callable[[States], Floats]]:
        """Return the functions of a state whose long-run averages are reported."""
        period, length = self._period, self.model.review_period
        measures = {
            "stock": lambda s: period.left(s.stock, s.phase),
            "demanded": lambda s: period.mean_demand[s.phase] / length,
            "unserved": lambda s: period.lacking(np.maximum(s.stock, 0), s.phase) / length,
        }
        if self.model.stock_outs == BACKORDERED:
            measures["backorders"] = lambda s: period.lacking(s.stock, s.phase)
        return measures

    # The size of the box.

    @property
    def _most_packs(self) -> int:
        return (self.top - self.floor) // self.model.pack_size

    @property
    def _cells(self) -> int:
        """The number of combinations of the variables' values, valid or not."""
        cells = (self.top - self.floor + 1) * len(self.available)
        for pipeline in self._pipelines.values():
            cells *= (self._most_packs + 1) ** min(len(pipeline.slots), 64)
            cells *= 1 if pipeline.age is None else pipeline.periods
        return cells

    @property
    def _states(self) -> int:
        """An estimate of the valid states: with n slots, 1/(n + 1)! of the cells fit the top."""
        slots = sum(len(pipeline.slots) for pipeline in self._pipelines.values())
        return self._cells // math.factorial(min(slots, 64) + 1)

    @property
    def _transitions(self) -> int:
        """An estimate of the transitions, before those that lead to one state are merged."""
        return self._states * self._period.demand.outcomes * len(self.available)

    def _check_size(self) -> None:
        is_within = self._states <= MAX_STATES and self._cells <= MAX_CELLS
        if is_within and self._transitions <= MAX_TRANSITIONS:
            return
        remedy = "Count stock in larger units, such as packs, or review less often"
        if any(len(pipeline.slots) > 1 for pipeline in self._pipelines.values()):
            remedy = "Give orders_in_transit = 1, which needs far fewer. Or count in larger units"
        raise LimitError(
            f"The model needs positions from {self.floor:,} to {self.top:,}, and so about "
            f"{Decimal(self._states):.2g} states of a box of {Decimal(self._cells):.2g}, with "
            f"{Decimal(self._transitions):.2g} transitions. The limits are {MAX_STATES:,}, "
            f"{MAX_CELLS:,} and {MAX_TRANSITIONS:,}. {remedy}."
        )

    def _stated_ranges(self) -> dict[str, range] | None:
        """Return the ranges within which results hold, or None if the box cuts nothing off."""
        positions = range(self.floor, self.top + 1)
        if self.model.stock_outs == BACKORDERED:
            return {"stock": positions, "position": positions}
        return None if self.top == self.model.capacity else {"position": positions}

    @property
    def _periods_to_cover(self) -> int:
        """The periods until an order of the next review could arrive."""
        return 1 + max((pipeline.periods for pipeline in self._pipelines.values()), default=0)

    def _demand_to_cover(self, deviations: float = 0.0) -> float:
        """Return the mean demand in those periods, plus some of its standard deviations."""
        period, periods = self._period, self._periods_to_cover
        deviation = math.sqrt(periods * period.largest_variance)
        return periods * float(period.mean_demand.max()) + deviations * deviation

    def _within(self, top: float, floor: float = 0.0) -> PeriodicFamily:
        """Return the family on the smallest box that has this box and those ends, if allowed."""
        model = self.model
        highest = model.capacity or UNBOUNDED
        wider = replace(
            self,
            top=max(self.top, math.ceil(min(max(top, model.pack_size), highest))),
            floor=min(self.floor, math.floor(max(floor, -UNBOUNDED)))
            if model.backorder_cost
            else 0,
        )
        whole = replace(wider, top=highest)
        is_cheap = model.capacity is not None and whole._transitions <= _SMALL_BOX
        return whole if is_cheap or not model.holding_cost else wider

    def first(self) -> PeriodicFamily:
        """Return a first, small box, which holds the demand until an order could arrive."""
        demand = self._demand_to_cover(deviations=1)
        return replace(self, top=0, floor=0)._within(demand + self.model.pack_size, -demand)

    def without_delays(self) -> PeriodicFamily:
        """Return the model with no lead times, on its first box."""
        model = self.model.replace(primary_lead_time=0, secondary_lead_time=0)
        return PeriodicFamily(model).first()

    def state_without_delays(self, s: States) -> Mapping[str, Integers]:
        """Return the states most like `s` in the model with no lead times."""
        return {"stock": self._position(s), "phase": s.phase}

    def best_stock(self, states: States, values: Floats) -> int:
        """Return the most stock worth buying in any phase but for fixed costs, by W = `values`."""
        model, stock, best = self.model, states.stock, 0
        is_idle = self._position(states) == stock
        for phase in np.flatnonzero(self.recurs):
            if self.available[phase] or model.has_secondary:
                unit_cost = 0.0 if self.available[phase] else model.secondary_unit_cost
                rows = np.flatnonzero(is_idle & (states.phase == phase))
                cheapest = rows[np.argmin(values[rows] + unit_cost * stock[rows])]
                best = max(best, int(stock[cheapest]))
        return best

    def like(self, simpler: RangedFamily, cost: float, best_stock: int) -> PeriodicFamily:
        """Return a box for the optimum, given the box and the optimum with no lead times."""
        assert isinstance(simpler, PeriodicFamily)
        if not self._pipelines:
            return self._within(simpler.top, simpler.floor)
        lead_time_demand = self._demand_to_cover() - simpler._demand_to_cover()
        top = max(self._top_for(_MARGIN * cost), best_stock + lead_time_demand)
        top += math.sqrt(self._period.largest_variance)
        return self._within(top, simpler.floor - lead_time_demand)

    def _top_for(self, cost: float) -> float:
        """Return the least top for an optimum of `cost`."""
        stock = cost / self.model.holding_cost if self.model.holding_cost else math.inf
        return stock + self._demand_to_cover() + self.model.pack_size - 1

    @property
    def _distance_between_dips(self) -> float:
        """With a fixed cost, W dips at multiples of a period's demand. The next dip must fit."""
        model, period = self.model, self._period
        mean = float(period.mean_demand.max())
        distance: float = period.largest_demand
        if self._pipelines:  # Room is dear, so take the demand that a typical unit is part of.
            distance = mean + period.largest_variance / mean
        if not model.holding_cost:
            return distance
        secondary_cost = model.secondary_fixed_cost if model.has_secondary else 0.0
        fixed_cost = max(model.primary_fixed_cost, secondary_cost)
        # To hold more than an economic order quantity extra costs more than the order it saves.
        quantity = math.sqrt(2 * fixed_cost * mean / (model.holding_cost * model.review_period))
        return min(distance, quantity)

    def for_optimum(self, use: BoxUse, best_stock: int) -> PeriodicFamily:
        """Return a box that should hold the optimum, given the `use` of this box's optimum."""
        top = max(self._top_for(use.cost), best_stock + self._distance_between_dips)
        highest = max(self._position(use.states).max(), best_stock)
        if highest + self.model.pack_size > self.top:
            top = max(top, _GROWTH * self.top + self.model.pack_size)
        if top > self.top:
            top = min(_MARGIN * top, _LARGEST_STEP * self.top)
        floor = -_MARGIN * use.cost / (self.model.backorder_cost or math.inf)
        return self.for_backorders(use)._within(top, max(floor, _LARGEST_STEP * self.floor))

    def for_backorders(self, use: BoxUse) -> PeriodicFamily:
        """Return a box with a deeper floor, if what this one forgives matters to the cost."""
        model, period = self.model, self._period
        if model.backorder_cost is None:
            return self
        # A forgiven unit would have waited about as long as demand takes to reach the floor.
        periods_waited = (
            self._periods_to_cover - self.floor / period.mean_demand[self.recurs].mean()
        )
        saved = model.backorder_cost * model.review_period * periods_waited
        saved += model.secondary_unit_cost
        if self.forgiven(use) * saved <= TOLERANCE / 10 * use.cost:
            return self
        return self._within(self.top, 1.5 * self.floor - 1)

    def forgiven(self, use: BoxUse) -> float:
        """Return the backorders that the floor forgives per unit of time."""
        if self.model.backorder_cost is None:
            return 0.0
        below = self._period.lacking(use.states.stock - self.floor, use.states.phase)
        return float(use.shares @ below) / self.model.review_period

    def is_very_deep(self, first: RangedFamily) -> bool:
        """Return whether the floor is far below the `first` box's, and an outage's demand."""
        assert isinstance(first, PeriodicFamily)
        outages = [p for p in recurring_phases(self.model).values() if not p.available]
        outage = sum(1 / rate for p in outages if (rate := sum(p.rates.values())) > 0)
        in_an_outage = float(self._period.mean_demand.max()) * outage / self.model.review_period
        return self.floor < 16 * first.floor - 2 * in_an_outage

    def holding(
        self, lowest: Mapping[str, int], highest: Mapping[str, int], is_table: bool
    ) -> PeriodicFamily:
        """Return a box that probably holds a policy that acts from `lowest` up to `highest`.

        Both are values by variable. `is_table` says that the policy is a list of states and orders.
        """
        top = highest.get("stock", 0) + (0 if is_table else self.model.pack_size - 1)
        first = self.first()
        needed = first._within(top, lowest.get("stock", 0) + first.floor)
        if is_table and "stock" in lowest and self.model.backorder_cost:
            # A table orders nothing below its last row, so a deeper floor would be a trap.
            return replace(needed, floor=min(lowest["stock"], -1))
        if needed.top <= self.top <= _SPARE * needed.top and self.floor <= needed.floor:
            return self
        spare = 1 if is_table else _GROWTH  # A search asks for many rules that are much alike.
        return needed._within(spare * needed.top, self.floor)

    def with_room_for(self, units: int) -> PeriodicFamily:
        """Return a box with room for `units` more units, as far as the capacity allows."""
        return self._within(_GROWTH * (self.top + units))


def periodic_record(model: PeriodicModel) -> SystemRecord:
    """Return what outputs need to know about `model`."""
    return hospital_record(
        model,
        one_order=model.orders_in_transit == 1,
        family=PeriodicFamily(model).first(),
        file_version=3,
        assumptions=tuple(_assumptions(model)),
    )


def _assumptions(model: PeriodicModel) -> Iterator[str]:
    """Yield the sentences that say what is assumed about reviews, lead times and demand."""
    suppliers = SUPPLIERS if model.has_secondary else SUPPLIERS[:1]
    times = [
        f"the {supplier} supplier delivers "
        + (f"after {plural(periods, 'period')}" if periods else "at once")
        for supplier, periods in model.lead_periods.items()
        if supplier in suppliers
    ]
    period = number(model.review_period, 6)
    sentence = f"Assumed: stock is reviewed once in each period of length {period}, "
    sentence += ", and ".join(times) if len(times) > 1 else f"and {times[0]}"
    if model.orders_in_transit == 1:
        sentence += ", with at most one order in transit from each"
    yield f"{sentence}."
    if _period_of(model).demand.is_cut:
        yield cut_note(["a period's demand"])
