"""The paper's 72 instances, each solved exactly and by each of its methods.

K is the fixed cost of a secondary order, h the holding cost, and λ, μ and α the rates of demand,
disruption and recovery. A *Case* is one of the paper's three kinds of (Q1,Q2,R1) rule. A rule's
*gap* is its cost over the least cost of any policy, less 1.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from qrgap.ctmc.systems.model import Model
from qrgap.policies.comparison import compare
from qrgap.policies.costs import evaluate
from qrgap.policies.gap import PolicyGap, gap_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.optimal import Solution
from qrgap.policies.search.best_rule import best_qr

# Table 1, per year, with h = 1.
LEVELS = {
    "secondary_fixed_cost": (10, 100, 1000, 10000),
    "disruption_rate": (1, 9, 27),
    "demand_rate": (144, 720, 3600),
    "recovery_rate": (12, 36),
}
METHODS = ("naive", "traditional", "heuristic")


class Instance(NamedTuple):
    """(K/h, μ, λ, α), in the order of the paper's tables."""

    secondary_fixed_cost: float
    disruption_rate: float
    demand_rate: float
    recovery_rate: float

    @property
    def model(self) -> Model:
        return Model(holding_cost=1, **self._asdict())

    @property
    def eoq(self) -> float:
        """The economic order quantity for the secondary supplier, √(2Kλ/h)."""
        return math.sqrt(2 * self.secondary_fixed_cost * self.demand_rate)

    def __str__(self) -> str:
        return f"({', '.join(f'{value:g}' for value in self)})"


INSTANCES = tuple(itertools.starmap(Instance, itertools.product(*LEVELS.values())))


@dataclass(frozen=True, eq=False)
class SolvedInstance:
    """An instance's unrestricted optimum, and the gaps of its rules.

    The keys of `gaps` are the tables' methods: "optimal" for the best rule, "case1" to "case3" for
    the best of each Case, and `METHODS`.
    """

    instance: Instance
    optimal: Solution
    gaps: dict[str, PolicyGap]

    def rule(self, method: str = "optimal") -> QRPolicy:
        """Return the rule of one of the methods in `gaps`."""
        policy = self.gaps[method].policy
        assert isinstance(policy, QRPolicy)
        return policy

    def gap_of(self, rule: QRPolicy) -> PolicyGap:
        """Evaluate any rule on this instance, and return its gap."""
        return _gap_of(rule, self.optimal)


Solutions = dict[Instance, SolvedInstance]


def _gap_of(rule: QRPolicy, optimal: Solution) -> PolicyGap:
    return gap_of(str(rule), rule, evaluate(optimal.model, rule), optimal)


def true_gap(gap: PolicyGap) -> float:
    """Return the gap as a number. It is always defined here, since every optimum is positive."""
    assert gap.gap is not None
    return gap.gap


def solve_instance(instance: Instance) -> SolvedInstance:
    """Solve `instance` with no assumption on the policy, within each Case, and by each method."""
    result = compare(instance.model, METHODS)
    gaps = dict(zip(("optimal", *METHODS), result.gaps, strict=True))
    for case in (1, 2, 3):
        gaps[f"case{case}"] = _gap_of(best_qr(result.model, case).policy, result.optimal)
    return SolvedInstance(instance, result.optimal, gaps)
