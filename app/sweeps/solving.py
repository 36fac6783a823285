"""Solving a row: make its system, compare the policies, and render the result's view as cells.

The *study* is what all rows share: policies, options, columns, and the *recipe* that makes a row's
system. A *view* is a result in the form that all outputs read. A policy's columns are named by its
*prefix* and a *field*, as in "best_qr_gap". A *rule* is a (Q1,Q2,R1) policy, and a *maker* is a
user's function from a system to a policy.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from qrgap import __version__
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.record import QR_RULE
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Reporter
from qrgap.policies.comparison import compare, view_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import AskedPolicy
from qrgap.policies.named import Wanted, is_maker, made, method_result, resolve, with_top_up
from qrgap.policies.text.caveats import brief_phase_caveats
from qrgap.policies.text.figures import share_text
from qrgap.policies.view import AloneView, GapView, OptimumView, ResultView
from qrgap.sweeps.columns import (
    ALONE,
    AMONG,
    ASSUMPTIONS,
    BEST,
    BUILT_BY,
    FLOWS,
    MEETS,
    MIXING,
    NO_RULE,
    NO_TOP_UP,
    OWN,
    R2,
    RANGE_ENDS,
    RANGES,
    RULE,
    SERVICE,
    SHARING,
    SHARING_WORDS,
    WORDS,
    column_name,
)
from qrgap.sweeps.recipes import RowValues
from qrgap.sweeps.study import Study, Trait

# A row's status is the exit status that it calls for.
SOLVED, FAILED, REFUSED = 0, 1, 2
# A batch returns after this long with the rows that it has, so that a kill loses little.
BATCH_SECONDS = 0.25
_LONGEST_WORDS = 4000  # Characters in a policy's description.

Task = tuple[int, RowValues]  # A row's index, and what the row sets.
Cells = dict[str, object]


class RowResult(NamedTuple):
    """A finished row. `cells` is empty if there is an `error`."""

    row: int
    status: int
    error: str | None
    cells: list[object]


def _gap_fields(gap: GapView | AloneView) -> Cells:
    """Return a cost and its distance from the optimum, by field."""
    low, high = gap.gap_bounds or (None, None)
    numbers = {"cost": gap.cost, "excess_cost": gap.excess_cost, "gap": gap.gap}
    numbers |= {"gap_low": low, "gap_high": high}
    return {field: None if value is None else float(value) for field, value in numbers.items()}


def _policy_fields(gap: GapView) -> Cells:
    """Return all that a row can report of one policy, by field."""
    fields = _gap_fields(gap)
    fields |= {field: getattr(gap.evaluation, field) for field in (*SERVICE, *FLOWS)}
    fields[MEETS] = bool(gap.meets_target)
    if not gap.meets_target:
        fields["excess_cost"] = None
    if gap.rule is not None:
        fields |= {field: getattr(gap.rule, field) for field in (*RULE, R2)}
    if (search := gap.rule_search) is not None:
        fields |= {"proved": bool(search.proved), "lower_bound": float(search.lower_bound)}
    return fields


def _policy_cells(view: ResultView) -> Cells:
    """Return the cells of every policy that is set beside the optimum."""
    gaps = {BEST: view.best_qr, NO_TOP_UP: view.best_qr_no_top_up, SHARING: view.sharing_rule}
    gaps |= {gap.name: gap for gap in view.policies}
    fields = {prefix: _policy_fields(gap) for prefix, gap in gaps.items() if gap is not None}
    if view.alone is not None:
        fields[ALONE] = _gap_fields(view.alone)
    cells: Cells = {
        column_name(prefix, field): cell
        for prefix, own in fields.items()
        for field, cell in own.items()
    }
    if view.sharing_rule is not None and isinstance(view.sharing_rule.policy, SharingRule):
        cells[SHARING_WORDS] = view.sharing_rule.policy.describe()
    return cells


def _policy_words(optimum: OptimumView) -> str:
    """Return the optimal policy in words, or each policy of a mixture with its share."""
    if optimum.is_mixed:
        transient = optimum.record.transient_phases
        words = ". ".join(
            f"For {share_text(each.share)} of the time: {each.policy.describe(transient)}"
            for each in optimum.mixture
        )
    else:
        words = "; ".join(optimum.clauses)
    return words if len(words) <= _LONGEST_WORDS else "too long for a cell: see qrgap solve"


def _optimum_cells(optimum: OptimumView, traits: Trait) -> Cells:
    """Return the cells of the optimum. Those that no row has the `traits` for are not computed."""
    record = optimum.record
    cells: Cells = {
        "optimal_cost": float(optimum.cost),
        "lower_bound": float(optimum.lower_bound),
        "upper_bound": float(optimum.upper_bound),
        "limited_by_rounding": bool(optimum.limited_by_rounding),
        ASSUMPTIONS: " ".join([*record.assumptions, *brief_phase_caveats(record)]) or None,
    }
    if Trait.SERVICE in traits:
        cells |= {column_name("optimal", field): optimum.figure(field) for field in SERVICE}
        cells[MIXING] = float(optimum.mixing_saves)
    if (ranges := optimum.ranges) is not None:
        if Trait.RANGES not in traits:
            raise InputError(
                "The builder gave another kind of system when it was called again. Let it depend "
                "on its parameters alone."
            )
        cells |= {RANGES: ranges.spans_text, RANGE_ENDS: ranges.ends_text or None}
    try:
        flows = {column_name("optimal", field): optimum.figure(field) for field in FLOWS}
        return cells | flows | {WORDS: _policy_words(optimum)}
    except QRGapError as error:  # The bounds hold even so.
        return cells | {WORDS: f"not evaluated: {error}"}


def _cells(study: Study, view: ResultView) -> list[object]:
    """Return a result's cells, in the order of the study's columns."""
    cells = _policy_cells(view) | _optimum_cells(view.optimum, study.traits)
    cells |= {NO_RULE: view.no_rule_reason, BUILT_BY: study.recipe.built_by}
    if view.record.rule == QR_RULE:
        searched = study.searched
        cells[AMONG] = "all rules" if searched == "rule" else searched.replace("rule", "rules")
    return [cells.get(name) for name in study.cell_columns]


@contextlib.contextmanager
def _blamed(prefix: str) -> Iterator[None]:
    """Name the policy with this `prefix` in any error that the block raises."""
    try:
        yield
    except QRGapError as error:
        kind = InputError if isinstance(error, InputError) else QRGapError
        raise kind(f"The policy {shown(prefix)} fails in this row: {error}") from None


def _compared(
    study: Study, system: AnySystem, policies: dict[str, Wanted], progress: Reporter | None
) -> ResultView:
    """Return the comparison. An error that a user's function causes names that function."""
    engine = engine_for(system)
    own = [key for key, each in policies.items() if is_maker(each) or isinstance(each, AskedPolicy)]
    if own:
        engine.check_size()
    for prefix in own:
        with _blamed(prefix):
            policies[prefix] = made(system, policies[prefix])
            if isinstance(name := policies[prefix], str):
                policies[prefix] = with_top_up(name, study.options["top_up"])
    try:
        return view_of(compare(system, policies, progress=progress, **study.options))
    except InputError:
        for prefix in own:  # Each is tried alone, to find the one that is to blame, if any is.
            with _blamed(prefix):
                if isinstance(policy := policies[prefix], str):
                    method_result(system, policy)
                else:
                    engine.run(resolve(system, policy)).cost()
        raise


def solve_row(study: Study, task: Task, progress: Reporter | None = None) -> RowResult:
    """Return a row's result. Whatever goes wrong in one row must not end the others."""
    row, values = task
    if isinstance(values, str):
        return RowResult(row, REFUSED, values, [])
    try:
        system, policies = study.recipe.system(values), dict(study.policies)
        if (rule := study.recipe.own_rule(values)) is not None:
            policies[OWN] = QRPolicy(**rule, top_up=study.options["top_up"])
        view = _compared(study, system, policies, progress)
        return RowResult(row, SOLVED, None, _cells(study, view))
    except QRGapError as error:
        return RowResult(row, REFUSED if isinstance(error, InputError) else FAILED, str(error), [])
    except MemoryError:
        message = "There is not enough memory. Use fewer --jobs, or count stock in larger units."
    except Exception as error:
        message = f"qrgap failed with {error!r}. Please report this row as a bug."
    return RowResult(row, FAILED, message, [])


def with_details(study: Study, task: Task, cells: Mapping[str, Any]) -> dict[str, object] | None:
    """Return an earlier release's `cells`, with the columns that say how each policy behaves.

    The best rules are taken from `cells`, so nothing is searched for. The result is None if a cost
    has changed, since the new columns would then be of another policy.
    """
    rules = {}
    for prefix, top_up in ((BEST, study.options["top_up"]), (NO_TOP_UP, False)):
        if cells.get(f"{prefix}_cost") is not None:
            rule = {key: cells.get(column_name(prefix, key), 0) for key in (*RULE, R2)}
            rules[prefix] = QRPolicy(**rule, top_up=top_up)
    options = {**study.options, "best_qr": False}
    result = solve_row(replace(study, policies={**study.policies, **rules}, options=options), task)
    fresh: dict[str, Any] = dict(zip(study.cell_columns, result.cells, strict=False))
    costs = (f"{prefix}_cost" for prefix in study.fields)
    is_same = all(math.isclose(fresh.get(k) or 0, cells[k] or 0, rel_tol=1e-8) for k in costs)
    return fresh | dict(cells) if fresh and is_same else None


def solve_batch(study: Study, tasks: Iterable[Task]) -> list[RowResult]:
    """Return the results of the first task, and of as many more as start in a short time."""
    if study.version != __version__:
        raise InputError(
            f"A worker has qrgap {__version__}, and this is {study.version}. "
            "Install one version everywhere."
        )
    results, deadline = [], time.monotonic() + BATCH_SECONDS
    for task in tasks:
        results.append(solve_row(study, task))
        if time.monotonic() >= deadline:
            break
    return results
