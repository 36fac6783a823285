"""The columns that pass through a sweep although they may be named as keys.

The first release knew fewer keys, and passed any other column through. A table made for it may
have a pack_size of "10 vials", which is a remark and no value.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.rows import is_number
from qrgap.io.reading.tabular import Table
from qrgap.io.reading.values import canonical_key
from qrgap.sweeps.recipes import typed_cell

# A formula, its error, or an accountant's minus after the digits.
_MEANT_AS_NUMBER = re.compile(r"\s*(=|#[A-Z/0]+[!?]|#N/A|[\d.,]+[-−]\s*$)")
_PAIR = re.compile(r"""\d["'”’]?\s*[:=：]""")


def ignored_positions(table: Table | None, ignore: object) -> set[int]:
    """Return the places of the columns that `ignore` names, exactly or else in any spelling."""
    if isinstance(ignore, str) or not isinstance(ignore, Iterable):
        ignore = [] if ignore is None else [ignore]
    names = list(map(str, ignore))
    if table is None:
        if names:
            raise InputError("--ignore names a table's column, and there is no table. Remove it.")
        return set()
    headers, positions = list(map(table.name, range(table.width))) if names else [], set()
    for name in names:
        usual = key_of(name) or canonical_key(name)
        found = [i for i, header in enumerate(headers) if header == name.strip()] or [
            i
            for i, header in enumerate(headers)
            if (key_of(header) or canonical_key(header)) == usual
        ]
        if not found:
            raise InputError(
                f"{table.place}: it has no column {shown(name)} to ignore. "
                f"{suggestion(name, headers[:100])}"
            )
        positions.update(found)
    return positions


def _is_text(key: str, cell: object) -> bool:
    """Return whether a cell is words. A value that is only mistyped is a fault of its row."""
    if not isinstance(cell, str):
        return isinstance(cell, bool)
    try:
        typed_cell(key, cell, ".")
    except InputError:
        is_sizes = key == "demand_sizes" and _PAIR.search(cell)
        return not (is_sizes or is_number(cell) or _MEANT_AS_NUMBER.match(cell))
    return False


def _has_text(cells: Sequence[object], keys: Mapping[int, str]) -> bool:
    return any(i < len(cells) and _is_text(key, cells[i]) for i, key in keys.items())


def first_texts(table: Table, keys: Mapping[int, str]) -> dict[int, tuple[int, object]]:
    """Return the row and the cell of the first text in each of some columns that has any.

    A row of units or of remarks, which is no model whatever these columns hold, does not count.
    """
    named = enumerate(map(key_of, table.header))
    required = {i: key for i, key in named if key and key in MODEL_KEYS[:5]}
    left, found = dict(keys), {}
    for number, cells in table:
        if not left:
            break
        for i, key in list(left.items()):
            if _has_text(cells, {i: key}) and not _has_text(cells, required):
                found[i] = number, cells[i]
                del left[i]
    return found
