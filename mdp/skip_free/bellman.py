"""The Bellman operator, in time linear in the states, and the bounds that it proves.

    V(j, f) = min( W(j, f)                                    if waiting is allowed,
                   K1 + min over y > j of W(y, f)             if f is available,
                   K  + min over y > j of c2·(y − j) + W(y, f) )

With b the drift of W under this V (see `ctmc.skip_free.drift`), every policy has a drift of at
least b, so for any W

    min b  ≤  the optimal cost  ≤  the cost of the greedy policy  ≤  max b.

The inner minima are suffix minima, carried along as the update goes down the levels.

The grid ends at level N, but stock has no ceiling. Extend W flat above N. An order past N then
gains nothing over one up to N, so b is unchanged on the grid. Above it only the holding term
varies, and it grows, so level N + 1 stands for all the rest. A grid that is too small makes the
lower bound loose, never wrong.

W stands for the relative values, by *level* j, which counts the stock, and by *phase* f of the
primary supplier. K1 and K are the costs of a primary and a secondary order, and c2 that of a
secondary unit. A *point* is a state just after an event. Its *layer* is the last after the supplier
recovers, and otherwise the first. A *run* is a range of levels with the same choices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import WAIT, Decisions, order_to
from qrgap.ctmc.inputs.limits import UNBOUNDED
from qrgap.ctmc.numerics.arithmetic import (
    Floats,
    Integers,
    Numbers,
    add_to,
    enclose,
    high_parts,
    plus,
    roundoff,
    times,
)
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.skip_free.drift import policy_drift, state_drift
from qrgap.ctmc.skip_free.dynamics import Dynamics, fixed_cost, phase_count, unit_cost
from qrgap.ctmc.skip_free.walk import eliminate
from qrgap.mdp.iteration import Outcome
from qrgap.mdp.problem import Update

NEVER = -1


class AllowedActions(NamedTuple):
    """Allowed choices, in levels. Every point must be left at least one."""

    must_order: Integers  # [layer, phase]: waiting is allowed only above this level
    may_order: Integers  # [layer, supplier, phase]: ordering is allowed up to this level
    lowest: tuple[int, int]  # [supplier]: the least target
    highest: tuple[int, int]  # [supplier]: the largest target, or UNBOUNDED


def all_actions(dynamics: Dynamics) -> AllowedActions:
    """Allow any quantity at any stock from any supplier that delivers, up to the capacity."""
    phases = len(dynamics.demand)
    primary = [UNBOUNDED if up else NEVER for up in dynamics.available.tolist()]
    may_order = np.array(primary + [UNBOUNDED] * phases, np.int64).reshape(1, 2, phases)
    return AllowedActions(
        np.zeros((1, phases), np.int64), may_order, (1, 1), (dynamics.ceiling, dynamics.ceiling)
    )


_NO_EXCESS = np.empty((0, 0))


def bellman_update(
    dynamics: Dynamics,
    allowed: AllowedActions,
    values: Numbers,
    gain: float = 0.0,
    excess: Floats = _NO_EXCESS,
) -> Update[Decisions]:
    """Apply the operator to `values[level, phase]`, and fill `excess` with b − gain if given."""
    starts, choices, lower, upper, beyond, noise = _update(dynamics, *allowed, values, gain, excess)
    return Update(Decisions(starts, choices), lower, upper, beyond, noise)


@kernel
def _update(
    dynamics: Dynamics,
    must_order: Integers,
    may_order: Integers,
    lowest: tuple[int, int],
    highest: tuple[int, int],
    values: Numbers,
    gain: float,
    excess: Floats,
) -> tuple[Integers, Integers, float, float, float, float]:
    """Go down the levels. Return the greedy policy's runs, and the four numbers of an `Update`."""
    top, layers, phases = len(values) - 1, len(must_order), phase_count(dynamics)
    points = np.zeros((2, layers, phases), values.dtype)
    errors = np.zeros((2, layers, phases))
    # By supplier and phase: the least of unit cost · y + W(y) over the levels passed, and its y.
    least = np.zeros((2, phases), values.dtype)
    target = np.zeros((2, phases), np.int64)
    # Runs fill these from the end. Pages that are never touched cost no memory.
    starts = np.empty(top + 2, np.int64)
    choices = np.empty((top + 2, layers, phases), np.int64)
    run = top + 1
    for layer in range(layers):
        for f in range(phases):
            points[(top + 1) & 1, layer, f] = values[top, f]
            choices[run, layer, f] = WAIT
    lower, upper, beyond, noise = np.inf, -np.inf, np.inf, 0.0
    for level in range(top, -1, -1):
        changed = False
        for f in range(phases):
            for layer in range(layers):
                value, error, choice = _minimize(
                    dynamics, must_order, may_order, values, least, target, level, layer, f
                )
                points[level & 1, layer, f], errors[level & 1, layer, f] = value, error
                choices[run - 1, layer, f] = choice
                changed |= choice != choices[run, layer, f]
            for supplier in range(2):
                if lowest[supplier] <= level <= highest[supplier]:
                    value = values[level, f]
                    if unit_cost(dynamics, supplier) > 0.0:
                        per_unit = plus(times(value, 0.0), unit_cost(dynamics, supplier))
                        value = plus(value, times(per_unit, level))
                    if target[supplier, f] == 0 or plus(value, -least[supplier, f]).real <= 0.0:
                        least[supplier, f], target[supplier, f] = value, level
        run -= changed
        starts[run] = level
        for e in range(phases):
            drift, error = state_drift(
                dynamics, level + 1, e, values[min(level + 1, top), e], points, errors
            )
            if len(excess) and level < top:
                excess[level + 1, e] = plus(drift, -gain).real
            low, high = enclose(drift, error)
            if dynamics.counted[e] and level < top:
                lower, upper, noise = min(lower, low), max(upper, high), max(noise, error)
            elif dynamics.counted[e] and max(highest[0], highest[1]) > top:
                beyond = min(beyond, low)
    return starts[run:].copy(), choices[run:].copy(), lower, upper, beyond, noise


@inline
def _minimize(
    dynamics: Dynamics,
    must_order: Integers,
    may_order: Integers,
    values: Numbers,
    least: Numbers,
    target: Integers,
    level: int,
    layer: int,
    f: int,
) -> tuple[float, float, int]:
    """Return V at a point, its error, and the choice.

    The error bounds the distance from V to both the true minimum and the choice's true value.
    Within rounding, waiting wins a tie, and then the primary supplier.
    """
    best, error, choice = values[level, f], 0.0, WAIT
    forced = level <= must_order[layer, f]
    for supplier in range(2):
        if level <= may_order[layer, supplier, f] and target[supplier, f] > 0:
            fixed, unit = fixed_cost(dynamics, supplier), unit_cost(dynamics, supplier)
            value = plus(least[supplier, f], fixed)
            if unit > 0.0:
                value = plus(value, times(plus(times(value, 0.0), -unit), level))
            size = abs(least[supplier, f].real) + fixed + 2.0 * unit * len(values)
            # Without a unit cost, adding the fixed cost is the only rounding.
            slack = (3.0 if unit > 0.0 else 1.0) * roundoff(value) * size
            lead = plus(value, -best).real
            if (forced and choice == WAIT) or lead < -(slack + error):
                best, error, choice = value, slack, order_to(target[supplier, f], supplier)
            else:
                error = max(error, slack - lead)
    return best, error, choice


_TILT = 1e-13  # W is raised by this share of its size per level, so that a lower target wins a tie.


def least_ordering(dynamics: Dynamics, outcome: Outcome[Decisions], upper: float) -> Decisions:
    """Return the tied policy that orders least, if it is proved to cost at most `upper`.

    Otherwise return the outcome's own policy.
    """
    values, own = outcome.values, outcome.policy
    if not outcome.bounds.within(TOLERANCE):
        return own
    sizes = np.abs(high_parts(values)).max(axis=0)
    # W may be 0 everywhere, and its error is then on the scale of the cost between two demands.
    scale = (
        np.maximum(sizes, sizes[dynamics.counted].max())
        + upper / dynamics.demand[dynamics.counted].max()
    )
    tilted = values.copy()
    add_to(tilted, np.outer(np.arange(len(values)), _TILT * scale))
    least = bellman_update(dynamics, all_actions(dynamics), tilted).greedy
    if list(least.bands()) == list(own.bands()):
        return own
    gains = eliminate(dynamics, least).gains
    gains = gains[~np.isnan(gains)]
    if len(gains) > 1:
        return own
    highest = policy_drift(dynamics, *least, values, outcome.gain, np.zeros(values.shape))[1]
    # An evaluated gain of 0 is exact.
    return least if highest <= upper or gains[0] == 0.0 else own
