"""The colours, markers and file settings of every figure."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

# From Okabe and Ito's palette. Markers differ too, so that nothing rests on colour alone.
COLOURS = BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PINK, SKY = "#CC79A7", "#56B4E9"
MARKERS = "o", "s", "^", "D"
GREY = "#555555"
# matplotlib's default is Type 3 fonts, which journals refuse.
TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
# By extension: the metadata that keeps the date out of a file, so that runs give equal files.
NO_DATE = {".svg": {"Date": None}, ".png": {}, ".pdf": {"CreationDate": None}}

# No event shares a colour with an action, since one arrow of a graph may show either.
_EVENT_COLOURS = "#333333", GREEN, "#8C6D31", "#7B4EA3", "#999933", "#6F8FA8"
_ACTION_COLOURS = BLUE, VERMILION, PINK, ORANGE, SKY, "#882255", "#117733", "#332288"
# The solvers list a model's events differently, so these names have their colours in advance.
_USUAL_EVENTS = dict(
    zip(("demand", "phase change", "recovery", "expiry"), _EVENT_COLOURS, strict=False)
)
_USUAL_ACTIONS = {"primary": BLUE, "secondary": VERMILION}


def event_colours(events: Iterable[str]) -> dict[str, str]:
    """Return the colour of each event in every figure.

    Give all of the system's events, in any order, and not only those that one figure shows.
    """
    return _colours_by_name(events, _EVENT_COLOURS, _USUAL_EVENTS)


def action_colours(actions: Iterable[str]) -> dict[str, str]:
    """Return the colour of each action in every figure. Give all of the system's actions."""
    return _colours_by_name(actions, _ACTION_COLOURS, _USUAL_ACTIONS)


def _colours_by_name(
    names: Iterable[str], colours: Sequence[str], usual: Mapping[str, str]
) -> dict[str, str]:
    """Give the `usual` names their colours, and the rest the other colours by alphabet."""
    names = set(names)
    chosen = {name: colour for name, colour in usual.items() if name in names}
    free = [colour for colour in colours if colour not in chosen.values()]
    others = sorted(names - chosen.keys())
    return chosen | dict(zip(others, itertools.cycle(free)))


def key(
    label: str, colour: str = GREY, marker: str = "", line: LineStyleType = "-", **more: Any
) -> Line2D:
    """Return an entry for a legend. Further keywords are those of a matplotlib line."""
    return Line2D([], [], label=label, color=colour, marker=marker, linestyle=line, **more)
