"""The paper's Figures 2 to 7, redrawn, and the figures of the two studies that it does not have.

The paper is Shourabizadeh et al. (2023). An *instance* is its (K/h, μ, λ, α): the secondary
supplier's fixed cost over the holding cost, and the rates of disruption, demand and recovery. A
*rule* orders Q1 from the primary supplier at a stock of R1, and Q2 from the secondary one when
stock runs out in a shortage. *Printed* values are the paper's own. One study varies the *settings*
of its heuristic, Algorithm 1, and the other the *shape* of the up and down times.
"""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import NullLocator
from matplotlib.typing import LineStyleType

from qrgap.ctmc.systems.model import Model
from qrgap.io.writing.atomic import atomic_path
from qrgap.plots.canvas import FAINT, Style
from qrgap.plots.palette import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MARKERS,
    NO_DATE,
    ORANGE,
    TRUE_TYPE,
    VERMILION,
    key,
)
from qrgap.plots.sheets import Panels
from qrgap.policies.costs import chain, evaluate
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.validation.paper.audit import Audited
from qrgap.validation.paper.instances import LEVELS, Instance, Solutions, true_gap
from qrgap.validation.paper.settings import SETTINGS, HeuristicRun, Setting
from qrgap.validation.paper.shapes import RULES, SHAPES, STUDIED, Simulated

# What a curve shows, from an instance, its optimal rule and that rule's cost.
Ordinate = Callable[[Instance, QRPolicy, float], float]
FIXED_COSTS, DISRUPTION_RATES, DEMAND_RATES, RECOVERY_RATES = LEVELS.values()
_RULE_OF_EACH_CASE = {
    "Case 1: Q2 < R1": QRPolicy(3, 2, 3),
    "Case 2: R1 ≤ Q2 ≤ Q1 + R1": QRPolicy(4, 4, 2),
    "Case 3: Q2 > Q1 + R1": QRPolicy(2, 6, 2),
}
_TRANSITIONS: dict[str, tuple[str, str, LineStyleType]] = {
    "demand": ("demand (λ)", GREY, "-"),
    "primary": ("primary order (λ)", BLUE, "-"),
    "secondary": ("secondary order (λ)", VERMILION, "-."),
    "shortage": ("shortage (μ)", ORANGE, ":"),
    "recovery": ("recovery, with any top-up (α)", GREEN, "--"),
}
# Figure 2 is the same for all positive rates.
_MODEL = Model(
    demand_rate=3, disruption_rate=1, recovery_rate=2, holding_cost=1, secondary_fixed_cost=1
)


def _panels(
    title: str,
    rows: int,
    columns: int,
    height: float,
    sharex: bool = False,
    sharey: bool | Literal["row"] = False,
) -> tuple[Figure, Panels]:
    """Return a figure and its axes, by [row, column]."""
    figure = Figure(figsize=(10, height), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color=FAINT)
        each.set_axisbelow(True)
    return figure, axes


def _log_axis(axes: Axes, which: str, ticks: Sequence[float]) -> None:
    """Make the "x" or "y" axis logarithmic, with only these ticks."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(ticks, [f"{tick:,g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())


def _add_legend(figure: Figure, entries: list[Line2D], title: str | None = None) -> None:
    """Put one row of entries below the panels."""
    look: Style = {"frameon": False, "fontsize": 9, "title_fontsize": 9}
    figure.legend(
        handles=entries, title=title, loc="outside lower center", ncols=len(entries), **look
    )


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format of the path's extension."""
    with atomic_path(path) as draft, matplotlib.rc_context(TRUE_TYPE):
        figure.savefig(draft, dpi=130, metadata=NO_DATE[path.suffix])


def _kind_and_bend(start: tuple[int, int], end: tuple[int, int]) -> tuple[str, float]:
    """Return the kind of a transition, and how its arrow bends. A place is (is down, stock)."""
    (was_down, before), (is_down, after) = start, end
    if was_down and not is_down:
        return "recovery", 0.1 if before == after else -0.04
    if is_down and not was_down:
        return "shortage", 0.1
    if after <= before:
        return "demand", 0.0
    bend = 0.77 / (after - before) ** 0.4
    return ("secondary", bend) if is_down else ("primary", -bend)


def _draw_chain(axes: Axes, rule: QRPolicy) -> None:
    """Draw the states of a small rule that recur, and the transitions between them."""
    found, distribution = chain(_MODEL, rule), evaluate(_MODEL, rule).distribution
    places = {
        index: (found.phases.index(state[1]), state[0])
        for index, state in enumerate(found.states)
        if distribution[state] > 0
    }
    for down, stock in places.values():
        box = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": "black"}
        axes.text(down, stock, f"{stock},{'AU'[down]}", ha="center", va="center", bbox=box)
    for source, target in zip(*found.generator.nonzero(), strict=True):
        if source == target or source not in places:
            continue
        start, end = places[source], places[target]
        kind, bend = _kind_and_bend(start, end)
        arrow = FancyArrowPatch(start, end, arrowstyle="-|>", connectionstyle=f"arc3,rad={bend}")
        arrow.set(
            color=_TRANSITIONS[kind][1], linestyle=_TRANSITIONS[kind][2], mutation_scale=11, lw=1.3
        )
        arrow.shrinkA = arrow.shrinkB = 15
        axes.add_patch(arrow)
    axes.set(xlim=(-0.65, 1.8), ylim=(0.6, 6.4))
    axes.set_axis_off()


def figure_2() -> Figure:
    """Return a small rule's transition diagram for each Case, read off its chain."""
    title = "Figure 2. States (stock, Available or Unavailable) and transitions in each Case"
    figure, axes = _panels(title, 1, 3, 5.4)
    for each, (name, rule) in zip(axes.flat, _RULE_OF_EACH_CASE.items(), strict=True):
        each.set_title(f"{name}\n(Q1, Q2, R1) = {rule}", fontsize=10)
        _draw_chain(each, rule)
    _add_legend(
        figure, [key(label, colour, line=line) for label, colour, line in _TRANSITIONS.values()]
    )
    return figure


class Curves:
    """Draws a quantity of the exact optimum as a line, and of the printed one as open markers."""

    def __init__(self, solutions: Solutions, audited: list[Audited]) -> None:
        self._exact = {i: (s.rule(), s.optimal.cost) for i, s in solutions.items()}
        self._printed = {
            entry.instance: (entry.rule, entry.cost)
            for entry in (each.printed for each in audited)
            if entry.method == "optimal"
        }

    def _line(
        self,
        axes: Axes,
        xs: Sequence[float],
        run: list[Instance],
        y: Ordinate,
        series: int,
        line: str = "-",
    ) -> None:
        """Draw `y` over the instances of `run`, in the colour with the number `series`."""
        colour, marker = COLOURS[series], MARKERS[series]
        exact = [y(i, *self._exact[i]) for i in run]
        printed = [y(i, *self._printed[i]) for i in run]
        axes.plot(xs, exact, color=colour, marker=marker, markersize=3.5, linestyle=line)
        axes.plot(xs, printed, color=colour, marker=marker, ms=8, mfc="none", mew=0.8, ls="")

    @staticmethod
    def _legend(figure: Figure, symbol: str, levels: tuple[int, ...], dashes: bool = False) -> None:
        """Add a legend with a colour for each level of `symbol`, and with `dashes` a line per α."""
        entries = [
            key(f"{symbol} = {level:,}", colour, marker, markersize=3.5)
            for level, colour, marker in zip(levels, COLOURS, MARKERS, strict=False)
        ]
        if dashes:
            entries += [key(f"α = {RECOVERY_RATES[0]}"), key(f"α = {RECOVERY_RATES[1]}", line="--")]
        _add_legend(figure, entries, "Lines: the exact optima. Open markers: the paper's Table 3.")

    def figure_3(self) -> Figure:
        """Return the optimal cost and R1 against the demand rate."""
        title = "Figure 3. Optimal cost and reorder point against the demand rate"
        figure, axes = _panels(title, 2, 3, 6.8, sharex=True, sharey="row")
        quantities: list[Ordinate] = [lambda _, __, cost: cost, lambda _, rule, __: rule.r1]
        for column, mu in enumerate(DISRUPTION_RATES):
            for row, y in enumerate(quantities):
                for series, fixed in enumerate(FIXED_COSTS):
                    for alpha, line in zip(RECOVERY_RATES, ("-", "--"), strict=True):
                        run = [Instance(fixed, mu, demand, alpha) for demand in DEMAND_RATES]
                        self._line(axes[row, column], DEMAND_RATES, run, y, series, line)
            axes[0, column].set_title(f"μ = {mu}", fontsize=10)
            axes[1, column].set_xlabel("λ, per year")
        _log_axis(axes[0, 0], "x", DEMAND_RATES)
        _log_axis(axes[0, 0], "y", (10, 30, 100, 300, 1000))
        axes[1, 0].set_yscale("symlog", linthresh=10, linscale=0.5)
        axes[1, 0].set_yticks((0, 10, 100, 1000), ("0", "10", "100", "1,000"))
        axes[1, 0].set(ylim=(-2, 2500), ylabel="R1 (linear up to 10)")
        axes[0, 0].set_ylabel("Cost per year")
        self._legend(figure, "K/h", FIXED_COSTS, dashes=True)
        return figure

    def _by_fixed_cost(self, number: int, name: str, symbol: str) -> Figure:
        """Return Figure 4, 5 or 7: the rule's parameter `symbol` against the fixed cost."""
        title = f"Figure {number}. Optimal {name}, in years of demand, against K/h"
        figure, axes = _panels(title, 2, 3, 6, sharex=True, sharey=True)

        def y(instance: Instance, rule: QRPolicy, _: float) -> float:
            return float(getattr(rule, symbol.lower()) / instance.demand_rate)

        for row, alpha in enumerate(RECOVERY_RATES):
            for column, mu in enumerate(DISRUPTION_RATES):
                for series, demand in enumerate(DEMAND_RATES):
                    run = [Instance(fixed, mu, demand, alpha) for fixed in FIXED_COSTS]
                    self._line(axes[row, column], FIXED_COSTS, run, y, series)
                axes[row, column].set_title(f"μ = {mu}, α = {alpha}", fontsize=10)
                axes[1, column].set_xlabel("K/h")
            axes[row, 0].set_ylabel(f"{symbol}/λ")
        _log_axis(axes[0, 0], "x", FIXED_COSTS)
        if symbol == "Q1":
            _log_axis(axes[0, 0], "y", (0.001, 0.01, 0.1, 1))
        self._legend(figure, "λ", DEMAND_RATES)
        return figure

    def figure_6(self) -> Figure:
        """Return the optimal Q2, as a share of the economic order quantity, against μ/α."""
        title = "Figure 6. Optimal Q2/EOQ against μ/α"
        figure, axes = _panels(title, 1, 3, 4.6, sharex=True, sharey=True)
        for each, demand in zip(axes.flat, DEMAND_RATES, strict=True):
            for series, fixed in enumerate(FIXED_COSTS):
                for alpha, line in zip(RECOVERY_RATES, ("-", "--"), strict=True):
                    run = [Instance(fixed, mu, demand, alpha) for mu in DISRUPTION_RATES]
                    xs = [mu / alpha for mu in DISRUPTION_RATES]
                    self._line(each, xs, run, lambda i, rule, _: rule.q2 / i.eoq, series, line)
            each.set_title(f"λ = {demand:,}", fontsize=10)
            each.set_xlabel("μ/α")
        _log_axis(axes[0, 0], "x", (0.03, 0.1, 0.3, 1, 3))
        axes[0, 0].set(ylim=(0, 1), ylabel="Q2/EOQ")
        self._legend(figure, "K/h", FIXED_COSTS, dashes=True)
        return figure

    def figures(self) -> Iterator[Figure]:
        """Yield Figures 3 to 7."""
        yield self.figure_3()
        yield self._by_fixed_cost(4, "primary order quantity", "Q1")
        yield self._by_fixed_cost(5, "secondary order quantity", "Q2")
        yield self.figure_6()
        yield self._by_fixed_cost(7, "reorder point", "R1")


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
    figure, ((axes,),) = _panels("Algorithm 1, reconstructed: true gap by setting", 1, 1, 6.4)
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
    _add_legend(figure, [key("an instance", BLUE, "o", "", ms=3), key("mean", VERMILION, "D", "")])
    return figure


def shapes_figure(simulated: list[Simulated]) -> Figure:
    """Return each rule's simulated cost under each shape of up and down times."""
    title = "Rules chosen for exponential times, simulated under other up and down times"
    figure, axes = _panels(title, 1, len(STUDIED), 5.4, sharex=True, sharey=True)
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
    _log_axis(axes[0, 0], "x", (25, 50, 100, 200))
    axes[0, 0].set_yticks(range(len(SHAPES)), [f"{s.kind}, cv {s.cv:g}" for s in SHAPES])
    axes[0, 0].invert_yaxis()
    names = ("optimal if exponential", *RULES[1:])
    entries = [key(*entry, "") for entry in zip(names, COLOURS, MARKERS, strict=False)]
    open_marker = key("no interval", GREY, "o", "", mfc="white")
    _add_legend(figure, [*entries, key("95% interval", "black"), open_marker])
    return figure
