"""Writing CSV that a spreadsheet opens as it was meant."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence

from qrgap.writing.atomic import FilePath, atomic_path

# What a spreadsheet would read as a formula, a number, a date, an error or a truth value.
_NOT_TEXT = re.compile(
    r"\s*([-+=@'#$€£]|[.,]?\d|\([\d.,]+\)\s*$|(true|false)\s*$)|[\t\r\n]", re.IGNORECASE
)


def text_cell(text: str) -> str:
    """Return `text`, behind an apostrophe if a spreadsheet would take it for something else."""
    return f"'{text}" if _NOT_TEXT.match(text) else text


def write_csv(
    path: FilePath, header: Sequence[str], rows: Iterable[Iterable[object]], names: Iterable[str]
) -> None:
    """Write rows atomically. `names` are the user's texts among them."""
    # Excel needs the byte-order mark to read UTF-8, and some other readers stumble over it.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    with atomic_path(path) as draft, draft.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)
