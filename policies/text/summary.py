"""A result in words and tables: the answer first, then the evidence."""

from __future__ import annotations

import math
from collections.abc import Mapping

from qrgap.ctmc.mistakes import ABOVE_THE_TARGET, Mistake
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.numerics.formatting import (
    ceiling,
    estimate,
    floor,
    number,
    percent_estimate,
    percent_interval,
    plural,
    printable,
    table,
)
from qrgap.ctmc.states import StockStates
from qrgap.ctmc.systems.model import Model
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison
from qrgap.policies.explanation import Explanation
from qrgap.policies.gap import BestQRGap, MethodGap, PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.table import TablePolicy
from qrgap.policies.optimal import METHOD_TITLES, Solution
from qrgap.policies.paper.methods import method_note
from qrgap.policies.text import service
from qrgap.policies.text.stages import caveat

Slopes = Mapping[str, float]

# A gap proved to be below this is within the tolerance of the two costs behind it.
NO_GAP = 3e-9
# Bounds this close fix the nine digits that are printed.
_TIGHT = 1.01 * TOLERANCE
SERVICE_COLUMNS = "Fill rate", "Stock-out cost"
MISSES = "misses the target"
_WITHOUT = " without top-up"


def is_optimal(gap: PolicyGap) -> bool:
    """Return whether the policy is proved optimal, to the default tolerance."""
    return gap.gap == 0 and gap.gap_bounds is not None and gap.gap_bounds[1] <= NO_GAP


def is_tight(optimal: Solution) -> bool:
    """Return whether the bounds fix the optimal cost to the digits that are printed."""
    return optimal.upper_bound - optimal.lower_bound <= _TIGHT * optimal.upper_bound


def _is_best(rule: BestQRGap) -> bool:
    # A search also ends where rounding leaves it nothing to tell apart.
    return rule.proved and rule.evaluation.upper_bound * (1 - NO_GAP) <= rule.lower_bound


def cost_text(gap: PolicyGap) -> str:
    """Return a policy's cost, or its bounds where they do not fix it."""
    return bounded_cost(gap.cost, gap.evaluation.lower_bound, gap.evaluation.upper_bound)


def optimal_cost_text(optimal: Solution) -> str:
    """Return the optimal cost, or its bounds where they do not fix it."""
    return bounded_cost(optimal.cost, optimal.lower_bound, optimal.upper_bound)


def bounded_cost(cost: float, low: float, high: float) -> str:
    """Return a cost, or its bounds where they do not fix it."""
    return number(cost) if high - low <= _TIGHT * high else estimate(cost, low, high)


def gap_text(gap: PolicyGap) -> str:
    """Return a policy's gap, or its bounds where they do not fix it."""
    if not gap.meets_target:
        return MISSES
    return "0%" if is_optimal(gap) else percent_estimate(gap.gap, gap.gap_bounds)


def excess_text(gap: PolicyGap, optimal: Solution) -> str:
    """Return a policy's excess cost, or its bounds where they do not fix it."""
    if not gap.meets_target:
        return "-"
    if is_optimal(gap):
        return "0"
    low = math.nextafter(gap.evaluation.lower_bound - optimal.upper_bound, -math.inf)
    high = math.nextafter(gap.evaluation.upper_bound - optimal.lower_bound, math.inf)
    return estimate(gap.excess_cost, max(0.0, low), high, 6)


def rule_kind(case: int | None) -> str:
    """Return what a search for one Case, or for any, ranges over."""
    return "rule" if case is None else f"Case {case} rule"


def _has_both(comparison: Comparison) -> bool:
    """Return whether rules both with and without the top-up were to be searched."""
    rules = sum(isinstance(gap, BestQRGap) for gap in comparison.gaps)
    return rules + len(comparison._unstarted) > 1


def _rule_sentence(rule: BestQRGap, comparison: Comparison) -> str:
    optimal = comparison.optimal
    if is_optimal(rule):
        least = floor(optimal.lower_bound, 9 if optimal.cost % 1 else 12)
        return f"{rule.policy} is optimal: no policy costs less than {least}."
    kind = rule_kind(rule.case)
    if _has_both(comparison) and rule.top_up:  # A rule without the top-up says so itself.
        kind += " with top-up"
    meets = " that meets the target" * bool(optimal.mixture)
    if not rule.proved:
        subject = f"The cheapest {kind} found in the time limit{meets}"
        if comparison._interrupted:
            subject = f"Not proved: the cheapest {kind} found so far{meets}"
    else:
        kind += meets
        subject = f"The best {kind}" if _is_best(rule) else f"A {kind} within rounding of the best"
    opening = f"{subject}, {rule.policy}, costs {cost_text(rule)}"
    if optimal.upper_bound == 0:
        return f"{opening}. The optimum costs nothing, so the gap is undefined."
    if rule.gap is None or not is_tight(optimal):
        return f"{opening}. The optimal cost is {_span(optimal)}."
    return f"{opening}, which is {gap_text(rule)} above the optimum of {number(optimal.cost)}."


def unfinished_range(rule: BestQRGap, comparison: Comparison | None = None) -> list[str]:
    """Return where the best rule's gap lies, after an interrupt or a larger model's time limit."""
    is_simple = isinstance(rule.evaluation.distribution.state_list, StockStates)
    if is_simple and not (comparison and comparison._interrupted):
        return []
    if rule.proved or is_optimal(rule) or rule.best_gap_bounds is None:
        return []
    beside_other = comparison is not None and _has_both(comparison)
    kind = "such rule" if beside_other or rule.case or not rule.top_up else "rule"
    return [f"The best {kind}'s gap is in the range {percent_interval(rule.best_gap_bounds)}."]


def _span(optimal: Solution) -> str:
    if optimal.upper_bound == 0:
        return "0"
    return f"between {floor(optimal.lower_bound)} and {ceiling(optimal.upper_bound)}"


def headline(comparison: Comparison) -> list[str]:
    """Return the answer, in a sentence for each rule that was searched for."""
    optimal = comparison.optimal
    rules = [gap for gap in comparison.gaps if isinstance(gap, BestQRGap)]
    sentences = [
        " ".join([_rule_sentence(rule, comparison), *unfinished_range(rule, comparison)])
        for rule in rules
    ]
    reasons = [comparison.no_rule_reason] if comparison.no_rule_reason else []
    for case, top_up in comparison._unstarted:
        kind = rule_kind(case) + (" with top-up" * _has_both(comparison) if top_up else _WITHOUT)
        reasons.append(f"Not proved: the run was interrupted before it found a {kind}.")
    if reasons:
        sentences += [f"The optimal cost is {_span(optimal)}."] * (not rules) + reasons
    sentences += [class_sentence(gap) for gap in comparison.gaps if isinstance(gap, BestInClass)]
    if (ranges := optimal._ranges) is not None:
        cost = optimal_cost_text(optimal) if is_tight(optimal) else _span(optimal)
        return sentences + ranges.sentences(f"The optimal cost is {cost}")
    return sentences or [f"The optimal cost is {_span(optimal)}."]


def class_sentence(found: BestInClass) -> str:
    """Return what a search of a class found. Only a proved one is called the best."""
    subject = "The best policy of its class"
    if not found.proved:
        subject = "Not proved: the cheapest policy that was found in its class"
    opening = f"{subject}, {found.name}, costs {cost_text(found)}"
    if is_optimal(found):
        return f"{opening}, which is optimal."
    if found.gap is None:
        return f"{opening}. Its gap is undefined, since the optimum may cost nothing."
    return f"{opening}, which is {gap_text(found)} above the optimum."


def class_note(found: BestInClass) -> str:
    """Return the bound on a class, and the work behind it."""
    claim = f"Proved: no policy of the class costs less than {floor(found.lower_bound)}"
    if not found.skipped:
        return f"{claim} ({found.evaluations:,} tried)."
    return (
        f"{claim}, apart from those skipped ({found.skipped:,} of {found.evaluations:,} tried). "
        f"The first skipped was {found._first_skipped}"
    )


def policy_label(gap: PolicyGap) -> str:
    """Return a policy's name, with its three numbers if it is a rule."""
    policy, name = gap.policy, gap.name
    if isinstance(gap, BestInClass) and not gap.proved:
        return f"{name} [not proved]"
    if not isinstance(policy, QRPolicy) or name == str(policy):
        return name
    if isinstance(gap, BestQRGap):
        name = "best-qr" if gap.case is None else f"best Case {gap.case}"
        if not (_is_best(gap) or is_optimal(gap)):
            return f"{policy} [{'within rounding' if gap.proved else 'not proved'}]"
    return f"{name} {policy}"


def distinct_gaps(comparison: Comparison) -> list[PolicyGap]:
    """Return the gaps to list: those asked for as "optimal" or "best-qr" have a row already."""
    listed: list[object] = [("optimal", comparison.optimal.policy)]
    if comparison.best_qr is not None:
        listed.append(("best-qr", comparison.best_qr.policy))
    if comparison.rule is not None:
        listed.append((comparison.rule.name, comparison.rule.policy))
    return [
        gap
        for gap in comparison.gaps
        if isinstance(gap, BestQRGap)
        or gap is comparison.rule
        or (gap.name, gap.policy) not in listed
    ]


def gap_rows(comparison: Comparison) -> list[list[str]]:
    """Return the table of costs and gaps, with its header."""
    optimal, gaps = comparison.optimal, distinct_gaps(comparison)
    mixed = list(zip(service.MIXED_NAMES, optimal.mixture, strict=False)) * service.is_mixed(
        optimal
    )
    rows = [
        ["Policy", "Cost", "Excess cost", "Gap", "Proved range of the gap"],
        ["optimal" + " (a mixture)" * bool(mixed), optimal_cost_text(optimal), "", "", ""],
        *([f"its {name}", number(each.cost), "", "", ""] for name, each in mixed),
    ]
    for gap in gaps:
        figures = cost_text(gap), excess_text(gap, optimal), gap_text(gap)
        rows.append([policy_label(gap), *figures, percent_interval(gap.gap_bounds)])
    if service.can_run_out(optimal.model):
        own = (service.optimal_figure(optimal, key) for key in ("fill_rate", "stock_out_cost"))
        priced = [*(optimal._evaluations if mixed else ()), *(gap.evaluation for gap in gaps)]
        cells = [service_cells(each.fill_rate, each.stock_out_cost) for each in priced]
        for row, more in zip(rows, [SERVICE_COLUMNS, service_cells(*own), *cells], strict=True):
            row += more
    return rows


def service_cells(fill_rate: float | None, stock_out_cost: float | None) -> tuple[str, str]:
    """Return the cells under `SERVICE_COLUMNS`."""
    return service.share_text(fill_rate or 0.0), number(stock_out_cost or 0.0, 6)


def notes(comparison: Comparison) -> list[str]:
    """Return what was proved and how, and what a reader should beware of."""
    model, optimal = comparison.model, comparison.optimal
    count = plural(optimal.iterations, "iteration")
    scope = " within these ranges" * (optimal._ranges is not None)
    lines = [
        f"Proved: the optimal cost is {_span(optimal)}{scope} "
        f"({count} of {METHOD_TITLES[optimal.method]})."
    ]
    if optimal.limited_by_rounding:
        lines.append(
            f"Rounding keeps these bounds further apart than the tolerance of "
            f"{optimal.tolerance:g}. They hold, but quote them and not the cost."
        )
    for rule in comparison.gaps:
        if isinstance(rule, BestQRGap) and (rule.nodes or not rule.proved):
            kind = rule_kind(rule.case)
            if not rule.top_up or _has_both(comparison) or _top_up_may_cost(comparison):
                kind += " with top-up" if rule.top_up else _WITHOUT
            kind += " that meets the target" * bool(optimal.mixture)
            claim = f"no {kind} costs less than {floor(rule.lower_bound)}"
            effort = f"branch and bound, {plural(rule.nodes, 'node')}"
            cut = comparison._interrupted
            cause = "the search did not end" if cut else "the time limit stopped the search"
            stopped = f"Not proved: {cause}. So far, {claim}"
            lines.append(f"{f'Proved: {claim}' if rule.proved else stopped} ({effort}).")
    lines += [service.ONLY_WITH_TOP_UP] * _top_up_may_cost(comparison)
    lines += [class_note(gap) for gap in comparison.gaps if isinstance(gap, BestInClass)]
    methods = (gap for gap in comparison.policies if isinstance(gap, MethodGap))
    lines += [method_note(gap.method, cost_text(gap)) for gap in methods]
    if optimal.lower_bound == 0 < optimal.upper_bound:
        lines.append("Gaps are undefined, since these bounds do not rule out an optimal cost of 0.")
    if any(isinstance(gap.policy, QRPolicy) for gap in comparison.gaps) and model.allow_empty:
        lines.append(_empty_note(model))
    lines += [
        service.shunning_note(policy_label(gap), gap.evaluation)
        for gap in distinct_gaps(comparison)
        if service.shuns_secondary(model, gap.evaluation, optimal.tolerance)
    ]
    lines += service.optimal_notes(optimal) + _unmixed_note(comparison)
    # A user who gave a cv has named no phases, and may not know that the optimum sees any.
    if (comparison.gaps or getattr(model, "phases", ()) is None) and (stages := caveat(model)):
        lines.append(stages)
    return lines


def _top_up_may_cost(comparison: Comparison) -> bool:
    """Return whether rules without the top-up were left out, where it can do harm at no K1."""
    rule, model = comparison.best_qr, comparison.model
    if rule is None or not rule.top_up or is_optimal(rule):
        return False
    return not model.is_simple and model.primary_fixed_cost == 0


def _unmixed_note(comparison: Comparison) -> list[str]:
    """Return a closer bound on what mixing saves, if a policy beats the mixture's first."""
    optimal = comparison.optimal
    meeting = [gap for gap in comparison.gaps if gap.meets_target]
    if not service.is_mixed(optimal) or not meeting:
        return []
    gap = min(meeting, key=lambda each: each.cost)
    if gap.evaluation.upper_bound >= optimal.mixture[0].cost * (1 - NO_GAP):
        return []
    most = math.nextafter(gap.evaluation.upper_bound - optimal.lower_bound, math.inf)
    return [
        f"{printable(policy_label(gap))} meets the target for less than the first policy, so "
        f"mixing saves at most {ceiling(most, 6)} over the cheapest single policy."
    ]


def _empty_note(model: Model) -> str:
    note = "With allow_empty the optimum may rest at stock 0, and a (Q1,Q2,R1) rule never does."
    # With expiry, a lower stock also changes how often orders are placed.
    if model.expiry_rate > 0 or model.holding_cost == 0:
        return note
    return (
        f"{note} Its extra unit costs {number(model.holding_cost)} to hold. "
        "The same rule, one unit lower, does not pay that."
    )


def optimal_clauses(optimal: Solution) -> list[str]:
    """Return the optimal policy in words by phase, in the reorder form if it has that."""
    reorder = optimal.reorder_policy
    policy = reorder.to_table() if reorder else optimal.policy
    return policy.clauses(optimal._unproved)


def form_sentence(optimal: Solution) -> str:
    """Return whether the optimal policy has the reorder form, where that can be asked."""
    if not isinstance(optimal.policy, TablePolicy):
        return ""
    verb = "does not have" if optimal.reorder_policy is None else "has"
    return f"It {verb} the form of a reorder point and an order-up-to level per phase and supplier."


def mistake_text(mistake: Mistake) -> str:
    """Return how a policy errs, in words that follow "orders"."""
    kind = "from the wrong supplier" if mistake.kind == "wrong supplier" else mistake.kind
    return kind + ", on recovery" * mistake.on_recovery


def _mistake_cells(mistake: Mistake) -> dict[str, str]:
    """Return where and how a policy errs, by the heading of each column."""
    if mistake.kind == ABOVE_THE_TARGET:
        return {"After": "", "Action": "", "Mistake": "serves more than the target", "Where": ""}
    if mistake.action is None:
        return {"Phase": mistake.phase or "", "Orders": mistake_text(mistake)}
    spans = [
        f"{name} {low:,}" + f" to {high:,}" * (high > low)
        for name, (low, high) in (mistake.where or {}).items()
    ]
    return {
        "After": mistake.event or "",
        "Action": mistake.action,
        "Mistake": mistake.kind,
        "Where": ", ".join([mistake.phase, *spans] if mistake.phase else spans),
    }


def explanation_rows(explanation: Explanation) -> list[list[str]]:
    """Return the table of one or more mistakes, with its header. Three columns are numbers."""
    mistakes = explanation.mistakes
    rows = [[*_mistake_cells(mistakes[0]), "Times per unit of time", "Cost", "Share"]]
    for mistake in mistakes:
        share = f"{mistake.cost / sum(each.cost for each in mistakes):.1%}"
        rate = "" if mistake.kind == ABOVE_THE_TARGET else number(mistake.rate, 4)
        figures = rate, number(mistake.cost, 6), share
        rows.append([*_mistake_cells(mistake).values(), *figures])
    return rows


def explanation_text(label: str, explanation: Explanation) -> str:
    """Return why a policy loses, as text."""
    if not explanation.mistakes:
        return f"{printable(label)} makes no mistake above rounding error."
    opening = f"Why {printable(label)} costs {number(explanation.excess_cost, 6)} more:"
    totals = (
        f"By {what}: " + ", ".join(f"{printable(k)} {number(v, 6)}" for k, v in parts.items() if v)
        for what, parts in (("phase", explanation.by_phase), ("kind", explanation.by_kind))
    )
    rows = explanation_rows(explanation)
    lines = (line for line in totals if not line.endswith(": "))
    return "\n".join((opening, table(rows, len(rows[0]) - 3), *lines))


def derivatives_text(
    optimum: Slopes, printed: Slopes, others: Mapping[str, Slopes], mixed: bool = False
) -> str:
    """Return the slopes of the optimal cost and of each policy, a column for each.

    Those of the optimal policy that was `printed` get a column only if they differ. If the
    optimum is `mixed`, that is its first policy.
    """
    columns = [("optimal", optimum), *others.items()]
    lines = ['"optimal" is the slope of the optimal cost.']
    if others:
        lines[0] += " Every other column holds its policy fixed."
    shared = (key for key in optimum if key in printed)
    if apart := [k for k in shared if not math.isclose(optimum[k], printed[k], rel_tol=1e-6)]:
        columns.insert(1, ("first policy" if mixed else "policy above", printed))
        lines.append(
            f"The {'first ' * mixed}policy printed above, held fixed, has another slope in "
            f"{', '.join(map(printable, apart))}."
        )
    keys = dict.fromkeys(key for _, column in columns for key in column)
    rows = [[k, *(number(c[k], 6) if k in c else "-" for _, c in columns)] for k in keys]
    if any(len(column) < len(keys) for _, column in columns):
        lines.append('"-" marks a slope that is not defined.')
    header = ["Derivative of the cost by", *(label for label, _ in columns)]
    return "\n".join([table([header, *rows]), *lines])
