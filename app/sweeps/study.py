"""A sweep's options, checked once so that a mistake is not repeated in every row."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from qrgap.ctmc.inputs.checks import shown, truth
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.io.reading.model_tables import KEYS, LATER_KEYS
from qrgap.policies.comparison import compare
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import (
    METHODS,
    Policies,
    Wanted,
    is_maker,
    labelled_policies,
    method_result,
    split_name,
    with_top_up,
)
from qrgap.policies.paper.methods import MethodResult
from qrgap.sweeps.assumptions import keys_in_use, may_have_assumptions
from qrgap.sweeps.solving import (
    ALONE,
    BEST,
    GAP,
    MEETS,
    MIXING,
    NO_RULE,
    NO_TOP_UP,
    OPTIMAL_SERVICE,
    OPTIMUM,
    OWN,
    PROOF,
    R2,
    RULE,
    SERVICE,
    SHARING,
    Study,
)

# With none of these, a sweep has the columns of the first release.
_WIDENING = set(LATER_KEYS) - {"lead_time_stages", "cv_up", "cv_down", "r2"}
_KEYS: dict[str, Any] = {
    "demand_rate": 2,
    "disruption_rate": 1,
    "recovery_rate": 1,
    "holding_cost": 1,
    "secondary_fixed_cost": 10,
}
_TRIAL, _SHARED_TRIAL = Model(**_KEYS), Network(**_KEYS, sites=[{"name": "a"}, {"name": "b"}])


def check_options(options: Mapping[str, Any], trial: Model | Network = _TRIAL) -> None:
    """Refuse what `compare` would refuse for any model. This also loads the kernels."""
    try:
        compare(trial, **options)
    except ConvergenceError:
        return


def _prefix(label: str, taken: Collection[str]) -> str:
    words = re.sub(r"\.(toml|json)$", "", re.split(r"[/\\]", label)[-1].casefold())
    if words.startswith("("):  # A rule's numbers may be negative.
        words = re.sub(r"-(?=\d)", "minus ", words)
    stem = re.sub(r"[\W_]+", "_", words).strip("_") or "policy"
    stem = prefix = f"qr_{stem}" if stem[0].isdigit() else stem
    number = 1
    # The cost of a policy named "holding" or "rule excess" would take another column's name.
    while prefix in taken or f"{prefix}_cost" in KEYS or prefix.endswith(("_excess", "_stock_out")):
        number += 1
        prefix = f"{stem}_{number}"
    return prefix


def study_of(
    base: Mapping[str, Any],
    keys: Collection[str],
    policies: Policies | Wanted,
    options: dict[str, Any],
) -> Study:
    """Return what the rows share, given the `keys` that differ between them."""
    top_up, wants_best = truth("top_up", options["top_up"]), truth("best_qr", options["best_qr"])
    priced: dict[str, Any] = {}
    is_shared = "sites" in base
    trial = _SHARED_TRIAL if is_shared else _TRIAL
    taken = {"optimal", "best", BEST, NO_TOP_UP, OWN, *(ALONE, SHARING) * is_shared}
    for label, wanted in labelled_policies(policies):
        policy = wanted.policy if isinstance(wanted, MethodResult) else wanted
        if isinstance(policy, str):
            name, given = split_name(policy)
            if name != "optimal":
                (checked_network if name == "sharing-rule" else checked_model)(trial)
            wants_best |= name in ("best-qr", "sharing-rule")
            if name not in METHODS:
                continue  # The optimum and the best rule have their columns already.
            policy = with_top_up(policy, top_up)
            if name == "heuristic" and given:
                method_result(_TRIAL, policy)
        elif not is_maker(policy) and not callable(
            getattr(policy, Policy.decisions.__name__, None)
        ):
            raise InputError(
                f'A policy is {shown(policy)}. Give a name such as "heuristic", a policy such '
                "as qrgap.QRPolicy(20, 300, 250), or a function from a model to a policy."
            )
        priced[_prefix(label, {*taken, *priced})] = policy
    options = options | {"top_up": top_up, "best_qr": wants_best}
    check_options(options | ({"best_qr": False} if is_shared else {}), trial)
    has_assumptions = may_have_assumptions(base, keys)
    if is_shared:
        gaps: dict[str, tuple[str, ...]] = dict.fromkeys((ALONE, SHARING, *priced), GAP)
        return Study(base, priced, gaps, options, has_assumptions=has_assumptions)
    used = keys_in_use(base, keys)
    overall: tuple[str, ...] = OPTIMUM
    rule: tuple[str, ...] = RULE
    gap: tuple[str, ...] = GAP
    if used & _WIDENING:
        overall, rule, gap = OPTIMUM + OPTIMAL_SERVICE, (*RULE, R2), GAP + SERVICE
    groups: dict[str, tuple[str, ...]] = {BEST: rule + gap + PROOF}
    if "fill_rate_target" in used:
        overall, gap = (*overall, MIXING, NO_RULE), (*gap, MEETS)
    if wants_best and top_up and ("primary_fixed_cost" in keys or base.get("primary_fixed_cost")):
        groups[NO_TOP_UP] = groups[BEST]
    if "q1" in keys:
        groups[OWN] = gap
    for prefix, policy in priced.items():
        may_be_rule = isinstance(policy, str | QRPolicy) or is_maker(policy)
        groups[prefix] = rule + gap if may_be_rule else gap
    return Study(base, priced, groups, options, overall, has_assumptions=has_assumptions)
