"""A rate from n events in a time t, with its interval, alone or pooled with other drugs.

The *window* is the time that the records cover. A *cv* is a standard deviation over its mean.

The likelihood is rate^n · exp(−rate · t), also where the window cuts periods short. Under Jeffreys'
prior the rate is then about Gamma(n + s/2, t), where s is t's share of the window. At s = 1 that is
the usual interval for a Poisson count, and at s = 0 the exact one for n exponential times.

Times with a cv above 1 tell less than exponential ones: the variance of n/t is cv² times as large,
so n and t are both divided by cv².

To pool them, the drugs' rates are taken to be Gamma(a, a/m), with mean m and cv 1/√a. A drug with n
events in a time t then has a rate that is Gamma(a + n, a/m + t), and the likelihood of (a, m) is
the product of

    Γ(a + n) / Γ(a) · (a/m)^a / (a/m + t)^(a + n).

Few drugs say little about (a, m), and its best value alone would give intervals that are too
narrow. So each drug's distribution is averaged over points that are spread as the posterior of (a,
m) is: a on a grid, and log m normal about its mode. The priors are half-Cauchy for the cv, and
normal for log m about the overall rate.

A register may list only the drugs that had a shortage. Each factor must then be divided by the
chance of being listed, 1 − (1 + m · span / a)^−a. The span is the window and one mean shortage
before it, since a shortage that began there lists its drug too. A file does not show whether it is
such a register. The estimate takes the list as it is. The interval holds that of either view,
and a draw is from either with equal chance.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import gammainc, gammaincinv, gammaln, ndtri

from qrgap.ctmc.numerics.arithmetic import Floats
from qrgap.ctmc.numerics.formatting import number

ENDS = (0.025, 0.975)  # Of a 95% interval.
_HALVINGS = 22  # Of the bisection for a quantile.
_LOG_SHAPES = np.linspace(math.log(0.1), math.log(1e4), 116)  # The grid of log a.
_PRIOR_SPREAD = 1.5  # Of log m.
# A Fibonacci lattice spreads its points evenly in both coordinates.
_POINTS, _STRIDE = 34, 21
_STEP = 1e-2  # Of log m, for the curvature at its mode.
_WIDEST_SEARCH = 12  # For that mode, on either side of the overall rate.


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


class GammaMixture(NamedTuple):
    """The distribution of a rate: an even mixture of Gamma(shape, years)."""

    shapes: Floats
    years: Floats

    def quantiles(self, shares: ArrayLike) -> Floats:
        """Return the quantiles of the rate at these probabilities."""
        wanted = np.asarray(shares, float)[:, None]
        # The mixture's quantile lies between those of its parts.
        each = np.log(np.maximum(gammaincinv(self.shapes, wanted) / self.years, 1e-30))
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(_HALVINGS if len(self.shapes) > 1 else 0):
            middle = (low + high) / 2
            below = gammainc(self.shapes, np.exp(middle)[:, None] * self.years).mean(axis=1)
            is_low = below < wanted[:, 0]
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.asarray(np.exp((low + high) / 2))


class Rate(NamedTuple):
    """An estimate per year, its 95% interval and the distribution behind it. None is a blank."""

    value: float | None = None
    low: float | None = None
    high: float | None = None
    distribution: GammaMixture | None = None


def own_rate(evidence: Evidence, window: float) -> Rate:
    """Return events / time, unpooled. `window` is the window's length in years.

    With no event there is no estimate, but the rate has an upper limit.
    """
    events, years = evidence.effective
    if not years:
        return Rate()
    if not events:
        return Rate(None, 0.0, -math.log(ENDS[0]) / years)
    distribution = GammaMixture(np.array([events + evidence.years / window / 2]), np.array([years]))
    low, high = distribution.quantiles(ENDS).tolist()
    return Rate(evidence.events / evidence.years, low, high, distribution)


class ListingWindow(NamedTuple):
    """The window's length, the mean shortage's, and whether each drug starts the window up."""

    years: float
    mean_down: float
    starts_up: Sequence[bool]

    def extended(self, evidence: Sequence[Evidence]) -> list[Evidence]:
        """Return each drug's disruptions over the span, with any under way as the window opens."""
        return [
            each._replace(years=each.years + self.mean_down)
            if is_up
            else each._replace(events=each.events + 1, years=each.years + self.mean_down / 2)
            for each, is_up in zip(evidence, self.starts_up, strict=True)
        ]


def _population(evidence: Sequence[Evidence], span: float | None = None) -> GammaMixture:
    """Return the distribution of a drug's rate before its own history is seen.

    With a `span`, each drug is listed only because it had an event in that time.
    """
    distinct = Counter(each.effective for each in evidence)
    (events, years), weights = np.array(list(distinct)).T, np.array(list(distinct.values()))
    centre = math.log(weights @ events / (weights @ years))

    def misfit(log_mean: float, shape: float) -> float:
        """Return minus the log posterior of (a, m), without the terms in a alone."""
        scale = math.exp(log_mean) / shape
        terms = events * math.log(scale) - (shape + events) * np.log1p(scale * years)
        listed = math.log(-math.expm1(-shape * math.log1p(scale * span))) if span else 0.0
        prior = ((log_mean - centre) / _PRIOR_SPREAD) ** 2 / 2
        return float(prior + len(evidence) * listed - weights @ terms)

    modes, spreads, logs = [], [], []
    for shape in np.exp(_LOG_SHAPES):
        best = minimize_scalar(
            misfit, bounds=(centre - _WIDEST_SEARCH, centre + _WIDEST_SEARCH), args=(shape,)
        )
        bend = misfit(best.x - _STEP, shape) + misfit(best.x + _STEP, shape) - 2 * best.fun
        modes.append(best.x)
        spreads.append(_STEP / math.sqrt(max(bend, (_STEP / _PRIOR_SPREAD) ** 2)))
        free = weights @ (gammaln(shape + events) - gammaln(shape))
        logs.append(free - best.fun + math.log(spreads[-1] * math.sqrt(shape) / (1 + shape)))
    density = np.exp(np.array(logs) - max(logs))
    below = np.append(0, np.cumsum(density[1:] + density[:-1]))
    shares: Floats = (np.arange(_POINTS) + 0.5) / _POINTS
    points = np.interp(shares * below[-1], below, _LOG_SHAPES)
    scores = ndtri(shares[(np.arange(_POINTS) * _STRIDE + _POINTS // 2) % _POINTS])
    mode, spread = (np.interp(points, _LOG_SHAPES, each) for each in (modes, spreads))
    return GammaMixture(np.exp(points), np.exp(points - mode - scores * spread))


def pooled_rates(evidence: Sequence[Evidence], listing: ListingWindow | None = None) -> list[Rate]:
    """Return each drug's rate, shrunk toward the rest. There must be some event and some time.

    `listing` is for the rate whose events put a drug on the list.
    """
    views = [(evidence, _population(evidence))]
    if listing:
        longer = listing.extended(evidence)
        listed = [each for each in longer if each.events]
        views.append((longer, _population(listed, listing.years + listing.mean_down)))

    @functools.cache
    def rate(seen: tuple[Evidence, ...]) -> Rate:
        """Return one drug's rate, from its evidence under each view of the register."""
        parts = [
            GammaMixture(prior.shapes + each.effective[0], prior.years + each.effective[1])
            for each, (_, prior) in zip(seen, views, strict=True)
        ]
        mixture = GammaMixture(*map(np.concatenate, zip(*parts, strict=True)))
        lows, highs = np.array([part.quantiles(ENDS) for part in parts]).T.tolist()
        return Rate(
            float(np.mean(parts[0].shapes / parts[0].years)), min(lows), max(highs), mixture
        )

    return list(map(rate, zip(*(own for own, _ in views), strict=True)))


def rate_words(rate: Rate) -> str:
    """Return an estimate with its interval, as in "0.566 (0.19 to 1.35)"."""
    value, low, high = (None if each is None else float(f"{each:.3g}") for each in rate[:3])
    interval = "" if low is None or high is None else f" ({number(low)} to {number(high)})"
    return ("blank" if value is None else number(value)) + interval
