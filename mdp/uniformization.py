"""Uniformization: the continuous-time problem as one in discrete steps.

Let a clock tick at a rate Λ above every state's total rate of events. At a tick an event happens
with probability rate/Λ, and otherwise nothing does and no action may be taken. A step costs the
cost rate over Λ, plus any event and action. Every policy keeps its stationary distribution, and its
cost per unit of time is Λ times its cost per step. One step of value iteration is W ← W + b/Λ.

W stands for the relative values, and b for a state's cost rate plus the expected change of W.
"""

from __future__ import annotations

# The chance of an idle tick makes every chain aperiodic. A larger one damps a pure cycle sooner,
# but slows everything else in proportion.
_HEADROOM = 1.25


def clock_rate(busiest: float) -> float:
    """Return Λ, given the largest total rate of events in any state."""
    return _HEADROOM * busiest if busiest else 1.0
