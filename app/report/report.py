"""`save_report`: one page that needs no other file and no network.

A *view* is a result in the form that all outputs read: the optimum, and each other policy with its
*gap*, or relative excess cost. A *record* holds what outputs need to know of the system. A *rule*
is a policy with a few parameters, such as (Q1,Q2,R1).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import tomli_w

from qrgap import __version__
from qrgap.ctmc.display import html_list, html_table
from qrgap.ctmc.evaluation import evaluation_rows
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.numerics.formatting import printable
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.record import QR_RULE, SystemRecord
from qrgap.graphs.drawing import draw
from qrgap.graphs.groups import Members
from qrgap.graphs.public import IN_A_DRAWING
from qrgap.graphs.request import Request
from qrgap.io.formats.documents import check_extension
from qrgap.io.formats.models import FORMAT
from qrgap.io.writing.atomic import FilePath, check_writable, write_text
from qrgap.mdp.engines import engine_for
from qrgap.plots.canvas import image_source
from qrgap.plots.costs import default_rule
from qrgap.plots.kinds import PLOTS
from qrgap.plots.policy import default_picture
from qrgap.plots.subjects import Result, optimum_label, view_to_plot
from qrgap.policies.kinds.description import describe_flows
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.table import table_policy
from qrgap.policies.text.caveats import optimal_name
from qrgap.policies.text.figures import MIXED_NAMES
from qrgap.policies.text.summary import result_card
from qrgap.policies.view import GapView, OptimumView, ResultView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXTENSIONS = (".html", ".htm")
_CAPTIONS = {
    "gap": "Each bar is how often a mistake is made times what it costs. A policy's bars add up "
    "to its gap.",
    "distribution": "The share of time at each value, over all values of the other variables.",
    "costs": "The exact cost as one of the rule's numbers moves and the others stay.",
    "bounds": "The optimal cost lies between the two bounds after every iteration.",
}
_POLICY_CAPTIONS = {
    "bands": "A bar covers the stocks at which a policy orders, and a marker shows the stock that "
    "it orders up to.",
    "position": "Each mark is an order in a state that recurs. An order-up-to level is a flat row "
    "of marks.",
    "two sites": "A cell's colour is what a policy does at those two stocks, and the dots of that "
    "colour are the stocks that this leads to.",
    "slice": "The steps of each action that a policy takes, by the state just after an event.",
}
_GRAPH_CAPTION = "The states that recur under {}, with the share of time in each and its orders."


class _Picture(NamedTuple):
    """A figure on the page. One that is left out has no source, and its caption says why."""

    caption: str
    source: str | None = None  # The image itself, for an <img> tag.
    inches: float = 0.0  # The width.


def _picture(plot: Callable[[], Figure], caption: str) -> _Picture:
    """Return the figure that `plot` draws, or a note in its place if it is past a limit."""
    try:
        figure = plot()
    except LimitError as error:
        return _Picture(f"A picture is left out. {error}")
    return _Picture(caption, image_source(figure), figure.get_figwidth())


def _plots(view: ResultView) -> dict[str, _Picture]:
    """Return each kind of plot that has something to show."""
    captions = {"policy": _POLICY_CAPTIONS[default_picture(view)], **_CAPTIONS}
    if all(gap.is_optimal for gap in view.gaps):
        del captions["gap"]
    if default_rule(view) is None:
        del captions["costs"]
    return {kind: _picture(partial(PLOTS[kind], view), text) for kind, text in captions.items()}


def _graphs(view: ResultView) -> Iterator[_Picture]:
    """Yield the transition graphs of the optimal policy and of a rule."""
    optimum = view.optimum
    name = optimal_name(optimum) if optimum.is_tight else "the policy that was found"
    policies: dict[str, Policy] = {name: optimum.policy}
    if (rule := default_rule(view)) is not None:
        policies[f"the rule {rule}"] = rule

    def plot(policy: Policy, name: str) -> Figure:
        part, _ = Request(optimum.system, policy).graph(IN_A_DRAWING)
        return draw(Members(part), name).figure

    for name, policy in policies.items():
        yield _picture(partial(plot, policy, name), _GRAPH_CAPTION.format(name))


def _without_name(view: ResultView) -> ResultView:
    """Return the view without the system's name, which the page has once and not on each plot."""
    if view.record.name is None:
        return view
    system = view.optimum.system.replace(name=None)
    return replace(view, optimum=replace(view.optimum, system=system))


def _model_file_lines(record: SystemRecord) -> list[str] | None:
    """Return the system's model file, with unprintable characters in TOML's own escapes."""
    if record.keys is None:
        return None
    text = tomli_w.dumps({"format": FORMAT, "version": record.file_version, **record.keys})
    return [
        "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in line)
        for line in text.removesuffix("\n").split("\n")
    ]


def _outline_rows(record: SystemRecord) -> list[list[str]] | None:
    """Return the table of a user's variables, events and actions, with its header."""
    if not record.outline:
        return None
    rows = [["Part", "Name", "Range or step"]]
    for name, (lowest, highest) in record.outline["variables"].items():
        rows.append(["Variable", name, f"{lowest:,} to {highest:,}"])
    rows += [["Event", name, ""] for name in record.outline["events"]]
    for name, step in record.outline["actions"].items():
        changes = (f"{variable} {change:+,}" for variable, change in step.items())
        rows.append(["Action", name, ", ".join(changes)])
    return rows


def _policy_in_words(optimum: OptimumView, gap: GapView) -> str:
    """Return a rule's own words, and for any other policy what it does in the long run."""
    if gap.rule is not None:
        return gap.rule.describe(optimum.system)
    if isinstance(gap.policy, SharingRule):
        return gap.policy.describe()
    run = engine_for(optimum.system).run(gap.policy)
    if (bands := run.table().bands_for_any_event) is not None:
        return table_policy(bands).describe(optimum.record.transient_phases)
    return "; ".join(describe_flows(run.flows()))


def _template() -> jinja2.Template:
    """Return the page's template, which escapes everything that is put in."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qrgap.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return environment.get_template("report.html")


def report_html(view: ResultView) -> str:
    """Return the page."""
    optimum, record, gaps = view.optimum, view.record, view.distinct_gaps
    names = optimum_label(optimum), f"its {MIXED_NAMES[1]}"
    columns = list(zip(names, optimum.evaluations, strict=False))
    columns += [(gap.label, gap.evaluation) for gap in gaps]
    nameless = _without_name(view)
    return _template().render(
        answer=result_card(view),
        has_rule=record.rule == QR_RULE,
        lacks_secondary=record.lacks_secondary,
        has_position=record.qr_terms is not None and not record.qr_terms.moves_as_in_the_paper,
        policies=[(gap.label, _policy_in_words(optimum, gap)) for gap in gaps],
        parts=evaluation_rows(columns),
        pictures=_plots(nameless),
        graphs=list(_graphs(nameless)),
        model_file=_model_file_lines(record),
        outline=_outline_rows(record),
        version=__version__,
        table=html_table,
        listed=html_list,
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
    write_text(path, report_html(view_to_plot(result)))
