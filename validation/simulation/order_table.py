"""The simulator's form of a policy: the units to order, by the model's variables and the event."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.numerics.arithmetic import Integers

VARIABLES = ("phase", "stock")
PHASE, STOCK = range(len(VARIABLES))
# A recovery is a change from an unavailable phase to an available one.
EVENTS = ("start", "demand", "expiry", "phase change", "recovery")
START, DEMAND, EXPIRY, CHANGE, RECOVERY = range(len(EVENTS))
# These follow in a model with lead times. Add the supplier's number to DELIVERY or STAGE.
SUPPLY_EVENTS = ("primary delivery", "secondary delivery", "primary stage", "secondary stage")
DELIVERY, STAGE = len(EVENTS), len(EVENTS) + 2
SUPPLIERS = ("primary", "secondary")
PRIMARY, SECONDARY = range(len(SUPPLIERS))
NO_ORDER = -1

Units = NDArray[np.int32]


class OrderTable(NamedTuple):
    """Just after `event`, order `units[layers[event], cell, supplier]`.

    The cell is `origin` + Σ value × stride over `VARIABLES`. Events that the policy treats alike
    share a layer.
    """

    units: Units
    layers: Integers
    origin: int
    strides: tuple[int, ...]
    first_stock: int
    # The highest stock to which each supplier's orders lead in the long run, or NO_ORDER.
    targets: tuple[int, ...]


def box_of(phases: int, top: int) -> dict[str, range]:
    """Return each variable's values. Stock −1 is a demand that finds the shelf empty."""
    return {"phase": range(phases), "stock": range(-1, top + 1)}


def no_orders(box: Mapping[str, range], layers: int) -> Units:
    """Return zeros by layer, by each variable's place in its range, and by supplier."""
    return np.zeros((layers, *(len(box[name]) for name in VARIABLES), len(SUPPLIERS)), np.int32)


def packed(
    box: Mapping[str, range],
    units: Units,
    layers: list[int],
    first_stock: int,
    recurrent: list[int],
) -> OrderTable:
    """Return the table of `units`, which has the shape of `no_orders`."""
    strides = tuple(step // units.strides[-2] for step in units.strides[1:-1])
    origin = -sum(box[name].start * step for name, step in zip(VARIABLES, strides, strict=True))
    stock, targets = np.arange(box["stock"].start, box["stock"].stop, dtype=np.int32), []
    for supplier in range(len(SUPPLIERS)):
        ordered = units[:, recurrent, ..., : supplier + 1]
        after = stock + ordered.sum(axis=-1, dtype=np.int32)
        targets.append(int(after.max(initial=NO_ORDER, where=ordered[..., supplier] > 0)))
    flat = units.reshape(len(units), -1, len(SUPPLIERS))
    return OrderTable(flat, np.array(layers), origin, strides, first_stock, tuple(targets))
