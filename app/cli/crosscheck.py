"""``qrgap crosscheck``: qrgap's optimal cost beside that of other solvers, called *peers*."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.interrupts import on_interrupt
from qrgap.cli.options import json_option, number_option, takes_model
from qrgap.cli.progress import working
from qrgap.ctmc.inputs.errors import QRGapError
from qrgap.ctmc.numerics.formatting import estimate, number, printable, table
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.io.formats.documents import to_json

if TYPE_CHECKING:
    from qrgap.validation.peers.crosscheck import Crosscheck

FORMAT = "qrgap.crosscheck"


@click.command("crosscheck", short_help="The same model through independent solvers.")
@takes_model
@number_option("--max-stock", "UNITS", "The peers' ceiling. By default 1/4 above the optimum's.")
@number_option("--time-limit", "SECONDS", "For each peer.", "60")
@number_option("--max-iterations", "N", "For pymdptoolbox.", "1000000")
@json_option
def command(model: AnySystem, as_json: bool, **settings: Any) -> None:
    """Solve the model with pymdptoolbox, HiGHS and Storm too, and compare the optimal costs.

    HiGHS comes with qrgap. For the others: pip install pymdptoolbox "stormpy>=2"

    \b
    Example:
      qrgap crosscheck drug.toml

    Exit status: 0 if a peer agrees and none disagrees, 1 otherwise, 2 bad input.
    """
    from qrgap.validation.peers.crosscheck import crosscheck

    with working(ticking=True) as status:

        @contextlib.contextmanager
        def watch(name: str, kill: Callable[[], object]) -> Iterator[None]:
            """Announce the peer `name`. While it runs, an interrupt calls `kill` to end it."""
            status.clear()
            click.echo(f"Running {name}.", err=True)
            with on_interrupt(kill):
                yield

        found = crosscheck(model, watch=watch, **settings)
    click.echo(to_json(_document(found)) if as_json else _text(found), nl=not as_json)
    if not found.passed:
        raise QRGapError("The cross-check did not pass.")


def _document(found: Crosscheck) -> dict[str, object]:
    """Return the content of the JSON output."""
    from qrgap.io.formats.results import system_heading

    keys = "passed", "highest_stock", "max_stock", "states", "tolerance", "rebate"
    bounds = "cost", "lower_bound", "upper_bound"
    return {
        **system_heading(FORMAT, record_of(found.optimal.model)),
        "optimal": {key: getattr(found.optimal, key) for key in bounds},
        **{key: getattr(found, key) for key in keys},
        "notes": list(found.notes),
        "peers": [asdict(peer) for peer in found.peers],
    }


def _text(found: Crosscheck) -> str:
    """Return the verdict, a table of the solvers, and notes."""
    optimal = found.optimal
    cost = estimate(optimal.cost, optimal.lower_bound, optimal.upper_bound)
    rows = [["Solver", "Result", "Cost", "Difference"], ["qrgap", "", cost, ""]]
    for peer in found.peers:
        cells = ["-", "-"]
        if peer.cost is not None and peer.difference is not None:
            cells = [number(peer.cost), number(peer.difference, 2)]
        rows.append([peer.name, peer.status, *cells])
    return "\n\n".join([_verdict(found, cost), table(rows, 2), "\n".join(_notes(found))])


def _verdict(found: Crosscheck, cost: str) -> str:
    """Return whether the peers confirm qrgap's optimal `cost`, in a sentence or two."""
    if against := " and ".join(peer.name for peer in found.peers if peer.status == "disagrees"):
        return f"Disagreement: qrgap's optimal cost, {cost}, differs from that of {against}."
    agreeing, count = sum(peer.status == "agrees" for peer in found.peers), len(found.peers)
    if not agreeing:
        return "Nothing was checked: no peer gave an answer."
    verdict = f"qrgap's optimal cost, {cost}, is confirmed by {agreeing} of {count} peers."
    return verdict if agreeing == count else f"{verdict} The rest gave no verdict."


def _notes(found: Crosscheck) -> list[str]:
    """Return why any peer gave no verdict, and what the peers solved."""
    record = record_of(found.optimal.model)
    notes = [
        f"{peer.name}, {peer.status}: {printable(peer.reason).rstrip('.')}."
        for peer in found.peers
        if peer.reason
    ]
    size = f"The peers' MDP has {found.states:,} states"
    if found.max_stock is not None:
        is_capacity = record.qr_terms is not None and found.max_stock == record.qr_terms.capacity
        limit = "the capacity" if is_capacity else "see --max-stock"
        size += f", with stock up to {found.max_stock:,} ({limit}). "
        size += f"The optimal policy needs {found.highest_stock:,}"
    notes += [f"{size}.", *found.notes]
    # With a fill rate target, the last note says what to subtract from the peers' optimum.
    if found.rebate:
        notes.append("That is already subtracted from each peer's cost above.")
    tolerance = number(found.tolerance, 2)
    notes.append(f"A peer agrees if it is within {tolerance} of qrgap's proved bounds.")
    return [*notes, *record.assumptions]
