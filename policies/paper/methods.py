"""What the paper's methods share: their result, and the rules that they may choose from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qrgap.ctmc.decisions import stock_of
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.systems.model import Model
from qrgap.policies.qr.rule import QRPolicy

# One cost counts as lower than another only by more than this fraction, so that rounding error
# never picks between rules that tie.
TIE = 1e-12


class Move(NamedTuple):
    """A rule that Algorithm 1 moved to, the step that led there, and its objective."""

    step: int
    q1: int
    q2: int
    r1: int
    objective: float


@dataclass(frozen=True)
class MethodResult:
    """The rule that one of the paper's methods gives. `compare` bounds its gap.

    Attributes
    ----------
    name : str
        "naive", "traditional", "heuristic" or "enumeration".
    policy : QRPolicy
    settings : mapping
        Every option of the method, with defaults filled in.
    approximate_cost : float or None
        For the naive method, the cost by the paper's equation 5. It is not the true cost.
    evaluations : int
        The rules that were priced on the way.
    trace : tuple of Move
        For the heuristic: the start, with a step of 0, and then every move.
    stalls : int
        For the heuristic: how often rounding left the step as it was, so that 1 was taken off.
    """

    name: str
    policy: QRPolicy
    settings: Mapping[str, Any] = field(default_factory=dict)
    approximate_cost: float | None = None
    evaluations: int = 0
    trace: tuple[Move, ...] = field(default=(), repr=False)
    stalls: int = 0


def stock_limit(model: Model) -> int:
    """Return the most that a rule may order up to, by the capacity and the limit on states."""
    limit = stock_of(model, MAX_STATES // len(model.all_phases))
    return min(limit, model.capacity or limit)


def paper_rates(model: Model, subject: str) -> tuple[float, float, float]:
    """Return λ, μ and α, or refuse a model that lacks the paper's two phases."""
    phases = sorted(model.all_phases, key=lambda phase: not phase.available)
    demands = {model.demand_in(phase) for phase in phases}
    if [phase.available for phase in phases] != [True, False] or len(demands) > 1:
        raise InputError(
            f"{subject} is defined only for the paper's two phases, one available and one "
            "unavailable, with one demand rate. Give disruption_rate and recovery_rate in place "
            'of phases, or use "heuristic" or "best-qr".'
        )
    up, down = phases
    return demands.pop(), up.rates.get(down.name, 0.0), down.rates.get(up.name, 0.0)
