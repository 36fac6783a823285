"""A table of models, from a file or a DataFrame."""

from __future__ import annotations

from typing import Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.reading.frames import PLACE, table_of_frame
from qrgap.reading.headers import key_of, too_many_rows
from qrgap.reading.rows import Notify, Schema, cell_at, is_blank, is_summary
from qrgap.reading.tabular import Table, listed_rows, load_table
from qrgap.reading.totals import unlabelled_totals
from qrgap.writing.atomic import FilePath

MAX_ROWS = 1_000_000


def _models() -> Schema:
    remedy = (
        "Name the columns by their keys, such as demand_rate, disruption_rate, recovery_rate, "
        "holding_cost and secondary_fixed_cost."
    )
    return Schema("model", key_of, remedy, max_rows=MAX_ROWS)


def read_table(path: FilePath, sheet: str | None, notify: Notify) -> Table:
    """Read a file with a model in each row."""
    table = load_table(path, _models(), notify, sheet)
    keys = list(_models().fields(table.header))
    doubtful: dict[str, tuple[object, list[int]]] = {}
    for number, cells in table:
        label = next(cell for cell in cells if not is_blank(cell))
        if is_summary(label):
            doubtful.setdefault("", (label, []))[1].append(number)
        elif all(is_blank(cell_at(cells, i)) for i in keys):
            doubtful.setdefault(", with every key blank", (label, []))[1].append(number)
    for reason, (label, numbers) in doubtful.items():
        rest = " and so on, are taken as models" if numbers[1:] else ", is taken as a model"
        notify(
            f"{table.place}: {listed_rows(numbers)}, {shown(label)}{rest}{reason}. "
            "Remove any row that is none."
        )
    numbers, reason = unlabelled_totals(table, keys)
    named = {number for _, listed in doubtful.values() for number in listed}
    if numbers := [number for number in numbers if number not in named]:
        verb = "are taken as models" if numbers[1:] else "is taken as a model"
        notify(f"{table.place}: {listed_rows(numbers)}, with {reason}, {verb}. Remove any total.")
    return table


def frame_table(frame: Any) -> Table:
    """Return a DataFrame with a model in each row as a table."""
    if len(frame) > MAX_ROWS:
        raise too_many_rows(f"{PLACE}: it has {len(frame):,} rows", MAX_ROWS)
    return table_of_frame(frame, _models())
