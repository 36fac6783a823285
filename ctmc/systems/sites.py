"""A `Network` as a system. The state is each site's stock, and the phase.

A *phase* is a state of the primary supplier, and the *box* is the finite set of states that is
solved. W stands for the relative values. A state's *drift* is its cost rate plus the expected rate
of change of W, and the least drift bounds the optimal cost from below. The *boundary* is the states
of the box with a stock above N.

No ceiling. The box holds each stock up to N + 1, and W is flat above N. A state's *image* has each
stock cut down to the box. A site that is past the box can give or take stock without changing its
image, which the box's own transfers cannot do. So the lower bound is for a system with one more
choice. Call a state *high* if its stocks add up to more than N. From a high state, after the
orders, it may make a *boundary jump* to any other high state. That costs one transfer's fixed
cost, and the unit cost for each unit by which a stock rises. Falls are free.

Let V be the least cost of deciding in this system, plus W. Give a real state the value Φ = W if no
stock is above N, and otherwise the V of its image. Then no drift is below the box's least:

- Any real decision, plus Φ, costs at least the V of the image that it starts from. If it stays in
  the box, it is among the choices. If not, its orders lead to a high state. Orders that are no
  larger lead to that state's image, and a jump does the work of its transfers for no more.
- Where Φ is a V, a second decision follows the first, and gains nothing. In a high state a jump
  costs no more than transfers, two jumps or two orders merge, and an order can go before a jump.
- A demand or an expiry at a site above N leads to a high state that its image can match, so it
  adds 0 or more to the drift. The boundary leaves such events out. The other events lead to the
  same images as on the boundary, the cost rate is no lower, and Φ is at most W.

The upper bound is for a policy that never jumps, and never rests on the boundary.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS
from qrgap.ctmc.description import Averages, BoundaryJump, Coarser, Description
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import MAX_STATES
from qrgap.ctmc.numerics.arithmetic import EPSILON, Floats, Numbers
from qrgap.ctmc.record import SHARING_RULE, SystemRecord
from qrgap.ctmc.system import Action, Event, Quantity, System
from qrgap.ctmc.systems.model_keys import WITHOUT_RATES
from qrgap.ctmc.systems.network import Network, Site, order_of, stock_of, transfer_of
from qrgap.ctmc.systems.phases import alike_phases
from qrgap.ctmc.systems.shelf import ShelfFamily
from qrgap.ctmc.tables.grid import States

# By the number of sites: the first size, and that up to which there is no coarser model.
_FIRST_SIZE, _SMALL = {2: 12, 3: 6}, {2: 40, 3: 12, 4: 40, 5: 30}
LARGER_UNIT = 3
_ACTIONS_OF_TWO = 6  # Two sites have four orders and two transfers.


@dataclass(frozen=True)
class NetworkFamily:
    """The network on a box of any size. The size is N, the stock above which W is flat."""

    network: Network
    finer: NetworkFamily | None = None  # The network of which this one is a copy in larger units.

    @cached_property
    def shelves(self) -> dict[str, ShelfFamily]:
        """Each site on its own."""
        return {name: ShelfFamily(model) for name, model in self.network.models.items()}

    @property
    def supply(self) -> ShelfFamily:
        """Any one site, for the phases that all share."""
        return next(iter(self.shelves.values()))

    @property
    def _is_many(self) -> bool:
        """Whether there are so many sites that even a box of 20 a side is near the limit."""
        return len(self.shelves) > 3

    def first_size(self) -> int:
        return _FIRST_SIZE.get(len(self.shelves), 2)

    def next_size(self, size: int, cost: float) -> int:
        """Return the size to try after one that was too small. The optimum is about `cost`."""
        # A coarser network's estimate is near. A given policy, which has no cost yet, has none.
        growth = 1.5 if not cost else 1.3 if self.coarser() is None else 1.1
        return max(math.ceil(growth * size), min(self.least_size(cost), math.ceil(1.6 * size)))

    def least_size(self, cost: float) -> int:
        """Return the stock at which any one site alone costs as much, or else is full."""
        if self._is_many:  # The units that never leave are then much of a small box's cost.
            keeping = sorted(shelf.keeping for shelf in self.shelves.values())
            cost = max(cost - sum(keeping[1:]), keeping[0])
        return max(
            int(min(shelf.least_size(cost) or math.inf, shelf.model.capacity or math.inf))
            for shelf in self.shelves.values()
        )

    def size_holding(self, highest: Mapping[str, int]) -> int:
        """Return a size for a policy whose variables reach the values `highest`."""
        models = self.network.models.items()
        return int(max(min(highest.get(stock_of(n), 0), m.capacity or math.inf) for n, m in models))

    def coarser(self) -> Coarser | None:
        """Return the network in larger units, whose optimum gives a first W, unless it is small."""

        def place(name: str, values: Numbers) -> Numbers:
            return values if name == "phase" else values / LARGER_UNIT

        if (coarse := self.in_larger_units()) is None:
            return None
        return Coarser(NetworkFamily(coarse, self), LARGER_UNIT, place)

    def in_larger_units(self) -> Network | None:
        """Return a like network whose unit is `LARGER_UNIT` of these, unless this one is small."""
        unit, network = LARGER_UNIT, self.network
        if sum(s.rough_size() for s in self.shelves.values()) <= _SMALL[len(self.shelves)]:
            return None
        try:
            sites = [
                Site(
                    name=name,
                    demand_rate=model.demand_rate / unit,
                    holding_cost=model.holding_cost * unit,
                    secondary_fixed_cost=model.secondary_fixed_cost,
                    primary_fixed_cost=model.primary_fixed_cost,
                    secondary_unit_cost=model.secondary_unit_cost * unit,
                    capacity=model.capacity and -(-model.capacity // unit),
                    expiry_rate=model.expiry_rate,
                    waste_cost=model.waste_cost * unit,
                )
                for name, model in network.models.items()
            ]
            per_unit = network.transfer_unit_cost * unit
            return network.replace(sites=sites, capacity=None, transfer_unit_cost=per_unit)
        except InputError:  # A number has left the allowed range.
            return None

    def at(self, size: int) -> Description:
        """Return the system on the box of this size."""
        network, supply, count = self.network, self.supply, len(self.shelves)
        if self.finer is not None and self._is_many and size > count:
            # A copy would fill the memory itself before it showed the network to be too large.
            self.finer.at(count + (size - count) * LARGER_UNIT)
        capacities = {stock_of(n): m.capacity or math.inf for n, m in network.models.items()}
        stocks = {name: range(int(min(most, size + 1)) + 1) for name, most in capacities.items()}
        caps = {name: size for name, most in capacities.items() if most > size + 1}
        variables = stocks | {"phase": range(len(network.all_phases))}
        actions = [*self._orders(), *self._transfers()]
        _check_size(stocks, variables, len(actions))
        system = System(
            variables,
            [*self._losses(caps), *supply.changes()],
            actions,
            cost_rate=dict(self._cost_rates()),
            rests=lambda s: np.all([s[name] >= 1 for name in stocks], axis=0),
            name=network.name,
        )
        roundings = [shelf.rounding.rates for shelf in self.shelves.values()]
        seen = supply.seen()
        return Description(
            system,
            caps=caps,
            full=stocks.keys() - caps.keys(),
            jump=self._jump(size) if caps else None,
            starts=lambda s: np.all([s[name] == 1 for name in stocks], axis=0),
            counted=lambda s: supply.recurs[s.phase],
            rounding=supply.rounding._replace(
                rates=max(roundings), cost_rates=(len(stocks) + 2) * EPSILON
            ),
            labels={"phase": network.phase_names},
            derived={name: seen[name] for name in ("available", "recovered")},
            possible_events=("phase change", "recovery", *(f"{n} expiry" for n in self.shelves)),
        )

    def figures(self, averages: Averages) -> dict[str, float]:
        """Return no fields, since a network adds none to a policy's `Evaluation`."""
        return {}

    def _orders(self) -> Iterator[Action]:
        for site, shelf in self.shelves.items():
            for supplier in SUPPLIERS:
                order = shelf.order(supplier, {stock_of(site): 1})
                yield replace(order, name=order_of(site, supplier))

    def _transfers(self) -> Iterator[Action]:
        """Yield the transfers. Direct ones are cheapest, so their order does not matter."""
        costs = self.network.transfer_fixed_cost, self.network.transfer_unit_cost
        for giver, taker in self.network.routes:
            step = {stock_of(giver): -1, stock_of(taker): 1}
            yield Action(transfer_of(giver, taker), step, True, *costs)

    def _losses(self, caps: Mapping[str, int]) -> Iterator[Event]:
        """Yield each site's demand and expiry. `caps` has N for each stock that can pass it."""
        for site, model in self.network.models.items():
            cap = caps.get(stock_of(site), math.inf)
            yield _loss(site, "demand", model.demand_rate, 0.0, cap)
            if model.expiry_rate:
                yield _loss(site, "expiry", 0.0, model.expiry_rate, cap)

    def _cost_rates(self) -> Iterator[tuple[str, Quantity]]:
        """Yield named cost rates. Waste is paid at its mean rate, so the boundary pays it too."""
        for site, model in self.network.models.items():
            yield f"{site}_holding", _per_unit(site, model.holding_cost)
            if waste := model.expiry_rate * model.waste_cost:
                yield f"{site}_waste", _per_unit(site, waste)

    def _jump(self, size: int) -> BoundaryJump:
        """Return the boundary jump between states whose stocks add up to more than `size`."""
        stocks, unit = [stock_of(site) for site in self.shelves], self.network.transfer_unit_cost
        # With the rises first, the way between two high states passes only high ones.
        rises = [Action(f"raise {name}", {name: 1}, unit_cost=unit) for name in stocks]
        falls = [Action(f"lower {name}", {name: -1}) for name in stocks]
        price = self.network.transfer_fixed_cost
        return BoundaryJump(lambda s: sum(s[name] for name in stocks), size, price, rises + falls)


def network_record(network: Network) -> SystemRecord:
    """Return what outputs need to know about `network`."""
    restated = network
    if (network.cv_up, network.cv_down) != (1, 1):  # The rates that the cvs give are rounded.
        restated = network.replace(phases=network.all_phases, **WITHOUT_RATES)
    return SystemRecord(
        name=network.name,
        family=NetworkFamily(network),
        may_have_ranges=False,
        file_version=3 if network.phases is None and network.recovery_rate is None else 2,
        keys=network.to_dict(),
        restated_keys=restated.to_dict(),
        rule=SHARING_RULE,
        policy_advice=(
            'For a Network, give a qrgap.SharingRule, "sharing-rule", a qrgap.FunctionPolicy, '
            '"optimal" or qrgap.solve(model).policy.'
        ),
        phase_names=network.phase_names,
        transient_phases=network.transient_phases,
        alike_phases=alike_phases(network),
        phases_are_named=network.phases is not None,
        sites=tuple(network.models),
    )


def _loss(site: str, kind: str, rate: float, per_unit: float, cap: float) -> Event:
    """Return the event that takes a unit at `rate` + `per_unit` · stock, at stocks up to `cap`."""
    stock = stock_of(site)
    return Event(
        f"{site} {kind}",
        lambda s: (rate + per_unit * s[stock]) * (s[stock] <= cap),
        lambda s: {stock: s[stock] - 1},
    )


def _per_unit(site: str, cost: float) -> Callable[[States], Floats]:
    """Return the function `cost` · the site's stock."""
    return lambda s: cost * s[stock_of(site)]


def _check_size(stocks: Mapping[str, range], variables: Mapping[str, range], actions: int) -> None:
    # Memory goes by states times actions, and with many sites by their demands too.
    limit = MAX_STATES * _ACTIONS_OF_TWO // actions * 4 // max(4, len(stocks) + 1)
    if (states := math.prod(span.stop for span in variables.values())) > limit:
        raise LimitError(
            f"The network needs stock up to about {max(span[-1] for span in stocks.values()):,} "
            f"or more at a site, or {states:,} states, and the limit for {len(stocks)} sites is "
            f"{limit:,}. Count stock in larger units, such as packs, or give the sites capacities."
        )
