"""The plots of a result, by the names that ``--plot-kind`` takes."""

from __future__ import annotations

from collections.abc import Callable

from matplotlib.figure import Figure

from qrgap.plots.bounds import plot_bounds
from qrgap.plots.costs import plot_costs
from qrgap.plots.distribution import plot_distribution
from qrgap.plots.gap import plot_gap
from qrgap.plots.policy import plot_policy

PLOTS: dict[str, Callable[..., Figure]] = {
    "policy": plot_policy,
    "gap": plot_gap,
    "distribution": plot_distribution,
    "costs": plot_costs,
    "bounds": plot_bounds,
}
