"""A (stock, phase) policy as plain arrays, and the codes in which those are written.

A *level* counts stock so that level 1 is the lowest stock at which time may pass: 1, or 0 with
`allow_empty`. Level 0 is one unit less, and is seen only at the instant after an event. A *phase*
is a state of the primary supplier.

The controller acts at a *decision point*: a level and a phase, just after an event. Points come in
two *layers*: RECOVERY after a change from an unavailable to an available phase, and ORDINARY after
any other event. Its *choice* there is one integer: WAIT, or an order, which `order_to` makes from a
target level and a supplier. Of two orders from one supplier, the larger has the higher target.

The functions on codes take numbers or arrays, in Python and in kernels alike.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from qrgap.ctmc.action_table import SUPPLIERS, CompactTable, OrderBand
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.numerics.compiled import also_inline
from qrgap.ctmc.systems.model import Model

WAIT = -1
PRIMARY, SECONDARY = 0, 1
ORDINARY, RECOVERY = 0, 1

Whole = TypeVar("Whole", int, Integers)


class CountsLevels(Protocol):
    """A model, or its dynamics."""

    @property
    def allow_empty(self) -> bool: ...


@also_inline
def order_to(target: Whole, supplier: Whole | int) -> Whole:
    """Return the choice that orders up to the level `target` from `supplier`."""
    return 2 * target + supplier


@also_inline
def target_of(order: Whole) -> Whole:
    """Return the level that `order` raises stock to. For WAIT it is below every level."""
    return order >> 1


@also_inline
def supplier_of(order: Whole) -> Whole:
    """Return PRIMARY or SECONDARY. For WAIT the answer means nothing."""
    return order & 1


@also_inline
def level_of(model: CountsLevels, stock: Whole) -> Whole:
    """Return the level at which `stock` units are on hand."""
    return stock + model.allow_empty


@also_inline
def stock_of(model: CountsLevels, level: Whole) -> Whole:
    """Return the units on hand at `level`."""
    return level - model.allow_empty


class Band(NamedTuple):
    """One order, placed at every level from `first` to `last` in one layer and phase."""

    layer: int
    phase: int
    first: int
    last: int
    target: int
    supplier: int


class Decisions(NamedTuple):
    """Run r makes `choices[r, layer, phase]` from level `starts[r]` up to the next run's start.

    The first run starts at level 0, where every choice is an order. The last one waits everywhere
    and has no end.
    """

    starts: Integers
    choices: Integers

    @classmethod
    def from_bands(cls, bands: Iterable[Band], layers: int, phases: int) -> Decisions:
        """Wait everywhere but in `bands`. Where two overlap, the later one holds."""
        listed = list(bands)
        starts = sorted({0, *[b.first for b in listed], *[b.last + 1 for b in listed]})
        run = {level: index for index, level in enumerate(starts)}
        choices = np.empty((len(starts), layers, phases), np.int64)
        choices.fill(WAIT)
        for layer, phase, first, last, target, supplier in listed:
            choices[run[first] : run[last + 1], layer, phase] = order_to(target, supplier)
        return cls(np.array(starts, np.int64), choices)

    def bands(self) -> Iterator[Band]:
        """Yield the longest bands that make up the orders, by layer, phase and level."""
        starts = self.starts.tolist()
        for layer, by_phase in enumerate(self.choices.transpose(1, 2, 0).tolist()):
            for phase, column in enumerate(by_phase):
                first, order = 0, WAIT
                for level, choice in zip(starts, column, strict=True):
                    if choice != order:
                        if order != WAIT:
                            target, supplier = target_of(order), supplier_of(order)
                            yield Band(layer, phase, first, level - 1, target, supplier)
                        first, order = level, choice

    @property
    def top(self) -> int:
        """The highest level that is ordered up to."""
        # On a small array, `max` takes several times as long as `argmax`.
        return target_of(self.choices.item(self.choices.argmax()))

    def at(self, levels: Integers) -> Integers:
        """Return the choices at `levels`, indexed [level, layer, phase]."""
        return self.choices[np.searchsorted(self.starts, levels, side="right") - 1]

    def key(self) -> bytes:
        """Return bytes that are equal for decisions with the same runs."""
        return self.starts.tobytes() + self.choices.tobytes()


def compact_table(model: Model, decisions: Decisions) -> CompactTable:
    """Return decisions as an action table, in stocks and names in place of levels and codes."""
    tells_recoveries = decisions.choices.shape[1] > 1
    bands = [
        OrderBand(
            model.phase_names[band.phase],
            stock_of(model, band.first),
            stock_of(model, band.last),
            stock_of(model, band.target),
            SUPPLIERS[band.supplier],
            band.layer == RECOVERY if tells_recoveries else None,
        )
        for band in decisions.bands()
    ]
    stocks = range(stock_of(model, 0), stock_of(model, decisions.top) + 1)
    return CompactTable(bands, stocks, model.phase_names)


def decisions_from_bands(model: Model, bands: Sequence[OrderBand]) -> Decisions:
    """Return the decisions that `compact_table` turns into these bands."""
    tells_recoveries = any(band.after_recovery is not None for band in bands)
    coded = [
        Band(
            RECOVERY if band.after_recovery else ORDINARY,
            model.phase_names.index(band.phase),
            level_of(model, band.from_stock),
            level_of(model, band.to_stock),
            level_of(model, band.up_to),
            SUPPLIERS.index(band.supplier),
        )
        for band in bands
    ]
    return Decisions.from_bands(coded, 2 if tells_recoveries else 1, len(model.all_phases))
