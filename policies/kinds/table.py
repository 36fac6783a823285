"""A policy as a table: what to order at each stock in each phase of the supplier.

An `OrderBand` is a row in the form that descriptions take. A `Band` is a row as the solver takes
it, with *levels* for stocks: level 1 is the lowest stock at which time may pass, and at level 0 an
order is forced. ORDINARY marks the decisions after any event but a recovery.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, astuple, dataclass, fields
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.action_table import SUPPLIERS, OrderBand
from qrgap.ctmc.decisions import ORDINARY, SECONDARY, Band, Decisions, level_of
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import label, shown, suggestion, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.policies.kinds.description import describe_band, describe_bands

if TYPE_CHECKING:
    import pandas as pd
    from _typeshed import DataclassInstance


def checked_supplier(supplier: object) -> str:
    """Return "primary" or "secondary", however it was capitalized."""
    name = supplier.strip().lower() if isinstance(supplier, str) else None
    if name is None or name not in SUPPLIERS:
        raise InputError(f"supplier is {shown(supplier)}. {suggestion(supplier, SUPPLIERS)}")
    return name


@dataclass(frozen=True, kw_only=True)
class Order:
    """A row of a `TablePolicy`: in a phase, with stock in a range, order up to a level.

    Parameters
    ----------
    phase : str
    from_stock, to_stock : int
        Both are included. −1 is a demand that finds the shelf empty, which needs `allow_empty`.
    up_to : int
    supplier : {"primary", "secondary"}

    Examples
    --------
    >>> import qrgap
    >>> row = qrgap.Order(phase="available", from_stock=0, to_stock=3, up_to=8, supplier="primary")
    """

    phase: str
    from_stock: int
    to_stock: int
    up_to: int
    supplier: str

    def __post_init__(self) -> None:
        first = whole("from_stock", self.from_stock, -1)
        last = whole("to_stock", self.to_stock, first)
        vars(self).update(
            phase=label("phase", self.phase),
            from_stock=first,
            to_stock=last,
            up_to=whole("up_to", self.up_to, last + 1),
            supplier=checked_supplier(self.supplier),
        )

    def describe(self) -> str:
        """Return the row in words, without its phase."""
        return describe_band(_band_of(self))


def _band_of(row: Order) -> OrderBand:
    return OrderBand(**vars(row), after_recovery=None)


@dataclass(frozen=True, init=False)
class TablePolicy(Displayed):
    """A policy that depends on the stock and the phase alone. It waits wherever no row applies.

    Parameters
    ----------
    orders : iterable of Order
        Rows that do not overlap. Each phase needs one for stock 0, where an order is forced.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> table = qrgap.TablePolicy([
    ...     qrgap.Order(phase="available", from_stock=0, to_stock=0, up_to=1, supplier="primary"),
    ...     qrgap.Order(phase="unavailable", from_stock=0, to_stock=0, up_to=26,
    ...                 supplier="secondary")])
    >>> table == qrgap.solve(model).policy
    True
    """

    orders: tuple[Order, ...]

    def __init__(self, orders: Iterable[Order]) -> None:
        rows = list(orders) if isinstance(orders, Iterable) else [orders]
        by_phase: dict[str, list[Order]] = {}
        for row in rows:
            if not isinstance(row, Order):
                raise InputError(
                    f"orders holds {shown(row)}. Give qrgap.Order rows, "
                    "or use TablePolicy.from_quantities."
                )
            by_phase.setdefault(row.phase, []).append(row)
        for name, own in by_phase.items():
            own.sort(key=lambda row: row.from_stock)
            for low, high in itertools.pairwise(own):
                if high.from_stock <= low.to_stock:
                    raise InputError(
                        f"The policy has two orders at stock {high.from_stock} in phase "
                        f"{shown(name)}. Keep one."
                    )
        vars(self)["orders"] = tuple(itertools.chain.from_iterable(by_phase.values()))

    @classmethod
    def from_quantities(
        cls, table: Mapping[tuple[int, str], int | tuple[int, str]], model: Model
    ) -> TablePolicy:
        """Build a policy from ``{(stock, phase): quantity}``, where 0 means wait.

        The supplier is the primary one wherever `model` has it available. To choose, give
        ``(quantity, supplier)``.
        """
        phases = checked_model(model).all_phases
        unavailable = {phase.name for phase in phases if not phase.available}
        if not hasattr(table, "items"):
            raise InputError(f"table is {shown(table)}. Give {{(stock, phase): quantity}}.")
        rows = []
        for state, entry in table.items():
            if not (isinstance(state, tuple) and len(state) == 2):
                raise InputError(f"The table has the key {shown(state)}. Give (stock, phase).")
            stock, phase = whole("stock", state[0], -1), state[1]
            if isinstance(entry, tuple | list) and len(entry) == 2:
                amount, supplier = entry
            else:
                amount, supplier = entry, "secondary" if phase in unavailable else "primary"
            if quantity := whole(f"The quantity at {shown(state)}", amount, 0):
                span = {"from_stock": stock, "to_stock": stock, "up_to": stock + quantity}
                rows.append(Order(phase=phase, supplier=supplier, **span))
        return cls(rows)

    def order(self, stock: int, phase: str) -> Order | None:
        """Return the row that applies at a state, or None for waiting."""
        rows = (r for r in self.orders if r.phase == phase and r.from_stock <= stock <= r.to_stock)
        return next(rows, None)

    def decisions(self, model: Model) -> Decisions:
        """Return the table's choices in `model`."""
        index = {name: number for number, name in enumerate(model.phase_names)}
        bands = []
        for row in self.orders:
            _check_fit(row, model, index)
            # An order at stock 0 also covers −1, which the policy then never meets.
            first = level_of(model, row.from_stock) if row.from_stock > 0 else 0
            last, target = level_of(model, row.to_stock), level_of(model, row.up_to)
            if last >= 0:
                supplier = SUPPLIERS.index(row.supplier)
                bands.append(Band(ORDINARY, index[row.phase], first, last, target, supplier))
        bands += _unused_forced_orders(model, {band.phase for band in bands if band.first == 0})
        check_states(max(band.target for band in bands), len(index), "The policy")
        return Decisions.from_bands(reversed(bands), 1, len(index))

    def describe(self, unproved: Collection[str] = ()) -> str:
        """Return the policy in words, without the phases in `unproved`, which do not recur."""
        return "; ".join(self.clauses(unproved))

    def clauses(self, unproved: Collection[str] = ()) -> list[str]:
        """Return the parts of `describe`, one per phase."""
        return describe_bands(map(_band_of, self.orders), unproved)

    def to_dict(self) -> dict[str, Any]:
        """Return the table as it is written in a policy file."""
        return {"kind": "table", "orders": [asdict(row) for row in self.orders]}

    def to_frame(self) -> pd.DataFrame:
        """Return the table for pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each of `orders`, and a column for each field of `Order`.
        """
        return frame_of(Order, self.orders)

    def _card(self) -> Card:
        return Card(heading="The policy", clauses=self.clauses())

    def __str__(self) -> str:
        return self.describe()


def frame_of(kind: type[DataclassInstance], rows: Iterable[DataclassInstance]) -> pd.DataFrame:
    """Return instances of the dataclass `kind` as a frame, with its columns even if it is empty."""
    import pandas as pd

    return pd.DataFrame(map(astuple, rows), columns=[each.name for each in fields(kind)])


def _unused_forced_orders(model: Model, covered: Collection[int]) -> list[Band]:
    """Return an order at level 0 for each phase that is not `covered`, since the engine needs one.

    Such a phase is refused if stock can fall to that level in it.
    """
    bands = []
    for number, phase in enumerate(model.all_phases):
        if number in covered:
            continue
        if model.demand_in(phase) > 0 or (model.expiry_rate > 0 and not model.allow_empty):
            stock = "0 or -1" if model.allow_empty else "0"
            raise InputError(
                f"The policy has no order at stock {stock} in phase {shown(phase.name)}, where "
                "this model forces one. Add it."
            )
        bands.append(Band(ORDINARY, number, first=0, last=0, target=1, supplier=SECONDARY))
    return bands


def _check_fit(row: Order, model: Model, index: Mapping[str, int]) -> None:
    """Refuse a row that `model` does not allow. `index` has each phase's number by its name."""
    if row.phase not in index:
        raise InputError(
            f"The policy names the phase {shown(row.phase)}, which the model lacks. "
            + suggestion(row.phase, index)
        )
    if row.supplier == "primary" and not model.all_phases[index[row.phase]].available:
        raise InputError(
            f"The policy orders from the primary supplier in phase {shown(row.phase)}, where it "
            "is unavailable. Use the secondary supplier there."
        )
    if model.capacity is not None and row.up_to > model.capacity:
        raise InputError(
            f"The policy orders up to {row.up_to} in phase {shown(row.phase)}, above the capacity "
            f"of {model.capacity}. Lower up_to."
        )


def table_policy(bands: Iterable[OrderBand]) -> TablePolicy:
    """Return the policy whose rows are `bands`, which must hold after any event."""
    return TablePolicy(
        Order(
            phase=band.phase,
            from_stock=band.from_stock,
            to_stock=band.to_stock,
            up_to=band.up_to,
            supplier=band.supplier,
        )
        for band in bands
    )
