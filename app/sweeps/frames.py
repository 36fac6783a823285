"""Results as a DataFrame: a run's, and what such a frame says about its sweep.

A frame has the input columns, and then the results. An input is a *key* of the model, a parameter
of a *builder* (a user's function that returns a system), or a column that only passes through. Its
`attrs` hold the keys that were "varied", the kind of rule "searched", and a "caveat" on what the
rows assume.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.tabular import with_named_index
from qrgap.sweeps.assumptions import CAVEAT_COLUMNS, LEAD_TIME_KEYS, caveat_of_keys, stated_caveat
from qrgap.sweeps.columns import AMONG, ASSUMPTIONS, BUILT_BY, RESULT, dtype_of, parameters_in
from qrgap.sweeps.quantities import column, failed_rows, is_gap, numbers_in
from qrgap.sweeps.running import SweepRun


def frame_of(run: SweepRun, source: object = None) -> pd.DataFrame:
    """Return a run's rows. A DataFrame as `source` lends its index and its other columns."""
    plan, columns = run.plan, [list[object]() for _ in run.header]
    for row in run.rows():
        for own, cell in zip(columns, row, strict=True):
            own.append(cell)
    dtypes = [*[None] * len(plan.header), *map(dtype_of, run.study.columns)]
    series = [pd.Series(columns.pop(0), dtype=dtype) for dtype in dtypes]
    index, first = None, 0
    if isinstance(source, pd.DataFrame):
        flat, taken = with_named_index(source), np.repeat(np.arange(len(source)), plan.repeats)
        index, levels = source.index[taken], flat.shape[1] - source.shape[1]
        first = sum(kept.position < levels for kept in plan.columns)
        for place, kept in enumerate(plan.columns):
            if kept.key is None:
                series[place] = flat.iloc[taken, kept.position].reset_index(drop=True)
    frame = pd.concat(series[first:], axis=1)
    frame.columns = run.header[first:]
    if index is not None:
        frame.index = index
    frame.attrs |= {"varied": plan.varied, "searched": run.study.searched}
    if caveat := run.tally.caveat():
        frame.attrs["caveat"] = caveat
    return frame


def is_key(name: object) -> bool:
    """Return whether a column of results is a key. A sweep gives each key its usual name."""
    return key_of(name) == name


def result_names(names: list[Any]) -> list[str]:
    """Return the columns that the sweep added. They start at the optimal cost."""
    start = names.index("optimal_cost") if "optimal_cost" in names else 0
    found = (name for name in names[start:] if not is_key(name) and RESULT.fullmatch(str(name)))
    return [name for name in found if not name.endswith("_gap") or is_gap(names, name)]


def input_names(frame: pd.DataFrame) -> list[Any]:
    """Return the columns that the sweep did not add."""
    results = result_names(list(frame.columns))
    return [name for name in dict.fromkeys(frame.columns) if name not in results]


def parameter_names(frame: pd.DataFrame) -> list[str] | None:
    """Return the columns that hold a builder's parameters, or None if the rows had no builder."""
    if BUILT_BY not in result_names(list(frame.columns)) or frame.empty:
        return None
    return parameters_in(column(frame, BUILT_BY).iloc[0])


def setting_names(frame: pd.DataFrame) -> list[str]:
    """Return the input columns on which the results depend: the parameters, or else the keys."""
    parameters = parameter_names(frame)
    if parameters is None:
        return list(filter(is_key, input_names(frame)))
    return [name for name in input_names(frame) if name in parameters]


def rows_of(frame: pd.DataFrame) -> Iterator[list[object]]:
    """Yield the rows as Python's own values, with None for a blank."""
    for row in frame.astype(object).itertuples(index=False, name=None):
        cells = (cell.item() if isinstance(cell, np.generic) else cell for cell in row)
        yield [None if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell for cell in cells]


def _grid_keys(frame: pd.DataFrame) -> list[str]:
    """Return the keys whose every value is met with every combination of the other inputs."""
    texts = {name: column(frame, name).astype(str) for name in input_names(frame)}
    codes = pd.DataFrame({name: cells for name, cells in texts.items() if cells.nunique(False) > 1})

    def combinations(part: pd.DataFrame) -> int:
        return len(part.drop_duplicates()) if part.shape[1] else 1

    count = combinations(codes)
    return [
        name
        for name in setting_names(frame)
        if name in codes
        and combinations(codes.drop(columns=name)) * codes[name].nunique(False) == count
    ]


def inferred_attributes(frame: pd.DataFrame) -> dict[str, object]:
    """Return the `attrs` of `frame_of`, as far as the cells show them."""
    attributes: dict[str, object] = {"varied": _grid_keys(frame)}
    if AMONG in frame and len(kinds := column(frame, AMONG).dropna().unique()) == 1:
        attributes["searched"] = str(kinds[0]).removeprefix("all ").replace("rules", "rule")
    if caveat := inferred_caveat(frame):
        attributes["caveat"] = caveat
    return attributes


def inferred_caveat(frame: pd.DataFrame) -> str:
    """Return what the rows state that they assume, or else what their keys show of that."""
    results = result_names(list(frame.columns))
    solved = ~failed_rows(frame)
    stated = {
        name: list(dict.fromkeys(map(str, column(frame, name)[solved].fillna(""))))
        for name in CAVEAT_COLUMNS
        if name in results
    }
    if ASSUMPTIONS in stated or BUILT_BY in results:
        return stated_caveat(stated)
    keys = [key for key in filter(is_key, frame.columns) if column(frame, key).notna().any()]
    lead_times = {key: numbers_in(column(frame, key)) for key in LEAD_TIME_KEYS if key in keys}
    of_keys = caveat_of_keys(keys, pd.DataFrame(lead_times).drop_duplicates().to_dict("records"))
    return f"{of_keys} {stated_caveat(stated)}".strip()
