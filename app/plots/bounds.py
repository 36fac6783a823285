"""The plot of the proved bounds on the optimal cost, as they close from iteration to iteration."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qrgap.plots.canvas import own_settings, plain_ticks, say, tidy
from qrgap.plots.palette import BLUE, GREY, VERMILION, key
from qrgap.plots.sheets import Heading, PlotSheet, Width, place_of
from qrgap.plots.subjects import COST, Result, caveats, thinned, view_to_plot
from qrgap.policies.text.figures import optimal_cost_text

_MOST_MARKED = 40  # More iterations get a line without markers.


@own_settings()
def plot_bounds(
    result: Result, *, ax: Axes | None = None, width: Width = None, captions: bool = True
) -> Figure:
    """Plot the proved bounds on the optimal cost after each iteration, and their relative width.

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
    >>> figure = qrgap.plot_bounds(model)
    """
    place, optimum = place_of(ax, width, captions), view_to_plot(result).optimum
    lower, upper = np.array([(each.lower, each.upper) for each in optimum.history]).T
    kept = thinned(lower)
    iterations, lower, upper = kept + 1, lower[kept], upper[kept]
    title = f"Proved bounds on the optimal cost, {optimal_cost_text(optimum)}"
    heading = Heading(optimum.record.name, title, caveats(optimum, shows_gaps=False))
    sheet, (left, right) = PlotSheet.pair(place, heading)
    tidy(left, "" if place.is_narrow else "Iteration", COST)
    tidy(right, "Iteration", "Width ÷ upper bound")
    size = 5 if len(iterations) <= _MOST_MARKED else 0
    entries = [
        *left.plot(iterations, upper, "v--", color=VERMILION, ms=size, label="upper bound"),
        *left.plot(iterations, lower, "^-", color=BLUE, ms=size, label="lower bound"),
    ]
    # Early upper bounds can be so high that they would flatten the rest.
    if upper.max() > 3 * optimum.upper_bound > 0:
        left.set_ylim(-0.1 * optimum.upper_bound, 3 * optimum.upper_bound)
    elif upper.max() - lower.min() < 1e-3 * optimum.cost:
        left.set_ylim(0.999 * optimum.cost, 1.001 * optimum.cost)
    elif upper.max() == 0:
        left.set_ylim(-0.05, 1)
    plain_ticks(left.yaxis)

    apart = np.isfinite(upper) & (upper > lower)
    if apart.any():
        right.set_yscale("log")
        right.yaxis.set_minor_formatter(NullFormatter())
        share = (upper - lower)[apart] / upper[apart]
        right.plot(iterations[apart], share, "o-", color="black", ms=0.8 * size, linewidth=1.2)
        right.axhline(optimum.tolerance, color=GREY, linestyle=":")
        entries.append(key("tolerance", line=":"))
    else:
        right.set_yticks([])
        say(right, "The bounds are equal\nfrom the start.")
    left.set_xlim(0.5 - iterations[-1] / 40, 0.5 + iterations[-1] * 1.025)
    plain_ticks(left.xaxis, whole=True, most=8 if iterations[-1] < 100 else 4)
    return sheet.finish(entries)
