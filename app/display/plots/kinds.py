"""The plots of a result, by the names that ``--plot-kind`` takes."""

from __future__ import annotations

from collections.abc import Callable

from matplotlib.figure import Figure

from qrgap.display.plots.bounds import plot_bounds
from qrgap.display.plots.causes import plot_gap
from qrgap.display.plots.distribution import plot_distribution
from qrgap.display.plots.landscape import plot_costs
from qrgap.display.plots.orders import plot_policy

PLOTS: dict[str, Callable[..., Figure]] = {
    "policy": plot_policy,
    "gap": plot_gap,
    "distribution": plot_distribution,
    "costs": plot_costs,
    "bounds": plot_bounds,
}
