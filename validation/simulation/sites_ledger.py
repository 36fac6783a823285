"""The costs of a run of several sites: each site's own, and those of the transfers."""

from __future__ import annotations

from typing import Any

import numpy as np

from qrgap.ctmc.systems.network import Network
from qrgap.validation.simulation import batches
from qrgap.validation.simulation.estimates import Ledger, SiteLedger
from qrgap.validation.simulation.event_loop import Run
from qrgap.validation.simulation.order_table import NO_ORDER
from qrgap.validation.simulation.paths import SiteNames
from qrgap.validation.simulation.sites_loop import PER_SITE, TRANSFER_UNITS, TRANSFERS
from qrgap.validation.simulation.supplier import Supplier


class NetworkLedger(Ledger):
    """`largest` has about the most units of each action."""

    def __init__(
        self,
        network: Network,
        supplier: Supplier,
        run: Run,
        largest: tuple[int, ...],
        horizon: float,
    ) -> None:
        self.names, self.sites = SiteNames(network), {}
        for i, (name, model) in enumerate(network.models.items()):
            own = run._replace(totals=run.totals[:, PER_SITE * i : PER_SITE * (i + 1)])
            targets = tuple(units or NO_ORDER for units in largest[2 * i : 2 * i + 2])
            self.sites[name] = SiteLedger(model, supplier, [], own, targets, horizon)
        moving = network.transfer_fixed_cost, network.transfer_unit_cost
        prices = np.concatenate([*(site.prices for site in self.sites.values()), moving])
        super().__init__(run, prices, horizon)
        # A transfer also changes where its units are kept, until they are gone.
        units, models = max(largest[2 * len(self.sites) :]), network.models.values()
        keeping = np.ptp([m.holding_cost + m.expiry_rate * m.waste_cost for m in models])
        kept = float(keeping) * units**2 / (2 * min(m.demand_rate for m in models))
        self.transfer_cost = moving[0] + moving[1] * units + kept if units else 0.0

    def actions(self) -> dict[str, tuple[int, float]]:
        orders = {
            f"{name} {words}": (PER_SITE * i + column, cost)
            for i, (name, site) in enumerate(self.sites.items())
            for words, (column, cost) in site.actions().items()
        }
        return orders | {"transfers": (TRANSFERS, self.transfer_cost)}

    def allowances(self) -> dict[str, float]:
        own = {
            f"{name} {doubt}": size
            for name, site in self.sites.items()
            for doubt, size in site.allowances().items()
        }
        return own | self._allowance("transfers", TRANSFERS, self.transfer_cost, 1.0)

    def doubts(self) -> tuple[str, ...]:
        site = next(iter(self.sites.values()))
        return tuple(batches.few_stays(site.model, site.supplier, self.run.entries))

    def parts(self) -> dict[str, float]:
        each = [site.parts() for site in self.sites.values()]
        means = self.totals.sum(axis=0) / self.horizon
        return {key: sum(parts[key] for parts in each) for key in each[0]} | {
            "transfer_cost": float((means * self.prices)[[TRANSFERS, TRANSFER_UNITS]].sum()),
            "transfer_rate": float(means[TRANSFERS]),
        }

    def details(self, doubts: tuple[str, ...]) -> dict[str, Any]:
        return {"path": tuple(self.names.step(*row) for row in self.run.path.tolist())}
