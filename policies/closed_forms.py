"""The paper's closed forms, for a rule in any form: itself, a name, or a method's result."""

from __future__ import annotations

from qrgap.ctmc.systems.model import Model
from qrgap.policies.named import Wanted, resolve_rule
from qrgap.policies.paper import corrected, printed


def closed_form_cost(model: Model, rule: Wanted) -> float:
    """Return a rule's cost by the paper's closed forms, corrected, without building its chain.

    It covers all three Cases of the paper's model, for any positive μ and α, equal or not.
    """
    return corrected.closed_form_cost(model, resolve_rule(model, rule))


def printed_cost(model: Model, rule: Wanted, *, slip: bool = False) -> float:
    """Return what the paper's closed forms give as printed. Often this is not the rule's cost.

    `slip` puts λ/(λ+α) for λ/(λ+μ) in equation 42 (Case 2, μ < α) and in the (Q1 + R1) bracket of
    equation 119 (Case 3, μ > α). That is not in the paper: it is inferred from its tables.
    """
    return printed.printed_cost(model, resolve_rule(model, rule), slip=slip)
