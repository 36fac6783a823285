"""A rate from n events in a time t, and the doubt in it.

The likelihood is rate^n · exp(−rate · t), also where the window cuts periods short. Under Jeffreys'
prior the rate is then about Gamma(n + s/2, t), where s is t's share of the window. At s = 1 that is
the usual interval for a Poisson count, and at s = 0 the exact one for n exponential times.

Times with a cv above 1 tell less than exponential ones: the variance of n/t is cv² times as large,
so n and t are both divided by cv².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincinv

from qrgap.ctmc.numerics.arithmetic import Floats

ENDS = (0.025, 0.975)
_HALVINGS = 22


class Evidence(NamedTuple):
    """Events in a time, and how many times the variance of their count is its mean."""

    events: float
    years: float
    dispersion: float = 1.0

    @property
    def effective(self) -> tuple[float, float]:
        """The events and the time of a Poisson count that would tell as much."""
        scale = max(1.0, self.dispersion)
        return self.events / scale, self.years / scale


class Plausible(NamedTuple):
    """The distribution of a rate: an even mixture of Gamma(shape, years)."""

    shapes: Floats
    years: Floats

    def quantiles(self, shares: ArrayLike) -> Floats:
        """Return the rates below which these shares of it lie."""
        wanted = np.asarray(shares, float)[:, None]
        # The mixture's quantile lies between those of its parts.
        each = np.log(np.maximum(gammaincinv(self.shapes, wanted) / self.years, 1e-30))
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(_HALVINGS * (len(self.shapes) > 1)):
            middle = (low + high) / 2
            below = gammainc(self.shapes, np.exp(middle)[:, None] * self.years).mean(axis=1)
            is_low = below < wanted[:, 0]
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.asarray(np.exp((low + high) / 2))


class Rate(NamedTuple):
    """An estimate per year, and its 95% interval. None is a blank."""

    value: float | None = None
    low: float | None = None
    high: float | None = None
    plausible: Plausible | None = None


def own_rate(evidence: Evidence, window: float) -> Rate:
    """Return events / time. With no event there is no estimate, but the rate has an upper limit."""
    events, years = evidence.effective
    if not years:
        return Rate()
    if not events:
        return Rate(None, 0.0, -math.log(ENDS[0]) / years)
    plausible = Plausible(np.array([events + evidence.years / window / 2]), np.array([years]))
    low, high = plausible.quantiles(ENDS).tolist()
    return Rate(evidence.events / evidence.years, low, high, plausible)
