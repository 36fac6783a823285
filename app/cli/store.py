"""``qrgap store``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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
)
from qrgap.cli.progress import working
from qrgap.cli.so_far import SoFar
from qrgap.ctmc.inputs.checks import positive
from qrgap.ctmc.numerics.formatting import printable
from qrgap.io.formats.documents import FIGURE_EXTENSIONS, ROW_EXTENSIONS, to_json
from qrgap.io.reading.values import parse_number

if TYPE_CHECKING:
    from qrgap.stores.planning import Planner


class _PlanSoFar(SoFar):
    """What ``qrgap store`` prints on Ctrl-C."""

    planner: Planner | None = None

    def _report(self) -> None:
        # Never released, so that the command can neither print nor end with a status of its own.
        self._turn.acquire()
        status = self._status
        status.silence()
        if self._printed:
            return
        plan = None if self.planner is None else self.planner.so_far()
        if plan is None:
            reached = "" if status.last is None else f" ({status.words()})"
            status.say(f"Not proved: there is no result yet{reached}.")
        elif self._as_json:
            click.echo(to_json(plan.to_dict() | {"interrupted": True}), nl=False)
        else:
            click.echo(str(plan))
        if self._writes_files:
            status.say("No file was written. A run that --time-limit ends does write its files.")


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
@time_limit_option("End the run, with what is finished by then. Default: none.")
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

    flags = take_model_flags(options)
    settings = checked_settings(seed, horizon, optimal, time_limit)
    positive("--room", space := parse_number("--room", room))
    for path in filter(None, (table, base)):
        check_not_output(path)
    with working(ticking=True) as status:
        so_far = _PlanSoFar(status, as_json, writes_files=(output, plot) != (None, None))
        with so_far.on_ctrl_c():
            stocklist = read_store(table, exact(space, room), base, flags, status.note, **options)
            planner = so_far.planner = Planner(stocklist, settings, status)
            plan = planner.run(status.note)
            so_far.print(to_json(plan.to_dict()) if as_json else f"{plan}\n")
        if output is not None:
            plan._write(output, status.note)
            status.say(f"Wrote each drug's plan to {printable(output)}.")
        if plot is not None:
            from qrgap.plots.canvas import save_figure
            from qrgap.stores.plots import plot_store

            status.resume()
            with clock.within(planner.deadline):  # The plot solves further rooms.
                figure = plot_store(plan)
            save_figure(figure, plot)
