"""`sweep`, `load_sweep` and `save_sweep`: many models at once, as a pandas DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from qrgap.ctmc.inputs.checks import shown, truth
from qrgap.ctmc.inputs.errors import InputError, warn
from qrgap.ctmc.numerics.bounds import TOLERANCE
from qrgap.ctmc.systems.kinds import AnySystem, KeyedSystem
from qrgap.io.writing.atomic import FilePath
from qrgap.policies.named import Policies, Wanted
from qrgap.sweeps.frames import frame_of
from qrgap.sweeps.latex import check_columns, write_latex
from qrgap.sweeps.layout import check_output, is_latex, layout_of
from qrgap.sweeps.running import running
from qrgap.sweeps.saved import read_results, results_of, write_results
from qrgap.sweeps.sources import plan_of
from qrgap.sweeps.study import study_of


def sweep(
    source: FilePath
    | pd.DataFrame
    | AnySystem
    | Mapping[str, object]
    | Callable[..., AnySystem]
    | Sequence[AnySystem],
    vary: Mapping[str, object] | None = None,
    *,
    policies: Policies | Wanted = (),
    base: KeyedSystem | Mapping[str, object] | Callable[..., AnySystem] | FilePath | None = None,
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
    columns: str | Sequence[str] | None = None,
    digits: int | None = None,
    width: float | str | None = None,
    resume: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> pd.DataFrame:
    """Solve a system for each row of a table, or for each point of a grid.

    Parameters
    ----------
    source : path, DataFrame, list, system, mapping or function
        A CSV or TSV file, a workbook or a DataFrame with a model in each row, or a list of systems.
        Or one model to `vary`: a Model or a Network, its keys, or a TOML or JSON file. Or a
        *builder*: a function from keyword parameters to a system of any kind.
    vary : mapping, optional
        The values of each key, as in ``{"disruption_rate": [1, 9, 27]}``, or of each parameter of a
        builder. A key may be a path such as "phases.warning.rates.down" or
        "sites.south.demand_rate". Every combination is solved, for every row of a table.
    policies : policy, name, function, or several as for `compare`
        A function takes each row's model and returns a policy. Where that is a `QRPolicy`, its
        numbers are reported too. A row in which the function fails gets an ``error``.
    case, top_up, best_qr, time_limit, method, tolerance, max_iterations
        As for `compare`. `top_up` also holds for named methods and for a table's own rules.
    base : Model, Network, mapping, path or function, optional
        Gives the keys that a table leaves out or blank. With a builder, the table's columns are
        its parameters.
    sheet : str, optional
        The sheet to read, if several hold models.
    decimal : {".", ","}, optional
        The table's decimal mark, if its numbers leave that open.
    ignore : str or sequence of str
        Columns to pass through unread, even if they are named as keys.
    output : path, optional
        A .csv, .tsv, .xlsx or .tex file to write too. Finished rows are kept beside it meanwhile.
    columns, digits, width
        The layout of a .tex `output`, as for `save_sweep`.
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

    Notes
    -----
    A table is read as follows:

    - Empty rows, titles, ``# comments``, repeats of the header and notes below the table are left
      out. A row of totals is solved, with a notice.
    - A text file is separated by commas, semicolons, tabs, ``|`` or spaces. It is in UTF-8, UTF-16
      or UTF-32, or else Windows-1252.
    - The decimal mark is decided once, from numbers with only one reading, such as ``0,5``. If
      there are none, ``1,500`` and ``1.500`` are errors until `decimal` is given. But ``1.500`` is
      1.5 in a comma-separated file, or in a DataFrame with no decimal comma.
    - In a workbook, the visible sheet that holds models is read, hidden rows included. A formula
      needs a saved result. A cell merged downward holds for each of its rows.
    - A number that a cell's format shows with a unit, or as a code, is read as that text, and 25%
      is 0.25. In XLS, formats are not seen and an error is a blank.
    - A sweep's output can be swept again. In any other table, a column with a result's name is kept
      as ``input_NAME``.

    A table may have a million rows below the first, 10,000 columns, 1 GB, and 128 kB in a line. A
    workbook's sheet may have 50 million cells and unpack to 2 GB. Sheets, plots and this function
    hold all rows in memory.

    Workers start if the job looks long, and import afresh any module that a function needs. If a
    worker is killed, its rows are tried again. A row that keeps killing workers gets an error.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> gaps = qrgap.sweep(model, {"K": [10, 100]}, policies="naive")
    >>> gaps["naive_gap"].round(2).tolist()
    [0.24, 1.47]
    >>> def in_a_fridge(room=20):
    ...     return model.replace(capacity=room)
    >>> qrgap.sweep(in_a_fridge, {"room": [5, 40]})["room"].tolist()
    [5, 40]
    """
    if not isinstance(vary, Mapping | None):
        raise InputError(f'vary is {shown(vary)}. Give a mapping such as {{"mu": [1, 9, 27]}}.')
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {shown(progress)}. Give a function of two numbers.")
    if output is not None:
        check_output(output, source, base)
    layout = layout_of(output, columns, digits, width)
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
    plan = plan_of(source, base, grid, {}, sheet=sheet, decimal=decimal, notify=warn, ignore=ignore)
    study = study_of(plan.recipe, plan.traits, plan.examples, policies, options)
    if columns is not None:
        check_columns(columns, [*plan.header, *study.columns])
    with running(
        plan,
        study,
        output=output,
        resume=truth("resume", resume),
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
        notify=warn,
    ) as run:
        if output is not None and is_latex(output):
            write_latex(frame_of(run), output, layout, warn)
        elif output is not None:
            run.write(output, warn)
        frame = frame_of(run, source)
    for remark in filter(None, (frame.attrs.get("caveat"), *run.tally.remarks())):
        warn(remark)
    return frame


def load_sweep(path: FilePath, *, sheet: str | None = None) -> pd.DataFrame:
    """Read the results that a sweep wrote, without solving anything.

    Parameters
    ----------
    path : path
        A CSV, TSV or XLSX file from any release.
    sheet : str, optional
        The sheet to read, if several hold results.

    Returns
    -------
    pandas.DataFrame
        As from `sweep`. ``attrs["varied"]`` lists the keys that form a full grid.

    Examples
    --------
    >>> import qrgap
    >>> drug = {"lambda": 12, "alpha": 12, "h": 1, "K": 10}
    >>> gaps = qrgap.sweep(drug, {"mu": [1, 9]}, output="gaps.csv")
    >>> qrgap.load_sweep("gaps.csv").attrs["varied"]
    ['disruption_rate']
    """
    return read_results(path, sheet, warn)


def save_sweep(
    results: pd.DataFrame | FilePath,
    path: FilePath,
    *,
    columns: str | Sequence[str] | None = None,
    digits: int | None = None,
    width: float | str | None = None,
) -> None:
    """Write a sweep's results, or some of their rows, without solving anything.

    Parameters
    ----------
    results : DataFrame or path
        What `sweep` returned or wrote.
    path : path
        A .csv, .tsv, .xlsx or .tex file. The other arguments are for the last.
    columns : str or sequence of str, optional
        The columns to show. A policy's name, such as "best_qr", stands for its (Q1,Q2,R1). By
        default: the inputs that vary, the optimal cost, and each rule with its excess cost and gap.
    digits : int, optional
        Significant digits, 4 by default. Bounds are rounded outward.
    width : float or str, optional
        The room on the page, in inches or as in "8.4cm" or "240pt". By default 345pt.

    Notes
    -----
    A column has one number of decimals: enough for `digits` in its largest figure, and one more if
    others are smaller. To fit `width`, the type shrinks, down to 8 pt. Then text wraps, and last
    the table is split into parts.

    Examples
    --------
    >>> import qrgap
    >>> gaps = qrgap.sweep({"lambda": 12, "alpha": 12, "h": 1, "K": 10}, {"mu": [1, 9]})
    >>> qrgap.save_sweep(gaps, "gaps.tex", columns="mu,best_qr,best_qr_gap", digits=3)
    """
    check_output(path, results)
    layout, table = layout_of(path, columns, digits, width), results_of(results, None, warn)
    write_results(table, path, layout, warn)
