"""A finite MDP with the same optimum, for tools that need one."""

from __future__ import annotations

from typing import NamedTuple

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.inputs.checks import whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.mdp.engine import FiniteMDP
from qrgap.policies.optimal import Solution


class Finite(NamedTuple):
    """An MDP. Where the state is (stock, phase), it has a ceiling and the stock that is needed."""

    mdp: FiniteMDP
    ceiling: int | None = None
    needed: int | None = None


def finite_mdp(optimal: Solution, max_stock: int | None) -> Finite:
    """Return the MDP of a solved system, on a box that holds its optimal policy."""
    if isinstance(optimal._choices, Decisions):
        ceiling = stock_ceiling(optimal, max_stock)
        return Finite(optimal._optimum.finite(ceiling), ceiling, highest_stock(optimal))
    if max_stock is not None:
        raise InputError(
            "max_stock is a ceiling for a model whose state is (stock, phase) alone. This MDP "
            "keeps the ranges on which it was solved, so leave max_stock out."
        )
    return Finite(optimal._optimum.finite(None))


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
