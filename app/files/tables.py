"""A table of models, from a file or a DataFrame: its header, its rows and its decimal mark."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import pickle
import re
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from qrgap.ctmc.checks import shown
from qrgap.ctmc.errors import InputError, LimitError
from qrgap.files.atomic import FilePath
from qrgap.files.delimited import delimited_rows, has_more_rows
from qrgap.files.documents import located
from qrgap.files.headers import HEADER_WITHIN, Row, find_header, is_blank, key_of, too_many_rows
from qrgap.files.marks import Marks
from qrgap.files.workbooks import workbook_rows

MAX_ROWS = 1_000_000

Notify = Callable[[str], None]

_COMMENT = re.compile(r"```|#(?![A-Z/0]+[!?]|N/A)")  # A spreadsheet's errors start with # too.
_SUMMARY = re.compile(r"\s*(grand |sub)?(totals?|sum|mean|average|median)\W*", re.IGNORECASE)
_BATCH = 1000


class Table:
    """A copy of the rows, on disk once it is large, so that the source may change meanwhile.

    Attributes
    ----------
    place : str
        The source's name, for messages.
    header : list
    delimiter : str or None
        None unless the source is a text file.
    marks : Marks
        What the numbers show about the decimal mark.
    narrowest, widest : int
        The fewest and the most cells in a row. `widest` counts up to the last filled one.
    digest : str
        A hash of the header and the cells.
    """

    def __init__(
        self,
        place: str,
        header: Sequence[object],
        rows: Iterable[Row],
        delimiter: str | None = None,
        point_is_usual: bool = False,
    ) -> None:
        self.place, self.header, self.delimiter = place, list(header), delimiter
        self.count, self.narrowest, self.widest = 0, sys.maxsize, 0
        self._copy = tempfile.SpooledTemporaryFile(2**22)  # noqa: SIM115
        weakref.finalize(self, self._copy.close)
        numeric = [i for i, name in enumerate(header) if key_of(name) not in (None, "phases")]
        digest, rows = hashlib.sha256(ascii(self.header).encode()), iter(rows)
        self.marks = Marks(point_is_usual)
        while batch := list(itertools.islice(rows, _BATCH)):
            self.count += len(batch)
            if self.count > MAX_ROWS:
                raise too_many_rows(f"it has more than {MAX_ROWS:,} rows", MAX_ROWS)
            pickle.dump(batch, self._copy)
            digest.update(ascii([cells for _, cells in batch]).encode())
            for _, cells in batch:
                self.narrowest = min(self.narrowest, len(cells))
                filled = (i for i in range(self.widest, len(cells)) if not is_blank(cells[i]))
                self.widest = max(filled, default=self.widest - 1) + 1
            for i in numeric:
                self.marks.observe(i, (cells[i] for _, cells in batch if i < len(cells)))
        self.digest = digest.hexdigest()

    def __iter__(self) -> Iterator[Row]:
        position = 0
        for _ in range(0, self.count, _BATCH):
            self._copy.seek(position)
            batch = pickle.load(self._copy)
            position = self._copy.tell()
            yield from batch


def _is_remark(cells: Sequence[object]) -> bool:
    """Return whether a row is a comment or a ruled line."""
    if not (isinstance(cells[0], str) and cells[0].lstrip()[:1] in "#-=:`"):
        return False
    filled = [str(cell).strip() for cell in cells if not is_blank(cell)]
    if _COMMENT.match(filled[0]):
        return not any(re.fullmatch(r"[\d.,]+", cell) for cell in filled[1:])
    return all(re.fullmatch(r":?[-=]{3,}:?", cell) for cell in filled)


def _repeats(header: Row, row: Row) -> bool:
    """Return whether a row names the header's keys again. Any other header is refused."""
    ours, theirs = (
        {i: key for i, cell in enumerate(cells) if (key := key_of(cell))}
        for _, cells in (header, row)
    )
    if theirs != ours and len(set(theirs.values())) >= 3:
        raise InputError(
            f"rows {min(header[0], row[0])} and {max(header[0], row[0])} are headers with "
            "different columns. Keep one table in a file."
        )
    return theirs == ours


def _body(rows: Iterable[Row], header: Row, notify: Notify) -> Iterator[Row]:
    """Yield the rows, but for remarks, repeats of the header, and notes set off below the table."""
    previous, notes = header[0], list[Row]()
    first_key = next(i for i, name in enumerate(header[1]) if key_of(name))
    for number, cells in rows:
        # The cheap test comes first: few rows have a word where a number should be.
        word = cells[first_key] if first_key < len(cells) else "x"
        is_odd = isinstance(word, str) and not word[:1].isdigit()
        if (is_odd and _repeats(header, (number, cells))) or _is_remark(cells):
            previous = number
            continue
        if isinstance(cells[0], str) and _SUMMARY.fullmatch(cells[0]):
            notify(
                f"row {number}, {shown(cells[0])}, is taken as a model. Remove it if it is none."
            )
        if (notes or number > previous + 1) and len(notes) < HEADER_WITHIN and _is_note(cells):
            notes.append((number, cells))
        else:
            yield from notes
            notes.clear()
            yield number, cells
        previous = number
    for number, cells in notes:
        text = next(cell for cell in cells if not is_blank(cell))
        notify(f"row {number}, {shown(text)}, was left out as a note below the table.")


def _is_note(cells: Sequence[object]) -> bool:
    filled = [cell for cell in cells if not is_blank(cell)]
    return len(filled) == 1 and isinstance(filled[0], str) and not re.match(r"\s*[\d.]", filled[0])


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[Any]:
    """Yield a file that can seek, as a workbook needs. A pipe is copied."""
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        if path != "-" and file.seekable():
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            while more := file.read(2**20):
                if copy.tell() > 2**30:
                    raise LimitError("it is larger than the limit of 1 GB. Split the sweep.")
                copy.write(more)
            copy.seek(0)
            yield copy


def _rows(
    stack: contextlib.ExitStack, source: Any, sheet: str | None, notify: Notify
) -> tuple[str | None, Iterator[Row]]:
    start = source.peek(8)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or a password-protected workbook. Save it as XLSX or CSV.")
    if start.startswith(b"PK\3\4"):
        rows: Any = workbook_rows(source, sheet, MAX_ROWS)
        return None, stack.enter_context(contextlib.closing(rows))
    if sheet is not None:
        raise InputError("it is no workbook, so it has no sheets. Leave out --sheet.")
    return delimited_rows(source, notify)


def read_table(path: FilePath, sheet: str | None, notify: Notify) -> Table:
    """Read CSV, TSV or XLSX, by its content. The path "-" is standard input."""
    place = "standard input" if path == "-" else str(path)

    def placed(message: str) -> None:
        notify(f"{place}: {message}")

    with located(place), contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context(_opened(path))
            delimiter, rows = _rows(stack, source, sheet, placed)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"the file cannot be read: {reason}. Check its name.") from None
        start = list(itertools.islice(rows, HEADER_WITHIN))
        if not start:
            raise InputError("it is empty. Write a header and a row for each model.")
        keys, position = find_header(start)
        if not keys:
            raise InputError(
                "no row is a header. Name the columns by their keys, such as demand_rate, "
                "disruption_rate, recovery_rate, holding_cost and secondary_fixed_cost."
            )
        if delimiter and has_more_rows(source, delimiter, start[position], MAX_ROWS):
            raise too_many_rows(f"it has more than {MAX_ROWS:,} rows", MAX_ROWS)
        # The row just above may be the upper half of this header.
        for row in start[: max(0, position - 1)]:
            _repeats(start[position], row)
        body = _body(itertools.chain(start[position + 1 :], rows), start[position], placed)
        # Where commas part the cells, "1.500" is as good as never fifteen hundred.
        table = Table(place, start[position][1], body, delimiter, delimiter == ",")
        if not table.count:
            raise InputError("it has a header and no rows. Add a row for each model.")
    return table


def with_named_index(frame: Any) -> Any:
    """Return a DataFrame with the named levels of its index as its first columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def frame_table(frame: Any) -> Table:
    """Return a DataFrame as a table, with its rows numbered from 1."""
    import numpy as np
    import pandas as pd

    def plain(cell: Any, is_key: bool) -> object:
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return None
        if isinstance(cell, np.number | np.bool_ | np.str_):
            cell = cell.item()
        usual = isinstance(cell, str | int | float | pd.Timestamp)
        return cell if usual or is_key else str(cell)

    place, frame = "The DataFrame", with_named_index(frame)
    with located(place):
        if len(frame) > MAX_ROWS:
            raise too_many_rows(f"it has {len(frame):,} rows", MAX_ROWS)
        keys = [key_of(name) is not None for name in frame.columns]
        rows = (list(map(plain, row, keys)) for row in frame.itertuples(index=False, name=None))
        if frame.empty:
            raise InputError("it is empty. Give a row for each model, and a column for each key.")
        return Table(place, frame.columns, enumerate(rows, 1), point_is_usual=True)
