"""The options with which ``sweep``, ``show`` and ``summarize`` write tables and figures."""

from __future__ import annotations

import click

from qrgap.cli.options import Command, number_option, output_option

table_option = output_option(
    "--output",
    (".csv", ".tsv", ".xlsx", ".tex"),
    "Write .csv, .tsv, .xlsx or .tex. Default: print CSV.",
)
plot_option = output_option("--plot", (".svg", ".png", ".pdf"), "Draw the gap: .svg, .png or .pdf.")
columns_option = click.option(
    "--columns",
    metavar="NAME,NAME",
    help="The columns of a .tex table. A policy's name, such as best_qr, gives its (Q1,Q2,R1).",
)
sheet_option = click.option("--sheet", metavar="NAME", help="The sheet to read, of several.")


def layout_options(command: Command) -> Command:
    """Give `command` `digits` and a `width`."""
    digits = number_option("--digits", "N", "Significant digits in a .tex table. Default: 4.")
    room = "The room on the page, such as 3.3in, 8.4cm or 240pt."
    return digits(click.option("--width", metavar="LENGTH", help=room)(command))


def note(message: str) -> None:
    click.echo(f"Note: {message}", err=True)
