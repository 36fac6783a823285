"""Which rows of a table of records count, and whose they are: ``--where`` and ``--by``.

``--where`` keeps the rows that have certain values in a column. ``--by`` is the column that names
each row's drug.
"""

from __future__ import annotations

import csv
import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.dates import written
from qrgap.io.reading.rows import Notify, cell_at, is_blank
from qrgap.io.reading.tabular import Table

Conditions = Sequence[tuple[str, object]]  # Each is a column's name, and the values to keep.
Where = Mapping[str, object] | Iterable[tuple[str, object]]

_NAME_WORDS = {"drug", "product", "item", "medicine", "medication", "din", "ndc", "sku", "name"}


def label_of(cell: object) -> str:
    """Return a cell as a name, or "" if it is blank."""
    if is_blank(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():  # A column of codes with a blank, in pandas.
        cell = int(cell)
    text = written(cell) if isinstance(cell, datetime.datetime) else str(cell)
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text)).split())


def folded(cell: object) -> str:
    """Return a name without its case, spacing and final full stop, for comparing with others."""
    return unicodedata.normalize("NFKC", label_of(cell)).casefold().rstrip(". ")


def conditions(where: Where | None) -> Conditions:
    """Return the columns and values of `where`."""
    pairs = list(where.items()) if isinstance(where, Mapping) else where or []
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(f'where is {shown(where)}. Give a mapping, such as {{"route": "oral"}}.')
    return [(str(column), values) for column, values in pairs]


def _wanted_values(table: Table, position: int, given: object, notify: Notify) -> set[str]:
    """Return the `folded` values to keep in a column, and point out any that no row has.

    Text is a list with commas between its values, unless a cell holds that very text.
    """
    labels = dict.fromkeys(label_of(cell_at(cells, position)) for _, cells in table)
    held = {folded(label): label for label in labels}
    values = [given]
    if isinstance(given, str) and folded(given) not in held:
        values = [*next(csv.reader([" ".join(given.split())], skipinitialspace=True))] or [""]
    elif isinstance(given, Iterable) and not isinstance(given, str):
        values = [*given] or [""]
    absent = [value for value in values if folded(value) not in held]
    for value in absent:
        fault = f"no row has {shown(label_of(value))} in the column {table.names([position])}."
        if len(absent) == len(values):
            names = [name for name in held.values() if name]
            hint = suggestion(value, names)
            is_long = len(names) > 30 and not hint.startswith("Did")
            raise InputError(f"{fault} {'Check --where.' if is_long else hint}")
        notify(fault)
    return set(map(folded, values))


class Selection:
    """The rows of a table that meet the conditions on those `columns` that it has, and their drugs.

    `by` is the position of the drugs' names, or None if all rows are of one drug, named "".
    """

    def __init__(self, table: Table, by: str | None, where: Conditions, notify: Notify) -> None:
        self._table, self._wanted = table, list[tuple[int, set[str]]]()
        self.by = None if by is None else table.position(by)
        self._spellings: dict[str, list[str]] = {}
        for column, given in where:
            if table.columns_named(column):
                position = table.position(column)
                self._wanted.append((position, _wanted_values(table, position, given, notify)))
            else:
                notify(f"it has no column {shown(column)}, so that --where leaves all its rows in.")
        self.columns = [position for position, _ in self._wanted]

    def fault(self, cells: Sequence[object]) -> str | None:
        """Return why a row is not selected, or None if it is."""
        for position, values in self._wanted:
            if folded(cell := cell_at(cells, position)) not in values:
                return f"{self._table.name(position)} is {shown(label_of(cell))}"
        return None

    def label(self, cells: Sequence[object]) -> str:
        """Return a row's drug as that row spells it."""
        return "" if self.by is None else label_of(cell_at(cells, self.by))

    def drug(self, label: str) -> str:
        """Return a drug's name as it was first spelt, whatever the case and spacing of `label`."""
        spellings = self._spellings.setdefault(folded(label), [])
        if label not in spellings:
            spellings.append(label)
        return spellings[0]

    def point_out_spellings(self, notify: Notify) -> None:
        """Say so if `drug` has taken several spellings as one."""
        if alike := [spelt for spelt in self._spellings.values() if len(spelt) > 1]:
            more = f", and so for {len(alike) - 1:,} more" if alike[1:] else ""
            notify(f"{' and '.join(map(shown, alike[0]))} are taken as one drug{more}.")

    def point_out_drugs(self, rows: set[int], notify: Notify) -> None:
        """Say so if `rows`, which are taken as one drug's, differ in a column such as "Drug"."""
        table = self._table
        columns = (i for i in range(table.width) if table.words(i) & _NAME_WORDS)
        names = {i: {folded(cell_at(row, i)) for n, row in table if n in rows} for i in columns}
        if several := [i for i in names if len(names[i] - {""}) > 1]:
            notify(
                f"all rows are taken as one drug's, though they differ in {table.names(several)}. "
                "For rates by drug, use --by."
            )
