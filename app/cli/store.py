"""``qrgap store``."""

from __future__ import annotations

from typing import Any

import click

from qrgap.cli.options import (
    check_not_output,
    json_option,
    model_flags,
    number_option,
    output_option,
    table_options,
    take_model_flags,
)
from qrgap.cli.progress import working
from qrgap.ctmc.inputs.checks import positive
from qrgap.ctmc.numerics.formatting import printable
from qrgap.files.documents import FIGURE_EXTENSIONS, ROW_EXTENSIONS, to_json
from qrgap.reading.values import parse_number


@click.command("store", short_help="Many drugs in one store: split the room, or share it.")
@click.argument("table")
@click.option("--room", required=True, metavar="C", help="The store's room, in the volumes' unit.")
@json_option
@output_option("--output", ROW_EXTENSIONS, "Write each drug's plan: .csv, .tsv, .xlsx.")
@output_option("--plot", FIGURE_EXTENSIONS, "Draw cost against room: .svg, .png or .pdf.")
@number_option("--seed", "N", "The same seed gives the same result.", "0")
@number_option("--horizon", "TIME", "The time to simulate. By default about 2 million reviews.")
@click.option(
    "--optimal/--no-optimal", default=True, help="Whether to solve exactly, where that fits."
)
@table_options
@model_flags
def command(
    table: str,
    room: str,
    as_json: bool,
    output: str | None,
    plot: str | None,
    seed: object,
    horizon: object,
    optimal: bool,
    base: str | None,
    **options: Any,
) -> None:
    """Find the best split of a store into shelves, a policy that shares it, and a bound on all.

    TABLE has a drug in each row, as for qrgap sweep. Its column volume has the room that one unit
    takes, 1 by default. Flags give a key for every row, and win over the table.

    \b
    Examples:
      qrgap store drugs.csv --room 1200
      qrgap store drugs.xlsx --room 1200 --output plan.xlsx --plot room.svg
    """
    from qrgap.studies.store.public import checked_run
    from qrgap.studies.store.result import planned
    from qrgap.studies.store.table import exact, read_store

    flags, run = take_model_flags(options), checked_run(seed, horizon)
    positive("--room", space := parse_number("--room", room))
    for path in filter(None, (table, base)):
        check_not_output(path)
    with working(ticking=True) as status:
        stocklist = read_store(table, exact(space, room), base, flags, status.note, **options)
        plan = planned(stocklist, *run, optimal, status)
        status.clear()
        click.echo(to_json(plan.to_dict()) if as_json else f"{plan}\n", nl=False)
        if output is not None:
            plan._write(output, status.note)
            status.say(f"Wrote each drug's plan to {printable(output)}.")
        if plot is not None:
            from qrgap.display.plots.canvas import save_figure
            from qrgap.display.plots.rooms import plot_store

            status.resume()
            save_figure(plot_store(plan), plot)
