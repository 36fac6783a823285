"""``qrgap store``: many drugs that compete for the room of one store."""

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
    time_limit_option,
    warnings_as_notes,
)
from qrgap.cli.progress import working
from qrgap.cli.showing import captions_option, check_captions
from qrgap.cli.so_far import printing
from qrgap.ctmc.inputs.checks import positive
from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.formats.documents import FIGURE_EXTENSIONS, ROW_EXTENSIONS, to_json
from qrgap.io.reading.values import parse_number


@click.command("store", short_help="Many drugs in one store: split the room, or share it.")
@click.argument("table")
@click.option("--room", required=True, metavar="C", help="The store's room, in the volumes' unit.")
@json_option
@output_option("--output", ROW_EXTENSIONS, "Write each drug's plan: .csv, .tsv, .xlsx.")
@output_option("--plot", FIGURE_EXTENSIONS, "Draw cost against room: .svg, .png or .pdf.")
@captions_option
@number_option("--seed", "N", "The same seed gives the same result.", "0")
@number_option("--horizon", "TIME", "The time to simulate. By default about 2 million reviews.")
@click.option(
    "--optimal/--no-optimal", default=True, help="Whether to solve exactly, where that fits."
)
@time_limit_option("End the run, with what is finished by then. Default: none.")
@table_options
@model_flags
def command(
    table: str,
    room: str,
    as_json: bool,
    output: str | None,
    plot: str | None,
    captions: bool,
    seed: object,
    horizon: object,
    optimal: bool,
    time_limit: float | None,
    base: str | None,
    **options: Any,
) -> None:
    """Find the best split of a store into shelves, a policy that shares it, and a bound on all.

    TABLE has a drug in each row, as for qrgap sweep. Its column volume has the room that one unit
    takes, 1 by default. Flags give a key for every row, and win over the table. Ctrl-C prints the
    result so far.

    \b
    Examples:
      qrgap store drugs.csv --room 1200
      qrgap store drugs.xlsx --room 1200 --output plan.xlsx --plot room.svg
    """
    from qrgap.ctmc.numerics import clock
    from qrgap.stores.planning import Planner, checked_settings
    from qrgap.stores.table import exact, read_store

    check_captions(plot, captions)
    flags = take_model_flags(options)
    settings = checked_settings(seed, horizon, optimal, time_limit)
    positive("--room", space := parse_number("--room", room))
    for path in filter(None, (table, base)):
        check_not_output(path)
    writes_files = (output, plot) != (None, None)
    planner: Planner | None = None

    def plan_so_far() -> str | None:
        """Return what Ctrl-C prints, or None if there is no plan yet."""
        if planner is None or (plan := planner.so_far()) is None:
            return None
        return to_json(plan.to_dict() | {"interrupted": True}) if as_json else f"{plan}\n"

    with working(ticking=True) as status:
        with printing(status, writes_files, plan_so_far) as printer:
            stocklist = read_store(table, exact(space, room), base, flags, status.note, **options)
            planner = Planner(stocklist, settings, status)
            plan = planner.run(status.note)
            printer.print(to_json(plan.to_dict()) if as_json else f"{plan}\n")
        if output is not None:
            with warnings_as_notes(status.note):
                plan.save(output)
            status.say(f"Wrote each drug's plan to {printable(output)}.")
        if plot is not None:
            from qrgap.plots.canvas import save_figure
            from qrgap.stores.plots import plot_store

            status.resume()
            with clock.within(planner.deadline):  # The plot solves further rooms.
                figure = plot_store(plan, captions=captions)
            if remark := save_figure(figure, plot):
                status.say(remark)
