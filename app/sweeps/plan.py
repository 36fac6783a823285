"""The rows of a sweep: each row of a table, with each combination of the varied values."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.keys import key_advice
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.ctmc.systems.network import TRANSFER_KEYS, checked_sites
from qrgap.ctmc.systems.phases import checked_phases
from qrgap.io.reading.model_tables import (
    KEYS,
    LATER_KEYS,
    RULE_KEYS,
    column_advice,
    key_of,
    resembled_key,
)
from qrgap.io.reading.rows import Notify, cell_at, is_blank, is_quantity
from qrgap.io.reading.tabular import Table, listed_rows
from qrgap.io.reading.values import canonical_key, written_sizes
from qrgap.sweeps.grids import grids
from qrgap.sweeps.inputs import first_texts, ignored_positions
from qrgap.sweeps.recipes import (
    by_path,
    check_network,
    is_site_path,
    is_unfilled,
    needs_sites,
    overridden,
    phase_path,
    phase_tables,
    site_path,
    sites_named,
    typed_cell,
)
from qrgap.sweeps.solving import OPTIMUM, R2, RESULT

_SHOWN_AT_0 = (*MODEL_KEYS[:5], "lost_sale_cost", "backorder_cost", "fill_rate_target")
_MOST_COLUMNS = _MOST_NAMED = 10_000
_SWITCHING = ("disruption_rate", "recovery_rate")


@dataclass
class Column:
    """An input column: its name in the output, its place in the table, and its key if any."""

    name: Any
    position: int
    key: str | None


@dataclass(frozen=True)
class Entry:
    """A row's cells for the output, and its filled values or else what is wrong with them."""

    place: str
    cells: list[object]
    values: dict[str, Any] | str


def _shown_value(key: str, value: Any) -> object:
    if key == "demand_sizes" and isinstance(value, Mapping):
        return written_sizes(value)
    if key != "phases" or value is None:
        return value
    return json.dumps([phase.to_dict() for phase in checked_phases(value)], ensure_ascii=False)


class Plan:
    """The rows to solve. A key's value comes from `vary`, or else the table, or else `base`.

    The keys in `flags` are those of `base` that win over the table. The columns that `ignore`
    names pass through, whatever they are called. A table that `is_built` from models has only keys.

    Attributes
    ----------
    columns : list of Column
        Those of the table that are kept.
    grid : dict
        The values of each varied key.
    fixed : dict
        The keys that only `base` gives. They have columns too, so that each row is a whole model.
    """

    takes_sites = True

    def __init__(
        self,
        table: Table | None,
        base: Mapping[str, Any],
        vary: Iterable[tuple[object, object]],
        flags: Collection[str],
        decimal: str | None,
        notify: Notify,
        ignore: object = (),
        is_built: bool = False,
    ) -> None:
        self._is_built = is_built
        self.table, self.base, self._notify = table, base, notify
        self._passed = ignored_positions(table, ignore)
        self.columns = self._columns(table) if table else []
        self._find_sites()
        self._pass_later_keys(vary := list(vary))
        columns = (
            c.position for c in self.columns if c.key not in (None, "phases", "demand_sizes")
        )
        marks = table.marks(columns) if table else None
        self.mark = decimal or (marks.decimal if marks else None)
        self._point_is_decimal = marks is not None and marks.point_is_decimal
        for notice in marks.notices("use --decimal") if marks and not decimal else ():
            self._say(notice)
        self._has_own_phases = any(column.key == "phases" for column in self.columns)
        grid = grids(vary, table.count if table else 1)
        self._has_own_phases |= "phases" in grid
        with located("--vary"):
            self.grid = {self._spelt(key): values for key, values in grid.items()}
            if len(self.grid) < len(grid):
                raise InputError("one key is varied twice. Give all its values at once.")
        self.repeats = math.prod(map(len, self.grid.values()))
        self.count = self.repeats * (table.count if table else 1)
        with located(table.place if table else "The model"):
            self._settle_keys(flags)
            self._check_keys()
            for remark in overridden(self._sites, self.keys, flags) if self._sites else ():
                self._say(remark)
        self._report_borrowed()
        given = (key for key in (*KEYS, *TRANSFER_KEYS) if key in base and key != "phases")
        fixed = {k: _shown_value(k, base[k]) for k in given if base[k] or k in _SHOWN_AT_0}
        self.fixed = {k: v for k, v in (fixed | self._by_path).items() if k not in self.keys}
        self._keep_apart([*self.keys, *self.fixed], "a key")

    @property
    def keys(self) -> list[str]:
        """The keys that the table or the grid gives."""
        return [*(column.key for column in self.columns if column.key), *self.grid]

    @property
    def filled_keys(self) -> list[str]:
        """The `keys`, less those whose column is blank throughout."""
        filled = (column.key for column in self.columns if column.key and self._is_filled(column))
        return [*filled, *self.grid]

    def _is_filled(self, column: Column) -> bool:
        at = column.position
        return any(at < len(row) and not is_unfilled(row[at]) for _, row in self.table or ())

    @property
    def varied(self) -> list[str]:
        """The keys that take several values in the grid."""
        return [key for key, values in self.grid.items() if len(values) > 1]

    @property
    def header(self) -> list[Any]:
        return [*(column.name for column in self.columns), *self.grid, *self.fixed]

    def place_of(self, index: int, entry: Entry) -> str:
        """Return a row's place in the table and in the grid, for a message."""
        cells = zip(self.grid, entry.cells[len(self.columns) :], strict=False)
        point = [f"{key} = {shown(cell)}" for key, cell in cells if key in self.varied]
        return ", ".join([entry.place or f"Row {index + 1}", *point])

    def _say(self, message: str) -> None:
        self._notify(f"{self.table.place}: {message}" if self.table else message)

    def _columns(self, table: Table) -> list[Column]:
        names = [*table.header, *[None] * table.width][: table.width]
        unnamed = {position for position, name in enumerate(names) if is_blank(name)}
        empty = set(unnamed)
        for _, cells in table:
            if not empty:
                break
            empty = {i for i in empty if is_blank(cell_at(cells, i))}
        columns = [
            Column(
                f"column_{i + 1}" if i in unnamed else name,
                i,
                None if i in self._passed else key_of(name),
            )
            for i, name in enumerate(names)
            if i not in empty
        ]
        if len(columns) > _MOST_COLUMNS:
            raise LimitError(
                f"{table.place}: it has {len(columns):,} columns, and the limit is "
                f"{_MOST_COLUMNS:,}. Give each model a row, and each key a column."
            )
        return self._without_results(columns)

    def _without_results(self, columns: list[Column]) -> list[Column]:
        """Leave out an earlier sweep's results, which may no longer fit the rows."""
        names = [str(column.name) for column in columns]
        if not {*OPTIMUM[:3], "error"} <= set(names):
            return columns
        self._say("it holds the results of an earlier sweep, which are replaced.")
        start, stop = sorted((names.index(OPTIMUM[0]), names.index("error")))
        return [
            column
            for index, (column, name) in enumerate(zip(columns, names, strict=True))
            if column.key or not (start <= index <= stop and RESULT.fullmatch(name))
        ]

    def _find_sites(self) -> None:
        """Take the sites from the base, or else from the table. With none, their keys are none."""
        self._sites: list[Any] = []
        if "sites" in self.base and not self.takes_sites:
            raise InputError("The base has sites. Give the keys of one hospital.")
        if "sites" in self.base:
            with located("The model"):
                self._sites = [site.to_dict() for site in checked_sites(self.base["sites"])]
        elif self.takes_sites:
            self._sites = sites_named(column.key for column in self.columns)
            if self._sites and not self._is_built:  # A misspelt name would be one more site.
                names = ", ".join(shown(site["name"]) for site in self._sites)
                self._say(f"its columns make each row a network of the sites {names}.")
        # The sites that only a table names have their columns already.
        self._by_path = by_path(self._sites) if "sites" in self.base else {}
        if self._sites:
            self.base = {**self.base, "sites": self._sites}
        for column in self.columns:
            if needs_sites(column.key) and not self._sites:
                self._say(
                    f"the column {shown(column.name)} only passes through, since the model has no "
                    "sites."
                )
                column.key = None
                self._passed.add(column.position)

    def _pass_later_keys(self, vary: Iterable[tuple[object, object]]) -> None:
        """Pass through each column that is named as one of `LATER_KEYS`, and can be none."""
        later = {c.position: c.key for c in self.columns if c.key and c.key in LATER_KEYS}
        texts = first_texts(self.table, later) if self.table else {}
        named = {*(column.key for column in self.columns), *(key_of(name) for name, _ in vary)}
        for column in self.columns:
            if column.position in texts:
                row, cell = texts[column.position]
                reason = (
                    f"it holds text, such as {shown(cell)} in row {row}. To use it as "
                    f"{column.key}, give plain values"
                )
            elif column.key == R2 and not named >= set(RULE_KEYS):
                reason = "a rule needs q1, q2 and r1 too"
            else:
                continue
            self._say(
                f"the column {shown(column.name)} only passes through, and no result uses it: "
                f"{reason}."
            )
            column.key = None
            self._passed.add(column.position)

    def _spelt(self, key: str) -> str:
        if needs_sites(key) and not self._sites:
            raise InputError(f"{shown(key)} needs a model with sites. Give a file that has them.")
        if is_site_path(key):
            return site_path(key, self._sites)[0]
        if "." not in key or self._has_own_phases:
            return key
        return phase_path(key, phase_tables(self.base.get("phases"), key))[0]

    def _settle_keys(self, flags: Collection[str]) -> None:
        seen: dict[str, Column] = {}
        for column in self.columns:
            if column.key is not None:
                column.key = self._spelt(column.key)
                if (other := seen.setdefault(column.key, column)) is not column:
                    raise InputError(
                        f"the columns {shown(other.name)} and {shown(column.name)} both give "
                        f"{column.key}. Remove or rename one."
                    )
        lacking = [key for key in RULE_KEYS if key not in self.keys]
        if lacking and (len(lacking) < len(RULE_KEYS) or R2 in self.grid):
            problem = f"a rule needs q1, q2 and r1, and there is no {' or '.join(lacking)}"
            if any(key in self.grid for key in (*RULE_KEYS, R2)):
                raise InputError(f"{problem}. Vary each, with one value if need be.")
            self._say(f"{problem}, so no rule is priced.")
            for key in RULE_KEYS:
                if key in seen:
                    seen.pop(key).key = None
        later = [k for k in seen if k in LATER_KEYS and k not in self.grid and k not in flags]
        later = [key for key in later if self._is_filled(seen[key])]
        if later and not self._is_built:
            names = ", ".join(shown(seen[key].name) for key in later)
            subject = f"columns {names} are" if later[1:] else f"column {names} is"
            self._say(
                f"the {subject} read as {', '.join(later)}, which qrgap 0.1 passed through. "
                "To pass a column through, name it in --ignore."
            )
        for key, column in seen.items():
            column.name = key
            if key in self.grid or key in flags:
                self._say(f"the column {key} is replaced by what is given for all rows.")
                self.columns.remove(column)

    def _check_keys(self) -> None:
        if self._sites:
            check_network(self.base, self.keys)
        for key in () if self._sites else self.base:
            if key not in MODEL_KEYS:
                raise InputError(f"Unknown key {shown(key)}. {key_advice(key, MODEL_KEYS)}")
        given = {*self.keys, *self.base}
        unused = [key for key in KEYS if key not in self.keys]
        others = list(self._unexplained().values())
        guesses = ((name, resembled_key(name, unused)) for name in others if not key_of(name))
        alike = {name: guess for name, guess in guesses if guess}
        required = [k for k in MODEL_KEYS[:5] if k not in _SWITCHING or "phases" not in given]
        required = [k for k in required if k in _SWITCHING or not self._sites]
        if missing := [key for key in required if key not in given]:
            hints = "".join(
                f" If {shown(name)} holds it as a plain rate or cost, rename that column {key}."
                for name, key in alike.items()
                if key in missing
            ) + "".join(
                f" The column {shown(name)} is no key. {advice}"
                for name, advice in zip(others, map(column_advice, others), strict=True)
                if any(key in advice for key in missing)
            )
            remedy = "Add a column, or give" if self.table else "Give"
            flag = f"--{missing[0].replace('_', '-')}"
            raise InputError(
                f"{', '.join(missing)} {'is' if len(missing) == 1 else 'are'} missing."
                + (hints or f" {remedy} one value for all rows, as with {flag}.")
            )
        if "phases" in self.base and (clash := [k for k in _SWITCHING if k in self.grid]):
            raise InputError(
                f"it has phases, which carry their own rates, so {clash[0]} cannot be varied. "
                "Vary a path such as phases.NAME.rates.OTHER."
            )
        self._report_unused(alike)

    def _unexplained(self) -> dict[int, str]:
        """Return the columns that are no keys, but for those that are known to pass through."""
        unused = (c for c in self.columns if not c.key and c.position not in self._passed)
        return {column.position: str(column.name) for column in unused}

    def _report_unused(self, alike: Mapping[str, str]) -> None:
        """Name each column that holds numbers or looks like a key, and yet changes no result."""
        others = self._unexplained()
        numeric = self.table.numeric_columns(others, is_quantity) if self.table else []
        if numeric:
            names = (
                shown(name) + (f" (did you mean {alike[name]}?)" if name in alike else "")
                for name in map(others.__getitem__, numeric)
            )
            self._say(
                f"these columns hold numbers but are no keys, so no result uses them: "
                f"{', '.join(names)}. To use one, rename it to its key."
            )
        for position, name in others.items():
            if name in alike and position not in numeric:
                self._say(
                    f"the column {shown(name)} is no key, and only passes through. "
                    f'Did you mean "{alike[name]}"?'
                )
            elif advice := column_advice(name):
                self._say(f"the column {shown(name)} only passes through. {advice}")
            elif canonical_key(name) == "top_up":
                self._say(f"the column {shown(name)} only passes through. See --no-top-up.")

    def _report_borrowed(self) -> None:
        """Name the rows whose blank rate is the base's, since the output shows it as their own."""
        for column in self.columns:
            key, at = column.key or "", column.position
            given = self._by_path.get(key, self.base.get(key))
            if self.table and key.rpartition(".")[2] in MODEL_KEYS[:3] and given is not None:
                rows = [n for n, row in self.table if at >= len(row) or is_unfilled(row[at])]
                if rows:
                    self._say(
                        f"{key} is blank, and the base's {shown(given)} is used, in "
                        f"{listed_rows(rows, _MOST_NAMED)}."
                    )

    def make_room_for(self, results: Sequence[str]) -> None:
        """Rename the user's columns that have the name of a result."""
        self._keep_apart(results, "a result")

    def _keep_apart(self, names: Sequence[str], owner: str) -> None:
        for column in self.columns:
            if (name := column.name) in names and column.key is None:
                while column.name in names or self.header.count(column.name) > 1:
                    column.name = f"input_{column.name}"
                self._say(f"{owner} is named {name}, so that column is kept as {column.name}.")

    def _table_entries(self) -> Iterator[tuple[str, list[object], dict[str, Any], str | None]]:
        if (table := self.table) is None:
            yield "", [], {}, None
            return
        required = [i for i, name in enumerate(table.header) if key_of(name) in MODEL_KEYS[:5]]
        for number, row in table:
            cells, values = [], {}
            misfit = fault = table.misfit(row, required)
            for column in self.columns:
                cell = cell_at(row, column.position)
                if (key := column.key) is not None and misfit is None:
                    try:
                        value = typed_cell(key, cell, self.mark, self._point_is_decimal)
                        if value is not None:
                            values[key] = value
                        elif key != "phases":
                            value = self._by_path.get(key, self.base.get(key))
                        cell = _shown_value(key, value)
                    except InputError as error:
                        fault = fault or str(error)
                cells.append(cell)
            yield f"{table.place}, row {number}", cells, values, fault

    def __iter__(self) -> Iterator[Entry]:
        for place, cells, values, fault in self._table_entries():
            for point in itertools.product(*self.grid.values()):
                varied = dict(zip(self.grid, point, strict=True))
                filled = {key: value for key, value in varied.items() if value is not None}
                row = [*cells, *map(_shown_value, varied, point), *self.fixed.values()]
                yield Entry(place, row, fault or values | filled)
