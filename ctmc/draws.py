"""Draws: whole numbers that chance decides each time an event happens, such as a day's demand.

A *law* is a probability distribution. `place` names the user's input in an error's message.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qrgap.ctmc.inputs.checks import amount, shown, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import MAX_OUTCOMES

# A tail with less probability than this is cut off, and the last value kept takes its probability.
NEGLIGIBLE_TAIL = 1e-15
_SUM_TOLERANCE = 1e-9  # How far from 1 the probabilities that a user gives may add up to.
_LARGEST_VALUE = 2**50  # Sums of a few such numbers are exact as floats.
_EXAMPLE = "{0: 0.25, 1: 0.75}, or a discrete distribution such as scipy.stats.poisson(5)"


class DiscreteLaw(NamedTuple):
    """Whole numbers in rising order, with probabilities that are above 0 and add up to 1."""

    values: tuple[int, ...]
    probabilities: tuple[float, ...]
    is_cut: bool = False  # Whether a tail was cut off.


@dataclass(frozen=True)
class Draw:
    """The law of one draw, or its law for each value of the variable that it depends on."""

    laws: Mapping[int, DiscreteLaw]  # With no variable, the one law is under the key 0.
    variable: str | None = None

    @property
    def outcomes(self) -> int:
        """The most values that the draw can take in one state."""
        return max(len(law.values) for law in self.laws.values())

    @property
    def is_cut(self) -> bool:
        return any(law.is_cut for law in self.laws.values())


def checked_draw(place: str, given: object) -> Draw:
    """Return the draw that a user gives as a law, or as ``{variable: {value: law}}``."""
    if isinstance(given, Draw):
        return given
    if not isinstance(given, Mapping) or not any(isinstance(v, Mapping) for v in given.values()):
        return Draw({0: checked_law(place, given)})
    if len(given) > 1 or not isinstance(next(iter(given)), str):
        raise InputError(
            f"{place} is {shown(given)}. A law may depend on one variable, as in "
            '{"phase": {0: law, 1: law}}.'
        )
    ((variable, by_value),) = given.items()
    laws = {
        whole(f"{place}: a value of {variable}", value): checked_law(
            f"{place} where {variable} is {shown(value)}", law
        )
        for value, law in by_value.items()
    }
    if not laws:
        raise InputError(f"{place} has no laws. Give one for each value of {shown(variable)}.")
    return Draw(laws, variable)


def checked_law(place: str, given: object) -> DiscreteLaw:
    """Return the law that a user gives as probabilities by value, or as one of scipy.stats."""
    if isinstance(given, DiscreteLaw):
        return given
    if isinstance(given, Mapping):
        return _listed_law(place, given)
    if not hasattr(given, "pmf"):
        raise InputError(f"{place} is no law on the whole numbers. Give one such as {_EXAMPLE}.")
    return _scipy_law(place, given)


def _listed_law(place: str, given: Mapping[object, object]) -> DiscreteLaw:
    if len(given) > MAX_OUTCOMES:
        raise too_many_outcomes(place)
    by_value = {}
    for key, probability in given.items():
        value = whole(f"{place}: a value", key)
        if abs(value) > _LARGEST_VALUE:
            raise InputError(f"{place} has the value {shown(key)}. Give numbers nearer to 0.")
        by_value[value] = amount(f"{place}: the probability of {value}", probability)
    total = math.fsum(by_value.values())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"{place} has probabilities that add up to {total:.12g}. Make them add up to 1."
        )
    values = tuple(value for value in sorted(by_value) if by_value[value] > 0)
    return DiscreteLaw(values, tuple(by_value[value] / total for value in values))


def _scipy_law(place: str, distribution: Any) -> DiscreteLaw:
    """Return a distribution's probabilities, which are looked for on both sides of its median."""
    table = getattr(distribution, "dist", distribution)  # A frozen one wraps the table.
    if hasattr(table, "xk"):  # rv_discrete(values=…), whose values may lie far apart.
        values = table.xk + (distribution.support()[0] - table.xk[0])
        return _listed_law(place, dict(zip(values.tolist(), table.pk.tolist(), strict=True)))
    try:
        lowest, highest = map(float, distribution.support())
        median = float(distribution.median())
        first = int(max(lowest, round(median) - 2 * MAX_OUTCOMES))
        last = int(min(highest, round(median) + 2 * MAX_OUTCOMES))
        probabilities = distribution.pmf(range(first, last + 1)).tolist()
    except (AttributeError, OverflowError, TypeError, ValueError):
        raise InputError(
            f"{place} is a distribution whose parameters are missing or out of range. Give one "
            "such as scipy.stats.poisson(5)."
        ) from None
    if abs(math.fsum(probabilities) - 1) <= _SUM_TOLERANCE:
        return cut_law(place, first, probabilities)
    if median.is_integer() and (first > lowest or last < highest):
        raise too_many_outcomes(place)
    raise InputError(f"{place} takes values that are not whole numbers. Count in smaller units.")


def cut_law(place: str, first: int, probabilities: Sequence[float]) -> DiscreteLaw:
    """Return the law with these probabilities of `first`, `first` + 1, …, without thin tails."""
    below = _thin_tail(probabilities)
    above = _thin_tail(probabilities[::-1])
    kept = list(probabilities[len(below) : len(probabilities) - len(above)])
    kept[0] += math.fsum(below)
    kept[-1] += math.fsum(above)
    total = math.fsum(kept)
    by_value = {value: p / total for value, p in enumerate(kept, first + len(below)) if p > 0}
    if len(by_value) > MAX_OUTCOMES:
        raise too_many_outcomes(place)
    return DiscreteLaw(tuple(by_value), tuple(by_value.values()), any(below) or any(above))


def _thin_tail(probabilities: Sequence[float]) -> Sequence[float]:
    """Return as many of the first probabilities as add up to a negligible one."""
    totals = itertools.accumulate(probabilities)
    return probabilities[: next(n for n, total in enumerate(totals) if total >= NEGLIGIBLE_TAIL)]


def too_many_outcomes(place: str) -> LimitError:
    return LimitError(
        f"{place} has more than {MAX_OUTCOMES:,} outcomes, which is the limit. Count in larger "
        "units, or give a law with a shorter tail."
    )


def cut_note(names: Sequence[str]) -> str:
    """Return the sentence that a result carries if the laws of `names` were cut."""
    return (
        f"The bounds hold for the distribution of {' and of '.join(names)}, with tails of "
        f"probability below {NEGLIGIBLE_TAIL:g} cut off."
    )
