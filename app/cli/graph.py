"""``qrgap graph``, and the reading of its options.

A *window* is the range of a state variable that the graph keeps. A *band* is a range of values that
are put in one group. A *phase* is a state of the primary supplier.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import click

from qrgap.cli.options import (
    POLICY_HELP,
    max_stock_option,
    number_option,
    output_option,
    policy_or_search,
    takes_model,
    top_up_option,
)
from qrgap.cli.progress import working
from qrgap.cli.showing import captions_option, width_option
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.io.formats.documents import FIGURE_EXTENSIONS

if TYPE_CHECKING:
    from qrgap.graphs.request import Ends, GroupBy, WindowArgument

EXTENSIONS = (".graphml", ".gexf", ".dot", ".gv", ".json", *FIGURE_EXTENSIONS, ".html")
_NUMBER = r"(?:\d{0,18}|[1-9]\d{0,2}(?:,\d{3}){1,5})"  # Drawings write 1,551, and users copy it.
_TO = r"\.\.+|[:–-]"
_SIGNED_WINDOW = rf"\s*(?P<low>-?{_NUMBER})\s*(?:(?P<to>{_TO})\s*(?P<high>-?{_NUMBER})\s*)?"


def _ends(low: str, high: str) -> Ends:
    """Return a window's two ends as numbers. One that is left out is None, for an open end."""
    lowest, highest = (int(end.replace(",", "")) if end else None for end in (low, high))
    return lowest, highest


def _stock_window(_: click.Context, __: click.Parameter, text: str | None) -> Ends | None:
    """Read LOW..HIGH."""
    if text is None:
        return None
    found = re.fullmatch(rf"\s*(?P<low>{_NUMBER})\s*(?P<to>{_TO})\s*(?P<high>{_NUMBER})\s*", text)
    # "-5" may be meant as a negative stock.
    if not found or (found["to"] in "–-" and not found["low"]):
        negative = " With backorders, give --window position=-5:20." if "-" in text else ""
        raise InputError(
            f"--stock is {shown(text)}. Give LOW..HIGH, such as 1..20, ..20 or 250..{negative}"
        )
    return _ends(found["low"], found["high"])


def _windows(phase_names: tuple[str, ...], texts: tuple[str, ...]) -> WindowArgument:
    """Read each NAME=LOW:HIGH or NAME=VALUE. A phase's name is taken whole, whatever it holds."""
    windows: dict[str, Ends | tuple[str | None, str | None]] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if (name := name.strip()) in windows:
            raise InputError(f"--window names {shown(name)} twice. Give it once, as LOW:HIGH.")
        found = re.fullmatch(_SIGNED_WINDOW, value)
        if name == "phase" and phase_names and value:
            ends = [end.strip() for end in value.split(":", 1)]
            if value in phase_names:
                ends = [value]
            windows[name] = ends[0] or None, ends[-1] or None
        elif found and value.strip() and "-" not in (found["low"], found["high"]):
            windows[name] = _ends(found["low"], found["high"] if found["to"] else found["low"])
        else:
            raise InputError(
                f"--window is {shown(text)}. Give NAME=LOW:HIGH or NAME=VALUE, such as stock=1:20 "
                "or phase=available."
            )
    return windows


def _group_by(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> GroupBy | None:
    """Read "auto", or each NAME or NAME=START,START. A start may be a phase's name."""
    if texts == ("auto",):
        return "auto"
    bands: dict[str, list[int | str] | None] = {}
    for text in texts:
        name, equals, listed = (part.strip() for part in text.partition("="))
        starts = [start.strip() for start in listed.split(",")]
        if name in bands:
            raise InputError(f"--group-by names {shown(name)} twice. Give it once.")
        if not name or text == "auto" or (equals and not all(starts)):
            raise InputError(
                f"--group-by is {shown(text)}. Give auto alone, or NAME or NAME=START,START for "
                "each variable, such as --group-by phase --group-by stock=0,1,20."
            )
        bands[name] = None
        if equals:
            bands[name] = [int(s) if re.fullmatch(r"-?\d{1,18}", s) else s for s in starts]
    return bands or None


@click.command("graph", short_help="A transition graph, as data, a drawing or a page.")
@takes_model
@output_option("--output", EXTENSIONS, "The file to write.", required=True)
@click.option(
    "--policy", "policies", multiple=True, metavar="P", help=f"By default optimal. {POLICY_HELP}"
)
@top_up_option
@click.option(
    "--stock", metavar="LOW..HIGH", callback=_stock_window, help="Keep only these stocks."
)
@click.option(
    "--window",
    "windows",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="Keep only these values of a variable, or one value. May be repeated.",
)
@number_option("--likeliest", "N", "Keep only the N likeliest states.")
@click.option(
    "--group-by",
    multiple=True,
    metavar="NAME[=START,START]",
    callback=_group_by,
    help="Group states by a variable's values, or by bands with these starts. May be repeated. "
    "auto chooses the groups.",
)
@click.option("--uniformized", is_flag=True, help="Add probabilities per tick, and idle loops.")
@click.option("--mdp", is_flag=True, help="Show every action, with the optimal ones marked.")
@max_stock_option
@width_option
@captions_option
def command(
    model: AnySystem,
    output: str,
    policies: tuple[str, ...],
    top_up: bool,
    windows: tuple[str, ...],
    **settings: Any,
) -> None:
    """Write a policy's transition graph, or the MDP's. The extension chooses the format.

    \b
      .graphml .gexf .dot .json  data: every state and event, at full precision
      .svg .png .pdf             a drawing, in groups if there are many states
      .html                      a page on which the groups open down to single states

    \b
    Examples:
      qrgap graph drug.toml --output optimal.svg
      qrgap graph drug.toml --policy 20,300,250 --output rule.graphml
      qrgap graph drug.toml --group-by phase --group-by stock=0,1,20 --output groups.json
      qrgap graph drug.toml --mdp --stock 1..20 --output actions.json
      qrgap graph drug.toml --window phase=unavailable --likeliest 50 --output part.svg
    """
    from qrgap.graphs.public import save_graph

    if len(policies) > 1:
        raise InputError("A graph shows one policy. Give at most one --policy.")
    settings["window"] = _windows(record_of(model).phase_names, windows)
    with working(ticking=True) as status:
        policy = policy_or_search(model, policies[0], top_up, status)[1] if policies else None
        description = save_graph(model, output, policy, **settings)
    click.echo(f"Wrote {printable(output)}. {description}", err=True)
