"""The file that the user chose for the results, and a LaTeX table's layout, checked beforehand."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from qrgap.ctmc.inputs.checks import whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.formats.documents import TABLE_EXTENSIONS, check_extension
from qrgap.io.writing.atomic import FilePath, check_distinct, check_writable
from qrgap.io.writing.widths import POINTS_PER_INCH, inches

_DIGITS, _MOST_DIGITS = 4, 12
_ARTICLE = 345.0  # The text width of LaTeX's article class, in points.


class TableLayout(NamedTuple):
    """The chosen columns if any, the significant digits, and the room in points."""

    columns: str | Sequence[str] | None
    digits: int
    points: float


def check_output(output: FilePath, *inputs: object) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs."""
    check_extension(output, TABLE_EXTENSIONS)
    check_writable(output)
    for path in inputs:
        if isinstance(path, str | os.PathLike):
            check_distinct("output", output, path)


def is_latex(path: FilePath | None) -> bool:
    return path is not None and Path(path).suffix.lower() == ".tex"


def layout_of(
    output: FilePath | None,
    columns: str | Sequence[str] | None,
    digits: object,
    width: object,
    has_plot: bool = False,
) -> TableLayout:
    """Return the layout, or refuse a choice that would have no effect."""
    chosen = {"--columns": columns, "--digits": digits, "--width": None if has_plot else width}
    for option, value in chosen.items():
        if value is not None and not is_latex(output):
            raise InputError(
                f"{option} lays out a LaTeX table, and the other formats keep every column and "
                "digit. Leave it out, or write a .tex file with --output."
            )
    count = _DIGITS if digits is None else whole("--digits", digits, 1)
    if count > _MOST_DIGITS:
        raise InputError(f"--digits is {count:,}. Give 1 to {_MOST_DIGITS}, or write CSV.")
    return TableLayout(
        columns, count, _ARTICLE if width is None else POINTS_PER_INCH * inches(width)
    )
