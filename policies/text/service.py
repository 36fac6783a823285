"""Lead times, stock-outs and targets in words: what a result assumes, and how it mixes."""

from __future__ import annotations

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.formatting import number
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.supply import BACKORDERED, SERVED
from qrgap.policies.optimal import Solution

MIXED_NAMES = "first policy", "second policy"
ONE_IN_TRANSIT = "Assumed: each supplier has at most one order in transit"
STAGES_SEEN = (
    "The optimum sees the stage that an order has reached. If you cannot, a gap is only an upper "
    "bound on what can be saved."
)
IDLE_STAGES = (
    "lead_time_stages has no effect, since there is no primary_lead_time or secondary_lead_time."
)
ONLY_WITH_TOP_UP = (
    "Only rules with the top-up were searched. In this model one without it may cost less, though "
    "a primary order is free: try --no-top-up, or top_up=False."
)
# A supplier of less than this share of the units is in effect never used.
_NEGLIGIBLE = 1e-7


def can_run_out(model: object) -> bool:
    """Return whether demand can be lost or backordered."""
    return isinstance(model, Model) and model.stock_outs != SERVED


def is_mixed(optimal: Solution) -> bool:
    """Return whether the optimum takes two policies."""
    return len(optimal.mixture) > 1


def share_text(share: float) -> str:
    """Return a share as a percentage, which is 100% only if nothing is left."""
    text = number(100 * share, 6)
    return "> 99.9999%" if text == "100" and share < 1 else f"{text}%"


def optimal_figure(optimal: Solution, key: str) -> float | None:
    """Return the optimum's figure that an `Evaluation` calls `key`, or None if it has none."""
    if not isinstance(optimal.model, Model):
        return None
    if key in ("fill_rate", "stock_out_cost") and not can_run_out(optimal.model):
        return float(key == "fill_rate")
    shares = [each.share for each in optimal.mixture] or [1.0]
    pairs = zip(shares, optimal._evaluations, strict=True)
    return float(sum(share * getattr(evaluation, key) for share, evaluation in pairs))


def optimal_name(optimal: Solution) -> str:
    """Return what `optimal.policy` is, where it is shown alone."""
    return "the optimal mixture's first policy" if is_mixed(optimal) else "the optimal policy"


def which_policy(optimal: Solution) -> str:
    """Return a sentence for a file that holds `optimal.policy`, or "" if that is the optimum."""
    if not is_mixed(optimal):
        return ""
    return (
        "The optimum mixes two policies. This is the first, which meets the fill rate target alone "
        f"and costs {number(optimal.mixing_saves, 6)} more."
    )


def assumptions(model: object) -> list[str]:
    """Return what the optimum takes for granted about random lead times."""
    if not isinstance(model, Model):
        return []
    stages = model.lead_time_stages
    if not (model.primary_lead_time or model.secondary_lead_time):
        return [IDLE_STAGES] * (stages > 1)
    law = "exponential" if stages == 1 else f"Erlang with {stages:,} stages"
    return [f"{ONE_IN_TRANSIT}, and a lead time is {law}.", *[STAGES_SEEN] * (stages > 1)]


def target_notes(optimal: Solution) -> list[str]:
    """Return how the optimum meets a fill rate target, if there is one."""
    if (mixing := optimal._optimum.mixing()) is None:
        return []
    target = f"the fill rate target of {number(100 * optimal.model.fill_rate_target, 12)}%"
    lines = [f"One policy meets {target} at the least cost, so mixing saves nothing."]
    if is_mixed(optimal):
        saves = optimal.mixing_saves
        relative = f" ({number(100 * saves / optimal.cost, 5)}% of the optimum)" * (saves > 0)
        lines = [
            f"The optimum meets {target} by mixing two policies. Each share is of time in the long "
            "run, and is not a chance per decision.",
            f"Mixing saves {number(saves, 6)}{relative} over the first policy alone. Another "
            "policy may meet the target for less, so at most that much of an excess cost is due to "
            "mixing.",
        ]
    if mixing.price:
        further = " more" * bool(optimal.model.lost_sale_cost)
        lines.append(
            f"The target's price is {number(mixing.price, 6)}: the optimum acts as if each lost "
            f"unit cost that much{further}."
        )
    return lines


def shuns_secondary(model: object, evaluation: Evaluation, tolerance: float) -> bool:
    """Return whether a policy with backorders has secondary orders, but too few to matter."""
    if not isinstance(model, Model) or model.stock_outs != BACKORDERED:
        return False
    share = (evaluation.secondary_unit_rate or 0.0) / evaluation.means["demanded"]
    paid = evaluation.secondary_ordering_cost or 0.0
    slight = share <= _NEGLIGIBLE or (0 < paid <= tolerance * evaluation.cost and share < 1e-3)
    return share > 0 and slight


def shunning_note(label: str, evaluation: Evaluation) -> str:
    """Return the sentence for a policy that `shuns_secondary`."""
    return (
        f"{label} in effect never uses the secondary supplier: those orders cost "
        f"{number(evaluation.secondary_ordering_cost or 0.0, 2)} per unit of time, so do not quote "
        "its secondary reorder point."
    )


def optimal_notes(optimal: Solution) -> list[str]:
    """Return all that this module has to say of an optimum."""
    model, lines = optimal.model, target_notes(optimal)
    if isinstance(model, Model) and model.stock_outs == BACKORDERED:
        (evaluation,) = optimal._evaluations
        if shuns_secondary(model, evaluation, optimal.tolerance):
            lines.append(shunning_note("The optimal policy", evaluation))
    return lines + assumptions(model)
