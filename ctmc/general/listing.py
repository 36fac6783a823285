"""A policy in other forms: a table, `Decisions`, its mistakes, and the range ends it reaches.

A *point* is a state just after an event, where the policy takes some *steps* of each action.
`entries` are indices of the transitions that lead to points, and a *flow* is how often one occurs
per unit of time. `Decisions` are the compact form for a state of (stock, supplier's phase). A
*mistake* is a choice that differs from the optimal one, and its *regret* is what it costs.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc import mistakes
from qrgap.ctmc.action_table import SUPPLIERS, ActionFlows, ActionTable
from qrgap.ctmc.decisions import ORDINARY, PRIMARY, RECOVERY, SECONDARY, WAIT, Decisions, order_to
from qrgap.ctmc.general.evaluation import EvaluatedPolicy
from qrgap.ctmc.general.markov import components
from qrgap.ctmc.general.tabulated import TabulatedPolicy, points_of
from qrgap.ctmc.mistakes import Mistake
from qrgap.ctmc.numerics.arithmetic import Floats, Indices, Integers, Numbers, difference
from qrgap.ctmc.system import has_draws
from qrgap.ctmc.tables.arrays import Tables, spans
from qrgap.ctmc.tables.grid import Grid

_UNREACHED = -2
_MOST_TARGETS = 2000  # Distinct orders. Evaluating `Decisions` takes time in their square.


def table_of_policy(policy: TabulatedPolicy, everywhere: bool) -> ActionTable:
    """Return the table of every point that can follow an event, or only of those that are reached.

    It has a column for the event only if the policy tells events apart.
    """
    tables = policy.tables
    if not everywhere:
        entries = policy.reached_entries()
    elif has_draws(tables.system):  # Many transitions then lead to each decision.
        entries = tables.all_decisions
    else:
        entries = np.arange(len(tables.points))
    points, steps = tables.points[entries], policy.steps[policy.choice[entries]]
    any_entry = np.full(len(tables.rows.row), -1)
    any_entry[points] = np.arange(len(points))
    kept, events = any_entry[any_entry >= 0], None
    if (steps[any_entry[points]] != steps).any():
        keys = points.astype(np.int64) * len(tables.event_names) + tables.event[entries]
        kept = np.unique(keys, return_index=True)[1]
        events = np.array(tables.event_names)[tables.event[entries[kept]]]
    return _named_table(tables, points[kept], steps[kept], events)


def flows_of_policy(policy: TabulatedPolicy, entries: Integers, flows: Floats) -> ActionFlows:
    """Return the policy's decisions after the transitions `entries`, which occur at `flows`."""
    tables, event_count = policy.tables, len(policy.tables.event_names)
    keys = tables.rows.point[entries].astype(np.int64) * event_count + tables.event[entries]
    _, first, row = np.unique(keys, return_index=True, return_inverse=True)
    entries = entries[first]
    points, steps = tables.rows.point[entries], policy.steps[policy.choice[entries]]
    events = np.array(tables.event_names, np.str_)[tables.event[entries]]
    position = None
    if "position" in tables.description.derived:
        position = points_of(tables, entries)["position"]
    table = _named_table(tables, points, steps, events)
    return ActionFlows(table, np.bincount(row, flows, len(first)).astype(np.float64), position)


def decisions_of_policy(policy: TabulatedPolicy) -> Decisions | None:
    """Return decisions that do the same wherever the policy of a `Model` gets to, or None.

    There are none if it uses both suppliers at once, or tells apart more events than recoveries.
    """
    grid, entries = policy.tables.grid, policy.reached_entries()
    points, steps = points_of(policy.tables, entries), policy.steps[policy.choice[entries]]
    if steps.all(axis=1).any():
        return None
    level, phase = (grid.positions(name, points._cells) for name in ("stock", "phase"))
    target = level.astype(np.int64) + steps.sum(axis=1)
    supplier = np.where(steps[:, PRIMARY] > 0, PRIMARY, SECONDARY)
    choice = np.where(target > level, order_to(target, supplier), WAIT)
    table = np.full((int(target.max()) + 2, 2, len(grid.ranges["phase"])), _UNREACHED)
    where = level, np.where(points.recovered, RECOVERY, ORDINARY), phase
    table[where] = choice
    if (table[where] != choice).any() or len(np.unique(choice)) > _MOST_TARGETS:
        return None
    # From any other point, stock falls until it joins what is reached, or is raised to a start.
    table = np.where(table == _UNREACHED, table[:, ::-1], table)
    table[0][table[0] == _UNREACHED] = order_to(grid.ranges["stock"].index(1), SECONDARY)
    table[table == _UNREACHED] = WAIT
    if (table[:, ORDINARY] == table[:, RECOVERY]).all():
        table = table[:, :1]
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=(1, 2))))
    return Decisions(starts, np.ascontiguousarray(table[starts]))


def _named_table(
    tables: Tables,
    points: Indices,
    steps: Indices,
    events: NDArray[np.str_] | None,
) -> ActionTable:
    """Return the `steps` that are taken at `points`, in the names and units that users see."""
    by_action = dict(zip(tables.action_names, (steps * tables.units).T, strict=True))
    units = _units(tables.grid)
    changes = {
        action.name: {
            k: units[k] * by // pack for k, by in action.step.items() if by and k in units
        }
        for action, pack in zip(tables.system.actions, tables.units.tolist(), strict=True)
    }
    states = tables.grid.columns(tables.actions.cell[points])
    pack = tables.description.units.get("primary")
    return ActionTable(
        states,
        by_action,
        events,
        followed=tuple(units),
        changes=changes,
        pack=pack,
        impossible=tuple(action.name for action in tables.system.actions if action.when is False),
    )


def _units(grid: Grid) -> dict[str, int]:
    """Return what one place in its range adds to each variable that users see evenly spaced."""
    units = {}
    for name in grid.ranges:
        labels = np.array(grid.description.labels.get(name, (0, 1)))
        if labels.dtype.kind == "i" and len(gaps := np.unique(np.diff(labels))) == 1:
            units[name] = int(gaps[0])
    return units


def range_ends(policy: TabulatedPolicy) -> dict[str, tuple[int, ...]]:
    """Return, for each variable that an action moves, the ends of its range that recur.

    A lower end counts only if an action moves toward it, since most things stop at 0 by nature.
    """
    tables, grid = policy.tables, policy.tables.grid
    parts = components(policy.chain.first, policy.chain.to)
    recurrent = np.flatnonzero(parts.closed[parts.of] & policy.reached).astype(np.int32)
    entries = spans(tables.rows.first, recurrent)[0]
    ends: dict[str, set[int]] = {}
    for action, (n, after, _) in zip(tables.system.actions, policy.actions(entries), strict=True):
        for name, change in action.step.items():
            span, found = grid.ranges[name], ends.setdefault(name, set())
            resting = grid.values(name, tables.row_cells[recurrent])
            # Where a further step would not fit, the end is in the way even if it is not met.
            further = grid.values(name, tables.actions.cell[after[n > 0]]) + change
            if change and (resting.max() == span[-1] or (further > span[-1]).any()):
                found.add(span[-1])
            if change < 0 and (resting.min() == span[0] or (further < span[0]).any()):
                found.add(span[0])
    return {name: tuple(sorted(found)) for name, found in ends.items() if found}


_WRONG = len(mistakes.KINDS)


def mistakes_of(
    evaluated: EvaluatedPolicy, best: TabulatedPolicy, values: Numbers
) -> Iterator[Mistake]:
    """Yield the mistakes by event, action and kind, and by phase in a system that has phases.

    `best` is the optimal policy, and `values` are its relative values.
    """
    policy, tables = evaluated.policy, evaluated.policy.tables
    entries, flows = evaluated.flows()
    differs = (policy.steps[policy.choice[entries]] != best.steps[best.choice[entries]]).any(axis=1)
    if not len(entries := entries[differs]):
        return
    flows = flows[differs]
    regret = difference(values[policy.chain.to[entries]], values[best.chain.to[entries]])
    for (_, _, ours), (_, _, theirs) in zip(
        policy.actions(entries), best.actions(entries), strict=True
    ):
        regret += ours - theirs
    action, kind = _classify(policy.steps[policy.choice[entries]], best.steps[best.choice[entries]])
    grid, cells = tables.grid, tables.actions.cell[tables.rows.point[entries]]
    phases = grid.description.labels.get("phase")
    phase = grid.positions("phase", cells) if phases else 0 * cells
    keys = np.column_stack([phase, tables.event[entries], action, kind])
    groups, member = np.unique(keys, axis=0, return_inverse=True)
    by_supplier = set(tables.action_names) == set(SUPPLIERS) and phases
    kinds = *mistakes.KINDS, mistakes.WRONG_SUPPLIER if by_supplier else mistakes.WRONG_ACTION
    for number, (in_phase, event, taken, which) in enumerate(groups.tolist()):
        own, name = member.ravel() == number, tables.event_names[event]
        columns = {k: c for k, c in grid.columns(cells[own]).items() if c.dtype.kind != "U"}
        yield Mistake(
            phases[in_phase] if phases else None,
            kinds[which],
            bool(phases) and name == "recovery",
            float(flows[own].sum()),
            float(flows[own] @ regret[own]),
            tables.action_names[taken],
            name,
            {key: (int(column.min()), int(column.max())) for key, column in columns.items()},
        )


def _classify(ours: Numbers, theirs: Numbers) -> tuple[Integers, Integers]:
    """Return the action and the kind of each difference. The first action that differs decides.

    The kinds 0 to 3 are too late, too early, too little and too much. `_WRONG` is another action.
    """
    missed, extra = (ours == 0) & (theirs > 0), (ours > 0) & (theirs == 0)
    swapped = missed.any(axis=1) & extra.any(axis=1)
    action = np.where(swapped, extra.argmax(axis=1), (ours != theirs).argmax(axis=1))
    at = np.arange(len(action)), action
    kind = np.select([swapped, missed[at], extra[at], ours[at] < theirs[at]], [_WRONG, 0, 1, 2], 3)
    return action, kind
