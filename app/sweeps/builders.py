"""The plan of a sweep over a builder's parameters, or over a list of finished systems.

A *builder* is a user's function from keyword parameters to a system of any kind. A *plan* lists the
sweep's rows: each row of a table, with each point of the *grid* of varied values. Its *recipe*
turns a row into a system, and its *traits* say which columns of results are needed. The *base*
holds the parameters that all rows share. A *cell* is a value as a table has it.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.kinds import AnySystem, example_of, is_system, kind_of, record_of
from qrgap.io.formats.scripts import Builder
from qrgap.io.reading.rows import Notify, is_quantity
from qrgap.io.reading.tabular import Table
from qrgap.io.reading.values import cell_number
from qrgap.policies.kinds.functions import function_name
from qrgap.sweeps.columns import builder_cell
from qrgap.sweeps.grids import parameter_grid
from qrgap.sweeps.identity import fingerprint_of, frozen_distribution, identity
from qrgap.sweeps.plan import (
    GridPoint,
    InputColumn,
    Plan,
    TableOptions,
    check_distinct_keys,
    decimal_mark,
    input_columns,
    output_columns,
)
from qrgap.sweeps.recipes import DecimalMark
from qrgap.sweeps.study import Trait

_SYSTEM = "system"  # The one input column of a list of systems.
_LONGEST_CELL = 1000


class BuilderRecipe:
    """The `Recipe` that calls a builder. `parameters` are those that have an input column."""

    def __init__(self, builder: Builder, base: Mapping[str, object], parameters: list[str]) -> None:
        self._builder = builder
        self.base = base
        self.built_by = builder_cell(builder.name, parameters)

    def read(self, key: str, cell: object, decimal: DecimalMark) -> object:
        """Return the parameter's value in a table's filled cell."""

        def number(key: str, text: str) -> object:
            return cell_number(key, text, *decimal)

        if isinstance(cell, str):
            return self._builder.parsed(key, cell, number)
        # pandas makes floats of a column of whole numbers that has a blank.
        wants_float = isinstance(self._builder.defaults.get(key), float)
        if isinstance(cell, float) and cell.is_integer() and not wants_float:
            return int(cell)
        return cell_number(key, cell, *decimal)

    def cell_of(self, key: str, value: object) -> object:
        return _cell(value)

    def default_cell(self, key: str) -> object:
        """Return what the output shows where a row leaves `key` blank."""
        given = {**self._builder.defaults, **self.base}
        return _cell(given[key]) if key in given else None

    def system(self, values: Mapping[str, object]) -> AnySystem:
        return self._builder.build({**self.base, **values})

    def own_rule(self, values: Mapping[str, object]) -> None:
        return None  # A builder's row gives no (Q1,Q2,R1) rule to evaluate.

    def code_identity(self) -> str | None:
        """Return a hash of the builder's code and data, or None if they cannot be hashed."""
        return identity(self._builder.function)

    @cached_property
    def _first_identity(self) -> str | None:
        return self.code_identity()

    def digests(self, grid: Mapping[str, list[object]]) -> dict[str, str | None]:
        """Return the hashes by which a resumed sweep notices a change, keyed by what they cover."""
        return {
            "builder": self._first_identity,
            "--set": identity(sorted(self.base.items())),
            "grid": identity(dict(grid)),
        }

    def fingerprint(self, values: Mapping[str, object]) -> int | None:
        """Return a hash of the builder and a row's parameters, or None if they cannot be hashed."""
        identities = [self._first_identity, identity(sorted({**self.base, **values}.items()))]
        return None if None in identities else fingerprint_of(identities)


class _ListRecipe(BuilderRecipe):
    """The `Recipe` whose rows each hold a finished system, so that a worker gets only its own."""

    def __init__(self) -> None:
        super().__init__(Builder(lambda system: system), {}, [_SYSTEM])
        self.built_by = builder_cell("list", [_SYSTEM])

    def digests(self, grid: Mapping[str, list[object]]) -> dict[str, str | None]:
        return {"list of systems": identity(dict(grid))}


def _is_literal(value: object) -> bool:
    """Return whether `value` is plain data, which reads back from how Python writes it."""
    if isinstance(value, dict):
        return _is_literal(list(value.items()))
    if isinstance(value, list | tuple):
        return all(map(_is_literal, value))
    return value is None or isinstance(value, int | float | str)


def _cell(value: object) -> object:
    """Return a parameter's value as a cell: itself, or as Python writes it, or else its name."""
    if value is None:
        return "none"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float | str):
        return value
    if (distribution := frozen_distribution(value)) is not None:
        family, numbers, keywords = distribution
        arguments = [*map(str, numbers), *(f"{key}={each}" for key, each in keywords.items())]
        return f"{family.name}({', '.join(arguments)})"
    if is_system(value):
        return record_of(value).name or type(value).__name__
    if callable(value):
        return function_name(value)
    text = " ".join(str(value).split())
    return text if len(text) <= _LONGEST_CELL and " at 0x" not in text else type(value).__name__


def _points(parameter: str, values: Sequence[object]) -> list[GridPoint]:
    """Return a parameter's values, with a number after each name that several of them share."""
    cells = list(map(_cell, values))
    counts = Counter(cells)
    return [
        GridPoint(
            cell if counts[cell] == 1 or _is_literal(value) else f"{cell} {number}",
            {parameter: value},
        )
        for number, (cell, value) in enumerate(zip(cells, values, strict=True), 1)
    ]


def builder_plan(
    builder: Builder,
    table: Table | None,
    base: Mapping[str, object],
    vary: Sequence[tuple[object, object]],
    options: TableOptions,
    notify: Notify,
) -> Plan:
    """Return the plan in which a parameter comes from `vary` or `base`, or else from `table`.

    Any other parameter has the builder's own default.
    """
    say = table.notifier(notify) if table else notify
    grid = parameter_grid(vary, table.count if table else 1, builder)
    if both := [parameter for parameter in grid if parameter in base]:
        raise InputError(f"{both[0]} is given to both --set and --vary. Keep one.")
    columns = input_columns(table, builder.find_parameter, options.ignore, say)
    if table is not None:
        with located(table.place):
            check_distinct_keys(columns)
        columns = output_columns(columns, [*grid, *base], say)
        _report_unused(table, columns, builder, say)
    set_by_rows = [*(column.key for column in columns if column.key), *grid]
    builder.check_complete([*set_by_rows, *base])

    plain_defaults = {key: value for key, value in builder.defaults.items() if _is_literal(value)}
    shared = {**plain_defaults, **base}
    fixed = {key: _cell(value) for key, value in shared.items() if key not in set_by_rows}
    texts = [key for key, value in builder.defaults.items() if isinstance(value, Iterable)]
    numeric = (column.position for column in columns if column.key not in (None, *texts))
    plan = Plan(
        recipe=BuilderRecipe(builder, base, [*set_by_rows, *fixed]),
        traits=Trait(0),
        examples=[],
        table=table,
        columns=columns,
        decimal=decimal_mark(table, numeric, options.decimal, say),
        grid={parameter: _points(parameter, values) for parameter, values in grid.items()},
        fixed=fixed,
        notify=say,
    )
    return _with_traits(plan)


def list_plan(systems: Sequence[AnySystem], notify: Notify) -> Plan:
    """Return the plan with a row for each of `systems`."""
    plan = Plan(
        recipe=_ListRecipe(),
        traits=Trait(0),
        examples=[],
        table=None,
        columns=[],
        decimal=DecimalMark(None, False),
        grid={_SYSTEM: _points(_SYSTEM, systems)},
        fixed={},
        notify=notify,
    )
    return _with_traits(plan)


def _report_unused(
    table: Table, columns: Iterable[InputColumn], builder: Builder, notify: Notify
) -> None:
    """Name the columns that hold numbers, and yet change no result."""
    unexplained = (c.position for c in columns if c.key is None and not c.is_explained)
    if numeric := table.numeric_columns(unexplained, is_quantity):
        names = ", ".join(shown(table.name(position)) for position in numeric)
        notify(
            f"these columns hold numbers but are no parameters of {builder.name}, so no result "
            f"uses them: {names}. To use one, rename it to its parameter."
        )


def _with_traits(plan: Plan) -> Plan:
    """Return `plan` with the traits and the kinds of its systems, which only building them shows.

    A row that cannot be built reports that when it is solved, unless no row can be built.
    """
    traits, kinds, first_error = Trait(0), [], ""
    for index, entry in enumerate(plan):
        try:
            if isinstance(entry.values, str):
                raise InputError(entry.values)
            system = plan.recipe.system(entry.values)
            traits |= Trait.of(record_of(system))
        except InputError as error:
            first_error = first_error or f"{plan.place_of(index, entry)}: {error}"
            continue
        if (kind := kind_of(system)) not in kinds:
            kinds.append(kind)
    if not kinds:
        raise InputError(first_error if plan.count == 1 else f"No row can be built. {first_error}")
    return dataclasses.replace(plan, traits=traits, examples=list(map(example_of, kinds)))
