"""A `Model`'s orders over the position, which shows every state however many variables it has."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from qrgap.ctmc.action_table import SUPPLIERS, ActionTable
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.systems.model import Model
from qrgap.plots.canvas import FONT, plain, plain_ticks, say, tidy
from qrgap.plots.sheets import Placement, PlotSheet
from qrgap.plots.subjects import Subject, mark_keys, mark_styles
from qrgap.policies.kinds.states import action_table

_MOST_PHASES, _MOST_SHAPES = 30, 1_000  # Past that many marks, a panel's are one image.


def position_of(table: ActionTable) -> Integers:
    """Return each row's stock, plus what is in transit, less backorders."""
    parts = (c for k, c in table.states.items() if k in ("stock", "position") or "transit" in k)
    return sum(parts, np.zeros(len(table), np.int64))


def _marks(table: ActionTable, phase: str, supplier: str) -> Integers:
    """Return the distinct pairs of the position before such an order, and after all orders."""
    rows = (table.states["phase"] == phase) & (table.steps[supplier] > 0)
    before = position_of(table)[rows]
    after = before + sum(units[rows] for units in table.steps.values())
    return np.unique(np.column_stack([before, after]), axis=0)


def draw_levels(model: Model, listed: Sequence[Subject], note: str, place: Placement) -> Figure:
    """Return a panel for each phase and supplier, with a mark for each order."""
    if len(phases := model.phase_names) > _MOST_PHASES:
        raise LimitError(
            f"The picture would have {len(phases)} rows of panels, and holds at most "
            f'{_MOST_PHASES}. In Python, fix a phase with plot_policy(result, at={{"phase": ...}}).'
        )
    tables = [action_table(model, subject.policy) for subject in listed]
    name = "Stock" if tables[0].states.keys() == {"stock", "phase"} else "Position"
    height = 0.7 + (1.4 if place.is_narrow else 1.9) * len(phases)
    sheet = PlotSheet(place, "When each policy orders, and up to what", model.name, height, note)
    panels = sheet.panels(len(phases), 2, "xy")
    before, gap = ("before", "\n") if place.is_narrow else ("at the order (units)", " ")
    styles = mark_styles(listed)
    for phase, row in zip(model.all_phases, panels, strict=True):
        for supplier, axes in zip(SUPPLIERS, row, strict=True):
            x = f"{name} {before}" * (phase.name == phases[-1])
            tidy(axes, x, f"{name} after it" * (axes is row[0]))
            passing = "(does not recur)" * (phase.name in model.transient_phases)
            title = f"{plain(phase.name, 18)}{passing and gap}{passing}:{gap}{supplier} orders"
            axes.set_title(title, fontsize=FONT)
            found = [_marks(table, phase.name, supplier) for table in tables]
            for marks, style in zip(found, styles, strict=True):
                size = style["ms"] / (1 + (len(marks) > 60))
                axes.plot(*marks.T, rasterized=len(marks) > _MOST_SHAPES, **style | {"ms": size})
            if not any(map(len, found)):
                is_open = phase.available or axes is row[1]
                say(axes, "None" if is_open else f"The supplier{gap}is down")
    for axis, ends in (("x", panels[0, 0].get_xlim()), ("y", panels[0, 0].get_ylim())):
        panels[0, 0].set(**{f"{axis}lim": (min(ends[0], 0) - 0.5, ends[1] + 0.5)})
    plain_ticks(panels[0, 0].xaxis, whole=True, most=3 if place.is_narrow else 6)
    plain_ticks(panels[0, 0].yaxis, whole=True, most=4)
    return sheet.finish(mark_keys(listed))
