"""Up, down and lead times in a simulation, where they need not follow the model's own law."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from qrgap.ctmc.inputs.checks import amount, positive, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats

_FIXED_CV = {"exponential": 1.0, "deterministic": 0.0}
KINDS = (*_FIXED_CV, "gamma", "lognormal", "weibull")
_LEAST_CV, _MOST_CV = 0.001, 100.0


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


class Law(NamedTuple):
    """A distribution of times, ready to draw from."""

    kind: str
    mean: float
    cv: float
    skewness: float
    draw: Callable[[np.random.Generator, int], Floats]


def law_of(key: str, times: Times, mean: float) -> Law:
    """Return the law that `times` describes. Observed times keep their own mean."""
    if times is None or isinstance(times, str):
        times = Duration("exponential" if times is None else times)
    if not isinstance(times, Duration):
        return _observed(key, times)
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
    """Take a power p of an exponential time, whose k-th moment is then Γ(1 + k·p)."""
    from scipy.optimize import brentq

    def moment(k: int, power: float) -> float:
        return math.exp(math.lgamma(1 + k * power) - k * math.lgamma(1 + power))

    power = brentq(lambda p: moment(2, p) - 1 - cv**2, 1e-5, 20)
    scale = mean / math.gamma(1 + power)
    skewness = (moment(3, power) - 3 * cv**2 - 1) / cv**3
    return Law("weibull", mean, cv, skewness, lambda rng, n: scale * rng.weibull(1 / power, n))


def _observed(key: str, times: object) -> Law:
    if not isinstance(times, Iterable) or isinstance(times, Mapping | bytes):
        raise InputError(
            f"{key} is {shown(times)}. Give a qrgap.Duration, or a list of observed durations."
        )
    listed = np.array([amount(f"{key}: duration {i}", time) for i, time in enumerate(times, 1)])
    if not len(listed):
        raise InputError(f"{key} is an empty list. Give at least one observed duration.")
    mean = positive(f"{key}: the mean duration", float(listed.mean()))
    deviations = listed / mean - 1
    cv = float(np.sqrt(np.mean(deviations**2)))
    skewness = float(np.mean(deviations**3)) / cv**3 if cv > 1e-9 else 0.0
    return Law("observed", mean, cv, skewness, lambda rng, n: rng.choice(listed, n))
