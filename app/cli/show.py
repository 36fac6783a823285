"""``qrgap show``."""

from __future__ import annotations

import click

from qrgap.cli.options import check_not_output, output_option
from qrgap.cli.progress import note
from qrgap.cli.showing import (
    captions_option,
    check_captions,
    columns_option,
    layout_options,
    plot_option,
    sheet_option,
    write_plot,
)
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.formats.documents import TABLE_EXTENSIONS


@click.command("show", short_help="A saved sweep as a table or a figure.")
@click.argument("results")
@output_option("--output", TABLE_EXTENSIONS, "Write .tex, .csv, .tsv or .xlsx.")
@columns_option
@layout_options
@plot_option
@captions_option
@click.option("--x", metavar="KEY", help="The plot's axis. Alone, it gives curves.")
@click.option("--y", metavar="KEY", help="A second axis, for heat maps.")
@click.option("--value", metavar="COLUMN", help="What to draw. Default: the best rule's gap.")
@sheet_option
def command(
    results: str,
    output: str | None,
    columns: str | None,
    digits: int | None,
    width: str | None,
    plot: str | None,
    captions: bool,
    sheet: str | None,
    **choices: str | None,
) -> None:
    """Make a table or a figure of a sweep's results, without solving anything.

    RESULTS is the CSV, TSV or XLSX file that a sweep wrote, or - for standard input.

    \b
    Examples:
      qrgap show gaps.csv --output gaps.tex --columns mu,K,best_qr,best_qr_gap --digits 3
      qrgap show gaps.csv --plot gaps.pdf --x mu --value heuristic_gap --width 8.4cm
    """
    from qrgap.sweeps.layout import layout_of
    from qrgap.sweeps.saved import read_results, write_results

    if plot is None and (given := [key for key, value in choices.items() if value is not None]):
        raise InputError(f"--{given[0]} chooses what --plot draws. Add --plot FILE.")
    check_captions(plot, captions)
    if plot is None and output is None:
        raise InputError("Nothing to write. Add --output FILE for a table, or --plot FILE.")
    check_not_output(results)
    layout = layout_of(output, columns, digits, width, plot is not None)
    table = read_results(results, sheet, note)
    if output is not None:
        write_results(table, output, layout, note)
    if plot is not None:
        write_plot(table, plot, note, width=width, captions=captions, **choices)
    click.echo(f"Wrote {printable(' and '.join(filter(None, (output, plot))))}.", err=True)
