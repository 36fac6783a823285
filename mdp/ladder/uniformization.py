"""Uniformization: the continuous-time problem as one in discrete steps.

Let a clock tick at a rate Λ above every state's total rate of events. At a tick an event happens
with probability rate/Λ, and otherwise nothing does and no order may be placed. A step costs the
cost rate over Λ, plus any order. Every policy keeps its stationary distribution, and its cost per
unit of time is Λ times its cost per step. One sweep of value iteration is W ← W + b/Λ.
"""

from __future__ import annotations

from qrgap.ctmc.ladder.dynamics import Dynamics

# The chance of an idle tick makes every chain aperiodic. A larger one damps a pure cycle sooner,
# but slows everything else in proportion.
_HEADROOM = 1.25


def uniform_rate(d: Dynamics, top: int) -> float:
    """Return Λ for a grid that ends at level `top`."""
    busiest = float((d.demand + d.switch.sum(axis=1)).max())
    return _HEADROOM * (busiest + d.expiry * (top - d.empty))
