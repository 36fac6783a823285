"""Leaps: what a run of levels with no change of rule does to the relative values, in one product.

Let y(x) hold W(x, e) for each phase, the unavailable ones first, and then one more *node* for each
available phase: the value of ordering from the primary supplier in it. Over the levels a + 1 to
a + n, where time is charged at −g,

    y(a + n) = y(a) + Z·y(a) + keeping·(moment + a·time) − g·time.

`time` is the expected time until stock falls to a or an order is placed, and `moment` is that time
weighted by the level less a. In a leap of the kind ORDERS a recovery leads to an order, and in one
of the kind WAITS it does not. A leap is stored for each n that is a power of 2 and each multiple a
of n, so any run of levels takes a few dozen. Without expiry one leap serves for every a.

Each row also holds three *doubts*, which bound the errors of its Z in all, of its time and of its
moment, rounding in their use included. Those of one level come from the residual of its equations,
so the solver is not trusted, and those of longer leaps follow from the triangle inequality.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import EPSILON, UNDERFLOW, Floats, Integers
from qrgap.ctmc.numerics.compiled import at, codes, inline
from qrgap.ctmc.numerics.vectors import WIDTH, products
from qrgap.ctmc.skip_free.dynamics import UNBOUNDED, Dynamics

ORDERS, WAITS = codes(2)

# The columns that follow Z.
_TIME, _MOMENT, _Z_DOUBT, _TIME_DOUBT, _MOMENT_DOUBT = range(5)
_CHUNK = 1024  # Leaps that are built together. More would not stay in the processor's cache.
_MAX_ENTRIES = 60_000_000


class Leaps(NamedTuple):
    """The leaps of a model's closed class of phases, in which stock never rests at 0."""

    rows: Floats  # [kind, leap, phase, column]
    firsts: Integers  # [log₂ n]: the leap with a = 0
    varies: int  # 1 if a leap depends on a, and otherwise 0
    downs: int  # The number of unavailable phases.
    keeping: float


def highest_top(dynamics: Dynamics) -> int:
    """Return the highest level whose leaps fit in memory. It is 0 unless supply comes and goes."""
    phases, ups = int(dynamics.counted.sum()), int((dynamics.counted & dynamics.available).sum())
    if ups in (0, phases) or not dynamics.demand[dynamics.counted].sum() + dynamics.expiry:
        return 0
    return _MAX_ENTRIES // (4 * phases * (phases + ups + 5)) if dynamics.expiry else UNBOUNDED


@np.errstate(over="ignore", invalid="ignore")  # A doubt that overflows proves nothing.
def leaps_of(dynamics: Dynamics, top: int) -> Leaps:
    """Return the leaps up to level `top`."""
    kept = np.flatnonzero(dynamics.counted)
    kept = kept[np.argsort(dynamics.available[kept], kind="stable")]
    phases, downs = len(kept), int((~dynamics.available[kept]).sum())
    nodes, varies = 2 * phases - downs, int(dynamics.expiry > 0)
    firsts = np.cumsum([0] + [top >> power if varies else 1 for power in range(top.bit_length())])
    rows = np.empty((2, firsts[-1], phases, nodes + 5))
    for kind in (ORDERS, WAITS):
        rates = np.zeros((phases, nodes))
        rates[:, :phases] = dynamics.switch[np.ix_(kept, kept)]
        if kind == ORDERS:
            rates[:downs, phases:] = rates[:downs, downs:phases]
            rates[:downs, downs:phases] = 0.0
        np.fill_diagonal(rates, -rates.sum(axis=1))
        by_length = np.split(rows[kind], firsts[1:-1])
        for power, leaps in enumerate(by_length):
            for first in range(0, len(leaps), _CHUNK):
                last = min(first + _CHUNK, len(leaps))
                if power:
                    halves = by_length[power - 1][2 * first : 2 * last]
                    moves, errors = _joined(halves[::2], halves[varies::2], 2 ** (power - 1))
                else:
                    expiries = dynamics.expiry * np.arange(first + 1, last + 1)[:, None]
                    moves, errors = _one_level(rates, dynamics.demand[kept] + expiries)
                leaps[first:last, :, :-3] = moves
                leaps[first:last, :, -3:] = errors + (nodes + 8) * EPSILON * _sizes(moves)
    return Leaps(rows, firsts, varies, downs, dynamics.keeping)


def _sizes(moves: Floats) -> Floats:
    """Return the absolute sum of each row of Z, and the absolute time and moment."""
    columns = moves.shape[-1]
    sums = np.abs(moves).reshape(-1, columns) @ np.eye(3)[[0] * (columns - 2) + [1, 2]]
    return sums.reshape(*moves.shape[:-1], 3)


def _one_level(rates: Floats, falls: Floats) -> tuple[Floats, Floats]:
    """Solve M·Z = `rates` and M·time = 1, where M = diag(falls) − the rates between phases.

    Return Z with the time and the moment, and their errors. M⁻¹ is not negative and its rows add up
    to the time, so an error is at most time · residual.
    """
    phases = len(rates)
    between, wanted = rates[:, :phases], np.hstack([rates, np.ones((phases, 2))])
    system = falls[:, :, None] * np.eye(phases) - between
    try:
        moves = np.linalg.inv(system) @ wanted
    except np.linalg.LinAlgError:
        moves = np.full((len(falls), *wanted.shape), np.nan)
    rounding = np.abs(system) @ _sizes(moves) + _sizes(wanted)
    residuals = _sizes(system @ moves - wanted) + (phases + 4) * EPSILON * rounding + UNDERFLOW
    worst = residuals.max(axis=1, keepdims=True)
    # The exact time is at most the computed one over 1 − its residual. NaN proves nothing.
    times = np.where(worst[..., 1:2] < 0.25, 2 * moves[..., -2:-1], np.nan)
    return moves, times * worst


def _joined(lower: Floats, upper: Floats, length: int) -> tuple[Floats, Floats]:
    """Return the leaps over a `lower` one of this `length` and an `upper` one, and their errors."""
    phases, first, second = lower.shape[1], lower[..., :-3], upper[..., :-3]
    onward, rebased = second[..., :phases], np.array([[1, 0, 0], [0, 1, length], [0, 0, 1.0]])
    moves = first + second + onward @ first
    moves[..., -1] += length * second[..., -2]
    below, doubts = _sizes(first), lower[..., -3:]
    rounding = (phases + 4) * EPSILON * (below + _sizes(second) @ rebased + np.abs(onward) @ below)
    largest = (below + doubts).max(axis=1, keepdims=True)
    carried = np.abs(np.eye(phases) + onward) @ doubts + upper[..., -3:-2] * largest
    errors = carried + upper[..., -3:] @ rebased + rounding + UNDERFLOW
    return moves, errors * (1 + 1e-9)  # The factor covers the rounding of the errors.


@inline
def carry(
    leaps: Leaps,
    kind: int,
    level: int,
    end: int,
    phases: tuple[int, int],
    weights: Floats,
    values: Floats,
    spare: Floats,
) -> None:
    """Carry `values[node, lane]` from `level` up to `end`, in a range of `phases`.

    A lane is charged `weights[0]` of the costs, and `weights[1]` for each unit of time. One that is
    charged the costs loses the doubt too, so it ends at or below its exact value.
    """
    while level < end:
        power = 0
        while not level >> power & 1 and level + (2 << power) <= end:
            power += 1
        rows = leaps.rows[kind, leaps.firsts[power] + (level >> power) * leaps.varies]
        for lane in range(0, values.shape[1], WIDTH):
            _changes(rows, leaps.keeping, level, phases, lane, weights, values, spare)
            for e in range(phases[0], phases[1]):
                for k in range(WIDTH):
                    total = values[at(e), at(lane + k)] + spare[at(e), at(lane + k)]
                    lost = EPSILON * abs(total) * weights[0, at(lane + k)]
                    values[at(e), at(lane + k)] = total - lost
        level += 1 << power


@inline
def _changes(
    rows: Floats,
    keeping: float,
    level: int,
    phases: tuple[int, int],
    lane: int,
    weights: Floats,
    values: Floats,
    changes: Floats,
) -> None:
    """Write what one leap adds to a group of lanes. Any that is charged costs is like the first."""
    nodes, a, b, c, d = len(values), at(lane), at(lane + 1), at(lane + 2), at(lane + 3)
    largest, rate = 0.0, keeping * level + abs(weights[1, a])
    for f in range(nodes if weights[0, a] else 0):
        one = max(abs(values[f, a]), abs(values[f, b]) * weights[0, b])
        other = max(abs(values[f, c]) * weights[0, c], abs(values[f, d]) * weights[0, d])
        largest = max(largest, max(one, other))
    for phase in range(phases[0], phases[1]):
        e = at(phase)
        time, moment = rows[e, at(nodes + _TIME)], rows[e, at(nodes + _MOMENT)]
        doubt = rows[e, at(nodes + _Z_DOUBT)] * largest + rows[e, at(nodes + _TIME_DOUBT)] * rate
        doubt += rows[e, at(nodes + _MOMENT_DOUBT)] * keeping
        cost = keeping * (moment + level * time) - doubt
        first, second, third, fourth = products(rows[e], values, lane)
        changes[e, a] = first + (weights[0, a] * cost + weights[1, a] * time)
        changes[e, b] = second + (weights[0, b] * cost + weights[1, b] * time)
        changes[e, c] = third + (weights[0, c] * cost + weights[1, c] * time)
        changes[e, d] = fourth + (weights[0, d] * cost + weights[1, d] * time)
