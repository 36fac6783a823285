"""A sweep's gap, or another of its columns, as curves or as heat maps.

A sweep's table has a solved model in each row. A *gap* is a policy's cost / the optimal cost − 1,
and a *key* is an input of the model. A *factor* is a column that gives an axis, curves or panels.
`shown` is the column that is drawn, with *marks* on its doubtful rows. `place` says where the
figure goes and how large it may be. Lengths are in inches.
"""

from __future__ import annotations

import itertools
import math
import os
import re
import textwrap
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import FuncFormatter, NullFormatter

from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.ctmc.numerics.arithmetic import Numbers
from qrgap.io.reading.dates import written
from qrgap.io.reading.model_tables import key_of
from qrgap.io.writing.atomic import FilePath
from qrgap.plots.canvas import (
    FONT,
    GridLines,
    Style,
    own_settings,
    plain,
    plain_ticks,
    series,
    tick_text,
    tidy,
)
from qrgap.plots.palette import GREY, VERMILION, key
from qrgap.plots.sheets import Heading, Placement, PlotSheet, Width, place_of
from qrgap.sweeps.frames import inferred_caveat, is_key, result_names
from qrgap.sweeps.labels import (
    SYMBOLS,
    capital,
    field_words,
    lacks_secondary,
    result_title,
    site_and_key,
)
from qrgap.sweeps.quantities import (
    BEST_GAP,
    FAILED,
    GAP_UNDEFINED,
    LOOSE,
    NO_VALUE,
    UNPROVED,
    ColumnValues,
    Floats,
    Mask,
    RowIndices,
    column,
    column_named,
    default_column,
    numbers_in,
    quantity,
)
from qrgap.sweeps.saved import read_results

MOST_PANELS = 64
_DIGIT_WIDTH = 0.072  # The width of a digit in a tick's label, in inches.
_LETTER_WIDTH = 0.066  # That of a letter in a panel's label.
# What takes room beside the panels, in inches: all their labels, those at the right alone, a bar of
# colours, and the legend with the lower axis.
_LABELS_WIDTH, _SIDE_WIDTH, _BAR_WIDTH, _MARGINS_HEIGHT = 1.25, 0.4, 0.6, 0.9
_NARROWEST_PANEL, _CURVES_PANEL = 0.65, 1.5  # The least inches for any, and the best for curves.
_SIDE_LETTERS, _NAME_LETTERS = 12, 20  # The most in a line of a label at the right, and in a name.
_MOST_NAMED_ROWS = 30  # With more, an axis has the rows' numbers.


@dataclass(frozen=True)
class Factor:
    """A column's distinct values in order, and the index among them of each row's value."""

    column: object
    labels: list[str]
    index: RowIndices
    numbers: Floats | None  # The distinct values, or None unless all are numbers.

    @property
    def name(self) -> str:
        """The key's symbol, such as μ, or else the column's name, with the site if it has one."""
        site, key = site_and_key(self.column)
        if site:
            return f"{replace(self, column=key).name} at {plain(site)}"
        words = field_words(str(self.column)) if self._is_plain_key else self.column
        return SYMBOLS.get(str(self.column)) or plain(words)

    @property
    def _is_plain_key(self) -> bool:
        """Whether the column is a key, other than a path such as "sites.south.demand_rate"."""
        return is_key(self.column) and "." not in str(self.column)

    @property
    def title(self) -> str:
        """An axis's label, such as "Disruption rate μ"."""
        site, key = site_and_key(self.column)
        if site:
            return f"{replace(self, column=key).title} at {plain(site)}"
        if not self._is_plain_key or len(str(self.column)) == 2:
            return self.name
        return (
            f"{capital(field_words(str(self.column)))} {SYMBOLS.get(str(self.column), '')}".strip()
        )

    def label(self, axis: Axis, most: int, room: float = math.inf) -> None:
        """Put at most `most` ticks on an axis, and slant them if they exceed `room` inches."""
        step = -(-len(self.labels) // max(most, 1))
        labels = self.labels[::step]
        axis.set_ticks(range(0, len(self.labels), step), labels)
        widest = max((len(a + b) / 2 for a, b in itertools.pairwise(labels)), default=0)
        if len(labels) * (widest + 0.6) * _DIGIT_WIDTH > room:
            for text in axis.get_ticklabels():
                text.set(rotation=45, ha="right", rotation_mode="anchor")


def _told_apart(labels: list[str]) -> list[str]:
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


def _factor_of(name: object, cells: pd.Series) -> Factor:
    """Return the column `name` as a factor: numbers in order, or else texts as they come."""
    numbers = numbers_in(cells)
    is_code = cells.astype(str).str.match(r"0\d").any()  # "0071" is not 71.
    if not (np.isnan(numbers).any() or is_code or pd.api.types.is_bool_dtype(cells)):
        distinct, index = np.unique(numbers, return_inverse=True)
        return Factor(name, _number_labels(distinct.tolist()), index, distinct)
    index, distinct = pd.factorize(cells.astype(object).where(cells.notna(), "none"))
    floats = [v for v in distinct if isinstance(v, float)]
    texts = dict(zip(floats, _number_labels(floats), strict=True))
    labels = [texts.get(v) or plain(written(v), _NAME_LETTERS) for v in distinct]
    return Factor(name, _told_apart(labels), index, None)


def _groups_of(factors: list[Factor], size: int, most: int, kind: str) -> dict[str, Mask]:
    """Return, by its label, which of `size` rows have each combination of the factors' values.

    More than `most` combinations are refused, in a message that calls them `kind`.
    """
    if not factors:
        return {"": np.ones(size, bool)}
    found, which = np.unique([factor.index for factor in factors], axis=1, return_inverse=True)
    if found.shape[1] > most:
        raise InputError(
            f"The keys {', '.join(str(factor.column) for factor in factors)} have no axis and make "
            f"{found.shape[1]:,} {kind}, and the limit is {most}. "
            "Vary fewer values, or plot some of the rows."
        )
    names = (
        "\n".join(f"{s.name} = {s.labels[i]}" for s, i in zip(factors, each, strict=True))
        for each in found.T
    )
    return {name: which.ravel() == number for number, name in enumerate(names)}


def _wrapped(label: str, letters: int) -> str:
    """Return a panel's label in lines about `letters` long. A value stays with its "="."""
    lines = (
        textwrap.fill(line.replace("= ", "=\0"), letters, break_long_words=False).replace("\0", " ")
        if len(re.sub(r"(?<!\\)\$.*?\$", "x", line)) > letters  # A formula is about one letter.
        else line
        for line in label.splitlines()
    )
    return "\n".join(lines)


def _factors_across(factors: list[Factor], room: float, wanted: float) -> list[Factor] | None:
    """Return the factors, never all, whose panels best fill a line of `room` inches, if any fit.

    A panel should be `wanted` inches wide, and is narrower only if it must be.
    """

    def panels(subset: list[Factor]) -> int:
        return math.prod(len(factor.labels) for factor in subset)

    subsets = [
        list(subset)
        for count in range(1, len(factors))
        for subset in itertools.combinations(factors, count)
    ]
    if roomy := [subset for subset in subsets if panels(subset) * wanted <= room]:
        return max(roomy, key=panels)
    tight = [subset for subset in subsets if panels(subset) * _NARROWEST_PANEL <= room]
    return min(tight, key=panels, default=None)


class Facets:
    """The panels' rows of the table. Some factors run across the page and the rest down it.

    Each is labelled once, along the edge. If none fits across, each panel has its own label. The
    table has `size` rows, the figure is `width` inches wide, and a panel should have `wanted`.
    """

    def __init__(self, factors: list[Factor], size: int, width: float, wanted: float) -> None:
        every = _groups_of(factors, size, MOST_PANELS, "panels")
        room = width - _LABELS_WIDTH
        across = _factors_across(factors, room, wanted)
        self._tops, self._sides = list(every), list[str]()
        self.columns = max(1, min(len(every), int((room + _BAR_WIDTH) / wanted)))
        self.lines = -(-len(every) // self.columns)
        self.columns = -(-len(every) // self.lines)
        self._rows = list(every.values())
        if across is not None:
            down = [factor for factor in factors if not any(factor is each for each in across)]
            tops, sides = (_groups_of(each, size, MOST_PANELS, "panels") for each in (across, down))
            self._tops, self._sides = list(tops), list(sides)
            self.columns, self.lines = len(tops), len(sides)
            self._rows = [side & top for side in sides.values() for top in tops.values()]
        if not self._sides:
            room += _SIDE_WIDTH
        self.panel_width = room / self.columns
        letters = int((self.panel_width - _BAR_WIDTH / self.columns) / _LETTER_WIDTH)
        self._tops = [_wrapped(label, max(letters, 10)) for label in self._tops]
        self._sides = [_wrapped(label, _SIDE_LETTERS) for label in self._sides]

    def tallest(self, place: Placement) -> float:
        """Return the most inches for a panel."""
        return min(3.0 if self.lines == 1 else 0.3 * place.width, place.height / self.lines - 0.1)

    def height(self, panel: float) -> float:
        """Return the inches that all take, if each takes `panel` without its label."""
        top = 0.15 * max(len(label.splitlines()) for label in self._tops)
        side = 0.13 * max((len(label.splitlines()) for label in self._sides), default=0)
        return self.lines * (max(panel, side) + 0.1) + top * (1 if self._sides else self.lines)

    def draw(
        self, sheet: PlotSheet, x: str, y: str, grid: GridLines
    ) -> list[tuple[Axes, RowIndices]]:
        """Return each labelled panel, with the numbers of its rows."""
        panels, drawn = sheet.panels(self.lines, self.columns, "x"), []
        size = FONT - 1 if len(self._rows) > 1 else FONT
        for number, axes in enumerate(panels.flat):
            line, place = divmod(number, self.columns)
            if number >= len(self._rows):
                axes.remove()
                continue
            is_last = number + self.columns >= len(self._rows)
            has_x_label = is_last and place == (self.columns - 1) // 2
            has_y_label = place == 0 and line == (self.lines - 1) // 2
            tidy(axes, x if has_x_label else "", y if has_y_label else "", grid)
            axes.tick_params(labelbottom=is_last, labelleft=not place)
            if len(self._rows) > 1:
                axes.tick_params(labelsize=FONT - 1.5, length=2, pad=2)
            if number < len(self._tops) and self._tops[number]:
                axes.set_title(self._tops[number], fontsize=size, pad=3)
            if self._sides and place == self.columns - 1:
                beside: Style = {"xycoords": "axes fraction", "textcoords": "offset points"}
                axes.annotate(self._sides[line], (1, 0.5), (3, 0), size=size, va="center", **beside)
            drawn.append((axes, np.flatnonzero(self._rows[number])))
        return drawn


_MOST_SERIES = 24
_MOST_CELLS = 4_000_000
_FEW_SERIES = 6  # With more, all keys but one get panels.
_ROOMY_PANEL = 2.0  # In inches. A narrower one has fewer ticks, and smaller marks and figures.
_MOST_FULL_MARKERS, _MOST_VECTOR_MARKERS = 60, 5000  # On one curve.
_DIAMOND = {"marker": "d", "ms": 6, "mfc": "white", "colour": GREY}
# How each kind of row with a caveat is marked. No mark rests on colour alone.
_MARKS: dict[str, Style] = {
    UNPROVED: {"marker": "o", "ms": 9, "mew": 1.5, "mfc": "white", "colour": VERMILION},
    LOOSE: {"marker": "s", "ms": 10, "mew": 1.2, "mfc": "none", "colour": VERMILION},
    FAILED: {"marker": "x", "ms": 7, "mew": 1.5, "colour": "black"},
    GAP_UNDEFINED: _DIAMOND,
    NO_VALUE: _DIAMOND,
}


def _row_names(table: pd.DataFrame, varied: list[str]) -> Factor | None:
    """Return the first of the user's texts, such as the drug, that tells the table's rows apart."""
    own = itertools.takewhile(lambda item: item[0] != "optimal_cost", table.items())
    levels = [(name, table.index.get_level_values(name)) for name in table.index.names if name]
    points = [_factor_of(name, column(table, name)).index for name in varied]
    for name, cells in sorted([*levels, *own], key=lambda item: item[0] != "name"):
        is_text = pd.api.types.infer_dtype(cells) in ("string", "categorical")
        if is_text and not key_of(name) and name not in (*varied, "error"):
            index, distinct = pd.factorize(pd.Series(cells).astype(object), use_na_sentinel=False)
            if len(set(zip(index, *points, strict=True))) == len(table):
                labels = [plain(text, _NAME_LETTERS) if pd.notna(text) else "" for text in distinct]
                return Factor(name, _told_apart(labels), index, None)
    return None


def _mark(axes: Axes, kind: str, x: Numbers, y: Numbers, **more: Any) -> None:
    """Draw the mark of this `kind` at some points."""
    if len(x):
        style = dict(_MARKS[kind])
        style["color"] = style.pop("colour")
        axes.plot(x, y, ls="", clip_on=False, zorder=2.6, label=kind, **style, **more)


def _curves(
    axes: Axes,
    x: Factor,
    groups: dict[str, Mask],
    own: RowIndices,
    shown: ColumnValues,
    room: float,
) -> list[Artist]:
    """Draw a curve for each group among the rows `own`, and return the legend's entries."""
    places = x.index if x.numbers is None else x.numbers[x.index]
    entries: list[Artist] = []
    for (name, members), style in zip(groups.items(), series(), strict=False):
        rows = own[members[own]]
        rows = rows[np.argsort(places[rows], kind="stable")]
        if x.numbers is None or (np.diff(places[rows]) == 0).any():
            style["linestyle"] = ""
        size = 4.0 if room > _ROOMY_PANEL else 3.0
        if len(rows) > _MOST_FULL_MARKERS:
            size = 1.5
        more: Style = {
            "ms": size,
            "label": name.replace("\n", ", "),
            "zorder": 3,
            "clip_on": False,
            "rasterized": len(rows) > _MOST_VECTOR_MARKERS,
        }
        (line,) = axes.plot(places[rows], shown.values[rows], **style, **more)
        if name:
            entries.append(line)
    for kind, marked in shown.marks.items():
        rows = own[marked[own]]
        if np.isnan(shown.values[rows]).any():
            # Along the top, where the mark cannot be read as a gap of 0.
            top = axes.get_xaxis_transform()
            _mark(axes, kind, places[rows], np.ones(len(rows)), transform=top)
            axes.update_datalim(np.column_stack([places[rows], np.zeros(len(rows))]))
        else:
            _mark(axes, kind, places[rows], shown.values[rows])
    plain_ticks(axes.yaxis, most=5 if room > _ROOMY_PANEL else 3)
    _set_x_ticks(axes, x, room)
    return entries


def _set_x_ticks(axes: Axes, x: Factor, room: float) -> None:
    """Put names, a logarithmic scale or plain numbers below a panel of `room` inches."""
    if x.numbers is None:
        most = min(30, int(6 * room))
        x.label(axes.xaxis, most if len(x.labels) <= most else int(1.8 * room), room)
    elif x.numbers[0] > 0 and x.numbers[-1] > 20 * x.numbers[0] and _is_geometric(x.numbers):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(tick_text))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if x.numbers[-1] < 100 * x.numbers[0] and len(x.numbers) <= 8:  # Decades would be too few.
            axes.set_xticks(x.numbers, x.labels)
        if room < _ROOMY_PANEL:
            axes.set_xticks(x.numbers[[0, -1]], [x.labels[0], x.labels[-1]])
            axes.set_xmargin(0.2)
    else:
        plain_ticks(axes.xaxis, not (x.numbers % 1).any(), min(6, max(2, int(1.8 * room))))


def _is_geometric(numbers: Floats) -> bool:
    """Return whether rising numbers are spaced more evenly on a logarithmic scale."""
    return bool(
        np.diff(np.log(numbers)).max() / np.log(numbers[-1] / numbers[0])
        < np.diff(numbers).max() / (numbers[-1] - numbers[0])
    )


def _digits(shown: ColumnValues, room: float) -> int:
    """Return the most digits with which every value fits in `room` inches, or else 0."""
    values = np.unique(shown.values[~np.isnan(shown.values)]).tolist()
    for digits in (3, 2, 1) if room > 0.15 else ():
        longest = max((len(shown.text(value, digits)) for value in values), default=0)
        if longest * _DIGIT_WIDTH * (1.1 if digits == 3 else 0.88) <= room:
            return digits if digits > 1 or shown.is_gap else 0
    return 0


def _heat_map(
    axes: Axes,
    x: Factor,
    y: Factor,
    rows: RowIndices,
    shown: ColumnValues,
    size: tuple[float, float],
) -> AxesImage:
    """Draw some rows in a panel of this `size` in inches."""
    across, up = x.index[rows], y.index[rows]
    if len(np.unique(across * len(y.labels) + up)) < len(rows):
        raise InputError(
            f"Several rows have the same {x.column} and {y.column}, and a heat map has one cell "
            "for them. Plot some of the rows, or give x alone."
        )
    cells = np.full((len(y.labels), len(x.labels)), np.nan)
    cells[up, across] = shown.values[rows]
    scale = Normalize(*shown.limits())
    drawn = axes.imshow(
        cells, "cividis", scale, aspect="auto", origin="lower", interpolation="none"
    )
    digits = _digits(shown, size[0] / len(x.labels)) if size[1] / len(y.labels) > 0.12 else 0
    if labelled := digits > 0:
        font = FONT - 1 if digits == 3 and size[0] > _ROOMY_PANEL else FONT - 2.5
        for (row, place), value in np.ndenumerate(cells):
            if not math.isnan(value):
                text, ink = shown.text(value, digits), "white" if scale(value) < 0.55 else "black"
                axes.text(place, row, text, color=ink, size=font, ha="center", va="center")
    for kind, marked in shown.marks.items():
        corner = 0.3 if labelled and kind in (UNPROVED, LOOSE) else 0.0  # Clear of the figure.
        _mark(axes, kind, across[marked[rows]] + corner, up[marked[rows]] + corner)
    x.label(axes.xaxis, min(12, int(6 * size[0])), size[0])
    y.label(axes.yaxis, min(12, int(9 * size[1])))
    return drawn


class _FigureWords(NamedTuple):
    """A figure's title, the caveat below it, and the label of its values."""

    title: str
    note: str
    unit: str


def _words(table: pd.DataFrame, value: object, shown: ColumnValues) -> _FigureWords:
    """Return the words for a figure of the column `value`."""
    is_result = value in result_names(list(table.columns))
    title = result_title(table, str(value), plain) if is_result else plain(value, 60)
    if value == BEST_GAP:
        numbers = "Q_1,R_1" if lacks_secondary(table) else "Q_1,Q_2,R_1"
        title = title.replace("rule", f"$({numbers})$ rule")
    # A table that pandas has read or joined has lost its attrs.
    has_attrs = "varied" in table.attrs or "caveat" in table.attrs
    caveat = table.attrs.get("caveat", "") if has_attrs else inferred_caveat(table)
    note = textwrap.fill(caveat, 120)
    return _FigureWords(title, note, "Gap (%)" if shown.is_gap else title)


def _legend_of_marks(shown: ColumnValues) -> list[Artist]:
    """Return an entry for each kind of mark that some row has."""
    return [key(kind, line="", **_MARKS[kind]) for kind, rows in shown.marks.items() if rows.any()]


def _draw_curves(
    place: Placement, x: Factor, others: list[Factor], shown: ColumnValues, words: _FigureWords
) -> Figure:
    """Draw against `x`, with a curve or a panel for each value of the `others`."""
    count = len(shown.numbers)
    split = 1 if math.prod(len(each.labels) for each in others) > _FEW_SERIES else len(others)
    groups = _groups_of(others[:split], count, _MOST_SERIES, "curves")
    facets = Facets(others[split:], count, place.width, _CURVES_PANEL)
    panel = min(0.6 * facets.panel_width + 0.3, facets.tallest(place))
    height = _MARGINS_HEIGHT + facets.height(max(panel, 0.5))
    sheet = PlotSheet(place, Heading(None, words.title, [words.note]), height)
    panels = facets.draw(sheet, x.title, words.unit, "both")
    for number, (axes, rows) in enumerate(panels):
        entries = _curves(axes, x, groups, rows, shown, facets.panel_width)
        # Each line of panels has its own scale, or its largest values would flatten all others.
        line = panels[number - number % facets.columns :][: facets.columns]
        limits = shown.limits(np.concatenate([each for _, each in line]))
        axes.set_ylim(*(1.12 * end for end in limits))
    return sheet.finish(entries + _legend_of_marks(shown), has_room=len(groups) <= _FEW_SERIES)


def _draw_maps(
    place: Placement,
    x: Factor,
    y: Factor,
    others: list[Factor],
    shown: ColumnValues,
    words: _FigureWords,
) -> Figure:
    """Draw a heat map over `x` and `y` for each value of the `others`."""
    wanted = min(max(1.2, 0.45 * len(x.labels)), 2.8)
    facets = Facets(others, len(shown.numbers), place.width, wanted)
    if len(x.labels) * len(y.labels) * facets.lines * facets.columns > _MOST_CELLS:
        raise InputError(f"{x.column} and {y.column} do not form a grid. Give x alone.")
    # Beside several panels, the bar of colours would take room that they need.
    is_below = bool(others) and place.is_narrow
    width = facets.panel_width
    if not place.is_narrow:
        width -= _BAR_WIDTH / facets.columns
    panel = max(min(max(0.7 * width, 0.15 * len(y.labels)), facets.tallest(place)), 0.4)
    height = _MARGINS_HEIGHT + facets.height(panel) + (_BAR_WIDTH if is_below else 0.0)
    sheet = PlotSheet(place, Heading(None, words.title, [words.note]), height)
    panels = facets.draw(sheet, x.title, y.title, None)
    for axes, rows in panels:
        drawn = _heat_map(axes, x, y, rows, shown, (width, panel))
    figure, location = sheet.finish(_legend_of_marks(shown)), "bottom" if is_below else "right"
    aspect = 25 if is_below else max(20, 8 * facets.height(panel))
    gap: Style = {"pad": 0.02} if figure.get_layout_engine() else {}
    bar = sheet.figure.colorbar(
        drawn, ax=[axes for axes, _ in panels], location=location, aspect=aspect, **gap
    )
    if is_below:
        tidy(bar.ax, words.unit, "", grid=None)
        plain_ticks(bar.ax.xaxis)
    else:
        tidy(bar.ax, "", words.unit, grid=None)
        plain_ticks(bar.ax.yaxis)
    return figure


@own_settings()
def plot_sweep(
    table: pd.DataFrame | FilePath,
    x: str | None = None,
    y: str | None = None,
    *,
    value: str | None = None,
    ax: Axes | None = None,
    width: Width = None,
    captions: bool = True,
) -> Figure:
    """Plot a sweep's gap: as a curve against one key, or as a heat map over two.

    Failed rows, missing values, wide bounds and searches that were not proved are marked.

    Parameters
    ----------
    table : pandas.DataFrame or path
        What `sweep` returned, or wrote as CSV, TSV or XLSX. Nothing is solved.
    x, y : str, optional
        Columns. By default the first two keys in ``table.attrs["varied"]``, or else the row number.
        Any other varied key gets a curve or a panel for each of its values, and so does each row
        of a short table that a column of text, such as the drug, names.
    value : str, optional
        Any column of numbers. A gap is drawn in percent, and another column as it is. By default
        "best_qr_gap", or without it the first policy's gap, or for a `System` with no policy
        "optimal_cost".
    ax : matplotlib.axes.Axes, optional
        Draw here. Its place is divided if the plot has several panels.
    width : float or str, optional
        For a journal: inches, or a length such as "8.4cm". The title is left to your caption.
    captions : bool
        False leaves out the title and the caveats, and keeps their text in ``figure.caption``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> figure = qrgap.plot_sweep(qrgap.sweep(model, {"K1": [0, 1, 2]}))
    """
    place = place_of(ax, width, captions)
    if isinstance(table, str | os.PathLike):
        table = read_results(table, None, warn)
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("There is no sweep to plot. Give what qrgap.sweep returned or wrote.")
    varied = list(table.attrs.get("varied") or ())
    x, y, value = (n if n is None else column_named(table.columns, n) for n in (x, y, value))
    factors = {name: _factor_of(name, column(table, name)) for name in {*varied, x, y} - {None}}
    if x is None:
        free = [name for name in varied if name != y and len(factors[name].labels) > 1] or varied
        x, y = next(iter(free), None), y or next(iter(free[1:]), None)
    value = default_column(table) if value is None else value
    shown, names = quantity(table, value), _row_names(table, varied)
    across = _by_row(names, len(table)) if x is None else factors[x]
    others = [factors[name] for name in varied if name not in (x, y)]
    if names and x in varied and y in (*varied, None):
        count = math.prod(len(factor.labels) for factor in (names, *others))
        if count <= (_MOST_SERIES if y is None else MOST_PANELS):
            others = [names, *others]
    others, words = [each for each in others if each.labels[1:]], _words(table, value, shown)
    if y is None:
        return _draw_curves(place, across, others, shown, words)
    return _draw_maps(place, across, factors[y], others, shown, words)


def _by_row(names: Factor | None, count: int) -> Factor:
    """Return the axis of a sweep with no grid: the rows' `names`, or else their numbers."""
    if names and count <= _MOST_NAMED_ROWS:
        return names
    index = np.arange(count)
    return Factor("Row", [f"{row + 1:,}" for row in index], index, None)
