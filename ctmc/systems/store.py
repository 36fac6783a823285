"""Drugs that share a store: their suppliers are independent, and Σ volume × stock ≤ room.

After any drug's event every drug may order. Volumes are exact fractions, so that three units of 0.1
fill a room of 0.3, and no more.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags
from qrgap.ctmc.numerics.formatting import decimal_context
from qrgap.ctmc.system import Action, Event, System
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.shelf import ShelfFamily
from qrgap.ctmc.tables.grid import States

_AMPLE = 2**50  # No shelf that can be solved is as large.

_Value = TypeVar("_Value")


class Drug(NamedTuple):
    """A model whose state is (stock, phase), and the room that one unit takes."""

    name: str
    model: Model
    volume: Fraction

    @property
    def lowest(self) -> int:
        """The least stock that may rest."""
        return 0 if self.model.allow_empty else 1


def volume_text(volume: Fraction) -> str:
    """Return a volume with all its digits, since the last may be what does not fit."""
    quotient = decimal_context(60).divide(volume.numerator, volume.denominator)
    return f"{quotient:,f}"


@dataclass(frozen=True)
class Store:
    """Drugs and the room that they share, which must hold one unit of each."""

    drugs: tuple[Drug, ...]
    room: Fraction

    def __post_init__(self) -> None:
        if self.room < self.least_room:
            raise InputError(
                f"The room is {volume_text(self.room)}, and one unit of each drug takes "
                f"{volume_text(self.least_room)}. Give at least that, in the unit of the volumes."
            )

    @cached_property
    def least_room(self) -> Fraction:
        return sum((drug.volume for drug in self.drugs), Fraction())

    @cached_property
    def in_whole_numbers(self) -> tuple[list[int], int]:
        """The volumes and the room that can be used, in the largest unit that makes them whole."""
        common = math.lcm(*(drug.volume.denominator for drug in self.drugs))
        volumes = [int(drug.volume * common) for drug in self.drugs]
        factor = math.gcd(*volumes) or 1
        return [volume // factor for volume in volumes], self.room * common // factor

    @cached_property
    def models(self) -> tuple[Model, ...]:
        """Each drug's model, with the most stock that the others ever leave room for."""
        spare = self.room - sum(drug.lowest * drug.volume for drug in self.drugs)
        return tuple(_with_room(drug, spare) for drug in self.drugs)

    @cached_property
    def _bulky(self) -> dict[int, Drug]:
        """The drugs that take room, numbered from 1, each with its capacity."""
        pairs = enumerate(zip(self.drugs, self.models, strict=True), 1)
        return {n: drug._replace(model=model) for n, (drug, model) in pairs if drug.volume}

    def state_count(self) -> int:
        """Return the product of the ranges of the variables of `system`."""
        return math.prod(
            ((drug.model.capacity or 0) + 2 - drug.lowest) * len(drug.model.all_phases)
            for drug in self._bulky.values()
        )

    def system(self) -> System | None:
        """Return the product of the drugs' own systems, cut to the room, if any drug takes room.

        Every range ends at a real limit. Drug n has the variables stock_n and phase_n.
        """
        if not self._bulky:
            return None
        volumes, room = self.in_whole_numbers
        parts = {
            n: _Part(ShelfFamily(drug.model).at(drug.model.capacity or 0).system, n)
            for n, drug in self._bulky.items()
        }
        most = sum(volumes[n - 1] * (d.model.capacity or 0) for n, d in self._bulky.items())
        kind = np.int64 if most < 2**62 else object

        def fits(s: States) -> Flags:
            # A drug that has just run out keeps the room that it must order into.
            used = sum(
                np.maximum(s[f"stock_{n}"], drug.lowest).astype(kind) * volumes[n - 1]
                for n, drug in self._bulky.items()
            )
            return np.asarray(used <= min(room, most), bool)

        return System(
            {k: span for p in parts.values() for k, span in p.named(p.own.variables).items()},
            [event for part in parts.values() for event in part.events()],
            [action for part in parts.values() for action in part.actions()],
            cost_rate={
                name: part.read(rate)
                for part in parts.values()
                for name, rate in part.named(part.own.cost_parts).items()
            },
            rests=lambda s: np.all([p.read(p.own.rests)(s) for p in parts.values()], axis=0),
            valid=fits,
        )


def _with_room(drug: Drug, spare: Fraction) -> Model:
    """Return the drug's model, with a capacity of its least stock plus what fits in `spare`."""
    if not drug.volume:
        return drug.model
    most = min(drug.lowest + spare // drug.volume, drug.model.capacity or _AMPLE)
    return drug.model.replace(capacity=most)


class _Part(NamedTuple):
    """One drug's own system, with the drug's number after each of its names."""

    own: System
    number: int

    def named(self, values: Mapping[str, _Value]) -> dict[str, _Value]:
        """Return `values` with the drug's number after each name."""
        return {f"{name}_{self.number}": value for name, value in values.items()}

    def _state(self, s: States) -> SimpleNamespace:
        """Return this drug's variables in the store's states `s`, under their own names."""
        return SimpleNamespace(**{name: s[f"{name}_{self.number}"] for name in self.own.variables})

    def read(self, quantity: Any) -> Any:
        """Return a function of the drug's state as one of the store's. A constant stays."""
        return (lambda s: quantity(self._state(s))) if callable(quantity) else quantity

    def _target(self, to: Any) -> Callable[[States], Mapping[str, object]]:
        """Return an event's `to` as a function that reads and sets the store's variables."""
        return lambda s: self.named(to(self._state(s)))

    def events(self) -> Iterator[Event]:
        for event in self.own.events:
            name, to = f"{event.name}_{self.number}", self._target(event.to)
            yield Event(name, self.read(event.rate), to, self.read(event.cost))

    def actions(self) -> Iterator[Action]:
        for action in self.own.actions:
            name, step = f"{action.name}_{self.number}", self.named(action.step)
            yield replace(action, name=name, step=step, when=self.read(action.when))
