"""Every output of a model with lead times, stock-outs, batches or packs."""

import tomllib
from html import unescape

import pytest

import qrgap
from qrgap.cli.plotting import KINDS as PLOT_KINDS
from support.supply import rule_classes

BASE = qrgap.Model(
    demand_rate=4, disruption_rate=2, recovery_rate=4, holding_cost=1, secondary_fixed_cost=5
)
KINDS = {
    "served": BASE.replace(primary_lead_time=0.2, lead_time_stages=2),
    "lost": BASE.replace(
        lost_sale_cost=9, primary_lead_time=0.2, secondary_lead_time=0.1, pack_size=3
    ),
    "backordered": BASE.replace(
        backorder_cost=8, fixed_lead_time=0.2, demand_sizes={1: 0.6, 3: 0.4}, pack_size=2
    ),
    "target": BASE.replace(fill_rate_target=0.9, lost_sale_cost=0.5),
}
TARGET = KINDS["target"]
RULE = qrgap.QRPolicy(q1=3, q2=4, r1=3)
kinds = pytest.mark.parametrize("model", KINDS.values(), ids=list(KINDS))


@pytest.fixture
def saved(folder):
    def save(model):
        qrgap.save_model(model, "model.toml")
        return "model.toml"

    return save


@kinds
def test_a_graph_counts_units(model):
    graph, (literal,) = qrgap.transition_graph(model, RULE), rule_classes(model, RULE)
    flow = sum(
        graph.nodes[source]["probability"] * edge["rate"] * (edge["primary"] + edge["secondary"])
        for source, _, edge in graph.edges(data=True)
    )
    served = literal.fill_rate if model.stock_outs == "lost" else 1
    assert flow == pytest.approx(4 * model.mean_size * served)


def test_a_window_on_what_is_in_transit_counts_units():
    part = qrgap.transition_graph(KINDS["lost"], mdp=True, window={"primary_in_transit": (2, 7)})
    assert {units for _, units in part.nodes(data="primary_in_transit")} == {3, 6}


@kinds
def test_the_other_commands_write_their_files(cli, saved, folder, model):
    for command, name, *more in (
        ("graph", "a.graphml"),
        ("graph", "a.dot", "--mdp", "--likeliest", 9),
        ("graph", "a.svg", "--likeliest", 9),
    ):
        run = cli(command, saved(model), "--output", name, *more)
        assert run.status == 0, run.err
        assert (folder / name).stat().st_size > 100
        assert ("priced model" in run.err or "the first" in run.err) == (model is TARGET)


@kinds
def test_the_report_has_every_picture_and_a_model_that_loads(cli, saved, folder, model):
    cli.text("report", saved(model), "--policy", "3,4,3", "--no-best-qr", "--output", "a.html")
    page = (folder / "a.html").read_text("utf-8")
    assert page.count("<img") == len(PLOT_KINDS) + 2
    assert RULE.describe(model) in page
    text = unescape(page.split("<pre>")[1].split("</pre>")[0])
    assert tomllib.loads(text)["version"] == 2
    (folder / "again.toml").write_text(text, "utf-8")
    assert qrgap.load_model("again.toml") == model


def test_the_picture_marks_the_position_before_and_after_each_order():
    rule = qrgap.QRPolicy(q1=3, q2=5, r1=1, r2=-2, top_up=False)
    figure = qrgap.plot_policy(qrgap.compare(BASE.replace(backorder_cost=3), rule, best_qr=False))
    marks = [axes.lines[1].get_xydata().tolist() for axes in figure.axes]
    assert marks == [[[-1, 4], [0, 4], [1, 4]], [], [], [[-2, 3]]]
