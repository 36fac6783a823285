"""Guesses that steer the search for the best rule where the state is (stock, phase).

A poor guess costs time, and never changes a bound. The guesses say which rule to try, where to
split a region, how high the core should reach, and which of several tied rules to report.

- A rule's *coordinates* are S = Q1 + R1, R1, T = Q2 and R2 = 0. A *region* is the set of rules with
  each coordinate in a range, and the *root* is the region of all the rules searched.
- A region's *relaxed* policy is the best one that may do, at each decision, whatever some rule of
  the region does. Its cost is the *plain* bound on the region.
- The *lifted* bound first adds unused units to each rule's stock, at most `lift`, so that all rules
  share one S. It then takes off their holding cost, h · `lift`.
- The *core* is the set of rules up to some top level. Precomputed transfer matrices bound and
  estimate their costs quickly.
- A decision's *regret* is what it adds to the cost, beyond a reference policy's decision, by the
  reference's relative values W.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from qrgap.ctmc.decisions import ORDINARY, RECOVERY, WAIT, Decisions, supplier_of, target_of
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics import clock
from qrgap.ctmc.numerics.arithmetic import high_parts
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.skip_free.dynamics import Dynamics, purchase_cost
from qrgap.ctmc.skip_free.evaluation import EvaluatedDecisions, cheapest_root, evaluate_decisions
from qrgap.ctmc.skip_free.sensitivity import Difference, differences
from qrgap.ctmc.skip_free.transfer_matrices import highest_top
from qrgap.ctmc.skip_free.walk import eliminate, occupancy
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.skip_free.bands import endless_from
from qrgap.policies.kinds.qr_rule import QRPolicy, fitting_decisions
from qrgap.policies.search.local_search import moves_along, pattern_search
from qrgap.policies.search.regions import R1, Coordinates, Region, S, T, coordinates_of
from qrgap.policies.search.skip_free_bounds import Core, RelaxedOptimum

# A reorder point only follows its phase's target, if the target has moved this share as far.
_FOLLOWS = 0.75
# A core reaches this many times as high as a good rule,
_CORE_REACH = 2.5
# or up to this many times, if its top can then stand for every higher Q2.
_FARTHEST_CORE_REACH = 16
# A proof in the core passes every level of the region. So a coordinate is split first if it is this
# many times as wide as the one that would help most, and wider by this many levels on top of that.
_LOPSIDED_FACTOR, _LOPSIDED_LEVELS = 16, 2048

# Shares of a cost that rounding could explain: in the core's estimate, and in a sum of regrets.
_ESTIMATE_ROUNDING, _REGRET_ROUNDING = 1e-12, 1e-14
_MOST_TIE_MOVES = 32  # Each move takes the longest step that ties, so few are needed.

# The directions of a local search, in (S, R1, T, R2): some coordinates together, or against others.
_DIRECTIONS = [(*moves, 0) for moves in itertools.product((0, 1), repeat=3) if any(moves)]
_CROSSING_DIRECTIONS = [
    (1, -1, 0, 0),
    (1, 0, -1, 0),
    (0, 1, -1, 0),
    (1, 1, -1, 0),
    (1, -1, 1, 0),
    (1, -1, -1, 0),
]


def resembling_rule(dynamics: Dynamics, region: Region, policy: Decisions) -> Coordinates:
    """Return a rule of `region` that lies midway between what the phases of `policy` do."""
    seen: list[list[int]] = [[], [], [], []]  # By coordinate, each phase's value.
    for band in policy.bands():
        if band.layer == ORDINARY and band.first == 0 and dynamics.counted[band.phase]:
            if dynamics.available[band.phase]:
                seen[S].append(band.target)
                seen[R1].append(band.last)
            elif dynamics.demand[band.phase] + dynamics.expiry > 0:
                seen[T].append(band.target)
    if not seen[S] and len(seen[T]) == 1:
        # Only Q2 matters, so fix it before S and R1, whose values could rule it out.
        q2 = min(max(seen[T][0], region.low[T]), region.high[T])
        region = region.cut(T, q2, q2)
    return region.nearest([(min(values) + max(values)) // 2 if values else 0 for values in seen])


class RegretSplit(NamedTuple):
    """Where to split a region, and whether its parts should try the lifted bound."""

    axis: int
    last: int  # The coordinate's last value in the lower part.
    wants_lift: bool


def split_by_regret(
    dynamics: Dynamics,
    region: Region,
    rule: Coordinates,
    relaxed: RelaxedOptimum,
    found: Iterable[Difference],
) -> RegretSplit:
    """Return a split of the coordinate that causes most regret, between its competing values.

    `found` lists the runs of levels at which `rule` (the `choice`) and the relaxed policy (the
    `reference`) decide differently, each with its regret. A run is blamed on one coordinate, and
    suggests the value of that coordinate at which the rule would do as the relaxed policy does.
    """
    blame = [0.0 for _ in rule]
    competing = [[value] for value in rule]
    top_up_regret, top_up_levels = 0.0, 1  # From the top-ups that the relaxed policy skips.
    q1_regret, q1_overshoot = 0.0, 1  # From its orders that are past the limit on Q1.
    for each in found:
        # The level below which the relaxed policy orders here, if one of the two waits.
        edge = each.first if each.reference == WAIT else each.last + 1
        if WAIT not in (each.choice, each.reference):
            axis = S if dynamics.available[each.phase] else T
            value = target_of(each.reference)
        elif each.layer == RECOVERY and region.top_up:
            axis, value = S, edge
            top_up_regret += each.regret
            top_up_levels = max(top_up_levels, each.last + 1 - each.first)
        elif not dynamics.available[each.phase]:
            axis, value = S, region.low[S]
        else:
            axis, value = R1, edge - 1
            target = target_of(int(relaxed.outcome.policy.choices[0, ORDINARY, each.phase]))
            overshoot = target - value - region.largest_q1
            if each.reference == WAIT and overshoot > 0:
                q1_regret += each.regret
                q1_overshoot = max(q1_overshoot, overshoot)
            if abs(target - rule[S]) >= _FOLLOWS * abs(value - rule[R1]):
                axis, value = S, target  # Settling S then settles the reorder point.
        # A range no wider than the lift may be the lift's own doing.
        blame[S if region.width(axis) <= relaxed.lift else axis] += each.regret
        competing[axis].append(value)
    if relaxed.lift:
        blame[S] += dynamics.holding * relaxed.lift
        competing[S].append(region.low[S])

    axes = [axis for axis in (S, R1, T) if region.width(axis)]
    axis = max(axes, key=lambda a: (len(competing[a]) > 1, blame[a], -region.low[a]))
    last = (min(competing[axis]) + max(competing[axis])) // 2
    # Per unit of width in S, the plain bound loses the orders that it skips, and the lifted one h.
    plain_loss = max(top_up_regret / top_up_levels, q1_regret / q1_overshoot)
    wants_lift = relaxed.lift > 0 or plain_loss > 2 * dynamics.holding
    if wants_lift and axis == S and region.high[S] > MAX_STATES:
        # Only a region with an end can be lifted, so reach the large S in few steps.
        last = max(last, 2 * region.low[S])
    return RegretSplit(axis, min(max(last, region.low[axis]), region.high[axis] - 1), wants_lift)


def core_top(dynamics: Dynamics, level: int, cost: float, least: int) -> int:
    """Return the core's top level, given a good rule of this `cost` that orders up to `level`.

    The top is at least `least`, unless the limits on size forbid that.
    """
    top = max(int(_CORE_REACH * level), least)
    endless = endless_from(dynamics, cost)  # From this level on, a higher Q2 gains nothing.
    if 0 < endless < _FARTHEST_CORE_REACH * level:
        top = max(top, math.ceil(endless))
    # The regions outside the core need grids of a few times its height.
    return min(top, highest_top(dynamics), MAX_STATES // (4 * len(dynamics.demand)))


def split_in_core(core: Core, region: Region, axis: int) -> tuple[Region, Region]:
    """Split a region of the core near its middle, on `axis` unless another is far wider."""
    low, high = core.clipped(region.low), core.clipped(region.high)
    widths = [high[S] - low[S], high[R1] - low[R1], high[T] - low[T]]
    if max(widths) > _LOPSIDED_FACTOR * widths[axis] + _LOPSIDED_LEVELS:
        axis = widths.index(max(widths))
    # In the middle half, take the multiple of the highest power of 2, which the fewest transfer
    # matrices reach. They stop at S − 1, and not at S.
    offset = 1 if axis == S else 0
    quarter = widths[axis] // 4
    first, last = low[axis] + quarter - offset, high[axis] - quarter - offset
    power = (first ^ last).bit_length() - 1
    return region.split(axis, (last >> power << power) - 1 + offset)


def descend_in_core(core: Core, start: Coordinates) -> Coordinates:
    """Return the rule at which a local search from `start` ends, on the core's estimated costs.

    A `start` for which the core has no estimate is returned as it is.
    """
    if not core.inner.holds(start):
        return start
    cost = functools.cache(core.estimate)
    return pattern_search(
        start,
        moves_along(_DIRECTIONS + _CROSSING_DIRECTIONS, core.inner.nearest),
        lambda other, rule: cost(other) < cost(rule) * (1 - _ESTIMATE_ROUNDING),
    )


def cheaper_neighbour(
    root: Region, start: Coordinates, is_cheaper: Callable[[Coordinates, Coordinates], bool]
) -> Coordinates:
    """Return the rule of `root` at which a local search from `start` ends.

    Each move raises, or lowers, some of S, R1 and T together.
    """
    return pattern_search(start, moves_along(_DIRECTIONS, root.nearest), is_cheaper)


def smallest_tied(
    model: Model, root: Region, rule: QRPolicy
) -> tuple[QRPolicy, EvaluatedDecisions]:
    """Return a rule of `root` that ties with `rule`, and its evaluated decisions.

    It has the smallest Q1, then R1, then Q2, of those found before time or memory runs out.
    """
    evaluated = evaluate_decisions(model, fitting_decisions(rule, model))

    def ties(other: QRPolicy) -> bool:
        clock.check_time()
        return _costs_no_more(fitting_decisions(other, model), evaluated)

    try:
        if not any(map(ties, _steps_down(rule, 1))):
            return rule, evaluated
        for _ in range(_MOST_TIE_MOVES):
            smaller = {
                other
                for other in _tie_candidates(rule)
                if root.holds(coordinates_of(other)) and _tie_order(other) < _tie_order(rule)
            }
            tied = next(filter(ties, sorted(smaller, key=_tie_order)), None)
            if tied is None:
                break
            evaluated = evaluate_decisions(model, fitting_decisions(tied, model))
            rule = tied
    except (clock.OutOfTime, MemoryError):
        pass
    return rule, evaluated


def _tie_order(rule: QRPolicy) -> tuple[int, int, int]:
    """Return the key by which the smallest of several tied rules is chosen."""
    return rule.q1, rule.r1, rule.q2


def _steps_down(rule: QRPolicy, step: int) -> Iterator[QRPolicy]:
    """Yield the rules with one parameter lower by `step`. Q1 also falls with S held."""
    for q1, q2, r1 in (
        (rule.q1 - step, rule.q2, rule.r1),
        (rule.q1 - step, rule.q2, rule.r1 + step),
        (rule.q1, rule.q2, rule.r1 - step),
        (rule.q1, rule.q2 - step, rule.r1),
    ):
        if q1 >= 1 and q2 >= 1 and r1 >= 0:
            yield QRPolicy(q1, q2, r1, rule.top_up)
    if rule.q2 == rule.up_to and rule.q1 > step:  # In Case 2, Q1 cannot fall unless Q2 does too.
        yield QRPolicy(rule.q1 - step, rule.q2 - step, rule.r1, rule.top_up)


def _tie_candidates(rule: QRPolicy) -> Iterator[QRPolicy]:
    """Yield rules that may tie with `rule`: steps down by each power of 2, and extreme values.

    The extremes are the least that the paper's Cases allow: Q2 < R1, R1 ≤ Q2 ≤ S, or Q2 > S.
    """
    top = max(rule.up_to, rule.q2)
    for power in range(top.bit_length()):
        yield from _steps_down(rule, 2**power)
    for q1 in (1, rule.q1):
        for r1 in (0, 2, rule.r1, rule.up_to - q1, rule.q2 - 1, rule.q2 + 1):
            for q2 in (1, rule.q2, max(r1, 1), q1 + r1 + 1):
                if max(q1 + r1, q2) <= top:
                    yield QRPolicy(q1, q2, r1, rule.top_up)


def _costs_no_more(decisions: Decisions, reference: EvaluatedDecisions) -> bool:
    """Return whether `decisions` cost no more than the `reference` policy, but for rounding.

    Two costs that agree to the last digit are no tie if they differ in a rare decision. So the
    regrets are compared, each on its own scale.
    """
    dynamics = reference.dynamics
    record = eliminate(dynamics, decisions)
    root = cheapest_root(record)
    if record.gains[root] > reference.cost * (1 + TOLERANCE / 10):
        return False
    if reference.cost == 0:
        return True
    distribution = occupancy(dynamics, decisions, record, root)
    values = high_parts(reference.values)
    regret = scale = 0.0
    for each in differences(
        dynamics, decisions, distribution, reference.decisions, reference.values
    ):
        regret += each.regret
        level = max(target_of(each.choice), target_of(each.reference))
        size = abs(values[level, each.phase]) + abs(values[each.last, each.phase])
        # Where W is near 0, its error is still on the scale of the costs that were summed in it.
        orders = (choice for choice in (each.choice, each.reference) if choice != WAIT)
        paid = sum(purchase_cost(dynamics, supplier_of(order), 1.0, level) for order in orders)
        leaving = dynamics.demand[each.phase] + dynamics.expiry + dynamics.switch[each.phase].sum()
        scale += each.rate * float(size + paid + reference.cost / leaving)
    return regret <= _REGRET_ROUNDING * scale
