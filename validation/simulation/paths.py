"""The rows of a sample path."""

from __future__ import annotations

from typing import NamedTuple

from qrgap.validation.simulation.order_table import EVENTS, SUPPLIERS, SUPPLY_EVENTS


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
