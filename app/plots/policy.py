"""The optimal policy beside the rule: when each orders, and up to what."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.decisions import ORDINARY, PRIMARY, SECONDARY, Band, stock_of
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.mdp.engines import engine_for
from qrgap.plots.actions import draw_actions
from qrgap.plots.canvas import FAINT, FONT, own_settings, plain, plain_ticks, tidy
from qrgap.plots.levels import draw_levels
from qrgap.plots.palette import GREY, key
from qrgap.plots.sheets import Placement, PlotSheet, Width, place_of
from qrgap.plots.sites import draw_sites
from qrgap.plots.slices import slice_of
from qrgap.plots.subjects import Result, Subject, comparison_of, scope_note, subjects
from qrgap.policies.comparison import Comparison
from qrgap.policies.kinds.table import TablePolicy
from qrgap.policies.optimal import optimum_view

_MOST_LABELLED = 2
_BAR: dict[str, Any] = {"linewidth": 6, "solid_capstyle": "butt"}
_TOP_UP: dict[str, Any] = {**_BAR, "alpha": 0.3}
_TARGETS: dict[int, dict[str, Any]] = {
    PRIMARY: {"marker": "o", "markersize": 6},
    SECONDARY: {"marker": "D", "markersize": 5.5, "markerfacecolor": "white", "mew": 1.4},
}


def _bands(model: Model, subject: Subject) -> list[list[Band]]:
    """Return each phase's orders in units of stock, with a top-up only where it adds one."""
    phases = model.all_phases
    recovering = {to for p in phases if not p.available for to, rate in p.rates.items() if rate}
    by_phase: list[list[Band]] = [[] for _ in phases]
    for band in subject.policy.decisions(model).bands():
        # An order at stock 0 also covers −1, which the policy then never meets.
        first, last, target = (stock_of(model, n) for n in (band.first, band.last, band.target))
        band = band._replace(first=max(first, min(last, 0)), last=last, target=target)
        own = by_phase[band.phase]
        if band.layer == ORDINARY or (
            phases[band.phase].name in recovering and band._replace(layer=ORDINARY) not in own
        ):
            own.append(band)
    return by_phase


def _words(band: Band) -> str:
    if band.layer != ORDINARY:
        return "and on recovery"
    if band.first > 0:
        return f"{band.first:,} to {band.last:,}: up to {band.target:,}"
    if band.target == band.last + 1:
        return f"keep at {band.target:,}"
    if band.last < 0:
        return f"demand at 0: up to {band.target:,}"
    return f"{'at' if band.last == 0 else '≤'} {band.last:,}: up to {band.target:,}"


def _draw(axes: Axes, y: float, bands: list[Band], colour: str) -> None:
    # One line for each style, broken between bands, since a table may have thousands.
    def spans(ends: list[tuple[float, float]], **style: Any) -> None:
        xs = [x for pair in ends for x in (*pair, float("nan"))]
        axes.plot(xs, [y] * len(xs), color=colour, **style)

    ordinary = [band for band in bands if band.layer == ORDINARY]
    spans([(b.first - 0.5, b.last + 0.5) for b in bands if b.layer != ORDINARY], **_TOP_UP)
    spans([(b.first - 0.5, b.last + 0.5) for b in ordinary], **_BAR)
    spans([(b.last, b.target) for b in ordinary], linewidth=1)
    # On a wide scale, a band of one level would vanish.
    axes.plot([b.first for b in ordinary], [y] * len(ordinary), "|", color=colour, ms=6, mew=2)
    for supplier, style in _TARGETS.items():
        targets = [band.target for band in ordinary if band.supplier == supplier]
        axes.plot(targets, [y] * len(targets), color=colour, linestyle="", zorder=3, **style)


def _label(axes: Axes, y: float, bands: list[Band], is_inside: bool) -> None:
    text = "; ".join(map(_words, bands)).replace("; and", ", and")
    text = text if len(bands) <= _MOST_LABELLED else f"{len(bands):,} different orders"
    look: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "size": FONT - 1 - is_inside}
    if is_inside:
        axes.text(0.04, y - 0.17, text, va="bottom", **look)
    else:
        axes.text(1.01, y, text, va="center", **look)


def has_bands(comparison: Comparison) -> bool:
    """Return whether stock, phase and recovery settle the orders of every policy."""
    if not isinstance(comparison.optimal.policy, TablePolicy):
        return False
    engine = engine_for(comparison.model)
    return all(engine.run(gap.policy).table().bands is not None for gap in comparison.gaps)


def has_levels(comparison: Comparison) -> bool:
    """Return whether the model has lead times, stock-outs, batches or packs."""
    return isinstance(comparison.model, Model) and not comparison.model.is_simple


def has_two_sites(comparison: Comparison) -> bool:
    """Return whether the model is a network whose stocks fit on two axes."""
    return isinstance(comparison.model, Network) and len(comparison.model.models) == 2


@own_settings()
def plot_policy(
    result: Result,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, int | str] | None = None,
    *,
    ax: Axes | None = None,
    width: Width = None,
    captions: bool = True,
) -> Figure:
    """Plot the optimal policy and those beside it: where each acts, and how much.

    Where stock and phase settle every order, and no variable is named, bars show the stocks at
    which each policy orders. In other models, marks show the position before and after each
    order. Two sites have a map of their stocks for each phase. Otherwise each action has a panel
    over two variables.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model, Network or System
        A model or a system is compared first.
    x, y : str, optional
        The variables that run. By default they are those with the most values.
    at : mapping, optional
        Values of other variables, and of "event". The rest take the values that are likeliest
        under the optimal policy.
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
    >>> figure = qrgap.plot_policy(model, width="8.4cm")
    """
    place, comparison = place_of(ax, width, captions), comparison_of(result)
    model, listed = comparison.model, subjects(comparison)
    note = scope_note(comparison.optimal, bool(comparison.gaps))
    if x is None and y is None and at is None and has_bands(comparison):
        return _draw_bands(model, listed, note, place)
    if optimum_view(comparison.optimal).is_mixed:
        style = {"color": "black", "linestyle": ":", "marker": "x"}
        label = "optimal mixture's second policy"
        listed.insert(1, Subject(label, comparison.optimal.mixture[1].policy, None, style))
    if x is None and y is None and at is None and has_levels(comparison):
        return draw_levels(model, listed, note, place)
    if x is None and y is None and at is None and has_two_sites(comparison):
        return draw_sites(model, listed, note, place)
    cut = slice_of(comparison, [subject.policy for subject in listed], x, y, at)
    return draw_actions(cut, listed, model.name, note, place)


def _draw_bands(model: Model, listed: list[Subject], note: str, place: Placement) -> Figure:
    pitch, names = len(listed) + 0.9, model.phase_names
    height = 0.95 + max((0.28 if place.is_narrow else 0.21) * pitch, 0.5) * len(names)
    sheet = PlotSheet(place, "When each policy orders, and up to what", model.name, height, note)
    # The caller's figure may have no room beside the axes.
    is_inside, gap = place.is_narrow or place.ax is not None, "\n" if place.is_narrow else " "
    stock = "Stock (units)" + f",{gap}with −1 for a demand that finds none" * model.allow_empty
    axes = tidy(sheet.panels()[0, 0], stock, "Supplier's phase", grid="x")
    has_room = place.ax is None or place.height - 1.2 > 0.2 * pitch * len(names)
    drawn: list[Band] = []
    for number, subject in enumerate(listed):
        for phase, bands in enumerate(_bands(model, subject)):
            _draw(axes, phase * pitch + number, bands, subject.style["color"])
            if has_room:
                _label(axes, phase * pitch + number, bands, is_inside)
            drawn += bands
    labels = [
        plain(n, 10 if place.is_narrow else 16, 2)
        + "\n(does not recur)" * (n in model.transient_phases)
        for n in names
    ]
    middles = [phase * pitch + (len(listed) - 1) / 2 for phase in range(len(names))]
    axes.set_yticks(middles, labels)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(middles[-1] + pitch / 2, middles[0] - pitch / 2)
    for middle in middles[:-1]:
        axes.axhline(middle + pitch / 2, color=FAINT, linewidth=1.5, zorder=0)
    plain_ticks(axes.xaxis, whole=True, most=4 if place.is_narrow else 6)

    entries: list[Artist] = [key(s.label, s.style["color"], linewidth=3) for s in listed]
    entries.append(key("orders at these stocks", GREY, **_BAR))
    if any(band.layer != ORDINARY for band in drawn):
        entries.append(key("tops up on recovery", GREY, **_TOP_UP))
    for supplier, name in ((PRIMARY, "primary"), (SECONDARY, "secondary")):
        if any(band.supplier == supplier for band in drawn):
            entries.append(key(f"up to here, from the {name}", linewidth=1, **_TARGETS[supplier]))
    return sheet.finish(entries)
