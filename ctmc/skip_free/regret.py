"""Where two policies differ, and what each difference costs.

Let W be the relative values of a reference policy. The *regret* of a choice is its value under W
less that of the reference's choice at the same point. For any other policy,

    its cost − the reference's cost = Σ over points of (how often it meets the point) · regret.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.decisions import WAIT, Decisions, supplier_of, target_of
from qrgap.ctmc.numerics.arithmetic import Floats, Numbers, difference
from qrgap.ctmc.skip_free.dynamics import Dynamics, purchase_cost, unit_cost
from qrgap.ctmc.skip_free.events import point_rates


class Difference(NamedTuple):
    """Levels `first` to `last` of one layer and phase, at which two policies choose differently."""

    layer: int
    phase: int
    first: int
    last: int
    choice: int
    reference: int
    rate: float  # How often these points are met, per unit of time.
    regret: float  # Per unit of time.


def _stretches(ours: Decisions, theirs: Decisions) -> Iterator[tuple[int, int, int, int, int, int]]:
    """Yield the first six fields of each `Difference`."""
    starts = sorted({*ours.starts.tolist(), *theirs.starts.tolist()})
    a, b = (each.at(np.array(starts)).transpose(1, 2, 0).tolist() for each in (ours, theirs))
    for layer in (0, 1):
        for phase, columns in enumerate(zip(a[-layer], b[-layer], strict=True)):
            first, current = 0, (WAIT, WAIT)
            for level, pair in zip(starts, zip(*columns, strict=True), strict=True):
                if pair != current:
                    if current[0] != current[1]:
                        yield layer, phase, first, level - 1, *current
                    first, current = level, pair


def differences(
    dynamics: Dynamics,
    decisions: Decisions,
    distribution: Floats,
    reference: Decisions,
    values: Numbers,
) -> Iterator[Difference]:
    """Yield each difference that `decisions` ever meets. `values` must cover both policies."""
    met = point_rates(dynamics, distribution)
    for layer, phase, first, last, choice, other in _stretches(decisions, reference):
        rates = met[layer, first : last + 1, phase]
        if not (rate := float(rates.sum())):
            continue
        column, end = values[:, phase], first + len(rates)
        ours, theirs = (
            column[first:end] if c == WAIT else column[target_of(c)] for c in (choice, other)
        )
        regret = float((rates * difference(ours, theirs)).sum())
        for order, sign in ((choice, 1), (other, -1)):
            if order != WAIT:
                supplier, units = supplier_of(order), 0.0
                if unit_cost(dynamics, supplier):
                    units = float(rates @ (target_of(order) - np.arange(first, end)))
                regret += sign * purchase_cost(dynamics, supplier, rate, units)
        yield Difference(layer, phase, first, end - 1, choice, other, rate, regret)
