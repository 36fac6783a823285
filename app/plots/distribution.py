"""The long-run distribution of one variable under each policy.

A *subject* is a policy with its label and style. The *position* is the stock, plus what is in
transit, less backorders, and a *phase* is a state of the primary supplier.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.record import SystemRecord
from qrgap.ctmc.states import StateValues
from qrgap.plots.canvas import Style, own_settings, plain, plain_ticks, tidy
from qrgap.plots.palette import key
from qrgap.plots.sheets import Heading, PlotSheet, Width, place_of
from qrgap.plots.slices import checked_variable
from qrgap.plots.subjects import Result, caveats, subjects_of, thinned, view_to_plot

_DECADES = 12  # Below the peak, so that a tail of 1e-200 does not flatten the rest.
_MOST_MARKED = 40  # A curve over more values has a marker only at its peak.
_WIDEST_LINEAR = 100  # Probabilities that differ by more than this factor get a logarithmic axis.


def _default_variable(distribution: StateValues, record: SystemRecord) -> str:
    """Return the stock, or else a model's position, or else the variable with the most values."""
    if "stock" in distribution.variables:
        return "stock"
    if "position" in distribution.variables and record.stock_outs is not None:
        return "position"
    return max(distribution.variables, key=lambda name: len(distribution.sums_by(name)[0]))


def _marginal(
    distribution: StateValues, variable: str, names: Sequence[str]
) -> tuple[Integers, Floats]:
    """Return a variable's values, or else the places of its `names`, and the chance of each."""
    values, chances = distribution.sums_by(variable)
    if names:
        by_name = dict(zip(values.tolist(), chances.tolist(), strict=True))
        return np.arange(len(names)), np.array([by_name.get(name, 0.0) for name in names])
    occurring = np.flatnonzero(chances > 0)
    span = slice(occurring[0], occurring[-1] + 1)
    return values[span].astype(np.int64), chances[span]


def _draw_curves(left: Axes, right: Axes, values: Integers, chances: Floats, style: Style) -> None:
    """Draw the chance of each value on the `left`, and the cumulative chance on the `right`."""
    kept = thinned(chances)
    marked = None if len(chances) <= _MOST_MARKED else [int(chances[kept].argmax())]
    left.plot(values[kept], np.where(chances > 0, chances, np.nan)[kept], markevery=marked, **style)
    steps = "steps-post" if len(kept) == len(chances) else "default"
    cumulative = [0, *np.cumsum(chances)[kept]]
    unmarked: Style = style | {"marker": "", "drawstyle": steps}
    right.plot([values[0] - 1, *values[kept]], cumulative, **unmarked)


@own_settings()
def plot_distribution(
    result: Result,
    variable: str | None = None,
    *,
    ax: Axes | None = None,
    width: Width = None,
    captions: bool = True,
) -> Figure:
    """Plot the stationary distribution of a variable under each policy, by value and cumulative.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model, Network or System
        A model or a system is compared first.
    variable : str, optional
        By default the stock or a model's position, and otherwise the variable with the most values.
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
    >>> figure = qrgap.plot_distribution(model)
    """
    place, view = place_of(ax, width, captions), view_to_plot(result)
    record, subjects = view.record, subjects_of(view)
    evaluations = [view.optimum.evaluations[0], *(gap.evaluation for gap in view.distinct_gaps)]
    distributions = [evaluation.distribution for evaluation in evaluations]
    if variable is None:
        variable = _default_variable(distributions[0], record)
    checked_variable("variable", variable, distributions[0].variables)
    if variable == "stock":
        title, label, noun = "Stock", "Stock (units)", "stock"
    elif variable == "position" and record.stock_outs is not None:
        title, label, noun = "The position", "Position (units)", "position"
    else:
        title, label, noun = f"The distribution of {plain(variable)}", plain(variable), "value"
    notes = caveats(view.optimum, shows_gaps=bool(view.gaps))
    heading = Heading(record.name, f"{title} in the long run", notes)
    sheet, (left, right) = PlotSheet.pair(place, heading)
    if place.is_narrow:
        tidy(left, y="Probability")
        tidy(right, label, "Cumulative")
    else:
        tidy(left, label, f"Probability of this {noun}")
        tidy(right, label, f"Probability of at most this {noun}")

    names = record.phase_names if variable == "phase" else ()
    entries, least, most = [], 1.0, 0.0
    for subject, distribution in zip(subjects, distributions, strict=True):
        values, chances = _marginal(distribution, variable, names)
        least = min(least, chances[chances >= chances.max() / 10**_DECADES].min())
        most = max(most, chances.max())
        style = subject.style | {"linewidth": 1.4, "markersize": 4, "markerfacecolor": "none"}
        _draw_curves(left, right, values, chances, style)
        entries.append(key(subject.label()))
        entries[-1].set(**style)
    if most > _WIDEST_LINEAR * least:
        left.set(yscale="log", ylim=(least / 2, 2 * most))
        left.yaxis.set_minor_formatter(NullFormatter())
    else:
        left.set_ylim(0, 1.08 * most)
    right.set_ylim(-0.02, 1.02)
    plain_ticks(left.xaxis, whole=True, most=6 if left.get_xlim()[1] < 1e4 else 4)
    if names:
        left.set_xticks(range(len(names)), [plain(name, 12) for name in names])
        for axes in (left, right):
            axes.tick_params(axis="x", labelrotation=90 if len(names) > 3 else 0)
    return sheet.finish(entries)
