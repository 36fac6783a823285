"""The whole job: the optimum, the best rule, and the gap of each policy."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import ConvergenceError, LimitError
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.families import AnySystem
from qrgap.mdp.engine import Engine
from qrgap.mdp.engines import engine_for
from qrgap.mdp.optimum import Progress, Reporter, checked_settings
from qrgap.policies.gap import BestQRGap, MethodGap, PolicyGap, gap_of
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
from qrgap.policies.search.best_rule import NoRule
from qrgap.policies.searches import BEST, WITHOUT, Scope, Search, kind_of
from qrgap.policies.sharing.alone import Alone
from qrgap.policies.sharing.search import NAME as SHARING

# By search: its rule, or the reason why there is none.
_Rules = Mapping[str, PolicyGap | str]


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
        Why a search has left its rule None: no rule meets the fill rate target, or none was found
        within the limits on time, states and memory.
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
        from qrgap.policies.text.cards import comparison_card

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
    return name if name in ("optimal", BEST, SHARING) else None


def _names_method(policy: object) -> bool:
    return isinstance(policy, str) and not _searched(policy)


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
    wants_rule = truth("best_qr", best_qr)
    # Whatever can be refused is refused before the long work.
    kind = kind_of(model, Scope(case, top_up, time_limit))
    if any(is_maker(policy) or _names_method(policy) for _, policy in labelled):
        engine.check_size()
    labelled = [(name, made(model, policy)) for name, policy in labelled]
    named = {_searched(policy) for _, policy in labelled}
    searches, optimal = kind.searches(wants_rule, named), None
    if kind.size_is_hidden and any(_names_method(policy) for _, policy in labelled):
        optimal = solve_with(engine, model, settings)  # A method takes long.
    methods = [method_result(model, policy) for _, policy in labelled]
    given = {
        index: resolve(model, methods[index] or policy)
        for index, (_, policy) in enumerate(labelled)
        if not _searched(policy)
    }
    runs = {index: engine.run(policy) for index, policy in given.items()}
    if given and optimal is None and kind.grows:
        engine = engine_for(model)  # A given policy's box may be far larger than the optimum needs.
    optimal = optimal or solve_with(engine, model, settings)

    gaps: dict[int, PolicyGap] = {}
    for index, policy in given.items():
        gap = gap_of(labelled[index][0], policy, runs.pop(index).evaluation(), optimal)
        gaps[index] = gap.extended(MethodGap, method=found) if (found := methods[index]) else gap
    job = _Job(model, optimal, kind.alone(optimal), labelled, gaps, searches)

    rules: dict[str, PolicyGap | str] = {}
    for search in searches:
        try:
            rules[search.name] = search.run(engine, optimal, job.reporter(search, rules, progress))
        except NoRule as error:
            if search.name in named:
                raise
            rules[search.name] = str(error)
        except (ConvergenceError, LimitError, MemoryError) as error:
            # The optimum and the other gaps are finished, and must not be lost.
            cause = "There is not enough memory." if isinstance(error, MemoryError) else error
            rules[search.name] = f"The search for {search.name} stopped with no rule. {cause}"
    return job.result(rules, engine, False)


class _Job(NamedTuple):
    """A comparison that lacks only what its searches find."""

    model: AnySystem
    optimal: Solution
    alone: Alone | None
    labelled: Sequence[tuple[str, Wanted]]
    gaps: Mapping[int, PolicyGap]  # By place in `labelled`, of the policies that need no search.
    searches: Sequence[Search]

    def result(self, rules: _Rules, engine: Engine, cut: bool) -> Comparison:
        found = {name: rule for name, rule in rules.items() if not isinstance(rule, str)}
        best = {name: rule for name, rule in found.items() if isinstance(rule, BestQRGap)}
        named = {"optimal": self.optimal.policy} | {k: rule.policy for k, rule in found.items()}
        reasons = [rule for rule in rules.values() if isinstance(rule, str)]
        every = dict(self.gaps)
        for index, (label, wanted) in enumerate(self.labelled):
            if (policy := named.get(_searched(wanted) or "")) is not None:
                every[index] = gap_of(label, policy, engine.run(policy).evaluation(), self.optimal)
        unstarted = (s.scope for s in self.searches if s.name in {BEST, WITHOUT} - rules.keys())
        return Comparison(
            self.model,
            self.optimal,
            best.get(BEST),
            best.get(WITHOUT),
            tuple(every[index] for index in sorted(every)),
            no_rule_reason=reasons[0] if reasons else None,
            alone=self.alone,
            rule=found.get(SHARING),
            _interrupted=cut,
            _unstarted=tuple((scope.case, scope.top_up) for scope in unstarted),
        )

    def reporter(self, search: Search, rules: _Rules, progress: Reporter | None) -> Reporter | None:
        """Return what `search` reports to. A `Follower` is told at once that it starts."""
        if not isinstance(follower := progress, Follower):
            return progress
        optimal, ended, (case, top_up, _) = self.optimal, dict(rules), search.scope

        def so_far(last: Progress) -> Comparison:
            own = engine_for(self.model)
            rule = search.so_far(own, optimal, last)
            return self.result(ended if rule is None else ended | {search.name: rule}, own, True)

        def report(last: Progress) -> None:
            follower.follow(Standing(optimal, case, top_up, last, lambda: so_far(last)))

        report(Progress(search.task, 0, optimal.lower_bound, math.inf))
        return report
