"""The whole job: find the optimum, evaluate the given policies, search for the rule, assemble.

The *rule* is the best (Q1,Q2,R1) policy, or in a `Network` a rule for sharing stock. A policy's
*gap* is its cost over the optimal cost, less 1. A *view* holds all that outputs may show of a
result, and a search's *scope* is the limits that the user puts on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, cast

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import shown, truth
from qrgap.ctmc.inputs.errors import ConvergenceError, InputError, LimitError
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import QR_RULE, SHARING_RULE
from qrgap.ctmc.systems.kinds import AnySystem, SystemT
from qrgap.mdp.engine import Engine, PolicyRun
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Progress, Reporter, checked_settings
from qrgap.policies.classes import BestInClass
from qrgap.policies.gap import BestQRGap, MethodGap, PolicyGap, gap_of, gap_view
from qrgap.policies.named import (
    METHODS,
    OPTIMAL,
    Policies,
    Wanted,
    is_maker,
    labelled_policies,
    made,
    method_result,
    resolve,
    split_name,
)
from qrgap.policies.optimal import Solution, optimum_view, solve_with
from qrgap.policies.paper.methods import MethodResult
from qrgap.policies.search.best_rule import NoRule
from qrgap.policies.searches import QR_RULE_WITHOUT_TOP_UP, Scope, Searcher, searchers_for
from qrgap.policies.sharing.alone import Alone, alone_view, going_alone
from qrgap.policies.text.summary import result_card
from qrgap.policies.view import GapView, OptimumView, ResultView, UnstartedSearch


@dataclass(frozen=True, eq=False)
class Comparison(Displayed, Generic[SystemT]):
    """The optimum of a model, beside the best rule and any other policies.

    Attributes
    ----------
    model : Model, PeriodicModel, Network or System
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

    model: SystemT
    optimal: Solution[SystemT]
    best_qr: BestQRGap | None
    best_qr_no_top_up: BestQRGap | None
    policies: tuple[PolicyGap, ...]
    no_rule_reason: str | None = field(default=None, repr=False, kw_only=True)
    alone: Alone | None = field(default=None, repr=False, kw_only=True)
    rule: PolicyGap | None = field(default=None, repr=False, kw_only=True)
    _interrupted: bool = field(default=False, repr=False, kw_only=True)
    _unstarted: tuple[UnstartedSearch, ...] = field(default=(), repr=False, kw_only=True)

    @property
    def gaps(self) -> tuple[PolicyGap, ...]:
        """The rules that were searched for, and then `policies`."""
        rules = (self.best_qr, self.best_qr_no_top_up, self.rule)
        return (*(rule for rule in rules if rule is not None), *self.policies)

    def _card(self) -> Card:
        """Return what is printed for the comparison."""
        return result_card(view_of(self))


Result = Comparison | Solution | BestInClass


def view_of(result: Result) -> ResultView:
    """Return all that outputs may show of a result."""
    if isinstance(result, Solution):
        return ResultView(optimum=optimum_view(result))
    if isinstance(result, BestInClass):
        return ResultView(optimum=optimum_view(result.optimal), policies=(gap_view(result),))
    if not isinstance(result, Comparison):
        raise InputError(f"result is {shown(result)}. Give what qrgap.compare returns.")

    def rule_view(rule: PolicyGap | None) -> GapView | None:
        return None if rule is None else gap_view(rule)

    return ResultView(
        optimum=optimum_view(result.optimal),
        best_qr=rule_view(result.best_qr),
        best_qr_no_top_up=rule_view(result.best_qr_no_top_up),
        sharing_rule=rule_view(result.rule),
        policies=tuple(map(gap_view, result.policies)),
        alone=None if result.alone is None else alone_view(result.alone),
        no_rule_reason=result.no_rule_reason,
        interrupted=result._interrupted,
        unstarted=result._unstarted,
    )


class Standing(NamedTuple):
    """Where a comparison stands, once its optimum is proved.

    `so_far` returns the comparison as if it had been interrupted now. It shares no engine with the
    work in hand, so another thread may call it.
    """

    optimum: OptimumView
    scope: Scope | None  # Of the search that is under way, if one is.
    progress: Progress
    so_far: Callable[[], Comparison]


class Follower(Protocol):
    """A `progress` that is given a `Standing` in place of each report after the optimum."""

    def follow(self, standing: Standing) -> None: ...


def compare(
    model: SystemT,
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
) -> Comparison[SystemT]:
    """Find the optimum and the best (Q1,Q2,R1) rule, and bound the gap of each policy.

    Parameters
    ----------
    model : Model, PeriodicModel, Network or System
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
    engine = engine_for(model)
    settings = checked_settings(method, tolerance, max_iterations, progress)
    # Whatever can be refused is refused before the long work.
    requests = _requests(engine, model, policies)
    named = {request.name for request in requests if request.name is not None}
    scope = Scope(case, top_up, time_limit)
    searchers = searchers_for(model, scope, truth("best_qr", best_qr), named)
    for request in requests:
        request.check_fit(engine, model)

    job = _Job(solve_with(engine, model, settings), requests, searchers, progress)
    job.evaluate_given_policies(engine)
    job.solve_sites_alone()
    for searcher in searchers:
        job.search(searcher, engine, is_required=searcher.name in named)
    return job.comparison(job.rules, engine)


@dataclass
class _Request:
    """A policy that the user asked for, on its way to a gap."""

    label: str
    wanted: Policy | MethodResult | str
    run: PolicyRun | None = None
    gap: PolicyGap | None = None

    @property
    def name(self) -> str | None:
        """Its name without any options, such as "best-qr" or "heuristic", if it was named."""
        return split_name(self.wanted)[0] if isinstance(self.wanted, str) else None

    def check_fit(self, engine: Engine, model: AnySystem) -> None:
        """Refuse a policy that does not fit `model`, unless it is still only a name."""
        if self.name is None:
            self.run = engine.run(resolve(model, self.wanted))


def _requests(engine: Engine, model: AnySystem, policies: Policies | Wanted) -> list[_Request]:
    """Return the policies that were asked for, having called each that is a function of `model`."""
    labelled = labelled_policies(policies)
    if any(is_maker(policy) for _, policy in labelled):
        engine.check_size()  # A user's function may take long on a model that is then refused.
    return [_Request(label, made(model, policy)) for label, policy in labelled]


class _Job:
    """A comparison whose optimum is known, and to which each later step adds."""

    def __init__(
        self,
        optimal: Solution,
        requests: Sequence[_Request],
        searchers: Sequence[Searcher],
        progress: Reporter | None,
    ) -> None:
        self.optimal = optimal
        self.requests = requests
        self.searchers = searchers
        self.progress = progress
        self.follower = cast("Follower", progress) if hasattr(progress, "follow") else None
        self.alone: Alone | None = None
        self.rules: dict[str, PolicyGap] = {}  # By the name of the search that found each.
        self.reasons_for_no_rule: dict[str, str] = {}

    def evaluate_given_policies(self, engine: Engine) -> None:
        """Find the gap of each policy that needs no search, running the paper's methods."""
        self._announce(None, Progress("policies", 0, self.optimal.lower_bound, math.inf))
        model = self.optimal.model
        for request in self.requests:
            if request.name is not None and request.name not in METHODS:
                continue
            method = method_result(model, request.wanted)
            policy = resolve(model, method or request.wanted)
            run, request.run = request.run or engine.run(policy), None
            gap = gap_of(request.label, policy, run.evaluation(), self.optimal)
            request.gap = gap if method is None else gap.extended(MethodGap, method=method)

    def solve_sites_alone(self) -> None:
        """Find what the system's sites would cost without transfers, if it has any."""
        if optimum_view(self.optimal).record.sites:
            self.alone = going_alone(self.optimal)

    def search(self, searcher: Searcher, engine: Engine, is_required: bool) -> None:
        """Run one search. If it finds no rule, keep the reason, or raise it if `is_required`."""
        self._announce(searcher, Progress(searcher.task, 0, self.optimal.lower_bound, math.inf))
        report = self.progress if self.follower is None else partial(self._announce, searcher)
        try:
            self.rules[searcher.name] = searcher.run(engine, self.optimal, report)
        except NoRule as error:
            if is_required:
                raise
            self.reasons_for_no_rule[searcher.name] = str(error)
        except (ConvergenceError, LimitError, MemoryError) as error:
            if is_required:
                raise
            cause = "There is not enough memory." if isinstance(error, MemoryError) else error
            reason = f"The search for {searcher.name} stopped with no rule. {cause}"
            self.reasons_for_no_rule[searcher.name] = reason

    def comparison(self, rules: dict[str, PolicyGap], engine: Engine) -> Comparison:
        """Return the comparison with these `rules`, and with the gaps that are known."""
        gaps = (request.gap or self._named_gap(request, rules, engine) for request in self.requests)
        best = {name: rule for name, rule in rules.items() if isinstance(rule, BestQRGap)}
        return Comparison(
            self.optimal.model,
            self.optimal,
            best.get(QR_RULE),
            best.get(QR_RULE_WITHOUT_TOP_UP),
            tuple(gap for gap in gaps if gap is not None),
            no_rule_reason=" ".join(dict.fromkeys(self.reasons_for_no_rule.values())) or None,
            alone=self.alone,
            rule=rules.get(SHARING_RULE),
        )

    def _named_gap(
        self, request: _Request, rules: dict[str, PolicyGap], engine: Engine
    ) -> PolicyGap | None:
        """Return the gap of "optimal" or of a rule that a search has found, under its own label."""
        if request.name == OPTIMAL:
            policy = self.optimal.policy
            return gap_of(request.label, policy, engine.run(policy).evaluation(), self.optimal)
        if (rule := rules.get(request.name or "")) is None:
            return None
        return gap_of(request.label, rule.policy, rule.evaluation, self.optimal)

    def _announce(self, searcher: Searcher | None, last: Progress) -> None:
        """Tell a `Follower` where the comparison stands."""
        if self.follower is not None:
            scope = None if searcher is None else searcher.scope
            so_far = partial(self._so_far, dict(self.rules), searcher, last)
            self.follower.follow(Standing(optimum_view(self.optimal), scope, last, so_far))

    def _so_far(
        self, rules: dict[str, PolicyGap], searcher: Searcher | None, last: Progress
    ) -> Comparison:
        """Return the comparison as interrupted: `rules`, and the rule of the `last` report."""
        engine = engine_for(self.optimal.model)
        if searcher is not None and (rule := searcher.so_far(engine, self.optimal, last)):
            rules = rules | {searcher.name: rule}
        settled = {SHARING_RULE, *rules, *self.reasons_for_no_rule}
        unstarted = tuple(
            UnstartedSearch(each.scope.case, each.scope.top_up)
            for each in self.searchers
            if each.name not in settled
        )
        return replace(self.comparison(rules, engine), _interrupted=True, _unstarted=unstarted)
