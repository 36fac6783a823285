"""The paper's (Q1,Q2,R1) rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from qrgap.ctmc.decisions import PRIMARY, SECONDARY, Band, Decisions, level_of
from qrgap.ctmc.inputs.checks import truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.systems.model import Model


@dataclass(frozen=True)
class QRPolicy:
    """The (Q1,Q2,R1) rule. With S = Q1 + R1:

    - in an available phase with stock ≤ R1, order up to S from the primary supplier;
    - on a change from an unavailable to an available phase, top up to S;
    - in an unavailable phase at stock 0, order Q2 from the secondary supplier.

    Parameters
    ----------
    q1 : int
        Q1 ≥ 1, the primary order quantity.
    q2 : int
        Q2 ≥ 1, the secondary order quantity.
    r1 : int
        R1 ≥ 0, the primary reorder point.
    top_up : bool
        False leaves out the top-up.
    """

    q1: int
    q2: int
    r1: int
    top_up: bool = True

    def __post_init__(self) -> None:
        vars(self).update(
            q1=whole("q1", self.q1, 1),
            q2=whole("q2", self.q2, 1),
            r1=whole("r1", self.r1, 0),
            top_up=truth("top_up", self.top_up),
        )

    @property
    def up_to(self) -> int:
        """S = Q1 + R1."""
        return self.q1 + self.r1

    @property
    def case(self) -> int:
        """The paper's Case: 1 if Q2 < R1, 2 if R1 ≤ Q2 ≤ S, and 3 if Q2 > S."""
        return 1 if self.q2 < self.r1 else 2 if self.q2 <= self.up_to else 3

    def decisions(self, model: Model) -> Decisions:
        """Return the rule's choices in `model`."""
        top = max(self.up_to, self.q2)
        if model.capacity is not None and top > model.capacity:
            raise InputError(
                f"The rule {self} orders up to {top}, above the capacity of {model.capacity}. "
                "Keep Q1 + R1 and Q2 within the capacity."
            )
        phases, stock_out = model.all_phases, level_of(model, 0)
        up_to, lot = level_of(model, self.up_to), level_of(model, self.q2)
        check_states(max(up_to, lot), len(phases), f"The rule {self}")
        points = (self.r1, self.up_to - 1) if self.top_up else (self.r1,)
        bands = (
            Band(layer, index, 0, level_of(model, point), up_to, PRIMARY)
            if phase.available
            else Band(layer, index, 0, stock_out, lot, SECONDARY)
            for layer, point in enumerate(points)
            for index, phase in enumerate(phases)
        )
        return Decisions.from_bands(bands, len(points), len(phases))

    def describe(self) -> str:
        """Return the rule in words."""
        primary = f"at {self.r1} or below order up to {self.up_to}"
        if self.q1 == 1:
            primary = f"keep stock at {self.up_to}"
        elif self.top_up:
            primary += f", and top up to {self.up_to} on every recovery"
        return (
            f"while available, {primary}; "
            f"while unavailable, wait until 0 and order {self.q2} from the secondary supplier"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the rule as it is written in a policy file."""
        return {"kind": "qr", "q1": self.q1, "q2": self.q2, "r1": self.r1, "top_up": self.top_up}

    def __str__(self) -> str:
        return f"({self.q1}, {self.q2}, {self.r1}){'' if self.top_up else ' without top-up'}"
