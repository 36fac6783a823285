"""The uniformizing clock of a grid of levels."""

from __future__ import annotations

from qrgap.ctmc.decisions import stock_of
from qrgap.ctmc.skip_free.dynamics import Dynamics
from qrgap.mdp.uniformization import clock_rate


def uniform_rate(dynamics: Dynamics, top: int) -> float:
    """Return Λ for a grid that ends at level `top`."""
    return clock_rate(
        float((dynamics.demand + dynamics.switch.sum(axis=1)).max())
        + dynamics.expiry * stock_of(dynamics, top)
    )
