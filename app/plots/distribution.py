"""The long-run distribution of one variable under each policy."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qrgap.ctmc.evaluation import Evaluation
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.states import BoxStates, StateValues
from qrgap.ctmc.systems.model import Model
from qrgap.plots.canvas import own_settings, plain, plain_ticks, tidy
from qrgap.plots.palette import key
from qrgap.plots.sheets import PlotSheet, Width, place_of
from qrgap.plots.slices import checked_variable
from qrgap.plots.subjects import Result, comparison_of, scope_note, subjects, thinned
from qrgap.policies.costs import evaluate
from qrgap.policies.optimal import Solution, optimum_view

_DECADES = 12  # Below the peak, so that a tail of 1e-200 does not flatten the rest.


def _default_variable(shares: StateValues) -> str:
    if "stock" in shares.variables or not isinstance(shares.state_list, BoxStates):
        return "stock"
    ranges = shares.state_list.grid.ranges
    if shares.state_list.grid.description.floors:
        return "position"
    return max(ranges, key=lambda name: len(ranges[name]))


def _marginal(shares: StateValues, name: str) -> tuple[Integers, Floats, list[str]]:
    """Return a variable's values, the chance of each, and their names if they have any."""
    if not isinstance(states := shares.state_list, BoxStates):
        if name == "stock":
            return np.arange(shares.stocks.start, shares.stocks.stop), shares.array.sum(axis=1), []
        return np.arange(len(shares.phases)), shares.array.sum(axis=0), list(shares.phases)
    grid = states.grid
    chance = np.bincount(grid.positions(name, states.cells), shares.array).astype(float)
    labels = np.array(grid.description.labels.get(name, grid.ranges[name]))
    named, held = labels.dtype.kind == "U", np.flatnonzero(chance > 0)
    places = np.arange(held[0], held[-1] + 1)
    return places if named else labels[places], chance[places], labels.tolist() if named else []


def _own(optimal: Solution, policy: Policy) -> Evaluation:
    return (
        optimum_view(optimal).evaluations[0]
        if policy is optimal.policy
        else evaluate(optimal.model, policy)
    )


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
    result : Comparison, Solution, BestInClass, Model or System
        A model or a system is compared first.
    variable : str, optional
        By default "stock" if there is one, and otherwise the variable with the widest range.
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
    place, comparison = place_of(ax, width, captions), comparison_of(result)
    model, listed = comparison.model, subjects(comparison)
    found = [
        (s.gap.evaluation if s.gap else _own(comparison.optimal, s.policy)).distribution
        for s in listed
    ]
    name = _default_variable(found[0]) if variable is None else variable
    checked_variable("variable", name, found[0].variables)
    title, label, value = "Stock", "Stock (units)", "stock"
    if name == "position" and isinstance(model, Model):
        title, label, value = "The position", "Position (units)", "position"
    elif name != "stock":
        title, label, value = f"The distribution of {plain(name)}", plain(name), "value"
    note = scope_note(comparison.optimal, bool(comparison.gaps))
    sheet, (left, right) = PlotSheet.pair(place, f"{title} in the long run", model.name, note)
    if place.is_narrow:
        tidy(left, y="Probability")
        tidy(right, label, "Cumulative")
    else:
        tidy(left, label, f"Probability of this {value}")
        tidy(right, label, f"Probability of at most this {value}")
    entries, least, most = [], 1.0, 0.0
    for subject, shares in zip(listed, found, strict=True):
        values, chance, names = _marginal(shares, name)
        least = min(least, chance[chance >= chance.max() / 10**_DECADES].min())
        most = max(most, chance.max())
        kept, few = thinned(chance), len(chance) <= 40
        style = subject.style | {"linewidth": 1.4, "markersize": 4, "markerfacecolor": "none"}
        if not few:
            style["markevery"] = [int(chance[kept].argmax())]
        left.plot(values[kept], np.where(chance > 0, chance, np.nan)[kept], **style)
        stocks, below = [values[0] - 1, *values[kept]], [0, *np.cumsum(chance)[kept]]
        steps = "steps-post" if len(kept) == len(chance) else "default"
        right.plot(stocks, below, drawstyle=steps, **style | {"marker": "", "markevery": None})
        entries.append(key(subject.label))
        entries[-1].set(**style | {"markevery": None})
    if most > 100 * least:
        left.set(yscale="log", ylim=(least / 2, 2 * most))
        left.yaxis.set_minor_formatter(NullFormatter())
    else:
        left.set_ylim(0, 1.08 * most)
    right.set_ylim(-0.02, 1.02)
    plain_ticks(left.xaxis, whole=True, most=6 if left.get_xlim()[1] < 1e4 else 4)
    if names:
        left.set_xticks(range(len(names)), [plain(each, 12) for each in names])
        for axes in (left, right):
            axes.tick_params(axis="x", labelrotation=90 * (len(names) > 3))
    return sheet.finish(entries)
