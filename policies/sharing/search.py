"""A local search for a cheap sharing rule. It proves nothing about other rules.

Evaluating a rule takes time in proportion to the states. So the search starts in larger units,
where it can afford to try each way of buying, and each finer copy of the network only refines the
last one's rule. Effort is counted in states, so the result repeats unless a time limit is met.

A *sharing rule* gives each site of a network a (Q1,Q2,R1) rule. At R1 or below the site orders up
to S = Q1 + R1 from the primary supplier, and with `top_up` also when that supplier's shortage ends.
At 0 in a shortage it orders Q2 from the secondary supplier, unless it can borrow `percent` of the
stock of a site that holds at least `lender_min`. With `borrows_first` it borrows at 0 outside
shortages too. Another site, its *buyer*, may place its orders with a supplier. A site *goes alone*
if it neither borrows nor has a buyer. A *copy* is the network with stock counted in larger units,
or the network itself.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.systems.model_keys import keeping_cost
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.ctmc.systems.sites import LARGER_UNIT, NetworkFamily
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Progress, Reporter
from qrgap.policies.kinds.sharing_rule import SharingRule, SiteRule
from qrgap.policies.search.best_rule import best_qr
from qrgap.policies.search.local_search import pattern_search

TASK = "sharing rule"
_STATES = 3_000_000  # That one copy's search may evaluate, in all.
_OVERHEAD = 3000  # The fixed part of evaluating a rule, counted as states.
_FIRST_STATES = 5000  # The search starts at the finest copy with about as few.
_FEWEST_TRIES = 20  # A copy that affords fewer is not searched.
_ALONE_SECONDS = 10.0  # For each site's own best rule, which is only a start.
_CHEAPER = 1 - 1e-6  # A smaller gain is not followed up.

# The first step, as a share of a parameter's size: in the coarsest copy, and in each finer one.
_EXPLORING_STEP, _REFINING_STEP = 0.2, 0.02

# Starts. A lender must hold a twentieth of the borrower's Q2. A site that keeps stock for less than
# 0.7 of the dearest cost is tried as a depot, from which the others, with a quarter of their own
# R1, borrow 15%.
_LENDER_DIVISOR, _DEPOT_COST_SHARE, _DEPOT_R1_DIVISOR, _DEPOT_PERCENT = 20, 0.7, 4, 15

# What a move changes. "level" moves R1 and S together, and "r1" moves R1 with S held.
_MOVES = "level", "q2", "percent", "lender_min", "q1", "r1", "top_up"
_PARTS = 1_000_000  # A stride counts millionths of a parameter's size.
_SHRINK = 2.5  # Each step is this many times the next.
# The last step is below this many units of the rule's top level, taken to be at least the second.
_LAST_STEP_UNITS, _FEWEST_UNITS = 1.5, 30
# The cost is flat in how much is borrowed, and in the lender's least stock, so those move faster.
_PERCENT_SIZE, _LEAST_PERCENT_STEP, _LENDER_SPEED = 60, 2, 4


class _CopySearch:
    """The search in one copy of the network."""

    def __init__(self, network: Network, deadline: float, progress: Reporter | None = None) -> None:
        self.network = network
        self.deadline = deadline
        self._engine = engine_for(network)
        self._progress = progress
        self._costs: dict[SharingRule, float] = {}
        self._spent = 0.0  # In states.

    def cost(self, rule: SharingRule) -> float:
        """Return the rule's cost, or infinity if it has none."""
        if rule not in self._costs:
            self._costs[rule] = math.inf
            self._spent += _rough_states(self.network, rule) + _OVERHEAD
            with contextlib.suppress(InputError, ConvergenceError):
                self._costs[rule] = self._engine.run(rule).cost()[0]
            self._report()
        return self._costs[rule]

    def _report(self) -> None:
        """Report the cheapest rule so far."""
        if self._progress is None:
            return
        cheapest, least = min(self._costs.items(), key=lambda item: item[1])
        found = cheapest if least < math.inf else None
        self._progress(Progress(TASK, len(self._costs), 0.0, least, _rule=found))

    def descend(self, rule: SharingRule, share: float, budget: float) -> SharingRule:
        """Change one thing at a time, by this `share` of its size and then by less and less.

        No more rules are tried once `budget` more states are spent, or time or memory runs out.
        """
        self.cost(rule)
        last_spent = self._spent + budget
        steps = [round(share * _PARTS)]
        while share * max(_highest_level(rule), _FEWEST_UNITS) >= _LAST_STEP_UNITS:
            share /= _SHRINK
            steps.append(max(1, round(share * _PARTS)))

        def move_of(site: str, move: str) -> Callable[[SharingRule, int], SharingRule]:
            return lambda start, stride: _moved(start, site, move, stride / _PARTS)

        def is_cheaper(moved: SharingRule, start: SharingRule) -> bool:
            try:
                return self._spent < last_spent and self.cost(moved) < self.cost(start) * _CHEAPER
            except MemoryError:
                return False

        moves = [move_of(site, move) for site in self.network.models for move in _MOVES]
        # Each try is costly and the start is near, so strides do not grow.
        with clock.within(self.deadline):
            return pattern_search(rule, moves, is_cheaper, steps, growth=1)


def _moved(rule: SharingRule, site: str, move: str, signed_share: float) -> SharingRule:
    """Return `rule` with one of the `_MOVES` made at `site`, by a share of the parameter's size."""
    own = rule.by_site[site]
    sign = 1 if signed_share > 0 else -1
    share = abs(signed_share)
    step = sign * max(1, round(share * (own.q2 if move == "q2" else own.up_to)))
    if move == "level":
        own = replace(own, r1=max(0, own.r1 + step))
    elif move == "r1":
        step = max(-own.r1, min(step, own.q1 - 1))
        own = replace(own, r1=own.r1 + step, q1=own.q1 - step)
    elif move == "q1":
        own = replace(own, q1=max(1, own.q1 + step))
    elif move == "q2":
        own = replace(own, q2=max(1, own.q2 + step))
    elif move == "percent" and own.lender_min:
        step = sign * max(_LEAST_PERCENT_STEP, round(_PERCENT_SIZE * share))
        own = replace(own, percent=min(max(own.percent + step, 0), 100))
    elif move == "lender_min" and own.lender_min:
        step = sign * max(1, round(_LENDER_SPEED * share * own.lender_min))
        own = replace(own, lender_min=max(2, own.lender_min + step))
    elif move == "top_up" and own.q1 > 1 and sign < 0:
        own = replace(own, top_up=not own.top_up)
    return SharingRule((rule.by_site | {site: own}).values())


def _highest_level(rule: SharingRule) -> int:
    """Return the highest level that any site orders up to."""
    return max(max(own.up_to, own.q2) for own in rule.by_site.values())


def _rough_states(network: Network, rule: SharingRule) -> float:
    """Return roughly how many states it takes to evaluate the rule."""
    top = _highest_level(rule) + 2
    sides = (min(top, model.capacity or top) for model in network.models.values())
    return float(math.prod(sides) * len(network.all_phases))


def _scaled(rule: SharingRule, factor: float, network: Network) -> SharingRule:
    """Return the rule in units that are `factor` times smaller, cut to the capacities."""

    def scaled(own: SiteRule) -> SiteRule:
        def units(count: int, site: str) -> int:
            # The last unit never leaves the shelf, whatever its size.
            wanted = max(1, round((count - 1) * factor + 1))
            return min(wanted, network.models[site].capacity or wanted)

        level = units(own.up_to, own.site)
        q1 = min(units(own.q1, own.site), level)
        q2 = units(own.q2, own.secondary_buyer or own.site)
        lender_min = own.lender_min
        if lender_min is not None:  # What scales is the spare stock midway to the next lower value.
            lender_min = max(2, round((lender_min - 1.5) * factor + 1.5))
        return replace(own, q1=q1, q2=q2, r1=level - q1, lender_min=lender_min)

    return SharingRule(map(scaled, rule.by_site.values()))


def _starts(network: Network, alone: SharingRule) -> Iterator[SharingRule]:
    """Yield the rules to search from: `alone`, and then `alone` with borrowing.

    Where the costs give a reason, there follow borrowing first, a depot, and each site as buyer.
    """
    borrowing = _with_borrowing(network, alone)
    yield alone
    yield SharingRule(borrowing)

    # The sites for which a transfer costs less than a primary order.
    transfer_cost = network.transfer_fixed_cost + network.transfer_unit_cost
    costly_orders = {
        site for site, model in network.models.items() if model.primary_fixed_cost > transfer_cost
    }
    if costly_orders:
        yield SharingRule(
            replace(own, q1=own.up_to, r1=0, borrows_first=True)
            if own.site in costly_orders
            else own
            for own in borrowing
        )

    joint_lot = round(math.hypot(*(own.q2 for own in borrowing)))  # As EOQs add up.
    keeping = {site: keeping_cost(model) for site, model in network.models.items()}
    depot = min(keeping, key=keeping.__getitem__)
    if keeping[depot] < _DEPOT_COST_SHARE * max(keeping.values()):
        yield _with_depot(network, borrowing, depot, joint_lot)

    if len({model.replace(name=None, demand_rate=1) for model in network.models.values()}) == 1:
        return  # The sites differ only in demand, so none buys more cheaply than another.
    for buyer, model in network.models.items():
        q2 = min(joint_lot, model.capacity or joint_lot)
        through_buyer = [replace(own, q2=q2, secondary_buyer=buyer) for own in borrowing]
        yield SharingRule(through_buyer)
        if costly_orders - {buyer}:
            yield SharingRule(
                replace(own, primary_buyer=buyer) if own.site in costly_orders else own
                for own in through_buyer
            )


def _with_borrowing(network: Network, alone: SharingRule) -> list[SiteRule]:
    """Return the parts of `alone`, each of which now borrows its share of the demand."""
    demands = {site: model.demand_rate for site, model in network.models.items()}
    return [
        replace(
            own,
            lender_min=2 + own.q2 // _LENDER_DIVISOR,
            percent=round(100 * demands[site] / sum(demands.values())),
        )
        for site, own in alone.by_site.items()
    ]


def _with_depot(
    network: Network, borrowing: Sequence[SiteRule], depot: str, joint_lot: int
) -> SharingRule:
    """Return a rule in which `depot` keeps most of the stock, and places every secondary order."""
    room = network.models[depot].capacity or math.inf
    level = int(min(sum(own.up_to for own in borrowing), room))
    q2 = int(min(joint_lot, room))

    def changed(own: SiteRule) -> SiteRule:
        if own.site == depot:
            return replace(own, q2=q2, q1=min(own.q1, level), r1=max(level - own.q1, 0))
        r1 = own.r1 // _DEPOT_R1_DIVISOR
        return replace(own, q2=q2, r1=r1, percent=_DEPOT_PERCENT, secondary_buyer=depot)

    return SharingRule(map(changed, borrowing))


def _coarser_copies(
    finest: _CopySearch, rule: SharingRule
) -> tuple[list[_CopySearch], SharingRule]:
    """Return `finest` and ever coarser copies, and `rule` in the units of the last."""
    copies = [finest]
    while _rough_states(copies[-1].network, rule) > _FIRST_STATES:
        coarse = NetworkFamily(copies[-1].network).in_larger_units()
        if coarse is None:
            break
        copies.append(_CopySearch(coarse, finest.deadline))
        rule = _scaled(rule, 1 / LARGER_UNIT, coarse)
    return copies, rule


def sharing_rule(
    model: object,
    seconds: float = math.inf,
    progress: Reporter | None = None,
    options: bool = True,
) -> SharingRule:
    """Return the cheapest rule that the search meets. It stops improving after `seconds`.

    If none is cheaper than each site going alone on its own best rule, return those rules.
    Without `options`, no site has a buyer or borrows first.
    """
    network = checked_network(model)
    deadline = clock.now() + seconds
    limit = min(seconds / len(network.models), _ALONE_SECONDS)  # The sites share the time.
    best_alone = {site: best_qr(each, time_limit=limit) for site, each in network.models.items()}
    alone = SharingRule(
        SiteRule(site, best.policy.q1, best.policy.q2, best.policy.r1)
        for site, best in best_alone.items()
    )

    finest = _CopySearch(network, deadline, progress)
    (*finer, coarsest), coarse_alone = _coarser_copies(finest, alone)
    starts = list(_starts(coarsest.network, coarse_alone))
    if not options:
        starts = starts[:2]  # Going alone, and plain borrowing.
    ends = (coarsest.descend(start, _EXPLORING_STEP, _STATES / len(starts)) for start in starts)
    rule = min(ends, key=coarsest.cost)
    for copy in reversed(finer):
        rule = _scaled(rule, LARGER_UNIT, copy.network)
        if _FEWEST_TRIES * _rough_states(copy.network, rule) <= _STATES:
            rule = copy.descend(rule, _REFINING_STEP, _STATES)

    cost_alone = sum(best.cost for best in best_alone.values())
    return rule if finest.cost(rule) < cost_alone * _CHEAPER else alone
