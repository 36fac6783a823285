"""``qrgap graph``."""

from __future__ import annotations

import re
from typing import Any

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
from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.systems.model import Model
from qrgap.io.formats.documents import FIGURE_EXTENSIONS

EXTENSIONS = (".graphml", ".gexf", ".dot", ".gv", ".json", *FIGURE_EXTENSIONS)
_STOCK = r"(\d{0,18}|[1-9]\d{0,2}(?:,\d{3}){1,5})"  # Drawings write 1,551, and users copy it.


def _window(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    found = re.fullmatch(rf"\s*{_STOCK}\s*(\.\.+|[:–-])\s*{_STOCK}\s*", text)
    # "-5" may be meant as a negative stock.
    if not found or (found[2] in "–-" and not found[1]):
        negative = " With backorders, give --window position=-5:20." if "-" in text else ""
        raise InputError(
            f"--stock is {shown(text)}. Give LOW..HIGH, such as 1..20, ..20 or 250..{negative}"
        )
    return tuple(int(end.replace(",", "")) if end else None for end in (found[1], found[3]))


def _windows(model: Model, texts: tuple[str, ...]) -> dict[str, Any]:
    """Read each NAME=LOW:HIGH or NAME=VALUE. A phase's name is taken whole, whatever it holds."""
    windows: dict[str, Any] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if (name := name.strip()) in windows:
            raise InputError(f"--window names {shown(name)} twice. Give it once, as LOW:HIGH.")
        found = re.fullmatch(rf"\s*(-?{_STOCK})\s*(?:(\.\.+|[:–-])\s*(-?{_STOCK})\s*)?", value)
        if name == "phase" and value:
            names = (
                [value] if value in model.phase_names else [v.strip() for v in value.split(":", 1)]
            )
            windows[name] = (names[0] or None, names[-1] or None)
        elif found and value.strip() and "-" not in (found[1], found[4]):
            ends = found[1], found[4 if found[3] else 1]
            windows[name] = tuple(int(end.replace(",", "")) if end else None for end in ends)
        else:
            raise InputError(
                f"--window is {shown(text)}. Give NAME=LOW:HIGH or NAME=VALUE, such as stock=1:20 "
                "or phase=available."
            )
    return windows


@click.command("graph", short_help="A transition graph, as data or as a drawing.")
@takes_model
@output_option("--output", EXTENSIONS, "The file to write.", required=True)
@click.option(
    "--policy", "policies", multiple=True, metavar="P", help=f"By default optimal. {POLICY_HELP}"
)
@top_up_option
@click.option("--stock", metavar="LOW..HIGH", callback=_window, help="Keep only these stocks.")
@click.option(
    "--window",
    "windows",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="Keep only these values of a variable, or one value. May be repeated.",
)
@number_option("--likeliest", "N", "Keep only the N likeliest states.")
@click.option("--uniformized", is_flag=True, help="Add probabilities per tick, and idle loops.")
@click.option("--mdp", is_flag=True, help="Show every action, with the optimal ones marked.")
@max_stock_option
def command(
    model: Model,
    output: str,
    policies: tuple[str, ...],
    top_up: bool,
    windows: tuple[str, ...],
    **settings: Any,
) -> None:
    """Write a policy's transition graph, or the MDP's. The extension chooses the format.

    \b
      .graphml .gexf .dot .json  data: every state and event, at full precision
      .svg .png .pdf             a drawing, with long runs of like states merged

    \b
    Examples:
      qrgap graph drug.toml --output optimal.svg
      qrgap graph drug.toml --policy 20,300,250 --output rule.graphml
      qrgap graph drug.toml --mdp --stock 1..20 --output actions.json
      qrgap graph drug.toml --window phase=unavailable --likeliest 50 --output part.svg
    """
    from qrgap.graphs.public import save_graph

    if len(policies) > 1:
        raise InputError("A graph shows one policy. Give at most one --policy.")
    settings["window"] = _windows(model, windows)
    with working(ticking=True) as status:
        policy = policy_or_search(model, policies[0], top_up, status)[1] if policies else None
        description = save_graph(model, output, policy, **settings)
    click.echo(f"Wrote {printable(output)}. {description}", err=True)
