"""The event loop for lead times, stock-outs, batch demand and packs. It uses nothing of `ctmc`'s.

To the clocks of `event_loop` it adds one for each supplier's order with a random lead time, and a
queue of the orders with a fixed one. Stock and backorders are the physical ones: `net` is the stock
less the backorders, and an order raises it only on arrival. Sizes and each supplier's lead times
have streams of their own, so the n-th order of every policy takes the same time.

Where another law replaces the Erlang one, stages go by the order's age: each but the last ends
after an equal share of the mean. Any that are left when the order arrives end just before it does.
So a policy learns nothing of the future, and meets only sequences of events that the model has too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.states import StatePolicy
from qrgap.validation.simulation.answers import (
    KEY,
    PAGE,
    UNASKED,
    Answers,
    Pages,
    illegal,
    no_pages,
    slot_of,
)
from qrgap.validation.simulation.event_loop import (
    EXPIRED,
    PRIMARY_ORDERS,
    SECONDARY_UNITS,
    STOCK_TIME,
    Run,
)
from qrgap.validation.simulation.leads import Lead
from qrgap.validation.simulation.order_table import (
    CHANGE,
    DELIVERY,
    DEMAND,
    EXPIRY,
    NO_ORDER,
    RECOVERY,
    STAGE,
    START,
)
from qrgap.validation.simulation.rule import Rule, rule_orders
from qrgap.validation.simulation.supplier import Supplier

# Further columns of a run's totals. The first two count units.
DEMANDED, UNSERVED, BACKORDER_TIME = range(SECONDARY_UNITS + 1, SECONDARY_UNITS + 4)
_NONE, _END_OF_SLICE, _FROM_QUEUE = -1, -2, -3
# Why the loop returns.
_PAUSED, _ASKS, _ILLEGAL, _QUEUE_IS_FULL = range(4)
# The streams, of which the last two are the suppliers' lead times.
_DEMANDS, _EXPIRIES, _STAYS, _LEADS = range(4)
_BLOCK, _MOST_STEPS = 2**15, 2**18


class _World(NamedTuple):
    expiry: float
    served: bool
    lost: bool
    lowest: int  # The least stock at rest, where demand is served.
    pack: int
    capacity: int
    fixed_lead: float
    stages: int
    leads: tuple[float, float]  # The means of the random lead times.
    by_age: tuple[bool, bool]  # Whether a draw is a whole lead time, and not one stage.
    slice_length: float


_STATE = np.dtype(
    [(name, np.float64) for name in ("to_demand", "to_expiry", "to_change", "elapsed")]
    + [(name, np.int64) for name in ("net", "phase", "now", "count", "first", "queued", "slot")]
    # The event that awaits its decision, and the units that it moved.
    + [(name, np.int64) for name in ("event", "demanded", "unserved", "delivered")]
)
_JOURNEY = np.dtype([("units", "i8"), ("stage", "i8"), ("to_end", "f8"), ("after", "f8")])
_ORDER = np.dtype([("due", "f8"), ("units", "i8"), ("supplier", "i8")])


@inline
def _begin_stage(
    world: _World, who: int, journeys: np.ndarray, leads: Floats, used: Integers
) -> None:
    """Set the time to the end of the stage, and by age, the time that is left `after` it."""
    journey = journeys[who]
    if journey.stage == 0 or not world.by_age[who]:
        journey.after = leads[who, used[_LEADS + who]]
        used[_LEADS + who] += 1
    journey.to_end = journey.after
    if world.by_age[who] and journey.stage < world.stages - 1:
        journey.to_end = min(journey.after, world.leads[who] / world.stages)
    journey.after -= journey.to_end


@kernel
def _advance(
    world: _World,
    rule: Rule,
    pages: Pages,
    by_phase: tuple[Floats, Flags],
    draws: tuple[Floats, Integers, Floats, Floats, Integers, Floats],
    used: Integers,
    states: tuple[np.ndarray, np.ndarray, np.ndarray, Integers],
    run: Run,
) -> int:
    """Handle events until Python is needed or the last slice ends, and return the reason."""
    (rates, available), (slots, keys, answers) = by_phase, pages
    demands, sizes, expiries, stays, phases, leads = draws
    state, journeys, queue, key = states
    s, totals, entries, path = state[0], run.totals, run.entries, run.path
    backorders = not (world.served or world.lost)
    for _ in range(_MOST_STEPS):
        if s.now == len(totals) or used[_STAYS] == len(stays):
            break
        if max(used[_DEMANDS], used[_EXPIRIES], used[_LEADS], used[_LEADS + 1]) >= _BLOCK - 1:
            break
        if s.event == _NONE:
            event, wait = _END_OF_SLICE, world.slice_length - s.elapsed
            stock = max(s.net, 0)
            demand_rate, expiry_rate = rates[s.phase], world.expiry * stock
            if s.queued:
                left = queue[s.first].due - (s.now * world.slice_length + s.elapsed)
                if left < wait:
                    event, wait = _FROM_QUEUE, max(left, 0.0)
            for who in range(2):
                if world.leads[who] and journeys[who].units and journeys[who].to_end < wait:
                    is_last = journeys[who].stage == world.stages - 1
                    event, wait = (DELIVERY if is_last else STAGE) + who, journeys[who].to_end
            if s.to_change < wait:
                event, wait = CHANGE, s.to_change
            if s.to_demand < demand_rate * wait and demand_rate > 0:
                event, wait = DEMAND, s.to_demand / demand_rate
            if s.to_expiry < expiry_rate * wait and expiry_rate > 0:
                event, wait = EXPIRY, s.to_expiry / expiry_rate
            totals[s.now, STOCK_TIME] += stock * wait
            totals[s.now, BACKORDER_TIME] += (stock - s.net) * wait
            s.to_demand -= demand_rate * wait
            s.to_expiry -= expiry_rate * wait
            s.to_change -= wait
            s.elapsed += wait
            journeys[0].to_end -= wait
            journeys[1].to_end -= wait

            s.demanded = s.unserved = s.delivered = 0
            if event == DEMAND:
                s.demanded = sizes[used[_DEMANDS]]
                s.unserved = 0 if world.served else max(s.demanded - stock, 0)
                s.net -= s.demanded - s.unserved * world.lost
                totals[s.now, DEMANDED] += s.demanded
                totals[s.now, UNSERVED] += s.unserved
                s.to_demand = demands[used[_DEMANDS]]
                used[_DEMANDS] += 1
            elif event == EXPIRY:
                s.net -= 1
                totals[s.now, EXPIRED] += 1
                s.to_expiry = expiries[used[_EXPIRIES]]
                used[_EXPIRIES] += 1
            elif event == CHANGE:
                if available[phases[used[_STAYS]]] and not available[s.phase]:
                    event = RECOVERY
                s.phase, s.to_change = phases[used[_STAYS]], stays[used[_STAYS]]
                used[_STAYS] += 1
                entries[s.phase] += 1
            elif event == _END_OF_SLICE:  # No event of the model, so nothing may be ordered.
                s.now, s.elapsed = s.now + 1, 0.0
                continue
            elif event == _FROM_QUEUE:
                event, s.delivered = DELIVERY + queue[s.first].supplier, queue[s.first].units
                s.first, s.queued = (s.first + 1) % len(queue), s.queued - 1
            elif event >= STAGE:
                journeys[event - STAGE].stage += 1
                _begin_stage(world, event - STAGE, journeys, leads, used)
            else:
                s.delivered, journeys[event - DELIVERY].stage = journeys[event - DELIVERY].units, 0
            if s.delivered:
                s.net += s.delivered
                journeys[event - DELIVERY].units -= s.delivered
            s.event = event

        if s.queued + 2 > len(queue):
            return _QUEUE_IS_FULL
        primary = secondary = 0
        # With backorders a policy goes by the position, which a delivery does not change.
        if s.event != START and not (backorders and s.delivered):
            position, up = s.net + journeys[0].units + journeys[1].units, available[s.phase]
            busy = (
                not backorders and journeys[0].units > 0,
                not backorders and journeys[1].units > 0,
            )
            slow, pack, capacity = world.leads[0] > 0, world.pack, world.capacity
            seen = position if backorders else s.net
            key[0], key[1], key[2] = s.event, s.phase, seen // PAGE
            key[3], key[4] = journeys[0].units * busy[0], journeys[1].units * busy[1]
            key[5], key[6] = journeys[0].stage, journeys[1].stage
            if rule.q1:
                recovered, served = s.event == RECOVERY, world.served
                primary, secondary = rule_orders(
                    rule, s.net, position, up, recovered, busy, served, slow, pack, capacity
                )
            else:
                s.slot = slot_of(slots, keys, key)
                primary = answers[slots[s.slot], seen % PAGE, 0]
                secondary = answers[slots[s.slot], seen % PAGE, 1]
                if primary == UNASKED:
                    return _ASKS
            if (primary or secondary) and (
                min(primary, secondary) < 0
                or (pack > 1 and primary % pack + secondary % pack > 0)
                or (primary > 0 and (busy[0] or not up))
                or (secondary > 0 and busy[1])
                or position + primary + secondary > capacity
            ):
                return _ILLEGAL
            if world.served and s.net + primary * (not slow) + secondary < world.lowest:
                return _ILLEGAL

        time = s.now * world.slice_length + s.elapsed
        for who in range(2):
            units = secondary if who else primary
            if not units:
                continue
            totals[s.now, PRIMARY_ORDERS + who] += 1
            if world.leads[who]:
                journeys[who].units = units
                _begin_stage(world, who, journeys, leads, used)
            elif world.fixed_lead:
                journeys[who].units += units
                order = queue[(s.first + s.queued) % len(queue)]
                order.due, order.units, order.supplier = time + world.fixed_lead, units, who
                s.queued += 1
            else:
                s.net += units
        totals[s.now, SECONDARY_UNITS] += secondary
        row = s.count
        if row < len(path):
            path[row, 0], path[row, 1], path[row, 2], path[row, 3] = time, s.event, s.phase, s.net
            path[row, 4], path[row, 5] = primary, secondary
            path[row, 6], path[row, 7] = journeys[0].units, journeys[1].units
            path[row, 8], path[row, 9], path[row, 10] = s.demanded, s.unserved, s.delivered
        s.count, s.event = s.count + 1, _NONE
    return _PAUSED


def _world(model: Model, leads: list[Lead], slice_length: float) -> _World:
    lost = model.lost_sale_cost is not None or model.fill_rate_target is not None
    return _World(
        float(model.expiry_rate),
        not lost and model.backorder_cost is None,
        lost,
        0 if model.allow_empty else 1,
        model.pack_size,
        min(model.capacity or 2**60, 2**60),
        float(model.fixed_lead_time),
        model.lead_time_stages,
        (float(leads[0].mean), float(leads[1].mean)),
        (leads[0].law is not None, leads[1].law is not None),
        slice_length,
    )


class _Streams:
    """Blocks of random numbers, each drawn anew when it is nearly used up."""

    def __init__(self, model: Model, supplier: Supplier, leads: list[Lead], seed: int) -> None:
        self.model, self.laws = model, leads
        seeds = np.random.SeedSequence(seed).spawn(6)
        self.history = supplier.history(seeds[_STAYS])
        self.rngs = [np.random.default_rng(each) for each in seeds]
        self.used, self.leads = np.full(_LEADS + 2, _BLOCK), np.empty((2, _BLOCK))
        self.stays: Floats = np.empty(_BLOCK)

    def refilled(self) -> tuple[Floats, Integers, Floats, Floats, Integers, Floats]:
        used, rngs, chances = self.used, self.rngs, self.model.demand_sizes
        if used[_DEMANDS] >= _BLOCK - 1:
            self.demands, used[_DEMANDS] = rngs[_DEMANDS].standard_exponential(_BLOCK), 0
            self.sizes = rngs[-1].choice(list(chances), _BLOCK, p=list(chances.values()))
        if used[_EXPIRIES] >= _BLOCK - 1:
            self.expiries, used[_EXPIRIES] = rngs[_EXPIRIES].standard_exponential(_BLOCK), 0
        if used[_STAYS] == len(self.stays):
            (self.phases, self.stays), used[_STAYS] = next(self.history), 0
            if len(self.stays) == 1:  # The one stay never ends, so its successor is never used.
                self.phases, self.stays = self.phases.repeat(2), self.stays.repeat(2)
        for who, (mean, law) in enumerate(self.laws):
            if used[_LEADS + who] >= _BLOCK - 1:
                rng, stage = rngs[_LEADS + who], mean / self.model.lead_time_stages
                self.leads[who] = law.draw(rng, _BLOCK) if law else rng.exponential(stage, _BLOCK)
                used[_LEADS + who] = 0
        return self.demands, self.sizes, self.expiries, self.stays, self.phases, self.leads


def _rule_sizes(model: Model, rule: QRPolicy, supplier: Supplier) -> list[int]:
    """Return about the most units in an order from each supplier, or 0 if none is ever placed."""
    kinds = {model.all_phases[index].available for index in supplier.recurrent}
    extra = max(model.demand_sizes) + model.pack_size - 2
    urgent = model.stock_outs == "served" and model.primary_lead_time > 0
    never = model.stock_outs == "lost" and rule.r2 < 0
    return [
        (rule.q1 + max(rule.r1, 0) + extra) * (True in kinds),
        (rule.q2 + max(rule.r2, 0) + extra) * (urgent or (False in kinds and not never)),
    ]


def run_with_supply(
    model: Model,
    supplier: Supplier,
    leads: list[Lead],
    policy: QRPolicy | FunctionPolicy | StatePolicy,
    seed: int,
    slices: int,
    slice_length: float,
    path_rows: int,
    report: Callable[[float], None],
) -> tuple[Run, tuple[int, ...]]:
    """Run from stock 1. Also return about the most units in each supplier's orders, or NO_ORDER."""
    if isinstance(policy, QRPolicy):
        rule = Rule(policy.q1, policy.q2, policy.r1, policy.r2, policy.top_up)
        answers, pages, largest = None, no_pages(1), _rule_sizes(model, policy, supplier)
    else:
        rule, answers = Rule(), Answers(model, policy)
        pages, largest = answers.pages, answers.largest
    world, streams = _world(model, leads, slice_length), _Streams(model, supplier, leads, seed)
    by_phase = (
        np.array([model.demand_in(phase) for phase in model.all_phases]),
        np.array([phase.available for phase in model.all_phases]),
    )
    demands, _, expiries, stays, phases, _ = streams.refilled()
    state, journeys, queue = np.zeros(1, _STATE), np.zeros(2, _JOURNEY), np.zeros(16, _ORDER)
    s, key, streams.used[:_LEADS] = state[0], np.zeros(len(KEY), np.int64), 1
    s["to_demand"], s["to_expiry"], s["to_change"] = demands[0], expiries[0], stays[0]
    s["net"], s["phase"], s["event"] = 1, phases[0], START
    entries = np.zeros(len(model.all_phases), np.int64)
    run = Run(np.zeros((slices, BACKORDER_TIME + 1)), entries, 0, np.zeros((path_rows, 11)))
    while s["now"] < slices:
        draws, states = streams.refilled(), (state, journeys, queue, key)
        reason = _advance(world, rule, pages, by_phase, draws, streams.used, states, run)
        seen = int(s["net"] + journeys["units"].sum() * (model.backorder_cost is not None))
        if reason == _ILLEGAL:
            raise illegal(model, key, seen)
        if reason == _ASKS and answers:
            answers.learn(key, int(s["slot"]), seen)
            largest = answers.largest
        elif reason == _QUEUE_IS_FULL:
            queue, s["first"] = _doubled(np.roll(queue, -s["first"])), 0
        else:
            report(float(s["now"] + s["elapsed"] / slice_length) / slices)
    run = run._replace(events=int(s["count"]) - 1, path=run.path[: s["count"]])
    return run, tuple(units if units > 0 else NO_ORDER for units in largest)


def _doubled(queue: np.ndarray) -> np.ndarray:
    if len(queue) > MAX_STATES:
        raise LimitError(
            f"More than {MAX_STATES:,} orders are in transit at once. Check that fixed_lead_time "
            "and demand_rate use one unit of time."
        )
    return np.concatenate([queue, np.zeros_like(queue)])
