"""A check that a user's function is a function of the state alone.

The function gets many states at once. If its value in one state depends on the others in the call,
or on chance, the tables describe a system that nobody meant, and every bound is about that system.
So the function is called again on a few of the same states, alone and in another order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError, warn
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.system import System
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.grid import States

_SAMPLE_SIZE = 1000
_REPEATS = 20  # Calls by which a random function is told from one that mixes the states.
# Where the states that are tried alone stand in the sample, as shares of its length.
_PLACES_TRIED_ALONE = (0.0, 0.382, 1.0)
# The check costs little beside a call on so many states, and so follows each such call.
_MANY_STATES = 50_000
# numpy's exp, log and matrix products can round differently in arrays of different lengths.
_RELATIVE_NOISE, _NOISE_BESIDE_LARGEST = 1e-9, 1e-13

_Results = dict[str, NDArray[np.float64]]


class CheckedFunction:
    """A user's function, checked on its 1st, 2nd, 4th, 8th, … call and on every large call."""

    def __init__(self, place: str, function: Callable[[States], Any]) -> None:
        self._place, self._function, self._calls = place, function, 0

    def __call__(self, states: States) -> Any:
        result = self._function(states)
        self._calls += 1
        if len(states) >= _MANY_STATES or self._calls.bit_count() == 1:
            self._check(states, result)
        return result

    def _check(self, states: States, result: Any) -> None:
        backward = np.unique(np.linspace(0, len(states) - 1, _SAMPLE_SIZE).astype(np.int64))[::-1]
        try:
            expected = _numbers(self._place, result, states, backward)
        except InputError:  # The caller says what is wrong with such a result.
            return
        sample = states._part(backward)
        for chosen in _parts_to_try(len(sample)):
            part = sample._part(chosen)
            own = {name: values[chosen] for name, values in expected.items()}
            if (found := self._results(part)) is not None:
                self._compare(part, own, found)
        if self._calls == 1:
            self._check_operators(sample, expected)

    def _results(self, states: States) -> _Results | None:
        """Return the function's numbers, or None if it cannot take just these states."""
        try:
            result = self._function(states)
        except (MemoryError, QRGapError):
            raise
        except Exception:
            return None
        return _numbers(self._place, result, states, slice(None))

    def _compare(self, states: States, first: _Results, second: _Results) -> None:
        if (difference := _first_difference(first, second)) is None:
            return
        name, index = difference
        opening = (
            f"{self._place} gives {first[name][index]:.12g}{name} at {states._text(index)}, and "
            f"then {second[name][index]:.12g}"
        )
        repeats = (self._results(states) or second for _ in range(_REPEATS))
        if any(_first_difference(second, repeat) for repeat in repeats):
            raise InputError(
                f"{opening}: two calls differ. Take out random numbers and counters, and give each "
                "outcome of chance as an event with its own rate."
            )
        raise InputError(
            f"{opening}: the value in a state changes with the other states in the call. Work on "
            "each state by itself, as np.maximum does and np.max does not, and give np.vectorize "
            "otypes=[float]."
        )

    def _check_operators(self, states: States, expected: _Results) -> None:
        """Warn if ~ on a whole number changes the result, and refuse a number compared to text."""
        watched = states._part(slice(None))
        for name in watched._names():
            if states[name].dtype.kind == "i":
                vars(watched)[name] = states[name].view(_WatchedNumbers)
        try:
            found = self._results(watched)
        except InputError as error:
            raise InputError(f"{self._place} {error}") from None
        if found is not None and _first_difference(expected, found):
            warn(
                f"{self._place} uses ~ on whole numbers, which turns 0 into -1 and 1 into -2, and "
                'not into "true" and "false". Write s.up == 0 in place of ~s.up.'
            )


class _WatchedNumbers(np.ndarray[Any, Any]):
    """A variable on which ~ means "not", as the user probably meant it to."""

    def __invert__(self) -> Any:
        return np.asarray(self) == 0

    def __eq__(self, other: object) -> Any:
        return np.asarray(self) == _not_text(other)

    def __ne__(self, other: object) -> Any:
        return np.asarray(self) != _not_text(other)


def _not_text(other: object) -> object:
    if isinstance(other, str):
        raise InputError(
            f"compares a number with the text {shown(other)}, which it never equals. Compare it "
            "with a number."
        )
    return other


def _parts_to_try(count: int) -> Iterator[slice]:
    yield slice(None)
    yield slice(count * 2 // 3, None)
    yield slice(count // 3 + 1)
    for index in {round(place * (count - 1)) for place in _PLACES_TRIED_ALONE}:
        yield slice(index, index + 1)


def _numbers(place: str, result: Any, states: States, chosen: Integers | slice) -> _Results:
    """Return a result at the `chosen` states, by the words that name each part of it."""
    if not isinstance(result, Mapping):
        return {"": calls.column(place, result, states)[chosen].astype(np.float64)}
    return {
        f" for {shown(name)}": calls.numbers(place, value, states)[chosen].astype(np.float64)
        for name, value in result.items()
    }


def _first_difference(first: _Results, second: _Results) -> tuple[str, int] | None:
    """Return the name and the index of a number that differs. Only common names are compared."""
    for name in first.keys() & second.keys():
        one, other = first[name], second[name]
        if np.array_equal(one, other):
            continue
        largest = np.abs(one).max(initial=0.0, where=np.isfinite(one))
        noise = _NOISE_BESIDE_LARGEST * largest
        same = np.isclose(one, other, _RELATIVE_NOISE, noise, equal_nan=True)
        if not same.all():
            return name, int(same.argmin())
    return None


def with_checked_functions(system: System) -> System:
    """Return `system` with each of its functions as a `CheckedFunction`."""
    events = []
    for event in system.events:
        place = f"Event {shown(event.name)}"
        keys = {
            key: _checked(f"{place}: {key}", getattr(event, key)) for key in ("rate", "to", "cost")
        }
        events.append(replace(event, **keys))
    actions = []
    for action in system.actions:
        place = f"Action {shown(action.name)}"
        keys = {
            key: _checked(f"{place}: {key}", getattr(action, key)) for key in ("when", "fixed_cost")
        }
        actions.append(replace(action, **keys))
    keys = {key: _checked(key, getattr(system, key)) for key in ("cost_rate", "rests", "valid")}
    return replace(system, events=events, actions=actions, **keys)


def _checked(place: str, given: Any) -> Any:
    """Return a function, or each function of a mapping, as a `CheckedFunction`."""
    if isinstance(given, Mapping):
        return {name: _checked(f"{place}[{shown(name)}]", part) for name, part in given.items()}
    return CheckedFunction(place, given) if callable(given) else given
