"""A local search for a cheap sharing rule. It proves nothing about other rules.

Pricing a rule takes time in proportion to the states. So the search starts in larger units, where
it can afford to try each way of buying, and each finer copy of the network only refines the last
one's rule. Effort is counted in states, so the result is repeatable unless a time limit is met.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.ctmc.systems.shelf import Shelf
from qrgap.ctmc.systems.sites import LARGER_UNIT, Sites
from qrgap.mdp.engines import engine_for
from qrgap.mdp.optimum import Progress, Reporter
from qrgap.policies.kinds.sharing_rule import SharingRule, SiteRule
from qrgap.policies.search.best_rule import best_qr

NAME, TASK = "sharing-rule", "sharing rule"
_STATES = 3_000_000  # That one copy's search may price, in all.
_OVERHEAD = 3000  # The fixed part of pricing a rule, counted as states.
_FIRST_STATES = 5000  # The search starts at the finest copy with about as few.
_FEWEST_TRIES = 20  # A copy that affords fewer is not searched.
_ALONE_SECONDS = 10.0  # For each site's own best rule, which is only a start.
_CHEAPER = 1 - 1e-6  # A smaller gain is not followed up.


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

    def _is_cheaper(self, moved: SharingRule, rule: SharingRule) -> bool:
        """Return whether `moved` is found, in the time and memory that are left, to beat `rule`."""
        with contextlib.suppress(clock.OutOfTime, MemoryError), clock.within(self.deadline):
            return self.cost(moved) < self.cost(rule) * _CHEAPER
        return False

    def descend(self, rule: SharingRule, share: float, budget: float) -> SharingRule:
        """Change one thing at a time, by this `share` of its size and then by less and less."""
        self.cost(rule)
        budget += self.spent
        while True:
            before = rule
            for site in self.network.models:
                for kind in _MOVES:
                    for sign in (1, -1):
                        start = rule
                        while self.spent < budget and clock.now() < self.deadline:
                            moved = _moved(rule, site, kind, sign, share)
                            if moved is None or not self._is_cheaper(moved, rule):
                                break
                            rule = moved
                        if rule is not start:
                            break
            if rule is before:
                if share * max(_top(rule), 30) < 1.5:
                    return rule
                share /= 2.5


_MOVES = "level", "q2", "percent", "lender_min", "q1", "r1", "top_up"


def _moved(rule: SharingRule, site: str, kind: str, sign: int, share: float) -> SharingRule | None:
    """Return the rule after one move, or None if there is no such rule."""
    own = rule.by_site[site]
    step = sign * max(1, round(share * (own.q2 if kind == "q2" else own.up_to)))
    changes: dict[str, Any] = {}
    if kind == "level":
        changes = {"r1": own.r1 + step} if own.r1 + step >= 0 else {"r1": 0}
    elif kind == "r1":  # With the level held.
        step = max(-own.r1, min(step, own.q1 - 1))
        changes = {"r1": own.r1 + step, "q1": own.q1 - step}
    elif kind in ("q1", "q2"):
        changes = {kind: max(1, getattr(own, kind) + step)}
    elif kind == "percent" and own.lender_min:
        changes = {kind: min(max(own.percent + sign * max(2, round(60 * share)), 0), 100)}
    elif kind == "lender_min" and own.lender_min:
        changes = {kind: max(2, own.lender_min + sign * max(1, round(4 * share * own.lender_min)))}
    elif kind == "top_up" and own.q1 > 1 and sign < 0:
        changes = {kind: not own.top_up}
    moved = replace(own, **changes)
    return None if moved == own else SharingRule((rule.by_site | {site: moved}).values())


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
    keeping = {name: Shelf(model).keeping for name, model in models.items()}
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
        if (coarse := Sites(network).in_larger_units()) is None:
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
