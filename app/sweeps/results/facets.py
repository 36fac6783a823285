"""A sweep's factors as scales, and a panel for each combination of those that have no axis."""

from __future__ import annotations

import itertools
import math
import re
import textwrap
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.dates import written
from qrgap.plots.canvas import FONT, plain, tidy
from qrgap.plots.sheets import Placement, PlotSheet
from qrgap.sweeps.results.framing import is_key
from qrgap.sweeps.results.labels import SYMBOLS, capital, field_words, site_and_key
from qrgap.sweeps.results.quantities import numbers_in

MOST_PANELS = 64
LETTER = 0.072  # The width of a digit in a tick's label, in inches.
_LABELS = 1.25  # What the labels beside the panels take, in inches.
_LABEL_LETTER, _SIDE_LETTERS = 0.066, 12


@dataclass(frozen=True)
class Scale:
    """A column's distinct values in order, and the index among them of each row's value."""

    column: object
    labels: list[str]
    index: Any
    numbers: Any  # The distinct values, or None unless all are numbers.

    @property
    def name(self) -> str:
        """The paper's symbol, or else the column's name."""
        site, key = site_and_key(self.column)
        if site:
            return f"{replace(self, column=key).name} at {plain(site)}"
        words = field_words(str(self.column)) if self._is_plain_key else self.column
        return SYMBOLS.get(str(self.column)) or plain(words)

    @property
    def _is_plain_key(self) -> bool:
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
        """Put at most `most` ticks on an axis, and slant them if they need more inches."""
        step = -(-len(self.labels) // max(most, 1))
        labels = self.labels[::step]
        axis.set_ticks(range(0, len(self.labels), step), labels)
        widest = max((len(a + b) / 2 for a, b in itertools.pairwise(labels)), default=0)
        if len(labels) * (widest + 0.6) * LETTER > room:
            for text in axis.get_ticklabels():
                text.set(rotation=45, ha="right", rotation_mode="anchor")


def apart(labels: list[str]) -> list[str]:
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


def scale_of(name: object, cells: Any) -> Scale:
    numbers = numbers_in(cells)
    is_code = cells.astype(str).str.match(r"0\d").any()  # "0071" is not 71.
    if not (np.isnan(numbers).any() or is_code or pd.api.types.is_bool_dtype(cells)):
        distinct, index = np.unique(numbers, return_inverse=True)
        return Scale(name, _number_labels(distinct.tolist()), index, distinct)
    index, distinct = pd.factorize(cells.astype(object).where(cells.notna(), "none"))
    floats = [v for v in distinct if isinstance(v, float)]
    texts = dict(zip(floats, _number_labels(floats), strict=True))
    labels = [texts.get(v) or plain(written(v), 20) for v in distinct]
    return Scale(name, apart(labels), index, None)


def groups_of(scales: list[Scale], size: int, most: int, kind: str) -> dict[str, Any]:
    """Return, by its label, which of `size` rows have each combination of the scales' values."""
    if not scales:
        return {"": np.ones(size, bool)}
    found, which = np.unique([scale.index for scale in scales], axis=1, return_inverse=True)
    if found.shape[1] > most:
        raise InputError(
            f"The keys {', '.join(str(scale.column) for scale in scales)} have no axis and make "
            f"{found.shape[1]:,} {kind}, and the limit is {most}. "
            "Vary fewer values, or plot some of the rows."
        )
    names = (
        "\n".join(f"{s.name} = {s.labels[i]}" for s, i in zip(scales, each, strict=True))
        for each in found.T
    )
    return {name: which.ravel() == number for number, name in enumerate(names)}


def _wrapped(label: str, letters: int) -> str:
    """Return a panel's label in lines of about so many letters. A value stays with its sign."""
    lines = (
        textwrap.fill(line.replace("= ", "=\0"), letters, break_long_words=False).replace("\0", " ")
        if len(re.sub(r"(?<!\\)\$.*?\$", "x", line)) > letters  # A formula is about one letter.
        else line
        for line in label.splitlines()
    )
    return "\n".join(lines)


class Facets:
    """The panels' rows of the table. Some factors run across the page and the rest down it.

    Each is labelled once, along the edge. If none fits across, each panel has its own label. A
    panel should have `wanted` inches, and can do with `least`.
    """

    def __init__(
        self, scales: list[Scale], size: int, width: float, least: float, wanted: float
    ) -> None:
        every = groups_of(scales, size, MOST_PANELS, "panels")
        room = width - _LABELS
        subsets = (
            list(subset)
            for count in range(1, len(scales))
            for subset in itertools.combinations(scales, count)
        )
        counts = [(math.prod(len(s.labels) for s in subset), subset) for subset in subsets]
        roomy = [each for each in counts if each[0] * wanted <= room]
        tight = [each for each in counts if each[0] * least <= room]
        self._tops, self._sides = list(every), list[str]()
        self.columns = max(1, min(len(every), int((room + 0.6) / wanted)))
        self.lines = -(-len(every) // self.columns)
        self.columns = -(-len(every) // self.lines)
        self._rows = list(every.values())
        if tight:
            _, chosen = max(roomy, key=lambda e: e[0]) if roomy else min(tight, key=lambda e: e[0])
            rest = [s for s in scales if not any(s is each for each in chosen)]
            tops, sides = (groups_of(each, size, MOST_PANELS, "panels") for each in (chosen, rest))
            self._tops, self._sides = list(tops), list(sides)
            self.columns, self.lines = len(tops), len(sides)
            self._rows = [side & top for side in sides.values() for top in tops.values()]
        self.panel_width = (room + 0.4 * (not self._sides)) / self.columns
        letters = int((self.panel_width - 0.6 / self.columns) / _LABEL_LETTER)  # Less a colour bar.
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

    def draw(self, sheet: PlotSheet, x: str, y: str, grid: Any) -> list[tuple[Axes, Any]]:
        """Return each labelled panel, with the numbers of its rows."""
        panels, drawn = sheet.panels(self.lines, self.columns, "x"), []
        size = FONT - (len(self._rows) > 1)
        for number, axes in enumerate(panels.flat):
            line, place = divmod(number, self.columns)
            if number >= len(self._rows):
                axes.remove()
                continue
            is_last = number + self.columns >= len(self._rows)
            is_middle = (place == (self.columns - 1) // 2, line == (self.lines - 1) // 2)
            tidy(axes, x * (is_last and is_middle[0]), y * (is_middle[1] and not place), grid)
            axes.tick_params(labelbottom=is_last, labelleft=not place)
            if len(self._rows) > 1:
                axes.tick_params(labelsize=FONT - 1.5, length=2, pad=2)
            if number < len(self._tops) and self._tops[number]:
                axes.set_title(self._tops[number], fontsize=size, pad=3)
            if self._sides and place == self.columns - 1:
                beside: Any = {"xycoords": "axes fraction", "textcoords": "offset points"}
                axes.annotate(self._sides[line], (1, 0.5), (3, 0), size=size, va="center", **beside)
            drawn.append((axes, np.flatnonzero(self._rows[number])))
        return drawn
