"""The whole job: the optimum, the best rule, and the gap of each policy."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

from qrgap.ctmc.decisions import Policy
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.systems.families import AnySystem
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.mdp.engine import Engine, Run
from qrgap.mdp.engines import engine_for
from qrgap.mdp.optimum import Progress, Reporter, checked_settings
from qrgap.policies.gap import BestQRGap, MethodGap, PolicyGap, best_gap_bounds, gap_of
from qrgap.policies.named import (
    Policies,
    Wanted,
    is_maker,
    labelled_policies,
    made,
    method_result,
    resolve,
    split_name,
)
from qrgap.policies.optimal import Solution, solve_with
from qrgap.policies.qr.general.search import NoRule
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.qr.search import BestQR, checked_seconds, root_box, search
from qrgap.policies.sharing.alone import Alone, going_alone
from qrgap.policies.sharing.rule import SharingRule
from qrgap.policies.sharing.search import NAME as SHARING
from qrgap.policies.sharing.search import TASK, sharing_rule

_BEST, _WITHOUT = "best-qr", "best-qr without top-up"


@dataclass(frozen=True, eq=False)
class Comparison(Displayed):
    """The optimum of a model, beside the best rule and any other policies.

    Attributes
    ----------
    model : Model, Network or System
    optimal : Solution
    best_qr : BestQRGap or None
        A `PolicyGap` with the fields of a `BestQR`, and `best_gap_bounds`, which contains the best
        rule's gap even if the search did not end. None if the search was left out, for a `System`,
        which has no such rule, and if there is a `no_rule_reason`.
    best_qr_no_top_up : BestQRGap or None
        The best rule without the top-up. It is added when a primary order has a cost.
    policies : tuple of PolicyGap
        In the order given.
    no_rule_reason : str or None
        Why `best_qr` is None after a search: no rule meets the fill rate target, or none that does
        was found in time.
    alone : Alone or None
        For a `Network`: the sum of each site's own optimum, with its `cost`, `excess_cost`, `gap`
        and `gap_bounds`, and each site's `Solution` in `sites`.
    rule : PolicyGap or None
        For a `Network`: a `SharingRule` that a local search found, unless that was left out.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> result = qrgap.compare(model)
    >>> round(result.optimal.cost, 4), result.best_qr.gap
    (12.3427, 0.0)
    """

    model: Any
    optimal: Solution
    best_qr: BestQRGap | None
    best_qr_no_top_up: BestQRGap | None
    policies: tuple[PolicyGap, ...]
    no_rule_reason: str | None = field(default=None, repr=False, kw_only=True)
    alone: Alone | None = field(default=None, repr=False, kw_only=True)
    rule: PolicyGap | None = field(default=None, repr=False, kw_only=True)
    _interrupted: bool = field(default=False, repr=False, kw_only=True)
    # After an interrupt, the Case and the top-up of each search that had no rule yet.
    _unstarted: tuple[tuple[int | None, bool], ...] = field(default=(), repr=False, kw_only=True)

    @property
    def gaps(self) -> tuple[PolicyGap, ...]:
        """The rules that were searched for, and then `policies`."""
        rules = (self.best_qr, self.best_qr_no_top_up, self.rule)
        return (*(rule for rule in rules if rule is not None), *self.policies)

    def _card(self) -> Card:
        from qrgap.policies.words.cards import comparison_card

        return comparison_card(self)


class Standing(NamedTuple):
    """Where a comparison stands during one of its searches.

    `so_far` prices the rule of `progress` and returns the comparison as if it had been interrupted
    there. It shares no engine with the search, so another thread may call it.
    """

    optimal: Solution
    case: int | None
    top_up: bool
    progress: Progress
    so_far: Callable[[], Comparison]


@runtime_checkable
class Follower(Protocol):
    """A `progress` that wants a `Standing` as each search starts, and in place of its reports."""

    def follow(self, standing: Standing) -> None: ...


def _searched(policy: object) -> str | None:
    """Return "optimal", "best-qr" or "sharing-rule" if `policy` names one, however it is spelt."""
    name = split_name(policy)[0] if isinstance(policy, str) else None
    return name if name in ("optimal", _BEST, SHARING) else None


def _check_for_sites(case: int | None, top_up: bool) -> None:
    if case is not None or not truth("top_up", top_up):
        raise InputError(
            f"{'top_up' if case is None else 'case'} limits the search for one site's rule, and a "
            "sharing rule's search takes no limits. Leave it out."
        )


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
    model : Model, Network or System
    policies : iterable or mapping, optional
        Policies, names such as "best-qr" or "heuristic:step=5,p=0.1", or functions that take the
        model and return a policy. To label them, give (label, policy) pairs or a mapping.
    case, top_up, time_limit
        As for `best_qr`. The time limit holds for each search.
    best_qr : bool
        False leaves out the search for the best rule, or in a `Network` for a sharing rule.
    method, tolerance, max_iterations, progress
        As for `solve`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> result = qrgap.compare(model, ["naive", qrgap.QRPolicy(q1=5, q2=20, r1=3)])
    >>> [round(each.gap, 3) for each in result.policies]
    [0.243, 0.099]
    """
    engine, labelled = engine_for(model), labelled_policies(policies)
    settings = checked_settings(method, tolerance, max_iterations, progress)
    wants_best = truth("best_qr", best_qr) and isinstance(model, Model)
    checked_seconds(time_limit)
    # Whatever can be refused is refused before the long work.
    if isinstance(model, Network):
        _check_for_sites(case, top_up)
    elif isinstance(model, Model) or (case, top_up, time_limit) != (None, True, None):
        root_box(checked_model(model), case, top_up)
    if any(is_maker(p) or (isinstance(p, str) and not _searched(p)) for _, p in labelled):
        engine.check_size()
    labelled = [(name, made(model, policy)) for name, policy in labelled]
    if names_best := any(_searched(policy) == "best-qr" for _, policy in labelled):
        checked_model(model)
    if names_sharing := any(_searched(policy) == SHARING for _, policy in labelled):
        checked_network(model)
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
    grows = isinstance(model, Network) or (isinstance(model, Model) and not model.is_simple)
    if given and optimal is None and grows:
        engine = engine_for(model)  # A given policy's box may be far larger than the optimum needs.
    optimal = optimal or solve_with(engine, model, settings)

    def listed(index: int, policy: Policy, run: Run) -> PolicyGap:
        gap, found = gap_of(labelled[index][0], policy, run.evaluation(), optimal), methods[index]
        return gap.extended(MethodGap, method=found) if found else gap

    gaps = {index: listed(index, policy, runs.pop(index)) for index, policy in given.items()}
    searches = {_BEST: top_up} if wants_best or names_best else {}
    if wants_best and top_up and checked_model(model).primary_fixed_cost > 0:
        searches[_WITHOUT] = False
    alone = going_alone(optimal) if isinstance(model, Network) else None

    def result(
        rules: Mapping[str, BestQRGap | str], shared: object, engine: Engine, cut: bool
    ) -> Comparison:
        """`rules` has each search's rule, or the reason why there is none."""
        sharing = None
        if isinstance(shared, SharingRule):
            sharing = gap_of(SHARING, shared, engine.run(shared).evaluation(), optimal)
        found = {name: rule for name, rule in rules.items() if not isinstance(rule, str)}
        reason, every = rules.get(_BEST), dict(gaps)
        named = {"optimal": optimal.policy} | {name: rule.policy for name, rule in found.items()}
        named |= {} if sharing is None else {SHARING: sharing.policy}
        for index, (_, wanted) in enumerate(labelled):
            if (policy := named.get(_searched(wanted) or "")) is not None:
                every[index] = listed(index, policy, engine.run(policy))
        return Comparison(
            model,
            optimal,
            found.get(_BEST),
            found.get(_WITHOUT),
            tuple(every[index] for index in sorted(every)),
            no_rule_reason=reason if isinstance(reason, str) else None,
            alone=alone,
            rule=sharing,
            _interrupted=cut,
            _unstarted=tuple((case, searches[name]) for name in searches if name not in rules),
        )

    def reporter(name: str, ended: Mapping[str, BestQRGap | str]) -> Reporter | None:
        if not isinstance(follower := progress, Follower):
            return progress

        def so_far(last: Progress) -> Comparison:
            own, rules = engine_for(model), dict(ended)
            if isinstance(last._rule, QRPolicy):
                figures = last.upper_bound, least_so_far(last), False, last.count
                found = BestQR(last._rule, *figures, case and int(case), searches[name])
                rules[name] = _rule_gap(name, found, own, optimal)
            return result(rules, last._rule, own, True)

        def report(last: Progress) -> None:
            with_top_up = searches.get(name, top_up)
            follower.follow(Standing(optimal, case, with_top_up, last, lambda: so_far(last)))

        report(Progress(TASK if name == SHARING else "best rule", 0, optimal.lower_bound, math.inf))
        return report

    shared = None
    if isinstance(model, Network) and (best_qr or names_sharing):
        shared = sharing_rule(model, checked_seconds(time_limit), reporter(SHARING, {}))
    rules: dict[str, BestQRGap | str] = {}
    for name, with_top_up in searches.items():
        own = checked_model(model)
        box = root_box(own, case, with_top_up)
        try:
            found = search(own, box, optimal, time_limit, reporter(name, dict(rules)))
        except NoRule as error:
            if names_best and name == _BEST:
                raise
            rules[name] = str(error)
        else:
            rules[name] = _rule_gap(name, found, engine, optimal)
    return result(rules, shared, engine, False)


def least_so_far(progress: Progress) -> float:
    """Return the lower bound of a search that has not ended, padded as it would be at the end."""
    return min(progress.lower_bound, progress.upper_bound) * (1 - PADDING * TOLERANCE)


def _rule_gap(name: str, found: BestQR, engine: Engine, optimal: Solution) -> BestQRGap:
    gap = gap_of(name, found.policy, engine.run(found.policy).evaluation(), optimal)
    proof = "lower_bound", "proved", "nodes", "case", "top_up"
    fields = {key: getattr(found, key) for key in proof}
    bounds = best_gap_bounds(gap, found.lower_bound, optimal)
    return gap.extended(BestQRGap, **fields, best_gap_bounds=bounds)
