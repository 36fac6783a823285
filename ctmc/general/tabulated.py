"""A policy on a system's tables: the steps of each action after each transition, and its chain."""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.general.markov import SparseChain, spread_forward
from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Indices, Integers, Numbers, plus, times
from qrgap.ctmc.numerics.clock import check_time
from qrgap.ctmc.numerics.compiled import at, kernel
from qrgap.ctmc.policy import Chooser
from qrgap.ctmc.tables import calls
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Rows, Tables
from qrgap.ctmc.tables.grid import Points

FINE, ON_THE_BOUNDARY, ILLEGAL = 0, 1, 2
_BLOCK = 1_000_000  # Points that a function is given at once.
_FAR = 2**31 - 1  # More steps than any line has.


class _Followed(NamedTuple):
    chain: SparseChain
    flaws: NDArray[np.int8]  # [row]: the worst that follows any of its events


class Leaps(NamedTuple):
    """The leaps that follow a plan's actions, where its description has a `BoundaryJump`."""

    number: Indices  # [choice]: its leap, or NONE
    landing: Indices  # [leap]: a row
    cost: Floats  # [leap]


@dataclass(frozen=True, eq=False)
class TabulatedPolicy:
    """After transition k, the policy takes `steps[choice[k], action]` steps of each action."""

    tables: Tables
    steps: Indices
    choice: Indices
    leaps: Leaps | None = None

    @cached_property
    def _followed(self) -> _Followed:
        tables, size = self.tables, self.tables.size
        to, running, flaws = _follow(tables.actions, tables.rows, size, self.steps, self.choice)
        first, rate = tables.rows.first[: size + 1], tables.rows.rate[: len(to)]
        if (leaps := self.leaps) is not None:
            entries = np.flatnonzero(leaps.number[self.choice] != NONE)
            number = leaps.number[self.choice[entries]]
            rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(first))[entries]
            to[entries], flaws[rows] = leaps.landing[number], ON_THE_BOUNDARY
            running += np.bincount(rows, rate[entries] * leaps.cost[number], size)
        return _Followed(SparseChain(first, to, rate, running), flaws)

    @property
    def chain(self) -> SparseChain:
        """The chain on every row. An illegal choice is a loop in it."""
        return self._followed.chain

    @property
    def flaws(self) -> NDArray[np.int8]:
        return self._followed.flaws

    @cached_property
    def reached(self) -> Flags:
        """The rows that the policy reaches from the system's starts."""
        reached = self.tables.starts.copy()
        if not reached.all():
            spread_forward(self.chain.first, self.chain.to, reached)
        return reached

    @cached_property
    def fits(self) -> bool:
        """Whether it is legal, and off the boundary, wherever it gets to."""
        return not self.flaws.any() or not self.flaws[self.reached].any()

    def release(self) -> None:
        """Free the chain, which is built again if it is asked for."""
        vars(self).pop("_followed", None)
        vars(self).pop("reached", None)

    def reached_entries(self) -> Integers:
        """Return the transitions out of the rows that it reaches."""
        return np.flatnonzero(np.repeat(self.reached, np.diff(self.chain.first)))

    def actions(self, entries: Integers) -> Iterator[tuple[Indices, Indices, Floats]]:
        """Yield for each action, after each legal transition: its n, the state after, its cost."""
        moves, state = self.tables.actions, self.tables.rows.point[entries]
        for action, n in enumerate(self.steps[self.choice[entries]].T):
            paid = np.where(n > 0, moves.fixed[action, state], 0.0) + moves.unit[action] * n
            state = moves.state_at[moves.cell[state] + n * moves.offset[action]]
            yield n, state, paid

    def same_as(self, other: TabulatedPolicy) -> bool:
        """Return whether it has the very tables and choices of `other`, and equal steps."""
        mine, theirs = ((p.steps, p.choice, *(p.leaps or ())) for p in (self, other))
        alike = self.tables is other.tables and self.key() == other.key()
        return alike and len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def key(self) -> int:
        """Return a checksum of the steps. Two that collide by chance cost iteration a round."""
        return self._checksum

    @cached_property
    def _checksum(self) -> int:
        parts = self.steps, *(self.leaps or ())
        return functools.reduce(lambda total, part: zlib.crc32(part.ravel().data, total), parts, 0)


@kernel
def _follow(
    moves: ActionLines, rows: Rows, size: int, steps: Indices, choice: Indices
) -> tuple[Indices, Numbers, NDArray[np.int8]]:
    """Return the row at which each transition comes to rest, and each row's costs and flaws."""
    to = np.empty(rows.first[size], np.int32)
    running, flaws = np.empty(size, np.complex128), np.zeros(size, np.int8)
    cell, state_at, offset, most, unit, fixed_costs, room, _ = moves
    row_of, state_of, _, cost_rate, first, point, rate, cost = rows
    acts = np.zeros(len(steps), np.bool_)
    for action in range(len(most)):
        for index in range(len(steps)):
            acts[index] |= steps[index, action] != 0
    for row in range(size):
        total, flaw = complex(cost_rate[at(row)]), FINE
        entry, last = at(first[at(row)]), at(first[at(row + 1)])
        while entry < last:
            state, paid = point[entry], complex(cost[entry] if len(cost) else 0.0)
            chosen, legal = at(choice[entry]), True
            if acts[chosen]:
                for action in range(len(most)):
                    n = steps[chosen, at(action)]
                    if n != 0 and legal:
                        fixed = fixed_costs[action, state]
                        legal = fixed < np.inf and 0 < n <= min(most[action], room[action, state])
                        if legal:
                            paid = plus(plus(paid, fixed), times(complex(unit[action]), n))
                            state = state_at[cell[state] + n * offset[action]]
            end = row_of[at(state)]
            if not legal or end == NONE:
                end, flaw = row, ILLEGAL
            elif state_of[at(end)] != state:
                flaw = max(flaw, ON_THE_BOUNDARY)
            to[entry] = end
            if paid.real > 0.0:
                total = plus(total, times(paid, rate[entry]))
            entry += at(1)
        running[at(row)], flaws[at(row)] = total, flaw
    return to, running, flaws


def points_of(tables: Tables, entries: Any) -> Points:
    """Return the points of some transitions, as a policy sees them."""
    return Points(
        tables.grid, tables.actions.cell[tables.rows.point[entries]], tables.event[entries]
    )


def wanted_steps(tables: Tables, chooser: Chooser, points: Points) -> dict[str, NDArray[Any]]:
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


def tabulate_policy(tables: Tables, chooser: Chooser) -> TabulatedPolicy:
    """Ask a policy at every point. What is no count of steps becomes −1, which is illegal."""
    count, names = len(tables.points), tables.action_names
    steps = np.zeros((count, len(names)), np.int32)
    for start in range(0, count, _BLOCK):
        check_time()
        block = slice(start, min(start + _BLOCK, count))
        for name, wanted in wanted_steps(tables, chooser, points_of(tables, block)).items():
            if (units := tables.units[names.index(name)]) != 1 or wanted.dtype != np.int64:
                wanted = wanted / units
                wanted = np.where(calls.not_whole(wanted), -1, wanted)
            steps[block, names.index(name)] = np.clip(wanted, -1, _FAR)
    return TabulatedPolicy(tables, steps, np.arange(count, dtype=np.int32))
