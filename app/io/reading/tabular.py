"""The one reader of tables: CSV, TSV, XLSX, XLS or ODS as people save them, or a DataFrame.

A command describes its table in a `Schema`, calls `load_table`, and iterates over the rows. Every
row with content is either in the table or named in a notice.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import itertools
import os
import pickle
import re
import sys
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.io.reading.delimited import ONE_COLUMN, delimited_rows
from qrgap.io.reading.rows import (
    HEADER_WITHIN,
    Notify,
    Row,
    Schema,
    filled,
    is_blank,
    is_number,
    is_remark,
    is_ruled,
    named_header,
    shaped_header,
)
from qrgap.io.reading.text import FilePath, as_text
from qrgap.io.reading.values import Marks, canonical_key, header_words
from qrgap.io.reading.workbooks import is_workbook, workbook_rows

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "FilePath | pd.DataFrame"

_BATCH = 1000
_ROWS_SHOWN, _COLUMNS_SHOWN = 8, 30
FRAME_PLACE = "The DataFrame"


class Table:
    """A copy of the rows, on disk once it is large, so that the source may change meanwhile.

    Iterating gives each row's number in the source, and its cells. A row may be short. A cell is
    None, text, a number, a truth value, a datetime, a time or a timedelta.

    Attributes
    ----------
    place : str
        The source's name, for messages.
    header : list
        Empty if the table has none.
    delimiter : str or None
        None unless the source is a text file.
    count, width : int
        The numbers of rows and of columns.
    left_out : set of int
        The numbers of the rows that have content but are no part of the table.
    digest : str
        A hash of the header and the cells.

    Notes
    -----
    With `point_is_usual`, "1.500" is read as 1.5 unless other numbers show a decimal comma.
    """

    def __init__(
        self,
        place: str,
        header: Sequence[object],
        rows: Iterable[Row],
        schema: Schema,
        delimiter: str | None = None,
        point_is_usual: bool = False,
    ) -> None:
        self.place, self.header, self.delimiter = place, list(header), delimiter
        self._point_is_usual, self.left_out = point_is_usual, set[int]()
        self.count, self._narrowest, widest = 0, sys.maxsize, 0
        self._copy = tempfile.SpooledTemporaryFile(2**22)  # noqa: SIM115
        weakref.finalize(self, self._copy.close)
        digest, rows = hashlib.sha256(ascii(self.header).encode()), iter(rows)
        while batch := list(itertools.islice(rows, _BATCH)):
            self.count += len(batch)
            if self.count > schema.max_rows:
                raise schema.too_long()
            pickle.dump(batch, self._copy)
            digest.update(ascii([cells for _, cells in batch]).encode())
            for _, cells in batch:
                self._narrowest = min(self._narrowest, len(cells))
                further = (i for i in range(widest, len(cells)) if not is_blank(cells[i]))
                widest = max(further, default=widest - 1) + 1
        self.digest = digest.hexdigest()
        # In a text file, cells past the header are a fault of their row. In a sheet they are notes.
        self.width = len(header) if delimiter and self.header else max(len(header), widest)
        # A delimiter at the end of the header must not hide a number that its comma has split.
        while delimiter == "," and self.header and is_blank(header[self.width - 1]):
            self.width -= 1

    def _batches(self) -> Iterator[list[Row]]:
        """Yield the rows from the copy, a batch at a time."""
        position = 0
        for _ in range(0, self.count, _BATCH):
            self._copy.seek(position)
            batch = pickle.load(self._copy)
            position = self._copy.tell()
            yield batch

    def __iter__(self) -> Iterator[Row]:
        return itertools.chain.from_iterable(self._batches())

    def name(self, position: int) -> str:
        """Return a column's header, or a name such as "column_3" if it has none."""
        is_named = position < len(self.header) and not is_blank(self.header[position])
        return str(self.header[position]).strip() if is_named else f"column_{position + 1}"

    def words(self, position: int) -> set[str]:
        """Return the words of a column's header, in lower case."""
        return header_words(self.name(position))

    def names(self, positions: Iterable[int]) -> str:
        """Return the names of some columns, as a message lists them."""
        return listed(list(map(self.name, positions)), _COLUMNS_SHOWN)

    def columns_named(self, name: str) -> list[int]:
        """Return the columns with a name, in any case and spacing, or unnamed with that number."""
        wanted = {canonical_key(name), f"column_{name.strip()}"}
        keys = (canonical_key(self.name(i).replace("\u200b", "")) for i in range(self.width))
        return [position for position, key in enumerate(keys) if key in wanted]

    def position(self, name: str) -> int:
        """Return the position of the one column with this name, or else with this number."""
        found = self.columns_named(name) or [i for i in range(self.width) if str(i + 1) == name]
        if len(found) == 1:
            return found[0]
        if found:
            remedy = "Give its number, counting from 1."
        else:
            remedy = suggestion(name, map(self.name, range(min(self.width, 100))))
        raise InputError(f"it has no single column {shown(name)}. {remedy}")

    def unclear_column(self, what: str, among: Iterable[int], remedy: str) -> InputError:
        """Return the error that none of the columns `among` clearly holds `what`."""
        return InputError(
            f"no single column is clearly {what}. The columns are {self.names(among)}. {remedy}"
        )

    def notifier(self, notify: Notify) -> Notify:
        """Return `notify` with the source's name put before each notice."""
        return lambda notice: notify(f"{self.place}: {notice}")

    def numeric_columns(
        self, among: Iterable[int], holds: Callable[[object], bool] = is_number
    ) -> list[int]:
        """Return the columns `among` these with any number, or any cell that `holds` accepts."""
        wanted = set(among)
        left = set(wanted)
        for _, cells in self:
            if not left:
                break
            left = {i for i in left if i >= len(cells) or not holds(cells[i])}
        return sorted(wanted - left)

    def marks(self, columns: Iterable[int]) -> Marks:
        """Return what the numbers in some columns show about the decimal mark."""
        marks, columns = Marks(self._point_is_usual), list(columns)
        for batch in self._batches():
            for i in columns:
                marks.observe(i, (cells[i] for _, cells in batch if i < len(cells)))
        return marks

    def misfit(self, cells: Sequence[object], never_blank: Collection[int] = ()) -> str | None:
        """Return a message if a row has more cells than the table has columns, or else None.

        An unquoted delimiter, as in 1,200, pushes the later cells to the right. A blank extra cell
        counts too, since it may be the last column's own, unless that column is among the positions
        `never_blank`, which every row must fill.
        """
        if len(cells) <= self.width:
            return None
        spilt = not all(map(is_blank, cells[self.width :]))
        # A blank last cell can hide the spill, unless every row ends in a spare delimiter.
        hidden = (
            self.delimiter == ","
            and len(cells) > max(self._narrowest, len(self.header))
            and not is_blank(cells[self.width - 1])
            and self.width - 1 not in never_blank
        )
        if not (spilt or hidden):
            return None
        return (
            f"the row has {len(cells)} cells, and the header names {self.width}. Put quotes "
            f"around any cell that holds {shown(self.delimiter)}, or name the last column."
        )

    def checked_rows(self, never_blank: Collection[int] = ()) -> Iterator[Row]:
        """Yield the rows, and refuse the first whose cells may have slid out of their columns."""
        for number, cells in self:
            if fault := self.misfit(cells, never_blank):
                raise InputError(f"row {number}: {fault}")
            yield number, cells


def listed_rows(numbers: Sequence[int], most: int = _ROWS_SHOWN) -> str:
    """Return "row 4" or "rows 4, 5", with a count in place of a long list's end."""
    return f"{'rows' if len(numbers) > 1 else 'row'} {listed(numbers, most)}"


def listed(items: Sequence[object], most: int) -> str:
    """Return the first `most` items as a message shows them, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + more


class RowNotices:
    """Gathers rows by what is to be said of them, for one notice on each such verdict."""

    def __init__(self) -> None:
        self.rows: set[int] = set()
        self._by_verdict: dict[str, tuple[object, list[int]]] = {}

    def add(self, row: int, verdict: str, cell: object = None) -> None:
        """Record a verdict on a row. The notice quotes the first row's `cell`, if there is one."""
        self.rows.add(row)
        self._by_verdict.setdefault(verdict, (cell, []))[1].append(row)

    def send(self, notify: Notify) -> None:
        """Give each notice to `notify`."""
        for verdict, (cell, rows) in self._by_verdict.items():
            such_as = "such as " if len(rows) > 1 else ""
            example = "" if cell is None else f", {such_as}{shown(cell)}"
            notify(f"{listed_rows(rows)}{example}: {verdict}")


def _repeats_header(header: Row, row: Row, schema: Schema) -> bool:
    """Return whether a row repeats the header. Refuse a row that is a header of other columns.

    A row is taken for such a header if it names three fields or more, or if it lies below the
    header and names one field in another's column.
    """
    if not schema.field_of:
        return list(row[1]) == list(header[1])
    ours, theirs = schema.fields(header[1]), schema.fields(row[1])
    # Below the header, one key's name in another's column is enough. A lone "h" may be a unit.
    is_renamed = row[0] > header[0] and any(
        ours.get(i, field) != field and len(str(row[1][i]).strip()) > 1
        for i, field in theirs.items()
    )
    if is_renamed or (theirs != ours and len(set(theirs.values())) >= 3):
        raise InputError(
            f"rows {min(header[0], row[0])} and {max(header[0], row[0])} are headers with "
            "different columns. Keep one table in a file."
        )
    return theirs == ours


def _is_note(cells: Sequence[object]) -> bool:
    """Return whether a row is one cell of text that does not start like a number."""
    text, *others = filled(cells)
    return not others and isinstance(text, str) and not re.match(r"\s*[-+−=#]?[\d.]", text)


def _leave_out(row: Row, reason: str, left_out: RowNotices) -> None:
    """Record that a row is no part of the table. A ruled line needs no notice."""
    number, cells = row
    if is_ruled(cells):
        left_out.rows.add(number)
    else:
        left_out.add(number, f"left out as {reason}.", filled(cells)[0])


def _body(rows: Iterable[Row], header: Row, schema: Schema, left_out: RowNotices) -> Iterator[Row]:
    """Yield the rows, but for comments, repeats of the header and notes set off below the table."""
    previous, notes = header[0], list[Row]()
    first_field = min(schema.fields(header[1]), default=0)
    for row in rows:
        number, cells = row
        # The cheap test comes first: few rows have a word where a number should be.
        word = cells[first_field] if first_field < len(cells) else "x"
        if (
            isinstance(word, str)
            and not word[:1].isdigit()
            and _repeats_header(header, row, schema)
        ):
            _leave_out(row, "a repeat of the header", left_out)
        elif is_remark(cells, len(header[1])) or is_ruled(cells):
            _leave_out(row, "a comment", left_out)
        elif (notes or number > previous + 1) and len(notes) < HEADER_WITHIN and _is_note(cells):
            notes.append(row)
        else:
            yield from notes
            notes.clear()
            yield row
        previous = number
    for row in notes:
        _leave_out(row, "a note below the table", left_out)


@contextlib.contextmanager
def _opened(path: FilePath, most: int) -> Iterator[BinaryIO]:
    """Yield a file of at most `most` bytes that can seek, as a workbook needs. A pipe is copied."""
    with contextlib.ExitStack() as stack:
        file: BinaryIO = (
            sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
        )
        if path == "-" or not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            while file.tell() <= most and (more := pipe.read(2**20)):
                file.write(more)
        if file.seek(0, io.SEEK_END) > most:
            raise LimitError(f"it is larger than the limit of {most / 2**20:,.0f} MB. Split it.")
        file.seek(0)
        yield file


def _header(start: Sequence[Row], schema: Schema) -> tuple[int | None, int]:
    """Return the indices in `start`, a file's first rows, of the header and the body's first row.

    The header's index is None if the table has no header.
    """
    if not schema.field_of:
        return shaped_header(start)
    count, position = named_header(start, schema)
    if not count:
        first = listed(filled(start[0][1]), _COLUMNS_SHOWN)
        raise InputError(f"no row is a header, and the first has {first}. {schema.header_remedy}")
    # The row just above may be the upper half of this header.
    for row in start[: max(0, position - 1)]:
        _repeats_header(start[position], row, schema)
    return position, position + 1


def load_table(path: FilePath, schema: Schema, notify: Notify, sheet: str | None = None) -> Table:
    """Read a table, whose format is told by its content. The path "-" is standard input."""
    place, left_out = "standard input" if path == "-" else str(path), RowNotices()
    notices: list[str] = []
    with located(place), contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context(_opened(path, schema.max_bytes))
        except InputError:
            raise
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"the file cannot be read: {reason}. Check its name.") from None
        if is_workbook(source):
            delimiter, rows = None, workbook_rows(source, sheet, schema, notices.append)
        elif sheet is not None:
            raise InputError("it is no workbook, so it has no sheets. Name none.")
        else:
            text = stack.enter_context(as_text(source))
            delimiter, rows = delimited_rows(text, schema, notices.append)
        if not (start := list(itertools.islice(rows, HEADER_WITHIN))):
            raise InputError(f"it is empty. Write a header and a row for each {schema.item}.")
        position, first = _header(start, schema)
        header: Row = (start[0][0], ()) if position is None else start[position]
        for row in start[: first if position is None else position]:
            _leave_out(row, "a title above the table", left_out)
        body = _body(itertools.chain(start[first:], rows), header, schema, left_out)
        # Where commas part the cells, "1.500" is as good as never fifteen hundred.
        table = Table(place, header[1], body, schema, delimiter, delimiter in (",", ONE_COLUMN))
        if not table.count:
            raise InputError(f"it has a header and no rows. Add a row for each {schema.item}.")
    table.left_out = left_out.rows
    left_out.send(notices.append)
    for notice in notices:
        notify(f"{place}: {notice}")
    return table


def with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame with the named levels of its index as its first columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def table_of_frame(frame: pd.DataFrame, schema: Schema) -> Table:
    """Return a DataFrame as a table, with its rows numbered from 1."""
    import numpy as np
    import pandas as pd

    def plain(cell: object, is_field: bool) -> object:
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return None
        if isinstance(cell, np.number | np.bool_ | np.str_):
            cell = cell.item()
        usual = isinstance(cell, str | int | float | pd.Timestamp)
        return cell if usual or is_field else str(cell)

    frame = with_named_index(frame)
    with located(FRAME_PLACE):
        if frame.empty:
            raise InputError(f"it is empty. Give a row for each {schema.item}.")
        fields = [bool(schema.fields([name])) for name in frame.columns]
        rows = (list(map(plain, row, fields)) for row in frame.itertuples(index=False, name=None))
        return Table(FRAME_PLACE, frame.columns, enumerate(rows, 1), schema, point_is_usual=True)


def any_table(source: Source, schema: Schema, notify: Notify, sheet: str | None = None) -> Table:
    """Return the table in a file or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        return load_table(source, schema, notify, sheet)
    if not hasattr(source, "itertuples"):
        raise InputError(
            f"The table of {schema.item}s is {shown(source)}. Give a file's path or a DataFrame."
        )
    if sheet is not None:
        raise InputError(f"{FRAME_PLACE} has no sheets. Name none.")
    return table_of_frame(source, schema)
