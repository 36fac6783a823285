"""Which rows of an unfinished sweep can be reused, by this release or by a later one.

The *plan* lists a sweep's rows, and the *study* holds the policies and options that they share. The
*journal* is the file of finished rows, under a *heading* that identifies the sweep. A *fingerprint*
is a hash of one row's inputs, and an *identity* one of a user's function. A row's *details* are the
columns that can be filled in without a search.

A row is reused if its fingerprint is what it was. Journals of version 1 have no fingerprints and no
names of columns, but only hashes of the table's cells, the base model and the grid. Equal cells do
not prove equal models, since a later reader may give a cell another value. So such a row is reused
only if each of its keys' cells is blank, or plainly the number that it is read as today.
"""

from __future__ import annotations

import hashlib
import inspect
import itertools
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.rows import Notify, cell_at
from qrgap.io.reading.tabular import Table
from qrgap.policies.comparison import compare
from qrgap.policies.named import split_name
from qrgap.sweeps.columns import column_name
from qrgap.sweeps.identity import fingerprint_of, hashed
from qrgap.sweeps.plan import Plan
from qrgap.sweeps.recipes import RowValues, is_default
from qrgap.sweeps.solving import FAILED, SOLVED, RowResult, Task, with_details
from qrgap.sweeps.study import Study

AFRESH = "delete that file to start afresh."

_RELEASE = "qrgap version", "corrections"
_NO_FINGERPRINT = 0  # That of a row which could change unseen, and so is never reused.


def _heuristic_gained_a_unit_step(study: Study) -> bool:
    """Return whether the study has the policy "heuristic" with its default `unit_step`."""
    named = (split_name(policy) for policy in study.policies.values() if isinstance(policy, str))
    return any(name == "heuristic" and "unit_step" not in given for name, given in named)


# For each result that was corrected since the first release: whether that bears on a study.
# A journal records how many corrections its release knew. So add one at the end whenever the same
# model, policies and options come to give another result, and never remove one. A table that is
# read differently needs none, since each row's model is compared.
CORRECTIONS: tuple[Callable[[Study], bool], ...] = (_heuristic_gained_a_unit_step,)


class Resumption:
    """Compares a journal with the sweep that is asked for now."""

    def __init__(self, plan: Plan, study: Study, notify: Notify) -> None:
        self.plan, self._study, self._notify = plan, study, notify

    @cached_property
    def _policy_identities(self) -> dict[str, str | None]:
        return self._study.policy_identities()

    @cached_property
    def _recipe_digests(self) -> dict[str, str | None]:
        return self.plan.recipe.digests(self.plan.grid_values)

    @cached_property
    def _unknown(self) -> list[str]:
        """The names of the user's functions and values that could have changed without a trace."""
        policies = {f"policy {shown(key)}": own for key, own in self._policy_identities.items()}
        return [name for name, digest in (self._recipe_digests | policies).items() if not digest]

    def why_not_resumable(self) -> str | None:
        """Return why no finished row of this sweep could be reused, if that is so."""
        if not self._unknown:
            return None
        return (
            f"qrgap cannot tell whether the {self._unknown[0]} has changed. It can for a function "
            "that uses only plain data, other such functions, numpy, scipy and qrgap, with no "
            "file, random number, class of your own or import of a whole module inside a function."
        )

    @cached_property
    def _request(self) -> dict[str, str | None]:
        """All that the user chose, by the names that a refusal uses.

        Journals keep these hashes, so they must not vary between releases.
        """
        plan = self.plan
        policies = {
            prefix: policy.to_dict() if hasattr(policy, "to_dict") else policy
            for prefix, policy in self._study.policies.items()
        }
        return {
            "input": hashed((plan.table and plan.table.digest, plan.decimal.mark, plan.keys)),
            **self._recipe_digests,
            "policies": hashed(policies | self._policy_identities),
            **{f"option {key}": str(value) for key, value in self._study.options.items()},
        }

    @cached_property
    def heading(self) -> dict[str, Any]:
        """What a journal must say about its sweep."""
        release = dict(zip(_RELEASE, (self._study.version, len(CORRECTIONS)), strict=True))
        return release | self._request | {"columns": self._study.cell_columns}

    def fingerprint(self, values: RowValues) -> int:
        """Return 64 bits that stand for a row's system and rule, or for why it has none."""
        if isinstance(values, str):
            return fingerprint_of(values)
        return self.plan.recipe.fingerprint(values) or _NO_FINGERPRINT

    @cached_property
    def _fingerprints(self) -> array[int]:
        return array("Q", (self.fingerprint(entry.values) for entry in self.plan))

    def check(self, earlier: Mapping[str, Any]) -> None:
        """Refuse the journal with the heading `earlier` if the user has changed the sweep."""
        # Between releases, a hash may differ through no act of the user's.
        is_same_release = all(earlier.get(key) == self.heading[key] for key in _RELEASE)
        changed = [
            key
            for key, value in self._request.items()
            if (is_same_release or key.startswith("option ")) and earlier.get(key, value) != value
        ]
        if changed:
            raise InputError(
                f"the sweep cannot be resumed, since its {' and '.join(changed)} changed. "
                f"Run it as before, or {AFRESH}"
            )
        if reason := self.why_not_resumable():
            self._notify(f"Every row is solved again, since {reason}")

    def _is_same_row(self, row: int, found: int | None) -> bool:
        """Return whether `row` is now what it was when it had the fingerprint `found`."""
        is_known = row < len(self._fingerprints) and found != _NO_FINGERPRINT
        return is_known and found == self._fingerprints[row]

    def still_holds(self, result: RowResult, found: int | None) -> bool:
        """Return whether to keep a row that this release wrote with the fingerprint `found`."""
        # A lack of memory may have passed, so a row that failed gets another try.
        return (
            not self._unknown and result.status != FAILED and self._is_same_row(result.row, found)
        )

    def _obstacle(self, earlier: Mapping[str, Any], columns: list[str]) -> str | None:
        """Return why no row of another release's journal can be reused, if that is so."""
        if self._unknown:
            return "of a function that may have changed"
        known = earlier.get("corrections", 0)
        if known > len(CORRECTIONS) or any(bears(self._study) for bears in CORRECTIONS[known:]):
            return "whose results have been corrected between the releases"
        known_columns = {*columns, *self._study.details}
        if lacking := [name for name in self.heading["columns"] if name not in known_columns]:
            return f"without the column {lacking[0]}"
        defaults = {key: p.default for key, p in inspect.signature(compare).parameters.items()}
        added = (item for item in self._study.options.items() if f"option {item[0]}" not in earlier)
        if earlier.get("policies") != self._request["policies"] or any(
            value != defaults.get(key) for key, value in added
        ):
            return "with other policies or options"
        return None

    def _tasks(self) -> Callable[[int], Task]:
        """Return a function that gives a row's task once. Rows come nearly in order."""
        entries, skipped = enumerate(self.plan), dict[int, Task]()

        def task(row: int) -> Task:
            while row not in skipped and (item := next(entries, None)):
                skipped[item[0]] = item[0], item[1].values
            return skipped.pop(row, (row, "The journal has this row twice."))

        return task

    def carried_over(
        self, earlier: Mapping[str, Any], rows: Iterable[tuple[RowResult, int | None]]
    ) -> Iterator[tuple[RowResult, int]]:
        """Yield another release's reusable rows in today's form, and then report on the rest.

        `earlier` is that journal's heading. Rows come and go with their fingerprints.
        """
        is_first = earlier["version"] == 1
        columns = _version_1_columns(self._study) if is_first else earlier.get("columns", [])
        recognized = bytes(_recognized_version_1_rows(self.plan, earlier) if is_first else ())
        obstacle = self._obstacle(earlier, columns)
        # A row that was solved again has a second line.
        fates: dict[int, str | None] = {}
        task, lacks_details = self._tasks(), not set(self._study.details) <= set(columns)
        for result, found in rows:
            row = result.row
            is_same = any(recognized[row : row + 1]) or self._is_same_row(row, found)
            if result.status != SOLVED:
                fates[row] = "that had an error"
            elif obstacle:
                fates[row] = obstacle
            elif not is_same or len(result.cells) != len(columns):
                fates[row] = "whose input changed or may now be read differently"
            else:
                old = dict(zip(columns, result.cells, strict=True))
                cells = with_details(self._study, task(row), old) if lacks_details else old
                fates[row] = None if cells else "whose costs this release does not confirm"
                if cells:
                    kept = [cells[name] for name in self.heading["columns"]]
                    yield result._replace(cells=kept), self._fingerprints[row]
        reasons = Counter(fates.values())
        reused = reasons.pop(None, 0)
        again = ", and ".join(f"{count:,} {reason}" for reason, count in reasons.items())
        self._notify(
            f"The journal is from another release of qrgap, {earlier.get('qrgap version')}. "
            f"Rows reused: {reused:,} of {len(fates):,}."
            + (f" Rows solved again: {again}." if again else "")
        )


_VERSION_1_KEYS = (
    *("demand_rate", "disruption_rate", "recovery_rate", "holding_cost", "secondary_fixed_cost"),
    *("primary_fixed_cost", "secondary_unit_cost", "capacity", "expiry_rate", "waste_cost"),
    *("allow_empty", "phases", "name"),
)
_VERSION_1_OPTIMUM = "optimal_cost", "lower_bound", "upper_bound", "limited_by_rounding"
_VERSION_1_FIELDS = (
    *("q1", "q2", "r1", "cost", "excess_cost", "gap", "gap_low", "gap_high"),
    *("proved", "lower_bound"),
)


def _version_1_columns(study: Study) -> list[str]:
    """Return the names of a row's cells in a journal of version 1."""
    pairs = (
        (prefix, f) for prefix, own in study.fields.items() for f in _VERSION_1_FIELDS if f in own
    )
    return [*_VERSION_1_OPTIMUM, *itertools.starmap(column_name, pairs)]


def _version_1_digest(table: Table) -> str:
    """Return the hash of a table's header and cells, as version 1 computed it."""
    digest, rows = hashlib.sha256(ascii(table.header).encode()), iter(table)
    while batch := [cells for _, cells in itertools.islice(rows, 1000)]:
        digest.update(ascii(batch).encode())
    return digest.hexdigest()


def _is_plainly(cell: object, value: object, mark: str | None) -> bool:
    """Return whether any reader would take `cell` for `value`, given the decimal `mark`."""
    if not isinstance(cell, str):
        return cell == value or (value is None and cell != cell)  # A DataFrame's blank is NaN.
    text, point = cell.strip(), mark or "."
    if value is None or isinstance(value, bool):
        return text.casefold() == ("" if value is None else str(value).casefold())
    is_plain = re.fullmatch(rf"[0-9]+([{point}][0-9]+)?([eE][-+]?[0-9]+)?", text)
    return bool(is_plain) and float(text.replace(point, ".")) == value


def _recognized_version_1_rows(plan: Plan, heading: Mapping[str, Any]) -> Iterator[bool]:
    """Yield, for each row, whether it surely has the model and rule that it had in the journal."""
    if plan.recipe.built_by is not None:  # That version had no such rows.
        return
    base = [
        item
        for item in plan.recipe.base.items()
        if item[0] in _VERSION_1_KEYS or not is_default(*item)
    ]
    hashes = {
        "input": hashed(
            (plan.table and _version_1_digest(plan.table), plan.decimal.mark, plan.keys)
        ),
        "base model": hashed(sorted(base)),
        "grid": hashed(plan.grid_values),
    }
    is_same = all(heading.get(name) == value for name, value in hashes.items())
    if not is_same or plan.table is None:
        yield from itertools.repeat(is_same, plan.count)
        return
    keys = {column.position: column.key for column in plan.columns if column.key}
    rows = (cells for _, cells in plan.table for _ in range(plan.repeats))
    for cells, entry in zip(rows, plan, strict=True):
        values = entry.values
        yield not isinstance(values, str) and all(
            _is_plainly(cell_at(cells, i), values.get(key), plan.decimal.mark)
            for i, key in keys.items()
        )
