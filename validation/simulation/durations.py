"""Up, down and lead times in a simulation, where they need not follow the model's own law.

The primary supplier is *up* while available, and *down* in a shortage. A *law* is a distribution,
and its *cv* is its standard deviation over its mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from qrgap.ctmc.inputs.checks import amount, positive, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.ctmc.numerics.arithmetic import Floats

_FIXED_CV = {"exponential": 1.0, "deterministic": 0.0}
KINDS_WITH_CV = ("gamma", "lognormal", "weibull")
KINDS = (*_FIXED_CV, *KINDS_WITH_CV)
_LEAST_CV, _MOST_CV = 0.001, 100.0
# Observed times whose mean is this many times off the model's are probably in another unit.
_SUSPECT_RATIO = 3


@dataclass(frozen=True)
class Duration:
    """The shape of up, down or lead times. Their mean is the model's, such as 1/α down.

    Parameters
    ----------
    kind : {"exponential", "deterministic", "gamma", "lognormal", "weibull"}
        "fixed" is another name for "deterministic".
    cv : float, optional
        The standard deviation over the mean, from 0.001 to 100. The last three kinds need it.

    Examples
    --------
    >>> import qrgap
    >>> skewed = qrgap.Duration("lognormal", cv=2)  # For `down` in `simulate`, say.
    """

    kind: str
    cv: float | None = None

    def __post_init__(self) -> None:
        kind = self.kind.strip().casefold() if isinstance(self.kind, str) else None
        kind = "deterministic" if kind == "fixed" else kind
        if kind is None or kind not in KINDS:
            raise InputError(
                f"No distribution is named {shown(self.kind)}. {suggestion(self.kind, KINDS)}"
            )
        if kind in _FIXED_CV:
            cv = _FIXED_CV[kind]
            if self.cv is not None and amount("cv", self.cv) != cv:
                raise InputError(f"{kind} times have a cv of {cv:g}. Leave it out, or use gamma.")
        elif self.cv is None:
            raise InputError(f"{kind} needs a cv, the standard deviation over the mean. Give one.")
        elif not _LEAST_CV <= (cv := amount("cv", self.cv)) <= _MOST_CV:
            raise InputError(
                f"cv is {shown(self.cv)}. Give one from {_LEAST_CV:g} to {_MOST_CV:g}, "
                "or use deterministic."
            )
        vars(self).update(kind=kind, cv=cv)


Times: TypeAlias = Duration | str | Iterable[float] | None


class GivenTimes(NamedTuple):
    """The arguments of these names to `simulate`. None leaves the model's own law."""

    up: Times
    down: Times
    primary_lead: Times
    secondary_lead: Times


Sampler: TypeAlias = Callable[[np.random.Generator, int], Floats]  # Draws that many numbers.


class Law(NamedTuple):
    """A distribution of times, ready to draw from."""

    kind: str
    mean: float
    cv: float
    skewness: float
    draw: Sampler

    @property
    def least_draws(self) -> float:
        """The draws that are needed for their mean to be close to normal (Cochran's rule)."""
        return 25 * self.skewness**2


def law_of(key: str, times: Times, mean: float) -> Law:
    """Return the law that `times` describes, with the model's `mean` unless they are observed.

    `key` names the argument, such as "down", in a message.
    """
    if times is None:
        times = Duration("exponential")
    if isinstance(times, str):
        times = Duration(times)
    if not isinstance(times, Duration):
        return _observed(key, times, mean)
    kind, cv = times.kind, times.cv or 0.0
    if kind == "deterministic":
        return Law(kind, mean, cv, 0.0, lambda _, n: np.full(n, mean))
    if kind == "lognormal":
        variance = math.log1p(cv**2)
        centre, spread = math.log(mean) - variance / 2, math.sqrt(variance)
        return Law(kind, mean, cv, cv**3 + 3 * cv, lambda rng, n: rng.lognormal(centre, spread, n))
    if kind == "weibull":
        return _weibull(mean, cv)
    return Law(kind, mean, cv, 2 * cv, lambda rng, n: rng.gamma(cv**-2, mean * cv**2, n))


def _weibull(mean: float, cv: float) -> Law:
    """Return the Weibull law: a power p of an exponential time, with k-th moment Γ(1 + k·p)."""
    from scipy.optimize import brentq

    def moment(k: int, power: float) -> float:
        return math.exp(math.lgamma(1 + k * power) - k * math.lgamma(1 + power))

    # These powers give cvs on both sides of the range that a `Duration` allows.
    power = brentq(lambda p: moment(2, p) - 1 - cv**2, 1e-5, 20)
    scale = mean / math.gamma(1 + power)
    skewness = (moment(3, power) - 3 * cv**2 - 1) / cv**3
    return Law("weibull", mean, cv, skewness, lambda rng, n: scale * rng.weibull(1 / power, n))


def _observed(key: str, times: object, model_mean: float) -> Law:
    """Return the law that draws from observed times, with replacement."""
    if not isinstance(times, Iterable) or isinstance(times, Mapping | bytes):
        raise InputError(
            f"{key} is {shown(times)}. Give a qrgap.Duration, or a list of observed durations."
        )
    listed = np.array([amount(f"{key}: duration {i}", time) for i, time in enumerate(times, 1)])
    if not len(listed):
        raise InputError(f"{key} is an empty list. Give at least one observed duration.")
    mean = positive(f"{key}: the mean duration", float(listed.mean()))
    if not 1 / _SUSPECT_RATIO < mean / model_mean < _SUSPECT_RATIO:
        warn(
            f"the observed {key.replace('_', ' ')} times average {mean:.4g}, and the model's "
            f"{model_mean:.4g}. Check that both use one unit of time."
        )
    deviations = listed / mean - 1
    cv = float(np.sqrt(np.mean(deviations**2)))
    skewness = float(np.mean(deviations**3)) / cv**3 if cv > 1e-9 else 0.0
    return Law("observed", mean, cv, skewness, lambda rng, n: rng.choice(listed, n))
