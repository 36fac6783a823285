"""A slice through policies' tables: two variables run, and every other one is fixed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.description import Description
from qrgap.ctmc.inputs.checks import shown, suggestion, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.states import StateValues
from qrgap.ctmc.systems.kinds import family_of
from qrgap.ctmc.tables.grid import Columns
from qrgap.mdp.engines import engine_for
from qrgap.policies.comparison import Comparison
from qrgap.policies.kinds.states import action_table


@dataclass(frozen=True)
class Slice:
    """What a picture shows. `fixed` has "event" too, if a policy tells events apart."""

    x: str
    y: str | None
    fixed: dict[str, Any]
    likeliest: list[str]  # The fixed variables that the user left open.
    labels: Mapping[str, Sequence[Any]]
    actions: list[str]
    tables: list[ActionTable]  # Each policy's rows in the slice.
    amount: str  # What an action's number counts.


def checked_variable(key: str, name: object, variables: Sequence[str]) -> str:
    """Return `name`, or refuse it if it is none of `variables`."""
    if not isinstance(name, str) or name not in variables:
        raise InputError(
            f"{key} names {shown(name)}, which is no variable. {suggestion(name, variables)}"
        )
    return name


def _checked_at(at: Any, description: Description) -> dict[str, Any]:
    if not isinstance(at, Mapping):
        raise InputError(f'at is {shown(at)}. Give values by variable, as in {{"up": 1}}.')
    events = list(dict.fromkeys(event.name for event in description.system.events))
    named = {k: v for k, v in description.labels.items() if isinstance(v[0], str)}
    named["event"], fixed = events, {}
    for name, value in at.items():
        checked_variable("at", name, [*description.system.variables, "event"])
        if name in named and not (isinstance(value, str) and value in named[name]):
            raise InputError(f"at: {name} is {shown(value)}. {suggestion(value, named[name])}")
        fixed[name] = value if name in named else whole(f"at: {name}", value)
    return fixed


def _matching(columns: Columns, fixed: Mapping[str, Any]) -> NDArray[np.bool_]:
    rows = np.ones(len(next(iter(columns.values()))), bool)
    for name in fixed.keys() & columns.keys():
        rows &= columns[name] == fixed[name]
    return rows


def _heaviest(columns: Columns, weights: NDArray[Any], names: list[str]) -> dict[str, Any]:
    """Return the values of `names` that together have the most weight."""
    key = np.zeros(len(weights), np.int64)
    for name in names:
        values, number = np.unique(columns[name], return_inverse=True)
        key = key * len(values) + number
    group = np.unique(key, return_inverse=True)[1]
    row = (group == np.bincount(group, weights).argmax()).argmax()
    return {name: columns[name][row].item() for name in names}


def _axes(x: Any, y: Any, table: ActionTable, fixed: Mapping[str, Any]) -> tuple[str, str | None]:
    """Return those given, and else the variables that have the most values."""
    given = {key: name for key, name in (("x", x), ("y", y)) if name is not None}
    for key, name in given.items():
        if checked_variable(key, name, list(table.states)) in fixed or x == y:
            raise InputError(f"{shown(name)} is given twice among x, y and at. Give it once.")
    free = [name for name in table.states if name not in (*fixed, x, y)]
    free.sort(key=lambda k: (table.states[k].dtype.kind == "U", -len(np.unique(table.states[k]))))
    if x is None and not free:
        raise InputError("No variable is left for x. Give x, and leave it out of y and at.")
    x = free.pop(0) if x is None else x
    return x, next(iter(free), None) if y is None else y


def _likeliest(
    distribution: StateValues, table: ActionTable, fixed: Mapping[str, Any], names: list[str]
) -> dict[str, Any]:
    columns = distribution.state_list.columns()
    weights = distribution.array.ravel() * _matching(columns, fixed)
    if not weights.any():  # The optimum never rests there, so its rows are all there is to go by.
        columns, weights = table.states, _matching(table.states, fixed).astype(float)
    return _heaviest(columns, weights, names)


def slice_of(comparison: Comparison, policies: Sequence[Any], x: Any, y: Any, at: Any) -> Slice:
    """Return the slice of `policies`, of which the first is the optimal one."""
    model, engine = comparison.model, engine_for(comparison.model)
    family = family_of(model)
    description = family.at(family.first_size())
    fixed = _checked_at({} if at is None else at, description)
    tables = [action_table(model, policy) for policy in policies]
    if listed := [table.events for table in tables if table.events is not None]:
        names, counts = np.unique(np.concatenate(listed), return_counts=True)
        fixed.setdefault("event", names[counts.argmax()].item())
    if not len(tables[0]):
        raise LimitError("No event ever happens in this system, so there is no policy to draw.")
    x, y = _axes(x, y, tables[0], fixed)
    if left := [name for name in tables[0].states if name not in (*fixed, x, y)]:
        distribution = engine.run(policies[0]).evaluation().distribution
        fixed |= _likeliest(distribution, tables[0], fixed, left)
    cut = []
    for table in tables:
        after = {} if table.events is None else {"event": table.events}
        rows = _matching(table.states | after, fixed)
        parts = ({k: column[rows] for k, column in c.items()} for c in (table.states, table.steps))
        cut.append(ActionTable(next(parts), next(parts)))
    if at and not any(map(len, cut)):
        listing = ", ".join(f"{name}={shown(value)}" for name, value in fixed.items())
        raise InputError(f"No policy meets a state with {listing}. Give other values in at.")
    actions = [action.name for action in description.system.actions]
    amount = "Units ordered" if description.units else "Steps taken"
    return Slice(x, y, fixed, left, description.labels, actions, cut, amount)
