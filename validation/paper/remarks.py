"""Remarks 1 to 10 of the paper, each put as tests that the exact optima pass or fail.

The remarks are prose, so each test is a reading of one. Its thresholds are qrgap's.

An *instance* is (K/h, μ, λ, α): a secondary order's fixed cost over the holding cost, and the rates
of disruption, demand and recovery. `LEVELS` has the values that each takes. `s.rule()` is the best
(Q1,Q2,R1) rule of a solved instance, EOQ is √(2Kλ/h), and Algorithm 1 is the paper's heuristic.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from qrgap.policies.search.best_rule import best_qr
from qrgap.validation.paper.instances import LEVELS, Instance, Solutions, SolvedInstance, true_gap

Needs = Literal["all", "most", "some"]
Trial = tuple[bool, str]  # Whether it passed, and what was seen.
Measure = Callable[[SolvedInstance], float]

FIXED, MU, DEMAND, ALPHA = LEVELS  # The keys for K/h, μ, λ and α.
RISES, FALLS = 1, -1
_DAYS_A_YEAR = 360
_POOR_GAP = 0.1
_MEASURES: dict[str, Measure] = {
    "cost": lambda s: s.optimal.cost,
    "Q2": lambda s: s.rule().q2,
    "R1": lambda s: s.rule().r1,
    "Q2/λ": lambda s: s.rule().q2 / s.instance.demand_rate,
    "(Q1+R1)/Q2": lambda s: s.rule().up_to / s.rule().q2,
    "|Q2/EOQ − 1|": lambda s: abs(s.rule().q2 / s.instance.eoq - 1),
}


@dataclass(frozen=True)
class Check:
    """One test of a remark, which claims that it `needs` to pass in all, most or some trials."""

    remark: int
    claim: str
    needs: Needs
    passed: int
    trials: int
    counterexample: str | None

    @property
    def supported(self) -> bool:
        """Whether as many trials passed as the claim needs."""
        least = {"all": self.trials, "most": self.trials // 2 + 1, "some": 1}
        return self.passed >= least[self.needs]


def _check(remark: int, claim: str, needs: Needs, trials: Iterable[Trial]) -> Check:
    """Return the count of the trials that passed, with what the first failure showed."""
    listed = list(trials)
    failed = [seen for passed, seen in listed if not passed]
    first = failed[0] if failed else None
    return Check(remark, claim, needs, len(listed) - len(failed), len(listed), first)


def _differing_only_in(solutions: Solutions, key: str) -> Iterator[list[SolvedInstance]]:
    """Yield the runs of instances that differ only in `key`."""
    for first in solutions:
        if getattr(first, key) == LEVELS[key][0]:
            yield [solutions[first._replace(**{key: level})] for level in LEVELS[key]]


def _moves(
    solutions: Solutions,
    name: str,
    sign: int,
    key: str,
    where: Callable[[Instance], bool] = lambda _: True,
) -> Iterator[Trial]:
    """Yield whether a measure strictly RISES or FALLS, as `sign` says, at each step up in `key`.

    `name` is the measure's. Only steps from an instance that passes `where` count.
    """
    for series in _differing_only_in(solutions, key):
        for before, after in itertools.pairwise(series):
            if where(before.instance):
                a, b = map(_MEASURES[name], (before, after))
                seen = f"{name} is {a:.5g} at {before.instance} and {b:.5g} at {after.instance}"
                yield sign * (b - a) > 0, seen


def _test_rules(
    solved: Iterable[SolvedInstance], test: Callable[[SolvedInstance], bool]
) -> Iterator[Trial]:
    """Yield whether each instance's best rule passes `test`."""
    for s in solved:
        yield test(s), f"the optimum of {s.instance} is {s.rule()}, in Case {s.rule().case}"


def _has_poor_gap(solutions: Solutions, method: str) -> Iterator[Trial]:
    """Yield whether the gap of a method's rule is both poor and above that of Algorithm 1."""
    for s in solutions.values():
        gap, other = true_gap(s.gaps[method]), true_gap(s.gaps["heuristic"])
        seen = f"at {s.instance} its gap is {gap:.1%}, and Algorithm 1's is {other:.1%}"
        yield gap > max(other, _POOR_GAP), seen


def _rises_evenly(solutions: Solutions, name: str) -> Iterator[Trial]:
    """Yield whether a measure rises by the same amount, within 25%, with each tenfold K/h."""
    for series in _differing_only_in(solutions, FIXED):
        values = [_MEASURES[name](s) for s in series]
        rises = [b - a for a, b in itertools.pairwise(values)]
        mean = sum(rises) / len(rises)
        seen = f"{name} is {', '.join(map(str, values))} as K/h rises from {series[0].instance}"
        yield mean > 0 and all(abs(rise - mean) <= mean / 4 for rise in rises), seen


def _q2_at_limit(
    solutions: Solutions, alpha: float, test: Callable[[int, float], bool]
) -> Iterator[Trial]:
    """Yield whether `test` holds of the best rule's Q2 and the EOQ, with α set to `alpha`."""
    for series in _differing_only_in(solutions, ALPHA):
        instance = series[0].instance._replace(recovery_rate=alpha)
        q2 = best_qr(instance.model).policy.q2
        yield test(q2, instance.eoq), f"at {instance} Q2 is {q2} and EOQ is {instance.eoq:.1f}"


def _alpha_outweighs_mu(solutions: Solutions) -> Iterator[Trial]:
    """Yield whether Q2's elasticity in α exceeds that in μ, at each step up in μ."""

    def elasticity(a: SolvedInstance, b: SolvedInstance, key: str) -> float:
        change = getattr(b.instance, key) / getattr(a.instance, key)
        return abs(math.log(b.rule().q2 / a.rule().q2) / math.log(change))

    for series in _differing_only_in(solutions, MU):
        for a, b in itertools.pairwise(series):
            (other,) = set(LEVELS[ALPHA]) - {a.instance.recovery_rate}
            by_alpha = elasticity(a, solutions[a.instance._replace(recovery_rate=other)], ALPHA)
            by_mu = elasticity(a, b, MU)
            yield by_alpha > by_mu, f"at {a.instance} they are {by_alpha:.2f} and {by_mu:.2f}"


def _orders_daily(s: SolvedInstance) -> bool:
    """Return whether the best rule's Q1 is at most a day's demand, rounded up."""
    return s.rule().q1 <= math.ceil(s.instance.demand_rate / _DAYS_A_YEAR)


def _supply_rates(instance: Instance) -> tuple[float, float]:
    """Return (μ, α)."""
    return instance.disruption_rate, instance.recovery_rate


def check_remarks(solutions: Solutions) -> list[Check]:
    """Test the remarks on the optima of the instances. Remark 7 solves 72 more, at its limits."""
    every = list(solutions.values())
    fast = [each for each in every if each.instance.recovery_rate == 36]
    frequent = [each for each in every if _supply_rates(each.instance) == (27, 12)]
    moves = functools.partial(_moves, solutions)
    poor = "rule's gap is above both 10% and Algorithm 1's"
    even = "rises by the same amount, to within 25%, with each tenfold K/h"
    # fmt: off
    tests: list[tuple[int, str, Needs, Iterable[Trial]]] = [
        (1, "Case 1 is not the best Case", "most",
            _test_rules(every, lambda x: x.rule().case != 1)),
        (1, "Case 2 is the best Case", "some", _test_rules(every, lambda x: x.rule().case == 2)),
        (1, "(Q1+R1)/Q2 rises with K/h", "most", moves("(Q1+R1)/Q2", RISES, FIXED)),
        (2, f"The naive {poor}", "most", _has_poor_gap(solutions, "naive")),
        (2, f"The traditional {poor}", "most", _has_poor_gap(solutions, "traditional")),
        (3, "The cost rises with λ, leaving out (μ, α) = (1, 36)", "all",
            moves("cost", RISES, DEMAND, lambda i: _supply_rates(i) != (1, 36))),
        (3, "The cost falls with λ at (μ, α) = (1, 36)", "some",
            moves("cost", FALLS, DEMAND, lambda i: _supply_rates(i) == (1, 36))),
        (3, "Q2 falls with λ, leaving out (μ, α) = (27, 36)", "all",
            moves("Q2", FALLS, DEMAND, lambda i: _supply_rates(i) != (27, 36))),
        (3, "Read per unit of demand: Q2/λ falls with λ, likewise", "all",
            moves("Q2/λ", FALLS, DEMAND, lambda i: _supply_rates(i) != (27, 36))),
        (3, "R1 rises with λ, where μ = 27 or K/h ≥ 1000", "all",
            moves("R1", RISES, DEMAND,
                  lambda i: i.disruption_rate == 27 or i.secondary_fixed_cost >= 1000)),
        (4, "The cost falls with α", "all", moves("cost", FALLS, ALPHA)),
        (4, "Q2 falls with α", "all", moves("Q2", FALLS, ALPHA)),
        (4, "R1 falls with α", "most", moves("R1", FALLS, ALPHA)),
        (5, "Q1 is at most a day's demand, rounded up, at α = 36", "all",
            _test_rules(fast, _orders_daily)),
        (5, "Q1 is more than that at (μ, α) = (27, 12)", "some",
            _test_rules(frequent, lambda x: not _orders_daily(x))),
        (6, f"Q2 {even}", "most", _rises_evenly(solutions, "Q2")),
        (7, "Q2 is within 1% or one unit of EOQ at α = 0.001", "all",
            _q2_at_limit(solutions, 1e-3, lambda q2, eoq: abs(q2 - eoq) <= max(1, eoq / 100))),
        (7, "Q2 is below 5% of EOQ at α = 100,000", "all",
            _q2_at_limit(solutions, 1e5, lambda q2, eoq: q2 < eoq / 20)),
        (8, "Q2/EOQ nears 1 as λ rises", "all", moves("|Q2/EOQ − 1|", FALLS, DEMAND)),
        (8, "Q2/EOQ nears 1 as K/h falls", "all", moves("|Q2/EOQ − 1|", RISES, FIXED)),
        (9, "Q2's elasticity in α exceeds that in μ", "all", _alpha_outweighs_mu(solutions)),
        (10, f"R1 {even}", "most", _rises_evenly(solutions, "R1")),
    ]
    # fmt: on
    return list(itertools.starmap(_check, tests))
