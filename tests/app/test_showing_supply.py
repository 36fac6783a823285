"""Every output of a model with lead times, stock-outs, batches or packs."""

import json
import math
import tomllib
from html import unescape

import numpy as np
import pytest
from scipy import sparse

import qrgap
from qrgap.cli.plotting import KINDS as PLOT_KINDS
from qrgap.io.formats import results
from qrgap.validation.peers import solvers as peers
from qrgap.validation.peers.crosscheck import crosscheck
from support.supply import rule_classes, supply_optimum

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
DEAR = BASE.replace(backorder_cost=2, fixed_lead_time=0.2, secondary_unit_cost=100)
RULE = qrgap.QRPolicy(q1=3, q2=4, r1=3)
kinds = pytest.mark.parametrize("model", KINDS.values(), ids=list(KINDS))


@pytest.fixture
def saved(folder):
    def save(model):
        qrgap.save_model(model, "model.toml")
        return "model.toml"

    return save


@kinds
def test_json_has_the_fill_rate_and_the_cost_of_stock_outs(cli, saved, model):
    found = cli.json("solve", saved(model), "--policy", "3,4,3", "--no-best-qr", "--explain")
    (entry,), (literal,) = found["policies"], rule_classes(model, RULE)
    assert (found["version"], entry["r2"], entry["meets_target"]) == (2, 0, True)
    assert entry["fill_rate"] == pytest.approx(literal.fill_rate)
    assert entry["stock_out_cost"] == pytest.approx(literal.stock_out_cost, abs=1e-9)
    costs = (value for key, value in entry["parts"].items() if key.endswith("_cost"))
    assert sum(costs) == pytest.approx(literal.cost)
    assert sum(entry["explanation"]["by_kind"].values()) == pytest.approx(entry["excess_cost"])


@kinds
def test_text_states_just_the_assumptions_that_bind(cli, saved, model):
    text = cli.text("solve", saved(model), "--policy", "3,4,3", "--no-best-qr", "--explain")
    assert ("at most one order in transit" in text) == bool(model.primary_lead_time)
    assert ("sees the stage that an order" in text) == (model.lead_time_stages > 1)
    assert ("Fill rate  Stock-out cost" in text) == (model.stock_outs != "served")
    assert "in effect never" not in text


def test_a_cv_gives_version_2_and_says_that_the_optimum_sees_its_stages():
    result = qrgap.compare(BASE.replace(cv_down=0.75), best_qr=False)
    assert qrgap.result_dict(result)["version"] == 2
    assert "The optimum sees every phase" in str(result)
    assert qrgap.result_dict(qrgap.compare(BASE, best_qr=False))["version"] == 1


def test_a_high_premium_is_said_to_shut_out_the_secondary_supplier():
    assert "The optimal policy in effect never uses the secondary" in str(qrgap.solve(DEAR))


def test_a_mixture_meets_the_target_and_a_policy_that_misses_it_has_no_gap(cli, saved):
    arguments = "solve", saved(TARGET), "--policy", "1,1,0,-1", "--no-best-qr", "--explain"
    found, run = cli.json(*arguments), cli(*arguments)
    optimal, (entry,) = found["optimal"], found["policies"]
    first, second = optimal["mixture"]
    for key, expected in (("cost", supply_optimum(TARGET)), ("fill_rate", 0.9)):
        assert optimal[key] == pytest.approx(expected)
        assert sum(each["share"] * each[key] for each in (first, second)) == pytest.approx(expected)
    assert optimal["stock_out_cost"] == pytest.approx(0.5 * 4 * 0.1)
    assert optimal["mixing_saves"] == pytest.approx(first["cost"] - optimal["cost"])
    slope = (first["cost"] - second["cost"]) / (4 * (first["fill_rate"] - second["fill_rate"]))
    assert optimal["price"] == pytest.approx(slope)
    assert (entry["meets_target"], entry["gap"], entry["explanation"]) == (False, None, None)
    assert entry["r2"] == -1
    for words in ("not a chance per decision", "misses the target", "The second policy, for"):
        assert words in run.out
    saving = cli("solve", "model.toml", "--no-best-qr", "--save-policy", "first.toml")
    assert "This is the first" in saving.err
    saved_cost = qrgap.evaluate(TARGET, qrgap.load_policy("first.toml")).cost
    assert saved_cost == pytest.approx(first["cost"])


def test_an_unfinished_search_gives_the_rule_found_and_a_range_for_the_best_gap(cli, saved):
    model = BASE.replace(demand_rate=12, primary_lead_time=0.1, primary_fixed_cost=2)
    arguments = "solve", saved(model), "--time-limit", "0"
    rule, line = cli.json(*arguments)["best_qr"], cli.text(*arguments).splitlines()[0]
    assert not rule["proved"]
    assert rule["best_gap_bounds"][0] < rule["gap"] <= rule["best_gap_bounds"][1]
    assert line.startswith("The cheapest rule with top-up found in the time limit, (")
    assert "The best such rule's gap is in the range " in line


def test_a_null_best_rule_comes_with_its_reason(cli, saved):
    # Only the secondary supplier is quick enough, and a rule leaves it alone while the other is up.
    model = BASE.replace(fill_rate_target=0.99, primary_lead_time=1, capacity=3)
    found = cli.json("solve", saved(model))
    assert found["best_qr"] is None
    assert found["no_rule_reason"] in cli.text("solve", "model.toml", "--explain").splitlines()[1]


def test_the_best_rule_prints_in_the_words_of_its_model():
    text = str(qrgap.best_qr(BASE.replace(pack_size=3)))
    assert "round each order up to whole packs of 3" in text


def test_slopes_and_methods_are_shown_beside_a_mixture(cli, saved):
    model, method = TARGET.replace(primary_lead_time=0.2), "enumeration:q1=1..2,q2=2,r1=0..3"
    text = cli.text("solve", saved(model), "--policy", method, "--no-best-qr", "--derivatives")
    rules = (qrgap.QRPolicy(q1, 2, r1) for q1 in (1, 2) for r1 in range(4))
    missing = sum(rule_classes(model, rule)[0].fill_rate < 0.9 for rule in rules)
    assert f"apart from {missing} that miss the target" in text
    assert "The first policy printed above, held fixed" in text


def test_a_long_table_is_left_out_of_the_json_with_the_reason(monkeypatch):
    monkeypatch.setattr(results, "MOST_ROWS", 3)
    optimal = qrgap.result_dict(qrgap.compare(KINDS["served"], best_qr=False))["optimal"]
    assert optimal["policy"] is None
    assert "--save-policy" in optimal["no_policy_reason"]


@pytest.mark.parametrize("unit_steps", [False, True], ids=["whole", "unit steps"])
@pytest.mark.parametrize("model", [*KINDS.values(), DEAR], ids=[*KINDS, "dear"])
def test_an_export_reaches_our_cost_in_a_linear_program(folder, model, unit_steps):
    said = qrgap.export(model, "mdp.npz", unit_steps=unit_steps)
    with np.load("mdp.npz") as file:
        costs, rebate = -file["reward"] * file["step_rate"], float(file["rebate"])
        written, labels = json.loads(str(file["model"])), file["action_labels"].tolist()
        allowed = file["allowed"]
        assert (file["qrgap_version"], str(file["notes"]) in said) == (2, True)
    states, actions = costs.shape
    by_state = np.arange(costs.size).reshape(actions, states).T[allowed]
    starts = np.append(0, allowed.sum(axis=1).cumsum())
    least = peers.by_highs(sparse.load_npz("mdp.npz")[by_state], costs[allowed], starts)
    assert least - rebate == pytest.approx(qrgap.solve(model).cost, rel=1e-6)
    assert "fill_rate_target" not in written
    assert ("priced model" in said, "are discarded" in said) == (model is TARGET, True)
    sizes = {int(word) for label in labels for word in label.split() if word.isdigit()}
    assert math.gcd(*sizes) == model.pack_size


@kinds
def test_a_cross_check_passes(model, monkeypatch):
    monkeypatch.setattr(peers, "PEERS", {"HiGHS": peers.PEERS["HiGHS"]})
    found = crosscheck(model)
    assert found.passed
    assert found.peers[0].cost == pytest.approx(found.optimal.cost, rel=1e-6)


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
        ("export", "a.drn", "--unit-steps"),
        ("export", "a.csv"),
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
