"""A policy of any system as a table: a row for each state, with the n of each action.

An action's *n* is how many times its step is taken, such as the units ordered. An *engine* solves
and evaluates one system. A *band* is a range of stock, in one phase of the supplier, from which a
policy orders up to one level.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qrgap.ctmc.action_table import ActionTable
from qrgap.ctmc.decisions import Decisions, decisions_from_bands
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import label, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.policy import BindablePolicy, BoundPolicy, bound_table
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.ctmc.tables.calls import not_whole
from qrgap.ctmc.tables.grid import Columns
from qrgap.mdp.engines import engine_for
from qrgap.policies.kinds.description import describe_flows, describe_rows
from qrgap.policies.kinds.table import TablePolicy, table_policy

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_EXACT = 2**53  # Past this, a float no longer holds every whole number.


class AskedPolicy(BindablePolicy):
    """A policy that is asked what to do, state by state, and so suits any system."""

    def decisions(self, model: Model) -> Decisions:
        """Return the policy's choices by stock and phase, if it has that form in `model`."""
        bands = engine_for(checked_model(model)).run(self).table().bands
        if bands is None:
            raise InputError(
                "This needs a policy that orders from one supplier at a time, by stock, phase and "
                "recovery alone, and up to at most 2,000 different stocks. Give such a policy."
            )
        return decisions_from_bands(model, bands)

    def to_table(self, model: AnySystem) -> TablePolicy | StatePolicy:
        """Return what the policy does in every state that it reaches in `model`.

        This is a `TablePolicy` where stock and phase settle each order of a `Model`.
        """
        return policy_from_table(model, engine_for(model).run(self).table())


@dataclass(frozen=True, init=False, eq=False, repr=False)
class StatePolicy(AskedPolicy, Displayed):
    """A policy as a table with a row for each state just after an event.

    In a state that has no row, no action is taken. ``pandas.DataFrame(policy)`` takes it.

    Parameters
    ----------
    states : mapping of str to sequence
        A column for each variable.
    actions : mapping of str to sequence of int
        A column for each action, with its n.
    events : sequence of str, optional
        The event after which each row holds. By default a row holds after any.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> policy = qrgap.StatePolicy({"stock": [0, 0], "phase": ["available", "unavailable"]},
    ...                            {"primary": [1, 0], "secondary": [0, 26]})
    >>> round(qrgap.evaluate(model, policy).cost, 4)
    12.3427
    """

    _table: ActionTable
    _system: AnySystem | None  # Where an engine found the policy. None if a user gave it.

    def __init__(
        self,
        states: Mapping[str, Iterable[int | str]],
        actions: Mapping[str, Iterable[int]],
        events: Iterable[str] | None = None,
    ) -> None:
        after = None if events is None else np.array(list(events), np.str_)
        variables = _checked_columns("states", states, text_allowed=True)
        table = ActionTable(variables, _checked_columns("actions", actions), after)
        _check_rows(table)
        vars(self).update(_table=table, _system=None)

    @property
    def states(self) -> Columns:
        """Each variable's column."""
        return dict(self._table.states)

    @property
    def actions(self) -> Columns:
        """Each action's column."""
        return dict(self._table.steps)

    @property
    def events(self) -> NDArray[np.str_] | None:
        """The column of events, if the policy tells them apart."""
        return self._table.events

    @property
    def table(self) -> Columns:
        """All columns by name. An action with a variable's name gets " (action)" after it."""
        where = self.states if self.events is None else self.states | {"event": self.events}
        actions = self.actions.items()
        return where | {f"{name} (action)" if name in where else name: n for name, n in actions}

    def to_frame(self) -> pd.DataFrame:
        """Return `table` as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.table)

    def chooser(self) -> ActionTable:
        """Return the table, which takes states and looks up each action's n."""
        return self._table

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        """Return the policy in the form that an engine runs, which is the same in any system."""
        return bound_table(self._table)

    def describe(self, unproved: Collection[str] = ()) -> str:
        """Return the policy in words."""
        return "; ".join(self.clauses(unproved))

    def clauses(self, unproved: Collection[str] = ()) -> list[str]:
        """Return the parts of `describe`: each action's usual use, and then its exceptions.

        Parameters
        ----------
        unproved : collection of str
            Phases that do not recur. It has no effect, since those are always left out.

        Returns
        -------
        list of str
            A condition is on the state just after the event. A policy that qrgap found is described
            in the states that recur. Any other has no system, and so only its rows are summed up.
        """
        if self._system is None:
            return describe_rows(self._table)
        return describe_flows(engine_for(self._system).run(self).flows())

    def __getstate__(self) -> dict[str, object]:
        # A user's system holds functions, which pickle may refuse.
        can_be_stored = self._system is not None and record_of(self._system).keys is not None
        return {"_table": self._table, "_system": self._system if can_be_stored else None}

    def to_dict(self) -> dict[str, Any]:
        """Return the rows that take an action, as they are written in a policy file."""
        written: dict[str, Any] = {"kind": "states"}
        for key, entry in self._table.acting_columns().items():
            if isinstance(entry, dict):
                written[key] = {name: column.tolist() for name, column in entry.items()}
            else:
                written[key] = entry.tolist()
        return written

    def __iter__(self) -> Iterator[dict[str, Any]]:
        table = self.table
        rows = zip(*(column.tolist() for column in table.values()), strict=True)
        return (dict(zip(table, row, strict=True)) for row in rows)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, StatePolicy) and self.to_dict() == other.to_dict()
        )

    def __hash__(self) -> int:
        return hash(frozenset(self.states))

    def __repr__(self) -> str:
        return f"<StatePolicy with {len(self._table):,} rows of {', '.join(self.table)}>"

    def _card(self) -> Card:
        return Card(heading="The policy", clauses=self.clauses())

    def __str__(self) -> str:
        return self.describe()


def _checked_columns(key: str, given: object, text_allowed: bool = False) -> Columns:
    """Return the argument `key`, a mapping or a DataFrame, as read-only columns by name."""
    if not hasattr(given, "items"):
        raise InputError(
            f'{key} is {shown(given)}. Give columns by name, as in {{"stock": [0, 1]}}.'
        )
    columns = {}
    for name, values in given.items():
        place = f"{key}: the column {shown(label(f'A name in {key}', name))}"
        column = _as_array(values)
        if _is_whole_numbers(column):
            column = column.astype(np.int64)
        elif not (text_allowed and column.ndim == 1 and column.dtype.kind == "U"):
            raise InputError(f"{place} is {shown(values)}. Give a list of whole numbers.")
        column.flags.writeable = False
        columns[name] = column
    return columns


def _as_array(values: Iterable[object]) -> NDArray[np.generic]:
    """Return a copy of `values` as an array. If they are no list, the array has no axes."""
    try:
        column = np.array(values if isinstance(values, np.ndarray) else list(values))
    except (TypeError, ValueError):
        return np.array(None)
    # pandas keeps text, and sometimes numbers, as objects.
    return np.array(column.tolist()) if column.dtype == object else column


def _is_whole_numbers(column: NDArray[np.generic]) -> bool:
    if column.ndim != 1 or column.dtype.kind not in "biuf":
        return False
    return not (not_whole(column) | (np.abs(column.astype(float)) > _LARGEST_EXACT)).any()


def _check_rows(table: ActionTable) -> None:
    """Refuse columns of unequal length, negative steps, and two rows for one state and event."""
    if not table.states:
        raise InputError("states is empty. Give a column for each variable.")
    keys = [*table.states.values(), *([] if table.events is None else [table.events])]
    if len({len(column) for column in (*keys, *table.steps.values())}) > 1:
        raise InputError("The policy's columns differ in length. Give each a value for every row.")
    for name, steps in table.steps.items():
        if (steps < 0).any():
            state = table.row_text(int(steps.argmin()))
            raise InputError(
                f"The policy has {steps.min()} for {shown(name)} at {state}. "
                "Give a whole number, 0 or more."
            )
    order = np.lexsort(keys)
    same_as_next = np.all([column[order[1:]] == column[order[:-1]] for column in keys], axis=0)
    if same_as_next.any():
        state = table.row_text(int(order[same_as_next.argmax()]))
        raise InputError(f"The policy has two rows for {state}. Keep one.")


def policy_from_table(system: AnySystem, table: ActionTable) -> TablePolicy | StatePolicy:
    """Return an engine's action table as a policy that users can read, save and evaluate."""
    if (bands := table.bands_for_any_event) is not None:
        return table_policy(bands)
    policy = object.__new__(StatePolicy)  # An engine's rows need no checks.
    table.freeze()
    vars(policy).update(_table=table, _system=system)
    return policy
