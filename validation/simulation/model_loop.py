"""A `Model`, restated from its keys: its events, its rules, and what it allows.

There are two loops. The simple one serves a model whose state is the stock and the phase. The other
adds lead times, stock-outs and batch demand. There, stock and backorders are the physical ones, and
an order raises the stock only on arrival. The n-th order of every policy takes the same lead time.

Where another law replaces the Erlang one, stages go by the order's age: each but the last ends
after an equal share of the mean. Any that are left when the order arrives end just before it does.
So a policy learns nothing of the future, and meets only sequences of events that the model has too.

To *restate* is to say again how the model moves, apart from the solver's code. A loop looks up the
policy's orders, its *answers*, in a table. A *page* of that table holds neighbouring states, 2^bits
values along each variable, and page 0 means that the policy must first be asked. A run is cut into
*slices* of time. The *position* is the stock, plus what is in transit, less backorders.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.model import Model
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.kinds.table import TablePolicy
from qrgap.validation.simulation import compiled_loops as loops
from qrgap.validation.simulation.answers import (
    AnswerTable,
    PolicyFunction,
    ShownStates,
    function_of,
    look_up,
)
from qrgap.validation.simulation.batches import BATCHES, Sample
from qrgap.validation.simulation.compiled_loops import DEMAND, EXPIRY, NO_EVENT, LoopState
from qrgap.validation.simulation.durations import GivenTimes, Law, Sampler, law_of
from qrgap.validation.simulation.restatement import RunRecord
from qrgap.validation.simulation.site_costs import SUPPLIERS, ActionUse, SiteCosts, figures_of

_EVENTS = (
    *loops.EVENTS,
    *("primary delivery", "secondary delivery", "primary stage", "secondary stage"),
)
# Add the supplier's number to these events, and to the stream of lead times.
_DELIVERY, _STAGE = _EVENTS.index("primary delivery"), _EVENTS.index("primary stage")
_SIZES, _LEAD_TIMES = loops.OWN_STREAMS, loops.OWN_STREAMS + 1
# The columns of a sample path that follow the stock and the two orders.
_PATH_IN_TRANSIT, _, _PATH_DEMANDED, _PATH_UNSERVED, _PATH_DELIVERED = _OWN_PATH_COLUMNS = range(
    loops.PATH_STOCKS + 3, loops.PATH_STOCKS + 8
)
# A decision point is the event, the phase and the stock. The supply loop adds each supplier's units
# in transit, and then each order's stage. It has many more pages of answers, so they are shorter.
_SIMPLE_PAGE_BITS = (0, 0, 10)
_SUPPLY_PAGE_BITS = (0, 0, 8, 0, 0, 0, 0)
_SPARE_QUEUE = 2**14  # Orders that can be placed before the loop pauses to move its queue.
_LEAST_LEAD_TIMES = 20 * BATCHES  # In the horizon, so that few orders span two batches.

# What each supplier has on its way. With a random lead time, the stage ends in `stage_left`, and
# `later` is the rest of a lead time that was drawn whole.
_TRANSIT = np.dtype([("units", int), ("stage", int), ("stage_left", float), ("later", float)])
_QUEUED_ORDER = np.dtype([("due", float), ("units", int), ("supplier", int)])


class Step(NamedTuple):
    """An event of a sample path, with the phase and the stock after it and after any order.

    If both suppliers were used, `supplier` is "both" and `quantity` is the sum.
    """

    time: float
    event: str
    phase: str
    stock: int
    quantity: int
    supplier: str | None


class SupplyStep(NamedTuple):
    """A `Step` of a model with lead times, stock-outs, batch demand or packs.

    `stock` is what is on hand. The last three are the units that the event itself moved, where
    `unserved` ones were lost or began to wait.
    """

    time: float
    event: str
    phase: str
    stock: int
    quantity: int
    supplier: str | None
    backorders: int
    primary_in_transit: int
    secondary_in_transit: int
    demanded: int
    unserved: int
    delivered: int


class _ModelKeys(NamedTuple):
    """What the loops read of a model."""

    demand_rates: Floats  # By phase.
    expiry_rate: float
    loses_sales: bool
    has_backorders: bool
    fixed_lead_time: float
    stages: int
    mean_lead_times: tuple[float, ...]  # By supplier. 0 where there is no random lead time.
    goes_by_age: tuple[bool, ...]  # By supplier: whether a draw is a whole lead time, or a stage.


class _Pipeline(NamedTuple):
    """The orders on their way. Those with the fixed lead time also stand in a queue."""

    transit: np.ndarray  # A _TRANSIT for each supplier.
    queue: np.ndarray  # Of _QUEUED_ORDER.
    queue_ends: Integers  # The place of the first order, and the place after the last.


@inline
def _repeat_demands(keys: _ModelKeys, state: LoopState, orders: Indices, place: int) -> None:
    """Handle further demands as `_simple_loop` would, but faster, until anything else is due.

    `orders` is the page of answers to the last demand, and the stock is now at `place` in it.
    """
    clock = state.clock
    demand_rate, times = keys.demand_rates[at(clock.phase)], state.numbers[loops.DEMAND_TIMES]
    time_left = min(clock.to_change, state.slice_length - clock.time_in_slice)
    first = used = state.used[loops.DEMAND_TIMES]
    to_demand, stock = clock.to_demand, state.stocks[0]
    time = stock_time = 0.0
    order_count = units = 0
    while used < loops.BLOCK - 1 and 0 < place <= len(orders):
        wait = to_demand / demand_rate
        expires = clock.to_expiry < keys.expiry_rate * (stock_time + stock * wait)
        primary, secondary = orders[at(place - 1), 0], orders[at(place - 1), 1]
        if time + wait >= time_left or expires or secondary != 0:  # A missing answer is not 0.
            break
        time += wait
        stock_time += stock * wait
        stock += primary - 1
        place += primary - 1
        order_count += primary > 0
        units += primary
        to_demand = times[at(used)]
        used += 1
    clock.to_demand = to_demand
    clock.to_expiry -= keys.expiry_rate * stock_time
    clock.to_change -= time
    clock.time_in_slice += time
    clock.count += used - first
    state.used[loops.DEMAND_TIMES] = used
    state.stocks[0] = stock
    state.totals[at(clock.slice), 0, loops.STOCK_TIME] += stock_time
    state.action_counts[at(clock.slice), 0] += order_count
    state.action_units[at(clock.slice), 0] += units


@kernel
def _simple_loop(keys: _ModelKeys, state: LoopState, answers: AnswerTable) -> None:
    """Handle events of a model in which single demands are served and orders arrive at once."""
    clock, stocks, totals = state.clock, state.stocks, state.totals
    while not clock.is_paused:
        if clock.event == NO_EVENT:
            now = at(clock.slice)
            demand_rate = keys.demand_rates[at(clock.phase)]
            expiry_rate = keys.expiry_rate * stocks[0]
            wait = loops.wait_for_event(state, demand_rate, expiry_rate, NO_EVENT, np.inf)
            totals[now, 0, loops.STOCK_TIME] += stocks[0] * wait
            if clock.event == DEMAND:
                stocks[0] -= 1
            elif clock.event == EXPIRY:
                stocks[0] -= 1
                totals[now, 0, loops.EXPIRED] += 1
            elif clock.event == NO_EVENT:
                continue
        page, place = look_up(answers, (clock.event, clock.phase, stocks[0]), _SIMPLE_PAGE_BITS)
        if page == 0:
            return
        stock_at_place = stocks[0]
        for supplier in range(len(SUPPLIERS)):
            units = answers.units[page, place, supplier]
            if units > 0:
                stocks[0] += units
                loops.count_action(state, supplier, units)
        was_demand = clock.event == DEMAND
        loops.finish_event(state)
        if was_demand and clock.count >= len(state.path):
            _repeat_demands(keys, state, answers.units[page], place + stocks[0] - stock_at_place)


@inline
def _begin_stage(keys: _ModelKeys, pipeline: _Pipeline, state: LoopState, supplier: int) -> None:
    """Set the length of the stage that a supplier's order has just entered."""
    order = pipeline.transit[supplier]
    if order.stage == 0 or not keys.goes_by_age[supplier]:
        order.later = loops.draw(state, _LEAD_TIMES + supplier)
    order.stage_left = order.later
    if keys.goes_by_age[supplier] and order.stage < keys.stages - 1:
        order.stage_left = min(order.later, keys.mean_lead_times[supplier] / keys.stages)
    order.later -= order.stage_left


@inline
def _next_in_pipeline(keys: _ModelKeys, pipeline: _Pipeline, state: LoopState) -> tuple[int, float]:
    """Return the next delivery or end of a stage, and the time until then."""
    if pipeline.queue_ends[0] < pipeline.queue_ends[1]:
        first = pipeline.queue[pipeline.queue_ends[0]]
        return _DELIVERY + first.supplier, max(first.due - loops.time_now(state), 0.0)
    event, due_in = NO_EVENT, np.inf
    for supplier in range(len(SUPPLIERS)):
        order = pipeline.transit[supplier]
        if order.units > 0 and order.stage_left < due_in:
            event = (_DELIVERY if order.stage == keys.stages - 1 else _STAGE) + supplier
            due_in = order.stage_left
    return event, due_in


@inline
def _next_supply_event(keys: _ModelKeys, pipeline: _Pipeline, state: LoopState) -> None:
    """Let time pass until the next event, and apply the event."""
    clock, stocks, totals = state.clock, state.stocks, state.totals
    now = at(clock.slice)
    on_hand = max(stocks[0], 0)
    timed_event, due_in = _next_in_pipeline(keys, pipeline, state)
    demand_rate = keys.demand_rates[clock.phase]
    wait = loops.wait_for_event(state, demand_rate, keys.expiry_rate * on_hand, timed_event, due_in)
    totals[now, 0, loops.STOCK_TIME] += on_hand * wait
    totals[now, 0, loops.BACKORDER_TIME] += (on_hand - stocks[0]) * wait
    for supplier in range(len(SUPPLIERS)):
        pipeline.transit[supplier].stage_left -= wait

    if clock.event == DEMAND:
        demanded = int(loops.draw(state, _SIZES))
        unserved = max(demanded - on_hand, 0) if keys.loses_sales or keys.has_backorders else 0
        stocks[0] -= demanded - unserved if keys.loses_sales else demanded
        totals[now, 0, loops.DEMANDED] += demanded
        totals[now, 0, loops.UNSERVED] += unserved
        loops.write_path(state, _PATH_DEMANDED, demanded)
        loops.write_path(state, _PATH_UNSERVED, unserved)
    elif clock.event == EXPIRY:
        stocks[0] -= 1
        totals[now, 0, loops.EXPIRED] += 1
    elif clock.event >= _STAGE:
        pipeline.transit[clock.event - _STAGE].stage += 1
        _begin_stage(keys, pipeline, state, clock.event - _STAGE)
    elif clock.event >= _DELIVERY:
        order = pipeline.transit[clock.event - _DELIVERY]
        delivered = order.units
        if keys.fixed_lead_time > 0:
            delivered = pipeline.queue[pipeline.queue_ends[0]].units
            pipeline.queue_ends[0] += 1
        order.units -= delivered
        order.stage = 0
        stocks[0] += delivered
        loops.write_path(state, _PATH_DELIVERED, delivered)


@inline
def _place_order(
    keys: _ModelKeys, pipeline: _Pipeline, state: LoopState, supplier: int, units: int
) -> None:
    """Count an order, and put it in transit, or into the stock if it has no lead time."""
    loops.count_action(state, supplier, units)
    if keys.mean_lead_times[supplier] > 0:
        pipeline.transit[supplier].units = units
        _begin_stage(keys, pipeline, state, supplier)
    elif keys.fixed_lead_time > 0:
        pipeline.transit[supplier].units += units
        order = pipeline.queue[pipeline.queue_ends[1]]
        order.due = loops.time_now(state) + keys.fixed_lead_time
        order.units = units
        order.supplier = supplier
        pipeline.queue_ends[1] += 1
        if pipeline.queue_ends[1] + len(SUPPLIERS) > len(pipeline.queue):
            state.clock.is_paused = True
    else:
        state.stocks[0] += units


@kernel
def _supply_loop(
    keys: _ModelKeys, pipeline: _Pipeline, state: LoopState, answers: AnswerTable
) -> None:
    """Handle events of a model with lead times, stock-outs, batch demand or packs."""
    clock = state.clock
    primary, secondary = pipeline.transit[0], pipeline.transit[1]
    while not clock.is_paused:
        if clock.event == NO_EVENT:
            _next_supply_event(keys, pipeline, state)
            if clock.event == NO_EVENT:
                continue
        # With backorders a policy sees only the position, which a delivery does not change.
        if keys.has_backorders:
            seen = state.stocks[0] + primary.units + secondary.units, 0, 0, 0, 0
        else:
            seen = state.stocks[0], primary.units, secondary.units, primary.stage, secondary.stage
        if not (keys.has_backorders and clock.event >= _DELIVERY):
            page, place = look_up(answers, (clock.event, clock.phase, *seen), _SUPPLY_PAGE_BITS)
            if page == 0:
                return
            for supplier in range(len(SUPPLIERS)):
                units = answers.units[page, place, supplier]
                if units > 0:
                    _place_order(keys, pipeline, state, supplier, units)
        loops.write_path(state, _PATH_IN_TRANSIT, primary.units)
        loops.write_path(state, _PATH_IN_TRANSIT + 1, secondary.units)
        loops.finish_event(state)


class _SupplyLoop:
    """`_supply_loop`, with a pipeline whose queue grows when it is nearly full."""

    def __init__(self, keys: _ModelKeys) -> None:
        self._keys = keys
        transit = np.zeros(len(SUPPLIERS), _TRANSIT)
        self._pipeline = _Pipeline(transit, np.zeros(0, _QUEUED_ORDER), np.zeros(2, np.int64))

    def __call__(self, state: LoopState, answers: AnswerTable) -> None:
        transit, queue, (first, end) = self._pipeline
        if end + len(SUPPLIERS) > len(queue):
            waiting = end - first
            if waiting > MAX_STATES:
                raise LimitError(
                    f"More than {MAX_STATES:,} orders are in transit at once. Check that "
                    "fixed_lead_time and demand_rate use one unit of time."
                )
            longer = np.zeros(2 * waiting + _SPARE_QUEUE, _QUEUED_ORDER)
            longer[:waiting] = queue[first:end]
            self._pipeline = _Pipeline(transit, longer, np.array([0, waiting]))
        _supply_loop(self._keys, self._pipeline, state, answers)


def _rule_orders(model: Model, rule: QRPolicy, s: ShownStates) -> dict[str, Integers]:
    """Return the orders of the (Q1,Q2,R1) rule, by the steps that `QRPolicy` lists."""
    pack = model.pack_size

    def order(is_due: Flags, units: Integers, position: Integers) -> Integers:
        """Round up to whole packs, and then cut to the packs that fit."""
        packs = np.minimum((units + pack - 1) // pack, (_capacity(model) - position) // pack)
        return np.where(is_due, np.maximum(packs, 0) * pack, 0)

    position = s.position
    if not model.has_secondary:
        secondary = np.zeros_like(position)
    elif model.stock_outs == "served":
        cannot_wait = ~s.available | (model.primary_lead_time > 0)
        secondary = order((s.stock <= 0) & cannot_wait, rule.q2 - s.stock, position)
        position = position + secondary
    else:
        is_low = ~s.available & (s.secondary_in_transit == 0) & (position <= rule.r2)
        secondary = order(is_low, rule.r2 + rule.q2 - position, position)
    is_due = (position <= rule.r1) | (s.recovered & rule.top_up)
    can_order = s.available & (s.primary_in_transit == 0)
    primary = order(can_order & is_due, rule.q1 + rule.r1 - position, position)
    return {"primary": primary, "secondary": secondary}


def _listed_orders(policy: TablePolicy | ReorderPolicy) -> PolicyFunction:
    """Return the function of a policy that lists, by phase, the stocks at which it orders."""
    if isinstance(policy, TablePolicy):
        rows = [(o.phase, o.supplier, o.from_stock, o.to_stock, o.up_to) for o in policy.orders]
    else:
        # Where two reorder points are reached the lower one holds, so it is entered last.
        rules = sorted(policy.rules, key=lambda rule: -rule.reorder_point)
        rows = [(r.phase, r.supplier, -1, r.reorder_point, r.up_to) for r in rules]
    # From a demand that finds the shelf empty, to a stock at which no row orders.
    stocks = np.arange(-1, max(up_to for *_, up_to in rows) + 1)
    by_phase: dict[str, Integers] = {}
    for phase, supplier, first, last, up_to in rows:
        if phase not in by_phase:
            by_phase[phase] = np.zeros((len(SUPPLIERS), len(stocks)), np.int64)
        span = slice(first + 1, last + 2)
        by_phase[phase][:, span] = 0
        by_phase[phase][SUPPLIERS.index(supplier), span] = np.maximum(up_to - stocks[span], 0)

    def orders(s: ShownStates) -> dict[str, Integers]:
        units = np.zeros((len(SUPPLIERS), len(s)), np.int64)
        for phase, listed in by_phase.items():
            in_phase = s.phase == phase
            units[:, in_phase] = listed.take(s.stock[in_phase] + 1, axis=1, mode="clip")
        return dict(zip(SUPPLIERS, units, strict=True))

    return orders


def _capacity(model: Model) -> int:
    return min(model.capacity or loops.UNLIMITED, loops.UNLIMITED)


def _lead_time_law(model: Model, supplier: str, mean: float, times: GivenTimes) -> Law | None:
    """Return the law that replaces a supplier's Erlang lead time of this `mean`, if any."""
    given = times.primary_lead if supplier == "primary" else times.secondary_lead
    if given is None:
        return None
    if mean > 0:
        return law_of(f"{supplier}_lead", given, mean)
    remedy = "Give one above 0, or leave them out."
    if model.backorder_cost is not None:
        remedy = "With backorders every order takes exactly fixed_lead_time, so leave them out."
    raise InputError(
        f"The {supplier} lead times have nothing to replace, since the model has no "
        f"{supplier}_lead_time. {remedy}"
    )


def _size_sampler(model: Model) -> Sampler:
    """Return the sampler of the units in a demand. A single size needs no random numbers."""
    sizes, chances = list(model.demand_sizes), list(model.demand_sizes.values())
    if len(sizes) == 1:
        return lambda _, count: np.full(count, float(sizes[0]))
    return lambda generator, count: generator.choice(sizes, count, p=chances)


def _exponential(mean: float) -> Sampler:
    return lambda generator, count: generator.exponential(mean, count)


class ModelRestatement(loops.CompiledRestatement):
    """A `Model` as the simulator runs it: its loop, what a policy sees and may do, and costs."""

    events = _EVENTS
    actions = SUPPLIERS
    page_bits: tuple[int, ...]

    def __init__(self, model: Model, times: GivenTimes) -> None:
        self._model = model
        self.sites = [model]
        self.supplier = loops.Supplier(model, times)
        self.fill_rate_target = model.fill_rate_target
        samplers = [_size_sampler(model)]
        laws, means = dict(self.supplier.laws), []
        for supplier in SUPPLIERS:
            mean = model.lead_times.get(supplier, 0.0)
            law = _lead_time_law(model, supplier, mean, times)
            if law is not None:
                laws[f"{supplier}_lead"] = law
            means.append(float(law.mean if law else mean))
            samplers.append(law.draw if law else _exponential(mean / model.lead_time_stages))
        self.laws = laws
        self._keys = _ModelKeys(
            demand_rates=np.array([model.demand_in(phase) for phase in model.all_phases], float),
            expiry_rate=float(model.expiry_rate),
            loses_sales=model.lost_sale_cost is not None or model.fill_rate_target is not None,
            has_backorders=model.backorder_cost is not None,
            fixed_lead_time=float(model.fixed_lead_time),
            stages=model.lead_time_stages,
            mean_lead_times=tuple(means),
            goes_by_age=tuple(f"{supplier}_lead" in laws for supplier in SUPPLIERS),
        )
        if model.is_simple:
            self.own_samplers = []
            self.page_bits = _SIMPLE_PAGE_BITS
        else:
            self.own_samplers = samplers
            self.own_path_columns = len(_OWN_PATH_COLUMNS)
            self.page_bits = _SUPPLY_PAGE_BITS

    def new_loop(self) -> loops.Loop:
        if self._model.is_simple:
            return partial(_simple_loop, self._keys)
        return _SupplyLoop(self._keys)

    def surely_has_one_class(self, policy: Policy) -> bool:
        return isinstance(policy, QRPolicy) and self._model.pack_size == 1

    def restated(self, policy: Policy) -> PolicyFunction:
        """Return the policy as a function from states to each supplier's units."""
        if isinstance(policy, QRPolicy):
            return partial(_rule_orders, self._model, policy)
        if isinstance(policy, TablePolicy | ReorderPolicy):
            return _listed_orders(policy)
        return function_of(policy)

    def shown(self, points: Integers) -> ShownStates:
        """Return the loop's decision points, one in each column, as a policy sees them."""
        event, phase, stock, *pipeline = points
        if not pipeline:
            pipeline = [np.zeros_like(stock)] * 4
        in_transit, stages = pipeline[:2], pipeline[2:]
        columns = {
            "stock": stock,
            "phase": np.array(self.supplier.names)[phase],
            "event": np.array(_EVENTS)[event],
            "available": self.supplier.available[phase],
            "recovered": event == loops.RECOVERY,
            "position": stock + in_transit[0] + in_transit[1],
        }
        for index, supplier in enumerate(SUPPLIERS):
            columns[f"{supplier}_in_transit"] = in_transit[index]
            if self._keys.mean_lead_times[index] > 0 and self._keys.stages > 1:
                columns[f"{supplier}_stage"] = stages[index]
        return ShownStates(columns)

    def is_legal(self, states: ShownStates, units: Floats) -> Flags:
        """Return for each state whether the model allows ordering `units`, by supplier."""
        model = self._model
        primary, secondary = units
        legal: Flags = states.position + primary + secondary <= _capacity(model)
        legal &= (primary == 0) | (states.available & (states.primary_in_transit == 0))
        legal &= (secondary == 0) | ((states.secondary_in_transit == 0) & model.has_secondary)
        if model.pack_size > 1:
            legal &= (units % model.pack_size == 0).all(axis=0)
        if model.stock_outs == "served":
            at_once = secondary if model.primary_lead_time > 0 else primary + secondary
            legal &= states.stock + at_once >= (0 if model.allow_empty else 1)
        return legal

    def empty_shelves(self, phase: int) -> list[list[int]]:
        """Return the decision points in `phase` at which a demand has just emptied the shelf."""
        nothing_in_transit = [0] * (len(self.page_bits) - 3)
        stocks = (0, -1) if self._model.allow_empty or self._keys.has_backorders else (0,)
        return [[DEMAND, phase, stock, *nothing_in_transit] for stock in stocks]

    def record(
        self, policy: Policy, state: LoopState, smallest: Floats, horizon: float
    ) -> RunRecord:
        """Return the costs and figures of a finished run.

        `smallest` has, by supplier, the smallest order in any answer, or infinity.
        """
        keys = self._keys
        orders = {name: ActionUse(state, i, smallest, horizon) for i, name in enumerate(SUPPLIERS)}
        site = SiteCosts(
            self._model, self.supplier, state.totals[:, 0], [*orders.values()], horizon
        )
        parts = {
            "holding": site.holding,
            "expiry": site.waste,
            "demand": site.lost_sales,
            "backorders": site.backorders,
            "primary": site.primary,
            "secondary": site.secondary,
        }
        lead_time = max(keys.fixed_lead_time, *keys.mean_lead_times)
        rare_events = site.rare_events()
        if keys.loses_sales or keys.has_backorders:
            rare_events["stock-outs"] = site.rare_stock_outs(lead_time)
        doubts = (
            *self.supplier.few_stays(state.entries),
            *self._few_lead_times(orders, lead_time, horizon),
        )
        costs = Sample(np.sum(list(parts.values()), axis=0), rare_events, doubts)
        path = tuple(self._step(*row) for row in loops.path_rows(state, self.events))
        figures = figures_of({"stock": site}, parts, orders, int(state.clock["count"]), path)
        if "stock-outs" in rare_events:
            figures = site.with_stock_outs(figures, rare_events["stock-outs"], costs)
        return RunRecord(costs, figures, tuple(self._notes(policy)))

    def _few_lead_times(
        self, orders: dict[str, ActionUse], lead_time: float, horizon: float
    ) -> Iterator[str]:
        """Yield a doubt if a batch holds few lead times, or skewed ones were seldom drawn."""
        if horizon < _LEAST_LEAD_TIMES * lead_time:
            yield (
                f"the horizon is {horizon / lead_time:.3g} lead times, where {_LEAST_LEAD_TIMES} "
                "are needed"
            )
        for supplier, use in orders.items():
            law, count = self.laws.get(f"{supplier}_lead"), use.counts.sum()
            if law is not None and 0 < count < law.least_draws:
                yield (
                    f"{supplier} lead times drawn: {count:,.0f}, where {law.least_draws:,.0f} are "
                    "needed"
                )

    def _notes(self, policy: Policy) -> Iterator[str]:
        """Yield what a reader of the costs must know about the lead times."""
        keys = self._keys
        if any(keys.mean_lead_times):
            yield "A supplier with a lead time has at most one order in transit."
        if keys.stages > 1 and any(keys.goes_by_age) and not isinstance(policy, QRPolicy):
            yield (
                "These lead times have no stages, so a policy that goes by the stage sees the "
                f"order's age, in steps of 1/{keys.stages} of the mean lead time."
            )

    def _step(self, time: float, event: str, numbers: list[int]) -> Step | SupplyStep:
        """Return a row of the sample path."""
        phase, stock, primary, secondary, *supply_columns = numbers
        supplier = None
        if primary and secondary:
            supplier = "both"
        elif primary or secondary:
            supplier = "primary" if primary else "secondary"
        phase_name = self.supplier.names[phase]
        step = Step(time, event, phase_name, max(stock, 0), primary + secondary, supplier)
        return SupplyStep(*step, max(-stock, 0), *supply_columns) if supply_columns else step
