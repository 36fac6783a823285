"""What a notebook shows for a result: words and tables, and never a long computation."""

from __future__ import annotations

from qrgap.ctmc.evaluation import Evaluation
from qrgap.display import summary
from qrgap.display.formatting import floor, number, percent_interval
from qrgap.display.pages.content import answer, evaluation_rows, render
from qrgap.display.stages import BRIEF_CAVEAT
from qrgap.policies.comparison import Comparison
from qrgap.policies.explanation import Explanation
from qrgap.policies.gap import PolicyGap
from qrgap.policies.optimal import Solution
from qrgap.policies.qr.search import BestQR


def _brief(lead: str, rows: list[list[str]], text_columns: int = 1, note: str = "") -> str:
    return render(
        "notebook.html", answer=None, lead=lead, rows=rows, text_columns=text_columns, note=note
    )


def _caveat(phases: tuple[str, ...]) -> str:
    # These results carry no model. Of three phases, two are alike in whether the supplier delivers.
    return BRIEF_CAVEAT if len(phases) > 2 else ""


def _best_rule(found: BestQR) -> str:
    kind = summary.rule_kind(found.case)
    lead = f"The best {kind}" if found.proved else f"Not proved. The cheapest {kind} found"
    # The bound holds for one kind only: with a fixed primary cost, the other may be cheaper.
    searched = f"{kind} {'with' if found.top_up else 'without'} top-up"
    rows = [
        ["Rule", "Cost", f"No {searched} costs less than"],
        [str(found.policy), number(found.cost), floor(found.lower_bound)],
    ]
    return _brief(f"{lead}: {found.policy.describe()}.", rows)


def as_html(result: object) -> str | None:
    """Return a fragment of HTML, or None to leave the result to its `repr`."""
    match result:
        case Solution():
            return as_html(Comparison(result.model, result, None, None, ()))
        case Comparison():
            return render("notebook.html", answer=answer(result))
        case BestQR():
            return _best_rule(result)
        case PolicyGap():
            figures = summary.cost_text(result), summary.gap_text(result)
            row = [summary.policy_label(result), *figures, percent_interval(result.gap_bounds)]
            rows = [["Policy", "Cost", "Gap", "Proved range of the gap"], row]
            return _brief("", rows, note=_caveat(result.evaluation.distribution.phases))
        case Evaluation():
            return _brief("", evaluation_rows([("Value", result)]))
        case Explanation() if result.mistakes:
            lead = f"Why the policy costs {number(result.excess_cost, 6)} more than the optimum:"
            return _brief(lead, summary.explanation_rows(result), 2, _caveat(result.phases))
        case Explanation():
            return _brief("The policy makes no mistake above rounding error.", [])
    return None
