"""The optimal policy beside the others. The form of their decisions chooses the picture.

A *subject* is a policy with its label and style. Its `ActionFlows` are a table of its decisions in
the states that recur, with how often each is made. The *position* is the stock, plus what is in
transit, less backorders. A *phase* is a state of the primary supplier.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.action_table import ActionFlows
from qrgap.ctmc.record import SystemRecord
from qrgap.mdp.engines import engine_for
from qrgap.plots.canvas import own_settings, plain
from qrgap.plots.policy_bands import draw_bands
from qrgap.plots.policy_maps import draw_slice_as_maps, draw_two_sites
from qrgap.plots.policy_marks import draw_by_position, draw_slice_as_marks
from qrgap.plots.sheets import Heading, Placement, Width, place_of
from qrgap.plots.slices import Slice, Values, slice_of, without_needless_events
from qrgap.plots.subjects import Result, Subject, caveats, subjects_of, view_to_plot
from qrgap.policies.view import OptimumView, ResultView

# "bands": the ranges of stock at which a policy orders, in each phase. "two sites": a map of their
# stocks. "position": the position before and after each order. "slice": actions over two variables,
# with the others fixed.
Picture = Literal["bands", "two sites", "position", "slice"]

_ORDERS_TITLE = "When each policy orders, and up to what"
_SITES_TITLE = "Where each policy orders and transfers, by the stocks just after an event"
_FEW_VALUES = 3  # With no more values of y than this, each gets its own panels of marks.


def default_picture(view: ResultView) -> Picture:
    """Return the picture that `plot_policy` draws if no variable is named."""
    optimum = view.optimum
    if optimum.table.bands is not None:
        engine = engine_for(optimum.system)
        if all(engine.run(gap.policy).table().bands is not None for gap in view.gaps):
            return "bands"
    if len(view.record.sites) == 2:
        return "two sites"
    table, _, position = _with_position(optimum.flows, view.record)
    if position is not None and "phase" in table.states:
        return "position"
    return "slice"


@own_settings()
def plot_policy(
    result: Result,
    x: str | None = None,
    y: str | None = None,
    at: Values | None = None,
    *,
    ax: Axes | None = None,
    width: Width = None,
    captions: bool = True,
) -> Figure:
    """Plot the optimal policy and those beside it: where each acts, and how much.

    Where stock and phase settle every order, and no variable is named, bars show the stocks at
    which each policy orders. Other pictures show the states that recur, larger where they are
    frequent. In a model, marks show the position before and after each order. Two sites have a map
    of their stocks for each phase. Otherwise each action has a panel over two variables.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model, Network or System
        A model or a system is compared first.
    x, y : str, optional
        The variables that run. By default they are those with the most values.
    at : mapping, optional
        Values of other variables, and of "event". The rest take the values at which actions are
        most frequent.
    ax : matplotlib.axes.Axes, optional
        Draw here. Its place is divided if the plot has several panels.
    width : float or str, optional
        For a journal: inches, or a length such as "8.4cm". The title is left to your caption.
    captions : bool
        False leaves out the title and the caveats, and keeps their text in ``figure.caption``.

    Returns
    -------
    matplotlib.figure.Figure

    Notes
    -----
    A top-up is a thin bar below its rule, or has its own panel of marks. In a map of two sites,
    dots show the stocks that each decision leads to.

    A panel with no action is left out, and so is a mark a billion times rarer than the largest in
    its panel. A map has at most 120 cells a side, and a cell shows the largest action of its
    states.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> figure = qrgap.plot_policy(model, width="8.4cm")
    """
    place, view = place_of(ax, width, captions), view_to_plot(result)
    optimum, record, subjects = view.optimum, view.record, subjects_of(view)
    heading = Heading(record.name, _ORDERS_TITLE, caveats(optimum, shows_gaps=bool(view.gaps)))
    picture = default_picture(view) if x is None and y is None and at is None else "slice"
    if picture == "bands":
        engine = engine_for(optimum.system)
        bands = [engine.run(subject.policy).table().bands or () for subject in subjects]
        return draw_bands(place, heading, subjects, bands, record)

    if optimum.is_mixed:
        name, style = "optimal mixture's second policy", {"color": "black", "marker": "x"}
        subjects.insert(1, Subject(name, optimum.mixture[1].policy, None, style))
    decisions = _recurring_decisions(optimum, subjects[1:])
    if picture == "position":
        phases = [phase for phase in record.phase_names if phase not in record.transient_phases]
        return draw_by_position(place, heading, subjects, decisions, phases)
    if picture == "two sites":
        heading = heading._replace(title=_SITES_TITLE)
        return draw_two_sites(place, heading, subjects, decisions, record)
    return _draw_slice(place, heading, subjects, slice_of(record, decisions, x, y, at))


def _recurring_decisions(optimum: OptimumView, others: Sequence[Subject]) -> list[ActionFlows]:
    """Return what the optimal policy and then each of the `others` does in the long run."""
    engine = engine_for(optimum.system)
    decisions = [optimum.flows, *(engine.run(subject.policy).flows() for subject in others)]
    return [without_needless_events(_with_position(each, optimum.record)) for each in decisions]


def _with_position(decisions: ActionFlows, record: SystemRecord) -> ActionFlows:
    """Fill in the position where it is itself a variable of the state, as with backorders."""
    if decisions.position is not None or record.stock_outs is None:
        return decisions
    return decisions._replace(position=decisions.table.states.get("position"))


def _draw_slice(
    place: Placement, heading: Heading, subjects: Sequence[Subject], cut: Slice
) -> Figure:
    """Draw the slice `cut` as marks where its y has few values, and otherwise as maps."""
    heading = heading._replace(title=cut.title)
    unused = [
        action
        for action in cut.actions
        if not any(each.table.steps[action].any() for each in cut.decisions)
    ]
    if len(unused) == len(cut.actions):
        return draw_slice_as_marks(place, heading, subjects, cut)
    if unused:
        heading = heading.with_notes(plain(f"Not taken in these states: {', '.join(unused)}.", 120))
    if cut.y is None or len(cut.all_places(cut.y)) <= _FEW_VALUES:
        return draw_slice_as_marks(place, heading, subjects, cut)
    return draw_slice_as_maps(place, heading, subjects, cut)
