"""A bound on all the rules of a region, whose slack shrinks with the square of the region's width.

A *rule* orders up to S from the primary supplier at a stock of R1, and Q2 from the secondary at 0
in an outage. It may *top up* to S on a *recovery*, when an outage ends. A *region* is a range for
each of S, R1 and Q2. A *phase* is a state of the primary supplier, and W stands for the relative
values. K1 is the cost of a primary order, and the *premium* that of a secondary unit.

A rule has three levels: U = S − 1, R = R1 and Q = Q2. Stock falls one level at a time, so on its
way down it passes through three *layers*. Above U a recovery waits. From U down it is topped up.
From R down an available phase orders. Given the value of each phase's order, W in each layer takes
a few products with `transfer_matrices`, and then gives each order a new value. That is a *sweep*.
If no value falls when time is charged at −g, the rule costs at least g.

In a region, each level lies in a *band*. Let every visit choose its own level x in the band, and
every rule of the region is a policy of that problem. But each phase then picks the end that suits
it. So charge a price p·(x − X) for the choice, where p cancels the slope of that phase's value. The
rule whose level is X pays nothing, whatever p is. The cost of a policy is linear in X, so if the
priced problem costs at least g with X at each corner, then so does every rule of the region.

The file has three parts. `_sweep` is trusted when its lanes choose for themselves: it never gives
more than the exact value. `_proves` is trusted to sweep every level at every corner. All else only
proposes prices and values, by policy iteration on a few levels of each band.

A *lane* is one column of values, and several go through a sweep together. A *node* is a phase, or
the order of an available phase. The *cutoff* is the cost that a region is to be proved not to beat.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Integers
from qrgap.ctmc.numerics.compiled import WIDTH, codes, inline, kernel, kernel_step
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.transfer_matrices import (
    ORDERS,
    WAITS,
    TransferMatrices,
    carry,
    transfer_matrices,
)

NO_SPLIT = -1

# The three bands, and the four choices in them. U is chosen as a target, and on the way down.
_U, _R, _Q, _DOWN = codes(4)
_BANDS, _CHOICES = 3, 4
# The lanes of a policy: its value, its time, its price for each band, and then each order's chance.
_VALUE, _TIME, _PRICE, _CHANCE = 0, 1, 2, 5
# Whether each lane makes its own choices, or all make those of the first.
_OWN, _JOINED = codes(2)
_ONLY_ENDS = UNBOUNDED  # A stride that tries only the ends of a band.
_PAST_THE_BAND = UNBOUNDED  # The next level of a band that has none left.

# The thresholds below trade time against tightness. None bears on whether a bound holds.
_LEVELS_TRIED = 4, 24, 256  # Estimates try about this many levels of each band, in turn.
_MOST_ROUNDS = 8  # Of policy iteration on one set of levels. It usually settles in two or three.
# A region whose rough estimate, after these rounds, is this many times the cutoff needs no prices.
_ROUGH_ROUNDS, _FAR_ABOVE = 3, 1.05
# Rounds end once the values miss their gain by less than this share of its distance to the cutoff.
_SETTLED = 0.3
# A proof sweeps every level, so it waits until no stride is above the first number, or until more
# levels lowered the estimate by at most the second number times what the estimate has to spare.
_NEARLY_EVERY_LEVEL, _TOLERABLE_FALL = 4, 4
_SWEEPS_PER_PROOF = 3  # Each corrects the values of the last.
# In a proof each value is meant to rise a little. Together those rises use up the first share of
# the gain to spare, and none is above the second share of the cost until the next order.
_SPARE_USED, _LARGEST_RISE = 1 / 3, 0.1
# If the rises shift a value by the first share of K1, a proof is tried again with the second share.
_LARGE_SHIFT, _SMALLER_RISES = 1 / 4, 1e-3


class Bands(NamedTuple):
    """What a bound needs of a model."""

    matrices: TransferMatrices
    between: int  # The kind of transfer matrix from R to U.
    primary_fixed: float
    secondary_fixed: float
    premium: float
    endless: int  # A level that stands for every Q2 from there on, or 0.


def endless_from(dynamics: Dynamics, gain: float) -> float:
    """Return the level from which a higher Q2 gains nothing, when time is charged at −`gain`.

    A level x takes at most 1 / (its least rate of falling) to pass, at keeping·x − g a unit of
    time, and its unit costs the premium. Once that sum is not negative, no order to a higher level
    is worth less than the cheapest phase at this one.
    """
    slowest = float(dynamics.demand[dynamics.counted].min())
    owed = gain * (1 + 1e-9) - dynamics.premium * slowest  # The factor covers rounding.
    growth = dynamics.keeping + dynamics.premium * dynamics.expiry
    return owed / growth if growth else np.inf


def bands_of(dynamics: Dynamics, top_up: bool, top: int, is_endless: bool) -> Bands:
    """Prepare for the rules that order up to at most `top`.

    If `is_endless`, a Q2 of `top` stands for any higher one too. That needs the `top` to be at
    least `endless_from` each bound that is to be proved.
    """
    return Bands(
        transfer_matrices(dynamics, top + 1),
        between=int(ORDERS if top_up else WAITS),
        primary_fixed=dynamics.primary_fixed,
        secondary_fixed=dynamics.secondary_fixed,
        premium=dynamics.premium,
        endless=top if is_endless else 0,
    )


# The sweep


class _Lanes(NamedTuple):
    """Columns of values that go through one sweep together."""

    weights: Floats  # [2, lane]: the share of the costs that is charged, and the charge for time
    anchors: Floats  # [band, lane]: X
    given: Floats  # [phase, lane]: the value of the phase's order; without K1 if it is available
    found: Floats  # [phase, lane]: its new value
    layers: Floats  # [layer, node, lane]: W in the three layers, and then two to work in
    joined: int  # _OWN or _JOINED


@kernel
def _new_lanes(bands: Bands, count: int, joined: int) -> _Lanes:
    """Return at least `count` lanes of zeros, in whole groups of WIDTH."""
    phases = bands.matrices.rows.shape[2]
    nodes = 2 * phases - bands.matrices.downs
    count = -(-count // WIDTH) * WIDTH
    return _Lanes(
        np.zeros((2, count)),
        np.zeros((_BANDS, count)),
        np.zeros((phases, count)),
        np.zeros((phases, count)),
        np.zeros((5, nodes, count)),
        joined,
    )


@kernel
def _sweep(
    bands: Bands, ends: Integers, strides: Integers, prices: Floats, lanes: _Lanes, leads: Floats
) -> None:
    """Go up the levels once, trying those of each band that are its ends or multiples of a stride.

    This turns `lanes.given` into `lanes.found`. `ends` is by [band, low or high], and `prices` by
    [choice, phase]. `leads[choice, phase]` gets the excess of the last level that was tried over
    the best before it.
    """
    matrices, weights, found, work = bands.matrices, lanes.weights, lanes.found, lanes.layers
    phases, downs = len(found), matrices.downs
    bottom, middle, upper, option, spare = work[0], work[1], work[2], work[3], work[4]
    for e in range(downs):
        _add(lanes, lanes.given, e, 0.0, bottom, e)
    for e in range(downs, phases):
        _add(lanes, lanes.given, e, bands.primary_fixed, bottom, e)
        _add(lanes, lanes.given, e, bands.primary_fixed, bottom, phases + e - downs)
    _copy(bottom, middle)
    _copy(bottom, upper)
    u_low, u_high = ends[_U, 0], ends[_U, 1]
    r_low, r_high = ends[_R, 0], ends[_R, 1]
    q_low, q_high = ends[_Q, 0], ends[_Q, 1]
    level = 0
    next_u, next_r, next_q = u_low, r_low, q_low
    while True:
        x = min(next_u, next_r, next_q)
        if x == _PAST_THE_BAND:
            break
        # By layer, whether some rule of the region has level x in it.
        held = x <= r_high, r_low < x <= u_high, u_low < x <= q_high
        for layer in range(3):
            if held[layer]:
                kind = (ORDERS, bands.between, WAITS)[layer]
                resting = phases if layer else downs  # In the bottom layer, available phases order.
                carry(matrices, kind, level, x, (0, resting), weights, work[layer], spare)
        level = x
        if r_low <= x <= r_high:  # With R = x, the middle layer starts from the bottom one.
            for e in range(phases):
                leads[_R, e] = _offer(lanes, middle[e], bottom[e], prices[_R, e], _R, x, x == r_low)
            next_r = _next_level(x, r_high, strides[_R])
        if x == next_q:  # With Q = x, a secondary order leads to any layer that holds x.
            falls = x == bands.endless and _may_fall(bands, lanes, x, upper, option, spare)
            for e in range(downs):
                is_first = True
                for layer in range(3):
                    if held[layer]:
                        _offer(lanes, option[e], work[layer, e], 0.0, _Q, x, is_first)
                        is_first = False
                for f in range(phases if falls else 0):
                    _offer(lanes, option[e], upper[f], 0.0, _Q, x, is_first)
                _add(lanes, option, e, bands.secondary_fixed + bands.premium * x, option, e)
                leads[_Q, e] = _offer(lanes, found[e], option[e], prices[_Q, e], _Q, x, x == q_low)
            next_q = _next_level(x, q_high, strides[_Q])
        if u_low <= x <= u_high:  # With U = x, a primary order leads to x + 1.
            _copy(middle, option)
            carry(matrices, WAITS, x, x + 1, (downs, phases), weights, option, spare)
            for e in range(downs, phases):
                leads[_U, e] = _offer(lanes, found[e], option[e], prices[_U, e], _U, x, x == u_low)
            for e in range(phases if x < q_high else 0):  # The upper layer starts from the middle.
                price = prices[_DOWN, e]
                leads[_DOWN, e] = _offer(lanes, upper[e], middle[e], price, _U, x, x == u_low)
            next_u = _next_level(x, u_high, strides[_U])


@inline
def _offer(
    lanes: _Lanes, best: Floats, option: Floats, price: float, band: int, x: int, is_first: bool
) -> float:
    """Put `option` in `best` where it is cheaper or the first. Return how much dearer it is.

    Both are by lane. `option` is first charged `price` · (x − X), for choosing level x in `band`.
    """
    lead = 0.0
    for lane in range(len(best)):
        paid = price * (x * lanes.weights[0, lane] - lanes.anchors[band, lane])
        value = option[lane] + paid
        if price != 0.0:
            value -= 2 * EPSILON * (abs(paid) + abs(value)) * lanes.weights[0, lane]
        if lane == 0 or not lanes.joined:
            lead = value - best[lane]
        if is_first or lead < 0.0 or value != value:  # A NaN is kept, and then proves nothing.
            best[lane] = value
        elif lanes.joined:
            break
    return lead


@inline
def _copy(source: Floats, to: Floats) -> None:
    for e in range(len(to)):
        for lane in range(to.shape[1]):
            to[e, lane] = source[e, lane]


@inline
def _add(lanes: _Lanes, source: Floats, e: int, cost: float, to: Floats, node: int) -> None:
    """Set `to[node]` to `source[e]` plus `cost`, rounded down, in the lanes that pay costs."""
    for lane in range(to.shape[1]):
        value = source[e, lane] + cost * lanes.weights[0, lane]
        to[node, lane] = value - 2 * EPSILON * (abs(value) + cost) * lanes.weights[0, lane]


@inline
def _may_fall(
    bands: Bands, lanes: _Lanes, x: int, values: Floats, above: Floats, spare: Floats
) -> bool:
    """Return whether an order could be worth less at some level above x than at x.

    Let u(x) be the rise of W from level x − 1 plus the premium, F the rates of falling and G the
    phases' generator. Then (F(x + 1) − G)·u(x + 1) ≥ F(x)·u(x), so a u that is nowhere negative
    stays so.
    """
    _copy(values, above)
    carry(bands.matrices, WAITS, x, x + 1, (0, len(lanes.found)), lanes.weights, above, spare)
    for e in range(len(lanes.found)):
        for lane in range(1 if lanes.joined else above.shape[1]):
            if not above[e, lane] - values[e, lane] >= -bands.premium * (1 - 4 * EPSILON):
                return True
    return False


@inline
def _next_level(x: int, last: int, stride: int) -> int:
    """Return the next level to try. Values bend most near 0, so there it is at most 2x + 1."""
    if x == last:
        return _PAST_THE_BAND
    if stride == _ONLY_ENDS:
        return last
    next_multiple = (x | (stride - 1)) + 1
    return min(next_multiple, last, 2 * x + 1)


# The proof


class _Trial(NamedTuple):
    """Where policy iteration on one region stands.

    `solved[phase, lane]` holds the value of each order, its time, and what half a band's width in X
    adds to it. The first available phase is *pinned* at a value of 0, so its row holds the gain
    instead. From `_CHANCE` on is the inverse of the policy's equations.
    """

    ends: Integers  # [band, low or high]
    strides: Integers  # [band]
    prices: Floats  # [choice, phase]
    leads: Floats  # [choice, phase]: see `_sweep`
    solved: Floats
    lanes: _Lanes


@kernel
def _proves(bands: Bands, trial: _Trial, gain: float) -> bool:
    """Return whether values near those in hand prove `gain` at every corner. Each has a lane."""
    ends, prices, solved = trial.ends, trial.prices, trial.solved
    phases, pinned = len(solved), bands.matrices.downs
    # By band, the bit of a lane's number that puts X at the high end. Without prices X is idle.
    bits = np.zeros(_BANDS, np.int64)
    corners = 1
    for choice in range(_CHOICES):
        for e in range(phases):
            if prices[choice, e] != 0.0 and not bits[choice % _BANDS]:
                bits[choice % _BANDS] = corners
                corners *= 2
    lanes = _new_lanes(bands, corners, _OWN)
    given, found = lanes.given, lanes.found
    for lane in range(given.shape[1]):
        lanes.weights[0, lane] = 1.0
        lanes.weights[1, lane] = -gain
        for band in range(_BANDS):
            lanes.anchors[band, lane] = ends[band, 1] if lane & bits[band] else ends[band, 0]
    # Each order gets an equal share of the gain to spare, so a rare one's value may be rough.
    share = _SPARE_USED * (_least_gain(solved[pinned]) - gain) / phases
    rises = np.zeros((phases, 1))
    for e in range(phases):
        largest = _LARGEST_RISE * gain * solved[e, _TIME]
        rises[e, 0] = min(share / abs(solved[pinned, _CHANCE + e]), largest)
    every_level = np.ones(_BANDS, np.int64)
    for _ in range(2):
        is_proved = np.zeros(corners, np.bool_)
        _guess_corners(solved, rises, bits, pinned, given)
        for _ in range(_SWEEPS_PER_PROOF):
            _sweep(bands, ends, every_level, prices, lanes, trial.leads)
            all_proved = is_hopeful = True
            for lane in range(corners):
                none_falls = True
                for e in range(phases):
                    found[e, lane] -= given[e, lane]
                    none_falls &= 0.0 <= found[e, lane] < np.inf
                is_proved[lane] |= none_falls
                if not is_proved[lane]:
                    all_proved = False
                    is_hopeful &= _correction(solved, found, pinned, lane) >= 0.0
                    _correct_corner(solved, rises, pinned, lanes, lane)
            if all_proved:
                return True
            if not is_hopeful:
                break
        # A shift of more than an order costs changes the best choices.
        if not _shifts_far(solved, rises, pinned, bands.primary_fixed):
            break
        for e in range(phases):
            rises[e, 0] *= _SMALLER_RISES
    return False


# The proposals


@inline
def _guess_corners(
    solved: Floats, rises: Floats, bits: Integers, pinned: int, given: Floats
) -> None:
    """Write values for each corner that a sweep should raise by `rises`, if no choice changes."""
    for e in range(len(solved)):
        middle = solved[e, _VALUE] - _correction(solved, rises, e, 0)
        for lane in range(given.shape[1]):
            value = middle
            for band in range(_BANDS):
                half_band = solved[e, _PRICE + band]
                value += half_band if lane & bits[band] else -half_band
            given[e, lane] = 0.0 if e == pinned else value


@inline
def _correct_corner(solved: Floats, rises: Floats, pinned: int, lanes: _Lanes, lane: int) -> None:
    """Move a lane's values, which rose by `lanes.found`, so that they should rise by `rises`."""
    for e in range(len(solved)):
        if e != pinned:
            change = _correction(solved, lanes.found, e, lane) - _correction(solved, rises, e, 0)
            lanes.given[e, lane] += change


@inline
def _shifts_far(solved: Floats, rises: Floats, pinned: int, order_cost: float) -> bool:
    """Return whether `rises` move an available phase's value by much of `order_cost`."""
    for e in range(pinned + 1, len(solved)):
        if abs(_correction(solved, rises, e, 0)) > _LARGE_SHIFT * order_cost:
            return True
    return False


@inline
def _correction(solved: Floats, residuals: Floats, e: int, lane: int) -> float:
    """Return the change in row `e` of `solved` that cancels one lane of `residuals`."""
    total = 0.0
    for f in range(len(solved)):
        total += solved[e, _CHANCE + f] * residuals[f, lane]
    return total


@inline
def _least_gain(row: Floats) -> float:
    """Return the gain at the worst corner, from the pinned row of `solved`."""
    return float(row[_VALUE] - abs(row[_PRICE]) - abs(row[_PRICE + 1]) - abs(row[_PRICE + 2]))


@kernel
def _new_trial(bands: Bands, low: tuple[int, ...], high: tuple[int, ...]) -> _Trial:
    """Return a trial with no prices, for the rules from `low` to `high` in (S, R1, Q2)."""
    phases = bands.matrices.rows.shape[2]
    ends = np.zeros((_BANDS, 2), np.int64)
    for band in range(_BANDS):
        offset = 1 if band == _U else 0  # U = S − 1.
        ends[band, 0] = low[band] - offset
        ends[band, 1] = high[band] - offset
    return _Trial(
        ends,
        np.full(_BANDS, _ONLY_ENDS),
        np.zeros((_CHOICES, phases)),
        np.zeros((_CHOICES, phases)),
        np.zeros((phases, _CHANCE + phases)),
        _new_lanes(bands, _CHANCE + phases, _JOINED),
    )


@kernel
def _improve(bands: Bands, trial: _Trial, ends: Integers, solved: Floats) -> tuple[float, float]:
    """Do a round of policy iteration on `solved`, for the bands `ends` with X at their middle.

    Return the new policy's least gain at a corner, and how far the old values missed their gain.
    """
    lanes = trial.lanes
    phases, pinned = len(solved), bands.matrices.downs
    _load(ends, solved, pinned, lanes)
    lanes.weights[1, _TIME] = 1.0
    for band in range(_BANDS):
        lanes.anchors[band, _PRICE + band] = (ends[band, 1] - ends[band, 0]) / 2
    for e in range(phases):
        lanes.given[e, _CHANCE + e] = 1.0
    _sweep(bands, ends, trial.strides, trial.prices, lanes, trial.leads)

    # The policy's equations are I less the chances, with the times in the pinned column.
    found, equations = lanes.found, lanes.layers[0]
    missed = 0.0
    for e in range(phases):
        leaving = 0.0  # A sum, since 1 less the chance of staying would lose digits.
        for f in range(phases):
            equations[e, f] = -found[e, _CHANCE + f]
            solved[e, _CHANCE + f] = 1.0 if e == f else 0.0
            if e != f:
                leaving += found[e, _CHANCE + f]
        equations[e, e] = leaving
        equations[e, pinned] = found[e, _TIME]
        found[e, _VALUE] -= lanes.given[e, _VALUE]
        missed = max(missed, abs(found[e, _VALUE]) / found[e, _TIME])
    _invert(equations, solved)
    for e in range(phases):
        solved[e, _VALUE] += _correction(solved, found, e, _VALUE)
        solved[e, _TIME] = found[e, _TIME]
        for lane in range(_PRICE, _CHANCE):
            solved[e, lane] = _correction(solved, found, e, lane)
    return _least_gain(solved[pinned]), missed


@inline
def _load(ends: Integers, solved: Floats, pinned: int, lanes: _Lanes) -> None:
    """Put the values and the gain of `solved` in the first lane, with X at the bands' middle."""
    lanes.weights[0, _VALUE] = 1.0
    lanes.weights[1, _VALUE] = -solved[pinned, _VALUE]
    for band in range(_BANDS):
        lanes.anchors[band, _VALUE] = (ends[band, 0] + ends[band, 1]) / 2
    for e in range(len(solved)):
        lanes.given[e, _VALUE] = 0.0 if e == pinned else solved[e, _VALUE]


@inline
def _invert(matrix: Floats, solved: Floats) -> None:
    """Do Gauss–Jordan elimination of `matrix`, with row exchanges, on the identity in `solved`."""
    size = len(solved)
    for k in range(size):
        row = k
        for e in range(k + 1, size):
            if abs(matrix[e, k]) > abs(matrix[row, k]):
                row = e
        scale = 1.0 / matrix[row, k]
        for f in range(size):
            g = _CHANCE + f
            matrix[row, f], matrix[k, f] = matrix[k, f], matrix[row, f] * scale
            solved[row, g], solved[k, g] = solved[k, g], solved[row, g] * scale
        for e in range(size):
            if e != k:
                factor = matrix[e, k]
                for f in range(size):
                    matrix[e, f] -= factor * matrix[k, f]
                    solved[e, _CHANCE + f] -= factor * solved[k, _CHANCE + f]


@inline
def _set_strides(trial: _Trial, levels_tried: int) -> None:
    """Set each band's stride to the least power of 2 that keeps within `levels_tried` levels."""
    for band in range(_BANDS):
        trial.strides[band] = 1
        while trial.strides[band] * levels_tried < trial.ends[band, 1] - trial.ends[band, 0]:
            trial.strides[band] *= 2


@inline
def _set_prices(bands: Bands, trial: _Trial) -> None:
    """Cancel the slopes of each choice, apart from what all its phases have in common.

    A band that is wide beside the order's size gets no prices: tiny orders would collect them.
    """
    ends, leads, prices = trial.ends, trial.leads, trial.prices
    phases, downs = prices.shape[1], bands.matrices.downs
    for choice in range(_CHOICES):
        if choice == _DOWN and (bands.between == WAITS or ends[_Q, 1] <= ends[_U, 1]):
            continue  # There is no top-up, or stock never comes down from above U.
        band = choice % _BANDS
        width = ends[band, 1] - ends[band, 0]
        smallest_order = ends[_Q, 0] if band == _Q else ends[_U, 0] + 1 - ends[_R, 1]
        # The phases in which the choice matters.
        first = downs if choice == _U or (choice == _R and bands.between == ORDERS) else 0
        last = downs if choice == _Q else phases
        if 0 < width <= smallest_order:
            least, most = np.inf, -np.inf
            for e in range(first, last):
                least = min(least, leads[choice, e])
                most = max(most, leads[choice, e])
            common = min(max(0.0, least), most)
            for e in range(first, last):
                prices[choice, e] = (common - leads[choice, e]) / width


@kernel
def estimate_cost(bands: Bands, rule: tuple[int, ...]) -> float:
    """Return about what the rule (S, R1, Q2) costs. This is not proved."""
    trial = _new_trial(bands, rule, rule)
    return _improve(bands, trial, trial.ends, trial.solved)[0]


@kernel
def examine(
    bands: Bands, low: tuple[int, ...], high: tuple[int, ...], cutoff: float, worthwhile: float
) -> tuple[float, float, int]:
    """Try to prove `cutoff` for the region of (S, R1, Q2), or else a bound of `worthwhile` or more.

    Return an estimate of the middle rule's cost, the bound proved (or 0), and the coordinate that
    is best split (or NO_SPLIT).
    """
    trial = _new_trial(bands, low, high)
    middle_cost = _start_in_the_middle(bands, trial, cutoff)
    bound, strides_were_too_long = _prove_most(bands, trial, middle_cost, cutoff, worthwhile)
    if bound == cutoff:
        return middle_cost, bound, NO_SPLIT
    if strides_were_too_long:
        return middle_cost, bound, _band_of_longest_stride(trial.strides)
    return middle_cost, bound, _most_helpful_band(bands, trial)


@kernel_step
def _start_in_the_middle(bands: Bands, trial: _Trial, cutoff: float) -> float:
    """Give `trial` values from the middle rule, and prices if needed. Return that rule's cost."""
    ends, solved = trial.ends, trial.solved
    middle = np.zeros((_BANDS, 2), np.int64)
    is_one_rule = True
    for band in range(_BANDS):
        middle[band, 0] = middle[band, 1] = (ends[band, 0] + ends[band, 1]) // 2
        is_one_rule &= ends[band, 0] == ends[band, 1]
    middle_cost, _ = _improve(bands, trial, middle, solved)

    if middle_cost > _FAR_ABOVE * cutoff:
        _set_strides(trial, _LEVELS_TRIED[0])
        for _round in range(_ROUGH_ROUNDS):
            estimate, _ = _improve(bands, trial, ends, solved)
        if estimate > _FAR_ABOVE * cutoff:
            return middle_cost
    if not is_one_rule:
        # A sweep of only the ends leaves each choice's slope in `leads`. Its values are not kept.
        trial.strides[:] = _ONLY_ENDS
        _improve(bands, trial, ends, solved.copy())
        _set_prices(bands, trial)
    return middle_cost


@kernel_step
def _prove_most(
    bands: Bands, trial: _Trial, middle_cost: float, cutoff: float, worthwhile: float
) -> tuple[float, bool]:
    """Estimate the bound on ever more levels, and prove it once the estimate has settled.

    Return the bound proved (or 0), and whether even the most levels were too few to decide.
    """
    least_wanted = min(cutoff, worthwhile)
    last_estimate = np.inf
    for levels_tried in _LEVELS_TRIED:
        _set_strides(trial, levels_tried)
        for _ in range(_MOST_ROUNDS):
            estimate, missed = _improve(bands, trial, trial.ends, trial.solved)
            if not estimate >= least_wanted:  # More rounds and levels would only lower it.
                return 0.0, False
            if missed <= _SETTLED * abs(estimate - cutoff):
                break
        wanted = cutoff if estimate >= cutoff else (estimate + least_wanted) / 2
        longest_stride = trial.strides[_band_of_longest_stride(trial.strides)]
        is_steady = last_estimate - estimate <= _TOLERABLE_FALL * (estimate - wanted)
        if longest_stride <= _NEARLY_EVERY_LEVEL or is_steady:
            if _proves(bands, trial, wanted):
                return wanted, False
            # With prices on U or R, it is more likely a corner that failed than too few levels.
            has_prices = (trial.prices[:_Q] != 0.0).any()
            blames_a_corner = levels_tried > _LEVELS_TRIED[0] and estimate < middle_cost
            if wanted < cutoff or longest_stride == 1 or (blames_a_corner and has_prices):
                return 0.0, False
        last_estimate = estimate
    return 0.0, True


@inline
def _band_of_longest_stride(strides: Integers) -> int:
    longest = 0
    for band in range(_BANDS):
        if strides[band] > strides[longest]:
            longest = band
    return longest


@kernel_step
def _most_helpful_band(bands: Bands, trial: _Trial) -> int:
    """Return the band that it would help most to fix at its middle, judged to first order."""
    ends, solved, pinned = trial.ends, trial.solved, bands.matrices.downs
    lanes = _new_lanes(bands, len(ends), _JOINED)
    _load(ends, solved, pinned, lanes)
    narrowed = np.zeros((_BANDS, 2), np.int64)
    best_band, largest_rise = NO_SPLIT, -np.inf
    for band in range(_BANDS):
        if ends[band, 0] < ends[band, 1]:
            _fix_at_the_middle(ends, band, narrowed)
            _sweep(bands, narrowed, trial.strides, trial.prices, lanes, trial.leads)
            for e in range(len(solved)):
                lanes.found[e, _VALUE] -= lanes.given[e, _VALUE]
            rise = _correction(solved, lanes.found, pinned, _VALUE)
            rise += abs(solved[pinned, _PRICE + band])
            if best_band == NO_SPLIT or rise > largest_rise:
                best_band, largest_rise = band, rise
    return best_band


@inline
def _fix_at_the_middle(ends: Integers, band: int, narrowed: Integers) -> None:
    """Write to `narrowed` the bands that are left when `band` is fixed at its middle."""
    for each in range(_BANDS):
        narrowed[each, 0] = ends[each, 0]
        narrowed[each, 1] = ends[each, 1]
    narrowed[band, 0] = narrowed[band, 1] = (ends[band, 0] + ends[band, 1]) // 2
    # R is at most U.
    narrowed[_U, 0] = max(narrowed[_U, 0], narrowed[_R, 0])
    narrowed[_R, 1] = min(narrowed[_R, 1], narrowed[_U, 1])
