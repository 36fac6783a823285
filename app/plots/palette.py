"""The colours, markers and file settings of every figure."""

from __future__ import annotations

from typing import Any

from matplotlib.lines import Line2D

# From Okabe and Ito's palette. Markers differ too, so that nothing rests on colour alone.
COLOURS = BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
MARKERS = "o", "s", "^", "D"
GREY = "#555555"
# matplotlib's default is Type 3 fonts, which journals refuse.
TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
NO_DATE = {".svg": {"Date": None}, ".png": {}, ".pdf": {"CreationDate": None}}


def key(label: str, colour: str = GREY, marker: str = "", line: Any = "-", **more: Any) -> Line2D:
    """Return an entry for a legend."""
    return Line2D([], [], label=label, color=colour, marker=marker, linestyle=line, **more)
