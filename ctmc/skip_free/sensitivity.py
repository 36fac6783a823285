"""The derivatives of a policy's cost with respect to the model's rates and costs.

The cost is the stationary mean of the drift b, and b is constant at the policy's own W. So the
derivative is the stationary mean of ∂b/∂p with W held fixed: for a cost, how often it is paid; for
a rate, the mean change in value that its event brings.

A state is (level of stock, phase of the supplier). W stands for the relative values, and b for a
state's cost rate plus the expected change of W. A *point* is a state just after an event, and its
*layer* says whether that was a recovery. V is the cost of the choice at a point, plus W where the
choice leads. A choice's *regret* is its V less that of a reference policy's choice.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import ORDINARY, RECOVERY, WAIT, Decisions, supplier_of, target_of
from qrgap.ctmc.numerics.arithmetic import (
    Floats,
    Numbers,
    difference,
    high_parts,
    storage_error,
)
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR
from qrgap.ctmc.skip_free.dynamics import (
    Dynamics,
    choice_costs,
    point_rates,
    purchase_cost,
    unit_cost,
)
from qrgap.ctmc.skip_free.evaluation import EvaluatedDecisions, evaluation_of
from qrgap.ctmc.skip_free.walk import NEAR_FLOOR
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.rate_keys import demand_key, switches


def _mean_jump(
    evaluated: EvaluatedDecisions, weights: Floats, phase: int, to: int, layer: int
) -> float:
    """Return Σ over levels of weight · (V − W), for one event in `phase`.

    The event is a fall of the stock if `to` is `phase`, and else a change to the phase `to`.
    """
    dynamics, decisions, values = evaluated.dynamics, evaluated.decisions, evaluated.values
    points = np.arange(1, len(values)) - (to == phase)
    column = decisions.choices[:, -layer, to]
    choice = column[np.searchsorted(decisions.starts, points, side="right") - 1]
    target = np.maximum(target_of(choice), points)
    after, before = values[target, to], values[1:, phase]
    mean = float(weights @ difference(after, before, choice_costs(dynamics, points, choice)))
    size = float(weights @ (np.abs(high_parts(after)) + np.abs(high_parts(before))))
    # Report 0 for a mean that could be all rounding error, or all due to the guard on underflow.
    noise = max(NOISE_FACTOR * storage_error(values) * size, NEAR_FLOOR)
    return mean if abs(mean) > noise else 0.0


def cost_derivatives(model: Model, evaluated: EvaluatedDecisions) -> dict[str, float]:
    """Return the derivative by each key, or by a path such as ``phases.down.rates.up``."""
    result = evaluation_of(model, evaluated)
    time, stocks = result.distribution.array, np.array(result.distribution.stocks)
    mean_stock, orders = result.means["stock"], result.action_rates
    slopes = {"demand_rate": 0.0}
    expiry = model.waste_cost * mean_stock
    for e, phase in enumerate(model.all_phases):
        fall = _mean_jump(evaluated, time[:, e], e, e, ORDINARY)
        expiry += _mean_jump(evaluated, time[:, e] * stocks, e, e, ORDINARY)
        slopes[demand_key(phase)] = slopes.get(demand_key(phase), 0.0) + fall
        for key, _, _, f, scale in switches(model, e):
            layer = RECOVERY if model.all_phases[f].available and not phase.available else ORDINARY
            slopes[key] = slopes.get(key, 0.0) + scale * _mean_jump(
                evaluated, time[:, e], e, f, layer
            )
    return slopes | {
        "holding_cost": mean_stock,
        "secondary_fixed_cost": orders["secondary"],
        "primary_fixed_cost": orders["primary"],
        "secondary_unit_cost": result.unit_rates["secondary"],
        "expiry_rate": expiry,
        "waste_cost": model.expiry_rate * mean_stock,
    }


class Difference(NamedTuple):
    """Levels `first` to `last` of one layer and phase, at which two policies choose differently."""

    layer: int
    phase: int
    first: int
    last: int
    choice: int  # WAIT, or the code of an order.
    reference: int  # The other policy's choice.
    rate: float  # How often these points are met, per unit of time.
    regret: float  # Per unit of time.


def _stretches(ours: Decisions, theirs: Decisions) -> Iterator[tuple[int, int, int, int, int, int]]:
    """Yield the first six fields of each `Difference`."""
    starts = sorted({*ours.starts.tolist(), *theirs.starts.tolist()})
    a, b = (each.at(np.array(starts)).transpose(1, 2, 0).tolist() for each in (ours, theirs))
    for layer in (0, 1):
        for phase, columns in enumerate(zip(a[-layer], b[-layer], strict=True)):
            first, current = 0, (WAIT, WAIT)
            for level, pair in zip(starts, zip(*columns, strict=True), strict=True):
                if pair != current:
                    if current[0] != current[1]:
                        yield layer, phase, first, level - 1, *current
                    first, current = level, pair


def differences(
    dynamics: Dynamics,
    decisions: Decisions,
    distribution: Floats,
    reference: Decisions,
    values: Numbers,
) -> Iterator[Difference]:
    """Yield each difference from `reference` that `decisions` ever meets.

    `distribution` is that of `decisions`. `values` is the W that measures regret, and must cover
    both policies.
    """
    met = point_rates(dynamics, distribution)
    for layer, phase, first, last, choice, other in _stretches(decisions, reference):
        rates = met[layer, first : last + 1, phase]
        if not (rate := float(rates.sum())):
            continue
        column, end = values[:, phase], first + len(rates)
        ours, theirs = (
            column[first:end] if c == WAIT else column[target_of(c)] for c in (choice, other)
        )
        regret = float((rates * difference(ours, theirs)).sum())
        for order, sign in ((choice, 1), (other, -1)):
            if order != WAIT:
                supplier, units = supplier_of(order), 0.0
                if unit_cost(dynamics, supplier):
                    units = float(rates @ (target_of(order) - np.arange(first, end)))
                regret += sign * purchase_cost(dynamics, supplier, rate, units)
        yield Difference(layer, phase, first, end - 1, choice, other, rate, regret)
