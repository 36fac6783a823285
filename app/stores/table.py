"""From a sweep's table, with a column of volumes, to a store.

A *store* is several drugs that share a limited *room*, and a drug's *volume* is the room that one
unit takes. The table is read into a `Plan`, whose *recipe* turns a row into a model. A model's
inputs are its *keys*. The *base* gives those that a row lacks, and *flags* those that override it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from qrgap.ctmc.inputs.checks import amount, located, positive, shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.systems.kinds import kind_of_keys
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.store import Drug, Store
from qrgap.io.formats.models import means_none
from qrgap.io.reading.model_tables import RULE_KEYS
from qrgap.io.reading.rows import Notify, is_blank, is_number
from qrgap.io.reading.tabular import Table, listed_rows
from qrgap.io.reading.totals import is_summary
from qrgap.io.reading.values import canonical_key, checked_decimal
from qrgap.sweeps.keyed_plan import keyed_plan
from qrgap.sweeps.plan import InputColumn, Plan, TableOptions
from qrgap.sweeps.recipes import Recipe
from qrgap.sweeps.sources import is_base, model_table, shared_keys

MAX_DRUGS = 1000
_MOST_UNITS = 2**50  # A capacity up to this is exact as a float.
# The columns that a store adds to the table.
RESULTS = (
    *("shelf", "shelf_room", "split_cost", "split_policy"),
    *("pooled_cost", "pooled_standard_error", "pooled_load", "pooled_alert"),
    *("pooled_calm_policy", "pooled_crowded_policy"),
)
_VOLUME = re.compile(r"\W*(unit_?)?volume(_?per_?unit)?[_:*]*([(\[][^)\]]*[)\]])?\W*")
_NAMES = ("name", "drug", "drug_name", "item", "medicine", "product")
_FLOAT_DIGITS = 15  # A float gives back any decimal with no more than these.


class Stocklist(NamedTuple):
    """A store, and the table that it came from, with each row a whole model."""

    store: Store
    header: list[object]
    rows: list[list[object]]


def exact(value: Any, typed: object = None) -> Fraction:
    """Return a checked number as the decimal that was meant. `typed` may have further digits."""
    if isinstance(value, int | Fraction | Decimal):
        return Fraction(value)
    near = Fraction(repr(float(value)))
    mantissa = re.split("[eE]", typed)[0] if isinstance(typed, str) else ""
    digits = "".join(str(int(c)) for c in mantissa if c.isdecimal()).strip("0")
    if len(digits) <= _FLOAT_DIGITS:
        return near
    return int(digits) * Fraction(10) ** round(math.log10(near) - math.log10(int(digits)))


def _give_drugs_keys(columns: list[InputColumn], notify: Notify) -> None:
    """Read the volume's column as a key. Leave unread the columns of a (Q1,Q2,R1) rule or site."""
    for column in columns:
        if column.key in (*RULE_KEYS, "r2") or (column.key or "").startswith("sites."):
            notify(f"the column {shown(column.name)} is only copied to the output.")
            column.pass_through()
        elif not column.is_explained and _is_volume(column.name):
            if canonical_key(str(column.name)) != "volume":
                notify(f"{shown(column.name)} is read as the room that one unit takes.")
            column.key = "volume"


def _drug_plan(
    table: Table, base: object, flags: Mapping[str, object], options: TableOptions, notify: Notify
) -> Plan:
    """Return the table's rows, read as a sweep reads them."""
    if table.count > MAX_DRUGS:
        raise LimitError(
            f"{table.place}: it has {table.count:,} drugs, and the limit is {MAX_DRUGS:,}. "
            "Leave out those that take the least room."
        )
    shared = shared_keys(base, flags)
    if marker := kind_of_keys(shared).marker:
        raise InputError(f"The base has {marker}. Give the keys of one hospital.")
    return keyed_plan(table, shared, (), flags, options, notify, adjust_columns=_give_drugs_keys)


def _is_volume(header: object) -> bool:
    """Return whether a header names the volume, as "Unit volume (ft³)" does."""
    return isinstance(header, str) and _VOLUME.fullmatch(canonical_key(header[:300])) is not None


def _names(plan: Plan, rows: Sequence[Sequence[object]], numbers: Sequence[int]) -> list[str]:
    """Return labels, on which no result depends: a column of names, or else the first of text."""
    others = [k for k, column in enumerate(plan.columns) if column.key is None]
    named = [k for k in others if canonical_key(str(plan.columns[k].name)) in _NAMES]
    texts = [k for k in others if any(not is_blank(r[k]) and not is_number(r[k]) for r in rows)]
    cells = [next((row[k] for k in [*named, *texts][:1]), None) for row in rows]
    return [f"row {n}" if is_blank(c) else str(c) for n, c in zip(numbers, cells, strict=True)]


def _check_is_drug(name: str, number: int, cells: Sequence[object]) -> None:
    """Refuse a row of totals, whose label may stand in another column than the names."""
    texts = (cell for cell in cells if not is_blank(cell) and not is_number(cell))
    if is_summary(label := next(texts, None) if name == f"row {number}" else name):
        raise InputError(
            f"{shown(label)} names a summary, and as a drug it would take room from all the "
            "others. Remove the row, or rename it."
        )


def _model(recipe: Recipe, values: Mapping[str, object], most: int | None) -> Model:
    """Return a row's model, or refuse one that a store cannot take.

    A drug with no holding cost needs a capacity. By default that is `most`, the units that fit the
    room.
    """
    keys = {**recipe.base, **values}
    capacity = keys.get("capacity")
    if keys.get("holding_cost") == 0 and (capacity is None or means_none("capacity", capacity)):
        values = {**values, "capacity": most}
    model = drug_model(recipe.system(values))
    if not model.has_secondary:
        raise InputError(
            "secondary_fixed_cost is inf, but in a store every drug has a secondary supplier. Give "
            "a finite cost."
        )
    if not model.is_simple:
        raise InputError(
            f"it has {' and '.join(model.later_keys)}, but in a store orders arrive at once, in "
            "any size, and single demands are always served. Remove that, or name its column in "
            "--ignore."
        )
    return model


def drug_model(system: object) -> Model:
    """Return `system` if it is a `Model`, the only kind that a store takes, or else refuse it."""
    if not isinstance(system, Model):
        raise InputError(
            f"it is {shown(system)}, but in a store a drug is a Model. Give one, or its keys."
        )
    return system


def read_store(
    source: object,
    room: object,
    base: object,
    flags: Mapping[str, object],
    notify: Notify,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    ignore: object = (),
) -> Stocklist:
    """Return the drugs of a table in this `room`. Any bad row is refused, since all share it."""
    positive("room", room)
    space = exact(room)
    if is_base(source):
        raise InputError(
            "A store needs a table with a drug in each row, and this is one model. Give a CSV "
            "file, a workbook or a DataFrame. A model file may go beside it, as --base."
        )
    options = TableOptions(checked_decimal(decimal), ignore)
    plan = _drug_plan(model_table(source, sheet, notify), base, flags, options, notify)
    assert plan.table is not None
    plan.make_room_for(RESULTS)
    entries, numbers = list(plan), [number for number, _ in plan.table]
    rows = [entry.cells for entry in entries]
    volume_column = next(
        (column.position for column in plan.columns if column.key == "volume"), None
    )
    drugs, blank = [], []
    for entry, name, (number, cells) in zip(
        entries, _names(plan, rows, numbers), plan.table, strict=True
    ):
        with located(entry.place):
            _check_is_drug(name, number, cells)
            if isinstance(values := entry.values, str):
                raise InputError(values)
            volume = Fraction(1)
            if volume_column is not None and "volume" in values:
                amount("volume", values["volume"])
                volume = exact(values["volume"], cells[volume_column])
            else:
                blank.append(number)
            most = min(max(1, space // volume), _MOST_UNITS) if volume else None
            drugs.append(Drug(name, _model(plan.recipe, values, most), volume))
    if blank:
        where = (
            "no column is read as volume"
            if volume_column is None
            else f"volume is blank in {listed_rows(blank)}"
        )
        notify(f"{plan.table.place}: {where}, so each unit there takes 1 unit of room.")
    return Stocklist(Store(tuple(drugs), space), plan.header, rows)
