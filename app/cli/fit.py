"""``qrgap fit``, and the options that it shares with ``qrgap doubt``."""

from __future__ import annotations

import dataclasses
import functools
import sys
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.options import (
    Command,
    check_not_output,
    model_flags,
    output_option,
    split_pairs,
    take_model_flags,
)
from qrgap.cli.progress import note
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.formats.documents import DOCUMENT_EXTENSIONS, ROW_EXTENSIONS

if TYPE_CHECKING:
    from qrgap.records.fitting import Estimates


def takes_fit(command: Command) -> Command:
    """Give `command` the rates that are estimated from SHORTAGES, and what makes them a model.

    That is the name of one `drug`, the path of a `base` model, and the `keys` that flags give. A
    key is an input of a model, such as holding_cost.
    """

    @click.argument("shortages")
    @click.option("--from", "first", metavar="DATE", required=True, help="The records' first day.")
    @click.option("--to", "last", metavar="DATE", required=True, help="The day after their last.")
    @click.option(
        "--by", metavar="COLUMN", help="Names the drug. Default: all rows are one drug's."
    )
    @click.option("--start", metavar="COLUMN", help="The start dates, by name or by number.")
    @click.option("--end", metavar="COLUMN", help="The end dates, likewise.")
    @click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUES",
        help="Use only rows with one of these values, parted by commas, in whichever file has the "
        "column. May be repeated.",
    )
    @click.option("--pool", is_flag=True, help="Shrink each drug's rates toward the average.")
    @click.option(
        "--dates", metavar="ORDER", help="day-first, month-first or year-first, if it is unclear."
    )
    @click.option("--sheet", metavar="NAME", help="The sheet to read, if several hold shortages.")
    @click.option("--demand", metavar="FILE[:COLUMN]", help="Units by date, to estimate demand.")
    @click.option("--demand-by", metavar="COLUMN", help="Names the drug there. Default: as --by.")
    @click.option("--demand-date-column", metavar="COLUMN", help="Its dates, if that is unclear.")
    @click.option("--demand-dates", metavar="ORDER", help="Their order. Default: as --dates.")
    @click.option("--demand-sheet", metavar="NAME", help="Its sheet, if several hold numbers.")
    @click.option("--decimal", metavar="point|comma", help="Its decimal mark, if that is unclear.")
    @click.option("--drug", metavar="NAME", help="The value of --by whose model is meant.")
    @click.option(
        "--base", metavar="MODEL", help="Gives the model's other keys, such as its costs."
    )
    @functools.wraps(command)
    def with_fit(shortages: str, first: str, last: str, **arguments: Any) -> None:
        from qrgap.records.fitting import FitOptions, demand_source, read_estimates

        keys = take_model_flags(arguments)
        arguments["where"] = split_pairs(
            "--where", "COLUMN=VALUES, such as route=oral,nasal", arguments["where"]
        )
        names = [field.name for field in dataclasses.fields(FitOptions)]
        options = FitOptions(**{name: arguments.pop(name) for name in names})
        for path in (shortages, arguments["base"], demand_source(options.demand)[0]):
            if path:
                check_not_output(str(path))
        command(read_estimates(shortages, (first, last), options), keys=keys, **arguments)

    return with_fit


def report_reading(estimates: Estimates, more: list[str], in_full: bool) -> None:
    """Say how the records were read, and then print the notes in `more`.

    With `in_full`, the list of the rows that were merged or set aside is never cut short.
    """
    from qrgap.io.reading.tabular import listed_rows

    listed = functools.partial(listed_rows, most=sys.maxsize) if in_full else listed_rows
    for message in (*estimates.notes, *estimates.row_notes(listed), estimates.tally_note(), *more):
        note(message)


def _write(path: str, header: list[str], lines: list[list[object]]) -> None:
    """Write a table as CSV, TSV or XLSX."""
    from qrgap.io.writing.rows import write_rows

    write_rows(path, header, lambda: lines, len(lines), note)


@click.command("fit", short_help="Estimate the rates from the dates of shortages.")
@takes_fit
@output_option("--output", ROW_EXTENSIONS, "Write .csv, .tsv or .xlsx. Default: print CSV.")
@output_option("--rows", ROW_EXTENSIONS, "Write what became of each row of SHORTAGES, and why.")
@output_option(
    "--save-model", DOCUMENT_EXTENSIONS, "Write one drug's model, with --base and flags."
)
@model_flags
def command(
    estimates: Estimates,
    drug: str | None,
    base: str | None,
    keys: dict[str, object],
    output: str | None,
    rows: str | None,
    save_model: str | None,
) -> None:
    """Estimate each drug's rates per year, with 95% intervals, as a table that sweep takes.

    SHORTAGES is a CSV file or a workbook with a shortage in each row: a start date, and an end date
    that is blank while it lasts. A drug's shortages that overlap or touch are one. Each row that is
    merged or set aside is reported.

    The model's keys, --drug and --base are for --save-model. Flags win over the estimates, and
    those over --base. Give times and costs in years.

    \b
    Examples:
      qrgap fit shortages.csv --from 2016-01-01 --to 2024-01-01 --by drug --pool > rates.csv
      qrgap sweep rates.csv --base costs.toml
      qrgap fit shortages.csv --from 2016-01-01 --to 2024-01-01 --by drug --drug Heparin \\
                --base costs.toml --primary-lead-time 0.02 --save-model heparin.toml
    """
    from qrgap.io.formats import models
    from qrgap.io.writing.rows import write_delimited

    given = [*keys, *(name for name, value in (("drug", drug), ("base", base)) if value)]
    if given and save_model is None:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for a model, and none is written. Add --save-model "
            "FILE. To select rows use --where, and give a table's costs to qrgap sweep."
        )
    notes: list[str] = []
    model = save_model and estimates.model(drug, base, keys, notes.append)
    report_reading(estimates, notes, in_full=rows is None)
    header, lines = estimates.table_rows()
    if output is None:
        write_delimited(sys.stdout, [header, *lines])
        sys.stdout.flush()
    else:
        _write(output, header, lines)
    if rows is not None:
        _write(rows, *estimates.outcome_rows())
    if model and save_model:
        models.save_model(model, save_model)
    if written := [printable(path) for path in (output, rows, save_model) if path]:
        click.echo(f"Wrote {' and '.join(written)}.", err=True)
