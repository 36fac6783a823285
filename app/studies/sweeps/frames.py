"""`sweep`: many models at once, as a pandas DataFrame."""

from __future__ import annotations

import inspect
import os
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qrgap.ctmc.inputs.checks import shown, truth
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.model import Model
from qrgap.files.documents import check_extension
from qrgap.policies.comparison import Policies, Wanted
from qrgap.reading.model_tables import with_named_index
from qrgap.studies.sweeps.assumptions import caveats
from qrgap.studies.sweeps.outputs import EXTENSIONS, write_output
from qrgap.studies.sweeps.running import Run, plan_of, running
from qrgap.studies.sweeps.settings import study_of
from qrgap.writing.atomic import FilePath, check_distinct, check_writable


def _dtype(name: str) -> str:
    if name in ("error", "no_rule_reason"):
        return "object"
    if name.endswith(("_proved", "_by_rounding", "_meets_target")):
        return "boolean"
    return "Int64" if name.endswith(("_q1", "_q2", "_r1", "_r2")) else "float64"


def frame_of(run: Run, source: object = None) -> pd.DataFrame:
    """Return a run's rows. A DataFrame as `source` lends its index and its other columns."""
    plan, columns = run.plan, [list[Any]() for _ in run.header]
    for row in run.rows():
        for column, cell in zip(columns, row, strict=True):
            column.append(cell)
    dtypes = [*[None] * len(plan.header), *map(_dtype, run.study.columns)]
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
    frame.attrs |= {"varied": plan.varied, "searched": run.study.searched()}
    if caveat := caveats(run.study.base, plan.keys):
        frame.attrs["caveat"] = caveat
    return frame


def _warn(message: str) -> None:
    """Warn at the line that called `sweep`."""
    codes = (frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe()))
    depth = next((depth for depth, code in enumerate(codes) if code is sweep.__code__), 0)
    warnings.warn(message, stacklevel=depth + 2)


def _check_output(output: FilePath, *inputs: object) -> None:
    check_extension(output, EXTENSIONS)
    check_writable(output)
    for path in inputs:
        if isinstance(path, str | os.PathLike):
            check_distinct("output", output, path)


def sweep(
    source: FilePath | pd.DataFrame | Model | Mapping[str, Any] | Sequence[Model],
    vary: Mapping[str, Any] | None = None,
    *,
    policies: Policies | Wanted = (),
    base: Model | Mapping[str, Any] | FilePath | None = None,
    case: int | None = None,
    top_up: bool = True,
    best_qr: bool = True,
    time_limit: float | None = None,
    method: str = "policy-iteration",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    ignore: str | Sequence[str] = (),
    output: FilePath | None = None,
    resume: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> pd.DataFrame:
    """Solve a model for each row of a table, or for each point of a grid.

    Parameters
    ----------
    source : path, DataFrame, list, Model or mapping
        A CSV or TSV file, a workbook or a DataFrame with a model in each row, or a list of models.
        Or one model to `vary`: a Model, its keys, or a TOML or JSON file.
    vary : mapping, optional
        The values of each key, as in ``{"disruption_rate": [1, 9, 27]}``. A key may be a path such
        as "phases.warning.rates.down". Every combination is solved, for every row of a table.
    policies : policy, name, function, or several as for `compare`
        A function takes each row's model and returns a policy. Where that is a `QRPolicy`, its
        numbers are reported too. A row in which the function fails gets an ``error``.
    case, top_up, best_qr, time_limit, method, tolerance, max_iterations
        As for `compare`. `top_up` also holds for named methods and for a table's own rules.
    base : Model, mapping or path, optional
        Gives the keys that a table leaves out or blank.
    sheet : str, optional
        The sheet to read, if several hold models.
    decimal : {".", ","}, optional
        The table's decimal mark, if its numbers leave that open.
    ignore : str or sequence of str
        Columns to pass through unread, even if they are named as keys.
    output : path, optional
        A .csv, .tsv, .xlsx or .tex file to write too. Finished rows are kept beside it meanwhile.
    resume : bool
        Continue an unfinished sweep to `output`.
    jobs : int, optional
        The most processes to use. The default is one for each core.
    scheduler : str, optional
        The address of a dask.distributed scheduler, whose workers then solve the rows.
    progress : callable, optional
        Called often with the number of finished rows and the number of all.

    Returns
    -------
    pandas.DataFrame
        The rows in order, with the results added. A row that cannot be solved has its message in
        ``error``, and a warning says so. ``attrs["varied"]`` lists the keys that take several
        values in `vary`, and ``attrs["searched"]`` says what kind of rule the best one is.

    Raises
    ------
    InputError
        If the table as a whole, the grid or an option is bad.
    """
    if not isinstance(vary, Mapping | None):
        raise InputError(f'vary is {shown(vary)}. Give a mapping such as {{"mu": [1, 9, 27]}}.')
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {shown(progress)}. Give a function of two numbers.")
    is_built = isinstance(source, list | tuple) and all(isinstance(m, Model) for m in source)
    if isinstance(source, list | tuple) and all(isinstance(m, Model | Mapping) for m in source):
        source = pd.DataFrame([m.to_dict() if isinstance(m, Model) else dict(m) for m in source])
    if output is not None:
        _check_output(output, source, base)
    options = {
        "case": case,
        "top_up": top_up,
        "best_qr": best_qr,
        "time_limit": time_limit,
        "method": method,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }
    grid = (vary or {}).items()
    plan = plan_of(
        source,
        base,
        grid,
        {},
        sheet=sheet,
        decimal=decimal,
        notify=_warn,
        ignore=ignore,
        is_built=is_built,
    )
    study = study_of(plan.base, plan.keys, policies, options)
    with running(
        plan,
        study,
        output=output,
        resume=truth("resume", resume),
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
        notify=_warn,
    ) as run:
        if output is not None:
            write_output(run, output, _warn)
        frame = frame_of(run, source)
    for remark in filter(None, (frame.attrs.get("caveat"), *run.remarks())):
        _warn(remark)
    return frame
