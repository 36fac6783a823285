"""The whole job: the optimum, the best rule, and the gap of each policy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.families import AnySystem
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.engines import engine_for
from qrgap.mdp.optimum import Reporter, checked_settings
from qrgap.policies.functions import FunctionPolicy, function_name
from qrgap.policies.gap import BestQRGap, MethodGap, PolicyGap, best_gap_bounds, gap_of
from qrgap.policies.named import Wanted as Wanted
from qrgap.policies.named import is_maker, made, method_result, resolve, split_name
from qrgap.policies.optimal import Solution, solve_with
from qrgap.policies.paper.methods import MethodResult
from qrgap.policies.qr.general.search import NoRule
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.qr.search import checked_seconds, root_box, search

Policies = Iterable[Wanted | tuple[str, Wanted]] | Mapping[str, Wanted]


@dataclass(frozen=True, eq=False)
class Comparison(Displayed):
    """The optimum of a model, beside the best rule and any other policies.

    Attributes
    ----------
    model : Model or System
    optimal : Solution
    best_qr : BestQRGap or None
        None if the search was left out, for a `System`, which has no such rule, and if there is a
        `no_rule_reason`.
    best_qr_no_top_up : BestQRGap or None
        The best rule without the top-up. It is added when a primary order has a cost.
    policies : tuple of PolicyGap
        In the order given.
    no_rule_reason : str or None
        Why `best_qr` is None after a search: no rule meets the fill rate target, or none that does
        was found in time.
    """

    model: Any
    optimal: Solution
    best_qr: BestQRGap | None
    best_qr_no_top_up: BestQRGap | None
    policies: tuple[PolicyGap, ...]
    no_rule_reason: str | None = field(default=None, repr=False, kw_only=True)

    @property
    def gaps(self) -> tuple[PolicyGap, ...]:
        """The best rules that were searched for, and then `policies`."""
        rules = (self.best_qr, self.best_qr_no_top_up)
        return (*(rule for rule in rules if rule is not None), *self.policies)

    def _card(self) -> Card:
        from qrgap.policies.words.cards import comparison_card

        return comparison_card(self)


def labelled_policies(policies: Policies | Wanted | None) -> list[tuple[str, Wanted]]:
    """Return (label, policy) pairs, from one policy or from several in any form of `compare`."""
    if policies is None:
        return []
    if isinstance(policies, Mapping):
        return [(str(name), policy) for name, policy in policies.items()]
    one = isinstance(policies, str | Policy) or not isinstance(policies, Iterable)
    entries: Any = [policies] if one else policies
    labelled = []
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, tuple) and len(entry) == 2:
            labelled.append((str(entry[0]), entry[1]))
        elif isinstance(entry, MethodResult):
            labelled.append((entry.name, entry))
        elif is_maker(entry):
            labelled.append((function_name(entry), entry))
        else:
            name = (
                str(entry)
                if isinstance(entry, str | QRPolicy | FunctionPolicy)
                else f"policy {number}"
            )
            labelled.append((name, entry))
    return labelled


def _searched(policy: object) -> str | None:
    """Return "optimal" or "best-qr" if `policy` names one, however it is spelt."""
    name = split_name(policy)[0] if isinstance(policy, str) else None
    return name if name in ("optimal", "best-qr") else None


def _has_random_lead(model: AnySystem) -> bool:
    return isinstance(model, Model) and bool(model.primary_lead_time or model.secondary_lead_time)


def compare(
    model: AnySystem,
    policies: Policies | Wanted = (),
    *,
    case: int | None = None,
    top_up: bool = True,
    best_qr: bool = True,
    time_limit: float | None = None,
    method: str = "policy-iteration",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    progress: Reporter | None = None,
) -> Comparison:
    """Find the optimum and the best (Q1,Q2,R1) rule, and bound the gap of each policy.

    Parameters
    ----------
    model : Model or System
    policies : iterable or mapping, optional
        Policies, names such as "best-qr" or "heuristic:step=5,p=0.1", or functions that take the
        model and return a policy. To label them, give (label, policy) pairs or a mapping.
    case, top_up, time_limit
        As for `best_qr`. The time limit holds for each search.
    best_qr : bool
        False leaves out the search for the best rule.
    method, tolerance, max_iterations, progress
        As for `solve`.
    """
    engine, labelled = engine_for(model), labelled_policies(policies)
    settings = checked_settings(method, tolerance, max_iterations, progress)
    wants_best = truth("best_qr", best_qr) and isinstance(model, Model)
    checked_seconds(time_limit)
    # Whatever can be refused is refused before the long work.
    if isinstance(model, Model) or (case, top_up, time_limit) != (None, True, None):
        root_box(checked_model(model), case, top_up)
    if any(is_maker(p) or (isinstance(p, str) and not _searched(p)) for _, p in labelled):
        engine.check_size()
    labelled = [(name, made(model, policy)) for name, policy in labelled]
    if names_best := any(_searched(policy) == "best-qr" for _, policy in labelled):
        checked_model(model)
    # With a random lead time only solving shows a model to be too large, and a method takes long.
    optimal = None
    if _has_random_lead(model) and any(
        isinstance(p, str) and not _searched(p) for _, p in labelled
    ):
        optimal = solve_with(engine, model, settings)
    methods = [method_result(model, policy) for _, policy in labelled]
    given = {
        index: resolve(model, methods[index] or policy)
        for index, (_, policy) in enumerate(labelled)
        if not _searched(policy)
    }
    runs = {index: engine.run(policy) for index, policy in given.items()}
    if given and optimal is None and isinstance(model, Model) and not model.is_simple:
        engine = engine_for(model)  # A given policy's box may be far larger than the optimum needs.
    optimal = optimal or solve_with(engine, model, settings)

    reasons: dict[str, str] = {}

    def best(name: str, top_up: bool) -> BestQRGap | None:
        own = checked_model(model)
        try:
            found = search(own, root_box(own, case, top_up), optimal, time_limit, progress)
        except NoRule as error:
            if names_best and name == "best-qr":
                raise
            reasons[name] = str(error)
            return None
        gap = gap_of(name, found.policy, engine.run(found.policy).evaluation(), optimal)
        proof = "lower_bound", "proved", "nodes", "case", "top_up"
        fields = {key: getattr(found, key) for key in proof}
        bounds = best_gap_bounds(gap, found.lower_bound, optimal)
        return gap.extended(BestQRGap, **fields, best_gap_bounds=bounds)

    rule = best("best-qr", top_up) if wants_best or names_best else None
    order_cost = wants_best and top_up and checked_model(model).primary_fixed_cost > 0
    without = best("best-qr without top-up", False) if order_cost else None
    gaps = []
    for index, (name, wanted) in enumerate(labelled):
        if index in given:
            policy, run = given[index], runs.pop(index)
        else:
            policy = rule.policy if rule and _searched(wanted) == "best-qr" else optimal.policy
            run = engine.run(policy)
        gap, found = gap_of(name, policy, run.evaluation(), optimal), methods[index]
        gaps.append(gap.extended(MethodGap, method=found) if found else gap)
    return Comparison(
        model, optimal, rule, without, tuple(gaps), no_rule_reason=reasons.get("best-qr")
    )
