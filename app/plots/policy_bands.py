"""Policies in bands: in each phase, a bar over the stocks that order, and a line to the target."""

from __future__ import annotations

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.ctmc.action_table import OrderBand
from qrgap.ctmc.record import SystemRecord
from qrgap.plots.canvas import FAINT, FONT, Style, plain, plain_ticks, tidy
from qrgap.plots.palette import GREY, key
from qrgap.plots.sheets import Heading, Placement, PlotSheet
from qrgap.plots.subjects import Subject

_MOST_LABELLED = 2  # More bands in one line are only counted.
_BELOW = 0.36  # How far a top-up stands below its policy's line. Policies are 1 apart.
_BAR: Style = {"linewidth": 6, "solid_capstyle": "butt"}
_TOP_UP: Style = {"linewidth": 3, "solid_capstyle": "butt", "alpha": 0.45}
_TARGETS: dict[str, Style] = {
    "primary": {"marker": "o", "markersize": 6},
    "secondary": {"marker": "D", "markersize": 5.5, "markerfacecolor": "white", "mew": 1.4},
}


def draw_bands(
    place: Placement,
    heading: Heading,
    subjects: Sequence[Subject],
    bands: Sequence[Sequence[OrderBand]],
    record: SystemRecord,
) -> Figure:
    """Return one panel, with a line for each phase and policy. `bands` are by policy."""
    phase_count = len(record.phase_names)
    pitch = len(subjects) + 0.9  # From one phase's first line to the next one's.
    line_height = 0.28 if place.is_narrow else 0.21
    sheet = PlotSheet(place, heading, 0.95 + max(line_height * pitch, 0.5) * phase_count)
    axes = sheet.panels()[0, 0]
    # The caller's figure may have no room for words beside the axes, or none at all.
    words_inside = place.is_narrow or place.ax is not None
    has_words = place.ax is None or place.height - 1.2 > 0.2 * pitch * phase_count
    drawn: list[OrderBand] = []
    for line, (subject, own) in enumerate(zip(subjects, bands, strict=True)):
        for row, in_phase in enumerate(_bands_by_phase(own, record)):
            _draw_line(axes, row * pitch + line, in_phase, subject.style["color"])
            if has_words:
                _write_words(axes, row * pitch + line, in_phase, words_inside)
            drawn += in_phase

    stock_label = "Stock (units)"
    if any(band.to_stock < 0 for band in drawn):
        stock_label += ",\n" if place.is_narrow else ", "
        stock_label += "with −1 for a demand that finds none"
    tidy(axes, stock_label, "Supplier's phase", grid="x")
    plain_ticks(axes.xaxis, whole=True, most=4 if place.is_narrow else 6)
    middles = [row * pitch + (len(subjects) - 1) / 2 for row in range(phase_count)]
    axes.set_yticks(middles, [_phase_label(name, record, place) for name in record.phase_names])
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(middles[-1] + pitch / 2, middles[0] - pitch / 2)
    for middle in middles[:-1]:
        axes.axhline(middle + pitch / 2, color=FAINT, linewidth=1.5, zorder=0)
    return sheet.finish(_legend(subjects, drawn))


def _bands_by_phase(bands: Sequence[OrderBand], record: SystemRecord) -> list[list[OrderBand]]:
    """Return each phase's bands, with a top-up only where it can happen and adds an order."""
    unavailable = (rates for rates in record.phase_rates.values() if not rates.available)
    after_an_outage = {phase for rates in unavailable for phase in rates.changes}
    by_phase: dict[str, list[OrderBand]] = {phase: [] for phase in record.phase_names}
    for band in bands:
        if band.from_stock < 0 <= band.to_stock:  # The policy orders before stock can reach −1.
            band = band._replace(from_stock=0)
        own = by_phase[band.phase]
        if not band.after_recovery or (
            band.phase in after_an_outage and band._replace(after_recovery=False) not in own
        ):
            own.append(band)
    return list(by_phase.values())


def _draw_line(axes: Axes, y: float, bands: Sequence[OrderBand], colour: str) -> None:
    """Draw one policy's bands in one phase."""

    def draw_spans(spans: list[tuple[float, float]], height: float, style: Style) -> None:
        # One broken line for all, since a table may have thousands of bands.
        xs = [x for span in spans for x in (*span, math.nan)]
        axes.plot(xs, [height] * len(xs), color=colour, **style)

    def stocks(band: OrderBand) -> tuple[float, float]:
        return band.from_stock - 0.5, band.to_stock + 0.5

    ordinary = [band for band in bands if not band.after_recovery]
    draw_spans([stocks(band) for band in bands if band.after_recovery], y + _BELOW, _TOP_UP)
    draw_spans([stocks(band) for band in ordinary], y, _BAR)
    draw_spans([(band.to_stock, band.up_to) for band in ordinary], y, {"linewidth": 1})
    starts = [band.from_stock for band in ordinary]  # On a wide scale, a short band would vanish.
    axes.plot(starts, [y] * len(starts), "|", color=colour, ms=6, mew=2)
    for supplier, style in _TARGETS.items():
        targets = [band.up_to for band in ordinary if band.supplier == supplier]
        axes.plot(targets, [y] * len(targets), color=colour, linestyle="", zorder=3, **style)


def _band_words(band: OrderBand) -> str:
    if band.after_recovery:
        return "and on recovery"
    if band.from_stock > 0:
        return f"{band.from_stock:,} to {band.to_stock:,}: up to {band.up_to:,}"
    if band.up_to == band.to_stock + 1:
        return f"keep at {band.up_to:,}"
    if band.to_stock < 0:
        return f"demand at 0: up to {band.up_to:,}"
    return f"{'at' if band.to_stock == 0 else '≤'} {band.to_stock:,}: up to {band.up_to:,}"


def _write_words(axes: Axes, y: float, bands: Sequence[OrderBand], inside: bool) -> None:
    """Put the bands' numbers above their line if `inside`, and otherwise to the right of it."""
    text = f"{len(bands):,} different orders"
    if len(bands) <= _MOST_LABELLED:
        text = "; ".join(map(_band_words, bands)).replace("; and", ", and")
    transform = axes.get_yaxis_transform()
    if inside:
        axes.text(0.04, y - 0.17, text, va="bottom", size=FONT - 2, transform=transform)
    else:
        axes.text(1.01, y, text, va="center", size=FONT - 1, transform=transform)


def _phase_label(phase: str, record: SystemRecord, place: Placement) -> str:
    label = plain(phase, 10 if place.is_narrow else 16, 2)
    return f"{label}\n(does not recur)" if phase in record.transient_phases else label


def _legend(subjects: Sequence[Subject], drawn: Sequence[OrderBand]) -> list[Artist]:
    entries: list[Artist] = [key(each.label(), each.style["color"], lw=3) for each in subjects]
    entries.append(key("orders at these stocks", GREY, **_BAR))
    if any(band.after_recovery for band in drawn):
        entries.append(key("tops up on recovery", GREY, **_TOP_UP))
    for supplier, style in _TARGETS.items():
        if any(band.supplier == supplier for band in drawn):
            entries.append(key(f"up to here, from the {supplier}", linewidth=1, **style))
    return entries
