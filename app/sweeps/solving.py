"""Solving rows: what a worker is sent, and the cells that it sends back."""

from __future__ import annotations

import contextlib
import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from qrgap import __version__
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engines import engine_for
from qrgap.mdp.iteration import Reporter
from qrgap.policies.comparison import Comparison, compare
from qrgap.policies.gap import BestQRGap, PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import AskedPolicy
from qrgap.policies.named import is_maker, made, method_result, resolve, with_top_up
from qrgap.policies.optimal import Solution, optimum_view
from qrgap.policies.sharing.alone import Alone
from qrgap.policies.text.caveats import brief_phase_caveats
from qrgap.policies.text.figures import rule_kind, share_text
from qrgap.sweeps.recipes import model_of, rule_of

# A row's status is the exit status that it calls for.
SOLVED, FAILED, REFUSED = 0, 1, 2

OPTIMUM = ("optimal_cost", "lower_bound", "upper_bound", "limited_by_rounding")
RULE = ("q1", "q2", "r1")
GAP = ("cost", "excess_cost", "gap", "gap_low", "gap_high")
PROOF = ("proved", "lower_bound")
# These are added only where a row may have the keys that call for them.
SERVICE = ("fill_rate", "stock_out_cost")
OPTIMAL_SERVICE = tuple(f"optimal_{field}" for field in SERVICE)
R2, MEETS, MIXING, NO_RULE = "r2", "meets_target", "mixing_saves", "no_rule_reason"
BEST, NO_TOP_UP, OWN = "best_qr", "no_top_up", "rule"
# These follow all the others, which so keep the places that they had in the first release.
FLOWS = ("mean_stock", "primary_order_rate", "secondary_order_rate")
AMONG, WORDS = "best_qr_among", "optimal_policy"
ASSUMPTIONS = "model_assumptions"  # Only where a row may have any.
# A network has these in place of the best rule, and the details of one site.
ALONE, SHARING, SHARING_WORDS = "alone", "sharing_rule", "sharing_rule_policy"

FIELDS = (*RULE, R2, *GAP, *SERVICE, MEETS, *PROOF, *FLOWS)
# Matches the name of any column that a sweep may add.
RESULT = re.compile(
    "|".join(
        [
            *OPTIMUM,
            MIXING,
            NO_RULE,
            AMONG,
            SHARING_WORDS,
            WORDS,
            ASSUMPTIONS,
            "error",
            f".+_({'|'.join(FIELDS)})",
        ]
    )
)
_LONGEST_WORDS = 4000

# A batch returns after this long with the rows that it has, so that a kill loses little.
BATCH_SECONDS = 0.25

# A row's index, and its filled values or the reason why they cannot be read.
Task = tuple[int, Mapping[str, Any] | str]


class Result(NamedTuple):
    """A finished row. `cells` is empty if there is an `error`."""

    row: int
    status: int
    error: str | None
    cells: list[Any]


def column_name(group: str, field: str) -> str:
    """Return the name of the column with one field of one policy."""
    return f"best_{field}" if group == BEST and field in (*RULE, R2) else f"{group}_{field}"


@dataclass(frozen=True)
class Study:
    """All that the rows share.

    `groups` has the fields that are reported for each policy, by the prefix of its columns.
    `options` are keywords of `compare`. `overall` has the columns that are of no one policy.
    """

    base: Mapping[str, Any]
    policies: Mapping[str, Any]
    groups: Mapping[str, tuple[str, ...]]
    options: Mapping[str, Any]
    overall: tuple[str, ...] = OPTIMUM
    version: str = __version__
    has_assumptions: bool = False

    @property
    def details(self) -> list[str]:
        """The columns that say how each policy behaves. They take no search."""
        words = [WORDS, ASSUMPTIONS] if self.has_assumptions else [WORDS]
        if "sites" in self.base:
            return [SHARING_WORDS, *words]
        flows = (f"{group}_{field}" for group in ("optimal", *self.groups) for field in FLOWS)
        return [*flows, AMONG, *words]

    @property
    def columns(self) -> list[str]:
        """The names of the columns that a sweep adds."""
        names = (column_name(group, f) for group, fields in self.groups.items() for f in fields)
        return [*self.overall, *names, *self.details, "error"]

    @property
    def among(self) -> str:
        """The cell that says which rules were searched."""
        return re.sub("^rules$", "all rules", self.searched().replace("rule", "rules"))

    def searched(self) -> str:
        """Return the kind of rule that a search ranges over, such as "Case 1 rule"."""
        kind = rule_kind(self.options["case"])
        return kind if self.options["top_up"] else f"{kind} without top-up"


def _gap_fields(gap: PolicyGap | Alone) -> dict[str, Any]:
    values = (gap.cost, gap.excess_cost, gap.gap, *(gap.gap_bounds or (None, None)))
    return {
        k: None if value is None else float(value) for k, value in zip(GAP, values, strict=True)
    }


def _fields(gap: PolicyGap | None) -> dict[str, Any]:
    if gap is None:
        return {}
    fields = _gap_fields(gap)
    fields |= {key: getattr(gap.evaluation, key) for key in (*SERVICE, *FLOWS)}
    fields[MEETS] = bool(gap.meets_target)
    if not gap.meets_target:
        fields["excess_cost"] = None
    if isinstance(gap.policy, QRPolicy):
        fields |= {key: getattr(gap.policy, key) for key in (*RULE, R2)}
    if isinstance(gap, BestQRGap):
        fields |= {"proved": bool(gap.proved), "lower_bound": float(gap.lower_bound)}
    return fields


def _words(optimal: Solution) -> str:
    words = optimal.describe()
    if optimum_view(optimal).is_mixed:
        transient = optimum_view(optimal).record.transient_phases
        words = ". ".join(
            f"For {share_text(each.share)} of the time: {each.policy.describe(transient)}"
            for each in optimal.mixture
        )
    return words if len(words) <= _LONGEST_WORDS else "too long for a cell: see qrgap solve"


def _behaviour(optimal: Solution) -> dict[str, Any]:
    """Return the optimal policy's details. The bounds hold even where these cannot be had."""
    try:
        flows = {f"optimal_{key}": optimum_view(optimal).figure(key) for key in FLOWS}
        return flows | {WORDS: _words(optimal)}
    except QRGapError as error:
        return {WORDS: f"not evaluated: {error}"}


def _overall(study: Study, found: Comparison) -> dict[str, Any]:
    optimal = found.optimal
    bounds = map(float, (optimal.cost, optimal.lower_bound, optimal.upper_bound))
    cells: dict[str, Any] = dict(
        zip(OPTIMUM, (*bounds, bool(optimal.limited_by_rounding)), strict=True)
    )
    if study.overall != OPTIMUM:
        for name, key in zip(OPTIMAL_SERVICE, SERVICE, strict=True):
            cells[name] = optimum_view(optimal).figure(key)
        cells |= {MIXING: float(optimal.mixing_saves), NO_RULE: found.no_rule_reason}
    if found.rule and isinstance(found.rule.policy, SharingRule):
        cells[SHARING_WORDS] = found.rule.policy.describe()
    if study.has_assumptions:
        record = optimum_view(found.optimal).record
        sentences = [*record.assumptions, *brief_phase_caveats(record)]
        cells[ASSUMPTIONS] = " ".join(filter(None, sentences)) or None
    return cells | _behaviour(optimal) | {AMONG: study.among}


@contextlib.contextmanager
def _blamed(prefix: str) -> Iterator[None]:
    try:
        yield
    except QRGapError as error:
        kind = InputError if isinstance(error, InputError) else QRGapError
        raise kind(f"The policy {shown(prefix)} fails in this row: {error}") from None


def _compared(
    study: Study, model: Model, policies: dict[str, Any], progress: Reporter | None
) -> Comparison:
    """Return the comparison. An error that a user's function causes names that function."""
    engine = engine_for(model)
    own = [key for key, each in policies.items() if is_maker(each) or isinstance(each, AskedPolicy)]
    if own:
        engine.check_size()
    for prefix in own:
        with _blamed(prefix):
            policy = policies[prefix] = made(model, policies[prefix])
            if isinstance(policy, str):
                policies[prefix] = with_top_up(policy, study.options["top_up"])
    try:
        return compare(model, policies, progress=progress, **study.options)
    except InputError:
        for prefix in own:
            with _blamed(prefix):
                if isinstance(policy := policies[prefix], str):
                    method_result(model, policy)
                else:
                    engine.run(resolve(model, policy)).cost()
        raise


def _cells(study: Study, values: Mapping[str, Any], progress: Reporter | None) -> list[Any]:
    model, policies = model_of(study.base, values), dict(study.policies)
    if (rule := rule_of(values)) is not None:
        policies[OWN] = QRPolicy(**rule, top_up=study.options["top_up"])
    found = _compared(study, model, policies, progress)
    gaps = {BEST: found.best_qr, NO_TOP_UP: found.best_qr_no_top_up, SHARING: found.rule}
    fields = {name: _fields(gap) for name, gap in gaps.items()}
    fields |= {ALONE: _gap_fields(found.alone)} if found.alone else {}
    fields |= {gap.name: _fields(gap) for gap in found.policies}
    cells = {column_name(g, key): cell for g, own in fields.items() for key, cell in own.items()}
    cells |= _overall(study, found)
    return [cells.get(name) for name in study.columns[:-1]]


def solve_row(study: Study, task: Task, progress: Reporter | None = None) -> Result:
    """Return a row's result. Whatever goes wrong in one row must not end the others."""
    row, values = task
    if isinstance(values, str):
        return Result(row, REFUSED, values, [])
    try:
        return Result(row, SOLVED, None, _cells(study, values, progress))
    except QRGapError as error:
        return Result(row, REFUSED if isinstance(error, InputError) else FAILED, str(error), [])
    except MemoryError:
        message = "There is not enough memory. Use fewer --jobs, or count stock in larger units."
    except Exception as error:
        message = f"qrgap failed with {error!r}. Please report this row as a bug."
    return Result(row, FAILED, message, [])


def with_details(study: Study, task: Task, cells: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return an earlier release's `cells` with the details, for which its best rules are priced.

    The result is None if a cost has changed, so that the details would be of another policy.
    """
    rules = {}
    for group, top_up in ((BEST, study.options["top_up"]), (NO_TOP_UP, False)):
        if cells.get(f"{group}_cost") is not None:
            rule = {key: cells.get(column_name(group, key), 0) for key in (*RULE, R2)}
            rules[group] = QRPolicy(**rule, top_up=top_up)
    options = {**study.options, "best_qr": False}
    result = solve_row(replace(study, policies={**study.policies, **rules}, options=options), task)
    fresh = dict(zip(study.columns, result.cells, strict=False))
    costs = (f"{group}_cost" for group in study.groups)
    is_same = all(math.isclose(fresh.get(k) or 0, cells[k] or 0, rel_tol=1e-8) for k in costs)
    return fresh | dict(cells) if fresh and is_same else None


def solve_batch(study: Study, tasks: Iterable[Task]) -> list[Result]:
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
