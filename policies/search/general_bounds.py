"""A lower bound on the cost of a box's rules, by policy iteration on its problem (see `menus`).

Any W gives a bound, so policies are evaluated only roughly. With a fill rate target, let A be the
units that may be lost per unit of time, and g(p) the least cost when each costs p more. A rule that
meets the target costs at least g(p) − p·A, for any p ≥ 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qrgap.ctmc.description import Rounding
from qrgap.ctmc.general.plan import Plan
from qrgap.ctmc.general.solver import Solver
from qrgap.ctmc.general.valuation import Valuation
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.arithmetic import (
    EPSILON,
    Floats,
    Numbers,
    is_pairs,
    to_floats,
    to_pairs,
)
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR
from qrgap.mdp.general.restricted import cheapest_class, likely_root
from qrgap.mdp.general.update import update_from
from qrgap.policies.search.general_actions import Choice, Part
from qrgap.policies.search.regions import RuleBox

_ROUNDS, _PRICES = 60, 8
_ACCURACY = 1e-4  # The factor by which an evaluation lowers the error of the last W.
_ROUGH = 0.5  # Below the cutoff, a width of this share of the distance to it is narrow enough.
# Each state leaks at this share of the busiest rate, which keeps W finite in other closed classes.
_LEAK, _LEAK_WITH_CLASSES = 1e-13, 1e-7


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The last round on a box. Only the two bounds are proved."""

    part: Part
    bound: float
    own_bound: float  # What `values` proves. An earlier round may have proved more.
    estimate: float  # What the bound would come to, on the states of the tables alone.
    cramped: bool  # Whether only the rim keeps the bound below the cutoff.
    price: float
    values: Numbers
    choice: Choice
    plan: Plan
    rival: Relaxed | None = None  # At another price, with a policy on the target's other side.

    @cached_property
    def shares(self) -> Floats:
        """The share of time in each row under the greedy policy."""
        return cheapest_class(self.plan.chain, self.part.blocks)[1]

    @property
    def line(self) -> tuple[float, float]:
        """The greedy policy's own cost, and the units that it loses."""
        shares, running = self.shares, self.plan.chain.running.real
        return float(shares @ running), float(shares @ self.part.unserved[: len(shares)])


@dataclass(frozen=True)
class Relaxer:
    """Bounds one box, until it is clear on which side of `cutoff` the bound lies."""

    part: Part
    box: RuleBox
    cutoff: float
    allowed: float | None  # A, if there is a target.
    deadline: float

    def run(self, values: Numbers, price: float) -> Relaxed:
        """Start from a W and a price, and move the price while that could close the box."""
        best = last = self._at(price, values)
        if self.allowed is None:
            return best
        lines: dict[bool, tuple[float, float]] = {}
        sides: dict[bool, Relaxed] = {}
        for _ in range(_PRICES):
            if last.bound >= self.cutoff or last.cramped or clock.now() >= self.deadline:
                return last if last.bound >= best.bound or last.cramped else best
            cost, lost = last.line
            meets = lost <= self.allowed
            lines[meets], sides[meets] = (cost, lost - self.allowed), last
            if (price := self._next_price(last.price, lines.get(True), lines.get(False))) < 0:
                break
            last = self._at(price, last.values)
            best = last if last.estimate > best.estimate or last.bound >= self.cutoff else best
        if len(sides) < 2 or best.bound >= self.cutoff:
            return best
        return replace(best, rival=sides[best.line[1] > self.allowed])

    def _next_price(
        self, price: float, meets: tuple[float, float] | None, misses: tuple[float, float] | None
    ) -> float:
        """Return a price at which both policies' lines pass the cutoff, or −1 if there is none."""
        cutoff = self.cutoff
        if cutoff == math.inf or (meets and meets[0] < cutoff):
            return -1.0
        if meets and misses:
            crossing = max(0.0, (meets[0] - misses[0]) / (misses[1] - meets[1]))
            passes = meets[0] + crossing * meets[1] >= cutoff
            return crossing if passes and crossing != price else -1.0
        if meets:
            return 0.5 * (meets[0] - cutoff) / -meets[1] if price and meets[1] else -1.0
        assert misses is not None
        needed = (cutoff - misses[0]) / misses[1]
        return max(1.5 * needed, price) if needed < 1e100 else -1.0

    def _at(self, price: float, values: Numbers) -> Relaxed:
        part, box, tables = self.part, self.box, self.part.tables
        extra = price * part.unserved
        rows = part.rows._replace(cost_rate=part.rows.cost_rate + extra)
        rebate = price * (self.allowed or 0.0)
        # The lost units are a sum with a term for each size of request.
        kept = 1 - (len(part.model.demand_sizes) + 8) * EPSILON * (price > 0)
        bound, gain, keys = 0.0, math.inf, [-1]
        for rounds in range(_ROUNDS + 1):
            choice = part.choice(box.low, box.high, box.top_up, values)
            plan = part.plan(choice)
            update = update_from(plan, rows, values, choice.best, 0.0)[0]
            inner, rim = (each * kept - rebate for each in (update.lower, update.beyond))
            bound, estimate = max(bound, min(inner, rim)), gain - rebate
            repeats = keys.count(plan.key())
            near = estimate - inner < _ROUGH * min(self.cutoff - estimate, 0.01 * gain)
            if bound >= self.cutoff or near or repeats > 3 or rounds == _ROUNDS:
                break
            if inner >= self.cutoff and (repeats or update.upper - update.lower < inner - rim):
                break
            if clock.now() >= self.deadline:
                break
            blurred = repeats and 0 < self.cutoff - inner < NOISE_FACTOR * update.noise
            if blurred and not is_pairs(values):
                values = to_pairs(values)
            keys.append(plan.key())
            values, gain = self._evaluate(plan, extra[: tables.size], values, gain)
        estimate = max(inner, estimate if gain < math.inf else inner)
        cramped = rim < self.cutoff <= inner
        return Relaxed(part, bound, min(inner, rim), estimate, cramped, price, values, choice, plan)

    def _evaluate(
        self, plan: Plan, extra: Floats, values: Numbers, gain: float
    ) -> tuple[Numbers, float]:
        tables, blocks = plan.tables, self.part.blocks
        chain = plan.chain._replace(running=plan.chain.running + extra)
        root, several = likely_root(chain, blocks)
        leak = (_LEAK_WITH_CLASSES if several else _LEAK) * tables.busiest
        roots, group = np.array([root], np.int32), np.zeros(tables.size, np.int32)
        gains = np.array([gain if gain < math.inf else 0.0])
        counted = tables.rows.counted[: tables.size]
        valuation = Valuation(
            Solver(chain, blocks, roots, group, leak), values, gains, counted, Rounding()
        )
        values, gains = valuation.corrected(_ACCURACY)
        return values, float(gains[0])


def dearest(part: Part) -> float:
    """Return a cost that no policy reaches on a whole part, and otherwise infinity."""
    if not part.whole:
        return math.inf
    tables, moves = part.tables, part.tables.moves
    fixed = moves.fixed.max(initial=0.0, where=moves.fixed < np.inf)
    paid = 2 * fixed + tables.dearest_lines + tables.rows.cost.max(initial=0.0)
    return 2 * float(tables.rows.cost_rate.max() + tables.busiest * paid) or 1.0


def stored(relaxed: Relaxed, size: int) -> Floats:
    """Return a rough copy of W, by row of the full tables, from which other boxes can start."""
    values = np.zeros(size, np.float32)
    values[relaxed.part.kept] = np.clip(to_floats(relaxed.values), -1e30, 1e30)
    return values  # type: ignore[return-value]
