"""The view of a result: all that text, JSON, sweep rows, figures and the report may show of it.

The public results (`Solution`, `PolicyGap`, `Comparison`) keep a small surface. Each can give its
view, which has every figure and caveat in one form for every kind of system. An output only renders
a view. What is costly, such as the policy's table, is computed when it is first read.

An *engine* solves and evaluates one system. A policy's *gap* is its cost over the optimal cost,
less 1. The *top-up* is a rule's order when a shortage ends, and a *Case* is one of the paper's
three kinds of rule.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from qrgap.ctmc.action_table import ActionFlows, ActionTable
from qrgap.ctmc.description import Ranges
from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.bounds import TOLERANCE, Bounds
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import SERVED, QRTerms, SystemRecord
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.mdp.engine import FiniteMDP, Optimum
from qrgap.policies.kinds.description import describe_flows
from qrgap.policies.kinds.qr_rule import QRPolicy, rule_text
from qrgap.policies.kinds.reorder import ReorderPolicy, reorder_form
from qrgap.policies.kinds.states import StatePolicy, policy_from_table
from qrgap.policies.kinds.table import TablePolicy

# A gap proved to be below this is within the tolerance of the two costs behind it.
NO_GAP = 3 * TOLERANCE
# Bounds that are this close, relative to the cost, fix the nine digits that are printed.
TIGHT = 1.01 * TOLERANCE

GapBounds = tuple[float, float]


@dataclass(frozen=True)
class MixedPolicy:
    """One of the policies with which the optimum meets a fill rate target.

    Attributes
    ----------
    policy : StatePolicy
    share : float
        The long-run share of time under it. This is not a chance per decision.
    cost, fill_rate : float
        Its own, if it were used all the time.
    """

    policy: TablePolicy | StatePolicy
    share: float
    cost: float
    fill_rate: float


@dataclass(frozen=True, eq=False, kw_only=True)
class OptimumView:
    """The optimum of a system. The fields that it shares with `Solution` are documented there."""

    system: AnySystem
    cost: float
    lower_bound: float
    upper_bound: float
    method: str
    iterations: int
    tolerance: float
    limited_by_rounding: bool
    proof: Optimum  # The engine's result, for certificates and searches.

    @cached_property
    def record(self) -> SystemRecord:
        """The facts about the system that outputs need, in one form for every kind."""
        return record_of(self.system)

    @property
    def is_tight(self) -> bool:
        """Whether the bounds fix the optimal cost to the digits that are printed."""
        return self.upper_bound - self.lower_bound <= TIGHT * self.upper_bound

    @cached_property
    def ranges(self) -> Ranges | None:
        """The ranges within which the bounds hold, or None if they hold with no ceiling."""
        return self.proof.ranges()

    @cached_property
    def history(self) -> tuple[Bounds, ...]:
        """The tightest bounds on the optimal cost after each iteration."""
        lowers, uppers = self.proof.history[0::2], self.proof.history[1::2]
        last = Bounds(self.lower_bound, self.upper_bound)
        # The last bounds are padded, so an earlier end is widened to hold them.
        earlier = (
            Bounds(min(lower, last.lower), max(upper, last.upper))
            for lower, upper in zip(lowers[:-1], uppers[:-1], strict=True)
        )
        return (*earlier, last)

    @cached_property
    def table(self) -> ActionTable:
        """The optimal policy's actions, by state."""
        return self.proof.table(self.upper_bound)

    @cached_property
    def flows(self) -> ActionFlows:
        """The optimal policy's recurring decisions, and how often each is taken."""
        return self.proof.flows(self.upper_bound)

    @cached_property
    def policy(self) -> TablePolicy | StatePolicy:
        return policy_from_table(self.system, self.table)

    @cached_property
    def reorder_policy(self) -> ReorderPolicy | None:
        return reorder_form(self.system, self.table)

    @cached_property
    def clauses(self) -> list[str]:
        """The optimal policy in words: its reorder points if it has those, or else its patterns."""
        if (reorder := self.reorder_policy) is not None:
            return reorder.to_table().clauses(self.record.transient_phases)
        return describe_flows(self.flows)

    @property
    def simplest_policy(self) -> ReorderPolicy | TablePolicy | StatePolicy:
        """The optimal policy as reorder points and levels if it has that form, else as a table."""
        return self.reorder_policy or self.policy

    @cached_property
    def mixture(self) -> tuple[MixedPolicy, ...]:
        """The one or two policies that meet a fill rate target. Without a target it is empty."""
        if (mixing := self.proof.mixing()) is None:
            return ()
        return tuple(
            MixedPolicy(
                policy_from_table(self.system, each.table), each.share, each.cost, each.fill_rate
            )
            for each in mixing.shares
        )

    @property
    def is_mixed(self) -> bool:
        """Whether the optimum takes two policies."""
        return len(self.mixture) > 1

    @property
    def mixing_saves(self) -> float:
        """How much less the mixture costs than its first policy alone."""
        return max(0.0, self.mixture[0].cost - self.cost) if self.is_mixed else 0.0

    @property
    def lost_unit_price(self) -> float | None:
        """The Lagrange multiplier of the fill rate target, or None if there is no target."""
        mixing = self.proof.mixing()
        return None if mixing is None else mixing.price

    @cached_property
    def evaluations(self) -> tuple[Evaluation, ...]:
        """The evaluation of each policy of the mixture, or else of the one optimal policy."""
        return self.proof.evaluations(self.upper_bound)

    @property
    def shares(self) -> list[float]:
        """The share of time under the policy of each of `evaluations`."""
        return [each.share for each in self.mixture] or [1.0]

    def figure(self, field: str) -> float | None:
        """Return the optimum's value of a field of `Evaluation`, or None where it has none."""
        if self.record.stock_outs is None:
            return None
        if self.record.stock_outs == SERVED and field in _WHEN_ALWAYS_SERVED:
            return _WHEN_ALWAYS_SERVED[field]
        values = (getattr(evaluation, field) for evaluation in self.evaluations)
        return math.fsum(share * value for share, value in zip(self.shares, values, strict=True))

    def finite_mdp(self, max_stock: int | None) -> FiniteMDP:
        """Return an MDP with finitely many states and the same optimal cost."""
        return self.proof.finite(self.upper_bound, max_stock)


_WHEN_ALWAYS_SERVED = {"fill_rate": 1.0, "stock_out_cost": 0.0}


class RuleSearch(NamedTuple):
    """What the search for a best (Q1,Q2,R1) rule proved. `BestQRGap` documents the fields."""

    lower_bound: float
    proved: bool
    nodes: int
    case: int | None
    top_up: bool
    best_gap_bounds: GapBounds | None


class ClassSearch(NamedTuple):
    """What the search of a user's class of policies proved. `BestInClass` documents the fields."""

    lower_bound: float
    proved: bool
    evaluations: int
    skipped: int
    first_skipped: str  # The name of the first policy that was skipped, and why it was.


class MethodReport(NamedTuple):
    """How one of the paper's methods reached its rule."""

    sentence: str
    data: Mapping[str, object]  # As in a JSON result.


@dataclass(frozen=True, eq=False, kw_only=True)
class GapView:
    """One policy beside the optimum. `PolicyGap` documents the fields that it shares."""

    name: str
    policy: Policy
    cost: float
    excess_cost: float
    gap: float | None
    gap_bounds: GapBounds | None
    meets_target: bool
    evaluation: Evaluation
    qr_terms: QRTerms | None = None  # Of its system.
    # Where the policy came from, unless it was given.
    rule_search: RuleSearch | None = None
    class_search: ClassSearch | None = None
    method: MethodReport | None = None

    @property
    def rule(self) -> QRPolicy | None:
        """The policy, if it is a (Q1,Q2,R1) rule."""
        return self.policy if isinstance(self.policy, QRPolicy) else None

    @property
    def is_optimal(self) -> bool:
        """Whether the policy is proved optimal, to the default tolerance."""
        return is_no_gap(self.gap, self.gap_bounds)

    @property
    def is_best_rule(self) -> bool:
        """Whether a search proved it the best rule, and not just within rounding of the best."""
        search = self.rule_search
        if search is None or not search.proved:
            return False
        return self.evaluation.upper_bound * (1 - NO_GAP) <= search.lower_bound

    @property
    def label(self) -> str:
        """The name under which it is listed: with a rule's numbers, and any doubt about it."""
        if self.class_search is not None and not self.class_search.proved:
            return f"{self.name} [not proved]"
        if self.rule is None or self.name == str(self.rule):
            return self.name
        rule = rule_text(self.rule, self.qr_terms)
        if (search := self.rule_search) is None:
            return f"{self.name} {rule}"
        if not (self.is_best_rule or self.is_optimal):
            return f"{rule} [{'within rounding' if search.proved else 'not proved'}]"
        name = "best-qr" if search.case is None else f"best Case {search.case}"
        return f"{name} {rule}"


def is_no_gap(gap: float | None, bounds: GapBounds | None) -> bool:
    """Return whether a gap is 0, and proved to be within the default tolerance of that."""
    return gap == 0 and bounds is not None and bounds[1] <= NO_GAP


class AloneView(NamedTuple):
    """The sites of a network, each on its own optimal policy. `Alone` documents the fields."""

    cost: float
    lower_bound: float
    upper_bound: float
    excess_cost: float
    gap: float | None
    gap_bounds: GapBounds | None
    site_costs: Mapping[str, float]


class UnstartedSearch(NamedTuple):
    """A search for a (Q1,Q2,R1) rule that had found none when the run was interrupted."""

    case: int | None
    top_up: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultView:
    """The optimum beside other policies. `Comparison` documents the fields that it shares."""

    optimum: OptimumView
    best_qr: GapView | None = None
    best_qr_no_top_up: GapView | None = None
    sharing_rule: GapView | None = None
    policies: tuple[GapView, ...] = ()
    alone: AloneView | None = None
    no_rule_reason: str | None = None
    interrupted: bool = False
    unstarted: tuple[UnstartedSearch, ...] = ()

    @property
    def record(self) -> SystemRecord:
        return self.optimum.record

    @property
    def searched(self) -> list[GapView]:
        """The rules that were searched for and found."""
        rules = self.best_qr, self.best_qr_no_top_up, self.sharing_rule
        return [rule for rule in rules if rule is not None]

    @property
    def gaps(self) -> list[GapView]:
        """The rules that were searched for, and then the policies that were given."""
        return [*self.searched, *self.policies]

    @property
    def distinct_gaps(self) -> list[GapView]:
        """`gaps`, without a policy asked for by the name of a row that is listed anyway."""
        return [*self.searched, *(gap for gap in self.policies if not self._is_repeat(gap))]

    def _is_repeat(self, gap: GapView) -> bool:
        """Return whether `gap` has the name and the policy of the optimum or of a searched rule."""
        if gap.name == "optimal":
            return gap.policy == self.optimum.policy
        rules = (rule for rule in (self.best_qr, self.sharing_rule) if rule is not None)
        return any(gap.name == rule.name and gap.policy == rule.policy for rule in rules)

    @property
    def searches_both_top_ups(self) -> bool:
        """Whether rules both with and without the top-up were to be searched."""
        found = [gap for gap in self.gaps if gap.rule_search is not None]
        return len(found) + len(self.unstarted) > 1
