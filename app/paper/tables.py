"""The rows of each CSV file of ``qrgap paper``. Numbers have full precision.

The paper is Shourabizadeh et al. (2023). An *instance* is one of its 72 models, and a *printed*
entry is its own rule and cost for one method. A *rule* is a (Q1,Q2,R1) policy, and its *Case* is 1
if Q2 < R1, 3 if Q2 > Q1 + R1, and else 2. A *gap* is a cost over the optimal cost, less 1.
Algorithm 1 is the paper's heuristic.
"""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Iterator
from typing import Any

from qrgap.policies.gap import PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.paper.eoq import approximate_cost
from qrgap.validation.paper.audit import Audited, Inferred
from qrgap.validation.paper.instances import METHODS, Solutions, SolvedInstance, true_gap
from qrgap.validation.paper.remarks import Check
from qrgap.validation.paper.settings import SETTINGS, HeuristicRun
from qrgap.validation.paper.shapes import Simulated
from qrgap.validation.simulation.results import Estimate

Row = dict[str, Any]


def _rule_cells(rule: QRPolicy) -> Row:
    return {"q1": rule.q1, "q2": rule.q2, "r1": rule.r1}


def _gap_cells(gap: PolicyGap) -> Row:
    low, high = gap.gap_bounds or (None, None)
    figures = {"cost": gap.cost, "excess_cost": gap.excess_cost, "gap": gap.gap}
    return figures | {"gap_low": low, "gap_high": high}


def _method_cells(solved: SolvedInstance, method: str) -> Row:
    """Return the rule and the gap of one method, in columns whose names start with `method`."""
    cells = _rule_cells(solved.rule(method)) | _gap_cells(solved.gaps[method])
    return {f"{method}_{key}": value for key, value in cells.items()}


def table_2(solutions: Solutions) -> Iterator[Row]:
    """Yield the best rule of each Case."""
    for instance, solved in solutions.items():
        row = instance._asdict()
        for case in ("case1", "case2", "case3"):
            row |= _method_cells(solved, case)
        row["best_case"] = solved.rule().case
        yield row | {"case2_over_case3": row["case2_cost"] / row["case3_cost"] - 1}


def table_3(solutions: Solutions) -> Iterator[Row]:
    """Yield the optimum and each method's rule."""
    for instance, solved in solutions.items():
        optimal = solved.optimal
        row = instance._asdict() | {
            "lower_bound": optimal.lower_bound,
            "upper_bound": optimal.upper_bound,
        }
        for method in ("optimal", *METHODS):
            row |= _method_cells(solved, method)
        estimate = approximate_cost(optimal.model, solved.rule("naive"))
        yield row | {"naive_approximate_cost": estimate}


def audit_rows(audited: Iterable[Audited]) -> Iterator[Row]:
    """Yield each printed entry, unchanged, with what computation shows about it."""
    for entry in audited:
        yield {
            **entry.printed.cells,
            "exact_cost": entry.gap.cost,
            "optimal_cost": entry.optimal.cost,
            "true_gap": entry.gap.gap,
            "verdict": entry.verdict,
        }


def inferred_rows(inferred: Iterable[Inferred]) -> Iterator[Row]:
    """Yield each printed entry with its cost by the paper's formulas, and by those with a slip."""
    for entry in inferred:
        cells = entry.printed.cells
        yield {
            **{key: cells[key] for key in cells if key != "gap_percent"},
            "r1_used": entry.r1,
            "formula_cost": entry.formula_cost,
            "cost_with_slip": entry.slip_cost,
            "likely_source": entry.source,
        }


def remark_rows(checks: Iterable[Check]) -> Iterator[Row]:
    """Yield each test of a remark."""
    for check in checks:
        yield vars(check) | {"supported": check.supported}


def run_rows(runs: Iterable[HeuristicRun]) -> Iterator[Row]:
    """Yield each run of Algorithm 1."""
    for run in runs:
        row = (
            run.instance._asdict()
            | run.setting._asdict()
            | _rule_cells(run.rule)
            | _gap_cells(run.gap)
        )
        yield row | {"evaluations": run.evaluations}


def setting_rows(runs: list[HeuristicRun], audited: list[Audited]) -> Iterator[Row]:
    """Yield each setting of Algorithm 1, with its gaps over all instances."""
    entries = (entry.printed for entry in audited)
    printed = {entry.instance: entry.rule for entry in entries if entry.method == "heuristic"}
    for setting in SETTINGS:
        own = [run for run in runs if run.setting == setting]
        gaps = [true_gap(run.gap) for run in own]
        yield setting._asdict() | {
            "mean_gap": statistics.fmean(gaps),
            "median_gap": statistics.median(gaps),
            "largest_gap": max(gaps),
            "optimal": gaps.count(0),
            "same_as_printed": sum(run.rule == printed[run.instance] for run in own),
        }


def _estimate_cells(key: str, estimate: Estimate | None) -> Row:
    """Return a simulated figure, its interval and its warnings, in columns named after `key`."""
    low, high = (estimate and estimate.interval) or (None, None)
    return {
        key: estimate and estimate.cost,
        f"{key}_low": low,
        f"{key}_high": high,
        f"{key}_doubts": estimate and "; ".join(estimate.doubts),
    }


def shape_rows(simulated: Iterable[Simulated], seed: int) -> Iterator[Row]:
    """Yield each simulated cost and excess, with its 95% confidence interval."""
    for each in simulated:
        yield {
            **each.instance._asdict(),
            "times": each.shape.kind,
            "cv": each.shape.cv,
            "method": each.method,
            **_rule_cells(each.rule),
            "exact_exponential_cost": each.exponential_cost,
            **_estimate_cells("cost", each.cost),
            **_estimate_cells("excess_cost", each.excess),
            "seed": seed,
        }
