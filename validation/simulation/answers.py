"""The one way in which the simulator asks a policy what to do.

Every policy becomes a function of many states at once, as a `FunctionPolicy` already is, and `ask`
calls that function. A compiled loop cannot call Python. So it looks its *decision point* up in a
hash table of earlier answers, and stops if the point is new. The policy is then asked about a whole
*page* of neighbouring points, and the loop goes on.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers
from qrgap.ctmc.numerics.compiled import at, inline
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.states import StatePolicy

Column = NDArray[Any]  # Of numbers, truth values or names.
_Numbers = Integers | tuple[int, ...]
NO_ANSWER = -1
_MOST_ANSWERS = 2**25  # Numbers in one table, or 128 MB. Only the pages in use take memory.
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D  # Large and odd, so that it mixes into the high bits.


class ShownStates:
    """Many states as a function sees them: ``s.stock``, or ``s["stock"]``, is an array."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        vars(self).update(columns)

    def __getattr__(self, name: str) -> Column:
        raise AttributeError(f"a state has no {shown(name)}")

    def __getitem__(self, name: str) -> Column:
        column: Column = getattr(self, name)
        return column

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))


PolicyFunction = Callable[[ShownStates], Mapping[str, ArrayLike]]  # Gives units by action.


def function_of(policy: object) -> PolicyFunction:
    """Return a `FunctionPolicy` or a `StatePolicy` as a function, and refuse any other policy.

    These two suit any system. A rule such as (Q1,Q2,R1) is written out beside its system's loop.
    """
    if isinstance(policy, FunctionPolicy):
        return functools.partial(policy.function, **policy.parameters)
    if isinstance(policy, StatePolicy):
        return _row_finder(policy)
    raise InputError(
        f"policy is {shown(policy)}, a kind that the simulator does not restate. Give it as a "
        "qrgap.FunctionPolicy."
    )


def _row_finder(policy: StatePolicy) -> PolicyFunction:
    """Return the function that gives the actions of each state's row, or none if it has no row."""
    columns = dict(policy.states)
    if policy.events is not None:
        columns["event"] = policy.events
    known_values = {name: np.unique(column) for name, column in columns.items()}

    def keys_of(states: ShownStates) -> Integers:
        """Number the states by their values. A value that is in no row gives −1."""
        keys = np.zeros(len(states), np.int64)
        is_known = np.ones(len(states), np.bool_)
        for name, known in known_values.items():
            places = np.minimum(known.searchsorted(states[name]), len(known) - 1)
            is_known &= known[places] == states[name]
            keys = keys * len(known) + places
        return np.where(is_known, keys, -1)

    listed = ShownStates(columns)
    if len(listed) == 0:
        return lambda _: {}
    actions = policy.actions
    row_keys = keys_of(listed)
    order = row_keys.argsort()
    sorted_keys = row_keys[order]

    def find(states: ShownStates) -> dict[str, Column]:
        keys = keys_of(states)
        rows = order[np.minimum(sorted_keys.searchsorted(keys), len(order) - 1)]
        has_row = row_keys[rows] == keys
        return {name: np.where(has_row, units[rows], 0) for name, units in actions.items()}

    return find


def ask(policy: PolicyFunction, states: ShownStates, actions: Sequence[str]) -> Floats:
    """Return the units that a policy takes, by action and state."""
    units = np.zeros((len(actions), len(states)))
    try:
        with np.errstate(all="ignore"):  # np.where computes both branches, so 1/0 is no fault.
            for name, given in policy(states).items():
                units[actions.index(name)] = given
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"The policy fails with {shown(repr(error))} on states such as "
            f"{state_text(states, 0)}. Make it work for every state that it is given."
        ) from error
    return units


def are_counts(units: Floats) -> Flags:
    """Return for each state whether all its units are whole numbers from 0 to 2**31 − 1."""
    return np.asarray(((units >= 0) & (units < 2**31) & (units == np.floor(units))).all(axis=0))


def state_text(states: ShownStates, index: int) -> str:
    """Return one state for a message, such as "(stock=3, up=1)"."""
    pairs = (f"{name}={shown(column[index].item())}" for name, column in vars(states).items())
    return f"({', '.join(pairs)})"


def illegal_answer(states: ShownStates, index: int) -> InputError:
    """Return the error for a policy that the engine accepted, and that now breaks a rule."""
    return InputError(
        f"The policy's actions are illegal at {state_text(states, index)}. Make it give the same "
        "answer each time that it is asked."
    )


class PointLayout(Protocol):
    """How a compiled loop writes a decision point: as whole numbers, such as event and stock."""

    events: Sequence[str]  # A point's first number is a place in these.
    actions: tuple[str, ...]
    page_bits: tuple[int, ...]  # A page spans 2**bits values of each of the point's numbers.

    def shown(self, points: Integers) -> ShownStates:
        """Return the columns of `points` as a policy sees them."""
        ...

    def is_legal(self, states: ShownStates, units: Floats) -> Flags:
        """Return for each state whether the system allows the units of the actions."""
        ...


class AnswerTable(NamedTuple):
    """A hash table of pages, with linear probing. Page 0 marks an empty slot and has no answers."""

    slots: Indices  # The page in each slot.
    keys: Integers  # By page: the numbers of its points, without their low `page_bits`.
    units: Indices  # By page, place within the page, and action.
    missing_point: Integers  # The point at which the loop last stopped.
    last_pages: Indices  # By event: the page of its last point, which is tried first.
    last_slot: Integers  # One number: the slot at which the last search ended.


@inline
def _holds(table: AnswerTable, page: int, point: _Numbers, page_bits: _Numbers) -> bool:
    """Return whether a point lies in a page."""
    holds = True
    for i in range(len(point)):
        holds &= table.keys[at(page), i] == point[i] >> page_bits[i]
    return holds


@inline
def look_up(table: AnswerTable, point: _Numbers, page_bits: _Numbers) -> tuple[int, int]:
    """Return the page and the place of a point's answer. If the page is 0, Python must ask.

    `page_bits` are those of the `PointLayout`. As a constant, they make this faster.
    """
    event = at(point[0])
    page = table.last_pages[event]
    if not _holds(table, page, point, page_bits):
        mixed = 0
        for i in range(len(point)):
            mixed = (mixed + (point[i] >> page_bits[i])) * _HASH_MULTIPLIER
        slot = (mixed >> 40) & (len(table.slots) - 1)
        while table.slots[slot] != 0 and not _holds(table, table.slots[slot], point, page_bits):
            slot = (slot + 1) & (len(table.slots) - 1)
        page = table.last_pages[event] = table.slots[slot]
        table.last_slot[0] = slot
    place = 0
    for i in range(len(point)):
        place = (place << page_bits[i]) + (point[i] & ((1 << page_bits[i]) - 1))
    if table.units[at(page), at(place), 0] != NO_ANSWER:
        return page, place
    for i in range(len(point)):
        table.missing_point[i] = point[i]
    return 0, 0


class Answers:
    """A policy's answers so far.

    `smallest` has for each action the fewest units above 0 that the policy gave, or infinity.
    """

    def __init__(self, policy: PolicyFunction, layout: PointLayout) -> None:
        self._policy = policy
        self._layout = layout
        self._pages_in_use = 0
        self.smallest = np.full(len(layout.actions), np.inf)
        sides = [2**bits for bits in layout.page_bits]
        self._offsets = np.indices(sides).reshape(len(sides), -1)  # Of each place in a page.
        page_shape = self._offsets.shape[1], len(layout.actions)
        pages = 2 ** int(np.log2(_MOST_ANSWERS / np.prod(page_shape)))
        self.table = AnswerTable(
            slots=np.zeros(2 * pages, np.int32),
            keys=np.zeros((pages, len(sides)), np.int64),
            units=np.empty((pages, *page_shape), np.int32),
            missing_point=np.zeros(len(sides), np.int64),
            last_pages=np.zeros(len(layout.events), np.int32),
            last_slot=np.zeros(1, np.int64),
        )
        self.table.units[0] = NO_ANSWER

    def add_missing(self) -> None:
        """Enter the answer at which the loop stopped, with others of its page."""
        table = self.table
        point = table.missing_point
        page = table.last_pages[point[0]]
        if page == 0:
            if self._pages_in_use == len(table.keys) - 1:
                # A full table is emptied, and the loop then stops at the same point again.
                table.slots[:] = table.last_pages[:] = self._pages_in_use = 0
                return
            self._pages_in_use += 1
            page = table.slots[table.last_slot[0]] = self._pages_in_use
            table.keys[page] = point >> self._layout.page_bits
            table.units[page] = NO_ANSWER
        places, units = self.ask_near(point)
        table.units[page, places] = units.T
        if table.units[page, self._place_of(point), 0] == NO_ANSWER:
            raise illegal_answer(self._layout.shown(point[:, None]), 0)

    def ask_near(self, point: Integers) -> tuple[slice, Floats]:
        """Return places of a point's page, and the units there, with NO_ANSWER where illegal.

        A function need only work in states that can occur. So while it fails, it is asked about
        half as many places, down to that of `point` alone.
        """
        corner = point >> self._layout.page_bits << self._layout.page_bits
        count = self._offsets.shape[1]
        while True:
            first = self._place_of(point) // count * count
            places = slice(first, first + count)
            states = self._layout.shown(corner[:, None] + self._offsets[:, places])
            try:
                units = ask(self._policy, states, self._layout.actions)
                break
            except InputError:
                if count == 1:
                    raise
                count //= 2
        with np.errstate(all="ignore"):
            is_legal = are_counts(units) & self._layout.is_legal(states, units)
        units = np.where(is_legal, units, NO_ANSWER)
        self.smallest = np.minimum(self.smallest, np.where(units > 0, units, np.inf).min(axis=1))
        return places, units

    def _place_of(self, point: Integers) -> int:
        """Return where in its page a point lies."""
        place = 0
        for value, bits in zip(point.tolist(), self._layout.page_bits, strict=True):
            place = (place << bits) + value % 2**bits
        return place
