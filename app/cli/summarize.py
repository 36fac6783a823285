"""``qrgap summarize``: statistics of a sweep's results, by each value of each varied input."""

from __future__ import annotations

import sys

import click

from qrgap.cli.options import check_not_output
from qrgap.cli.progress import note
from qrgap.cli.showing import layout_options, sheet_option, table_option
from qrgap.ctmc.numerics.formatting import printable


@click.command("summarize", short_help="A sweep's results by each level of each factor.")
@click.argument("results")
@click.option(
    "--by", multiple=True, metavar="KEY,KEY", help="The factors. Default: the keys of the grid."
)
@click.option("--value", metavar="COLUMN", help="What to summarize. Default: the best rule's gap.")
@table_option
@layout_options
@sheet_option
def command(
    results: str,
    by: tuple[str, ...],
    value: str | None,
    output: str | None,
    digits: int | None,
    width: str | None,
    sheet: str | None,
) -> None:
    """Give the count, mean, median and maximum of a column, at each level of each factor.

    RESULTS is the CSV, TSV or XLSX file that a sweep wrote, or - for standard input. Nothing is
    solved. Rows that are unproved, have wide bounds, failed or have no value are counted apart.

    \b
    Examples:
      qrgap summarize gaps.csv --by mu,K --value heuristic_gap
      qrgap summarize gaps.xlsx --output summary.tex --digits 3
    """
    from qrgap.io.writing.rows import write_delimited
    from qrgap.sweeps.layout import layout_of
    from qrgap.sweeps.saved import read_results
    from qrgap.sweeps.summaries import Summary

    check_not_output(results)
    layout = layout_of(output, None, digits, width)
    summary = Summary(read_results(results, sheet, note), ",".join(by) if by else None, value)
    if output is None:
        write_delimited(sys.stdout, [summary.header, *summary.rows()])
        sys.stdout.flush()
    else:
        summary.write(output, layout, note)
    for remark in summary.remarks():
        note(remark)
    if output is not None:
        click.echo(f"Wrote {printable(output)}.", err=True)
