"""Any system's explicit MDP, with each action built from single steps. Its size is linear.

After an event each action in turn is *offered*, and once it is started it is *open* for further
steps. With m its `most`, a line is cut into blocks of m states, and an open action stays in its
block. The m states within reach span at most two blocks. Those of the second are reached by taking
all m steps, and then taking steps *back* within that block. So no state has to count the steps.

These choices take no time, but a general solver counts each as a step. So each is given a length τ:
it succeeds with probability 1/τ, is otherwise met again, and costs 1/τ of its cost each time. The
lengths are such that every way through an action takes m + 1 steps on average, and so every
decision takes D = Σ (m + 1). With a clock of rate C − qD in a resting state whose events have the
total rate q, every policy takes C steps per unit of time. Only the average cost keeps its meaning.

A *row* is a state in which time passes, and a *point* is a state just after an event. An action
adds a fixed step to the state up to `most` times, and its *line* is a run of states one step apart.
The *boundary* rows stand for states beyond the tables, and are not states of the MDP.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from qrgap.ctmc.general.graph import box_of
from qrgap.ctmc.graph import blocks
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers, Numbers
from qrgap.ctmc.tables.actions import Options
from qrgap.ctmc.tables.arrays import NONE, ActionLines, Tables
from qrgap.mdp.engine import MAX_ENTRIES, ExplicitMDP
from qrgap.mdp.uniformization import clock_rate


def by_row(tables: Tables, amounts: Floats) -> Floats:
    """Return the sum over each row's transitions, off the boundary."""
    found = np.bincount(_sources(tables), amounts[: len(tables.points)], tables.size)
    return found.astype(np.float64)


def _sources(tables: Tables) -> Integers:
    """Return the row from which each transition starts."""
    return np.arange(tables.size).repeat(np.diff(tables.rows.first[: tables.size + 1]))


def ticks(
    tables: Tables, clock: Floats, after: Integers, states: int
) -> tuple[sparse.csr_matrix, Floats]:
    """Return each row's probabilities and cost per tick, given the rate of its clock.

    Transition k leads to the explicit state `after[k]`. An idle tick in row r leads to state r.
    """
    rows, source, resting = tables.rows, _sources(tables), np.arange(tables.size)
    chance = rows.rate[: len(source)] / clock[source]
    where = np.concatenate([source, resting]), np.concatenate([after, resting])
    entries = np.concatenate([chance, 1 - by_row(tables, chance)])
    paid = by_row(tables, rows.rate * rows.cost) if len(rows.cost) else 0.0
    moves = sparse.csr_matrix((entries, where), shape=(tables.size, states))
    return moves, (rows.cost_rate[: tables.size] + paid) / clock


class _Choices(NamedTuple):
    """Choices of one kind, by the system's state. A constant stands for an array.

    `source` and `target` are states of the MDP, and `length` is τ.
    """

    allowed: Flags
    source: Integers
    target: Integers
    action: int
    cost: Floats | float
    length: Numbers | int


def _blocks(moves: ActionLines) -> list[tuple[int, bool]]:
    """Return each action's m, and whether any line is longer than that."""
    pairs = zip(moves.most.tolist(), moves.room.max(axis=1).tolist(), strict=True)
    return [(max(1, min(most, longest)), 1 < most < longest) for most, longest in pairs]


def unit_size(tables: Tables) -> tuple[int, int, int]:
    """Return the most states, the actions, and the most probabilities that the MDP can hold."""
    cut = [longer for _, longer in _blocks(tables.actions)]
    deciding, actions = (
        len(tables.actions.cell) * (2 * len(cut) + sum(cut)),
        1 + len(cut) + 2 * sum(cut),
    )
    entries = actions * (2 * deciding + tables.size + len(tables.points))
    return tables.size + deciding, actions, entries


def _one_action(
    moves: ActionLines, index: int, offered: Integers, done: Integers, number: int
) -> Iterator[_Choices]:
    """Yield an action's choices. Its open and back states follow `offered`, and lead to `done`.

    `offered` and `done` are states of the MDP, by the system's state. `index` is the system's
    action, and `number` the first of the MDP's actions that stand for it.
    """
    (m, longer), states = _blocks(moves)[index], len(moves.cell)
    room, fixed, unit = moves.room[index], moves.fixed[index], moves.unit[index]
    left, starts, opened, back = room % m, fixed < np.inf, offered + states, offered + 2 * states

    def after(steps: int) -> Integers:
        cells = np.clip(moves.cell + steps * moves.offset[index], 0, len(moves.state_at) - 1)
        return np.asarray(moves.state_at[cells], np.int64)

    one = after(1)
    yield _Choices(done != NONE, offered, done, 0, 0.0, m + 1)
    yield _Choices(starts, offered, opened[one], number, fixed + unit, m - left[one])
    yield _Choices(left > 0, opened, opened[one], number, unit, 1)
    yield _Choices(done != NONE, opened, done, 0, 0.0, left + 1)
    if longer:
        # Steps are paid for up to the block's first state at once, and beyond it on stopping.
        spans_two, cost = starts & (room > m) & (left > 0), fixed + unit * (left + 1)
        yield _Choices(spans_two, offered, back[after(m)], number + 1, cost, left + 1)
        # Seen from the state one step back, so that it surely lies on the same line.
        yield _Choices(left > 0, back[one], back, number + 2, 0.0, 1)
        yield _Choices(done != NONE, back, done, 0, unit * (m - 1 - left), m - left)


def _reached(size: int, source: Integers, target: Integers, starts: Integers) -> Flags:
    """Return which states can be reached from `starts` along the links `source` to `target`."""
    ends = np.append(source, np.full(len(starts), size)), np.append(target, starts)
    links = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, np.bool_)
    found[breadth_first_order(links, size, return_predecessors=False)] = True
    return found[:size]


def remedy(tables: Tables) -> str:
    """Return how to make an explicit MDP smaller."""
    narrow = "narrow the ranges, or " if tables.description.own_ranges else ""
    return f"{narrow}count in larger units, such as packs"


def in_unit_steps(tables: Tables) -> ExplicitMDP:
    """Return the MDP with actions built from single steps, or refuse it before taking memory."""
    size, actions, entries = unit_size(tables)
    if entries > MAX_ENTRIES:
        raise LimitError(
            f"The explicit MDP has up to {size:,} states, {actions:,} actions and {entries:,} "
            f"probabilities, and the limit is {MAX_ENTRIES:,}. {remedy(tables).capitalize()}."
        )
    moves, states, resting = tables.actions, len(tables.actions.cell), np.arange(tables.size)
    stages, names, numbers, offers = ["at rest"], ["go on"], [], []
    packs = tables.units.tolist()
    for name, pack, (m, longer) in zip(tables.action_names, packs, _blocks(moves), strict=True):
        numbers.append(len(names))
        offers.append(tables.size + (len(stages) - 1) * states + np.arange(states))
        stages += [f"{name} offered", f"{name} open"]
        names.append(f"add {pack} {name}")
        if longer:
            stages.append(f"{name} going back")
            names += [f"add {m * pack} {name}", f"take back {pack} {name}"]
    offers.append(tables.rows.row.astype(np.int64))
    listed = [[resting[:0]] * 5]
    for index, number in enumerate(numbers):
        for allowed, *fields in _one_action(moves, index, offers[index], offers[index + 1], number):
            listed.append([np.broadcast_to(np.asarray(each), states)[allowed] for each in fields])
    source, target, action, cost, length = map(np.concatenate, zip(*listed, strict=True))

    # A state is kept if an event can lead to it, and it can lead to rest.
    entered = offers[0][tables.points]
    kept = _reached(size, target, source, resting)
    kept &= _reached(size, source, target, np.append(resting, entered))
    renumbered, count = kept.cumsum() - 1, int(kept.sum())
    order = np.lexsort((action, source))
    order = order[kept[source[order]] & kept[target[order]]]
    source, target, length = renumbered[source[order]], renumbered[target[order]], length[order]

    decision = sum(m + 1 for m, _ in _blocks(moves))
    rate = clock_rate(tables.busiest) + tables.busiest * decision
    clock = rate - decision * by_row(tables, tables.rows.rate)
    waiting, running = ticks(tables, clock, renumbered[entered], count)
    where = np.tile(np.arange(len(source)), 2), np.append(target, source)
    chances = np.append(1 / length, 1 - 1 / length)
    deciding = sparse.csr_matrix((chances, where), shape=(len(source), count))
    deciding.eliminate_zeros()
    layers = len(stages) - 1
    return ExplicitMDP(
        box_of(tables.grid),
        stages,
        np.append(tables.row_cells, np.tile(moves.cell, layers)).astype(np.int64)[kept],
        np.arange(len(stages)).repeat([tables.size, *[states] * layers])[kept],
        np.append(resting, source),
        np.append(0 * resting, action[order]),
        np.append(running, cost[order] / length),
        np.arange(tables.size + len(source)),
        sparse.vstack([waiting, deciding], format="csr"),
        names,
        rate,
    )


def _refuse(tables: Tables, states: int, size: str) -> NoReturn:
    """Refuse an explicit MDP that is too large. `size` says in words how large it is."""
    unit_steps = "use unit steps, or " if unit_size(tables)[2] <= MAX_ENTRIES else ""
    raise LimitError(
        f"The explicit MDP has {states:,} states and {size}, and the limit is {MAX_ENTRIES:,}. "
        + f"{unit_steps}{remedy(tables)}.".capitalize()
    )


def in_whole_actions(tables: Tables) -> ExplicitMDP:
    """Return the MDP in which one choice takes all the steps, or refuse it once it is too large."""
    rows, resting = tables.rows, np.arange(tables.size)
    is_point = np.zeros(len(rows.row), np.bool_)
    is_point[tables.points] = True
    points, options = (
        np.flatnonzero(is_point).astype(np.int32),
        Options(tables.actions, rows.row != NONE),
    )
    states, counts = tables.size + len(points), options.counts[points]
    if (total := int(counts.sum())) > MAX_ENTRIES:
        _refuse(tables, states, f"at least {total:,} ways to act")
    per_action = states * (1 + int(np.diff(rows.first[: tables.size + 1]).max()))
    numbers = {(0,) * len(tables.action_names): 0}  # Of each combination of steps that is kept.
    found = [(resting, 0 * resting, np.zeros(tables.size), resting)]
    for part in blocks(counts):
        point, steps, end, cost = options.of(points[part])
        key = point * tables.size + rows.row[end]
        order = np.lexsort((cost, key))
        kept = order[np.diff(key[order], prepend=-1) > 0]
        action = [numbers.setdefault(tuple(n), len(numbers)) for n in steps[kept].tolist()]
        if (entries := len(numbers) * per_action) > MAX_ENTRIES:
            size = f"{len(numbers):,} or more actions, with room for {entries:,} probabilities"
            _refuse(tables, states, size)
        state = tables.size + part.start + point[kept]
        found.append(
            (state, np.array(action, np.int64), cost[kept], rows.row[end[kept]].astype(np.int64))
        )
    state, number, cost, row = map(np.concatenate, zip(*found, strict=True))
    combinations = sorted(numbers, key=lambda steps: steps[::-1])
    number = np.argsort([numbers[each] for each in combinations])[number]
    order, rate = np.lexsort((number, state)), clock_rate(tables.busiest)
    after = tables.size + points.searchsorted(tables.points)
    moves, running = ticks(tables, np.full(tables.size, rate), after, states)
    names = [
        ", ".join(f"{n} {name}" for name, n in zip(tables.action_names, each, strict=True) if n)
        or "wait"
        for each in (np.array(combinations) * tables.units).tolist()
    ]
    return ExplicitMDP(
        box_of(tables.grid),
        ["at rest", "after an event"],
        np.concatenate([tables.row_cells, tables.actions.cell[points]]).astype(np.int64),
        np.repeat([0, 1], [tables.size, len(points)]),
        state[order],
        number[order],
        (cost + running[row])[order],
        row[order],
        moves=moves,
        actions=names,
        step_rate=rate,
    )
