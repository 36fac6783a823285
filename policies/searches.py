"""The searches that a comparison makes, for each rule that a system may have.

One site has the (Q1,Q2,R1) rule, and a network has a sharing rule. A rule's *gap* is its cost over
the optimal cost, less 1. An *engine* evaluates policies in one system.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.record import QR_RULE, SHARING_RULE
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.mdp.engine import Engine
from qrgap.mdp.iteration import Progress, Reporter, rule_so_far
from qrgap.policies.gap import BestQRGap, PolicyGap, best_gap_bounds, gap_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.optimal import Solution
from qrgap.policies.search.best_rule import BestQR, checked_seconds, kept_evaluation, search
from qrgap.policies.search.regions import root_region
from qrgap.policies.sharing.search import TASK, sharing_rule

QR_RULE_WITHOUT_TOP_UP = "best-qr without top-up"


class Scope(NamedTuple):
    """The limits that a user puts on a search. By default there are none.

    `case` keeps to one of the paper's three kinds of rule. `top_up` says whether the rules order
    when a shortage ends.
    """

    case: int | None = None
    top_up: bool = True
    time_limit: float | None = None


class Searcher(Protocol):
    """One search for a rule."""

    @property
    def name(self) -> str:
        """The name under which its rule is listed."""
        ...

    @property
    def task(self) -> str:
        """What its reports of progress call it."""
        ...

    @property
    def scope(self) -> Scope: ...

    def run(self, engine: Engine, optimal: Solution, progress: Reporter | None) -> PolicyGap:
        """Search, and return the gap of the rule, which `engine` may be used to evaluate."""
        ...

    def so_far(self, engine: Engine, optimal: Solution, last: Progress) -> PolicyGap | None:
        """Return the gap of the rule in the `last` report of progress, if that has one."""
        ...


@dataclass(frozen=True)
class _QRSearcher:
    """The search for the best (Q1,Q2,R1) rule, by branch and bound."""

    system: AnySystem
    scope: Scope
    name: str
    task = "best rule"

    def run(self, engine: Engine, optimal: Solution, progress: Reporter | None) -> BestQRGap:
        root = root_region(self.system, self.scope.case, self.scope.top_up)
        found = search(root, optimal, self.scope.time_limit, progress)
        return self._gap(found, engine, optimal)

    def so_far(self, engine: Engine, optimal: Solution, last: Progress) -> BestQRGap | None:
        rule = rule_so_far(last)
        if not isinstance(rule, QRPolicy):
            return None
        found = BestQR(
            rule,
            last.upper_bound,
            least_so_far(last),
            proved=False,
            nodes=last.count,
            case=self.scope.case and int(self.scope.case),
            top_up=self.scope.top_up,
        )
        return self._gap(found, engine, optimal)

    def _gap(self, found: BestQR, engine: Engine, optimal: Solution) -> BestQRGap:
        """Return the gap of the rule that was `found`, with what its search proved."""
        evaluation = kept_evaluation(found) or engine.run(found.policy).evaluation()
        gap = gap_of(self.name, found.policy, evaluation, optimal)
        return gap.extended(
            BestQRGap,
            lower_bound=found.lower_bound,
            proved=found.proved,
            nodes=found.nodes,
            case=found.case,
            top_up=found.top_up,
            best_gap_bounds=best_gap_bounds(gap, found.lower_bound, optimal),
        )


@dataclass(frozen=True)
class _SharingSearcher:
    """The local search for a rule by which the sites of a network share stock."""

    network: Network
    scope: Scope
    name = SHARING_RULE
    task = TASK

    def run(self, engine: Engine, optimal: Solution, progress: Reporter | None) -> PolicyGap:
        rule = sharing_rule(self.network, checked_seconds(self.scope.time_limit), progress)
        return gap_of(self.name, rule, engine.run(rule).evaluation(), optimal)

    def so_far(self, engine: Engine, optimal: Solution, last: Progress) -> PolicyGap | None:
        rule = rule_so_far(last)
        if not isinstance(rule, SharingRule):
            return None
        return gap_of(self.name, rule, engine.run(rule).evaluation(), optimal)


def _qr_searchers(system: AnySystem, scope: Scope) -> list[Searcher]:
    """Return the search with `scope`, and one without the top-up where a top-up has a cost."""
    root_region(system, scope.case, scope.top_up)  # It refuses a scope that has no rule.
    searchers: list[Searcher] = [_QRSearcher(system, scope, QR_RULE)]
    if scope.top_up and record_of(system).primary_orders_cost:
        searchers.append(_QRSearcher(system, scope._replace(top_up=False), QR_RULE_WITHOUT_TOP_UP))
    return searchers


def _sharing_searchers(system: AnySystem, scope: Scope) -> list[Searcher]:
    """Return the one search for a sharing rule, or refuse a scope that limits the rules."""
    network = checked_network(system)
    if scope.case is not None or not truth("top_up", scope.top_up):
        raise InputError(
            f"{'top_up' if scope.case is None else 'case'} limits the search for one site's rule, "
            "and a sharing rule's search takes no limits. Leave it out."
        )
    return [_SharingSearcher(network, scope)]


# By rule: its searches, of which the first is the one that the rule's name asks for. Each function
# refuses a system or a scope that the rule does not suit.
_SEARCHERS = {QR_RULE: _qr_searchers, SHARING_RULE: _sharing_searchers}


def searchers_for(
    system: AnySystem, scope: Scope, wants_usual: bool, named: Collection[str]
) -> list[Searcher]:
    """Return the system's usual searches if they are wanted, or else those of the `named` rules."""
    checked_seconds(scope.time_limit)
    rule = record_of(system).rule
    if rule is None and (scope.case is not None or scope.top_up is not True):
        rule = QR_RULE  # Only that rule has such limits, and so it gives the refusal.
    usual = [] if rule is None else _SEARCHERS[rule](system, scope)
    asked = [_SEARCHERS[name](system, scope)[0] for name in _SEARCHERS if name in named]
    return usual if wants_usual else asked


def least_so_far(progress: Progress) -> float:
    """Return the lower bound of a search that has not ended, padded as it would be at the end."""
    return min(progress.lower_bound, progress.upper_bound) * (1 - PADDING * TOLERANCE)
