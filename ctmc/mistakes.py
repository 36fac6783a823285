"""The ways in which a policy's decision can differ from the optimal one.

The *regret* of a decision is its value under the optimal relative values, less that of the optimal
decision at the same *point*, or state just after an event. For any policy,

    its cost − the optimal cost = Σ over points of (how often it meets the point) · regret.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

TOO_LATE, TOO_EARLY, TOO_LITTLE, TOO_MUCH = "too late", "too early", "too little", "too much"
KINDS = TOO_LATE, TOO_EARLY, TOO_LITTLE, TOO_MUCH
WRONG_SUPPLIER, WRONG_ACTION = "wrong supplier", "wrong action"
ABOVE_THE_TARGET = "above the target"


@dataclass(frozen=True)
class Mistake:
    """One kind of mistake in one kind of place.

    Attributes
    ----------
    phase : str or None
        For a `Model`, the phase in which the decision is taken.
    kind : str
        "too late" waits where the optimum acts, and "too early" is the reverse. Where both act, it
        is "wrong supplier" ("wrong action" in a `System` or a `Network`) if they differ in that,
        else "too little" or "too much". With a fill rate target, "above the target" is the cost of
        serving more than it asks, in no one phase.
    on_recovery : bool
        For a `Model`, whether the decision follows a recovery, as a rule's top-up does.
    rate : float
        How often the mistake is made, per unit of time.
    cost : float
        What it costs per unit of time.
    action, event : str or None
        For a `System`, the action that is missed or misused, and the event before it.
    where : mapping of str to (least, greatest), or None
        For a `System`, the range of each variable over the states in which it is made.
    """

    phase: str | None
    kind: str
    on_recovery: bool
    rate: float
    cost: float
    action: str | None = None
    event: str | None = None
    where: Mapping[str, tuple[int, int]] | None = None

    def __hash__(self) -> int:
        return hash((self.phase, self.kind, self.on_recovery, self.action, self.event))
