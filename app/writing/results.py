"""A result as plain data: what ``qrgap solve --json`` prints."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from qrgap import __version__
from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.families import AnySystem
from qrgap.files.models import NEWEST_RESULT, RESULT_FORMAT, RESULT_VERSION
from qrgap.policies.comparison import Comparison
from qrgap.policies.derivatives import derivatives as policy_derivatives
from qrgap.policies.explanation import explain as explain_policy
from qrgap.policies.gap import BestQRGap, MethodGap, PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.optimal import Solution
from qrgap.policies.paper.methods import method_dict
from qrgap.policies.text import service
from qrgap.policies.text.stages import alike_phases

PARTS = (
    "holding_cost",
    "waste_cost",
    "ordering_cost",
    "mean_stock",
    "primary_order_rate",
    "secondary_order_rate",
)
_SERVICE = "fill_rate", "stock_out_cost"
MOST_ROWS = 10_000  # Of a policy's table. A longer one belongs in a policy file.


def _policy(policy: Any) -> dict[str, Any]:
    """Return the field with a policy, and why it is null if it is."""
    if isinstance(policy, StatePolicy) and (rows := policy._acting().sum()) > MOST_ROWS:
        reason = (
            f"The policy acts in {rows:,} states, and a result lists at most {MOST_ROWS:,}. "
            "Write it with --save-policy or qrgap.save_policy."
        )
        return {"policy": None, "no_policy_reason": reason}
    return {"policy": policy.to_dict()}


def _mixture(optimal: Solution) -> dict[str, Any]:
    """Return how a fill rate target is met, if there is one."""
    if (mixing := optimal._optimum.mixing()) is None:
        return {}
    policies = [
        {"share": each.share, "cost": each.cost, "fill_rate": each.fill_rate}
        | {"description": each.policy.describe(optimal._unproved), **_policy(each.policy)}
        for each in optimal.mixture
    ]
    return {"mixture": policies, "mixing_saves": optimal.mixing_saves, "price": mixing.price}


def _explanation(model: AnySystem, policy: Policy) -> dict[str, Any]:
    found = explain_policy(model, policy)
    mistakes = [asdict(mistake) for mistake in found.mistakes]
    for entry in mistakes:
        entry["where"] = entry["where"] and {k: list(span) for k, span in entry["where"].items()}
    named = {"by_action": found.by_action, "by_event": found.by_event}
    return {
        "excess_cost": found.excess_cost,
        "by_phase": found.by_phase,
        "by_kind": found.by_kind,
        **(named if found.by_action or not found.phases else {}),
        "mistakes": mistakes,
    }


def system_field(model: AnySystem) -> dict[str, Any]:
    """Return a result's "model", or for a user's system, "system": all of it but its functions."""
    if not isinstance(model, System):
        return {"model": model.to_dict()}
    outline = {
        "name": model.name,
        "variables": {name: [span[0], span[-1]] for name, span in model.variables.items()},
        "events": list(dict.fromkeys(event.name for event in model.events)),
        "actions": {action.name: dict(action.step) for action in model.actions},
    }
    return {"system": outline}


def _gap(optimal: Solution, gap: PolicyGap, explain: bool, derivatives: bool) -> dict[str, Any]:
    model, policy, evaluation = optimal.model, gap.policy, gap.evaluation
    keys = ("q1", "q2", "r1", "r2", "top_up")
    entry = {
        "name": gap.name,
        **{key: getattr(policy, key) if isinstance(policy, QRPolicy) else None for key in keys},
        "cost": gap.cost,
        "cost_bounds": [evaluation.lower_bound, evaluation.upper_bound],
        "excess_cost": gap.excess_cost,
        "gap": gap.gap,
        "gap_bounds": gap.gap_bounds and list(gap.gap_bounds),
        **{key: getattr(evaluation, key) for key in _SERVICE},
        "meets_target": gap.meets_target,
    }
    if isinstance(gap, BestQRGap) and isinstance(policy, QRPolicy):
        entry |= {key: getattr(gap, key) for key in ("proved", "lower_bound", "nodes", "case")}
        entry["rule_case"] = policy.case
        entry["best_gap_bounds"] = gap.best_gap_bounds and list(gap.best_gap_bounds)
    if isinstance(policy, SharingRule):
        entry |= {"description": policy.describe(), "policy": policy.to_dict()}
    if isinstance(gap, MethodGap):
        entry["method"] = method_dict(gap.method)
    figures = {key: getattr(evaluation, key) for key in (*PARTS, "stock_out_cost")}
    entry["parts"] = dict(evaluation.parts) if evaluation.mean_stock is None else figures
    if isinstance(optimal.policy, StatePolicy):
        entry |= {k: dict(getattr(evaluation, k)) for k in ("means", "action_rates", "unit_rates")}
    if explain:
        entry["explanation"] = _explanation(model, policy) if gap.meets_target else None
    if derivatives:
        entry["derivatives"] = policy_derivatives(model, policy)
    return entry


def _sites(comparison: Comparison, explain: bool) -> dict[str, Any]:
    """Return the fields that only a network has."""
    if (alone := comparison.alone) is None:
        return {}
    figures = {
        "cost": alone.cost,
        "cost_bounds": [alone.lower_bound, alone.upper_bound],
        "excess_cost": alone.excess_cost,
        "gap": alone.gap,
        "gap_bounds": alone.gap_bounds and list(alone.gap_bounds),
        "sites": {name: own.cost for name, own in alone.sites.items()},
    }
    rule = comparison.rule and _gap(comparison.optimal, comparison.rule, explain, False)
    return {"alone": figures, "rule": rule and rule | {"found_by": "local search"}}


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
    model, optimal = comparison.model, comparison.optimal
    keys = "cost", "lower_bound", "upper_bound", "method", "iterations", "limited_by_rounding"
    reorder = optimal.reorder_policy
    optimum = {key: getattr(optimal, key) for key in keys} | {
        "description": optimal.describe(),
        "unproved_phases": list(optimal._unproved),
        "alike_phases": alike_phases(model),
        "has_reorder_form": reorder is not None,
        **{key: service.optimal_figure(optimal, key) for key in _SERVICE},
        "notes": service.optimal_notes(optimal),
        **_policy(reorder or optimal.policy),
        **_mixture(optimal),
    }
    if (ranges := optimal._ranges) is not None:
        optimum["scope"] = " ".join(ranges.sentences())
        optimum["range_ends"] = {name: list(ends) for name, ends in ranges.ends.items()}
    if derivatives:
        optimum["derivatives"] = policy_derivatives(model)
        optimum["policy_derivatives"] = policy_derivatives(model, reorder or optimal.policy)
    rules = {"best_qr": comparison.best_qr, "best_qr_no_top_up": comparison.best_qr_no_top_up}
    policies = [_gap(optimal, gap, explain, derivatives) for gap in comparison.policies]
    for entry, gap in zip(policies, comparison.policies, strict=True):
        # An entry named "best-qr" must not pass for the best when the search was cut short.
        if comparison.best_qr and gap.policy is comparison.best_qr.policy:
            entry["proved"] = comparison.best_qr.proved
    is_later = isinstance(optimal.policy, StatePolicy) or model.later_keys
    return {
        "format": RESULT_FORMAT,
        "version": NEWEST_RESULT if is_later else RESULT_VERSION,
        "qrgap_version": __version__,
        **system_field(model),
        "optimal": optimum,
        **_sites(comparison, explain),
        **{key: rule and _gap(optimal, rule, explain, derivatives) for key, rule in rules.items()},
        "no_rule_reason": comparison.no_rule_reason,
        **({"interrupted": True} if comparison._interrupted else {}),
        "policies": policies,
    }
