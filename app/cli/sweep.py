"""``qrgap sweep``: solve many models, with a row of results for each.

The `Plan` says which models there are: each row of a table, at each point of a grid. The `Study`
says what is computed for each. A *key* is an input of a model, such as holding_cost, and a
*builder* is a user's function from parameters to a system.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING, Any

import click

from qrgap.cli.interrupts import on_interrupt
from qrgap.cli.options import (
    best_qr_option,
    check_not_output,
    iteration_options,
    model_flags,
    number_option,
    opened_script,
    parse_policy,
    policies_option,
    search_options,
    set_option,
    split_pairs,
    table_options,
    take_model_flags,
    warnings_as_notes,
)
from qrgap.cli.progress import StatusLine, working
from qrgap.cli.showing import (
    captions_option,
    check_captions,
    columns_option,
    layout_options,
    plot_option,
    table_option,
    write_plot,
)
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import plural, printable

if TYPE_CHECKING:
    from qrgap.sweeps.layout import TableLayout
    from qrgap.sweeps.plan import Plan
    from qrgap.sweeps.running import SweepRun
    from qrgap.sweeps.study import Study

# While workers start, the pace says little about the time left.
_SETTLING_SECONDS = 4.0


class _Progress:
    """Shows the rows done and the time left, at the pace of this run's own rows."""

    def __init__(self, status: StatusLine) -> None:
        self._status = status
        # When the count of finished rows last rose, and to what.
        self._latest: tuple[float, int] | None = None
        # The same for its first rise, so that a wait for workers does not count.
        self._first: tuple[float, int] | None = None

    def __call__(self, done: int, count: int) -> None:
        """Show that `done` of `count` rows are finished."""
        now = time.monotonic()
        self._latest = self._latest or (now, done)
        if done > self._latest[1]:
            self._latest = (now, done)
            self._first = self._first or self._latest
        (start, before), latest = self._first or (now, done), self._latest[0]
        text = f"{done:,} of {count:,} rows"
        seconds = (latest - start) * (count - done) / max(1, done - before) - (now - latest)
        # Once a slow row has outlasted the estimate, there is none to give.
        if seconds >= 1 and now - start > _SETTLING_SECONDS:
            left = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
            text += f", about {left} left"
        self._status.show(text)


def _plotted_column(plan: Plan, study: Study) -> str:
    """Return the column that --plot draws, or refuse a plot before the work that it would show."""
    from qrgap.sweeps.columns import BEST
    from qrgap.sweeps.plots import MOST_PANELS

    sizes = [len(plan.grid[key]) for key in plan.varied]
    if len(sizes) > 1 and plan.count > plan.repeats:
        raise InputError(
            "--plot draws one model's gap over two keys. Give a model in place of the table, or "
            "vary one key."
        )
    if math.prod(sizes[2:]) > MOST_PANELS:
        raise InputError(
            f"--plot would have {math.prod(sizes[2:]):,} panels, and the limit is {MOST_PANELS}. "
            "The first two varied keys are the axes: give the others fewer values."
        )
    if not study.fields:  # A user's own system has no rule, and no policy was given.
        return "optimal_cost"
    policies = [prefix for prefix in study.fields if prefix != BEST or study.options["best_qr"]]
    if not policies:
        raise InputError("--plot has no gap to draw. Add a --policy, or leave out --no-best-qr.")
    return f"{policies[0]}_gap"


def _opened_sources(
    source: str | None, base: str | None, keys: dict[str, Any], assignments: list[tuple[str, str]]
) -> tuple[object, object, dict[str, Any]]:
    """Return the source, the base and the values for all rows, having run any Python file.

    The source is the command's argument, and the base is --base. A FILE.py is replaced by what it
    defines. The values are the `keys` of the model's flags, or a builder's `assignments`.
    """
    from qrgap.io.formats.scripts import Builder

    found = opened_script(source if base is None else base, keys, assignments)
    if found is None:
        return source, base, keys
    parameters = Builder(found).typed_values(assignments) if callable(found) else {}
    return (found, None, parameters) if base is None else (source, found, parameters)


def _solve_and_write(
    run: SweepRun,
    output: str | None,
    stdout: IO[str],
    layout: TableLayout,
    notify: Callable[[str], None],
) -> None:
    """Solve the rows, and write them to `output` in the format of its extension, or print them."""
    from qrgap.io.writing.rows import write_delimited
    from qrgap.sweeps.layout import is_latex

    if output is None:
        write_delimited(stdout, itertools.chain([run.header], run.rows()))
        stdout.flush()
    elif is_latex(output):
        # These load pandas, which the other formats can do without.
        from qrgap.sweeps.frames import frame_of
        from qrgap.sweeps.latex import write_latex

        write_latex(frame_of(run), output, layout, notify)
    else:
        run.write(output, notify)


@contextlib.contextmanager
def _telling_of_resume(
    run: SweepRun, output: str | None, notify: Callable[[str], None]
) -> Iterator[None]:
    """Say on Ctrl-C that finished rows are kept, or else at once that they cannot be reused."""
    from qrgap.sweeps.running import journal_path

    if journal_path(output) is None:
        yield
    elif reason := run.resumption.why_not_resumable():
        notify(f"If this sweep is interrupted, --resume must solve every row again, since {reason}")
        yield
    else:
        with on_interrupt(
            lambda: os.write(2, b"Finished rows are kept: continue with --resume.\n")
        ):
            yield


@click.command("sweep", short_help="Many models: a table of them, or a grid.")
@click.argument("source", metavar="[TABLE | MODEL]", required=False)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=VALUES",
    help="A list (1,9,27), a range with its end (0:30:5), or one by factors (10:10000:x10). "
    "KEY may be a path such as phases.warning.rates.down or sites.south.demand_rate, or a "
    "parameter of the builder. May be repeated.",
)
@set_option
@table_option
@plot_option
@captions_option
@columns_option
@layout_options
@click.option("--resume", is_flag=True, help="Continue an unfinished sweep to the same --output.")
@policies_option
@search_options
@best_qr_option
@iteration_options
@table_options
@number_option("--jobs", "N", "The most processes to use. Default: one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Solve on this dask.distributed cluster.")
@model_flags
def command(
    source: str | None,
    vary: tuple[str, ...],
    assignments: list[tuple[str, str]],
    output: str | None,
    plot: str | None,
    captions: bool,
    columns: str | None,
    digits: int | None,
    width: str | None,
    resume: bool,
    policies: tuple[str, ...],
    base: str | None,
    sheet: str | None,
    decimal: str | None,
    ignore: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Solve a model for each row of a table, or for each point of a grid.

    TABLE is a CSV, TSV, XLSX, XLS or ODS file whose columns are the model's keys, or - for standard
    input. Other columns pass through, and q1, q2, r1 and r2 price a rule of your own. MODEL is a
    TOML or JSON file. Flags give a key for every row, and win over either.

    MODEL may also be FILE.py[:NAME], with a builder: a function from keyword parameters to a
    system. --vary and --set then give its parameters. As --base, it takes them from TABLE.

    A row that cannot be solved gets a message in the column error. The exit status is then 2, or
    1 if no row was bad input.

    \b
    Examples:
      qrgap sweep drugs.xlsx --policy heuristic --output gaps.xlsx
      qrgap sweep drug.toml --vary mu=1,9,27 --vary K=10:10000:x10 --plot gaps.svg
      qrgap sweep shelf.py --set top=40 --vary p=4,9 --output costs.tex
      qrgap sweep drugs.csv --output gaps.csv --resume
    """
    from qrgap.sweeps.layout import layout_of
    from qrgap.sweeps.running import running
    from qrgap.sweeps.sources import plan_of
    from qrgap.sweeps.study import study_of

    flags = take_model_flags(options)
    if source is None and base is None and not flags and not vary:
        raise InputError("Nothing to sweep. Name a table, or a model with --vary KEY=VALUES.")
    for path in filter(None, (source, base)):
        check_not_output(path)
    check_captions(plot, captions)
    layout = layout_of(output, columns, digits, width, plot is not None)
    axes = split_pairs("--vary", "KEY=VALUES, such as mu=1,9,27", vary)
    stdout = sys.stdout
    with (
        working() as status,
        warnings_as_notes(status.note) as notify,
        contextlib.redirect_stdout(sys.stderr),  # What a user's function prints is no row.
    ):
        rows, origin, shared = _opened_sources(source, base, flags, assignments)
        plan = plan_of(
            rows, origin, axes, shared, sheet=sheet, decimal=decimal, notify=notify, ignore=ignore
        )
        labelled = [parse_policy(text, options["top_up"]) for text in policies]
        study = study_of(plan.recipe, plan.traits, plan.examples, labelled, options)
        if columns is not None:
            from qrgap.sweeps.latex import check_columns

            check_columns(columns, [*plan.header, *study.columns])
        plotted = plot and _plotted_column(plan, study)
        # Rows that scroll by are their own progress, and a status line would break them up.
        progress = None if output is None and stdout.isatty() else _Progress(status)
        with (
            running(
                plan,
                study,
                output=output,
                resume=resume,
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
                notify=notify,
            ) as run,
            _telling_of_resume(run, output, notify),
        ):
            if resume:
                notify(f"Resuming with {run.resumed:,} of {plan.count:,} rows already solved.")
            _solve_and_write(run, output, stdout, layout, notify)
            if plot is not None:
                from qrgap.sweeps.frames import frame_of

                write_plot(
                    frame_of(run), plot, notify, value=plotted, width=width, captions=captions
                )
        if caveat := run.tally.caveat():
            notify(caveat)
        remarks = run.tally.remarks()
        # If a row failed, the last remark is kept for the error below.
        for remark in remarks[:-1] if run.tally.status else remarks:
            notify(remark)
    if output is not None:
        click.echo(f"Wrote {plural(plan.count, 'row')} to {printable(output)}.", err=True)
    if run.tally.status:
        failure = click.ClickException(remarks[-1])
        failure.exit_code = run.tally.status  # type: ignore[misc]
        raise failure
