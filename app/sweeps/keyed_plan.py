"""The plan of a sweep over the keys of a model: which column gives which key, and what is said.

A *key* is an input of a model, and a *path* such as "sites.south.demand_rate" is a key of one site
or supplier phase. A *plan* lists the rows: each of the table's, with each point of the *grid* of
varied values. The *base* has the keys that all rows share. A *kind* is a class of system, selected
by a key that is its *marker*. A column that *passes through* is only copied to the output. A *rule*
is a (Q1,Q2,R1) policy that a row gives, and *traits* say which columns of results are needed.

A column is read as a key only if the kind of system takes that key. The first release knew fewer
keys, and passed any other column through. So a table made for it may have a pack_size of
"10 vials", which is a remark and no value.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.keys import key_advice
from qrgap.ctmc.record import QR_RULE
from qrgap.ctmc.systems.kinds import (
    KEYED_KINDS,
    MODEL_KIND,
    SIZE_KEYS,
    KeyedKind,
    example_of,
    kind_of_keys,
    record_of,
)
from qrgap.ctmc.systems.model_keys import HARMLESS_KEYS, MODEL_KEYS
from qrgap.ctmc.systems.network import checked_sites
from qrgap.io.reading.model_tables import (
    ALL_KEYS,
    KEYS,
    LATER_KEYS,
    column_advice,
    key_of,
    resembled_key,
)
from qrgap.io.reading.rows import Notify, cell_at, is_number, is_quantity
from qrgap.io.reading.tabular import Table, listed_rows
from qrgap.io.reading.values import canonical_key
from qrgap.sweeps.assumptions import may_have_assumptions
from qrgap.sweeps.columns import R2, RULE, parameters_in
from qrgap.sweeps.grids import key_grid
from qrgap.sweeps.paths import (
    Sites,
    by_path,
    check_network,
    is_site_path,
    overridden,
    phase_path,
    phase_tables,
    site_path,
    sites_named,
)
from qrgap.sweeps.plan import (
    GridPoint,
    InputColumn,
    Plan,
    TableOptions,
    check_distinct_keys,
    decimal_mark,
    earlier_built_by,
    input_columns,
    output_columns,
)
from qrgap.sweeps.recipes import KeyedRecipe, is_unfilled, keys_in_use, typed_cell
from qrgap.sweeps.study import Trait

_SUPPLIER_RATES = ("disruption_rate", "recovery_rate")
_RATES = ("demand_rate", *_SUPPLIER_RATES)
_PAPER_KEYS = (*_RATES, "holding_cost", "secondary_fixed_cost")
# For these keys 0 is not the default, so a base's 0 gets a column in the output.
_SHOWN_AT_0 = (*_PAPER_KEYS, "lost_sale_cost", "backorder_cost", "fill_rate_target")
# With none of these, a sweep has the columns of the first release.
_SERVICE_KEYS = set(LATER_KEYS) - HARMLESS_KEYS - {R2}
_MOST_ROWS_NAMED = 10_000
# A formula, its error, or an accountant's minus after the digits.
_MEANT_AS_NUMBER = re.compile(r"\s*(=|#[A-Z/0]+[!?]|#N/A|[\d.,]+[-−]\s*$)")
_SIZE_AND_CHANCE = re.compile(r"""\d["'”’]?\s*[:=：]""")


def keyed_plan(
    table: Table | None,
    base: Mapping[str, object],
    vary: Sequence[tuple[object, object]],
    flags: Collection[str],
    options: TableOptions,
    notify: Notify,
    *,
    listed_kind: KeyedKind | None = None,
    adjust_columns: Callable[[list[InputColumn], Notify], None] | None = None,
) -> Plan:
    """Return the plan in which a key's value comes from `vary`, or else `table`, or else `base`.

    The keys in `flags` are those of `base` that win over the table. A table that was made from a
    list of models has their `listed_kind`, and needs no notices on how its columns are read.
    `adjust_columns` lets a command other than the sweep give some columns its own keys.
    """
    say = table.notifier(notify) if table else notify
    place = table.place if table else "The model"
    marker = _marker_of_earlier_sweep(table)
    columns = input_columns(table, key_of, options.ignore, say)
    if adjust_columns is not None:
        adjust_columns(columns, say)

    # The kind of system, and the columns that it does not read.
    sites = _sites(base, columns, None if listed_kind else say)
    shared_by_path = by_path(sites) if base.get("sites") else {}
    if sites:
        base = {**base, "sites": sites}
    varied = [key for name, _ in vary if (key := key_of(name))]
    kind = listed_kind or kind_of_keys([*base, *varied, *marker])
    if table is not None:
        _pass_unread_columns(table, columns, kind, varied, say)
    numeric = (c.position for c in columns if c.key not in (None, "phases", *SIZE_KEYS))
    decimal = decimal_mark(table, numeric, options.decimal, say)

    # The keys that the grid and the table set, each in its usual spelling.
    rows_have_phases = "phases" in (*varied, *(column.key for column in columns))

    def spelt(key: str) -> str:
        return _usual_spelling(key, kind, base, rows_have_phases)

    grid = key_grid(vary, table.count if table else 1, spelt)
    with located(place):
        for column in columns:
            column.key = column.key and spelt(column.key)
        check_distinct_keys(columns)
        _pass_incomplete_rule(columns, grid, say)
        if table is not None and listed_kind is None:
            _report_newly_read(table, [c for c in columns if c.key not in (*grid, *flags)], say)
        columns = output_columns(columns, [*grid, *flags], say)
        keys = [*(column.key for column in columns if column.key), *grid]

        # What would fail in every row, and what may not be as the user meant.
        _check_keys_fit(kind, base, keys, grid)
        unexplained = {c.position: str(c.name) for c in columns if not (c.key or c.is_explained)}
        lookalikes = _lookalikes(unexplained.values(), keys)
        never_failing = {"disruption_rate": 0} if _has_no_disruption(table, columns, grid) else {}
        if missing := kind.missing_keys({**base, **never_failing}, keys):
            raise _missing_error(missing, unexplained.values(), lookalikes, table is not None)
        if table is not None:
            _report_unused(table, unexplained, lookalikes, say)
        for remark in overridden(sites, keys, flags) if sites else ():
            say(remark)

    recipe = KeyedRecipe(kind.name if kind.is_opt_in else None, kind.marker, base, shared_by_path)
    if table is not None:
        _report_borrowed_rates(table, columns, recipe, say)
    headers = table.header if table else []
    return Plan(
        recipe=recipe,
        traits=_traits(kind, base, keys),
        examples=[example_of(kind)],
        table=table,
        columns=columns,
        decimal=decimal,
        never_blank=[i for i, header in enumerate(headers) if key_of(header) in _PAPER_KEYS],
        grid={key: [_point(recipe, key, value) for value in grid[key]] for key in grid},
        fixed={key: cell for key, cell in _shared_cells(recipe).items() if key not in keys},
        notify=say,
    )


def _sites(base: Mapping[str, object], columns: list[InputColumn], notify: Notify | None) -> Sites:
    """Return the base's sites, or else those that the columns name. One hospital has none."""
    if (given := base.get("sites")) is not None:
        with located("The model"):
            return [site.to_dict() for site in checked_sites(given)]
    sites = sites_named(column.key for column in columns)
    if sites and notify is not None:  # A misspelt name would be one more site.
        names = ", ".join(shown(site["name"]) for site in sites)
        notify(f"its columns make each row a network of the sites {names}.")
    return sites


def _marker_of_earlier_sweep(table: Table | None) -> list[str]:
    """Return the marker of the kind that a sweep's output names, if any. Refuse a builder's."""
    built_by = earlier_built_by(table)
    if table is not None and parameters_in(built_by) is not None:
        raise InputError(
            f"{table.place}: its rows were built by {shown(built_by)}, so its columns are no "
            "model's keys. To sweep them again, give the builder with --base FILE.py."
        )
    return [kind.marker for kind in KEYED_KINDS if kind.marker and kind.name == built_by]


def _other_owner(key: str, kind: KeyedKind) -> KeyedKind | None:
    """Return the kind that alone has `key`, if that is not `kind`."""
    name = key.partition(".")[0]
    if name in (*kind.keys, *MODEL_KIND.keys):
        return None
    return next((other for other in KEYED_KINDS if name in other.keys), None)


def _pass_unread_columns(
    table: Table, columns: list[InputColumn], kind: KeyedKind, varied: list[str], notify: Notify
) -> None:
    """Pass through, with a notice, each column that is named as a key and yet gives none."""
    has_rule = set(RULE) <= {*varied, *(column.key for column in columns)}
    texts = _first_texts(table, {c.position: c.key for c in columns if c.key in LATER_KEYS})
    for column in columns:
        if column.key is None:
            continue
        owner = _other_owner(column.key, kind)
        if owner is not None and owner.is_opt_in:
            reason = (
                f"since the base has no {owner.marker}. To read it, give a --base that has one, or "
                f"give one for all rows with {_flag(str(owner.marker))}"
            )
        elif owner is not None:
            reason = f"since the model has no {owner.marker}"
        elif column.position in texts:
            row, cell = texts[column.position]
            reason = (
                f"and no result uses it: it holds text, such as {shown(cell)} in row {row}. "
                f"To use it as {column.key}, give plain values"
            )
        elif column.key == R2 and not has_rule:
            reason = "and no result uses it: a rule needs q1, q2 and r1 too"
        else:
            continue
        notify(f"the column {shown(column.name)} only passes through, {reason}.")
        column.pass_through()


def _flag(key: str) -> str:
    """Return the command's flag for a key."""
    return f"--{key.replace('_', '-')}"


def _is_text(key: str, cell: object) -> bool:
    """Return whether a cell is words. A value that is only mistyped is a fault of its row."""
    if not isinstance(cell, str):
        return isinstance(cell, bool)
    try:
        typed_cell(key, cell, ".")
    except InputError:
        is_sizes = key in SIZE_KEYS and _SIZE_AND_CHANCE.search(cell)
        return not (is_sizes or is_number(cell) or _MEANT_AS_NUMBER.match(cell))
    return False


def _first_texts(table: Table, keys: Mapping[int, str]) -> dict[int, tuple[int, object]]:
    """Return, by position, the row and the cell of the first text in each column of `keys`.

    A row of units or of remarks, which is no model whatever these columns hold, does not count.
    """
    named = enumerate(map(key_of, table.header))
    required = {position: key for position, key in named if key in _PAPER_KEYS}
    left, found = dict(keys), {}
    for number, cells in table:
        if not left:
            break
        with_text = [i for i, key in left.items() if _is_text(key, cell_at(cells, i))]
        if with_text and not any(_is_text(key, cell_at(cells, i)) for i, key in required.items()):
            for position in with_text:
                found[position] = number, cells[position]
                del left[position]
    return found


def _usual_spelling(
    key: str, kind: KeyedKind, base: Mapping[str, Any], rows_have_phases: bool
) -> str:
    """Return a key, or a path with its site or phase spelt as in `base`."""
    if (owner := _other_owner(key, kind)) is not None:
        raise InputError(
            f"{shown(key)} needs a model with {owner.marker}. Give a model file that has that key."
        )
    if is_site_path(key):
        return site_path(key, base["sites"])[0]
    if "." not in key or rows_have_phases:
        return key
    return phase_path(key, phase_tables(base.get("phases"), key))[0]


def _pass_incomplete_rule(columns: list[InputColumn], grid: Collection[str], say: Notify) -> None:
    """Pass through the columns of a rule that lacks q1, q2 or r1. Refuse to vary such a rule."""
    given = {*grid, *(column.key for column in columns)}
    lacking = [key for key in RULE if key not in given]
    if not lacking or (len(lacking) == len(RULE) and R2 not in grid):
        return
    problem = f"a rule needs q1, q2 and r1, and there is no {' or '.join(lacking)}"
    if any(key in grid for key in (*RULE, R2)):
        raise InputError(f"{problem}. Vary each, with one value if need be.")
    say(f"{problem}, so no rule is evaluated.")
    for column in columns:
        if column.key in RULE:
            column.key = None


def _report_newly_read(table: Table, columns: list[InputColumn], notify: Notify) -> None:
    """Name the filled columns that are read as keys, but that the first release passed through."""
    later = [
        column
        for column in columns
        if column.key in LATER_KEYS
        and any(not is_unfilled(cell_at(row, column.position)) for _, row in table)
    ]
    if later:
        names = ", ".join(shown(column.name) for column in later)
        subject = f"columns {names} are" if len(later) > 1 else f"column {names} is"
        notify(
            f"the {subject} read as {', '.join(str(column.key) for column in later)}, which qrgap "
            "0.1 passed through. To pass a column through, name it in --ignore."
        )


def _check_keys_fit(
    kind: KeyedKind, base: Mapping[str, object], keys: Collection[str], grid: Collection[str]
) -> None:
    """Refuse a key of `base`, or one of the `keys` that rows set, that no row could take."""
    if base.get("sites"):
        check_network(base, keys)
    for key in base:
        if key not in (*kind.keys, *MODEL_KEYS):
            raise InputError(f"Unknown key {shown(key)}. {key_advice(key, kind.keys)}")
    if "phases" in base and (clash := [key for key in _SUPPLIER_RATES if key in grid]):
        raise InputError(
            f"it has phases, which carry their own rates, so {clash[0]} cannot be varied. "
            "Vary a path such as phases.NAME.rates.OTHER."
        )


def _has_no_disruption(
    table: Table | None, columns: list[InputColumn], grid: Mapping[str, Iterable[object]]
) -> bool:
    """Return whether some row sets a disruption_rate of 0, and so needs no recovery_rate."""
    cells = list(grid.get("disruption_rate", ()))
    for column in columns:
        if table is not None and column.key == "disruption_rate":
            cells += [cell_at(row, column.position) for _, row in table]
    return any(re.fullmatch(r"0+([.,]0*)?", str(cell).strip()) for cell in cells)


def _lookalikes(names: Iterable[str], keys: Collection[str]) -> dict[str, str]:
    """Return, by name, the key outside `keys` that each of some columns was perhaps meant to be."""
    unused = [key for key in KEYS if key not in keys]
    guesses = ((name, resembled_key(name, unused)) for name in names if not key_of(name))
    return {name: guess for name, guess in guesses if guess}


def _missing_error(
    missing: list[str], unexplained: Iterable[str], lookalikes: Mapping[str, str], has_table: bool
) -> InputError:
    """Return the refusal of `missing` keys, with any column that was perhaps meant to give one."""
    remedies = [
        f"If {shown(name)} holds it as a plain rate or cost, rename that column {key}."
        for name, key in lookalikes.items()
        if key in missing
    ]
    for name in unexplained:
        advice = column_advice(name)
        if any(key in advice for key in missing):
            remedies.append(f"The column {shown(name)} is no key. {advice}")
    if not remedies:
        opening = "Add a column, or give" if has_table else "Give"
        remedies.append(f"{opening} one value for all rows, as with {_flag(missing[0])}.")
    verb = "is" if len(missing) == 1 else "are"
    return InputError(f"{', '.join(missing)} {verb} missing. {' '.join(remedies)}")


def _report_unused(
    table: Table, unexplained: Mapping[int, str], lookalikes: Mapping[str, str], notify: Notify
) -> None:
    """Name each column that holds numbers or looks like a key, and yet changes no result."""
    if numeric := table.numeric_columns(unexplained, is_quantity):
        names = (
            f"{shown(name)} (did you mean {lookalikes[name]}?)"
            if name in lookalikes
            else shown(name)
            for name in (unexplained[position] for position in numeric)
        )
        notify(
            "these columns hold numbers but are no keys, so no result uses them: "
            f"{', '.join(names)}. To use one, rename it to its key."
        )
    for position, name in unexplained.items():
        if name in lookalikes and position not in numeric:
            notify(
                f"the column {shown(name)} is no key, and only passes through. "
                f'Did you mean "{lookalikes[name]}"?'
            )
        elif advice := column_advice(name):
            notify(f"the column {shown(name)} only passes through. {advice}")
        elif canonical_key(name) == "top_up":
            notify(f"the column {shown(name)} only passes through. See --no-top-up.")


def _report_borrowed_rates(
    table: Table, columns: list[InputColumn], recipe: KeyedRecipe, notify: Notify
) -> None:
    """Name the rows whose blank rate is the base's, since the output shows it as their own."""
    for column in columns:
        if column.key is None or column.key.rpartition(".")[2] not in _RATES:
            continue
        if (rate := recipe.default_cell(column.key)) is None:
            continue
        if rows := [number for number, row in table if is_unfilled(cell_at(row, column.position))]:
            notify(
                f"{column.key} is blank, and the base's {shown(rate)} is used, in "
                f"{listed_rows(rows, _MOST_ROWS_NAMED)}."
            )


def _point(recipe: KeyedRecipe, key: str, value: object) -> GridPoint:
    """Return one value of a varied key. None leaves the key to the base."""
    return GridPoint(recipe.cell_of(key, value), {} if value is None else {key: value})


def _shared_cells(recipe: KeyedRecipe) -> dict[str, object]:
    """Return the cells of the base's keys, but for its phases and what is switched off."""
    base = recipe.base
    keys = (key for key in ALL_KEYS if key in base and key != "phases")
    cells = {key: recipe.default_cell(key) for key in keys if base[key] or key in _SHOWN_AT_0}
    return cells | dict(recipe.site_keys)


def _traits(kind: KeyedKind, base: Mapping[str, object], keys: Collection[str]) -> Trait:
    """Return what some row may have, if the rows set these `keys` on `base`."""
    record = record_of(example_of(kind))
    traits, used = Trait.of(record), keys_in_use(base, keys)
    if may_have_assumptions(base, keys):
        traits |= Trait.ASSUMPTIONS
    if record.rule != QR_RULE:
        return traits
    if used & _SERVICE_KEYS:
        traits |= Trait.SERVICE
    if "fill_rate_target" in used:
        traits |= Trait.TARGET
    if "primary_fixed_cost" in used:
        traits |= Trait.PRIMARY_ORDER_COST
    if "q1" in keys:
        traits |= Trait.OWN_RULE
    return traits
