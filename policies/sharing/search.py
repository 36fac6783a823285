"""A local search for a cheap sharing rule. It proves nothing about other rules.

Pricing a rule takes time in proportion to the states. So the search starts in larger units, where
it can afford to try each way of buying, and each finer copy of the network only refines the last
one's rule. Effort is counted in states, so the result is repeatable unless a time limit is met.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.ctmc.systems.shelf import ShelfFamily
from qrgap.ctmc.systems.sites import LARGER_UNIT, NetworkFamily
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.kinds.sharing_rule import SharingRule, SiteRule
from qrgap.policies.search.best_rule import best_qr
from qrgap.policies.search.local_search import pattern_search

TASK = "sharing rule"
_STATES = 3_000_000  # That one copy's search may price, in all.
_OVERHEAD = 3000  # The fixed part of pricing a rule, counted as states.
_FIRST_STATES = 5000  # The search starts at the finest copy with about as few.
_FEWEST_TRIES = 20  # A copy that affords fewer is not searched.
_ALONE_SECONDS = 10.0  # For each site's own best rule, which is only a start.
_CHEAPER = 1 - 1e-6  # A smaller gain is not followed up.

_MOVES = "level", "q2", "percent", "lender_min", "q1", "r1", "top_up"
_PARTS = 1_000_000  # A stride counts millionths of a parameter's size.
_SHRINK = 2.5  # Each step is this many times the next.
# The last step is below this many units of the rule's top level, taken to be at least the second.
_LAST_STEP_UNITS, _FEWEST_UNITS = 1.5, 30
# The cost is flat in how much is borrowed, and in the lender's least stock, so those move faster.
_PERCENT_SIZE, _LEAST_PERCENT_STEP, _LENDER_SPEED = 60, 2, 4


class _Level:
    """The search in one copy of the network."""

    def __init__(self, network: Network, deadline: float, progress: Reporter | None = None) -> None:
        self.network, self.engine, self.deadline = network, engine_for(network), deadline
        self.costs: dict[SharingRule, float] = {}
        self.spent = 0.0
        self.progress = progress

    def cost(self, rule: SharingRule) -> float:
        """Return the rule's cost, or infinity if it has none."""
        if rule not in self.costs:
            self.costs[rule] = math.inf
            self.spent += _states(self.network, rule) + _OVERHEAD
            with contextlib.suppress(InputError, ConvergenceError):
                self.costs[rule] = self.engine.run(rule).cost()[0]
            if self.progress is not None:
                cheapest = min(self.costs, key=self.costs.__getitem__)
                found = cheapest if (least := self.costs[cheapest]) < math.inf else None
                self.progress(Progress(TASK, len(self.costs), 0.0, least, _rule=found))
        return self.costs[rule]

    def descend(self, rule: SharingRule, share: float, budget: float) -> SharingRule:
        """Change one thing at a time, by this `share` of its size and then by less and less.

        No more rules are tried once `budget` more states are spent, or time or memory runs out.
        """
        self.cost(rule)
        last_spent = self.spent + budget
        steps = [round(share * _PARTS)]
        while share * max(_top(rule), _FEWEST_UNITS) >= _LAST_STEP_UNITS:
            share /= _SHRINK
            steps.append(max(1, round(share * _PARTS)))

        def move_of(site: str, kind: str) -> Callable[[SharingRule, int], SharingRule]:
            return lambda start, stride: _moved(start, site, kind, stride / _PARTS)

        def is_cheaper(moved: SharingRule, start: SharingRule) -> bool:
            try:
                return self.spent < last_spent and self.cost(moved) < self.cost(start) * _CHEAPER
            except MemoryError:
                return False

        moves = [move_of(site, kind) for site in self.network.models for kind in _MOVES]
        # Each try is dear and the start is near, so strides do not grow.
        with clock.within(self.deadline):
            return pattern_search(rule, moves, is_cheaper, steps, growth=1)


def _moved(rule: SharingRule, site: str, kind: str, signed_share: float) -> SharingRule:
    """Return the rule with one `kind` of parameter of one site moved up or down by a share."""
    own = rule.by_site[site]
    sign = 1 if signed_share > 0 else -1
    share = abs(signed_share)
    step = sign * max(1, round(share * (own.q2 if kind == "q2" else own.up_to)))
    if kind == "level":
        own = replace(own, r1=max(0, own.r1 + step))
    elif kind == "r1":  # With the level held.
        step = max(-own.r1, min(step, own.q1 - 1))
        own = replace(own, r1=own.r1 + step, q1=own.q1 - step)
    elif kind == "q1":
        own = replace(own, q1=max(1, own.q1 + step))
    elif kind == "q2":
        own = replace(own, q2=max(1, own.q2 + step))
    elif kind == "percent" and own.lender_min:
        step = sign * max(_LEAST_PERCENT_STEP, round(_PERCENT_SIZE * share))
        own = replace(own, percent=min(max(own.percent + step, 0), 100))
    elif kind == "lender_min" and own.lender_min:
        step = sign * max(1, round(_LENDER_SPEED * share * own.lender_min))
        own = replace(own, lender_min=max(2, own.lender_min + step))
    elif kind == "top_up" and own.q1 > 1 and sign < 0:
        own = replace(own, top_up=not own.top_up)
    return SharingRule((rule.by_site | {site: own}).values())


def _top(rule: SharingRule) -> int:
    return max(max(own.up_to, own.q2) for own in rule.by_site.values())


def _states(network: Network, rule: SharingRule) -> float:
    """Return roughly the states of a box that holds the rule."""
    top = _top(rule) + 2
    sides = (min(top, model.capacity or top) for model in network.models.values())
    return float(math.prod(sides) * len(network.all_phases))


def _scaled(rule: SharingRule, factor: float, network: Network) -> SharingRule:
    """Return the rule in units that are `factor` times smaller, cut to the capacities."""

    def scaled(own: SiteRule) -> SiteRule:
        def units(count: int, at: str) -> int:
            # The last unit never leaves the shelf, whatever its size.
            wanted = max(1, round((count - 1) * factor + 1))
            return min(wanted, network.models[at].capacity or wanted)

        level = units(own.up_to, own.site)
        q1 = min(units(own.q1, own.site), level)
        q2 = units(own.q2, own.secondary_buyer or own.site)
        least = own.lender_min and max(2, round((own.lender_min - 1.5) * factor + 1.5))
        return replace(own, q1=q1, q2=q2, r1=level - q1, lender_min=least)

    return SharingRule(map(scaled, rule.by_site.values()))


def _starts(network: Network, alone: SharingRule) -> Iterator[SharingRule]:
    """Yield going alone, plain borrowing, and each option that the costs give a reason for."""
    models, parts = network.models, alone.by_site.values()
    demand = sum(model.demand_rate for model in models.values())
    moving = network.transfer_fixed_cost + network.transfer_unit_cost
    borrowing = [
        replace(
            own,
            lender_min=2 + own.q2 // 20,
            percent=round(100 * models[own.site].demand_rate / demand),
        )
        for own in parts
    ]
    yield alone
    yield SharingRule(borrowing)
    lot = round(math.hypot(*(own.q2 for own in parts)))
    dear = {name for name, model in models.items() if model.primary_fixed_cost > moving}
    if dear:
        yield SharingRule(
            replace(own, q1=own.up_to, r1=0, borrows_first=True) if own.site in dear else own
            for own in borrowing
        )
    keeping = {name: ShelfFamily(model).keeping for name, model in models.items()}
    if keeping[depot := min(keeping, key=keeping.__getitem__)] < 0.7 * max(keeping.values()):
        room = models[depot].capacity or math.inf
        level, q2 = int(min(sum(own.up_to for own in parts), room)), int(min(lot, room))
        yield SharingRule(
            replace(own, q2=q2, q1=min(own.q1, level), r1=max(level - own.q1, 0))
            if own.site == depot
            else replace(own, q2=q2, r1=own.r1 // 4, percent=15, secondary_buyer=depot)
            for own in borrowing
        )
    alike = {model.replace(name=None, demand_rate=1) for model in models.values()}
    for buyer, model in models.items() if len(alike) > 1 else ():
        q2 = min(lot, model.capacity or lot)
        through = [replace(own, q2=q2, secondary_buyer=buyer) for own in borrowing]
        yield SharingRule(through)
        if dear - {buyer}:
            yield SharingRule(
                replace(own, primary_buyer=buyer) if own.site in dear else own for own in through
            )


def _levels(finest: _Level, rule: SharingRule) -> tuple[list[_Level], SharingRule]:
    """Return ever coarser copies of the network, and the rule in the units of the last."""
    levels = [finest]
    while _states(network := levels[-1].network, rule) > _FIRST_STATES:
        if (coarse := NetworkFamily(network).in_larger_units()) is None:
            break
        levels.append(_Level(coarse, finest.deadline))
        rule = _scaled(rule, 1 / LARGER_UNIT, coarse)
    return levels, rule


def sharing_rule(
    model: object,
    seconds: float = math.inf,
    progress: Reporter | None = None,
    options: bool = True,
) -> SharingRule:
    """Return the cheapest rule that the search meets. Going alone by rule is among them.

    Without `options`, no site has a buyer or borrows first.
    """
    network, deadline = checked_network(model), clock.now() + seconds
    limit = min(seconds, _ALONE_SECONDS)
    own = {name: best_qr(site, time_limit=limit) for name, site in network.models.items()}
    rules = ((name, found.policy) for name, found in own.items())
    alone = SharingRule(SiteRule(name, qr.q1, qr.q2, qr.r1) for name, qr in rules)
    finest = _Level(network, deadline, progress)
    levels, first = _levels(finest, alone)
    level = levels.pop()
    starts = list(_starts(level.network, first))[: None if options else 2]
    rule = min((level.descend(each, 0.2, _STATES / len(starts)) for each in starts), key=level.cost)
    while levels:
        level = levels.pop()
        rule = _scaled(rule, LARGER_UNIT, level.network)
        if _FEWEST_TRIES * _states(level.network, rule) <= _STATES:
            rule = level.descend(rule, 0.02, _STATES)
    apart = sum(found.cost for found in own.values())
    return rule if finest.cost(rule) < apart * _CHEAPER else alone
