"""A policy on a system's tables: the steps of each action after each transition, and its chain.

`Tables` hold a system's arrays. A *row* is a state in which time passes. A *transition* is an event
in a row, and `entries` are indices of transitions. Each leads to a *point*, the state where the
policy makes its *choice*: a number of *steps* of each action. A *chooser* is the policy as a
function of points. The *boundary* is the states at the edge of the range that is tabulated, and a
*jump* is an artificial move that stands for what lies beyond. Costs are summed as *pairs* of floats
(double-doubles), stored as complex numbers.
"""

from __future__ import annotations

import functools
import weakref
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.general.markov import SparseChain, spread_forward
from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import (
    Flags,
    Floats,
    Indices,
    Integers,
    Numbers,
    plus,
    times,
    to_pairs,
)
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.policy import Chooser
from qrgap.ctmc.system import has_draws
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Rows, Tables
from qrgap.ctmc.tables.grid import Points

FINE, ON_THE_BOUNDARY, ILLEGAL = 0, 1, 2  # The *flaws* that a choice may have.
# What is known of a choice: its flaw in the low bits, and these two bits.
_NOT_FOLLOWED, _FLAW_BITS, _FOLLOWED, _PAYS = 0, 3, 4, 8
_IDLE_COSTS: weakref.WeakKeyDictionary[Tables, Numbers] = weakref.WeakKeyDictionary()
_BLOCK = 1_000_000  # Points that a function is given at once.
_CACHED_BLOCK = 30_000  # Likewise, where the points are kept for the next policy.
_FAR = 2**31 - 1  # More steps than any action can take.


class _Followed(NamedTuple):
    """What comes of following a policy after every transition."""

    chain: SparseChain
    flaws: NDArray[np.int8]  # [row]: the worst that follows any of its events
    rows: Flags  # Those that were followed. The others lead to row 0.


class TakenJumps(NamedTuple):
    """The jumps that follow a policy's actions, where its description has a `BoundaryJump`."""

    number: Indices  # [choice]: its jump, or NONE
    landing: Indices  # [jump]: a row
    cost: Floats  # [jump]


@dataclass(frozen=True, eq=False)
class TabulatedPolicy:
    """After transition k, the policy takes `steps[choice[k], action]` steps of each action."""

    tables: Tables
    steps: Indices
    choice: Indices
    jumps: TakenJumps | None = None
    # Whether the chain is needed only on the rows that the policy reaches, which may be very few.
    is_from_starts: bool = False

    @cached_property
    def _followed(self) -> _Followed:
        tables, size = self.tables, self.tables.size
        running = _idle_costs(tables)
        wanted = tables.starts.copy() if self.is_from_starts else np.ones(size, np.bool_)
        to, flaws = _follow(tables.actions, tables.rows, self.steps, self.choice, running, wanted)
        first, rate = tables.rows.first[: size + 1], tables.rows.rate[: len(to)]
        if (jumps := self.jumps) is not None:
            entries = np.flatnonzero(jumps.number[self.choice] != NONE)
            number = jumps.number[self.choice[entries]]
            rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(first))[entries]
            to[entries], flaws[rows] = jumps.landing[number], ON_THE_BOUNDARY
            running += np.bincount(rows, rate[entries] * jumps.cost[number], size)
        return _Followed(SparseChain(first, to, rate, running), flaws, wanted)

    @property
    def chain(self) -> SparseChain:
        """The chain, with a place for every row. An illegal choice is a loop in it."""
        return self._followed.chain

    @property
    def flaws(self) -> NDArray[np.int8]:
        """By row, the worst of FINE, ON_THE_BOUNDARY and ILLEGAL that follows any event."""
        return self._followed.flaws

    @cached_property
    def reached(self) -> Flags:
        """The rows that the policy reaches from the system's starts."""
        if self.is_from_starts:
            return self._followed.rows
        reached = self.tables.starts.copy()
        if not reached.all():
            spread_forward(self.chain.first, self.chain.to, reached)
        return reached

    @cached_property
    def fits(self) -> bool:
        """Whether the policy is legal, and off the boundary, in every row that it reaches."""
        return not self.flaws.any() or not self.flaws[self.reached].any()

    def release(self) -> None:
        """Free the chain, which is built again if it is asked for."""
        vars(self).pop("_followed", None)
        vars(self).pop("reached", None)

    def reached_entries(self) -> Integers:
        """Return the transitions out of the rows that the policy reaches."""
        return np.flatnonzero(np.repeat(self.reached, np.diff(self.chain.first)))

    def actions(self, entries: Integers) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Yield for each action, after each legal transition: its n, the state after, its cost."""
        moves, state = self.tables.actions, self.tables.rows.point[entries]
        for action, n in enumerate(self.steps[self.choice[entries]].T):
            paid = np.where(n > 0, moves.fixed[action, state], 0.0) + moves.unit[action] * n
            state = moves.state_at[moves.cell[state] + n * moves.offset[action]]
            yield n, state, paid

    def same_as(self, other: TabulatedPolicy) -> bool:
        """Return whether `other` has the same tables, and equal choices, steps and jumps."""
        mine, theirs = ((p.steps, p.choice, *(p.jumps or ())) for p in (self, other))
        alike = self.tables is other.tables and self.key() == other.key()
        return alike and len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def key(self) -> int:
        """Return a checksum of the steps. A collision costs policy iteration one round."""
        return self._checksum

    @cached_property
    def _checksum(self) -> int:
        parts = self.steps, *(self.jumps or ())
        return functools.reduce(lambda total, part: zlib.crc32(part.ravel().data, total), parts, 0)


@kernel
def _follow(
    moves: ActionLines, rows: Rows, steps: Indices, choice: Indices, running: Numbers, wanted: Flags
) -> tuple[Indices, NDArray[np.int8]]:
    """Return the row at which each transition comes to rest, and each row's flaws.

    Only the `wanted` rows are followed, and those that they lead to, which are marked as well. The
    cost of the actions per unit of time is added to `running`. A choice has one point, so its
    actions are followed only once, however many transitions lead to it.
    """
    row_of, state_of, _, _, first, point, rate, _ = rows
    to, flaws = np.zeros(first[len(running)], np.int32), np.zeros(len(running), np.int8)
    # By choice. Pages that are never touched cost no memory.
    status = np.zeros(len(steps), np.int8)
    ends, payments = np.empty(len(steps), np.int32), np.empty(len(steps), np.complex128)
    queue, queued, done = np.empty(len(running), np.int32), 0, 0
    for row in range(len(running)):
        if wanted[row]:
            queue[queued], queued = row, queued + 1
    while done < queued:
        row, done = queue[at(done)], done + 1
        total, worst = running[at(row)], FINE
        entry, last = at(first[at(row)]), at(first[at(row + 1)])
        while entry < last:
            chosen = at(choice[entry])
            if status[chosen] == _NOT_FOLLOWED:
                state, paid = _after_actions(moves, steps, chosen, point[entry])
                end = NONE if state == NONE else row_of[at(state)]
                if end == NONE:
                    status[chosen] = _FOLLOWED + ILLEGAL
                else:
                    is_inside = state_of[at(end)] == state
                    status[chosen] = _FOLLOWED + (FINE if is_inside else ON_THE_BOUNDARY)
                    if not wanted[at(end)]:
                        wanted[at(end)] = True
                        queue[at(queued)], queued = end, queued + 1
                ends[chosen] = end
                if paid.real > 0.0:
                    payments[chosen] = paid
                    status[chosen] += _PAYS
            worst = max(worst, status[chosen] & _FLAW_BITS)
            to[entry] = row if ends[chosen] == NONE else ends[chosen]
            if status[chosen] & _PAYS:
                total = plus(total, times(payments[chosen], rate[entry]))
            entry += at(1)
        running[at(row)], flaws[at(row)] = total, worst
    return to, flaws


@inline
def _after_actions(
    moves: ActionLines, steps: Indices, chosen: int, state: int
) -> tuple[int, complex]:
    """Return the state after a choice's actions, or NONE if one is illegal, and their cost."""
    paid = complex(0.0)
    for action in range(len(moves.most)):
        n = steps[chosen, at(action)]
        if n != 0 and state != NONE:
            fixed = moves.fixed[action, state]
            if fixed < np.inf and 0 < n <= min(moves.most[action], moves.room[action, state]):
                paid = plus(plus(paid, fixed), times(complex(moves.unit[action]), n))
                state = moves.state_at[moves.cell[state] + n * moves.offset[action]]
            else:
                state = NONE
    return state, paid


def _idle_costs(tables: Tables) -> Numbers:
    """Return each row's cost rate, with the cost of its events per unit of time."""
    rows = tables.rows
    if not len(rows.cost):
        return to_pairs(rows.cost_rate[: tables.size])
    if tables not in _IDLE_COSTS:
        _IDLE_COSTS[tables] = to_pairs(rows.cost_rate[: tables.size])
        _add_event_costs(rows, _IDLE_COSTS[tables])
    return _IDLE_COSTS[tables].copy()


@kernel
def _add_event_costs(rows: Rows, running: Numbers) -> None:
    """Add to each row's `running` cost that of its events per unit of time."""
    for row in range(len(running)):
        total = running[row]
        for entry in range(at(rows.first[row]), at(rows.first[row + 1])):
            if rows.cost[entry] > 0.0:
                total = plus(total, times(complex(rows.cost[entry]), rows.rate[entry]))
        running[row] = total


def points_of(tables: Tables, entries: Integers | list[int] | slice) -> Points:
    """Return the points of some transitions, as a policy sees them."""
    return Points(
        tables.grid, tables.actions.cell[tables.rows.point[entries]], tables.event[entries]
    )


def wanted_steps(tables: Tables, chooser: Chooser, points: Points) -> dict[str, Numbers]:
    """Return what a policy gives for each action that it names."""
    names = tables.action_names
    example = f"{{{shown(names[0])}: n}}" if names else "{}"
    given = calls.by_name("The policy", chooser, points, example)
    for name in given:
        if name not in names:
            remedy = suggestion(name, names) if names else "The system has none."
            raise InputError(
                f"The policy names {shown(name)} at {points._text(0)}, which is no action. {remedy}"
            )
    return {n: calls.column(f"The policy's {shown(n)}", v, points) for n, v in given.items()}


class _Questions(NamedTuple):
    """The points at which a policy is asked."""

    choice: Indices  # As in `TabulatedPolicy`.
    choice_count: int
    blocks: Iterable[tuple[Indices | slice, Points]]  # Some of the choices, with their points.


_DISTINCT_QUESTIONS: weakref.WeakKeyDictionary[Tables, _Questions] = weakref.WeakKeyDictionary()


def _questions(tables: Tables) -> _Questions:
    """Return a point for each transition, or with random draws each (point, event) once."""
    if not has_draws(tables.system):
        count = len(tables.points)
        slices = (slice(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK))
        blocks = ((block, points_of(tables, block)) for block in slices)
        return _Questions(np.arange(count, dtype=np.int32), count, blocks)
    if tables not in _DISTINCT_QUESTIONS:
        entries, choice = tables.all_decisions, tables.decisions
        parts = np.array_split(entries, len(entries) // _CACHED_BLOCK + 1)
        kept = [(choice[part], points_of(tables, part)) for part in parts]
        _DISTINCT_QUESTIONS[tables] = _Questions(choice, int(choice.max(initial=-1)) + 1, kept)
    return _DISTINCT_QUESTIONS[tables]


def tabulate_policy(tables: Tables, chooser: Chooser) -> TabulatedPolicy:
    """Ask a policy at every point. What is no count of steps becomes −1, which is illegal."""
    names = tables.action_names
    choice, count, blocks = _questions(tables)
    steps = np.zeros((count, len(names)), np.int32)
    for block, points in blocks:
        check_time()
        for name, wanted in wanted_steps(tables, chooser, points).items():
            if (units := tables.units[names.index(name)]) != 1 or wanted.dtype != np.int64:
                wanted = wanted / units
                wanted = np.where(calls.not_whole(wanted), -1, wanted)
            steps[block, names.index(name)] = np.clip(wanted, -1, _FAR)
    return TabulatedPolicy(tables, steps, choice, is_from_starts=True)
