"""The drift b of any relative values W, with a bound on its rounding error.

    b(x, e) = (h + θ·waste_cost)·x + Σ over events to (j, f) of rate · (V(j, f) − W(x, e))

The state is the stock x and the supplier's phase e. h is the holding cost and θ the expiry rate. A
*level* counts stock so that time passes from level 1 up. A *point* is a state just after an event,
and its *layer* says whether that event was the supplier's recovery.

V is the value of the choice made at the point: W(j, f) for waiting, and the order's cost plus W at
its target for ordering. The stationary mean of b is the policy's cost whatever W is, so that cost
lies between the least and the largest b over a set of states that the policy never leaves. Every
bound in qrgap is of this kind.

Each term of b takes at most 3 roundings and the sum at most phases + 2 more. `roundoff` is twice
the unit error, which covers the second-order terms and the rounding of the error bound itself.
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.decisions import ORDINARY, WAIT, stock_of, supplier_of, target_of
from qrgap.ctmc.numerics.arithmetic import (
    UNDERFLOW,
    Floats,
    Integers,
    Number,
    Numbers,
    enclose,
    plus,
    roundoff,
    times,
)
from qrgap.ctmc.numerics.compiled import inline, kernel
from qrgap.ctmc.skip_free.dynamics import Dynamics, fixed_cost, layer_after, phase_count, unit_cost


@inline
def state_drift(
    dynamics: Dynamics, level: int, e: int, value: Number, points: Numbers, errors: Floats
) -> tuple[Number, float]:
    """Return b at a state whose W is `value`, and a bound on its error.

    `points[level & 1, layer, phase]` is V at this level, and the other half is V one level down.
    `errors` bounds the error of each.
    """
    layers, phases = points.shape[1], phase_count(dynamics)
    stock, here, below = stock_of(dynamics, level), level & 1, 1 - (level & 1)
    zero = times(value, 0.0)
    # Differences, not values: W reaches 1e9 while b must be exact to 1e-6.
    fall = plus(points[below, ORDINARY, e], -value)
    drift = plus(times(plus(zero, dynamics.holding), stock), times(fall, dynamics.demand[e]))
    size = dynamics.holding * stock + abs(fall.real) * dynamics.demand[e]
    error = errors[below, ORDINARY, e] * (dynamics.demand[e] + dynamics.expiry * stock)
    if dynamics.expiry > 0.0:
        drift = plus(drift, times(times(plus(fall, dynamics.waste), dynamics.expiry), stock))
        size += (abs(fall.real) + dynamics.waste) * dynamics.expiry * stock
    for f in range(phases):
        rate = dynamics.switch[e, f]
        if rate > 0.0:
            layer = layer_after(dynamics, e, f, layers)
            term = times(plus(points[here, layer, f], -value), rate)
            drift = plus(drift, term)
            size += abs(term.real)
            error += errors[here, layer, f] * rate
    return drift, error + (phases + 5) * roundoff(value) * size + UNDERFLOW


@kernel
def policy_drift(
    dynamics: Dynamics,
    starts: Integers,
    choices: Integers,
    values: Numbers,
    gain: float,
    excess: Floats,
) -> tuple[float, float, float]:
    """Return bounds on a policy's cost, and the largest rounding error of a b among them.

    The policy makes `choices[r, layer, phase]` from level `starts[r]` up to the next start.
    `values` is W by [level, phase], and `excess` is filled with b − gain.
    """
    runs, layers, phases = len(starts), choices.shape[1], phase_count(dynamics)
    points = np.zeros((2, layers, phases), values.dtype)
    errors = np.zeros((2, layers, phases))
    lower, upper, noise, run = np.inf, -np.inf, 0.0, 0
    for level in range(len(values)):
        if run + 1 < runs and starts[run + 1] == level:
            run += 1
        for layer in range(layers):
            for f in range(phases):
                value, error, order = values[level, f], 0.0, choices[run, layer, f]
                if order != WAIT:
                    # `order_cost`, in the precision of W and with its rounding error.
                    target, supplier = target_of(order), supplier_of(order)
                    value = values[target, f]
                    paid = plus(times(value, 0.0), unit_cost(dynamics, supplier))
                    paid = plus(times(paid, target - level), fixed_cost(dynamics, supplier))
                    roundings = 3.0 if unit_cost(dynamics, supplier) > 0.0 else 1.0
                    error = roundoff(value) * (abs(value.real) + roundings * paid.real)
                    value = plus(value, paid)
                points[level & 1, layer, f], errors[level & 1, layer, f] = value, error
        for e in range(phases if level > 0 else 0):
            drift, error = state_drift(dynamics, level, e, values[level, e], points, errors)
            excess[level, e] = plus(drift, -gain).real
            if dynamics.counted[e]:
                low, high = enclose(drift, error)
                lower, upper, noise = min(lower, low), max(upper, high), max(noise, error)
    return lower, upper, noise
