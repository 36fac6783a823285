"""What the sites of a network cost if each goes alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.numerics.formatting import estimate, percent_estimate
from qrgap.ctmc.systems.network import checked_network
from qrgap.policies.gap import gap_figures
from qrgap.policies.optimal import Solution, solve
from qrgap.policies.view import AloneView


@dataclass(frozen=True, eq=False)
class Alone(Displayed):
    """Each site on its own optimal policy, with no transfers.

    Attributes
    ----------
    cost, lower_bound, upper_bound : float
        The sum of the sites' optimal costs, and an interval proved to contain it.
    excess_cost : float
        What transfers save: `cost` less the network's optimum.
    gap, gap_bounds
        `cost` over the network's optimum, less 1, and an interval proved to contain that.
    sites : mapping of str to Solution
    """

    cost: float
    lower_bound: float
    upper_bound: float
    excess_cost: float
    gap: float | None
    gap_bounds: tuple[float, float] | None
    sites: Mapping[str, Solution] = field(repr=False)

    def _card(self) -> Card:
        every: list[tuple[str, Solution | Alone]] = [*self.sites.items(), ("all sites", self)]
        rows = [[name, estimate(own.cost, own.lower_bound, own.upper_bound)] for name, own in every]
        gap = percent_estimate(self.gap, self.gap_bounds)
        return Card(
            rows=[["Alone", "Cost"], *rows], notes=[f"Gap to the network's optimum: {gap}."]
        )


def alone_view(alone: Alone) -> AloneView:
    """Return all that outputs may show of `alone`."""
    return AloneView(
        alone.cost,
        alone.lower_bound,
        alone.upper_bound,
        alone.excess_cost,
        alone.gap,
        alone.gap_bounds,
        {name: own.cost for name, own in alone.sites.items()},
    )


def going_alone(optimal: Solution) -> Alone:
    """Return the cost of the sites alone, beside the optimum of their network."""
    models = checked_network(optimal.model).models
    sites = {name: solve(model, tolerance=optimal.tolerance) for name, model in models.items()}
    cost = math.fsum(own.cost for own in sites.values())
    low = math.nextafter(math.fsum(own.lower_bound for own in sites.values()), 0.0)
    high = math.fsum(own.upper_bound for own in sites.values())
    if high > 0:  # A sum of 0 is exact.
        high = math.nextafter(high, math.inf)
    return Alone(cost, low, high, *gap_figures(cost, low, high, optimal), sites)
