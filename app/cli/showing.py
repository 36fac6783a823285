"""The options with which ``sweep``, ``show`` and ``summarize`` write tables and figures."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.options import Command, number_option, output_option
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.formats.documents import FIGURE_EXTENSIONS, TABLE_EXTENSIONS

if TYPE_CHECKING:
    import pandas as pd

table_option = output_option(
    "--output",
    TABLE_EXTENSIONS,
    "Write .csv, .tsv, .xlsx or .tex. Default: print CSV.",
)
plot_option = output_option("--plot", FIGURE_EXTENSIONS, "Draw the gap: .svg, .png or .pdf.")
columns_option = click.option(
    "--columns",
    metavar="NAME,NAME",
    help="The columns of a .tex table. A policy's name, such as best_qr, gives its (Q1,Q2,R1).",
)
width_option = click.option(
    "--width", metavar="LENGTH", help="The room on the page, such as 3.3in, 8.4cm or 240pt."
)
captions_option = click.option(
    "--no-captions",
    "captions",
    flag_value=False,
    default=True,
    help="Leave the title and the caveats out of the figure, and print them for your caption.",
)
sheet_option = click.option("--sheet", metavar="NAME", help="The sheet to read, of several.")


def check_captions(plot: str | None, captions: bool) -> None:
    """Refuse --no-captions without a plot."""
    if plot is None and not captions:
        raise InputError("--no-captions is for a plot. Add --plot FILE.")


def layout_options(command: Command) -> Command:
    """Give `command` the options --digits and --width."""
    digits = number_option("--digits", "N", "Digits of a .tex column's largest figure. Default: 4.")
    return digits(width_option(command))


def write_plot(
    table: pd.DataFrame, path: str, notify: Callable[[str], None], **choices: Any
) -> None:
    """Draw a sweep's results and save the figure. The `choices` are keywords of `plot_sweep`."""
    from qrgap.plots.canvas import save_figure
    from qrgap.sweeps.plots import plot_sweep

    if remark := save_figure(plot_sweep(table, **choices), path):
        notify(remark)
