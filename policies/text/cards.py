"""The card of each result: words and tables, and never a long computation."""

from __future__ import annotations

from collections.abc import Collection, Sized
from dataclasses import replace

from qrgap.ctmc.display import Card
from qrgap.ctmc.numerics.formatting import floor, number, percent_interval
from qrgap.ctmc.states import BoxStates
from qrgap.policies.classes import BestInClass
from qrgap.policies.comparison import Comparison
from qrgap.policies.explanation import Explanation
from qrgap.policies.gap import BestQRGap, PolicyGap
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.optimal import Solution
from qrgap.policies.ranges import Ranges
from qrgap.policies.search.best_rule import BestQR
from qrgap.policies.search.regions import limits_in_words
from qrgap.policies.sharing.alone import Alone
from qrgap.policies.text import service, sites, summary
from qrgap.policies.text.stages import BRIEF_CAVEAT

_LOOSE = "A policy within the bounds below"


def _caveat(phases: Sized) -> list[str]:
    # These results carry no model. Of three phases, two are alike in whether the supplier delivers.
    return [BRIEF_CAVEAT] * (len(phases) > 2)


def _transit(variables: Collection[str]) -> list[str]:
    if not any(name.endswith("_in_transit") for name in variables):
        return []
    seen = any(name.endswith("_stage") for name in variables)
    return [service.ONE_IN_TRANSIT + ".", *[service.STAGES_SEEN] * seen]


def _scope(ranges: Ranges | None) -> list[str]:
    return [] if ranges is None else ranges.sentences()


def rule_card(found: BestQR) -> Card:
    """Return the rule that a search found, and what it proved."""
    kind, model = summary.rule_kind(found.case), found._model
    meets = " that meets the target" * (model is not None and model.fill_rate_target is not None)
    lead = f"The best {kind}" if found.proved else f"Not proved. The cheapest {kind} found"
    lead += meets
    # The bound holds for one kind only: with a fixed primary cost, the other may be cheaper.
    searched = f"{kind} {'with' if found.top_up else 'without'} top-up{meets}"
    no, limits = "No", []
    if found.limits:
        no = "Within those limits, no"
        limits = [f"Only rules with {limits_in_words(found.limits)} were searched."]
    rows = [
        ["Rule", "Cost", f"{no} {searched} costs less than"],
        [str(found.policy), number(found.cost), floor(found.lower_bound)],
    ]
    headline = [*limits, f"{lead}: {found.policy.describe(model)}."]
    return Card(headline=headline, rows=rows, notes=service.assumptions(model)[:1])


def comparison_card(comparison: Comparison) -> Card:
    """Return what ``qrgap solve`` prints."""
    optimal = comparison.optimal
    heading = "The optimal policy" if summary.is_tight(optimal) else _LOOSE
    further = []
    if service.is_mixed(optimal):
        heading, second = (
            f"The {name}, for {service.share_text(each.share)} of the time"
            for name, each in zip(service.MIXED_NAMES, optimal.mixture, strict=True)
        )
        further = [(second, optimal.mixture[1].policy.clauses(optimal._unproved))]
    card = Card(
        name=comparison.model.name,
        headline=summary.headline(comparison),
        rows=summary.gap_rows(comparison) if comparison.gaps or not optimal._ranges else (),
        heading=heading,
        clauses=summary.optimal_clauses(optimal),
        further=further,
        remark=summary.form_sentence(optimal),
        notes=summary.notes(comparison),
    )
    return card if comparison.alone is None else _for_sites(card, comparison, comparison.alone)


def _for_sites(card: Card, comparison: Comparison, alone: Alone) -> Card:
    """Lead with what transfers save, and put the rule before the optimal policy."""
    rows = [*card.rows[:2], sites.alone_row(alone, comparison.optimal), *card.rows[2:]]
    card = replace(card, headline=sites.headline(comparison, alone), rows=rows)
    if comparison.rule is None or not isinstance(rule := comparison.rule.policy, SharingRule):
        return card
    return replace(
        card,
        heading="The sharing rule",
        clauses=rule.clauses(),
        further=card.lists,
        notes=[*card.notes, sites.LOCAL_SEARCH],
    )


def solution_card(optimal: Solution) -> Card:
    """Return the optimum with nothing beside it."""
    return comparison_card(Comparison(optimal.model, optimal, None, None, ()))


def gap_card(gap: PolicyGap) -> Card:
    """Return one policy's cost and gap."""
    figures = summary.cost_text(gap), summary.gap_text(gap), percent_interval(gap.gap_bounds)
    header = ["Policy", "Cost", "Gap", "Proved range of the gap"]
    rows = [header, [summary.policy_label(gap), *figures]]
    shares = gap.evaluation.distribution
    if isinstance(states := shares.state_list, BoxStates):
        phases = states.grid.description.labels.get("phase", ())
    else:
        phases = shares.phases
    notes = _scope(gap._ranges) + _caveat(phases) + _transit(shares.variables if phases else ())
    if "unserved" in gap.evaluation.means and phases:
        rows[0] += summary.SERVICE_COLUMNS
        rows[1] += summary.service_cells(gap.evaluation.fill_rate, gap.evaluation.stock_out_cost)
    if isinstance(gap, BestQRGap):
        notes = summary.unfinished_range(gap) + notes
    if isinstance(gap, BestInClass):
        headline = [summary.class_sentence(gap)]
        return Card(headline=headline, rows=rows, notes=[summary.class_note(gap), *notes])
    return Card(rows=rows, notes=notes)


def explanation_card(found: Explanation) -> Card:
    """Return why a policy loses."""
    if not found.mistakes:
        headline = ["The policy makes no mistake above rounding error."]
        return Card(headline=headline, notes=_scope(found._ranges))
    rows = summary.explanation_rows(found)
    return Card(
        headline=[f"Why the policy costs {number(found.excess_cost, 6)} more than the optimum:"],
        rows=rows,
        text_columns=len(rows[0]) - 3,
        notes=_scope(found._ranges) + _caveat(found.phases),
    )
