"""The rows of a sample path."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from qrgap.ctmc.systems.network import Network
from qrgap.validation.simulation.order_table import DEMAND, EVENTS, EXPIRY, SUPPLIERS, SUPPLY_EVENTS


class Step(NamedTuple):
    """An event of a sample path, with the phase and the stock after it and after any order.

    If both suppliers were used, `supplier` is "both" and `quantity` is the sum.
    """

    time: float
    event: str
    phase: str
    stock: int
    quantity: int
    supplier: str | None


class SupplyStep(NamedTuple):
    """A `Step` of a model with lead times, stock-outs, batch demand or packs.

    `stock` is what is on hand. The last three are the units that the event itself moved, where
    `unserved` ones were lost or began to wait.
    """

    time: float
    event: str
    phase: str
    stock: int
    quantity: int
    supplier: str | None
    backorders: int
    primary_in_transit: int
    secondary_in_transit: int
    demanded: int
    unserved: int
    delivered: int


def step_of(names: tuple[str, ...], time: float, *counts: float) -> Step | SupplyStep:
    """Return a row of either event loop's path. `names` are the phases'."""
    event, phase, net, primary, secondary, *rest = map(int, counts)
    supplier = (None, *SUPPLIERS, "both")[bool(primary) + 2 * bool(secondary)]
    # A path shows a recovery by its phases alone.
    name = (EVENTS + SUPPLY_EVENTS)[event].replace("recovery", "phase change")
    step = Step(time, name, names[phase], max(net, 0), primary + secondary, supplier)
    return SupplyStep(*step, max(-net, 0), *rest) if rest else step


class SitesStep(NamedTuple):
    """An event in a `Network`, with the stocks after any actions, and each action's units."""

    time: float
    event: str
    phase: str
    stocks: dict[str, int]
    actions: dict[str, int]


class SiteNames:
    """What a network's variables, actions and events are called, in the order of `sites_loop`."""

    def __init__(self, network: Network) -> None:
        self.sites, self.phases = tuple(network.models), network.phase_names
        self.stocks = tuple(f"{site}_stock" for site in self.sites)
        orders = (f"{site}_{supplier}" for site in self.sites for supplier in SUPPLIERS)
        self.actions = (*orders, *map("_to_".join, itertools.permutations(self.sites, 2)))

    @staticmethod
    def is_a_loss(event: int) -> bool:
        """Return whether the event takes a unit from its site."""
        return event in (DEMAND, EXPIRY)

    def event(self, event: int, site: int) -> str:
        """Return an event's name."""
        return f"{self.sites[site]} {EVENTS[event]}" if self.is_a_loss(event) else EVENTS[event]

    def step(self, time: float, *counts: float) -> SitesStep:
        """Return a row of a path."""
        event, site, phase, *rest = map(int, counts)
        name = self.event(event, site)
        stocks = dict(zip(self.stocks, rest, strict=False))
        actions = dict(zip(self.actions, rest[len(stocks) :], strict=True))
        name = "phase change" if name == "recovery" else name
        return SitesStep(time, name, self.phases[phase], stocks, actions)
