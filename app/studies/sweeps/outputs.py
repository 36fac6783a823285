"""Writing a sweep's rows as CSV, TSV, XLSX or LaTeX."""

from __future__ import annotations

import csv
import datetime
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.reading.model_tables import Notify
from qrgap.studies.sweeps.latex import write_latex
from qrgap.studies.sweeps.running import Run
from qrgap.writing.atomic import FilePath, atomic_path
from qrgap.writing.sheets import write_sheet

EXTENSIONS = (".csv", ".tsv", ".xlsx", ".tex")

_FORMULA = re.compile(r"\s*([=@]|[-+].*[^\d\s.,eE%])")


def _text(cell: object) -> object:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return cell


def write_delimited(file: IO[str], rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """Write numbers with the digits that read back exactly, and text as it is."""

    class Lines:
        # csv quotes a lone carriage return only if that is part of its line ending.
        def write(self, line: str) -> None:
            file.write(line.removesuffix("\r\n") + "\n")

    csv.writer(Lines(), delimiter=delimiter).writerows(map(_text, row) for row in rows)


def _survey(run: Run, notify: Notify) -> bool:
    """Return whether all is ASCII, and say so if a spreadsheet would run a cell as a formula."""
    is_ascii, formula = True, None
    for row in itertools.chain([run.header], run.rows()):
        for cell in row:
            if type(cell) is str:
                is_ascii &= cell.isascii()
                formula = formula or (cell if _FORMULA.match(cell) else None)
    if formula is not None:
        notify(
            f"The text {shown(formula)} is written as it is, and a spreadsheet would take it for "
            "a formula. To open the results in one, write .xlsx."
        )
    return is_ascii


def write_output(run: Run, path: FilePath, notify: Notify) -> None:
    """Finish the sweep and write it atomically, in the format of the extension."""
    run.finish()
    extension = Path(path).suffix.lower()
    header: list[Any] = [str(_text(name)) for name in run.header]
    with atomic_path(path) as draft:
        if extension == ".xlsx":
            write_sheet(draft, header, run.rows(), run.plan.count)
        elif extension == ".tex":
            with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
                write_latex(file, run)
        else:
            # Excel needs the byte-order mark to read UTF-8, and some other readers stumble over it.
            encoding = "utf-8" if _survey(run, notify) else "utf-8-sig"
            with draft.open("w", encoding=encoding, errors="replace", newline="") as file:
                rows = itertools.chain([header], run.rows())
                write_delimited(file, rows, "\t" if extension == ".tsv" else ",")
