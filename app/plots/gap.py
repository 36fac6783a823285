"""Each policy's gap, split by cause.

The *gap* is a policy's cost over the optimal cost, less 1. A cause is a `Mistake`: one kind of
departure from the optimal decisions, with what it costs. A *subject* is a policy with its gap and
its style, and the optimal one has no gap.
"""

from __future__ import annotations

import textwrap
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.inputs.errors import ConvergenceError
from qrgap.ctmc.mistakes import ABOVE_THE_TARGET, Mistake
from qrgap.ctmc.numerics.formatting import ceiling, number
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.plots.canvas import FONT, own_settings, plain, plain_ticks, say, tidy
from qrgap.plots.sheets import Heading, PlotSheet, Width, place_of
from qrgap.plots.subjects import Result, Subject, caveats, subjects_of, view_to_plot
from qrgap.policies.explanation import explain, mistake_text

_MOST_BARS = 8
# The narrower a journal's figure, the more lines a label takes, and the fewer bars fit a page.
_BARS_PER_INCH = 2.6
# `explain` is exact only to 1e-8 of the cost, so a part below this share has no sure digits.
_LEAST_SURE_SHARE = 1e-6


class _Causes(NamedTuple):
    """The cost of each cause of one policy's gap, or the reason why there are none to show."""

    bars: list[tuple[str, float]]
    reason: str = ""


def _mistake_label(mistake: Mistake) -> str:
    if mistake.kind == ABOVE_THE_TARGET:
        return "serves more than the target"
    if mistake.action is None:
        return f"{plain(mistake.phase, 24)}: orders {mistake_text(mistake)}"
    phase = f"{plain(mistake.phase, 14)}, " if mistake.phase else ""
    return f"{phase}after {plain(mistake.event, 18)}: {plain(mistake.action, 18)}, {mistake.kind}"


def _causes_of(system: AnySystem, subject: Subject, most_bars: int) -> _Causes:
    """Return the costliest causes of a policy's gap, with the rest summed in the last bar."""
    if subject.gap is None:
        return _Causes([], "There is no policy to compare with the optimum.")
    if not subject.gap.meets_target:
        return _Causes([], "This policy misses the fill rate target, so it has no gap.")
    if subject.gap.is_optimal:
        return _Causes([], "This policy is optimal, so there is no gap to split.")
    try:
        mistakes = explain(system, subject.policy).mistakes
    except ConvergenceError:
        return _Causes([], "Rounding prevents this gap from being split.")
    if not mistakes:
        return _Causes([], "This policy makes no mistake above rounding error.")
    bars = [(_mistake_label(mistake), mistake.cost) for mistake in mistakes]
    if len(bars) > most_bars:
        rest = bars[most_bars - 1 :]
        bars[most_bars - 1 :] = [(f"{len(rest)} other causes", sum(cost for _, cost in rest))]
    return _Causes(bars)


def _bar_text(size: float, least_sure: float) -> str:
    """Return a bar's size as text, or "< x" if it is below `least_sure`, rounded up to x."""
    least = ceiling(least_sure, 1)
    if size < float(least):
        return f"< {least}"
    return number(size, 3 if size < 1000 else 6)


@own_settings()
def plot_gap(
    result: Result, *, ax: Axes | None = None, width: Width = None, captions: bool = True
) -> Figure:
    """Plot each policy's gap, split by place and by kind of mistake as `explain` splits it.

    Where the gap is undefined, the excess cost is split instead.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model, Network or System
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
    place, view = place_of(ax, width, captions), view_to_plot(result)
    optimum, subjects = view.optimum, subjects_of(view)
    subjects = subjects[1:] or subjects
    most_bars = _MOST_BARS
    if width is not None:
        most_bars = min(most_bars, max(3, int(_BARS_PER_INCH * place.width) // len(subjects)))
    all_causes = [_causes_of(optimum.system, subject, most_bars) for subject in subjects]

    label_letters = 200 if place.shows_title else int(7 * place.width)
    title_letters = int(13 * place.width)
    labels = (label for causes in all_causes for label, _ in causes.bars)
    label_lines = max((len(textwrap.wrap(label, label_letters)) for label in labels), default=1)
    rows = [len(causes.bars) or 1 for causes in all_causes]
    height = 0.8 + 0.4 * len(rows) + (0.13 + 0.14 * label_lines) * sum(rows)
    notes = caveats(optimum, shows_gaps=bool(view.gaps))
    sheet = PlotSheet(place, Heading(view.record.name, "The gap by cause", notes), height)

    scale, unit, x_label = 1.0, "", "Excess cost per unit of time"
    if optimum.lower_bound > 0 and optimum.is_tight:
        scale, unit, x_label = 100 / optimum.cost, "%", "Excess cost (% of the optimal cost)"
    lowest_with_bars = None
    panels = sheet.panels(len(subjects), 1, "x", rows)[:, 0]
    for axes, subject, (bars, reason) in zip(panels, subjects, all_causes, strict=True):
        title = textwrap.fill(subject.label(), title_letters)
        tidy(axes, grid="x").set_title(title, fontsize=FONT, loc="right")
        if subject.gap is None or not bars:
            letters = title_letters // 2 if place.is_narrow else title_letters
            say(axes, textwrap.fill(reason, letters))
            axes.set_axis_off()
            continue
        sizes = [scale * cost for _, cost in bars]
        drawn = axes.barh(range(len(bars)), sizes, 0.65, color=subject.style["color"])
        least_sure = scale * _LEAST_SURE_SHARE * subject.gap.cost
        texts = [_bar_text(size, least_sure) + unit for size in sizes]
        axes.bar_label(drawn, texts, padding=3, size=FONT - 1)
        axes.set_yticks(range(len(bars)), [textwrap.fill(name, label_letters) for name, _ in bars])
        axes.set_ylim(len(bars) - 0.4, -0.6)
        axes.set_xmargin(0.4 if place.is_narrow else 0.14)
        lowest_with_bars = axes
    if lowest_with_bars is not None:
        alignment = "right" if place.is_narrow else "center"
        lowest_with_bars.set_xlabel(x_label, fontsize=FONT, loc=alignment)
        lowest_with_bars.tick_params(labelbottom=True)
        plain_ticks(lowest_with_bars.xaxis, most=4 if place.is_narrow else 6)
    return sheet.finish()
