"""What a sweep is given, and which plan that makes: a table, a model, a builder or a list.

A *plan* lists the rows to solve. A *key* is an input of a model, and a *builder* is a user's
function from parameters to a system. The *base* is the model, keys or builder that all rows share.
A *kind* is a class of system that is given by keys.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.kinds import (
    AnySystem,
    KeyedKind,
    is_system,
    kind_of,
    record_of,
    system_from_keys,
)
from qrgap.io.formats.documents import DOCUMENT_EXTENSIONS
from qrgap.io.formats.models import base_keys
from qrgap.io.formats.scripts import Builder
from qrgap.io.reading.model_tables import MAX_ROWS, frame_table, read_table
from qrgap.io.reading.rows import Notify, Schema
from qrgap.io.reading.tabular import Table, any_table
from qrgap.io.reading.values import checked_decimal
from qrgap.sweeps.builders import builder_plan, list_plan
from qrgap.sweeps.keyed_plan import keyed_plan
from qrgap.sweeps.paths import by_path
from qrgap.sweeps.plan import Plan, TableOptions

if TYPE_CHECKING:
    import pandas as pd


def is_base(source: object) -> bool:
    """Return whether `source` is one system, its keys or a builder, and not a table of rows."""
    if isinstance(source, str | os.PathLike):
        is_script = re.search(r"(?i)\.py(:\w+)?$", str(source)) is not None
        return is_script or Path(source).suffix.lower() in DOCUMENT_EXTENSIONS
    return source is None or is_system(source) or isinstance(source, Mapping) or callable(source)


def plan_of(
    source: object,
    base: object,
    vary: Iterable[tuple[object, object]],
    flags: Mapping[str, object],
    *,
    sheet: str | None,
    decimal: str | None,
    notify: Notify,
    ignore: object = (),
) -> Plan:
    """Return the rows of a sweep. `flags` give keys or parameters that win over a table's."""
    options, axes = TableOptions(checked_decimal(decimal), ignore), list(vary)
    if is_base(source) and source is not None:
        if base is not None:
            raise InputError("Two base models are given. Give --base only beside a table.")
        source, base = None, source
    if source is None and is_system(base) and kind_of(base) is None:
        source, base = [base], None

    listed_kind = None
    if isinstance(source, list | tuple) and source and all(map(is_system, source)):
        listed_kind = _common_kind(source)
        if listed_kind is None:
            if axes or base is not None or options.ignore:
                raise InputError(
                    "A finished System, or a list of systems of several kinds, has no keys to vary "
                    "or to take from a base. Give a function that builds one from its parameters."
                )
            return list_plan(source, notify)

    if callable(base):
        builder = Builder(base)
        table = None if source is None else _parameter_table(source, builder, sheet, notify)
        return builder_plan(builder, table, flags, axes, options, notify)
    table = None if source is None else model_table(source, sheet, notify)
    shared = shared_keys(base, flags)
    return keyed_plan(table, shared, axes, flags, options, notify, listed_kind=listed_kind)


def shared_keys(base: object, flags: Mapping[str, object]) -> dict[str, object]:
    """Return the keys that a base model and the `flags` give for all rows."""
    keys = base_keys(base) | dict(flags)
    return {key: value for key, value in keys.items() if value is not None}


def model_table(source: Any, sheet: str | None, notify: Notify) -> Table:
    """Return a file, a DataFrame or a list as a table with a model in each row."""
    if isinstance(source, str | os.PathLike):
        return read_table(source, sheet, notify)
    if hasattr(source, "itertuples"):
        return frame_table(source)
    is_list = isinstance(source, list | tuple)
    if is_list and all(is_system(each) or isinstance(each, Mapping) for each in source):
        return frame_table(_frame_of_models(source))
    raise InputError(
        f"The source is {shown(source)}. Give a file's path, a pandas DataFrame, a Model, a "
        "function that builds a system, or a list of systems."
    )


def _parameter_table(source: object, builder: Builder, sheet: str | None, notify: Notify) -> Table:
    """Return a file or a DataFrame as a table with a builder's parameters in each row."""
    remedy = (
        f"Name the columns by the parameters of {builder.name}: {', '.join(builder.parameters)}."
    )
    schema = Schema("system", builder.find_parameter, remedy, max_rows=MAX_ROWS)
    return any_table(source, schema, notify, sheet)


def _common_kind(systems: Sequence[AnySystem]) -> KeyedKind | None:
    """Return the kind of `systems`, if they all have keys that fit the columns of one table."""
    shapes = {(kind_of(system), frozenset(record_of(system).sites)) for system in systems}
    return shapes.pop()[0] if len(shapes) == 1 else None


def _frame_of_models(models: Sequence[AnySystem | Mapping[str, object]]) -> pd.DataFrame:
    """Return models, or networks that have the same sites, with a column for each key or path."""
    import pandas as pd

    rows, site_names = [], set()
    for model in models:
        row = dict(model) if isinstance(model, Mapping) else base_keys(model)
        sites = system_from_keys(row).to_dict()["sites"] if row.get("sites") else []
        row.pop("sites", None)
        rows.append(row | by_path(sites))
        site_names.add(frozenset(site["name"] for site in sites))
    if len(site_names) > 1:
        raise InputError(
            "The models differ in their sites, and a table's rows share their columns. Give every "
            "network the same sites, by name, or give a list of finished systems."
        )
    return pd.DataFrame(rows)
