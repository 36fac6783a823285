"""`save_report`: one page that needs no other file and no network."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import tomli_w

from qrgap import __version__
from qrgap.ctmc.evaluation import evaluation_rows
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.kinds import AnySystem, record_of
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network
from qrgap.graphs.drawing import draw
from qrgap.graphs.public import IN_A_DRAWING
from qrgap.graphs.request import Request
from qrgap.io.formats.documents import check_extension
from qrgap.io.formats.models import FORMAT
from qrgap.io.writing.atomic import FilePath, check_writable, write_text
from qrgap.plots.canvas import image
from qrgap.plots.kinds import PLOTS
from qrgap.plots.landscape import default_rule
from qrgap.plots.policy import has_bands, has_levels, has_two_sites
from qrgap.plots.subjects import Result, comparison_of, optimum_label
from qrgap.policies.comparison import Comparison, view_of
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.kinds.table import TablePolicy
from qrgap.policies.optimal import optimum_view
from qrgap.policies.text.caveats import optimal_name
from qrgap.policies.text.figures import MIXED_NAMES
from qrgap.policies.text.summary import result_card
from qrgap.report.content import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXTENSIONS = (".html", ".htm")
_CAPTIONS = {
    "policy": "A bar covers the stocks at which a policy orders, and a marker shows the stock that "
    "it orders up to.",
    "gap": "Each bar is how often a mistake is made times what it costs. A policy's bars add up "
    "to its gap.",
    "distribution": "The share of time at each stock, over all of the supplier's phases.",
    "costs": "The exact cost as one of the rule's three numbers moves and the other two stay.",
    "bounds": "The optimal cost lies between the two bounds after every iteration.",
}
_ANY_SYSTEM = {
    "policy": "The steps of each action that a policy takes, by the state just after an event.",
    "distribution": "The share of time at each value, over all values of the other variables.",
}
_BY_POSITION = {
    "policy": "Each mark is an order in a state that the policy reaches. An order-up-to level is a "
    "flat row of marks.",
    "costs": "The exact cost as one of the rule's numbers moves and the others stay.",
}
_TWO_SITES = (
    "A cell's colour is what a policy does at those two stocks, and the dots of that colour are "
    "the stocks that this leads to."
)
_TERMS = (
    " R2 follows where it is not 0. The position is the stock, plus what is in transit, less "
    "backorders. The fill rate is the share of demanded units that is served at once."
)
_LIKELIEST = 12
_PART = f"The likeliest states under {{}}, {_LIKELIEST} at most, and the events between them."
_LADDER = (
    "The states that recur under {}, with the share of time in each. Rates are above the columns. "
    "An order within a column follows a fall in stock, and one across columns a change of phase."
)


def _picture(make: Callable[[], Figure], caption: str) -> dict[str, Any]:
    try:
        figure = make()
    except LimitError as error:
        return {"source": None, "caption": f"A picture is left out. {error}"}
    # As an image, each drawing keeps its own ids and styles. Its DTD is on the web, and not needed.
    svg = re.sub(rb"<!DOCTYPE[^>]*>", b"", image(figure, ".svg"), count=1)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return {"source": source, "caption": caption, "inches": figure.get_figwidth()}


def _graphs(comparison: Comparison) -> Iterator[dict[str, Any]]:
    optimal = comparison.optimal
    # A ladder folds its runs of like states, so it can show them all.
    likeliest = None if isinstance(optimal.policy, TablePolicy) else _LIKELIEST
    caption = _LADDER if likeliest is None else _PART

    def graph(policy: Policy, name: str) -> Figure:
        request = Request(comparison.model, policy, likeliest=likeliest)
        return draw(request.graph(IN_A_DRAWING)[0], name)

    name = optimal_name(optimum_view(optimal))
    name = name if optimum_view(optimal).is_tight else "the policy that was found"
    policies: dict[str, Policy] = {name: optimal.policy}
    if (rule := default_rule(comparison)) is not None:
        policies[f"the rule {rule}"] = rule
    for name, policy in policies.items():
        yield _picture(partial(graph, policy, name), caption.format(name))


def _nameless(comparison: Comparison) -> Comparison:
    """Return the result without the model's name, which the page has once and not on each plot."""
    given = comparison.model
    model = given.replace(name=None)
    return replace(comparison, model=model, optimal=replace(comparison.optimal, model=model))


def _model_lines(model: Model | Network) -> list[str]:
    """Return the model's file, with unprintable characters in TOML's own escapes."""
    keys = {"format": FORMAT, "version": record_of(model).file_version} | model.to_dict()
    lines = tomli_w.dumps(keys).split("\n")
    return ["".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in ln) for ln in lines[:-1]]


def _system_rows(system: System) -> list[list[str]]:
    """Return the table of a user's variables, events and actions, with its header."""
    rows = [["Part", "Name", "Range or step"]]
    rows += [
        ["Variable", k, f"{span[0]:,} to {span[-1]:,}"] for k, span in system.variables.items()
    ]
    rows += [["Event", name, ""] for name in dict.fromkeys(event.name for event in system.events)]
    for action in system.actions:
        step = ", ".join(f"{name} {change:+,}" for name, change in action.step.items())
        rows.append(["Action", action.name, step])
    return rows


def _words(model: AnySystem, policy: Policy) -> str:
    if isinstance(model, Model) and isinstance(policy, QRPolicy):
        return policy.describe(model)
    if isinstance(model, Model) and isinstance(policy, StatePolicy):
        return policy.to_table(model).describe()
    return str(getattr(policy, "describe", str)())


def report_html(comparison: Comparison) -> str:
    """Return the page."""
    model, gaps = comparison.model, view_of(comparison).distinct_gaps
    left_out = {"gap": all(gap.is_optimal for gap in gaps), "costs": not default_rule(comparison)}
    drawn = _nameless(comparison)
    captions = _CAPTIONS if has_bands(comparison) else _CAPTIONS | _ANY_SYSTEM
    if has_levels(comparison):
        captions = captions | _BY_POSITION
    if has_two_sites(comparison):
        captions = captions | {"policy": _TWO_SITES}
    pictures = {
        kind: _picture(partial(plot, drawn), captions[kind])
        for kind, plot in PLOTS.items()
        if not left_out.get(kind)
    }
    labelled = [(gap.label, gap) for gap in gaps]
    names = optimum_label(comparison.optimal), f"its {MIXED_NAMES[1]}"
    columns = list(zip(names, optimum_view(comparison.optimal).evaluations, strict=False))
    return render(
        "report.html",
        answer=result_card(view_of(comparison)),
        terms=_TERMS * has_levels(comparison),
        rules=[(label, words) for label, gap in labelled if (words := _words(model, gap.policy))],
        parts=evaluation_rows(columns + [(label, gap.evaluation) for label, gap in labelled]),
        pictures=pictures,
        graphs=list(_graphs(drawn)),
        model=None if isinstance(model, System) else _model_lines(model),
        system=_system_rows(model) if isinstance(model, System) else None,
        version=__version__,
    )


def save_report(result: Result, path: FilePath) -> None:
    """Write one offline HTML page: the answer, the policies, the plots, the graphs and the model.

    Parameters
    ----------
    result : Comparison, Solution, BestInClass, Model, Network or System
        A model or a system is compared first.
    path : str or path
        It ends in .html or .htm.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_report(model, "report.html")
    """
    check_extension(path, EXTENSIONS)
    check_writable(path)
    write_text(path, report_html(comparison_of(result)))
