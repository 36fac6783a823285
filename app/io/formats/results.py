"""A result as plain data: what ``qrgap solve --json`` prints.

A result's *view* has its figures in one form for every kind of system, and a system's *record* has
its inputs and names. A policy's *gap* is its cost over the optimal cost, less 1. A *rule* is a
(Q1,Q2,R1) policy, or for a network the rule by which its sites share stock.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from qrgap import __version__
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import SystemRecord
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.io.formats.documents import json_keys
from qrgap.io.formats.models import RESULT_FORMAT
from qrgap.policies.comparison import Comparison, view_of
from qrgap.policies.derivatives import derivatives as policy_derivatives
from qrgap.policies.explanation import explain as explain_policy
from qrgap.policies.kinds.reorder import ReorderPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.kinds.table import TablePolicy
from qrgap.policies.text.caveats import optimum_notes
from qrgap.policies.view import AloneView, GapBounds, GapView, OptimumView, ResultView

Entry = dict[str, Any]  # A JSON object.

PARTS = (
    "holding_cost",
    "waste_cost",
    "ordering_cost",
    "mean_stock",
    "primary_order_rate",
    "secondary_order_rate",
)
_RULE_KEYS = "q1", "q2", "r1", "r2", "top_up"
MOST_ROWS = 10_000  # Of a policy's table. A longer one belongs in a policy file.


def result_dict(
    comparison: Comparison, *, explain: bool = False, derivatives: bool = False
) -> dict[str, Any]:
    """Return a comparison as JSON data.

    Parameters
    ----------
    comparison : Comparison
        What `compare` returns, for a `Model` or a `System`.
    explain : bool
        Add each policy's mistakes.
    derivatives : bool
        Add the slopes of each cost. They need a `Model`.

    Returns
    -------
    dict
        What ``qrgap solve --json`` prints. For a `System`, "system" takes the place of "model",
        and "optimal" has "scope" and "range_ends". A `Network` adds "alone" and "rule".

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.result_dict(qrgap.compare(model))["best_qr"]["q2"]
    26
    """
    if not isinstance(comparison, Comparison):
        raise InputError(f"comparison is {shown(comparison)}. Give what qrgap.compare returns.")
    return view_dict(view_of(comparison), explain, derivatives)


def view_dict(view: ResultView, explain: bool = False, derivatives: bool = False) -> Entry:
    """Do as `result_dict` does, for the view of a result."""
    record, system = view.record, view.optimum.system

    def gap_entry(gap: GapView) -> Entry:
        entry = _gap_entry(gap)
        if explain:
            entry["explanation"] = _explanation(system, gap.policy) if gap.meets_target else None
        if derivatives:
            entry["derivatives"] = policy_derivatives(system, gap.policy)
        return entry

    result = system_heading(RESULT_FORMAT, record)
    result["optimal"] = _optimum_entry(view.optimum, derivatives)
    if view.alone is not None:
        result["alone"] = _alone_entry(view.alone)
        rule = view.sharing_rule
        result["rule"] = rule and gap_entry(rule) | {"found_by": "local search"}
    result["best_qr"] = view.best_qr and gap_entry(view.best_qr)
    result["best_qr_no_top_up"] = view.best_qr_no_top_up and gap_entry(view.best_qr_no_top_up)
    result["no_rule_reason"] = view.no_rule_reason
    if view.interrupted:
        result["interrupted"] = True
    result["policies"] = [gap_entry(gap) for gap in view.policies]
    for entry, gap in zip(result["policies"], view.policies, strict=True):
        # An entry named "best-qr" must not pass for the best when the search was cut short.
        if view.best_qr is not None and gap.policy is view.best_qr.policy:
            entry["proved"] = result["best_qr"]["proved"]
    return result


def result_heading(name: str, version: int) -> dict[str, Any]:
    """Return the fields with which every command's JSON opens, for the format called `name`."""
    return {"format": name, "version": version, "qrgap_version": __version__}


def system_heading(name: str, record: SystemRecord) -> dict[str, Any]:
    """Return the opening fields of a JSON result about a system, for the format called `name`.

    The last is "model" with the keys, or for a user's system "system" with all but its functions.
    """
    heading = result_heading(name, record.file_version)
    if record.keys is None:
        return heading | {"system": dict(record.outline)}
    return heading | {"model": json_keys(record.keys)}


def _optimum_entry(optimum: OptimumView, derivatives: bool) -> Entry:
    """Return the field "optimal"."""
    transient = optimum.record.transient_phases
    entry = {
        "cost": optimum.cost,
        "lower_bound": optimum.lower_bound,
        "upper_bound": optimum.upper_bound,
        "method": optimum.method,
        "iterations": optimum.iterations,
        "limited_by_rounding": optimum.limited_by_rounding,
        "description": "; ".join(optimum.clauses),
        "unproved_phases": list(transient),
        "alike_phases": [list(group) for group in optimum.record.alike_phases],
        "has_reorder_form": optimum.reorder_policy is not None,
        "fill_rate": optimum.figure("fill_rate"),
        "stock_out_cost": optimum.figure("stock_out_cost"),
        "notes": optimum_notes(optimum),
        **_policy_fields(optimum.simplest_policy),
    }
    if optimum.mixture:
        entry["mixture"] = [
            {
                "share": part.share,
                "cost": part.cost,
                "fill_rate": part.fill_rate,
                "description": part.policy.describe(transient),
                **_policy_fields(part.policy),
            }
            for part in optimum.mixture
        ]
        entry["mixing_saves"] = optimum.mixing_saves
        entry["price"] = optimum.lost_unit_price
    if (ranges := optimum.ranges) is not None:
        entry["scope"] = " ".join(ranges.sentences())
        entry["range_ends"] = {name: list(ends) for name, ends in ranges.ends.items()}
    if derivatives:
        entry["derivatives"] = policy_derivatives(optimum.system)
        entry["policy_derivatives"] = policy_derivatives(optimum.system, optimum.simplest_policy)
    return entry


def _policy_fields(policy: ReorderPolicy | TablePolicy | StatePolicy) -> Entry:
    """Return the field that holds a policy, and the reason if the policy is too long for it."""
    if isinstance(policy, StatePolicy) and (rows := policy.chooser().acting_count) > MOST_ROWS:
        reason = (
            f"The policy acts in {rows:,} states, and a result lists at most {MOST_ROWS:,}. "
            "Write it with --save-policy or qrgap.save_policy."
        )
        return {"policy": None, "no_policy_reason": reason}
    return {"policy": policy.to_dict()}


def _gap_entry(gap: GapView) -> Entry:
    """Return a policy's cost and gap, with what its search or its method found."""
    evaluation, rule = gap.evaluation, gap.rule
    entry = {
        "name": gap.name,
        **{key: None if rule is None else getattr(rule, key) for key in _RULE_KEYS},
        "cost": gap.cost,
        "cost_bounds": [evaluation.lower_bound, evaluation.upper_bound],
        "excess_cost": gap.excess_cost,
        "gap": gap.gap,
        "gap_bounds": _listed(gap.gap_bounds),
        "fill_rate": evaluation.fill_rate,
        "stock_out_cost": evaluation.stock_out_cost,
        "meets_target": gap.meets_target,
    }
    if (search := gap.rule_search) is not None and rule is not None:
        entry["proved"] = search.proved
        entry["lower_bound"] = search.lower_bound
        entry["nodes"] = search.nodes
        entry["case"] = search.case
        entry["rule_case"] = rule.case
        entry["best_gap_bounds"] = _listed(search.best_gap_bounds)
    if isinstance(gap.policy, SharingRule):
        entry["description"] = gap.policy.describe()
        entry["policy"] = gap.policy.to_dict()
    if gap.method is not None:
        entry["method"] = dict(gap.method.data)
    entry["parts"] = _parts(evaluation)
    entry["means"] = dict(evaluation.means)
    entry["action_rates"] = dict(evaluation.action_rates)
    entry["unit_rates"] = dict(evaluation.unit_rates)
    return entry


def _parts(evaluation: Evaluation) -> dict[str, float]:
    """Return the parts of the cost: the figures in `PARTS`, or else the system's own parts."""
    if evaluation.mean_stock is None:
        return dict(evaluation.parts)
    return {key: getattr(evaluation, key) for key in (*PARTS, "stock_out_cost")}


def _alone_entry(alone: AloneView) -> Entry:
    """Return the field "alone": what the sites of a network cost without transfers."""
    return {
        "cost": alone.cost,
        "cost_bounds": [alone.lower_bound, alone.upper_bound],
        "excess_cost": alone.excess_cost,
        "gap": alone.gap,
        "gap_bounds": _listed(alone.gap_bounds),
        "sites": dict(alone.site_costs),
    }


def _explanation(system: AnySystem, policy: Policy) -> Entry:
    """Return a policy's excess cost, split by its mistakes."""
    found = explain_policy(system, policy)
    entry: Entry = {
        "excess_cost": found.excess_cost,
        "by_phase": found.by_phase,
        "by_kind": found.by_kind,
    }
    if found.by_action or not found.phases:
        entry["by_action"] = found.by_action
        entry["by_event"] = found.by_event
    entry["mistakes"] = [asdict(mistake) for mistake in found.mistakes]
    for mistake in entry["mistakes"]:
        if mistake["where"]:
            mistake["where"] = {name: list(span) for name, span in mistake["where"].items()}
    return entry


def _listed(bounds: GapBounds | None) -> list[float] | None:
    return None if bounds is None else list(bounds)
