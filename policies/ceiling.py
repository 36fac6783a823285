"""A stock ceiling that suffices, for tools that need a finite MDP."""

from __future__ import annotations

from qrgap.ctmc.inputs.checks import whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.policies.optimal import Solution


def highest_stock(optimal: Solution) -> int:
    """Return the highest stock that the optimal policy orders up to in a phase that recurs."""
    transient = optimal.model.transient_phases
    return int(max(row.up_to for row in optimal.policy.orders if row.phase not in transient))


def stock_ceiling(optimal: Solution, max_stock: int | None) -> int:
    """Return `max_stock`, or by default a quarter more than the optimum needs.

    The optimal policy fits under either, and the lower bound holds with no ceiling. So the optimum
    of the finite MDP lies between the same bounds.
    """
    needed, capacity = highest_stock(optimal), optimal.model.capacity
    ceiling = (
        needed + max(5, needed // 4) if max_stock is None else whole("max_stock", max_stock, 1)
    )
    if ceiling < needed:
        raise InputError(
            f"max_stock is {ceiling}, but the optimal policy orders up to {needed}. Give at least "
            "that, or give the model a capacity."
        )
    return min(ceiling, capacity or ceiling)
