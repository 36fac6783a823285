"""Each policy's gap, split by cause."""

from __future__ import annotations

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.inputs.errors import ConvergenceError
from qrgap.ctmc.mistakes import ABOVE_THE_TARGET, Mistake
from qrgap.ctmc.numerics.formatting import ceiling, number
from qrgap.plots.canvas import FONT, own_settings, plain, plain_ticks, say, tidy
from qrgap.plots.sheets import PlotSheet, Width, place_of
from qrgap.plots.subjects import Result, Subject, comparison_of, scope_note, subjects
from qrgap.policies.comparison import Comparison
from qrgap.policies.explanation import explain, mistake_text
from qrgap.policies.optimal import optimum_view

_MOST_BARS = 8
# The narrower a journal's figure, the more lines a label takes, and the fewer bars fit a page.
_BARS_PER_INCH = 2.6


def _name(mistake: Mistake) -> str:
    if mistake.kind == ABOVE_THE_TARGET:
        return "serves more than the target"
    if mistake.action is None:
        return f"{plain(mistake.phase, 24)}: orders {mistake_text(mistake)}"
    phase = f"{plain(mistake.phase, 14)}, " if mistake.phase else ""
    return f"{phase}after {plain(mistake.event, 18)}: {plain(mistake.action, 18)}, {mistake.kind}"


def _causes(comparison: Comparison, subject: Subject, most: int) -> list[tuple[str, float]] | str:
    """Return the cost of each cause, in `most` bars at most, or why there are none to show."""
    if subject.gap is None:
        return "There is no policy to compare with the optimum."
    if not subject.gap.meets_target:
        return "This policy misses the fill rate target, so it has no gap."
    if subject.gap.is_optimal:
        return "This policy is optimal, so there is no gap to split."
    try:
        mistakes = explain(comparison.model, subject.policy).mistakes
    except ConvergenceError:
        return "Rounding prevents this gap from being split."
    causes = [(_name(mistake), mistake.cost) for mistake in mistakes]
    if len(causes) > most:
        rest = causes[most - 1 :]
        causes[most - 1 :] = [(f"{len(rest)} other causes", sum(cost for _, cost in rest))]
    return causes or "This policy makes no mistake above rounding error."


@own_settings()
def plot_gap(
    result: Result, *, ax: Axes | None = None, width: Width = None, captions: bool = True
) -> Figure:
    """Plot each policy's gap, split by place and by kind of mistake as `explain` splits it.

    Where the gap is undefined, the excess cost is split instead.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model or System
        A model or a system is compared first.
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
    >>> figure = qrgap.plot_gap(qrgap.compare(model, ["naive"]))
    """
    place, comparison = place_of(ax, width, captions), comparison_of(result)
    optimal, listed = comparison.optimal, subjects(comparison)
    listed = listed[1:] or listed
    fitting = max(3, int(_BARS_PER_INCH * place.width) // len(listed))
    most = min(_MOST_BARS, fitting) if width is not None else _MOST_BARS
    found = [_causes(comparison, subject, most) for subject in listed]
    rows = [1 if isinstance(causes, str) else len(causes) for causes in found]
    letters, across = 200 if place.shows_title else int(7 * place.width), int(13 * place.width)
    names = (name for causes in found if not isinstance(causes, str) for name, _ in causes)
    pitch = 0.13 + 0.14 * max((len(textwrap.wrap(name, letters)) for name in names), default=1)
    sheet = PlotSheet(
        place,
        "The gap by cause",
        optimal.model.name,
        0.8 + sum(0.4 + pitch * n for n in rows),
        note=scope_note(optimal, bool(comparison.gaps)),
    )
    panels = sheet.panels(len(listed), 1, "x", rows)[:, 0]
    relative = optimal.lower_bound > 0 and optimum_view(optimal).is_tight
    scale, unit = (100 / optimal.cost, "%") if relative else (1.0, "")
    last = None
    for axes, subject, causes in zip(panels, listed, found, strict=True):
        tidy(axes, grid="x").set_title(
            textwrap.fill(subject.label, across), fontsize=FONT, loc="right"
        )
        if isinstance(causes, str):
            say(axes, textwrap.fill(causes, across // (1 + place.is_narrow)))
            axes.set_axis_off()
            continue
        sizes, last = [scale * cost for _, cost in causes], axes
        bars = axes.barh(range(len(sizes)), sizes, 0.65, color=subject.style["color"])
        # `explain` is exact only to 1e-8 of the cost, so a smaller part has no sure digits.
        least = ceiling(scale * 1e-6 * subject.gap.cost, 1) if subject.gap else "0"
        texts = [
            (number(size, 3 if size < 1000 else 6) if size >= float(least) else f"< {least}") + unit
            for size in sizes
        ]
        axes.bar_label(bars, texts, padding=3, size=FONT - 1)
        axes.set_yticks(range(len(sizes)), [textwrap.fill(name, letters) for name, _ in causes])
        axes.set_ylim(len(sizes) - 0.4, -0.6)
        axes.set_xmargin(0.4 if place.is_narrow else 0.14)
    if last is not None:
        text = "Excess cost (% of the optimal cost)" if relative else "Excess cost per unit of time"
        last.set_xlabel(text, fontsize=FONT, loc="right" if place.is_narrow else "center")
        last.tick_params(labelbottom=True)
        plain_ticks(last.xaxis, most=4 if place.is_narrow else 6)
    return sheet.finish()
