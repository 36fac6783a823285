"""The uniformizing clock of a grid of levels."""

from __future__ import annotations

from qrgap.ctmc.ladder.dynamics import Dynamics
from qrgap.mdp.uniformization import clock_rate


def uniform_rate(d: Dynamics, top: int) -> float:
    """Return Λ for a grid that ends at level `top`."""
    return clock_rate(float((d.demand + d.switch.sum(axis=1)).max()) + d.expiry * (top - d.empty))
