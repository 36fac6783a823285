"""A result as `qrgap solve` prints it: the answer, the table of gaps, the policy, and the proof.

A *view* holds all that may be shown of a result, and a `GapView` is one policy beside the optimum.
A *record* holds the facts about a system. A `Card` is text in parts, ready to be laid out. `Ranges`
are the limits on the variables of a user's system, within which its bounds hold. A *class* is a
family of policies that a user defines. With a fill rate target, the optimum may *mix* two policies.
"""

from __future__ import annotations

from collections.abc import Sequence

from qrgap.ctmc.description import Ranges
from qrgap.ctmc.display import Card
from qrgap.ctmc.numerics.formatting import (
    ceiling,
    estimate,
    floor,
    number,
    percent_estimate,
    percent_interval,
    printable,
)
from qrgap.ctmc.record import SystemRecord
from qrgap.policies.kinds.qr_rule import named_rule
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.text import caveats
from qrgap.policies.text.figures import (
    MIXED_NAMES,
    SERVICE_COLUMNS,
    bounded_cost,
    cost_text,
    excess_bounds,
    excess_text,
    gap_text,
    optimal_cost_text,
    optimal_span,
    rule_kind,
    service_cells,
    share_text,
)
from qrgap.policies.view import (
    NO_GAP,
    AloneView,
    ClassSearch,
    GapView,
    OptimumView,
    ResultView,
    RuleSearch,
    is_no_gap,
)

ONLY_WITH_TOP_UP = (
    "Only rules with the top-up, an order at the end of each shortage, were searched. In this "
    "model a rule without it may cost less: try --no-top-up, or top_up=False."
)
LOCAL_SEARCH = (
    "The sharing rule was found by local search, so another sharing rule may cost less. The gap "
    "of this one is proved."
)


def result_card(view: ResultView) -> Card:
    """Return all that is printed of a result, or only its costs if memory runs out."""
    try:
        return _full_card(view)
    except MemoryError:
        pass  # Leaving this block frees what the attempt took.
    return costs_card(view)


def costs_card(view: ResultView) -> Card:
    """Return what is known with no further work: the costs, the gaps and what was proved."""
    optimum, record = view.optimum, view.record
    rows = [["Policy", "Cost", "Gap", "Proved range of the gap"]]
    rows.append(["optimal", optimal_cost_text(optimum), "", ""])
    for gap in view.gaps:
        rows.append([gap.label, cost_text(gap), gap_text(gap), percent_interval(gap.gap_bounds)])
    lines = [*_optimum_proof_notes(optimum), *caveats.phase_caveats(record), *record.assumptions]
    lines.append(
        "There is not enough memory to describe the optimal policy. Count stock in larger units, "
        "such as packs."
    )
    return Card(name=record.name, headline=headline(view), rows=rows, notes=lines)


def _full_card(view: ResultView) -> Card:
    """Return the costs with the optimal policy in words, which takes further work."""
    (heading, clauses), *further = _policy_lists(view)
    # With nothing beside it, the optimum of a user's system is all in the headline.
    has_table = bool(view.gaps) or view.optimum.ranges is None
    return Card(
        name=view.record.name,
        headline=headline(view),
        rows=gap_rows(view) if has_table else (),
        heading=heading,
        clauses=clauses,
        further=further,
        remark=_form_sentence(view.optimum),
        notes=notes(view),
    )


def gap_card(gap: GapView, record: SystemRecord | None, ranges: Ranges | None) -> Card:
    """Return one policy's cost and gap, with the caveats of its system."""
    header = ["Policy", "Cost", "Gap", "Proved range of the gap"]
    row = [gap.label, cost_text(gap), gap_text(gap), percent_interval(gap.gap_bounds)]
    if record is not None and record.can_run_out:
        header += SERVICE_COLUMNS
        row += service_cells(gap.evaluation.fill_rate, gap.evaluation.stock_out_cost)
    sentences, notes = [], []
    if gap.rule_search is not None:
        notes += _unfinished_range(gap, gap.rule_search, beside_another=False)
    if gap.class_search is not None:
        sentences.append(_class_sentence(gap, gap.class_search))
        notes.append(_class_note(gap.class_search))
    if ranges is not None:
        notes += ranges.sentences()
    if record is not None:
        notes += [*caveats.brief_phase_caveats(record), *record.assumptions]
    return Card(headline=sentences, rows=[header, row], notes=notes)


# The answer, in sentences.


def headline(view: ResultView) -> list[str]:
    """Return the answer, in a sentence for each rule that was searched for."""
    optimum = view.optimum
    if view.alone is not None:
        return [_savings_sentence(view.alone, optimum), *_sharing_sentences(view, view.alone)]
    sentences = []
    for gap in view.gaps:
        if (search := gap.rule_search) is not None:
            unfinished = _unfinished_range(gap, search, view.searches_both_top_ups)
            sentences.append(" ".join([_rule_sentence(gap, search, view), *unfinished]))
    if reasons := _reasons_for_no_rule(view):
        if not sentences and optimum.ranges is None:
            sentences.append(f"The optimal cost is {optimal_span(optimum)}.")
        sentences += reasons
    for gap in view.gaps:
        if gap.class_search is not None:
            sentences.append(_class_sentence(gap, gap.class_search))
    if optimum.ranges is not None:
        cost = optimal_cost_text(optimum) if optimum.is_tight else optimal_span(optimum)
        return sentences + optimum.ranges.sentences(f"The optimal cost is {cost}")
    return sentences or [f"The optimal cost is {optimal_span(optimum)}."]


def _rule_sentence(gap: GapView, search: RuleSearch, view: ResultView) -> str:
    """Return what the rule that a search found costs, and how far that is above the optimum."""
    assert gap.rule is not None
    optimum, rule = view.optimum, named_rule(gap.rule, view.record.qr_terms)
    if gap.is_optimal:
        least = floor(optimum.lower_bound, 9 if optimum.cost % 1 else 12)
        return f"The rule {rule} is optimal: no policy costs less than {least}."
    # A rule without the top-up says so itself.
    kind = rule_kind(search.case, True if view.searches_both_top_ups and search.top_up else None)
    meets = " that meets the target" if optimum.mixture else ""
    if gap.is_best_rule:
        subject = f"The best {kind}{meets}"
    elif search.proved:
        subject = f"A {kind}{meets} within rounding of the best"
    elif view.interrupted:
        subject = f"Not proved: the cheapest {kind} found so far{meets}"
    elif not view.record.has_rule_bounds:
        subject = f"The cheapest {kind} that a local search found{meets}"
    else:
        subject = f"The cheapest {kind} found in the time limit{meets}"
    opening = f"{subject}, {rule}, costs {cost_text(gap)}"
    if optimum.upper_bound == 0:
        return f"{opening}. The optimum costs nothing, so the gap is undefined."
    if gap.gap is None or not optimum.is_tight:
        return f"{opening}. The optimal cost is {optimal_span(optimum)}."
    return f"{opening}, which is {gap_text(gap)} above the optimum of {number(optimum.cost)}."


def _unfinished_range(gap: GapView, search: RuleSearch, beside_another: bool) -> list[str]:
    """Return where the best rule's gap lies, if its search did not end.

    `beside_another` says that the result also has a search of another kind of rule.
    """
    if search.proved or gap.is_optimal or search.best_gap_bounds is None:
        return []
    kind = "such rule" if beside_another or search.case or not search.top_up else "rule"
    return [f"The best {kind}'s gap is in the range {percent_interval(search.best_gap_bounds)}."]


def _reasons_for_no_rule(view: ResultView) -> list[str]:
    """Return a sentence for each search that gave no rule."""
    reasons = [view.no_rule_reason] if view.no_rule_reason else []
    for case, top_up in view.unstarted:
        kind = rule_kind(case, top_up if view.searches_both_top_ups or not top_up else None)
        reasons.append(f"Not proved: the run was interrupted before it found a {kind}.")
    return reasons


def _class_sentence(gap: GapView, search: ClassSearch) -> str:
    """Return what the search of a class found. Only a proved policy is called the best."""
    subject = "The best policy of its class"
    if not search.proved:
        subject = "Not proved: the cheapest policy that was found in its class"
    opening = f"{subject}, {gap.name}, costs {cost_text(gap)}"
    if gap.is_optimal:
        return f"{opening}, which is optimal."
    if gap.gap is None:
        return f"{opening}. Its gap is undefined, since the optimum may cost nothing."
    return f"{opening}, which is {gap_text(gap)} above the optimum."


def _savings_sentence(alone: AloneView, optimum: OptimumView) -> str:
    """Return what transfers save a network, against each site going alone."""
    best = optimal_cost_text(optimum)
    if is_no_gap(alone.gap, alone.gap_bounds):
        return f"Transfers save nothing: the optimum costs {best}, as does going alone."
    low, high = excess_bounds(alone.lower_bound, alone.upper_bound, optimum)
    saves = f"{estimate(alone.excess_cost, low, high, 6)} per unit of time"
    if alone.lower_bound > 0:
        rounding = 1e-15
        span = low / alone.upper_bound * (1 - rounding), high / alone.lower_bound * (1 + rounding)
        share = percent_estimate(alone.excess_cost / alone.cost, span)
        saves += f", or {share} of the cost of going alone"
    apart = bounded_cost(alone.cost, alone.lower_bound, alone.upper_bound)
    return f"Transfers save {saves}: the optimum costs {best}, and the sites alone {apart}."


def _sharing_sentences(view: ResultView, alone: AloneView) -> list[str]:
    """Return how near a network's sharing rule comes to the optimum, or why there is no rule."""
    if (rule := view.sharing_rule) is None:
        if view.interrupted:
            return ["The search was interrupted before it found a sharing rule."]
        return _reasons_for_no_rule(view)
    subject = "A sharing rule found by local search"
    if view.interrupted:
        subject = "The search was interrupted. Its cheapest sharing rule so far"
    sentence = f"{subject} costs {cost_text(rule)}"
    if rule.is_optimal:
        sentence += ", which is optimal"
    elif rule.gap is not None:
        sentence += f", which is {gap_text(rule)} above the optimum"
    if rule.cost > alone.upper_bound * (1 + NO_GAP):
        sentence += ", and more than going alone"
    return [f"{sentence}."]


# The table of costs and gaps.


def gap_rows(view: ResultView) -> list[list[str]]:
    """Return the table of costs and gaps, with its header."""
    optimum = view.optimum
    has_service = view.record.can_run_out
    header = ["Policy", "Cost", "Excess cost", "Gap", "Proved range of the gap"]
    name = "optimal (a mixture)" if optimum.is_mixed else "optimal"
    rows = [header, [name, optimal_cost_text(optimum), "", "", ""]]
    if has_service:
        header += SERVICE_COLUMNS
        rows[-1] += service_cells(optimum.figure("fill_rate"), optimum.figure("stock_out_cost"))
    if optimum.is_mixed:
        for name, part, own in zip(MIXED_NAMES, optimum.mixture, optimum.evaluations, strict=True):
            service = service_cells(own.fill_rate, own.stock_out_cost)
            rows.append([f"its {name}", number(part.cost), "", "", "", *service])
    if view.alone is not None:
        rows.append(_alone_row(view.alone, optimum))
    for gap in view.distinct_gaps:
        figures = cost_text(gap), excess_text(gap, optimum), gap_text(gap)
        rows.append([gap.label, *figures, percent_interval(gap.gap_bounds)])
        if has_service:
            rows[-1] += service_cells(gap.evaluation.fill_rate, gap.evaluation.stock_out_cost)
    return rows


def _alone_row(alone: AloneView, optimum: OptimumView) -> list[str]:
    """Return the table's row for the sites of a network without transfers."""
    excess, gap = "0", "0%"
    if not is_no_gap(alone.gap, alone.gap_bounds):
        bounds = excess_bounds(alone.lower_bound, alone.upper_bound, optimum)
        excess = estimate(alone.excess_cost, *bounds, 6)
        gap = percent_estimate(alone.gap, alone.gap_bounds)
    cost = bounded_cost(alone.cost, alone.lower_bound, alone.upper_bound)
    return ["each site alone", cost, excess, gap, percent_interval(alone.gap_bounds)]


# The policies in words.


def _policy_lists(view: ResultView) -> list[tuple[str, Sequence[str]]]:
    """Return each policy that is described, as a heading and its clauses."""
    optimum = view.optimum
    lists: list[tuple[str, Sequence[str]]] = []
    if view.sharing_rule is not None and isinstance(view.sharing_rule.policy, SharingRule):
        lists.append(("The sharing rule", view.sharing_rule.policy.clauses()))
    if optimum.is_mixed:
        for name, part in zip(MIXED_NAMES, optimum.mixture, strict=True):
            heading = f"The {name}, for {share_text(part.share)} of the time"
            lists.append((heading, part.policy.clauses(view.record.transient_phases)))
    else:
        heading = "The optimal policy" if optimum.is_tight else "A policy within the bounds below"
        lists.append((heading, optimum.clauses))
    return lists


def _form_sentence(optimum: OptimumView) -> str:
    """Return whether the optimal policy has the reorder form, where that can be asked."""
    if optimum.table.bands is None:
        return ""
    verb = "does not have" if optimum.reorder_policy is None else "has"
    return f"It {verb} the form of a reorder point and an order-up-to level per phase and supplier."


# What was proved, and what to beware of.


def notes(view: ResultView) -> list[str]:
    """Return what was proved and how, and what a reader should beware of."""
    optimum, record = view.optimum, view.record
    lines = _optimum_proof_notes(optimum)
    for gap in view.gaps:
        if gap.rule_search is not None and (gap.rule_search.nodes or not gap.rule_search.proved):
            lines.append(_search_note(gap.rule_search, view))
    if _top_up_may_cost(view):
        lines.append(ONLY_WITH_TOP_UP)
    lines += [_class_note(gap.class_search) for gap in view.gaps if gap.class_search is not None]
    lines += [gap.method.sentence for gap in view.gaps if gap.method is not None]
    if optimum.lower_bound == 0 < optimum.upper_bound:
        lines.append("Gaps are undefined, since these bounds do not rule out an optimal cost of 0.")
    if any(gap.rule is not None for gap in view.gaps):
        lines += record.rule_notes
    for gap in view.distinct_gaps:
        lines += caveats.unused_secondary_notes(gap.label, gap.evaluation, optimum)
    lines += caveats.optimum_notes(optimum)
    lines += _unmixed_notes(view)
    # A user who gave a cv has named no phases, and may not know that the optimum sees any.
    if view.gaps or not record.phases_are_named:
        lines += caveats.phase_caveats(record)
    if view.sharing_rule is not None:
        lines.append(LOCAL_SEARCH)
    return lines


def _optimum_proof_notes(optimum: OptimumView) -> list[str]:
    """Return the bounds on the optimal cost, and a warning if rounding keeps them apart."""
    scope = "" if optimum.ranges is None else " within these ranges"
    lines = [f"Proved: the optimal cost is {optimal_span(optimum)}{scope}."]
    if optimum.limited_by_rounding:
        lines.append(
            f"Rounding keeps these bounds further apart than the tolerance of "
            f"{optimum.tolerance:g}. The bounds hold, so report them in place of the cost."
        )
    return lines


def _search_note(search: RuleSearch, view: ResultView) -> str:
    """Return the bound that a search proved on all its rules."""
    names_top_up = not search.top_up or view.searches_both_top_ups or _top_up_may_cost(view)
    top_up = search.top_up if names_top_up else None
    kind = rule_kind(search.case, top_up, has_target=bool(view.optimum.mixture))
    claim = f"no {kind} costs less than {floor(search.lower_bound)}"
    if search.proved:
        return f"Proved: {claim}."
    if not view.record.has_rule_bounds:
        return f"Not proved the best, since a local search can miss a rule. Proved: {claim}."
    cause = "the search did not end" if view.interrupted else "the time limit stopped the search"
    return f"Not proved: {cause}. So far, {claim}."


def _class_note(search: ClassSearch) -> str:
    """Return the bound on a class of policies, and the work behind it."""
    claim = f"Proved: no policy of the class costs less than {floor(search.lower_bound)}"
    if not search.skipped:
        return f"{claim} ({search.evaluations:,} tried)."
    return (
        f"{claim}, apart from those skipped ({search.skipped:,} of {search.evaluations:,} tried). "
        f"The first skipped was {search.first_skipped}"
    )


def _top_up_may_cost(view: ResultView) -> bool:
    """Return whether rules without the top-up were left out, though one of them may be cheaper."""
    best = view.best_qr
    if best is None or best.rule is None or not best.rule.top_up or best.is_optimal:
        return False
    return view.record.top_up_may_harm


def _unmixed_notes(view: ResultView) -> list[str]:
    """Return a closer bound on what mixing saves, if a policy beats the mixture's first."""
    optimum = view.optimum
    meeting = [gap for gap in view.gaps if gap.meets_target]
    if not optimum.is_mixed or not meeting:
        return []
    cheapest = min(meeting, key=lambda gap: gap.cost)
    upper = cheapest.evaluation.upper_bound
    if upper >= optimum.mixture[0].cost * (1 - NO_GAP):
        return []
    _, most = excess_bounds(upper, upper, optimum)
    return [
        f"{printable(cheapest.label)} meets the target for less than the first policy, so "
        f"mixing saves at most {ceiling(most, 6)} over the cheapest single policy."
    ]
