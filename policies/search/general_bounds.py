"""A lower bound on a region's rules, by policy iteration on its relaxed problem.

The problem is that of `general_tables`. Any W gives a bound, the least drift, so policies are
evaluated only roughly, and `_round` is the only place where a bound is made.

With a fill rate target, let A be the units that may be lost per unit of time, and g(p) the least
cost when each lost unit costs p more. A rule that meets the target costs at least g(p) − p·A, for
any price p ≥ 0. A policy with the cost c that loses L units gives a line c + p·(L − A) above that
bound, and the lines show which price could reach the cutoff.

W stands for the relative values of the states. A *row* is a state in which time passes. The proved
bounds rest on this file.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.general.evaluation import Valuation
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.general.tabulated import TabulatedPolicy
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Numbers, is_pairs, to_pairs
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR
from qrgap.ctmc.tables.arrays import Rows
from qrgap.mdp.general.bellman import update_from
from qrgap.mdp.general.restricted import cheapest_class, likely_root
from qrgap.policies.search.general_tables import GreedyOrders, RuleTables, TablePart
from qrgap.policies.search.regions import Region
from qrgap.policies.search.witnesses import Witness

# A region that needs more rounds at one price, or more prices, keeps the bound reached.
_MOST_ROUNDS, _MOST_PRICES = 60, 8
_MOST_REPEATS = 3  # Evaluations of the same greedy policy, each more accurate than the last.
_ACCURACY = 1e-4  # The factor by which an evaluation lowers the error of the last W.
# Below the cutoff, the bound is near enough to the policy's cost if it is within the first share of
# the distance to the cutoff, and within that share of the second share of the cost.
_ROUGH, _SHARE_OF_COST = 0.5, 0.01
# Each state leaks at this share of the busiest rate, which keeps W finite in other closed classes.
_LEAK, _LEAK_WITH_CLASSES = 1e-13, 1e-7
# With one line known, the next price is these multiples of the price where it meets the cutoff.
_PRICE_BELOW, _PRICE_ABOVE = 0.5, 1.5
_HIGHEST_PRICE = 1e100  # A higher one could overflow.
# In values of a skip-free model: the time to verify a transition, and the memory to list a state.
_VALUES_PER_TRANSITION, _VALUES_PER_STATE = 3, 10


class _Round(NamedTuple):
    """What one Bellman update of a W shows. Both bounds have p·A taken off."""

    inner: float  # The least drift within the tables.
    boundary: float  # The least drift on their boundary, which stands for all beyond.
    width: float  # Of the drifts within the tables.
    noise: float  # The largest rounding error of a drift.
    orders: GreedyOrders
    policy: TabulatedPolicy

    @property
    def bound(self) -> float:
        return min(self.inner, self.boundary)


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The last round on a region. Only the two bounds are proved."""

    part: TablePart
    bound: float
    own_bound: float  # What `values` proves. An earlier round may have proved more.
    estimate: float  # What the bound would come to, on the states of the tables alone.
    needs_room: bool  # Whether only the tables' boundary keeps the bound below the cutoff.
    price: float
    values: Numbers
    orders: GreedyOrders
    policy: TabulatedPolicy
    rival: Relaxed | None = None  # At another price, with a policy on the target's other side.

    @cached_property
    def shares(self) -> Floats:
        """The share of time in each row under the greedy policy."""
        return cheapest_class(self.policy.chain, self.part.blocks)[1]

    @property
    def cost(self) -> float:
        """The greedy policy's cost, without the price."""
        return float(self.shares @ self.policy.chain.running.real)

    @property
    def lost(self) -> float:
        """The units that the greedy policy loses per unit of time."""
        return float(self.shares @ self.part.unserved[: len(self.shares)])


@dataclass(frozen=True)
class Relaxer:
    """Bounds one region, until it is clear on which side of `cutoff` the bound lies."""

    part: TablePart
    region: Region
    cutoff: float
    allowed_loss: float | None  # A, if there is a target.
    deadline: float = math.inf  # At this time, the round in hand is returned.

    def run(self, values: Numbers, price: float) -> Relaxed:
        """Start from a W and a price, and move the price while that could close the region."""
        best = last = self._iterate(price, values)
        if self.allowed_loss is None:
            return best
        meeting = missing = None  # The last results whose policies meet the target, and miss it.
        for _ in range(_MOST_PRICES):
            if last.bound >= self.cutoff or last.needs_room or clock.now() >= self.deadline:
                return last if last.bound >= best.bound or last.needs_room else best
            if last.lost <= self.allowed_loss:
                meeting = last
            else:
                missing = last
            next_price = self._next_price(last.price, meeting, missing)
            if next_price is None:
                break
            last = self._iterate(next_price, last.values)
            if last.estimate > best.estimate or last.bound >= self.cutoff:
                best = last
        if meeting is None or missing is None or best.bound >= self.cutoff:
            return best
        return replace(best, rival=meeting if best.lost > self.allowed_loss else missing)

    def bound_from(self, values: Numbers, price: float) -> float:
        """Return the bound that one W proves at a price."""
        return self._round(self._rows_at(price), price, values).bound

    def _next_price(
        self, price: float, meeting: Relaxed | None, missing: Relaxed | None
    ) -> float | None:
        """Return a price at which the lines of both policies pass the cutoff, if there is one."""
        assert self.allowed_loss is not None
        if self.cutoff == math.inf:
            return None
        if meeting is None:
            assert missing is not None
            needed = (self.cutoff - missing.cost) / (missing.lost - self.allowed_loss)
            return max(_PRICE_ABOVE * needed, price) if needed < _HIGHEST_PRICE else None
        if meeting.cost < self.cutoff:
            return None
        slope = meeting.lost - self.allowed_loss  # It is 0 or less.
        if missing is None:
            if price == 0 or slope == 0:
                return None
            return _PRICE_BELOW * (meeting.cost - self.cutoff) / -slope
        missing_slope = missing.lost - self.allowed_loss
        crossing = max(0.0, (meeting.cost - missing.cost) / (missing_slope - slope))
        passes = meeting.cost + crossing * slope >= self.cutoff
        return crossing if passes and crossing != price else None

    def _rows_at(self, price: float) -> Rows:
        """Return the part's rows, with each lost unit dearer by `price`."""
        rows = self.part.rows
        if not price:
            return rows
        return rows._replace(cost_rate=rows.cost_rate + price * self.part.unserved)

    def _rebate(self, price: float) -> float:
        """Return p·A."""
        return price * (self.allowed_loss or 0.0)

    def _round(self, rows: Rows, price: float, values: Numbers) -> _Round:
        """Apply the relaxed problem's Bellman operator to W. `rows` are those at `price`."""
        orders = self.part.greedy_orders(self.region, values)
        policy = self.part.policy_of(orders)
        update, _ = update_from(policy, rows, values, orders.best, 0.0)
        safe_share = 1.0
        if price > 0:
            # The lost units are a sum with a term for each size of request, and a few more steps.
            safe_share -= (len(self.part.model.demand_sizes) + 8) * EPSILON
        inner = update.lower * safe_share - self._rebate(price)
        boundary = update.beyond * safe_share - self._rebate(price)
        return _Round(inner, boundary, update.upper - update.lower, update.noise, orders, policy)

    def _iterate(self, price: float, values: Numbers) -> Relaxed:
        """Run policy iteration at one price, from `values`."""
        rows = self._rows_at(price)
        bound = 0.0
        gain = math.inf  # Of the last policy that was evaluated.
        evaluated: list[object] = []  # The key of each such policy.
        while True:
            last = self._round(rows, price, values)
            bound = max(bound, last.bound)
            key = last.policy.key()
            repeats = evaluated.count(key)
            is_exhausted = len(evaluated) == _MOST_ROUNDS or repeats > _MOST_REPEATS
            if bound >= self.cutoff or is_exhausted or self._is_clear(last, price, gain, repeats):
                break
            if clock.now() >= self.deadline:
                break
            rounding_decides = 0 < self.cutoff - last.inner < NOISE_FACTOR * last.noise
            if repeats and rounding_decides and not is_pairs(values):
                values = to_pairs(values)
            evaluated.append(key)
            policy = last.policy
            del last  # Its arrays are large, and so are those of the next two steps.
            values, gain = self._evaluate(policy, price, values, gain)
            del policy
        return Relaxed(
            self.part,
            bound,
            own_bound=last.bound,
            estimate=max(last.inner, gain - self._rebate(price)) if gain < math.inf else last.inner,
            needs_room=last.boundary < self.cutoff <= last.inner,
            price=price,
            values=values,
            orders=last.orders,
            policy=last.policy,
        )

    def _is_clear(self, last: _Round, price: float, gain: float, repeats: int) -> bool:
        """Return whether more rounds would leave the bound below the cutoff, on these tables."""
        estimate = gain - self._rebate(price)
        if estimate - last.inner < _ROUGH * min(self.cutoff - estimate, _SHARE_OF_COST * gain):
            return True
        boundary_decides = repeats > 0 or last.width < last.inner - last.boundary
        return last.inner >= self.cutoff and boundary_decides

    def _evaluate(
        self, policy: TabulatedPolicy, price: float, values: Numbers, gain: float
    ) -> tuple[Numbers, float]:
        """Return a rough W and gain for `policy`, by correcting those of the last policy."""
        tables, blocks = policy.tables, self.part.blocks
        chain = policy.chain
        if price:
            running = chain.running + price * self.part.unserved[: tables.size]
            chain = chain._replace(running=running)
        root, has_other_classes = likely_root(chain, blocks)
        leak = (_LEAK_WITH_CLASSES if has_other_classes else _LEAK) * tables.busiest
        one_group = np.zeros(tables.size, np.int32)
        solver = Solver(chain, blocks, np.array([root], np.int32), one_group, leak)
        gains = np.array([gain if gain < math.inf else 0.0])
        counted = tables.rows.counted[: tables.size]
        values, gains = Valuation(solver, values, gains, counted, Rounding()).corrected(_ACCURACY)
        return values, float(gains[0])


def unreachable_cost(part: TablePart) -> float:
    """Return a cost that no policy on a whole part reaches, or infinity if it is not whole."""
    if not part.is_whole:
        return math.inf
    tables, moves = part.tables, part.tables.actions
    dearest_order = moves.fixed.max(initial=0.0, where=moves.fixed < np.inf)
    dearest_event = 2 * dearest_order + tables.dearest_lines + tables.rows.cost.max(initial=0.0)
    dearest_rate = float(tables.rows.cost_rate.max() + tables.busiest * dearest_event)
    return 2 * dearest_rate if dearest_rate else 1.0


def witness_size(part: TablePart) -> int:
    """Return how many values of a skip-free model take as long to verify as a W on `part`."""
    rows = part.tables.rows
    return _VALUES_PER_TRANSITION * (len(rows.rate) + len(rows.state)) + len(rows.row)


def fits_a_certificate(tables: RuleTables, part: TablePart, most_values: int) -> bool:
    """Return whether the verifier can afford to check a W on this part of these tables."""
    return max(witness_size(part), _VALUES_PER_STATE * len(tables.stock)) <= most_values


def witness_of(
    tables: RuleTables, region: Region, relaxed: Relaxed, allowed_loss: float | None
) -> Witness:
    """Return the last W of `relaxed`, in the verifier's order of the states."""
    price = relaxed.price
    states = relaxed.part.tables.row_states
    stock, *others = (states[name] for name in tables.tables.grid.ranges)
    order = np.lexsort((stock, *reversed(others)))

    def slopes_hold(values: Numbers) -> bool:
        relaxer = Relaxer(tables.part_for(region), region, math.inf, allowed_loss)
        return relaxer.bound_from(values[np.argsort(order)], price) > -math.inf

    last_stock = tables.top if tables.cap is None else tables.cap
    details: dict[str, object] = {"stocks": [int(stock.min()), last_stock]}
    if price:
        details["lost_unit_price"] = price
    return Witness(
        region.low,
        region.high,
        relaxed.own_bound,
        relaxed.values[order],
        witness_size(relaxed.part),
        tables.tables.busiest,
        details,
        None if tables.tables.description.scaling is None else slopes_hold,
    )
