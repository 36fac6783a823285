"""A 95% confidence interval by batch means, and the signs that a run is too short for one.

The run is cut into 32 batches of 8 slices each, after a warm-up as long as one batch. The interval
is Student's, and holds if the batches' costs are close to normal and independent. They are not when
something rare drives the cost, or when the stock moves slowly, and each check looks for one such
cause. Counts come first, since a run that missed a rare event shows no sign of it in its variance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.systems.model import Model
from qrgap.validation.simulation.leads import Lead
from qrgap.validation.simulation.order_table import SUPPLIERS
from qrgap.validation.simulation.supplier import Supplier

BATCHES, WARM_UP = 32, 8
SLICES = BATCHES * WARM_UP
T_QUANTILE = 2.039513446396408  # Of 0.975, with 31 degrees of freedom.

_LEAST_ENTRIES = 200
_LEAST_LEAD_TIMES = 20 * BATCHES
# An event that is seen in fewer slices than this is rare.
COMMON = 100
_MOST_CORRELATION = 0.4
_MOST_ALLOWANCE = 0.005  # Of the cost.
# Sums over a slice are rounded, so a cost that is constant varies by about this share.
ROUNDING = 1e-9


def standard_error(rates: Floats) -> float:
    """Return the standard error of the mean of the slices' cost `rates`."""
    return float(rates.reshape(BATCHES, -1).mean(axis=1).std(ddof=1)) / math.sqrt(BATCHES)


def few_stays(model: Model, supplier: Supplier, entries: Integers) -> Iterator[str]:
    """Yield a doubt if some phase was seen too seldom. Skewed times need more (Cochran's rule)."""
    if len(supplier.recurrent) > 1:
        needed = max([_LEAST_ENTRIES, *(25 * law.skewness**2 for law in supplier.laws.values())])
        # Up and down alternate, so their counts are near: name the outages then.
        rarest = min(
            supplier.recurrent, key=lambda i: entries[i] + 2 * model.all_phases[i].available
        )
        if entries[rarest] < needed:
            yield (
                f"entries into phase {shown(model.phase_names[rarest])}: {entries[rarest]:,}, "
                f"where {needed:,.0f} are needed"
            )


def few_lead_times(
    model: Model, leads: list[Lead], orders: Floats, horizon: float
) -> Iterator[str]:
    """Yield a doubt if a batch holds few lead times, or skewed ones were seldom drawn."""
    longest = max(model.fixed_lead_time, *(lead.mean for lead in leads))
    if horizon < _LEAST_LEAD_TIMES * longest:
        yield (
            f"the horizon is {horizon / longest:.3g} lead times, where {_LEAST_LEAD_TIMES} are "
            "needed"
        )
    for supplier, (_, law), count in zip(SUPPLIERS, leads, orders, strict=True):
        if law and 0 < count < (needed := 25 * law.skewness**2):
            yield f"{supplier} lead times drawn: {count:,.0f}, where {needed:,.0f} are needed"


def allowance(count: int, effect: float) -> float:
    """Return how far chance may move the cost through `count` rare events, each of `effect`.

    2√n + 4 is about the distance from n to the 97.5% upper limit of a Poisson mean. It fades out
    from n = 25, as the variance takes over. With a sudden end, the runs that just earn an interval
    would be those that chance gave the most events, and theirs would be too high.
    """
    weight = min(1.0, max(0.0, (COMMON - count) / (0.75 * COMMON)))
    return weight * (2 * math.sqrt(count) + 4) * effect


def rare_events(allowances: dict[str, float], rates: Floats, scale: float) -> Iterator[str]:
    """Yield a doubt for each allowance that is too large to be added to the interval."""
    limit = max(standard_error(rates), _MOST_ALLOWANCE * scale)
    return (doubt for doubt, size in allowances.items() if size > limit)


def slow_drift(rates: Floats, scale: float) -> Iterator[str]:
    """Yield a doubt if neighbouring slices are so alike that neighbouring batches are too."""
    if (spread := float(rates.std())) > ROUNDING * scale:
        centred = (rates - rates.mean()) / spread
        correlation = float(np.mean(centred[1:] * centred[:-1]))
        if correlation > _MOST_CORRELATION:
            yield f"the cost drifts slowly (neighbouring slices correlate by {correlation:.2f})"
