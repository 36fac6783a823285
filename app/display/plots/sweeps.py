"""A sweep's gap, or another of its columns, as curves or as heat maps."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from qrgap.ctmc.inputs.errors import InputError
from qrgap.display.plots.canvas import (
    FONT,
    canvas,
    legend,
    plain,
    plain_ticks,
    series,
    tick_text,
    tidy,
)
from qrgap.display.plots.settings import own_settings
from qrgap.reading.headers import key_of
from qrgap.studies.paper.style import GREY, VERMILION, key
from qrgap.studies.sweeps.quantities import (
    BEST,
    FAILED,
    LOOSE,
    NO_GAP,
    NO_VALUE,
    UNPROVED,
    Quantity,
    column,
    default_column,
    numbers_in,
    quantity,
)

MOST_SERIES = 24
_MOST_CELLS = 4_000_000
_LETTERS_ACROSS = 72  # What fits side by side below a plot of full width.
_DIAMOND = {"marker": "d", "ms": 6, "mfc": "white", "colour": GREY}
# How each kind of doubtful row is marked. No mark rests on colour alone.
_MARKS: dict[str, dict[str, Any]] = {
    UNPROVED: {"marker": "o", "ms": 9, "mew": 1.5, "mfc": "white", "colour": VERMILION},
    LOOSE: {"marker": "s", "ms": 10, "mew": 1.2, "mfc": "none", "colour": VERMILION},
    FAILED: {"marker": "x", "ms": 7, "mew": 1.5, "colour": "black"},
    NO_GAP: _DIAMOND,
    NO_VALUE: _DIAMOND,
}


@dataclass(frozen=True)
class _Scale:
    """A column's distinct values in order, and the index among them of each row's value."""

    name: str
    labels: list[str]
    index: Any
    numbers: Any  # The distinct values, or None unless all are numbers.

    def label(self, axis: Axis, most: int) -> None:
        step = -(-len(self.labels) // most)
        labels = self.labels[::step]
        axis.set_ticks(range(0, len(self.labels), step), labels)
        letters = len(labels) * (max(map(len, labels)) + 1)
        if axis is axis.axes.xaxis and letters > min(6 * most, _LETTERS_ACROSS):
            for text in axis.get_ticklabels():
                text.set(rotation=40, ha="right", rotation_mode="anchor")


def _apart(labels: list[str]) -> list[str]:
    """Return the labels, with a number on those that shortening has made equal."""
    counts = Counter(labels)
    return [f"{text} #{n}" if counts[text] > 1 else text for n, text in enumerate(labels, 1)]


def _number_labels(values: list[float]) -> list[str]:
    """Return distinct numbers with 6 digits, or with as many as tell them apart."""
    for digits in range(6, 18):
        labels = [f"{v + 0.0:,.{digits if v % 1 else max(digits, 15)}g}" for v in values]
        if len(set(labels)) == len(labels):
            break
    return [label.replace("-", "−") for label in labels]


def _scale(name: str, cells: Any) -> _Scale:
    numbers = numbers_in(cells)
    is_code = cells.astype(str).str.match(r"0\d").any()  # "0071" is not 71.
    if not (np.isnan(numbers).any() or is_code or pd.api.types.is_bool_dtype(cells)):
        distinct, index = np.unique(numbers, return_inverse=True)
        return _Scale(plain(name), _number_labels(distinct.tolist()), index, distinct)
    index, distinct = pd.factorize(cells.astype(object).where(cells.notna(), "none"))
    floats = [v for v in distinct if isinstance(v, float)]
    texts = dict(zip(floats, _number_labels(floats), strict=True))
    labels = [texts.get(v) or plain(str(v).removesuffix(" 00:00:00"), 20) for v in distinct]
    return _Scale(plain(name), _apart(labels), index, None)


def _names(table: Any, varied: list[str]) -> _Scale | None:
    """Return the first of the user's texts, such as the drug, that tells the table's rows apart."""
    own = itertools.takewhile(lambda item: item[0] != "optimal_cost", table.items())
    levels = [(name, table.index.get_level_values(name)) for name in table.index.names if name]
    points = [_scale(name, column(table, name)).index for name in varied]
    for name, cells in sorted([*levels, *own], key=lambda item: item[0] != "name"):
        is_text = pd.api.types.infer_dtype(cells) in ("string", "categorical")
        if is_text and not key_of(name) and name not in (*varied, "error"):
            index, distinct = pd.factorize(pd.Series(cells).astype(object), use_na_sentinel=False)
            if len(set(zip(index, *points, strict=True))) == len(table):
                labels = [plain(text, 20) if pd.notna(text) else "" for text in distinct]
                return _Scale(plain(name), _apart(labels), index, None)
    return None


def _mark(axes: Axes, kind: str, x: Any, y: Any, **more: Any) -> None:
    if len(x):
        style = dict(_MARKS[kind])
        style["color"] = style.pop("colour")
        axes.plot(x, y, ls="", clip_on=False, zorder=2.6, label=kind, **style, **more)


def _groups(others: list[_Scale], size: int) -> dict[str, Any]:
    """Return the rows of each combination of the keys that have no axis."""
    others = [scale for scale in others if len(scale.labels) > 1]
    if not others:
        return {"": np.arange(size)}
    found, which = np.unique([scale.index for scale in others], axis=1, return_inverse=True)
    if found.shape[1] > MOST_SERIES:
        raise InputError(
            f"The keys {', '.join(scale.name for scale in others)} have no axis and make "
            f"{found.shape[1]:,} curves or panels, and the limit is {MOST_SERIES}. "
            "Vary fewer values, or plot some of the rows."
        )
    names = (
        ", ".join(f"{s.name} = {s.labels[i]}" for s, i in zip(others, each, strict=True))
        for each in found.T
    )
    return {name: np.flatnonzero(which.ravel() == number) for number, name in enumerate(names)}


def _curves(axes: Axes, x: _Scale, groups: dict[str, Any], shown: Quantity) -> list[Artist]:
    places = x.index if x.numbers is None else x.numbers[x.index]
    entries: list[Artist] = []
    for (name, rows), style in zip(groups.items(), series(), strict=False):
        rows = rows[np.argsort(places[rows], kind="stable")]
        if x.numbers is None or (np.diff(places[rows]) == 0).any():
            style["linestyle"] = ""
        size = 4 if len(rows) <= 60 else 1.5
        more: dict[str, Any] = {
            "ms": size,
            "label": name,
            "zorder": 3,
            "clip_on": False,
            "rasterized": len(rows) > 5000,
        }
        (line,) = axes.plot(places[rows], shown.values[rows], **style, **more)
        entries += [line] * bool(name)
    for kind, rows in shown.marks.items():
        if np.isnan(shown.values[rows]).any():
            # Along the top, where the mark cannot be read as a gap of 0.
            top = axes.get_xaxis_transform()
            _mark(axes, kind, places[rows], np.ones(rows.sum()), transform=top)
            axes.update_datalim(np.column_stack([places[rows], np.zeros(rows.sum())]))
        else:
            _mark(axes, kind, places[rows], shown.values[rows])
    axes.set_ylim(*(1.12 * end for end in shown.limits))
    plain_ticks(axes.yaxis)
    if x.numbers is None:
        x.label(axes.xaxis, 30 if len(x.labels) <= 30 else 10)
    elif x.numbers[0] > 0 and x.numbers[-1] > 20 * x.numbers[0] and _is_geometric(x.numbers):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(tick_text))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if x.numbers[-1] < 100 * x.numbers[0] and len(x.numbers) <= 8:  # Decades would be too few.
            axes.set_xticks(x.numbers, x.labels)
    else:
        plain_ticks(axes.xaxis, whole=not (x.numbers % 1).any())
    return entries


def _is_geometric(numbers: Any) -> bool:
    return bool(
        np.diff(np.log(numbers)).max() / np.log(numbers[-1] / numbers[0])
        < np.diff(numbers).max() / (numbers[-1] - numbers[0])
    )


def _heat_map(axes: Axes, x: _Scale, y: _Scale, rows: Any, shown: Quantity, room: int) -> Any:
    across, up = x.index[rows], y.index[rows]
    if len(np.unique(across * len(y.labels) + up)) < len(rows):
        raise InputError(
            f"Several rows have the same {x.name} and {y.name}, and a heat map has one cell for "
            "them. Plot some of the rows, or give x alone."
        )
    cells = np.full((len(y.labels), len(x.labels)), np.nan)
    cells[up, across] = shown.values[rows]
    scale = Normalize(*shown.limits)
    drawn = axes.imshow(
        cells, "cividis", scale, aspect="auto", origin="lower", interpolation="none"
    )
    labelled = len(x.labels) <= room and len(y.labels) <= 12
    if labelled:
        for (row, place), value in np.ndenumerate(cells):
            if not math.isnan(value):
                text, ink = shown.text(value), "white" if scale(value) < 0.55 else "black"
                axes.text(place, row, text, color=ink, size=FONT - 1, ha="center", va="center")
    for kind, marked in shown.marks.items():
        corner = 0.3 * (labelled and kind in (UNPROVED, LOOSE))
        _mark(axes, kind, across[marked[rows]] + corner, up[marked[rows]] + corner)
    x.label(axes.xaxis, room)
    y.label(axes.yaxis, 12)
    return drawn


@own_settings()
def plot_sweep(
    table: Any, x: str | None = None, y: str | None = None, *, value: str | None = None
) -> Figure:
    """Plot a sweep's gap: as a curve against one key, or as a heat map over two.

    Failed rows, missing values, wide bounds and searches that were not proved are marked.

    Parameters
    ----------
    table : pandas.DataFrame
        What `sweep` returns.
    x, y : str, optional
        Columns. By default the first two keys in ``table.attrs["varied"]``, or else the row number.
        Any other varied key gets a curve or a panel for each of its values, and so does each row
        of a short table that a column of text, such as the drug, names.
    value : str, optional
        Any column of numbers. A gap is drawn in percent, and another column as it is. By default
        "best_qr_gap", or without it the first policy's gap.
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("There is no sweep to plot. Give the DataFrame that qrgap.sweep returns.")
    varied = list(table.attrs.get("varied") or ())
    if x is None:
        scales = {name: _scale(name, column(table, name)) for name in varied}
        free = [name for name in varied if name != y and len(scales[name].labels) > 1] or varied
        x, y = next(iter(free), None), y or next(iter(free[1:]), None)
    value = default_column(table) if value is None else value
    shown = quantity(table, value)
    names = _names(table, varied)
    across = _by_row(names, len(table)) if x is None else _scale(x, column(table, x))
    others = [_scale(name, column(table, name)) for name in varied if name not in (x, y)]
    if names and x in varied and y in (*varied, None):
        fits = math.prod(len(scale.labels) for scale in (names, *others)) <= MOST_SERIES
        others = [names] * fits + others
    groups = _groups(others, len(table))
    title, note = plain(value, 60), table.attrs.get("caveat", "")
    # A table that was read from a file no longer says whether its search was restricted.
    if value == BEST and (searched := table.attrs.get("searched")):
        title = f"Gap of the best {plain(searched).replace('rule', '(Q1,Q2,R1) rule')}"
    unit = "Gap (%)" if shown.is_gap else plain(value)
    entries: list[Artist] = []
    if y is None:
        figure = canvas(title, None, 3.8, note=note)
        axes = tidy(figure.subplots(), across.name, unit)
        entries = _curves(axes, across, groups, shown)
    else:
        up = _scale(y, column(table, y))
        if len(across.labels) * len(up.labels) * len(groups) > _MOST_CELLS:
            raise InputError(f"{across.name} and {up.name} do not form a grid. Give x alone.")
        columns = min(len(groups), 2)
        lines = -(-len(groups) // columns)
        figure = canvas(title, None, 4.4 if columns == 1 else 0.5 + 2.7 * lines, note=note)
        for number, (name, rows) in enumerate(groups.items(), 1):
            axes = tidy(figure.add_subplot(lines, columns, number), across.name, up.name, grid=None)
            axes.set_title(name.replace(", ", "\n"), fontsize=FONT)
            drawn = _heat_map(axes, across, up, rows, shown, 12 // columns)
        bar = figure.colorbar(drawn, ax=figure.axes, aspect=25 * lines)
        tidy(bar.ax, y=unit, grid=None)
        plain_ticks(bar.ax.yaxis)
    entries += [
        key(kind, line="", **_MARKS[kind]) for kind, rows in shown.marks.items() if rows.any()
    ]
    if entries:
        legend(figure, entries)
    return figure


def _by_row(names: _Scale | None, count: int) -> _Scale:
    if names and count <= 30:
        return names
    index = np.arange(count)
    return _Scale("Row", [f"{row + 1:,}" for row in index], index, None)
