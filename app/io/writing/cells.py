"""Writing CSV that a spreadsheet opens as it was meant."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from qrgap.io.writing.atomic import FilePath, atomic_path

# What a spreadsheet would read as a formula, a number, a date, an error or a truth value.
_NOT_TEXT = re.compile(
    r"\s*([-+=@'#$€£]|[.,]?\d|\([\d.,]+\)\s*$|(true|false)\s*$)|[\t\r\n]", re.IGNORECASE
)


def text_cell(text: str) -> str:
    """Return `text`, behind an apostrophe if a spreadsheet would take it for something else."""
    return f"'{text}" if _NOT_TEXT.match(text) else text


def open_csv(draft: Path, is_ascii: bool) -> IO[str]:
    """Open a file for a CSV writer, with a byte-order mark only if its text needs one."""
    # Excel needs the mark to read UTF-8, and some other readers stumble over it.
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    return draft.open("w", encoding=encoding, errors="replace", newline="")


def write_csv(
    path: FilePath, header: Sequence[str], rows: Iterable[Iterable[object]], names: Iterable[str]
) -> None:
    """Write rows atomically. `names` are the user's texts among them."""
    is_ascii = all(name.isascii() for name in names)
    with atomic_path(path) as draft, open_csv(draft, is_ascii) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)
