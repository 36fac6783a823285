"""Grouped graphs, against groups formed by hand, and the drawings and pages that show them."""

import bisect
import itertools
import json
import re
import shutil
from collections import Counter, defaultdict

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch

import qrgap
from support import close, paper_model, seeds
from support.figures import texts
from support.kinds import KINDS
from support.solved import SYSTEMS, solved
from support.written import awkward_system, both_suppliers, solvable_systems

MARKUP = "</script><img src=x onerror=alert(1)>"
RULE = qrgap.QRPolicy(5, 20, 3)


def assert_balanced(graph):
    probability = dict(graph.nodes(data="probability"))
    assert sum(probability.values()) == close(1, 1e-9)
    for group in graph:
        entering = sum(probability[a] * rate for a, _, rate in graph.in_edges(group, data="rate"))
        leaving = probability[group] * graph.out_degree(group, "rate")
        assert entering == close(leaving, 1e-9, abs=1e-12)


def quantities(edge, actions):
    """Return each action's quantity on an ungrouped edge."""
    if "supplier" in edge:
        return [edge["order"] if edge["supplier"] == name else 0 for name in actions]
    return [edge[name] for name in actions]


@pytest.mark.parametrize("kind", KINDS)
def test_groups_are_the_sums_of_their_states_and_balance(kind):
    found = solved(kind)
    whole = qrgap.transition_graph(found.system, found.policy)
    states = {state: node for state, node in whole.nodes(data=True) if node["recurrent"]}
    first, second = list(next(iter(states.values())))[:2]
    starts = [2, 3, 6]
    group_by = {second: None, first: starts}
    grouped = qrgap.transition_graph(found.system, found.policy, group_by=group_by)
    assert_balanced(grouped)

    group_of = {s: (bisect.bisect(starts, node[first]), node[second]) for s, node in states.items()}
    name_of = {
        group: (bisect.bisect(starts, node[f"{first}_min"]), node[second])
        for group, node in grouped.nodes(data=True)
    }
    assert {name_of[g]: n for g, n in grouped.nodes(data="states")} == Counter(group_of.values())
    for group, node in grouped.nodes(data=True):
        own = [states[state] for state in states if group_of[state] == name_of[group]]
        assert node["probability"] == close(sum(each["probability"] for each in own))
        assert node[f"{first}_max"] == max(each[first] for each in own)

    actions = list(found.other.unit_rates)
    expected = defaultdict(list)
    for source, target, edge in whole.out_edges(states, data=True):
        sizes = quantities(edge, actions)
        key = group_of[source], group_of[target], edge["event"], tuple(map(bool, sizes))
        expected[key].append([states[source]["probability"] * edge["rate"], *sizes])
    assert grouped.size() == len(expected)
    cost = sum(node["probability"] * node["cost_rate"] for node in grouped.nodes.values())
    for source, target, edge in grouped.edges(data=True):
        acts = tuple(edge[f"{name}_max"] > 0 for name in actions)
        flows, *sizes = np.array(expected[name_of[source], name_of[target], edge["event"], acts]).T
        assert edge["flow"] == close(flows.sum())
        for name, own in zip(actions, sizes, strict=True):
            assert (edge[f"{name}_min"], edge[f"{name}_max"]) == (own.min(), own.max())
            assert edge[f"{name}_mean"] == close(np.average(own, weights=flows))
        cost += edge["flow"] * edge["cost"]
    assert cost == close(found.other.cost, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_auto_makes_few_groups_that_balance_and_says_how(kind):
    grouped = qrgap.transition_graph(KINDS[kind], group_by="auto", uniformized=True)
    assert 3 <= len(grouped) <= 20
    assert_balanced(grouped)
    assert all(total == close(1) for _, total in grouped.out_degree(weight="probability"))
    said = (each.partition("=") for each in grouped.graph["group_by"].split("; "))
    group_by = {name: json.loads(f"[{starts}]") or None for name, _, starts in said}
    again = qrgap.transition_graph(KINDS[kind], group_by=group_by)
    assert list(again.nodes(data=True)) == list(grouped.nodes(data=True))


def test_auto_starts_bands_where_a_rule_acts():
    model = paper_model(demand_rate=3600, disruption_rate=9, recovery_rate=12)
    grouped = qrgap.transition_graph(model, qrgap.QRPolicy(300, 2000, 700), group_by="auto")
    # It orders when stock leaves 1 in a shortage, or leaves 701, and tops up from below 1,000.
    assert {2, 702, 1000} <= {lowest for _, lowest in grouped.nodes(data="stock_min")}


def test_a_group_whose_probability_underflows_keeps_its_rates():
    model, rule = paper_model(recovery_rate=50), qrgap.QRPolicy(1, 2, 999)
    grouped = qrgap.transition_graph(model, rule, group_by={"stock": [2, 9], "phase": None})
    assert grouped.nodes["1", "unavailable"]["probability"] == 0
    assert grouped.out_degree(("1", "unavailable"), "rate") == close(model.demand_rate + 50)


@pytest.mark.parametrize("extension", [".graphml", ".gexf", ".json", ".dot"])
def test_the_command_writes_groups_in_every_format(extension, cli, folder):
    flags = "--policy=5,20,3", "--group-by=phase", "--group-by=stock=0,2,8"
    cli.text("graph", *cli.flags(), *flags, f"--output=g{extension}")
    path = folder / f"g{extension}"
    expected = qrgap.transition_graph(
        paper_model(), RULE, group_by={"phase": None, "stock": [2, 8]}
    )
    assert {stock for stock, _ in expected} == {"1", "2..7", "8.."}
    if extension == ".dot":
        flows = map(float, re.findall(r'flow="(.*?)"', path.read_text("utf-8")))
    else:
        if extension == ".json":
            read = nx.node_link_graph(json.loads(path.read_bytes()), edges="edges")
        else:
            read = (nx.read_gexf if extension == ".gexf" else nx.read_graphml)(path)
        assert_balanced(read)
        flows = (flow for *_, flow in read.edges(data="flow"))
    assert sorted(flows) == sorted(flow for *_, flow in expected.edges(data="flow"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--group-by=auto", "--mdp"], "Leave out mdp or group_by"),
        (["--group-by=stok"], 'Did you mean "stock"'),
        (["--group-by=stock=3,2"], "in rising order"),
        (["--group-by=stock=a"], "band of"),
        (["--group-by=stock="], "NAME=START,START"),
        (["--group-by=phase=availble"], 'Did you mean "available"'),
        (["--group-by=auto", "--group-by=phase"], "auto alone"),
        (["--group-by=phase", "--group-by=phase"], "twice"),
        (["--group-by=auto", "--window=phase=available", "--stock=1..2"], "No state"),
        (["--width=8cm"], "are for a drawing"),
        (["--mdp", "--output=g.html"], "one policy"),
    ],
)
def test_refusals(cli, folder, flags, words):
    assert words in cli.refusal("graph", *cli.flags(), "--output=g.json", *flags)
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("group_by", [{}, "stock", ["stock"], {"stock": 3}, {"stock": []}])
def test_a_grouping_of_another_form_is_refused(group_by):
    with pytest.raises(qrgap.InputError, match="Give"):
        qrgap.transition_graph(paper_model(), group_by=group_by)


def boxes_of(figure):
    """Return each box of a drawing, with the words inside it."""
    figure.draw_without_rendering()
    axes = figure.axes[0]
    boxes = [each.get_window_extent() for each in axes.patches if type(each) is FancyBboxPatch]
    places = [(text.get_text(), text.get_window_extent()) for text in axes.texts]
    for box, (_, place) in itertools.product(boxes, places):
        assert not box.overlaps(place) or box.x0 < place.x0 < place.x1 < box.x1
    return [(box, " ".join(text for text, place in places if box.overlaps(place))) for box in boxes]


@pytest.mark.parametrize("kind", KINDS)
def test_a_drawing_in_a_column_is_legible_and_names_every_action(kind):
    figure = qrgap.plot_graph(KINDS[kind], width="8.4cm")
    boxes, axes = boxes_of(figure), figure.axes[0]
    drawn, width = figure.get_tightbbox(), figure.get_figwidth()
    assert width == close(8.4 / 2.54) and drawn.x0 > -0.01 and drawn.x1 < width + 0.01
    assert min(text.get_fontsize() for text in axes.texts) >= 6
    for arrow in (each for each in axes.patches if type(each) is PathPatch):
        path = arrow.get_path().transformed(axes.transData)
        assert not any(path.intersects_bbox(box.padded(-1), filled=False) for box, _ in boxes)
    words = " ".join(text for _, text in boxes).replace("_ ", "_")
    for action, units in qrgap.evaluate(KINDS[kind], "optimal").unit_rates.items():
        assert bool(re.search(rf"(?<!after ){action} \d", words)) == (units > 0)


def test_a_drawing_keeps_to_the_callers_axes():
    figure = Figure()
    ax, other = figure.subplots(1, 2)
    place = ax.get_position().padded(1e-9)
    assert qrgap.plot_graph(KINDS["paper"], ax=ax, captions=False) is figure
    assert all(place.contains(*corner) for corner in ax.get_position().corners())
    assert ax.texts and not other.has_data() and not figure.legends
    assert figure.caption.startswith("Transitions of the optimal policy")


def test_a_drawing_states_the_policy_and_groups_itself_if_asked_for_too_much(examples):
    figure = qrgap.plot_graph(qrgap.load_model(examples / "large.toml"), group_by={"stock": None})
    words = {text for _, text in boxes_of(figure)}
    # 12/21 of the time the supplier is available.
    assert "stock 1,551 57.1% after demand: primary 1, up to 1,551" in words
    assert any(re.match("stock 1 .* after demand: secondary 1,782", text) for text in words)
    assert "1,782 groups that were asked for are too many" in texts(figure)


def test_few_states_are_drawn_singly_with_their_probabilities():
    shares = np.sort(qrgap.evaluate(KINDS["paper"], "optimal").distribution.array, axis=None)[-4:]
    figure = qrgap.plot_graph(KINDS["paper"], likeliest=4)
    shown = [float(re.search(r"([\d.]+)%", text)[1]) / 100 for _, text in boxes_of(figure)]
    assert sorted(shown) == pytest.approx(shares, rel=5e-3)


def test_a_window_on_the_mdp_is_drawn_with_the_optimal_orders_that_leave_it():
    # The optimum keeps 3 units while it can, and otherwise orders 4 when stock runs out.
    boxes = boxes_of(qrgap.plot_graph(paper_model(), mdp=True, stock=(1, 2)))
    words = " ".join(text for _, text in boxes)
    assert len(boxes) == 4 and "secondary 4" in words and "primary 2, up to 3" in words


def page_data(path):
    text = path.read_text("utf-8")
    assert text.count("</script>") == 2 and text.count("<img") == 1
    return json.loads(re.search(r'id="data">(.*?)</script>', text)[1])


@pytest.mark.parametrize("kind", [*KINDS, "both suppliers", "high rule"])
def test_a_pages_regrets_add_up_to_the_excess_cost(kind, tmp_path):
    if kind in SYSTEMS:
        system, policy = solved(kind).system, solved(kind).policy
    else:
        system = paper_model(expiry_rate=0.1, waste_cost=2)
        policy = both_suppliers() if kind == "both suppliers" else qrgap.QRPolicy(9, 40, 3)
    qrgap.save_graph(system, tmp_path / "g.html", policy)
    states = page_data(tmp_path / "g.html")["states"]
    assert sum(state["probability"] for state in states) == close(1)
    total = sum(s["probability"] * row[1] * row[5] for s in states for row in s["transitions"])
    excess = qrgap.evaluate(system, policy).cost - qrgap.solve(system).cost
    assert total == close(excess, 1e-6, abs=1e-7)


def test_a_page_lists_each_groups_likeliest_states_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("qrgap.graphs.page.MOST_TRANSITIONS", 30)
    qrgap.save_graph(paper_model(), path := tmp_path / "g.html", qrgap.QRPolicy(5, 90, 3))
    data = page_data(path)
    assert sum(len(state["transitions"]) for state in data["states"]) <= 30
    assert {state["group"] for state in data["states"]} == set(range(len(data["groups"])))
    assert f"{len(data['states'])} of {sum(g['count'] for g in data['groups'])}" in path.read_text()


@pytest.mark.parametrize("literal", [each for each, _ in solvable_systems(seeds(4, 40)).values()])
def test_a_random_systems_page_has_groups_that_balance(literal, tmp_path):
    assert_balanced(qrgap.transition_graph(literal.system, group_by="auto"))
    qrgap.save_graph(literal.system, path := tmp_path / "g.html", group_by="auto")
    assert sum(group["probability"] for group in page_data(path)["groups"]) == close(1)


def test_a_systems_own_names_overwrite_nothing_in_a_group():
    system = awkward_system()
    grouped = qrgap.transition_graph(system, group_by=dict.fromkeys(system.variables))
    assert_balanced(grouped)
    assert set(grouped) <= set(qrgap.chain(system, "optimal").states)


def test_in_a_browser_a_group_opens_to_a_state_and_names_stay_text(tmp_path):
    """This needs Chromium and ``pip install playwright``, and is skipped without them."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed.")
    phases = [
        {"name": "up", "available": True, "rates": {MARKUP: 1}},
        {"name": MARKUP, "available": False, "rates": {"up": 1}},
    ]
    model, rule = paper_model(phases=phases, name=MARKUP), qrgap.QRPolicy(5, 200, 3)
    qrgap.save_graph(model, path := tmp_path / "g.html", rule, group_by={"phase": None})
    with playwright.sync_playwright() as tool:
        page = tool.chromium.launch(executable_path=chromium).new_page()
        surprises = []
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda each: surprises.append(each))
        page.on("request", lambda each: each.url == path.as_uri() or surprises.append(each))
        page.goto(path.as_uri())
        page.get_by_label(f"phase {MARKUP}").click()
        page.get_by_text("stock 1 to 17:").click()
        page.get_by_text("stock 1 to 2:").click()
        page.get_by_text(f"stock 1, phase {MARKUP}:").click()
        cells = page.locator("details tr", has_text="demand").locator("td")
        playwright.expect(cells).to_have_count(6)
        # The optimum orders 4 when stock runs out.
        expected = ["secondary 200", f"stock 200, phase {MARKUP}", "secondary 4"]
        assert cells.all_inner_texts()[2:5] == expected
        cells.get_by_role("button").click()
        assert page.locator("#wanted summary").inner_text().startswith(expected[1])
        assert page.locator("img").count() == 1 and MARKUP in page.title()
    assert surprises == []
