"""What a comparison does for each kind of system, such as which rules it searches for."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from qrgap.ctmc.inputs.checks import truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.bounds import PADDING, TOLERANCE
from qrgap.ctmc.systems.families import AnySystem
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.systems.network import Network, checked_network
from qrgap.mdp.engine import Engine
from qrgap.mdp.optimum import Progress, Reporter
from qrgap.policies.gap import BestQRGap, PolicyGap, best_gap_bounds, gap_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.optimal import Solution
from qrgap.policies.search.best_rule import BestQR, checked_seconds, root_region, search
from qrgap.policies.sharing.alone import Alone, going_alone
from qrgap.policies.sharing.search import NAME as SHARING
from qrgap.policies.sharing.search import TASK, sharing_rule

BEST, WITHOUT = "best-qr", "best-qr without top-up"


class Scope(NamedTuple):
    """The limits that a user puts on a search. By default there are none."""

    case: int | None = None
    top_up: bool = True
    time_limit: float | None = None


class Search(Protocol):
    """A search for a rule. It gives the rule's gap, as priced by `engine`."""

    @property
    def name(self) -> str: ...

    @property
    def task(self) -> str: ...

    @property
    def scope(self) -> Scope: ...

    def run(self, engine: Engine, optimal: Solution, progress: Reporter | None) -> PolicyGap: ...

    def so_far(self, engine: Engine, optimal: Solution, last: Progress) -> PolicyGap | None:
        """Return the gap of the rule in the `last` report, if that has one."""
        ...


@dataclass(frozen=True)
class _QRSearch:
    model: Model
    scope: Scope
    name: str
    task = "best rule"

    def run(self, engine: Engine, optimal: Solution, progress: Reporter | None) -> BestQRGap:
        root = root_region(self.model, self.scope.case, self.scope.top_up)
        found = search(root, optimal, self.scope.time_limit, progress)
        return _rule_gap(self.name, found, engine, optimal)

    def so_far(self, engine: Engine, optimal: Solution, last: Progress) -> BestQRGap | None:
        if not isinstance(last._rule, QRPolicy):
            return None
        case, top_up, _ = self.scope
        figures = last.upper_bound, least_so_far(last), False, last.count
        found = BestQR(last._rule, *figures, case and int(case), top_up)
        return _rule_gap(self.name, found, engine, optimal)


@dataclass(frozen=True)
class _SharingSearch:
    network: Network
    scope: Scope
    name, task = SHARING, TASK

    def run(self, engine: Engine, optimal: Solution, progress: Reporter | None) -> PolicyGap:
        rule = sharing_rule(self.network, checked_seconds(self.scope.time_limit), progress)
        return self._gap(rule, engine, optimal)

    def so_far(self, engine: Engine, optimal: Solution, last: Progress) -> PolicyGap | None:
        rule = last._rule
        return self._gap(rule, engine, optimal) if isinstance(rule, SharingRule) else None

    def _gap(self, rule: SharingRule, engine: Engine, optimal: Solution) -> PolicyGap:
        return gap_of(self.name, rule, engine.run(rule).evaluation(), optimal)


class Kind:
    """A kind of system. This one is a user's, which has no rule. Building it checks the scope."""

    grows = False  # Whether a policy enlarges the box of the engine that prices it.
    size_is_hidden = False  # Whether only solving shows it to be too large.

    def __init__(self, model: AnySystem, scope: Scope) -> None:
        self.model, self.scope = model, scope
        self._check_scope()

    def _check_scope(self) -> None:
        if self.scope._replace(time_limit=None) != Scope():
            checked_model(self.model)

    def searches(self, wanted: bool, named: Collection[str | None]) -> list[Search]:
        """Return the usual searches if they are `wanted`, and those for the `named` rules."""
        usual = self._usual() if wanted else []
        asked: list[Search] = []
        if BEST in named:
            asked.append(_QRSearch(checked_model(self.model), self.scope, BEST))
        if SHARING in named:
            asked.append(_SharingSearch(checked_network(self.model), self.scope))
        return usual or asked  # A rule that a kind has is among its usual ones.

    def _usual(self) -> list[Search]:
        return []

    def alone(self, optimal: Solution) -> Alone | None:
        """Return what its parts cost on their own, if it has any."""
        return None


class _OneSite(Kind):
    model: Model

    def __init__(self, model: Model, scope: Scope) -> None:
        super().__init__(model, scope)
        self.grows = not model.is_simple
        self.size_is_hidden = bool(model.primary_lead_time or model.secondary_lead_time)

    def _check_scope(self) -> None:
        root_region(self.model, self.scope.case, self.scope.top_up)

    def _usual(self) -> list[Search]:
        searches: list[Search] = [_QRSearch(self.model, self.scope, BEST)]
        if self.scope.top_up and self.model.primary_fixed_cost > 0:
            searches.append(_QRSearch(self.model, self.scope._replace(top_up=False), WITHOUT))
        return searches


class _SeveralSites(Kind):
    model: Network
    grows = True

    def _check_scope(self) -> None:
        if (case := self.scope.case) is not None or not truth("top_up", self.scope.top_up):
            raise InputError(
                f"{'top_up' if case is None else 'case'} limits the search for one site's rule, "
                "and a sharing rule's search takes no limits. Leave it out."
            )

    def _usual(self) -> list[Search]:
        return [_SharingSearch(self.model, self.scope)]

    def alone(self, optimal: Solution) -> Alone:
        return going_alone(optimal)


def kind_of(model: AnySystem, scope: Scope) -> Kind:
    """Return the kind of `model`, or refuse a scope that has no meaning for it."""
    checked_seconds(scope.time_limit)
    if isinstance(model, Model):
        return _OneSite(model, scope)
    return (_SeveralSites if isinstance(model, Network) else Kind)(model, scope)


def least_so_far(progress: Progress) -> float:
    """Return the lower bound of a search that has not ended, padded as it would be at the end."""
    return min(progress.lower_bound, progress.upper_bound) * (1 - PADDING * TOLERANCE)


def _rule_gap(name: str, found: BestQR, engine: Engine, optimal: Solution) -> BestQRGap:
    evaluation = found._evaluation or engine.run(found.policy).evaluation()
    gap = gap_of(name, found.policy, evaluation, optimal)
    proof = "lower_bound", "proved", "nodes", "case", "top_up"
    fields = {key: getattr(found, key) for key in proof}
    bounds = best_gap_bounds(gap, found.lower_bound, optimal)
    return gap.extended(BestQRGap, **fields, best_gap_bounds=bounds)
