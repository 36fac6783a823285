"""A sweep as a table for a paper: the inputs that vary, and the results that were asked for."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any, NamedTuple

import pandas as pd

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.numerics.formatting import EXACT, ceiling, estimate, floor, number
from qrgap.io.reading.dates import written
from qrgap.io.reading.rows import Notify
from qrgap.io.writing.atomic import FilePath
from qrgap.io.writing.latex_tables import Column, marked, write_table
from qrgap.io.writing.latex_text import escaped
from qrgap.policies.view import NO_GAP
from qrgap.sweeps.columns import (
    BEST,
    MEETS,
    NO_RULE,
    OWN,
    R2,
    RANGE_ENDS,
    RANGES,
    RULE,
    column_name,
    dtype_of,
    policy_field,
)
from qrgap.sweeps.frames import (
    input_names,
    is_key,
    result_names,
    rows_of,
    setting_names,
)
from qrgap.sweeps.labels import (
    SYMBOLS,
    capital,
    field_words,
    lacks_secondary,
    policy_words,
    site_and_key,
)
from qrgap.sweeps.layout import TableLayout
from qrgap.sweeps.quantities import (
    UNPROVED,
    column,
    columns_named,
    failed_rows,
    quantity,
    unproved_rows,
)

_MOST_WHOLE_DIGITS = 12  # A number keeps every digit before its point, unless it has more.
_ALL_DIGITS = 17  # Enough to tell any two floats apart.
_MOST_TYPED_DIGITS = 8  # A number with more was computed.
_LEAST_PLAIN = 1e-4  # A column with nothing larger is written with powers of ten.
_LONGEST_NUMBER = 12  # In letters. A column with longer text is set as text.


def typeset(text: str) -> str:
    """Return numbers with their minus signs and powers of ten as formulas."""
    powers = re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1\\times10^{\2\3}$", text)
    return re.sub("^-", "$-$", powers).replace("$$", "")


ZERO_NOTE = rf"A gap shown as 0 is proved to be at most {typeset(number(100 * NO_GAP, 1))}\%."


def is_percentage(name: str, is_gap: bool) -> bool:
    """Return whether the column `name` is shown in percent."""
    return is_gap or name.endswith("_fill_rate")


def _padded(text: str, digits: int) -> str:
    """Return a plain number with zeros added at its end, up to `digits` significant digits."""
    if text == "0" or not re.fullmatch(r"-?[\d.]+", text):
        return text
    return f"{Decimal(text):.{max(0, digits - 1 - Decimal(text).adjusted())}f}"


class BoundedValue(NamedTuple):
    """A value of a column, and the bounds that are proved for it."""

    value: float
    low: float
    high: float


def _rounding_of(name: str) -> str:
    """Return how the column `name` is rounded: outward if it holds bounds."""
    if name.endswith(("lower_bound", "_gap_low")):
        return ROUND_FLOOR
    return ROUND_CEILING if name.endswith(("upper_bound", "_gap_high")) else ROUND_HALF_EVEN


def _with_decimals(value: Decimal, decimals: int, rounding: str) -> Decimal:
    return value.quantize(Decimal(1).scaleb(-decimals, EXACT), rounding, EXACT)


def column_figures(
    name: str, is_gap: bool, values: Sequence[BoundedValue], digits: int
) -> list[str]:
    """Return the figures of the column `name`, all with one number of decimals.

    The largest gets `digits` significant digits, or one more if there are smaller ones. A figure
    whose bounds do not fix those decimals is written by `figure`, with only what they do fix.
    """
    power = 2 if is_percentage(name, is_gap) else 0
    sizes = [abs(each.value) * 10**power for each in values if each.value]
    is_whole = dtype_of(name) == "Int64" and not any(each.value % 1 for each in values)
    if is_whole or not _LEAST_PLAIN <= max(sizes, default=0) < 10**_MOST_WHOLE_DIGITS:
        return [figure(name, is_gap, *each, digits) for each in values]
    largest, smallest = (Decimal(number(size, digits)) for size in (max(sizes), min(sizes)))
    decimals = max(0, digits - 1 - largest.adjusted())
    if digits - 1 - smallest.adjusted() > decimals:
        decimals += 1
    unit = Decimal(1).scaleb(-decimals, EXACT)

    def text(bounded: BoundedValue) -> str:
        exact, least, most = (EXACT.create_decimal(v).scaleb(power, EXACT) for v in bounded)
        if (rounding := _rounding_of(name)) != ROUND_HALF_EVEN:
            bound = least if rounding == ROUND_FLOOR else most
            return typeset(f"{_with_decimals(bound, decimals, rounding):f}")
        rounded = _with_decimals(exact, decimals, rounding)
        # Only a proved 0 is shown as 0, and only a full fill rate as 100.
        if rounded == 0 and (least != 0 or most != 0):
            if least > 0 and most < unit:
                return f"$<${unit:f}"
        elif name.endswith("_fill_rate") and exact < rounded == 100:
            return f"$>${EXACT.subtract(rounded, unit):f}"
        elif EXACT.subtract(most, least) <= unit:
            return typeset(f"{rounded:f}")
        return figure(name, is_gap, *bounded, digits)

    return [text(each) for each in values]


def figure(name: str, is_gap: bool, value: float, low: float, high: float, digits: int) -> str:
    """Return one figure of the column `name`, or its bounds if they do not fix the digits.

    The digits are significant ones, so only 0 is shown as 0. A bound is rounded outward.
    """
    power = 2 if is_percentage(name, is_gap) else 0
    exact, least, most = (EXACT.create_decimal(v).scaleb(power, EXACT) for v in (value, low, high))
    if exact.adjusted() < _MOST_WHOLE_DIGITS:
        digits = max(digits, exact.adjusted() + 1)
    if _rounding_of(name) == ROUND_FLOOR:
        return typeset(_padded(floor(least, digits), digits))
    if _rounding_of(name) == ROUND_CEILING:
        return typeset(_padded(ceiling(most, digits), digits))
    while name.endswith("_fill_rate") and exact < 100 and Decimal(number(exact, digits)) == 100:
        digits += 1
    if name.endswith(("_q1", "_q2", "_r1", "_r2")) and not value % 1:
        return typeset(str(int(value)))
    text = estimate(exact, least, most, digits)
    # Zeros at the end are digits too, if the bounds fix them.
    is_fixed = high - low <= 10.0 ** (exact.adjusted() + 1 - digits - power)
    return typeset(_padded(text, digits) if is_fixed else text)


_FAILED = "--"
_FLOAT = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?")
_PLAIN_NUMBER = re.compile(r"(\$-\$)?[\d.]+")
_MOST_REMARKS = 3  # With more columns of remarks than this, the table leaves them all out.
# Only these give a rule an R2.
_STOCK_OUTS = ("lost_sale_cost", "backorder_cost", "fill_rate_target")
_UNPROVED_NOTE = r"$^\dagger$The cheapest rule found, not proved the best."


def input_head(name: object) -> str:
    """Return the heading of an input: its symbol, a key in words, or else the user's text."""
    site, key = site_and_key(name)
    if site:
        return f"{input_head(key)} at {escaped(site)}"
    if not is_key(name) or "." in str(name):
        return escaped(written(name))
    return SYMBOLS.get(str(name)) or capital(field_words(str(name)))


def _bound_named_by(name: str) -> str:
    """Return "lower_bound" for an input named "…_low", "upper_bound" for "…_high", or else "".

    Such an input is an end of an interval, and is rounded outward as a result of that name is.
    """
    return {"low": "lower_bound", "high": "upper_bound"}.get(name.rpartition("_")[2], "")


def input_cell(cell: object, digits: int = _ALL_DIGITS, name: str = "") -> str:
    """Return an input as it was given. Only a number that no person typed is cut to `digits`."""
    if type(cell) not in (int, float):
        return "" if cell is None else escaped(written(cell))
    assert isinstance(cell, int | float)
    is_fraction = math.isfinite(cell) and cell % 1
    if is_fraction and float(f"{cell:.{_MOST_TYPED_DIGITS}g}") != cell and digits < _ALL_DIGITS:
        return figure(_bound_named_by(name), False, cell, cell, cell, digits)
    return typeset(str(cell).removesuffix(".0"))


def input_cells(cells: Sequence[object], digits: int, name: str = "") -> list[str]:
    """Return inputs with at least as many digits as tell them apart, and one number of decimals."""
    count = len({input_cell(cell) for cell in cells})
    counts = range(digits, _ALL_DIGITS + 1)
    tries = ([input_cell(cell, more, name) for cell in cells] for more in counts)
    texts = next(texts for texts in tries if len(set(texts)) == count)
    numbers = {
        row: Decimal(repr(cell))
        for row, cell in enumerate(cells)
        if type(cell) in (int, float) and _PLAIN_NUMBER.fullmatch(texts[row])
    }
    decimals = max((len(texts[row].partition(".")[2]) for row in numbers), default=0)
    rounding = _rounding_of(_bound_named_by(name))
    for row, value in numbers.items():
        texts[row] = typeset(f"{_with_decimals(value, decimals, rounding):f}")
    return texts


def _cells(table: pd.DataFrame, name: object) -> list[Any]:
    """Return a column's values, with None for a blank, or throughout if there is no such column."""
    if name not in table:
        return [None] * len(table)
    return [cell for (cell,) in rows_of(column(table, name).to_frame())]


def _input_column(table: pd.DataFrame, name: object, digits: int) -> Column:
    """Return an input column, set as numbers unless it is mostly text."""
    cells = _cells(table, name)
    texts = [str(cell) for cell in cells if cell is not None]
    # A column that passed through is text, even if a program wrote its numbers.
    if all(map(_FLOAT.fullmatch, texts)) and any(len(text) > 15 and "." in text for text in texts):
        cells = [None if cell is None else float(cell) for cell in cells]
    has_numbers = any(type(cell) in (int, float) for cell in cells)
    has_long_text = any(isinstance(cell, str) and len(cell) > _LONGEST_NUMBER for cell in cells)
    is_text = has_long_text or not has_numbers
    return Column(input_head(name), input_cells(cells, digits, str(name)), is_text)


def _title(table: pd.DataFrame, policy: str) -> str:
    """Return the heading above all of a policy's columns."""
    words = policy_words(table, policy)
    return escaped(words if words == policy else capital(words))


def _rule_column(table: pd.DataFrame, policy: str) -> Column:
    """Return the column with a policy's (Q1,Q2,R1), and its R2 where that can matter."""
    keys = [key for key in (*RULE, R2) if column_name(policy, key) in table]
    has_r2 = any(cell is not None for key in _STOCK_OUTS for cell in _cells(table, key))
    if R2 in keys and not has_r2 and not any(_cells(table, column_name(policy, R2))):
        keys.remove(R2)
    if lacks_secondary(table):
        keys = [key for key in keys if key in ("q1", "r1")]
    numbers = zip(*(_cells(table, column_name(policy, key)) for key in keys), strict=True)
    reasons = _cells(table, NO_RULE if policy == BEST else None)
    cells = []
    for rule, reason, is_unproved in zip(
        numbers, reasons, unproved_rows(table, policy), strict=True
    ):
        if None in rule:
            cells.append("none found" if reason else "")
        else:
            text = f"({', '.join(map(input_cell, rule))})"
            cells.append(marked(text, "dagger") if is_unproved else text)
    head = ",".join(SYMBOLS[key].strip("$") for key in keys)
    return Column(f"$({head})$", cells, title=_title(table, policy))


def _figures(table: pd.DataFrame, name: str, digits: int) -> tuple[list[str], str]:
    """Return a column's cells, and the unit for its heading."""
    found, (policy, field) = quantity(table, name), policy_field(name)
    meets, costs = (_cells(table, f"{policy}_{key}") for key in (MEETS, "cost"))
    values = list(map(BoundedValue, found.numbers, found.low, found.high))
    known = [each for each in values if not math.isnan(each.value)]
    texts = iter(column_figures(name, found.is_gap, known, digits))
    cells = []
    for row, each in enumerate(values):
        if not math.isnan(each.value):
            text = next(texts)
            cells.append(marked(text, "dagger") if found.marks[UNPROVED][row] else text)
        elif field == "gap" and costs[row] is not None:
            cells.append("misses the target" if meets[row] is False else "undefined")
        else:
            cells.append("")
    return cells, r" (\%)" if is_percentage(name, found.is_gap) else ""


def _field_column(table: pd.DataFrame, name: str, digits: int) -> Column:
    """Return a column of results: text, yes or no, or figures."""
    policy, field = policy_field(name)
    head = SYMBOLS.get(field) or capital(field_words(field or name))
    if name == "optimal_cost":
        policy, head = "", "Optimal cost"
    title = policy and _title(table, policy)
    if dtype_of(name) == "object":
        return Column(head, list(map(input_cell, _cells(table, name))), True, title)
    if dtype_of(name) == "boolean":
        words = {True: "yes", False: "no"}
        return Column(head, [words.get(cell, "") for cell in _cells(table, name)], True, title)
    cells, unit = _figures(table, name, digits)
    return Column(head.replace("Excess cost", "Excess") + unit, cells, title=title)


def _policies_with_rules(names: Sequence[Hashable]) -> list[str]:
    """Return the policies that have a (Q1,Q2,R1)."""
    pairs = map(policy_field, result_names(list(names)))
    return [policy for policy, field in pairs if field == "q1"]


def _usual_results(table: pd.DataFrame) -> list[str]:
    """Return the results that are shown by default: the optimum, and each policy with its gap."""
    results, rules = result_names(list(table.columns)), _policies_with_rules(table.columns)
    names = ["optimal_cost"]
    for policy in (policy for policy, field in map(policy_field, results) if field == "gap"):
        is_used = any(cell is not None for cell in _cells(table, f"{policy}_cost"))
        if is_used or policy == OWN or (policy == BEST and any(_cells(table, NO_RULE))):
            if policy in rules:
                names.append(policy)
            names += [f"{policy}_excess_cost", f"{policy}_gap"]
    return [name for name in names if name in (*results, *rules)]


def _differing_ranges(table: pd.DataFrame) -> list[str]:
    """Return the columns about a system's ranges that differ between the solved rows.

    They say within which ranges the bounds are proved, and which ends the optimal policy reaches. A
    column that is the same in every row is given in a note instead.
    """
    results, solved = result_names(list(table.columns)), ~failed_rows(table)
    names = (name for name in (RANGES, RANGE_ENDS) if name in results)
    return [name for name in names if column(table, name)[solved].fillna("").nunique() > 1]


def _remarks_to_omit(inputs: Sequence[Hashable], settings: Sequence[str]) -> list[Hashable]:
    """Return the columns of remarks, if they are too many to show.

    `settings` are the inputs on which results depend. The other inputs before the first setting, or
    else the first other input, name the rows. All the rest are remarks.
    """
    others = [name for name in inputs if name not in settings]
    naming = list(itertools.takewhile(lambda name: name not in settings, inputs)) or others[:1]
    remarks = [name for name in others if name not in naming]
    return remarks if len(remarks) > _MOST_REMARKS else []


def _chosen(names: Sequence[Hashable], columns: object) -> list[Hashable]:
    """Return the `columns` that the user chose among `names`, and among the policies' rules."""
    return columns_named([*names, *_policies_with_rules(names)], "--columns", columns)


def check_columns(columns: object, header: Sequence[object]) -> None:
    """Refuse a choice of columns that a sweep with this `header` will not have."""
    _chosen(header, columns)


def _constant_note(columns: Sequence[Column]) -> str:
    """Return the note that gives the inputs which are the same in every row."""
    pairs = [f"{column.head} = {column.cells[0]}" for column in columns if column.cells[0]]
    return f"In every row: {'; '.join(pairs)}.".replace(" = ", "~=~") if pairs else ""


def _result_column(table: pd.DataFrame, name: str, digits: int) -> Column:
    """Return a column of results or a policy's rule, with dashes in the rows that failed."""
    found = _field_column(table, name, digits) if name in table else _rule_column(table, name)
    if name == "error":
        return found
    rows = zip(found.cells, failed_rows(table), strict=True)
    cells = [_FAILED if has_failed else cell for cell, has_failed in rows]
    return Column(found.head, cells, found.is_text, found.title)


def shows_zero(cells: Iterable[str]) -> bool:
    """Return whether any of these figures is 0, with or without a mark after it."""
    return any(re.fullmatch(r"0(\.0+)?", cell.split("\\")[0]) for cell in cells)


def _result_notes(results: Mapping[str, Column]) -> list[str]:
    """Return the notes that explain a gap of 0 and a dagger, if the `results` show any."""
    notes = []
    for name, found in results.items():
        if policy_field(name)[1] in ("gap", "excess_cost") and shows_zero(found.cells):
            notes.append(ZERO_NOTE)
        if any(cell.endswith(marked("", "dagger")) for cell in found.cells):
            notes.append(_UNPROVED_NOTE)
    return list(dict.fromkeys(notes))


def write_latex(table: pd.DataFrame, path: FilePath, layout: TableLayout, notify: Notify) -> None:
    """Write a table to be included in a document."""
    inputs = {name: _input_column(table, name, layout.digits) for name in input_names(table)}
    left_out: list[Hashable] = []
    if layout.columns is None:
        left_out = _remarks_to_omit(list(inputs), setting_names(table))
    kept = [name for name in inputs if name not in left_out]
    constant = [name for name in kept if len(set(inputs[name].cells)) == 1]
    if layout.columns is None:
        wanted = [*(name for name in kept if name not in constant), *_usual_results(table)]
    else:
        wanted = _chosen(list(table.columns), layout.columns)
    # The caveat points to these columns, and no gap is true without its ranges.
    wanted += [name for name in _differing_ranges(table) if name not in wanted]
    results = {
        name: _result_column(table, name, layout.digits) for name in wanted if name not in inputs
    }
    columns = [inputs[name] if name in inputs else results[name] for name in wanted]

    failed = failed_rows(table)
    notes = [_constant_note([inputs[name] for name in constant if name not in wanted])]
    notes += _result_notes(results)
    if failed.any():
        notes.append("A row with dashes has no result.")
    caveat = escaped(table.attrs.get("caveat", ""))
    for name in (RANGES, RANGE_ENDS):  # The table calls these by their headings.
        caveat = caveat.replace(escaped(name), f"``{capital(field_words(name))}''")
    notes.append(caveat)

    leading = next((place for place, name in enumerate(wanted) if name not in inputs), len(wanted))
    errors = {row: str(text) for row, text in enumerate(_cells(table, "error")) if failed[row]}
    if left_out:
        notify(f"The table leaves out {', '.join(map(shown, left_out))}. Choose with --columns.")
    write_table(path, columns[:leading], columns[leading:], notes, layout.points, notify, errors)
