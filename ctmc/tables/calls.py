"""Calling a user's functions. Whatever goes wrong is told with the function and a state.

`place` is the words by which an error names the function, such as 'Event "demand": rate'. `states`
is many states at once, with an array for each variable. A *cell* is a state's flat index among all
values of the variables.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, QRGapError, warn
from qrgap.ctmc.inputs.limits import LARGEST_NUMBER
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers, Numbers
from qrgap.ctmc.system import System
from qrgap.ctmc.tables.grid import RealStates, States

_ELEMENTWISE = (
    "It gets many states at once, as arrays. Use np.where, np.minimum, np.maximum, & and | in "
    "place of if, min, max, and and or."
)


def call(place: str, function: object, states: States) -> object:
    """Return what `function` gives for `states`. A constant gives itself."""
    if not callable(function):
        return function
    try:
        return quietly(function, states)
    except (MemoryError, QRGapError):
        raise
    except Exception as error:
        raise InputError(_failure(place, function, states, error)) from error


def quietly(function: Callable[[States], object], states: States) -> object:
    """Call `function` with no warnings: np.where computes both branches, so 1/0 may be no fault."""
    with np.errstate(all="ignore"):
        return function(states)


def _failure(
    place: str, function: Callable[[States], object], states: States, error: Exception
) -> str:
    """Return the message for `error`, having halved the states until one alone causes it."""

    def fails(part: States) -> bool:
        try:
            quietly(function, part)
        except Exception:
            return True
        return False

    while len(states) > 1:
        half = len(states) // 2
        parts = states._part(slice(half)), states._part(slice(half, None))
        if (failing := next(filter(fails, parts), None)) is None:
            break
        states = failing
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200].rstrip('.')}"
    if "read-only" in cause:
        return (
            f"{place} tries to change s, which is read-only. Give the new values a name of their "
            "own, as in stock = s.stock - 1, and return those."
        )
    together = len(states) > 1 or "scalar" in cause or "unhashable" in cause
    remedy = _ELEMENTWISE if together else "Make it work for every state that it is given."
    ending = "" if cause.endswith("?") else "."
    return f"{place} fails at {states._text(0)} with {cause}{ending} {remedy}"


def column(place: str, result: object, states: States) -> Numbers:
    """Return a function's result as an array of numbers, with one for each state."""
    try:
        array = np.asarray(result)
        if array.dtype == object and None not in array.ravel().tolist():
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(result):
        raise InputError(f"{place} gives {shown(result)} at {states._text(0)}. Return numbers.")
    if array.shape not in ((), (len(states),)):
        raise InputError(
            f"{place} gives an array of shape {array.shape} for {len(states):,} states, the first "
            f"being {states._text(0)}. Return one number for each state, or one for all."
        )
    return np.broadcast_to(array, len(states))


def numbers(place: str, function: object, states: States) -> Numbers:
    """Return a number for each state."""
    if not len(states):
        return np.zeros(0)
    return column(place, call(place, function, states), states)


def flags(place: str, function: object, states: States) -> Flags:
    """Return true or false for each state."""
    found = numbers(place, function, states)
    if found.dtype != bool and (odd := np.flatnonzero((found != 0) & (found != 1))).size:
        raise InputError(
            f"{place} gives {found[odd[0]]} at {states._text(odd[0])}. Return true or false, "
            "as a comparison such as s.up == 1 does."
        )
    return found.astype(bool)


def by_name(place: str, function: object, states: States, example: str) -> Mapping[Any, Any]:
    """Return the mapping that `function` gives, or refuse another result, showing `example`."""
    result = call(place, function, states)
    if not isinstance(result, Mapping):
        raise InputError(
            f"{place} gives {shown(result)} at {states._text(0)}. Return a dict, such as {example}."
        )
    return result


def not_whole(values: Numbers) -> Flags:
    """Return where `values` are no whole numbers."""
    if values.dtype.kind != "f":
        return np.zeros(values.shape, bool)
    return np.asarray(~np.isfinite(values) | (values != np.floor(values)))


class Faults:
    """The faults found so far, each with the cells at which it lies."""

    def __init__(self) -> None:
        self._found: list[tuple[Indices, Callable[[int], str]]] = []

    def add(self, states: States, faulty: Flags, message: Callable[[int], str]) -> None:
        """Note a fault. `message` takes the index in `states` of one that has it."""
        if faulty.any():
            where = np.flatnonzero(faulty)
            self._found.append((states._cells[where], lambda which: message(where[which])))

    def amounts(self, place: str, function: object, states: States) -> Floats:
        """Return a rate or a cost for each state, with 0 in place of a faulty one."""
        found = numbers(place, function, states).astype(np.float64)
        if callable(function) and states._grid.description.own_ranges:
            self._check_wrapping(place, function, states, found)
        if not len(found) or (found.min() >= 0 and found.max() <= LARGEST_NUMBER):
            return found
        faulty = ~((found >= 0) & (found <= LARGEST_NUMBER))
        self.add(
            states,
            faulty,
            lambda at: (
                f"{place} is {found[at]} at {states._text(at)}. "
                f"Make it a number from 0 to {LARGEST_NUMBER:g} there."
            ),
        )
        return np.where(faulty, 0.0, found)

    def _check_wrapping(
        self, place: str, function: Callable[[States], object], states: States, found: Floats
    ) -> None:
        """Note where numpy's whole numbers overflowed in silence, as in 4 ** s.n."""
        try:
            real = column(place, quietly(function, RealStates(states)), states)
        except Exception:  # It needs whole numbers, as an index does.
            return
        with np.errstate(all="ignore"):
            differs = (found != real) & ~(np.abs(found - real) <= 1e-6 * np.abs(found))
        self.add(
            states,
            differs & ~np.isnan(real) & np.isfinite(found),
            lambda at: (
                f"{place} is {found[at]:.12g} at {states._text(at)}, but {real[at]:.12g} if the "
                "variables are floats. Whole numbers overflow and cut off fractions, so compute "
                "with floats, as in 4.0 ** s.n."
            ),
        )

    def check(self, matters: Callable[[Indices], Flags] | None = None) -> None:
        """Raise the first fault that lies in a cell that matters. By default all do."""
        for cells, message in self._found:
            if (chosen := np.ones(1, bool) if matters is None else matters(cells)).any():
                raise InputError(message(int(chosen.argmax())))


_FIRST_SAMPLE_SIZE, _SAMPLE_SIZE = 50_000, 1000  # States tried again, on the first call and later.
_REPEATS = 20  # Calls by which a random function is told from one that mixes the states.
# Where the states that are tried alone stand in the sample, as shares of its length.
_PLACES_TRIED_ALONE = (0.0, 0.382, 1.0)
# np.any and np.all give one value for all, which may be the right one in most states.
_TRIED_ALONE_IF_ONE_VALUE = 100
# The check costs little beside a call on this many states, and so follows each such call.
_MANY_STATES = 50_000
# numpy's exp, log and matrix products can round differently in arrays of different lengths.
_RELATIVE_NOISE, _NOISE_BESIDE_LARGEST = 1e-9, 1e-13

_Result = TypeVar("_Result")
_NumbersByName = dict[str, Floats]


class CheckedFunction(Generic[_Result]):
    """A user's function, checked on its 1st, 2nd, 4th, 8th, … call and on every large call.

    The check is that a state's result does not depend on chance, or on the other states in the
    call.
    """

    def __init__(self, place: str, function: Callable[[States], _Result]) -> None:
        self._place, self._function, self._calls = place, function, 0

    def __call__(self, states: States) -> _Result:
        result = self._function(states)
        self._calls += 1
        if len(states) >= _MANY_STATES or self._calls.bit_count() == 1:
            self._check(states, result)
        return result

    def _check(self, states: States, result: object) -> None:
        """Call the function again on parts of a sample of `states`, and compare with `result`."""
        size = min(len(states), _FIRST_SAMPLE_SIZE if self._calls == 1 else _SAMPLE_SIZE)
        backward = np.linspace(0, len(states) - 1, size).round().astype(np.int64)[::-1]
        try:
            expected = _numbers(self._place, result, states, backward)
        except InputError:  # The caller says what is wrong with such a result.
            return
        sample = states._part(backward)
        parts = list(_parts_to_try(len(sample)))
        if self._calls == 1 and _has_one_value_for_all(result):
            # Evenly spaced states could all share a variable's value.
            indices = np.random.default_rng(0).permutation(size)[:_TRIED_ALONE_IF_ONE_VALUE]
            parts += [slice(index, index + 1) for index in indices]
        for chosen in parts:
            part = sample._part(chosen)
            own = {name: values[chosen] for name, values in expected.items()}
            if (found := self._results(part)) is not None:
                self._compare(part, own, found)
        if self._calls == 1:
            self._check_operators(sample, expected)

    def _results(self, states: States) -> _NumbersByName | None:
        """Return the function's numbers, or None if it cannot take just these states."""
        try:
            result = self._function(states)
        except (MemoryError, QRGapError):
            raise
        except Exception:
            return None
        return _numbers(self._place, result, states, slice(None))

    def _compare(self, states: States, first: _NumbersByName, second: _NumbersByName) -> None:
        """Refuse the function if two results for the same states differ, and name the cause."""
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

    def _check_operators(self, states: States, expected: _NumbersByName) -> None:
        """Warn if ~ on a whole number changes the result, and refuse a number compared to text."""
        watched = states._part(slice(None))
        for name in watched._names():
            if states[name].dtype.kind in "ib":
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

    def __array_wrap__(self, result: Any, context: Any = None, *more: Any) -> Any:
        # numpy calls this after each ufunc, which `context` names. ~ is np.invert.
        if context is not None and context[0] is np.invert:
            return np.asarray(self) == 0
        return super().__array_wrap__(result, context, *more)

    def __eq__(self, other: object) -> Any:
        return np.asarray(self) == _not_text(other)

    def __ne__(self, other: object) -> Any:
        return np.asarray(self) != _not_text(other)


def _not_text(other: object) -> object:
    """Return `other`, or refuse it if it is text."""
    if isinstance(other, str):
        raise InputError(
            f"compares a number with the text {shown(other)}, which it never equals. Compare it "
            "with a number."
        )
    return other


def _has_one_value_for_all(result: object) -> bool:
    """Return whether a result, or a part of one, is the same in every state of the call."""
    parts = result.values() if isinstance(result, Mapping) else [result]
    arrays = [np.asarray(part).ravel() for part in parts if not callable(part)]
    return any(np.all(array == array[:1]) for array in arrays)


def _parts_to_try(count: int) -> Iterator[slice]:
    """Yield the whole of `count` states, each third of them, and a few single states."""
    yield slice(None)
    yield slice(count * 2 // 3, None)
    yield slice(count // 3, count * 2 // 3 + 1)
    yield slice(count // 3 + 1)
    for index in {round(place * (count - 1)) for place in _PLACES_TRIED_ALONE}:
        yield slice(index, index + 1)


def _numbers(
    place: str, result: object, states: States, chosen: Integers | slice
) -> _NumbersByName:
    """Return a result at the `chosen` states, by the words that name each part of it."""
    if not isinstance(result, Mapping):
        return {"": column(place, result, states)[chosen].astype(np.float64)}
    return {
        f" for {shown(name)}": numbers(place, value, states)[chosen].astype(np.float64)
        for name, value in result.items()
    }


def _first_difference(first: _NumbersByName, second: _NumbersByName) -> tuple[str, int] | None:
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


def _checked(place: str, given: object) -> Any:
    """Return a function, or each function of a mapping, as a `CheckedFunction`."""
    if isinstance(given, Mapping):
        return {name: _checked(f"{place}[{shown(name)}]", part) for name, part in given.items()}
    return CheckedFunction(place, given) if callable(given) else given
