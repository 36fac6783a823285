"""A 95% confidence interval by batch means, and the signs that a run is too short for one.

After its warm-up, a run is cut into 32 batches of 8 slices of time each. The interval is Student's,
and holds if the batches' costs are close to normal and independent. They are not when something
rare drives the cost, or when the state moves slowly, and each check looks for one such cause.
Counts come first, since a run that missed a rare event shows no sign of that in its variance.

A *doubt* is a reason, in words, for giving no interval. An *allowance* widens an interval for
chance in the number of some rare event.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.validation.simulation.results import NEVER_VARIED, Estimate

BATCHES = 32
SLICES_PER_BATCH = 8
SLICES = BATCHES * SLICES_PER_BATCH
WARM_UP = SLICES_PER_BATCH  # The slices that a run of one path leaves out at its start.
T_QUANTILE = 2.039513446396408  # Of 0.975, with 31 degrees of freedom.
# Sums over a slice are rounded, so a cost that is constant varies by about this share.
ROUNDING = 1e-9

_COMMON = 100  # An event that is seen in fewer slices than this is rare.
# Slices that correlate by this much give batches that correlate by about 0.07, which is harmless.
_MOST_CORRELATION = 0.4
# An allowance above both this share of the cost and the standard error would be a guess.
_MOST_ALLOWANCE = 0.005


class RareEvents(NamedTuple):
    """A kind of event that moves an estimate, and that a run may have seen too seldom."""

    counts: Floats  # By slice.
    effect: float  # About the most by which one such event moves the estimate.
    cluster: float = 1.0  # How many may come together, as orders do in one long outage.

    @property
    def slices(self) -> int:
        """The number of slices in which the event was seen. A cluster then counts once."""
        return int(np.count_nonzero(self.counts))

    @property
    def allowance(self) -> float:
        """How far chance in the number of these events may have moved the estimate.

        2√n + 4 is about the distance from n to the 97.5% upper limit of a Poisson mean. It fades
        out from n = 25, as the variance takes over. With a sudden end, the runs that just earn an
        interval would be those that chance gave the most events, and theirs would be too high.
        """
        weight = min(1.0, max(0.0, (_COMMON - self.slices) / (0.75 * _COMMON)))
        cluster = max(self.cluster, float(self.counts.sum()) / max(self.slices, 1))
        return weight * (2 * math.sqrt(self.slices) + 4) * cluster * self.effect


class Sample(NamedTuple):
    """A figure's value in each slice of a run, and what is known against trusting their mean."""

    values: Floats
    rare_events: Mapping[str, RareEvents]  # By their name in a message, such as "expiries".
    doubts: tuple[str, ...] = ()


def standard_error(values: Floats) -> float:
    """Return the standard error of the mean of the slices' `values`."""
    return float(values.reshape(BATCHES, -1).mean(axis=1).std(ddof=1)) / math.sqrt(BATCHES)


def slow_drift(values: Floats, scale: float, subject: str = "the cost") -> Iterator[str]:
    """Yield a doubt if neighbouring slices are so alike that neighbouring batches are too.

    `scale` is the size beside which a spread counts as rounding. `subject` names the figure.
    """
    spread = float(values.std())
    if spread > ROUNDING * scale:
        centred = (values - values.mean()) / spread
        correlation = float(np.mean(centred[1:] * centred[:-1]))
        if correlation > _MOST_CORRELATION:
            yield f"{subject} drifts slowly (neighbouring slices correlate by {correlation:.2f})"


def estimate(
    name: str,
    sample: Sample,
    scale: float | None = None,
    limits: tuple[float, float] = (0.0, math.inf),
) -> Estimate:
    """Return the mean of a sample, with an interval within `limits` or the reasons for none.

    Rounding and allowances are judged beside `scale`, which by default is the mean itself.
    """
    mean = float(sample.values.mean())
    error = standard_error(sample.values)
    if scale is None:
        scale = mean
    too_rare = tuple(
        f"{words}: {rare.counts.sum():,.0f} in {rare.slices} slices, where {_COMMON} slices are "
        "needed"
        for words, rare in sample.rare_events.items()
        if rare.allowance > max(error, _MOST_ALLOWANCE * scale)
    )
    # The first kind of doubt explains those after it.
    doubts = sample.doubts or too_rare or tuple(slow_drift(sample.values, scale))
    if doubts:
        return Estimate(name, mean, error, None, doubts)
    allowances = sum(rare.allowance for rare in sample.rare_events.values())
    margin = T_QUANTILE * error + allowances + ROUNDING * scale
    interval = max(mean - margin, limits[0]), min(mean + margin, limits[1])
    return Estimate(name, mean, error, interval, ())


def fill_rate_estimate(
    unserved: Floats, demanded: Floats, stock_outs: RareEvents, doubts: tuple[str, ...]
) -> Estimate:
    """Return the share of units that were served at once, given the units in each slice."""
    all_demanded = max(float(demanded.sum()), 1.0)
    missed = float(unserved.sum()) / all_demanded
    # A ratio varies as its numerator does, less the ratio times the denominator.
    fill_rates = 1 - missed - (unserved - missed * demanded) * (SLICES / all_demanded)
    found = estimate("", Sample(fill_rates, {"stock-outs": stock_outs}, doubts), 1.0, (0.0, 1.0))
    return replace(found, cost=1 - missed)  # The mean of the slices, without its rounding.


def difference(name: str, costs: Sample, base_costs: Sample) -> Estimate:
    """Return one policy's cost less another's, paired slice by slice.

    Two policies may each order often and yet seldom differ, which is then the rare event.
    """
    values = costs.values - base_costs.values
    scale = float(max(costs.values.mean(), base_costs.values.mean()))
    doubts: tuple[str, ...] = ()
    if estimate(name, costs).doubts or estimate(name, base_costs).doubts:
        doubts = ("one of the two costs has no interval",)
    elif values.std() <= ROUNDING * scale:
        doubts = (NEVER_VARIED,)
    rare_events = {**base_costs.rare_events, **costs.rare_events}
    for words, base in base_costs.rare_events.items():
        if words in costs.rare_events:
            own = costs.rare_events[words]
            rare_events[words] = max(own, base, key=lambda rare: rare.allowance)
            rare_events[f"differences in {words}"] = RareEvents(
                np.abs(own.counts - base.counts), max(own.effect, base.effect)
            )
    return estimate(name, Sample(values, rare_events, doubts), scale, (-math.inf, math.inf))
