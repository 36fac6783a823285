"""What the rows of a version 1 journal were solved for.

That version has no fingerprints and no names of columns. Its heading has hashes of the table's
cells, the base model and the grid, which are computed here as they were then. Equal cells do not
prove equal models, since a later reader may give a cell another value. So a row is recognized only
if each of its keys' cells is blank or plainly the number that it is read as today.
"""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from qrgap.io.reading.rows import cell_at
from qrgap.io.reading.tabular import Table
from qrgap.sweeps.columns import column_name
from qrgap.sweeps.identity import hashed
from qrgap.sweeps.plan import Plan
from qrgap.sweeps.recipes import is_default
from qrgap.sweeps.study import Study

_KEYS = (
    *("demand_rate", "disruption_rate", "recovery_rate", "holding_cost", "secondary_fixed_cost"),
    *("primary_fixed_cost", "secondary_unit_cost", "capacity", "expiry_rate", "waste_cost"),
    *("allow_empty", "phases", "name"),
)
_OPTIMUM = "optimal_cost", "lower_bound", "upper_bound", "limited_by_rounding"
_FIELDS = (
    *("q1", "q2", "r1", "cost", "excess_cost", "gap", "gap_low", "gap_high"),
    *("proved", "lower_bound"),
)


def columns(study: Study) -> list[str]:
    """Return the names of a row's cells."""
    pairs = ((prefix, f) for prefix, own in study.fields.items() for f in _FIELDS if f in own)
    return [*_OPTIMUM, *itertools.starmap(column_name, pairs)]


def _digest(table: Table) -> str:
    """Return the hash of a table's header and cells."""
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


def recognized(plan: Plan, heading: Mapping[str, Any]) -> Iterator[bool]:
    """Yield, for each row, whether it surely has the model and rule that it had in the journal."""
    if plan.recipe.built_by is not None:  # That version had no such rows.
        return
    base = [item for item in plan.recipe.base.items() if item[0] in _KEYS or not is_default(*item)]
    hashes = {
        "input": hashed((plan.table and _digest(plan.table), plan.decimal.mark, plan.keys)),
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
