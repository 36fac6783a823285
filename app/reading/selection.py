"""Which rows of a table of records count, and whose they are: ``--where`` and ``--by``."""

from __future__ import annotations

import csv
import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.reading.dates import written
from qrgap.reading.rows import Notify, cell_at, is_blank
from qrgap.reading.tabular import Table

Where = Mapping[str, object] | Iterable[tuple[str, object]]


def label_of(cell: object) -> str:
    """Return a cell as a name, or "" if it is blank."""
    if is_blank(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():  # A column of codes with a blank, in pandas.
        cell = int(cell)
    text = written(cell) if isinstance(cell, datetime.datetime) else str(cell)
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text)).split())


def folded(cell: object) -> str:
    """Return what the names of one thing have in common, whatever their case, spacing or stop."""
    return unicodedata.normalize("NFKC", label_of(cell)).casefold().rstrip(". ")


class _Condition(NamedTuple):
    position: int
    values: frozenset[str]


def conditions(where: Where | None) -> list[tuple[str, object]]:
    """Return the columns and values of `where`."""
    pairs = list(where.items()) if isinstance(where, Mapping) else where or []
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(f'where is {shown(where)}. Give a mapping, such as {{"route": "oral"}}.')
    return [(str(column), values) for column, values in pairs]


class Selection:
    """The rows that have one of the given values in each of some columns.

    Text is a list with commas between its values, unless a cell holds that very text.
    """

    def __init__(self, table: Table, where: Sequence[tuple[str, object]], notify: Notify) -> None:
        self._table, self._conditions = table, list[_Condition]()
        for column, given in where:
            position = table.position(column)
            held = {folded(cell_at(c, position)): label_of(cell_at(c, position)) for _, c in table}
            if isinstance(given, str) and folded(given) not in held:
                given = next(csv.reader([" ".join(given.split())], skipinitialspace=True))
            is_one = isinstance(given, str) or not isinstance(given, Iterable)
            values = [*([given] if is_one else given)] or [""]  # type: ignore[misc]
            absent = [value for value in values if folded(value) not in held]
            for value in absent:
                fault = f"no row has {shown(label_of(value))} in the column {shown(column)}."
                if len(absent) == len(values):
                    names = [name for name in held.values() if name]
                    hint = suggestion(value, names)
                    is_long = len(names) > 30 and not hint.startswith("Did")
                    raise InputError(f"{fault} {'Check --where.' if is_long else hint}")
                notify(fault)
            self._conditions.append(_Condition(position, frozenset(map(folded, values))))

    def fault(self, cells: Sequence[object]) -> str | None:
        """Return why a row is not selected, or None if it is."""
        for position, values in self._conditions:
            if folded(cell := cell_at(cells, position)) not in values:
                return f"{self._table.name(position)} is {shown(label_of(cell))}"
        return None
