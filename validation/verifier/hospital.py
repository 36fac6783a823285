"""A hospital whose demand is served or lost: its events, orders, rule and fill rate target.

A state is the stock and the phase, and then, for each supplier with a lead time, the units in
transit and, if there are several stages, how many of them are over.

Why a finite box stands for all states. W is flat above its last stock N, and above its last amount
in transit. Say that a state covers another if it differs only by more stock where the other has N
or more, or more in transit where the other has reached both N and that last amount. The two have
the same W. The other has every choice of the first, since it has more room, so its least V is no
larger. Each state covers one of the box, and still does after any event, since the box's stock goes
on to N plus the largest request. So its b is no smaller, but for the part in proportion to the
stock, whose slope `drift_states` checks. The box also has the first pack that reaches N, and a
larger order costs no less and covers that one.

W stands for the relative values of the states, and `extent` for the range of each variable among
the states that have one. V is the cost of the orders after an event, plus the W where they end. A
state's drift b is its cost rate plus the expected rate of change from W to V, and the least b over
the *box* of states is the lower bound. A *pack* is the unit of ordering.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cache, partial
from itertools import product

from qrgap.validation.verifier.core import (
    MAX_BOX,
    Event,
    ExactAction,
    ExactSystem,
    ExactValues,
    Extent,
    NotProved,
    Policy,
    State,
    common_denominator,
    lower_bound,
    scaled,
    take_actions,
)
from qrgap.validation.verifier.model_keys import ExactModel, StatedRule
from qrgap.validation.verifier.reading import Malformed


def nearest_double(formula: str, value: Fraction) -> Fraction:
    """Return `value` rounded to a double, as the model defines a constant that two keys give.

    `formula` names the constant in a message.
    """
    try:
        return Fraction(float(value))
    except OverflowError:
        raise Malformed(f"{formula} is too large for a double-precision number") from None


class ExactHospital(ExactSystem):
    """The hospital in exact arithmetic. Its rates and costs are held times `scale`."""

    def __init__(self, model: ExactModel) -> None:
        phases, self.model, self.pack = list(model.rates), model, model.pack
        self.variables, self.labels = ["stock", "phase"], {"phase": phases}
        self.event_names = ["demand", "expiry", "phase change", "recovery"]
        self.has_stages = model.stages > 1
        # By supplier: the place in a state of what is in transit. The order's stage comes next.
        self.transit: dict[str, int] = {}
        for supplier in model.lead_times:
            self.transit[supplier] = len(self.variables)
            self.variables.append(f"{supplier}_in_transit")
            if self.has_stages:
                self.variables.append(f"{supplier}_stage")
            self.event_names += [f"{supplier} delivery", f"{supplier} stage"]
        nothing_in_transit = [0] * (len(self.variables) - 2)
        self.starts = [(1, e, *nothing_in_transit) for e in range(len(phases))]
        self.available = list(model.available.values())
        self.recurring = [phases.index(e) for e in model.recurring]

        request_rates = [
            {
                size: nearest_double("demand_rate * a size's probability", model.demand[e] * chance)
                for size, chance in model.sizes.items()
            }
            for e in phases
        ]
        stage_rates = {
            s: nearest_double(f"lead_time_stages / {s}_lead_time", model.stages / time)
            for s, time in model.lead_times.items()
        }
        numbers = [model.keeping, model.expiry, model.lost_cost, model.premium]
        numbers += [*model.fixed.values(), *stage_rates.values()]
        numbers += [rate for each in request_rates for rate in each.values()]
        numbers += [rate for each in model.rates.values() for rate in each.values()]
        self.scale = common_denominator(numbers)
        exact = partial(scaled, unit=self.scale)
        self.keeping, self.expiry = exact(model.keeping), exact(model.expiry)
        premium = nearest_double("secondary_unit_cost * pack_size", model.premium * model.pack)
        self.cost_of_losing = cache(
            lambda n: exact(nearest_double("a lost unit's cost * a size", model.lost_cost * n))
        )
        # By phase: the size and the rate of each kind of request.
        self.requests = [[(k, exact(q)) for k, q in each.items() if q] for each in request_rates]
        self.stage_rates = {supplier: exact(rate) for supplier, rate in stage_rates.items()}
        self.changes = model.phase_changes(self.scale)
        secondary_cost = model.fixed.get("secondary", Fraction(0))
        self.actions = [
            self.order_action("primary", exact(model.fixed["primary"]), 0),
            self.order_action("secondary", exact(secondary_cost), exact(premium)),
        ]

    def order_action(self, supplier: str, fixed: int, pack_cost: int) -> ExactAction:
        """Return the action that orders packs from a supplier."""
        place = self.transit.get(supplier, 0)  # With no lead time, a pack goes to the stock.
        step = tuple(self.pack if i == place else 0 for i in range(len(self.variables)))
        return ExactAction(
            supplier, step, lambda s: fixed if self.takes_orders(supplier, s) else None, pack_cost
        )

    def takes_orders(self, supplier: str, state: State) -> bool:
        """Return whether the supplier exists, can deliver, and has no order in transit."""
        if supplier not in self.model.fixed:
            return False
        busy = supplier in self.transit and state[self.transit[supplier]] != 0
        return not busy and (supplier == "secondary" or self.available[state[1]])

    def position(self, state: State) -> int:
        """Return the stock plus all that is in transit."""
        return state[0] + sum([state[i] for i in self.transit.values()])

    def within_capacity(self, state: State, more: int = 0) -> bool:
        """Return whether the position, with `more` units, is within the capacity."""
        return not self.model.capacity or self.position(state) + more <= self.model.capacity

    def check_assumptions(self) -> None:
        self.model.check_demand()

    def rests(self, state: State) -> bool:
        """Return whether time may pass in the state, so that no order is forced."""
        return state[0] > self.model.floor

    def cost_rate(self, state: State) -> int | Fraction:
        return self.keeping * state[0]

    def events(self, state: State) -> Iterator[Event]:
        """Yield each event's name, rate and cost, and the state just after it."""
        stock, phase, others = state[0], state[1], state[1:]
        for size, rate in self.requests[phase]:
            lost = max(size - stock, 0) if self.model.lost else 0
            yield "demand", rate, self.cost_of_losing(lost), (stock - size + lost, *others)
        if self.expiry and stock:
            yield "expiry", self.expiry * stock, 0, (stock - 1, *others)
        for name, rate, new_phase in self.changes[phase]:
            yield name, rate, 0, (stock, new_phase, *state[2:])
        for supplier, i in self.transit.items():
            if not state[i]:
                continue
            after = list(state)
            if self.has_stages and state[i + 1] < self.model.stages - 1:
                after[i + 1] += 1
                yield f"{supplier} stage", self.stage_rates[supplier], 0, tuple(after)
            else:
                after[0], after[i] = stock + state[i], 0
                if self.has_stages:
                    after[i + 1] = 0
                yield f"{supplier} delivery", self.stage_rates[supplier], 0, tuple(after)

    def fits(self, action: ExactAction, state: State, n: int) -> bool:
        """Return whether n more packs are within the capacity."""
        return self.within_capacity(state, n * self.pack)

    def follow_rule(self, rule: StatedRule) -> Policy:
        """Return the (Q1,Q2,R1,R2) rule as a policy, from its definition."""
        model, pack, (q1, q2, r1, r2, top_up, _) = self.model, self.pack, rule
        if model.capacity and max(q1 + r1, q2 + r2) > model.capacity:
            raise NotProved(f"an order up to {max(q1 + r1, q2 + r2)} exceeds the capacity")

        def in_packs(units: int, position: int) -> int:
            """Return the units rounded up to whole packs, as far as the capacity allows."""
            packs = -(-units // pack)
            if model.capacity:
                packs = min(packs, (model.capacity - position) // pack)
            return pack * max(0, packs)

        def policy(state: State, event: str) -> tuple[int, State]:
            position, available = self.position(state), self.available[state[1]]
            primary = secondary = 0
            if model.served and state[0] <= 0 and (model.lead_times or not available):
                secondary = in_packs(q2 - state[0], position)
                position += secondary
            tops_up = top_up and event == "recovery"
            if self.takes_orders("primary", state) and (position <= r1 or tops_up):
                primary = in_packs(q1 + r1 - position, position)
            runs_short = not model.served and not available and position <= r2
            if runs_short and self.takes_orders("secondary", state):
                secondary = in_packs(r2 + q2 - position, position)
            return take_actions(self, state, (primary, secondary))

        return policy

    # The box.

    def last_stock(self, extent: Extent) -> int:
        """Return the last stock of the box."""
        last = max(extent[0][1], self.model.floor + 1) + max(*self.model.sizes, self.pack - 1)
        return min(last, self.model.capacity or last)

    def box(self, extent: Extent) -> Iterable[State]:
        """Yield the finitely many states that stand for all."""
        model, pack = self.model, self.pack
        first = 0 if model.lost else model.floor + 1 - max(model.sizes)
        ranges = [range(first, self.last_stock(extent) + 1)]
        for i in self.transit.values():
            most = max(extent[0][1], extent[i][1], 1)
            ranges.append(range(0, most + pack, pack))
            if self.has_stages:
                ranges.append(range(model.stages))
        for state in self.states_in(ranges):
            stage_without_order = self.has_stages and any(
                state[i + 1] and not state[i] for i in self.transit.values()
            )
            if not stage_without_order and self.within_capacity(state):
                yield state

    def states_in(self, ranges: list[range]) -> Iterable[State]:
        """Return the states with a recurring phase, and the other variables in these ranges."""
        if math.prod((each.stop - each.start) // each.step for each in ranges) > MAX_BOX:
            raise NotProved(f"the proof would need more than {MAX_BOX:,} states")
        return product(ranges[0], self.recurring, *ranges[1:])

    def valued_state(self, state: State, extent: Extent) -> State:
        """Return the state in the file whose W this has, since W is flat past its extent."""
        capped = list(state)
        for i in (0, *self.transit.values()):
            capped[i] = min(state[i], extent[i][1])
        return tuple(capped)

    def cut_to_box(self, state: State, extent: Extent) -> State:
        """Return the state with its stock cut down to the last of the box."""
        return min(state[0], self.last_stock(extent)), *state[1:]

    def drift_states(
        self, extent: Extent, w: dict[State, int], v: dict[State, int], unit: int
    ) -> Iterable[State]:
        """Check that b does not fall above the box, and return the states whose b counts."""
        last, keeping = self.last_stock(extent), self.keeping * self.scale * unit
        for state in w:
            if state[0] == last and last != self.model.capacity:
                slope = keeping + self.expiry * (v[last - 1, *state[1:]] - w[state])
                if slope < 0:
                    raise NotProved(f"the drift may fall without end above {self.named(state)}")
        return w


# A fill rate target.


def loss_allowed_by_target(model: ExactModel) -> Fraction:
    """Return the units per unit of time that the fill rate target allows to be lost.

    The phases are removed one by one. Each passes its ways out, and the time and the demand of a
    stay in it, to those that lead to it. The last has the ratio of demand to time.
    """
    first = model.recurring[0]
    if model.reach[first] != set(model.recurring):
        raise NotProved("the phases have several closed classes")
    rates = {e: defaultdict(Fraction, model.rates[e]) for e in model.recurring}
    time, demand = dict.fromkeys(rates, Fraction(1)), model.demand.copy()
    while len(rates) > 1:
        removed, ways_out = rates.popitem()
        ways_out.pop(removed, None)
        for e, own in rates.items():
            if visits := own.pop(removed, Fraction(0)) / sum(ways_out.values()):
                time[e] += visits * time[removed]
                demand[e] += visits * demand[removed]
                for end, rate in ways_out.items():
                    own[end] += visits * rate
    mean_size = sum(size * chance for size, chance in model.sizes.items())
    return (1 - model.target) * mean_size * demand[first] / time[first]


def counting_lost_units(model: ExactModel) -> ExactHospital:
    """Return the hospital in which a policy's cost is the units that it loses per unit of time."""
    free = {key: 0 for key, cost in model.keys.items() if key.endswith("_cost") and cost != "inf"}
    return ExactHospital(ExactModel(model.keys | free | {"lost_sale_cost": 1}))


def lower_bound_under_target(model: ExactModel, price: float, values: ExactValues) -> Fraction:
    """Return a cost that no policy beats if it meets the target. W is for lost units at `price`.

    Such a policy loses no more than is allowed, so raising the cost of a lost unit to `price` adds
    at most the rise times the allowed loss to its cost.
    """
    rise = Fraction(price) - model.lost_cost
    if rise < 0:
        raise NotProved("lost_unit_price is below lost_sale_cost")
    priced = ExactHospital(ExactModel(model.keys | {"lost_sale_cost": price}))
    return max(Fraction(0), lower_bound(priced, values) - rise * loss_allowed_by_target(model))
