"""A bound on all the rules of a box, whose slack shrinks with the square of the box's width.

A rule has three levels: R = R1, T = S − 1 and Q = Q2. Stock falls one level at a time, so on its
way down it passes through three *layers*. Above T a recovery waits. From T down it is topped up.
From R down an available phase orders. Given the value of each order, W in each layer takes a few
leaps (see `qrgap.ctmc.skip_free.transfer_matrices`), and then gives each order a new value. If no value falls when
time is charged at −g, the rule costs at least g.

In a box, each level lies in a *band*. Let every visit choose its own level x in the band, and every
rule of the box is a policy of that problem. But each phase then picks the end that suits it. So
charge a price p·(x − X) for the choice, where p cancels the slope of that phase's value. The rule
whose level is X pays nothing, whatever p is. The cost of a policy is linear in X, so if the priced
problem costs at least g with X at each corner of the box, then so does every rule of the box.

`_sweep` is trusted when its lanes choose for themselves: it never gives more than the exact value.
All else only proposes prices and values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Integers
from qrgap.ctmc.numerics.compiled import codes, inline, kernel
from qrgap.ctmc.numerics.vectors import WIDTH
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.ctmc.skip_free.transfer_matrices import ORDERS, WAITS, Leaps, carry, leaps_of

# The bands, and the choices that are made in them: T is chosen as a target and on the way down.
_T, _R, _Q, _DOWN = codes(4)
# The lanes of a policy: its value, its time, its price for each band, and then each order's chance.
_VALUE, _TIME, _PRICE, _CHANCE = 0, 1, 2, 5
_ENDS = 1 << 60  # A stride that tries only the ends of a band.
_TRIED = 4, 24, 256  # Estimates try about this many levels of each band, in turn.
_NEARLY_ALL = 4  # With no stride above this, the first estimate may go straight to a proof.
_FAR = 1.05
_ROUNDS = 8
_SWEEPS, _LESS_ROOM = 3, 1e-3
_OWN, _JOINED = codes(2)


class Bands(NamedTuple):
    """What a bound needs of a model."""

    leaps: Leaps
    between: int  # The kind of leap from R to T.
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
    owed = gain * (1 + 1e-9) - dynamics.premium * slowest
    growth = dynamics.keeping + dynamics.premium * dynamics.expiry
    return owed / growth if growth else np.inf


def bands_of(dynamics: Dynamics, top_up: bool, top: int, endless: bool) -> Bands:
    """Prepare for the rules that order up to at most `top`.

    If `endless`, a Q2 of `top` stands for any higher one too. That needs the `top` to be at least
    `endless_from` each bound that is to be proved.
    """
    costs = dynamics.primary_fixed, dynamics.secondary_fixed, dynamics.premium
    return Bands(
        leaps_of(dynamics, top + 1), int(ORDERS if top_up else WAITS), *costs, top * endless
    )


class _Lanes(NamedTuple):
    """Columns of values that go through one sweep together."""

    weights: Floats  # [2, lane]: see `carry`
    anchors: Floats  # [band, lane]: X
    given: Floats  # [phase, lane]: the value of the phase's order; without K1 if it is available
    found: Floats  # [phase, lane]: its new value
    layers: Floats  # [layer, node, lane], and then room to work in
    joined: int  # Whether all lanes make the choices of the first.


@inline
def _offer(
    lanes: _Lanes, best: Floats, option: Floats, price: float, band: int, x: int, new: bool
) -> float:
    """Take `option` at level x if it is cheaper, or `new`. Return by how much it is dearer."""
    lead = 0.0
    for lane in range(len(best)):
        paid = price * (x * lanes.weights[0, lane] - lanes.anchors[band, lane])
        value = option[lane] + paid
        if price != 0.0:
            value -= 2 * EPSILON * (abs(paid) + abs(value)) * lanes.weights[0, lane]
        if lane == 0 or not lanes.joined:
            lead = value - best[lane]
        if new or lead < 0.0 or value != value:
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
    for lane in range(to.shape[1]):
        value = source[e, lane] + cost * lanes.weights[0, lane]
        to[node, lane] = value - 2 * EPSILON * (abs(value) + cost) * lanes.weights[0, lane]


@kernel
def _sweep(
    bands: Bands, ends: Integers, strides: Integers, prices: Floats, lanes: _Lanes, leads: Floats
) -> None:
    """Go up the levels once, trying those of each band that are its ends or multiples of a stride.

    `leads[choice, phase]` gets the excess of the last level that was tried over the best before it.
    """
    leaps, weights, found, work = bands.leaps, lanes.weights, lanes.found, lanes.layers
    phases, downs = len(found), leaps.downs
    bottom, middle, upper, option, spare = work[0], work[1], work[2], work[3], work[4]
    for e in range(phases):
        _add(lanes, lanes.given, e, bands.primary_fixed * (e >= downs), bottom, e)
        if e >= downs:
            _add(lanes, lanes.given, e, bands.primary_fixed, bottom, phases + e - downs)
    _copy(bottom, middle)
    _copy(bottom, upper)
    (t_low, t_high), (r_low, r_high) = (ends[_T, 0], ends[_T, 1]), (ends[_R, 0], ends[_R, 1])
    q_low, q_high = ends[_Q, 0], ends[_Q, 1]
    level, t, r, q = 0, t_low, r_low, q_low
    while True:
        x = min(t, r, q)
        if x == _ENDS:
            break
        held = x <= r_high, r_low < x <= t_high, t_low < x <= q_high
        for layer in range(3):
            if held[layer]:
                kind, rows = (ORDERS, bands.between, WAITS)[layer], phases if layer else downs
                carry(leaps, kind, level, x, (0, rows), weights, work[layer], spare)
        level = x
        if r_low <= x <= r_high:
            for e in range(phases):
                leads[_R, e] = _offer(lanes, middle[e], bottom[e], prices[_R, e], _R, x, x == r_low)
            r = _after(x, r_high, strides[_R])
        if x == q:
            falls = x == bands.endless and _may_fall(bands, lanes, x, upper, option, spare)
            for e in range(downs):
                tried = 0
                for layer in range(3):
                    if held[layer]:
                        _offer(lanes, option[e], work[layer, e], 0.0, _Q, x, tried == 0)
                        tried += 1
                for f in range(phases if falls else 0):
                    _offer(lanes, option[e], upper[f], 0.0, _Q, x, tried == 0)
                _add(lanes, option, e, bands.secondary_fixed + bands.premium * x, option, e)
                leads[_Q, e] = _offer(lanes, found[e], option[e], prices[_Q, e], _Q, x, x == q_low)
            q = _after(x, q_high, strides[_Q])
        if t_low <= x <= t_high:
            _copy(middle, option)
            carry(leaps, WAITS, x, x + 1, (downs, phases), weights, option, spare)
            for e in range(downs, phases):
                leads[_T, e] = _offer(lanes, found[e], option[e], prices[_T, e], _T, x, x == t_low)
            for e in range(phases if x < q_high else 0):
                price = prices[_DOWN, e]
                leads[_DOWN, e] = _offer(lanes, upper[e], middle[e], price, _T, x, x == t_low)
            t = _after(x, t_high, strides[_T])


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
    carry(bands.leaps, WAITS, x, x + 1, (0, len(lanes.found)), lanes.weights, above, spare)
    for e in range(len(lanes.found)):
        for lane in range(1 if lanes.joined else above.shape[1]):
            if not above[e, lane] - values[e, lane] >= -bands.premium * (1 - 4 * EPSILON):
                return True
    return False


@inline
def _after(x: int, last: int, stride: int) -> int:
    """Return the next level to try. Values bend most near 0, so there it is at most 2x + 1."""
    following = (x | (stride - 1)) + 1
    return _ENDS if x == last else min(following, last, 2 * x + 1 if stride < _ENDS else last)


@kernel
def _lanes(bands: Bands, count: int, joined: int) -> _Lanes:
    phases, count = bands.leaps.rows.shape[2], -(-count // WIDTH) * WIDTH
    layers = np.zeros((5, 2 * phases - bands.leaps.downs, count))
    given, found = np.zeros((phases, count)), np.zeros((phases, count))
    return _Lanes(np.zeros((2, count)), np.zeros((3, count)), given, found, layers, joined)


@kernel
def _improve(
    bands: Bands,
    ends: Integers,
    strides: Integers,
    prices: Floats,
    lanes: _Lanes,
    leads: Floats,
    solved: Floats,
) -> tuple[float, float]:
    """Do a round of policy iteration with X at the box's middle.

    Return the new policy's least gain at a corner, and how far the old values missed their gain.

    `solved[phase, lane]` holds the value of each order, its time, and what half a band's width in X
    adds to it. The first available phase has a value of 0, so its row holds the gain instead. From
    `_CHANCE` on is the inverse of the policy's equations.
    """
    phases, pinned = len(solved), bands.leaps.downs
    _load(ends, solved, pinned, lanes)
    lanes.weights[1, _TIME] = 1.0
    for band in range(3):
        lanes.anchors[band, _PRICE + band] = (ends[band, 1] - ends[band, 0]) / 2
    for e in range(phases):
        lanes.given[e, _CHANCE + e] = 1.0
    _sweep(bands, ends, strides, prices, lanes, leads)
    found, system, missed = lanes.found, lanes.layers[0], 0.0
    for e in range(phases):
        leaving = 0.0
        for f in range(phases):
            system[e, f], solved[e, _CHANCE + f] = -found[e, _CHANCE + f], e == f
            leaving += found[e, _CHANCE + f] * (e != f)
        system[e, e] = leaving
        system[e, pinned] = found[e, _TIME]
        found[e, _VALUE] -= lanes.given[e, _VALUE]
        missed = max(missed, abs(found[e, _VALUE]) / found[e, _TIME])
    _invert(system, solved)
    for e in range(phases):
        for lane in range(_CHANCE):
            solved[e, lane] = solved[e, lane] * (lane == _VALUE) + _solution(solved, found, e, lane)
        solved[e, _TIME] = found[e, _TIME]
    return _least_gain(solved[pinned]), missed


@inline
def _least_gain(row: Floats) -> float:
    return float(row[_VALUE] - abs(row[_PRICE]) - abs(row[_PRICE + 1]) - abs(row[_PRICE + 2]))


@inline
def _invert(system: Floats, solved: Floats) -> None:
    """Do Gauss–Jordan elimination, with row exchanges, on the identity in `solved`."""
    size = len(solved)
    for k in range(size):
        row = k
        for e in range(k + 1, size):
            row = e if abs(system[e, k]) > abs(system[row, k]) else row
        pivot = 1.0 / system[row, k]
        for f in range(size):
            g = _CHANCE + f
            system[row, f], system[k, f] = system[k, f], system[row, f] * pivot
            solved[row, g], solved[k, g] = solved[k, g], solved[row, g] * pivot
        for e in range(size):
            factor = system[e, k]
            for f in range(size if e != k else 0):
                system[e, f] -= factor * system[k, f]
                solved[e, _CHANCE + f] -= factor * solved[k, _CHANCE + f]


@inline
def _solution(solved: Floats, residuals: Floats, e: int, lane: int) -> float:
    total = 0.0
    for f in range(len(solved)):
        total += solved[e, _CHANCE + f] * residuals[f, lane]
    return total


@kernel
def _proves(bands: Bands, ends: Integers, prices: Floats, solved: Floats, gain: float) -> bool:
    """Return whether values near those of `solved` prove `gain` at every corner."""
    phases, pinned = len(solved), bands.leaps.downs
    # The corners of a band that has no prices are all the same.
    bits, corners = np.zeros(3, np.int64), 1
    for choice in range(4):
        for e in range(phases):
            if prices[choice, e] != 0.0 and not bits[choice % 3]:
                bits[choice % 3], corners = corners, 2 * corners
    lanes, leads = _lanes(bands, corners, _OWN), np.zeros((4, phases))
    given, found = lanes.given, lanes.found
    # Each order gets an equal share of the gain to spare, so a rare one's value may be rough.
    room, share = np.zeros((phases, 1)), (_least_gain(solved[pinned]) - gain) / (3 * phases)
    for e in range(phases):
        room[e, 0] = min(share / abs(solved[pinned, _CHANCE + e]), 0.1 * gain * solved[e, _TIME])
    for lane in range(given.shape[1]):
        lanes.weights[0, lane], lanes.weights[1, lane] = 1.0, -gain
        for band in range(3):
            lanes.anchors[band, lane] = ends[band, int(lane & bits[band] > 0)]
    every = np.ones(3, np.int64)
    for _ in range(2):
        proved = np.zeros(corners, np.int64)
        _guess(solved, room, bits, pinned, given)
        for _ in range(_SWEEPS):
            _sweep(bands, ends, every, prices, lanes, leads)
            left, hopeful = 0, True
            for lane in range(corners):
                rising = 0
                for e in range(phases):
                    found[e, lane] -= given[e, lane]
                    rising += 0.0 <= found[e, lane] < np.inf
                proved[lane] |= rising == phases
                if not proved[lane]:
                    left += 1
                    hopeful &= _solution(solved, found, pinned, lane) >= 0.0
                    for e in range(phases):
                        change = _solution(solved, found, e, lane) - _solution(solved, room, e, 0)
                        given[e, lane] += change * (e != pinned)
            if not left:
                return True
            if not hopeful:
                break
        # Room shifts the values. A shift of more than an order costs changes the best choices.
        if not _shifts(solved, room, pinned, bands.primary_fixed):
            break
        for e in range(phases):
            room[e, 0] *= _LESS_ROOM
    return False


@inline
def _shifts(solved: Floats, room: Floats, pinned: int, order_cost: float) -> bool:
    """Return whether `room` moves an available phase's value by much of `order_cost`."""
    for e in range(pinned + 1, len(solved)):
        if order_cost < 4 * abs(_solution(solved, room, e, 0)):
            return True
    return False


@inline
def _guess(solved: Floats, room: Floats, bits: Integers, pinned: int, given: Floats) -> None:
    """Write values for each corner that should rise by `room`, if no choice changes."""
    for e in range(len(solved)):
        middle = solved[e, _VALUE] - _solution(solved, room, e, 0)
        for lane in range(given.shape[1]):
            value = middle
            for band in range(3):
                value += (2 * int(lane & bits[band] > 0) - 1) * solved[e, _PRICE + band]
            given[e, lane] = value * (e != pinned)


@inline
def _set_prices(bands: Bands, ends: Integers, leads: Floats, prices: Floats) -> None:
    """Cancel the slopes of a choice, apart from what all its phases have in common.

    A band that is wide beside the order's size gets none: tiny orders would collect them.
    """
    phases, downs = prices.shape[1], bands.leaps.downs
    for choice in range(4):
        band = choice % 3
        width = ends[band, 1] - ends[band, 0]
        size = ends[_Q, 0] if band == _Q else ends[_T, 0] + 1 - ends[_R, 1]
        first = downs if choice == _T or (choice == _R and bands.between == ORDERS) else 0
        last = downs if choice == _Q else phases
        if choice == _DOWN and (bands.between == WAITS or ends[_Q, 1] <= ends[_T, 1]):
            continue
        if 0 < width <= size:
            least, most = np.inf, -np.inf
            for e in range(first, last):
                least, most = min(least, leads[choice, e]), max(most, leads[choice, e])
            for e in range(first, last):
                prices[choice, e] = (min(max(0.0, least), most) - leads[choice, e]) / width


@kernel
def examine(
    bands: Bands, low: tuple[int, ...], high: tuple[int, ...], cutoff: float, worthwhile: float
) -> tuple[float, float, int]:
    """Try to prove `cutoff` for the box of (S, R1, Q2), or else a bound of at least `worthwhile`.

    Return an estimate of the middle rule's cost, the bound proved (or 0), and the coordinate that
    is best split. With a NaN for `cutoff`, only the estimate is made.
    """
    phases = bands.leaps.rows.shape[2]
    ends, part = np.empty((3, 2), np.int64), np.empty((3, 2), np.int64)
    for band in range(3):
        ends[band, 0], ends[band, 1] = low[band] - (band == _T), high[band] - (band == _T)
        part[band, 0] = part[band, 1] = (ends[band, 0] + ends[band, 1]) // 2
    lanes, strides = _lanes(bands, _CHANCE + phases, _JOINED), np.full(3, _ENDS)
    prices, leads = np.zeros((4, phases)), np.zeros((4, phases))
    solved = np.zeros((phases, _CHANCE + phases))
    middle = _improve(bands, part, strides, prices, lanes, leads, solved)[0]
    if cutoff != cutoff:
        return middle, 0.0, 0
    # Prices need the values of a fairly good policy, and a box that is far off needs none.
    _set_strides(ends, _TRIED[0], strides)
    estimate = 0.0
    for _ in range(3 if middle > _FAR * cutoff else 0):
        estimate = _improve(bands, ends, strides, prices, lanes, leads, solved)[0]
    if low != high and not estimate > _FAR * cutoff:
        strides[:] = _ENDS
        _improve(bands, ends, strides, prices, lanes, leads, solved.copy())
        _set_prices(bands, ends, leads, prices)
    bound, least, before = 0.0, min(cutoff, worthwhile), np.inf
    for tried in _TRIED:
        _set_strides(ends, tried, strides)
        for _ in range(_ROUNDS):
            estimate, missed = _improve(bands, ends, strides, prices, lanes, leads, solved)
            if not estimate >= least or missed <= 0.3 * abs(estimate - cutoff):
                break
        if not estimate >= least:
            break
        wanted = cutoff if estimate >= cutoff else (estimate + least) / 2
        # A proof is dear, so it waits until trying more levels no longer changes much.
        longest = max(strides[_T], strides[_R], strides[_Q])
        if longest <= _NEARLY_ALL or before - estimate <= 4 * (estimate - wanted):
            if _proves(bands, ends, prices, solved, wanted):
                bound = wanted
            # With prices on T or R, it is more likely a corner that failed than too few levels.
            cornered = tried > _TRIED[0] and estimate < middle and (prices[:_Q] != 0.0).any()
            if bound or wanted < cutoff or longest == 1 or cornered:
                break
        before = estimate
    else:
        return middle, 0.0, 0 if longest == strides[0] else 1 if longest == strides[1] else 2
    if bound == cutoff:
        return middle, bound, -1
    return middle, bound, _axis(bands, ends, strides, prices, solved, leads)


@kernel
def _axis(
    bands: Bands, ends: Integers, strides: Integers, prices: Floats, solved: Floats, leads: Floats
) -> int:
    """Return the band that it would help most to fix at its middle, judged to first order."""
    lanes, part, pinned = (
        _lanes(bands, len(ends), _JOINED),
        np.empty((3, 2), np.int64),
        bands.leaps.downs,
    )
    _load(ends, solved, pinned, lanes)
    axis, most = -1, -np.inf
    for band in range(3):
        if ends[band, 0] < ends[band, 1]:
            _fix(ends, band, part)
            _sweep(bands, part, strides, prices, lanes, leads)
            for e in range(len(solved)):
                lanes.found[e, _VALUE] -= lanes.given[e, _VALUE]
            rise = _solution(solved, lanes.found, pinned, _VALUE) + abs(
                solved[pinned, _PRICE + band]
            )
            if axis < 0 or rise > most:
                axis, most = band, rise
    return axis


@inline
def _load(ends: Integers, solved: Floats, pinned: int, lanes: _Lanes) -> None:
    """Put the values and the gain of `solved` in the first lane, with X at the box's middle."""
    lanes.weights[0, _VALUE], lanes.weights[1, _VALUE] = 1.0, -solved[pinned, _VALUE]
    for band in range(3):
        lanes.anchors[band, _VALUE] = (ends[band, 0] + ends[band, 1]) / 2
    for e in range(len(solved)):
        lanes.given[e, _VALUE] = solved[e, _VALUE] * (e != pinned)


@inline
def _set_strides(ends: Integers, tried: int, strides: Integers) -> None:
    for band in range(3):
        strides[band] = 1
        while strides[band] * tried < ends[band, 1] - ends[band, 0]:
            strides[band] *= 2


@inline
def _fix(ends: Integers, band: int, part: Integers) -> None:
    """Write to `part` the bands that are left when `band` is fixed at its middle."""
    for each in range(3):
        part[each, 0], part[each, 1] = ends[each, 0], ends[each, 1]
    part[band, 0] = part[band, 1] = (ends[band, 0] + ends[band, 1]) // 2
    part[_T, 0], part[_R, 1] = max(part[_T, 0], part[_R, 0]), min(part[_R, 1], part[_T, 1])
