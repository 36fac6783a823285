"""The recurring decisions that a policy plot shows, and slices through them.

A policy's `ActionFlows` are a table with a row for each state, or state and event, in which it
decides. The table's `steps` have each action's amount. A row's *flow* is how often the policy meets
it, per unit of time. In a *slice* the variables x and y run, and every other one is fixed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axis import Axis
from numpy.typing import NDArray

from qrgap.ctmc.action_table import ActionFlows, ActionTable
from qrgap.ctmc.description import Description
from qrgap.ctmc.inputs.checks import shown, suggestion, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.record import SystemRecord
from qrgap.ctmc.tables.grid import Columns
from qrgap.plots.canvas import plain, plain_ticks

Values = Mapping[str, int | str]  # By variable, or for "event".

_MOST_PANELS = 60
_MOST_NAMED_TICKS = 12
_DECADES = 4  # A mark or a cell shrinks over this many powers of ten of its flow.


def distinct_rows(columns: Sequence[NDArray[np.generic]]) -> tuple[Integers, Integers]:
    """Group equal rows. Return the first row of each group, and each row's group."""
    first = group = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, number = np.unique(column, return_inverse=True)
        keys = group * len(values) + number
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group


def rows_of(decisions: ActionFlows, rows: Flags | Integers) -> ActionFlows:
    """Return some rows of `decisions`."""
    table, flows, position = decisions
    states = {name: column[rows] for name, column in table.states.items()}
    steps = {name: column[rows] for name, column in table.steps.items()}
    events = None if table.events is None else table.events[rows]
    return ActionFlows(
        ActionTable(states, steps, events),
        flows[rows],
        None if position is None else position[rows],
    )


def without_needless_events(decisions: ActionFlows) -> ActionFlows:
    """Return one row for each state, unless the policy's choice somewhere depends on the event."""
    table = decisions.table
    first, group = distinct_rows(list(table.states.values()))
    if any((steps != steps[first][group]).any() for steps in table.steps.values()):
        return decisions
    merged = rows_of(decisions, first)
    flows = np.bincount(group, decisions.flows).astype(np.float64)
    return ActionFlows(ActionTable(merged.table.states, merged.table.steps), flows, merged.position)


def prominence(flows: Floats) -> Floats:
    """Return 1 for the largest flow, falling with the logarithm to 0 for much smaller ones."""
    least = 10.0**-_DECADES
    shares = flows / max(flows.max(initial=0.0), np.finfo(float).tiny)
    levels: Floats = 1 + np.log10(np.maximum(shares, least)) / _DECADES
    return levels


def check_panel_count(count: int) -> None:
    """Refuse a picture of more panels than could be read."""
    if count > _MOST_PANELS:
        raise LimitError(
            f"The picture would have {count} panels, and holds at most {_MOST_PANELS}. Give fewer "
            'policies, or in Python fix a variable, as in plot_policy(result, at={"phase": ...}).'
        )


def setting_text(name: str, value: int | str) -> str:
    """Return a variable with its value, such as "stock = 1,200"."""
    return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:,}"


def put_ticks(axis: Axis, names: Sequence[str] = ()) -> None:
    """Give an axis ticks at whole numbers, or else `names` at 0, 1 and so on."""
    if not names:
        plain_ticks(axis, whole=True, most=5)
        return
    every = -(-len(names) // _MOST_NAMED_TICKS)
    axis.set_ticks(range(0, len(names), every), [plain(name, 14) for name in names[::every]])


@dataclass(frozen=True)
class Slice:
    """Each policy's recurring decisions where the other variables have the `fixed` values."""

    x: str
    y: str | None
    fixed: Values  # It has "event" too, if a policy tells events apart.
    chosen: list[str]  # The fixed variables that the user left open.
    decisions: list[ActionFlows]
    names: Mapping[str, Sequence[str]]  # The values of each variable that is no number.
    amount: str  # What an action's number counts.

    @property
    def actions(self) -> list[str]:
        return list(self.decisions[0].table.steps)

    @property
    def title(self) -> str:
        """The picture's title, with the fixed values on further lines."""
        title = "Which action is taken, and how much"
        if not self.fixed:
            return title
        settings = ", ".join(setting_text(name, value) for name, value in self.fixed.items())
        if set(self.chosen) == set(self.fixed):
            settings += ", where actions are most frequent"
        return f"{title}\n{plain(f'At {settings}', 80, 4)}"

    def places(self, table: ActionTable, variable: str) -> Integers:
        """Return where each row stands on an axis: names at 0, 1, ..., and numbers as they are."""
        column = table.states[variable]
        if variable not in self.names:
            return column
        names = np.array(self.names[variable])
        order = np.argsort(names)
        return order[np.searchsorted(names[order], column)]

    def all_places(self, variable: str) -> Integers:
        """Return the distinct places of a variable under any policy, in rising order."""
        return np.unique(
            np.concatenate([self.places(each.table, variable) for each in self.decisions])
        )


def slice_of(
    record: SystemRecord,
    decisions: Sequence[ActionFlows],
    x: str | None,
    y: str | None,
    at: Values | None,
) -> Slice:
    """Return the slice that `x`, `y` and `at` ask for. The first policy is the optimal one."""
    description = record.family.at(record.family.first_size())
    names = {name: each for name, each in description.labels.items() if isinstance(each[0], str)}
    fixed = _checked_at({} if at is None else at, description, names)
    if not len(decisions[0].table):
        raise LimitError("No event happens in the long run, so there is no policy to draw.")
    x, y = _running_variables(x, y, decisions, fixed)
    variables = list(decisions[0].table.states)
    if any(each.table.events is not None for each in decisions):
        variables.append("event")
    if not any(_matching(each.table, fixed).any() for each in decisions):
        listing = ", ".join(f"{name}={shown(value)}" for name, value in fixed.items())
        raise InputError(
            f"No policy meets a state with {listing} in the long run. Give other values in at."
        )
    others = (name for name in variables if name not in (*fixed, x, y))
    chosen = [name for name in others if _varies(decisions, name)]
    for name in chosen:
        fixed |= _busiest_value(decisions, fixed, name)
    within = [rows_of(each, _matching(each.table, fixed)) for each in decisions]
    amount = "Units ordered" if description.units else "Steps taken"
    return Slice(x, y, fixed, chosen, within, names, amount)


def checked_variable(key: str, name: object, variables: Sequence[str]) -> str:
    """Return `name`, or refuse it if it is none of `variables`."""
    if not isinstance(name, str) or name not in variables:
        raise InputError(
            f"{key} names {shown(name)}, which is no variable. {suggestion(name, variables)}"
        )
    return name


def _checked_at(
    at: object, description: Description, names: Mapping[str, Sequence[str]]
) -> dict[str, int | str]:
    """Return the values that `at` fixes, or refuse them.

    `description` has the system's variables and events, and `names` is as in `Slice`.
    """
    if not isinstance(at, Mapping):
        raise InputError(f'at is {shown(at)}. Give values by variable, as in {{"up": 1}}.')
    events = list(dict.fromkeys(event.name for event in description.system.events))
    named = {**names, "event": events}
    fixed: dict[str, int | str] = {}
    for name, value in at.items():
        checked_variable("at", name, [*description.system.variables, "event"])
        if name not in named:
            fixed[name] = whole(f"at: {name}", value)
        elif isinstance(value, str) and value in named[name]:
            fixed[name] = value
        else:
            raise InputError(f"at: {name} is {shown(value)}. {suggestion(value, named[name])}")
    return fixed


def _running_variables(
    x: str | None, y: str | None, decisions: Sequence[ActionFlows], fixed: Values
) -> tuple[str, str | None]:
    """Return `x` and `y` where they are given, and else the variables with the most values."""
    states = decisions[0].table.states
    for key, name in (("x", x), ("y", y)):
        if name is not None and (checked_variable(key, name, list(states)) in fixed or x == y):
            raise InputError(f"{shown(name)} is given twice among x, y and at. Give it once.")

    def rank(variable: str) -> tuple[bool, int]:
        values = np.unique(np.concatenate([each.table.states[variable] for each in decisions]))
        return values.dtype.kind == "U", -len(values)

    free = sorted((name for name in states if name not in (*fixed, x, y)), key=rank)
    if x is None:
        if not free:
            raise InputError("No variable is left for x. Give x, and leave it out of y and at.")
        x = free.pop(0)
    if y is None and free:
        y = free[0]
    return x, y


def _columns_with_event(table: ActionTable) -> Columns:
    return table.states if table.events is None else {**table.states, "event": table.events}


def _varies(decisions: Sequence[ActionFlows], name: str) -> bool:
    """Return whether a variable, or "event", has several values. If not, it need not be fixed."""
    tables = (_columns_with_event(each.table) for each in decisions)
    return len(np.unique(np.concatenate([own[name] for own in tables if name in own]))) > 1


def _matching(table: ActionTable, fixed: Values) -> Flags:
    """Return which rows have the `fixed` values."""
    rows = np.ones(len(table), np.bool_)
    for name, column in _columns_with_event(table).items():
        if name in fixed:
            rows &= column == fixed[name]
    return rows


def _busiest_value(decisions: Sequence[ActionFlows], fixed: Values, name: str) -> Values:
    """Return the value of `name` at which the policies act most, or else which they meet most.

    Every action of every policy has the same weight in all, so a rare action is not lost.
    """
    values, acting, meeting = [], [], []
    for table, flows, _ in decisions:
        if (column := _columns_with_event(table).get(name)) is None:
            continue
        shares = np.zeros(len(table))
        for steps in table.steps.values():
            taken = np.where(steps > 0, flows, 0.0)
            if taken.any():
                shares += taken / taken.sum()
        rows = _matching(table, fixed)
        values.append(column[rows])
        acting.append(shares[rows])
        meeting.append(flows[rows])
    distinct, group = np.unique(np.concatenate(values), return_inverse=True)
    if not len(distinct):  # Only a policy that is outside the slice tells events apart.
        return {}
    weights = np.concatenate(acting)
    if not weights.any():
        weights = np.concatenate(meeting)
    return {name: distinct[np.bincount(group, weights).argmax()].item()}
