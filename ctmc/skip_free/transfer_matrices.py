"""Transfer matrices: what a run of levels with no change of rule does to W, in one product.

Let y(x) hold W(x, e) for each phase, the unavailable ones first, and then one more *node* for each
available phase: the value of ordering from the primary supplier in it. Over the levels a + 1 to
a + n, where time is charged at −g,

    y(a + n) = y(a) + Z·y(a) + keeping·(moment + a·time) − g·time.

`time` is the expected time until stock falls to a or an order is placed, and `moment` is that time
weighted by the level less a. In a matrix of the kind ORDERS a recovery leads to an order, and in
one of the kind WAITS it does not. A matrix is stored for each n that is a power of 2 and each
multiple a of n, so any run of levels takes a few dozen. Without expiry one serves for every a.

Each row also holds three error bounds: for its Z in all, for its time and for its moment, rounding
in their use included. Those of one level come from the residual of its equations, so the solver is
not trusted, and those of longer runs follow from the triangle inequality.

W stands for the relative values of the states, and g for a trial average cost. A state is a *level*
x, which counts the stock, and a *phase* e of the primary supplier. A *recovery* is a change from an
unavailable phase to an available one. `keeping` is the cost rate of one unit in stock.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import EPSILON, UNDERFLOW, Floats, Integers
from qrgap.ctmc.numerics.compiled import WIDTH, at, codes, inline, products
from qrgap.ctmc.skip_free.dynamics import Dynamics

ORDERS, WAITS = codes(2)

# The columns that follow Z. A row's *entries* are those before its three error bounds.
_TIME, _MOMENT, _Z_ERROR, _TIME_ERROR, _MOMENT_ERROR = range(5)
_EXTRA_COLUMNS, _ERROR_COLUMNS = 5, 3
_CHUNK = 1024  # Matrices that are built together. More would not stay in the processor's cache.
_MOST_NUMBERS = 60_000_000  # In all the matrices: 480 MB.
_MATRICES_PER_LEVEL = 4  # With expiry: two kinds, each with 1 + 1/2 + 1/4 + … per level.
_SMALL_RESIDUAL = 0.25  # Below this residual, an exact time is less than twice the computed one.


class TransferMatrices(NamedTuple):
    """The matrices of a model's closed class of phases, in which stock never rests at 0."""

    rows: Floats  # [kind, matrix, phase, column]
    firsts: Integers  # [log₂ n]: the matrix with a = 0
    varies: int  # How far apart the matrices for a and a + n are: 1 with expiry, and otherwise 0.
    downs: int  # The number of unavailable phases.
    keeping: float


def highest_top(dynamics: Dynamics) -> int:
    """Return the highest level whose matrices fit in memory: 0 unless supply comes and goes."""
    phases = int(dynamics.counted.sum())
    ups = int((dynamics.counted & dynamics.available).sum())
    stock_falls = dynamics.demand[dynamics.counted].sum() + dynamics.expiry > 0
    if ups in (0, phases) or not stock_falls:
        return 0
    if not dynamics.expiry:
        return UNBOUNDED
    return _MOST_NUMBERS // (_MATRICES_PER_LEVEL * phases * (phases + ups + _EXTRA_COLUMNS))


@np.errstate(over="ignore", invalid="ignore")  # An error bound that overflows proves nothing.
def transfer_matrices(dynamics: Dynamics, top: int) -> TransferMatrices:
    """Return the matrices up to level `top`."""
    kept = np.flatnonzero(dynamics.counted)
    kept = kept[np.argsort(dynamics.available[kept], kind="stable")]
    phases = len(kept)
    downs = int((~dynamics.available[kept]).sum())
    nodes = 2 * phases - downs
    varies = 1 if dynamics.expiry > 0 else 0
    counts = [top >> power if varies else 1 for power in range(top.bit_length())]
    firsts = np.cumsum([0, *counts])
    rows = np.empty((2, firsts[-1], phases, nodes + _EXTRA_COLUMNS))
    for kind in (ORDERS, WAITS):
        rates = np.zeros((phases, nodes))
        rates[:, :phases] = dynamics.switch[np.ix_(kept, kept)]
        if kind == ORDERS:
            rates[:downs, phases:] = rates[:downs, downs:phases]
            rates[:downs, downs:phases] = 0.0
        np.fill_diagonal(rates, -rates.sum(axis=1))
        by_length = np.split(rows[kind], firsts[1:-1])
        for power, matrices in enumerate(by_length):
            for first in range(0, len(matrices), _CHUNK):
                last = min(first + _CHUNK, len(matrices))
                if power:
                    halves = by_length[power - 1][2 * first : 2 * last]
                    entries, errors = _joined(halves[::2], halves[varies::2], 2 ** (power - 1))
                else:
                    expiries = dynamics.expiry * np.arange(first + 1, last + 1)[:, None]
                    entries, errors = _one_level(rates, dynamics.demand[kept] + expiries)
                # Using a row takes a product with a term for each node, and a few more steps.
                in_use = (nodes + 8) * EPSILON * _sizes(entries)
                matrices[first:last, :, :-_ERROR_COLUMNS] = entries
                matrices[first:last, :, -_ERROR_COLUMNS:] = errors + in_use
    return TransferMatrices(rows, firsts, varies, downs, dynamics.keeping)


def _sizes(entries: Floats) -> Floats:
    """Return for each row the absolute sum of its Z, its absolute time and its absolute moment."""
    columns = entries.shape[-1]
    # One product is much quicker than sums along a short axis.
    sum_for_column = np.eye(3)[[0] * (columns - 2) + [1, 2]]
    sums = np.abs(entries).reshape(-1, columns) @ sum_for_column
    return sums.reshape(*entries.shape[:-1], 3)


def _one_level(rates: Floats, falls: Floats) -> tuple[Floats, Floats]:
    """Solve M·Z = `rates` and M·time = 1, where M = diag(falls) − the rates between phases.

    Return Z with the time and the moment, and their error bounds. M⁻¹ is not negative and its rows
    add up to the time, so an error is at most time · residual.
    """
    phases = len(rates)
    wanted = np.hstack([rates, np.ones((phases, 2))])
    system = falls[:, :, None] * np.eye(phases) - rates[:, :phases]
    try:
        entries = np.linalg.inv(system) @ wanted
    except np.linalg.LinAlgError:
        entries = np.full((len(falls), *wanted.shape), np.nan)
    rounding = (phases + 4) * EPSILON * (np.abs(system) @ _sizes(entries) + _sizes(wanted))
    residuals = _sizes(system @ entries - wanted) + rounding + UNDERFLOW
    worst = residuals.max(axis=1, keepdims=True)
    # The exact time is at most the computed one over 1 − its residual. NaN proves nothing.
    time, time_residual = entries[..., -2:-1], worst[..., 1:2]
    longest_time = np.where(time_residual < _SMALL_RESIDUAL, 2 * time, np.nan)
    return entries, longest_time * worst


def _joined(lower: Floats, upper: Floats, length: int) -> tuple[Floats, Floats]:
    """Return the entries and error bounds for a `lower` run of this `length`, and then an `upper`.

    The upper run's Z acts on what the lower run leaves, and its moment starts `length` higher.
    """
    phases = lower.shape[1]
    first, first_errors = lower[..., :-_ERROR_COLUMNS], lower[..., -_ERROR_COLUMNS:]
    second, second_errors = upper[..., :-_ERROR_COLUMNS], upper[..., -_ERROR_COLUMNS:]
    onward = second[..., :phases]
    entries = first + second + onward @ first
    entries[..., -1] += length * second[..., -2]

    rebased = np.array([[1, 0, 0], [0, 1, length], [0, 0, 1.0]])  # Adds length · time to a moment.
    first_sizes = _sizes(first)
    terms = first_sizes + _sizes(second) @ rebased + np.abs(onward) @ first_sizes
    rounding = (phases + 4) * EPSILON * terms
    largest = (first_sizes + first_errors).max(axis=1, keepdims=True)
    carried = np.abs(np.eye(phases) + onward) @ first_errors + second_errors[..., :1] * largest
    errors = carried + second_errors @ rebased + rounding + UNDERFLOW
    return entries, errors * (1 + 1e-9)  # The factor covers the rounding of the errors.


@inline
def carry(
    matrices: TransferMatrices,
    kind: int,
    level: int,
    end: int,
    phases: tuple[int, int],
    weights: Floats,
    values: Floats,
    spare: Floats,
) -> None:
    """Carry `values[node, lane]` from `level` up to `end`, in a range of `phases`.

    A *lane* is one column of values. It is charged `weights[0]` of the costs, and `weights[1]` for
    each unit of time. One that is charged the costs loses the error bounds too, so it ends at or
    below its exact value. `spare` is room to work in.
    """
    while level < end:
        power = 0  # Of the longest stored run that starts here and fits.
        while not level >> power & 1 and level + (2 << power) <= end:
            power += 1
        rows = matrices.rows[kind, matrices.firsts[power] + (level >> power) * matrices.varies]
        for lane in range(0, values.shape[1], WIDTH):
            _changes(rows, matrices.keeping, level, phases, lane, weights, values, spare)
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
    """Write to `changes` what the matrix `rows` adds to the four lanes from `lane` on.

    Any of the four that is charged costs has the same weights as the first.
    """
    nodes = len(values)
    a, b, c, d = at(lane), at(lane + 1), at(lane + 2), at(lane + 3)
    largest_rate = keeping * level + abs(weights[1, a])
    largest_value = 0.0
    for f in range(nodes if weights[0, a] else 0):
        one = max(abs(values[f, a]), abs(values[f, b]) * weights[0, b])
        other = max(abs(values[f, c]) * weights[0, c], abs(values[f, d]) * weights[0, d])
        largest_value = max(largest_value, max(one, other))
    for phase in range(phases[0], phases[1]):
        e = at(phase)
        time, moment = rows[e, at(nodes + _TIME)], rows[e, at(nodes + _MOMENT)]
        error = rows[e, at(nodes + _Z_ERROR)] * largest_value
        error += rows[e, at(nodes + _TIME_ERROR)] * largest_rate
        error += rows[e, at(nodes + _MOMENT_ERROR)] * keeping
        cost = keeping * (moment + level * time) - error
        first, second, third, fourth = products(rows[e], values, lane)
        changes[e, a] = first + (weights[0, a] * cost + weights[1, a] * time)
        changes[e, b] = second + (weights[0, b] * cost + weights[1, b] * time)
        changes[e, c] = third + (weights[0, c] * cost + weights[1, c] * time)
        changes[e, d] = fourth + (weights[0, d] * cost + weights[1, d] * time)
