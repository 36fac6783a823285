"""The rows of a table that may be its totals, though no label says so."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.rows import Row, cell_at, is_blank, is_number
from qrgap.reading.tabular import Table
from qrgap.reading.values import parse_number

_ROUNDING = 1e-3  # A total may be saved with fewer digits than its terms.


def _number(cells: Sequence[object], position: int, mark: str) -> float:
    """Return a cell's number, or 0 for any other cell, as a spreadsheet's sum takes it."""
    cell = cell_at(cells, position)
    try:
        value = parse_number("", cell, mark) if isinstance(cell, str) else cell
        return float(value) if isinstance(value, int | float) else 0.0
    except (InputError, OverflowError):
        return 0.0


def _is_sum(table: Table, last: Row, keys: Collection[int]) -> bool:
    """Return whether each number in the last row is the sum of those above it."""
    mark = "." if table.delimiter == "," else table.marks(keys).decimal or "."
    totals = {i: total for i in keys if (total := _number(last[1], i, mark)) > 0}
    # A lone column of 1, 2 and 3 is no sum.
    if table.count < 3 or not totals or len(keys) < 2:
        return False
    sums = dict.fromkeys(totals, 0.0)
    for number, cells in table:
        for i in totals if number != last[0] else ():
            sums[i] += _number(cells, i, mark)
            if sums[i] > totals[i] * (1 + _ROUNDING):
                return False
    return all(math.isclose(sums[i], totals[i], rel_tol=_ROUNDING) for i in totals)


def unlabelled_totals(table: Table, keys: Collection[int]) -> tuple[list[int], str]:
    """Return the numbers of such rows, and why they are in doubt. `keys` are the data's columns."""
    bare: list[int] = []
    last: Row = (0, ())
    for last in table:
        others = (cell for i, cell in enumerate(last[1]) if i not in keys)
        if all(is_blank(cell) or is_number(cell) for cell in others):
            bare.append(last[0])
    if (
        bare[-1:] == [last[0]]
        and _is_sum(table, last, keys)
        and not 1 < len(bare) <= table.count / 3
    ):
        return [last[0]], "the sums of the rows above"
    return bare if len(bare) <= table.count / 3 else [], "no label where the other rows have one"
