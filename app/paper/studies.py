"""The figures of the two studies that the paper does not have."""

from __future__ import annotations

import statistics

from matplotlib.figure import Figure

from qrgap.paper.style import legend, log_axis, panels
from qrgap.plots.palette import BLUE, COLOURS, GREY, MARKERS, VERMILION, key
from qrgap.validation.paper.audit import Audited
from qrgap.validation.paper.instances import true_gap
from qrgap.validation.paper.settings import SETTINGS, HeuristicRun, Setting
from qrgap.validation.paper.shapes import RULES, SHAPES, STUDIED, Simulated


def _setting_label(setting: Setting) -> str:
    label = f"from {setting.start}, step {setting.step}, p = {setting.p:g}"
    if setting.objective != "exact":
        return f"defaults, {setting.objective} objective"
    if not setting.unit_step:
        return "defaults, without the step of 1"
    return f"defaults: {label}" if setting == Setting() else label


def settings_figure(runs: list[HeuristicRun], audited: list[Audited]) -> Figure:
    """Return each instance's gap under each setting of Algorithm 1."""
    printed = (entry.gap for entry in audited if entry.printed.method == "heuristic")
    rows = {"the paper's printed rules": [true_gap(gap) for gap in printed]}
    for setting in SETTINGS:
        rows[_setting_label(setting)] = [true_gap(r.gap) for r in runs if r.setting == setting]
    figure, ((axes,),) = panels("Algorithm 1, reconstructed: true gap by setting", 1, 1, 6.4)
    for row, gaps in enumerate(rows.values()):
        # Spread by position in the table, so that equal gaps do not hide each other.
        ys = [row + (index % 9 - 4) / 18 for index in range(len(gaps))]
        axes.plot(gaps, ys, "o", color=BLUE if row else GREY, markersize=3, alpha=0.6, mew=0)
        axes.plot(statistics.fmean(gaps), row, "D", color=VERMILION, mec="white", markersize=8)
    axes.set_xscale("symlog", linthresh=1e-4, linscale=0.6)
    ticks = (0, 1e-4, 1e-3, 0.01, 0.1, 1, 10)
    axes.set_xticks(ticks, [f"{100 * tick:,g}%" for tick in ticks])
    axes.set_yticks(range(len(rows)), list(rows), fontsize=9)
    axes.set(xlabel="Gap (linear up to 0.01%)", xlim=(-2e-5, 60), ylim=(len(rows) - 0.4, -0.6))
    legend(figure, [key("an instance", BLUE, "o", "", ms=3), key("mean", VERMILION, "D", "")])
    return figure


def shapes_figure(simulated: list[Simulated]) -> Figure:
    """Return each rule's simulated cost under each shape of up and down times."""
    title = "Rules chosen for exponential times, simulated under other up and down times"
    figure, axes = panels(title, 1, len(STUDIED), 5.4, sharex=True, sharey=True)
    for each in simulated:
        panel, series = axes[0, STUDIED.index(each.instance)], RULES.index(each.method)
        y, colour = SHAPES.index(each.shape) + (series - 1) / 5, COLOURS[series]
        if each.cost.interval:
            panel.plot(each.cost.interval, (y, y), color="black", linewidth=1, zorder=3)
        face = colour if each.cost.interval else "white"
        panel.plot(each.cost.cost, y, MARKERS[series], color=colour, mfc=face, markersize=5.5)
    for panel, instance in zip(axes.flat, STUDIED, strict=True):
        panel.set_title(f"(K/h, μ, λ, α) = {instance}", fontsize=10)
        panel.set_xlabel("Cost per year")
    log_axis(axes[0, 0], "x", (25, 50, 100, 200))
    axes[0, 0].set_yticks(range(len(SHAPES)), [f"{s.kind}, cv {s.cv:g}" for s in SHAPES])
    axes[0, 0].invert_yaxis()
    names = ("optimal if exponential", *RULES[1:])
    entries = [key(*entry, "") for entry in zip(names, COLOURS, MARKERS, strict=False)]
    open_marker = key("no interval", GREY, "o", "", mfc="white")
    legend(figure, [*entries, key("95% interval", "black"), open_marker])
    return figure
