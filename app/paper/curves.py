"""Figures 3 to 7, redrawn from the exact optima, with the printed optima beside them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrgap.paper.style import legend, log_axis, panels
from qrgap.plots.palette import COLOURS, MARKERS, key
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.validation.paper.audit import Audited
from qrgap.validation.paper.instances import LEVELS, Instance, Solutions

Quantity = Callable[[Instance, QRPolicy, float], float]
FIXED, MU, DEMAND, ALPHA = LEVELS.values()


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
        self, axes: Axes, xs: Any, run: list[Instance], y: Quantity, series: int, line: str = "-"
    ) -> None:
        colour, marker = COLOURS[series], MARKERS[series]
        exact = [y(i, *self._exact[i]) for i in run]
        printed = [y(i, *self._printed[i]) for i in run]
        axes.plot(xs, exact, color=colour, marker=marker, markersize=3.5, linestyle=line)
        axes.plot(xs, printed, color=colour, marker=marker, ms=8, mfc="none", mew=0.8, ls="")

    @staticmethod
    def _legend(figure: Figure, symbol: str, levels: tuple[int, ...], dashes: bool = False) -> None:
        entries = [
            key(f"{symbol} = {level:,}", colour, marker, markersize=3.5)
            for level, colour, marker in zip(levels, COLOURS, MARKERS, strict=False)
        ]
        if dashes:
            entries += [key(f"α = {ALPHA[0]}"), key(f"α = {ALPHA[1]}", line="--")]
        legend(figure, entries, "Lines: the exact optima. Open markers: the paper's Table 3.")

    def figure_3(self) -> Figure:
        title = "Figure 3. Optimal cost and reorder point against the demand rate"
        figure, axes = panels(title, 2, 3, 6.8, sharex=True, sharey="row")
        quantities: list[Quantity] = [lambda _, __, cost: cost, lambda _, rule, __: rule.r1]
        for column, mu in enumerate(MU):
            for row, y in enumerate(quantities):
                for series, fixed in enumerate(FIXED):
                    for alpha, line in zip(ALPHA, ("-", "--"), strict=True):
                        run = [Instance(fixed, mu, demand, alpha) for demand in DEMAND]
                        self._line(axes[row, column], DEMAND, run, y, series, line)
            axes[0, column].set_title(f"μ = {mu}", fontsize=10)
            axes[1, column].set_xlabel("λ, per year")
        log_axis(axes[0, 0], "x", DEMAND)
        log_axis(axes[0, 0], "y", (10, 30, 100, 300, 1000))
        axes[1, 0].set_yscale("symlog", linthresh=10, linscale=0.5)
        axes[1, 0].set_yticks((0, 10, 100, 1000), ("0", "10", "100", "1,000"))
        axes[1, 0].set(ylim=(-2, 2500), ylabel="R1 (linear up to 10)")
        axes[0, 0].set_ylabel("Cost per year")
        self._legend(figure, "K/h", FIXED, dashes=True)
        return figure

    def _by_fixed_cost(self, number: int, name: str, symbol: str) -> Figure:
        title = f"Figure {number}. Optimal {name}, in years of demand, against K/h"
        figure, axes = panels(title, 2, 3, 6, sharex=True, sharey=True)

        def y(instance: Instance, rule: QRPolicy, _: float) -> float:
            return float(getattr(rule, symbol.lower()) / instance.demand_rate)

        for row, alpha in enumerate(ALPHA):
            for column, mu in enumerate(MU):
                for series, demand in enumerate(DEMAND):
                    run = [Instance(fixed, mu, demand, alpha) for fixed in FIXED]
                    self._line(axes[row, column], FIXED, run, y, series)
                axes[row, column].set_title(f"μ = {mu}, α = {alpha}", fontsize=10)
                axes[1, column].set_xlabel("K/h")
            axes[row, 0].set_ylabel(f"{symbol}/λ")
        log_axis(axes[0, 0], "x", FIXED)
        if symbol == "Q1":
            log_axis(axes[0, 0], "y", (0.001, 0.01, 0.1, 1))
        self._legend(figure, "λ", DEMAND)
        return figure

    def figure_6(self) -> Figure:
        title = "Figure 6. Optimal Q2/EOQ against μ/α"
        figure, axes = panels(title, 1, 3, 4.6, sharex=True, sharey=True)
        for each, demand in zip(axes.flat, DEMAND, strict=True):
            for series, fixed in enumerate(FIXED):
                for alpha, line in zip(ALPHA, ("-", "--"), strict=True):
                    run = [Instance(fixed, mu, demand, alpha) for mu in MU]
                    xs = [mu / alpha for mu in MU]
                    self._line(each, xs, run, lambda i, rule, _: rule.q2 / i.eoq, series, line)
            each.set_title(f"λ = {demand:,}", fontsize=10)
            each.set_xlabel("μ/α")
        log_axis(axes[0, 0], "x", (0.03, 0.1, 0.3, 1, 3))
        axes[0, 0].set(ylim=(0, 1), ylabel="Q2/EOQ")
        self._legend(figure, "K/h", FIXED, dashes=True)
        return figure

    def figures(self) -> Iterator[Figure]:
        """Yield Figures 3 to 7."""
        yield self.figure_3()
        yield self._by_fixed_cost(4, "primary order quantity", "Q1")
        yield self._by_fixed_cost(5, "secondary order quantity", "Q2")
        yield self.figure_6()
        yield self._by_fixed_cost(7, "reorder point", "R1")
