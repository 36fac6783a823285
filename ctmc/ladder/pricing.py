"""The cost of given decisions: computed by the walk, proved by the drift, refined if need be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import ConvergenceError, UnfitPolicy
from qrgap.ctmc.ladder.drift import policy_drift
from qrgap.ctmc.ladder.dynamics import Dynamics, dynamics_of
from qrgap.ctmc.ladder.walk import Elimination, eliminate, occupancy, relative_values
from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Numbers, add_to, to_pairs
from qrgap.ctmc.numerics.bounds import NOISE_FACTOR, TOLERANCE, Bounds
from qrgap.ctmc.systems.model import Model

_REFINEMENTS = 12


@dataclass(frozen=True, eq=False)
class Priced:
    """A policy's decisions with their proved cost, and the relative values that prove it."""

    dynamics: Dynamics
    decisions: Decisions
    record: Elimination
    cost: float
    bounds: Bounds
    values: Numbers

    def distribution(self) -> Floats:
        """Return the stationary distribution by [level, phase]."""
        return occupancy(self.dynamics, self.decisions, self.record, cheapest_root(self.record))


def cheapest_root(record: Elimination) -> int:
    """Return the target that is the root of the class with the least gain."""
    return int(np.where(np.isnan(record.gains), np.inf, record.gains).argmin())


def refine(
    d: Dynamics, decisions: Decisions, gain: float, values: Numbers, tolerance: float = 0.0
) -> tuple[Numbers, Bounds, float]:
    """Return a more accurate W, the policy's bounds, and the rounding error of b. W is reused.

    This is iterative refinement: the walk, with the excess b − gain as its cost rate, gives the
    correction to W. It ends when the bounds are within `tolerance`. If float64 cannot get there, W
    becomes double-double, and it ends when the excess no longer falls.
    """
    excess = np.zeros(values.shape)
    previous = np.inf
    for remaining in range(_REFINEMENTS, -1, -1):
        lower, upper, noise = policy_drift(d, *decisions, values, gain, excess)
        bounds = Bounds(max(lower, 0.0), upper)
        if bounds.within(tolerance) or not remaining:
            break
        spread = excess[1:].max() - excess[1:].min()
        stuck = not 2 * noise < spread < previous / 2
        if np.iscomplexobj(values) and stuck:
            break
        if not np.iscomplexobj(values) and (stuck or 2 * noise >= tolerance * gain):
            values, previous = to_pairs(values), np.inf
            continue
        record = eliminate(d, decisions, excess)
        change, _, correction = relative_values(d, decisions, record, len(values) - 1, excess)
        add_to(values, correction)
        gain, previous = gain + change, spread
    return values, bounds, noise + 2 * EPSILON * abs(gain)


def price(model: Model, decisions: Decisions, tolerance: float = TOLERANCE / 10) -> Priced:
    """Price `decisions` with bounds within `tolerance`, or as tight as rounding allows."""
    d = dynamics_of(model)
    record = eliminate(d, decisions)
    gain, classes, values = relative_values(d, decisions, record, decisions.top)
    if classes > 1:
        raise UnfitPolicy(_several_classes(model, d, decisions, record))
    values, bounds, noise = refine(d, decisions, gain, values, tolerance)
    if gain == 0.0:
        # The walk adds only non-negative terms and never underflows, so this 0 is exact.
        bounds = Bounds(0.0, 0.0)
    if not (bounds.within(TOLERANCE) or bounds.width <= _blur(d, values, noise)):
        raise ConvergenceError(
            "The policy's chain is too close to having several recurrent classes to be priced: "
            f"its cost lies between {' and '.join(bounds.outward())}. "
            "Remove the orders that hold stock in a range that it almost never leaves.",
            bounds.lower,
            bounds.upper,
        )
    return Priced(d, decisions, record, bounds.clip(gain), bounds, values)


def resolution(d: Dynamics, values: Numbers) -> float:
    """Return the error in b that comes from storing W in its precision."""
    unit = EPSILON**2 if np.iscomplexobj(values) else EPSILON
    events = float((d.demand + d.switch.sum(axis=1)).max()) + d.expiry * len(values)
    return unit * events * float(np.abs(values.real[:, d.counted]).max())


def _blur(d: Dynamics, values: Numbers, noise: float) -> float:
    return min(NOISE_FACTOR * (noise + resolution(d, values)), gain_scale(d))


def gain_scale(d: Dynamics) -> float:
    """Return a cost rate that is negligible in the model. Rounding may blur only smaller ones.

    This tells a cost that is itself below rounding from relative values that have blown up.
    """
    events = d.demand.max() + d.switch.sum(axis=1).max() + d.expiry
    orders = d.primary_fixed + d.secondary_fixed + d.premium + d.waste
    return float(TOLERANCE * (d.holding + events * orders))


def _several_classes(model: Model, d: Dynamics, decisions: Decisions, record: Elimination) -> str:
    roots = np.flatnonzero(~np.isnan(record.gains))
    named = []
    for root in roots[:4]:
        stocks = np.flatnonzero(occupancy(d, decisions, record, root).any(axis=1)) - d.empty
        level, phase = divmod(record.targets[root], len(d.demand))
        named.append(
            f"stock {stocks[0]} to {stocks[-1]} (with the state ({level - d.empty}, "
            f"{shown(model.phase_names[phase])}), cost {record.gains[root]:.6g})"
        )
    return (
        f"The policy has {len(roots)} recurrent classes, so its cost depends on the start: "
        f"{'; '.join(named)}{'; and more' if len(roots) > 4 else ''}. "
        "Change an order so that one class leads into the other."
    )
