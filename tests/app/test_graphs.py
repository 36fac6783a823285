"""Transition graphs, against each system's definition and through other programs' readers."""

import json
import shutil
import subprocess
import tracemalloc
from collections import Counter, defaultdict
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.lines import Line2D

import qrgap
from qrgap.cli import graph as command
from qrgap.ctmc.skip_free.dynamics import dynamics_of
from qrgap.graphs import public
from qrgap.graphs.request import Request
from qrgap.mdp.skip_free.explicit import action_edges
from support import (
    EDGE_CASES,
    Definition,
    close,
    controller_of,
    exact,
    paper_model,
    random_model,
    seeds,
)
from support.exact import moves
from support.kinds import KINDS
from support.solved import SMALL, SYSTEMS, solved
from support.systems import paper_system
from support.written import awkward_system, both_suppliers, solvable_systems

RULE = qrgap.QRPolicy(3, 2, 3)
MODELS = {
    **{f"seed {seed}": random_model(seed) for seed in seeds(12)},
    **{name: paper_model(**changes) for name, changes in EDGE_CASES.items()},
}
models = pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
NAMES = ['stock: "ok" & <normal>', "pénurie 50% %s {0} $x$", " 12 ", "two\nlines\r\t", 'end\\"\\']
LITERAL = solvable_systems(seeds(25))
systems = pytest.mark.parametrize(("literal", "cost"), LITERAL.values(), ids=list(LITERAL))
READ_BY_NETWORKX = [".graphml", ".gexf", ".json"]
DATA = [".graphml", ".gexf", ".json", ".dot"]
DOT_TYPES = {"stock": int, "order": int, "phase": str, "event": str, "supplier": str}


def ring(names, **changes):
    phases = [
        {"name": name, "available": number % 2 == 0, "rates": {to: 1 / (3 + number)}}
        for number, (name, to) in enumerate(zip(names, [*names[1:], names[0]], strict=True))
    ]
    return paper_model(phases=phases, **changes)


def policies(model):
    yield qrgap.solve(model).policy
    if (model.capacity or 6) >= 6:
        yield RULE


def from_dot(path):
    if not shutil.which("dot"):
        pytest.skip("Graphviz is not installed.")
    done = subprocess.run(["dot", "-Tdot_json", path], capture_output=True, check=True)
    assert not done.stderr
    read, graph = json.loads(done.stdout, strict=False), nx.MultiDiGraph()

    def typed(entry):
        texts = {
            k: v for k, v in entry.items() if k not in ("_gvid", "name", "label", "tail", "head")
        }
        texts = {k: v.replace("\\\\", "\\") for k, v in texts.items()}
        return {k: DOT_TYPES.get(k, json.loads)(v) for k, v in texts.items()}

    graph.add_nodes_from((node["_gvid"], typed(node)) for node in read["objects"])
    graph.add_edges_from((edge["tail"], edge["head"], typed(edge)) for edge in read["edges"])
    return graph


def read(path):
    return {
        ".graphml": nx.read_graphml,
        ".gexf": nx.read_gexf,
        ".json": lambda p: nx.node_link_graph(json.loads(p.read_bytes()), edges="edges"),
        ".dot": from_dot,
    }[path.suffix](path)


def contents(graph, fuzzy=False):
    """Return every state and edge with each attribute's type and value, whatever the ids."""

    def typed(data):
        kept = {k: v for k, v in data.items() if k not in ("id", "label", "weight")}
        if fuzzy and "relative_value" in kept:
            kept["relative_value"] *= 0  # It is fixed only up to a constant.
        return frozenset(
            (k, type(v), round(v, 9) if fuzzy and type(v) is float else v) for k, v in kept.items()
        )

    nodes = {node: typed(data) for node, data in graph.nodes(data=True)}
    edges = Counter((nodes[a], nodes[b], typed(data)) for a, b, data in graph.edges(data=True))
    return Counter(nodes.values()), edges


def stationary(graph, weight="rate"):
    rates = nx.to_numpy_array(graph, weight=weight)
    system = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(len(rates))])
    found = np.linalg.lstsq(system, np.eye(len(system))[-1], rcond=None)[0]
    return {(d["stock"], d["phase"]): p for d, p in zip(graph.nodes.values(), found, strict=True)}


def written(model, path, **settings):
    qrgap.save_graph(model, path, **settings)
    return read(path)


def long_run(graph, weight="rate"):
    """Return the distribution and cost of the marked class, from the edges alone."""
    graph = graph.subgraph(node for node, recurs in graph.nodes(data="recurrent") if recurs)
    rates = nx.to_numpy_array(graph, weight=weight)
    system = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(len(rates))])
    found = np.linalg.lstsq(system, np.eye(len(system))[-1], rcond=None)[0]
    time = dict(zip(graph, found, strict=True))
    cost = sum(time[node] * rate for node, rate in graph.nodes(data="cost_rate"))
    return time, cost + sum(time[a] * e["rate"] * e["cost"] for a, _, e in graph.edges(data=True))


def edges_of(graph):
    return Counter((a, b, *edge.items()) for a, b, edge in graph.edges(data=True))


@pytest.mark.parametrize("kind", SYSTEMS)
def test_any_kinds_file_rebuilds_the_cost_and_counts_actions_in_units(kind, tmp_path):
    found = solved(kind)
    graph = written(found.system, tmp_path / "g.graphml", policy=found.policy)
    time, cost = long_run(graph)
    assert cost == close(found.other.cost, 1e-7)
    units = sum(
        time.get(source, 0) * edge["rate"] * edge.get(action, 0)
        for source, _, edge in graph.edges(data=True)
        for action in {"order", *found.other.unit_rates}
    )
    assert units == close(sum(found.other.unit_rates.values()), 1e-7)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_any_kinds_mdp_is_written_and_a_mixture_is_named(kind, tmp_path):
    for settings in ({}, {"mdp": True}):
        said = qrgap.save_graph(SYSTEMS[kind], path := tmp_path / "g.json", likeliest=5, **settings)
        assert len(read(path)) == 5
        assert ("priced model" in said or "the first" in said) == (kind == "target")


def test_an_event_has_one_colour_whichever_others_are_drawn():
    def colours(model, **settings):
        (legend,) = qrgap.plot_graph(model, **settings).legends
        entries = zip(legend.texts, legend.legend_handles, strict=True)
        return {
            text.get_text(): line.get_color() for text, line in entries if isinstance(line, Line2D)
        }

    network = KINDS["network"]
    whole, part = colours(network), colours(network, window={"north_stock": 1})
    assert len(part) < len(whole) and part.items() <= whole.items()
    assert colours(KINDS["paper"])["phase change"] == whole["phase change"]


def test_a_window_on_what_is_in_transit_counts_units():
    model = SMALL.replace(lost_sale_cost=9, primary_lead_time=0.2, pack_size=3)
    part = qrgap.transition_graph(model, mdp=True, window={"primary_in_transit": (2, 7)})
    assert {units for _, units in part.nodes(data="primary_in_transit")} == {3, 6}


@models
def test_edges_are_the_events_of_the_definition(model):
    for policy in policies(model):
        graph = qrgap.transition_graph(model, policy)
        controller, _ = controller_of(model, policy)
        listed = moves(Definition(model), controller, max(stock for stock, _ in graph))
        assert list(graph) == list(listed)
        expected, found = defaultdict(float), defaultdict(float)
        for state, own in listed.items():
            for rate, to, cost, supplier, quantity in own:
                expected[state, to, float(cost), supplier or "none", quantity] += float(rate)
        for state, to, edge in graph.edges(data=True):
            found[state, to, edge["cost"], edge["supplier"], edge["order"]] += edge["rate"]
        assert found == expected


@models
def test_nodes_carry_the_exact_distribution_and_solve_poissons_equation(model):
    for policy in policies(model):
        graph, truth = qrgap.transition_graph(model, policy), exact(model, policy)
        values = dict(graph.nodes(data="relative_value"))
        assert graph.graph["cost"] == close(truth.cost)
        for state, node in graph.nodes(data=True):
            assert node["probability"] == close(truth.distribution.get(state, 0))
            assert node["recurrent"] == (state in truth.distribution)
            drift = node["cost_rate"] + sum(
                edge["rate"] * (edge["cost"] + values[to] - values[state])
                for _, to, edge in graph.out_edges(state, data=True)
            )
            assert drift == close(truth.cost, abs=1e-8)


def test_parallel_events_and_loops_stay_distinct():
    graph = qrgap.transition_graph(paper_model(expiry_rate=0.5), qrgap.QRPolicy(1, 2, 2))
    loops = graph[3, "available"][3, "available"].values()
    assert [(e["event"], e["rate"], e["order"]) for e in loops] == [
        ("demand", 2.0, 1),
        ("expiry", 1.5, 1),
    ]


@models
def test_the_mdp_has_every_allowed_action_and_marks_an_optimal_one(model):
    graph, spec = qrgap.transition_graph(model, mdp=True), Definition(model)
    top = max(stock for stock, _ in graph)
    expected, found = defaultdict(float), defaultdict(float)
    for state in spec.states(top):
        for rate, (stock, phase, _) in spec.events(*state):
            for choice in spec.choices(stock, phase, top):
                rest, cost = spec.outcome(stock, choice)
                expected[state, (rest, phase), cost, choice[1] if choice else "none"] += float(rate)
    for state, to, edge in graph.edges(data=True):
        found[state, to, edge["cost"], edge["supplier"]] += edge["rate"]
    assert found == expected
    counted = action_edges(dynamics_of(model), range(1, top + 1 + model.allow_empty))
    assert graph.size() == counted or (model.allow_empty and graph.size() < counted)

    chosen = nx.MultiDiGraph()
    chosen.add_nodes_from(graph.nodes(data=True))
    chosen.add_edges_from(edge for edge in graph.edges(data=True) if edge[2]["optimal"])
    time = stationary(chosen)
    assert time == pytest.approx(dict(graph.nodes(data="probability")), abs=1e-9)
    cost = sum(time[state] * rate for state, rate in graph.nodes(data="cost_rate"))
    cost += sum(time[state] * e["rate"] * e["cost"] for state, _, e in chosen.edges(data=True))
    assert cost == close(qrgap.solve(model).cost, 1e-7, abs=1e-9)


@pytest.mark.parametrize("mdp", [False, True])
@pytest.mark.parametrize("extension", DATA)
def test_a_file_reads_back_with_the_same_states_types_and_rates(extension, mdp, tmp_path):
    model = ring(NAMES, expiry_rate=1 / 7, secondary_unit_cost=0.1, capacity=6, name='<"é">\\')
    settings = {"mdp": True} if mdp else {"policy": RULE, "uniformized": True}
    qrgap.save_graph(model, path := tmp_path / f"g{extension}", **settings)
    assert contents(read(path)) == contents(qrgap.transition_graph(model, **settings))


@pytest.mark.parametrize("extension", DATA)
def test_a_chain_rebuilt_from_the_file_has_the_exact_distribution(extension, cli, fixtures, folder):
    path = fixtures / "odd-names.toml"
    cli.text("graph", path, "--policy", "3,2,3", "--output", f"g{extension}")
    truth = exact(qrgap.load_model(path), RULE).distribution
    found = stationary(read(folder / f"g{extension}"))
    assert found == pytest.approx({s: float(truth.get(s, 0)) for s in found}, abs=1e-13)
    assert set(truth) <= set(found)


@pytest.mark.parametrize("extension", DATA)
def test_states_and_edges_read_as_they_did_in_version_1(extension, fixtures, tmp_path):
    model, kept = qrgap.load_model(fixtures / "odd-names.toml"), fixtures / f"graph-v1{extension}"
    qrgap.save_graph(model, path := tmp_path / kept.name, qrgap.QRPolicy(1, 2, 1))
    assert contents(read(path), fuzzy=True) == contents(read(kept), fuzzy=True)
    assert "qrgap.graph" in path.read_text("utf-8")


@pytest.mark.parametrize("settings", [{"policy": RULE}, {"mdp": True}], ids=["rule", "mdp"])
def test_gexf_keeps_parallel_edges_apart_and_weighs_them_by_rate(settings, tmp_path):
    model, path = paper_model(expiry_rate=1 / 7, capacity=6), tmp_path / "g.gexf"
    qrgap.save_graph(model, path, uniformized=True, **settings)
    edges = ElementTree.parse(path).findall(".//{http://gexf.net/1.3}edge")
    keys = {(edge.attrib["source"], edge.attrib["target"], edge.attrib["kind"]) for edge in edges}
    assert len({key[:2] for key in keys}) < len(keys) == len(edges)
    assert all(edge["weight"] == edge["rate"] for *_, edge in read(path).edges(data=True))


@pytest.mark.parametrize("program", ["dot", "neato", "fdp", "circo", "twopi"])
def test_graphviz_lays_out_a_file_without_a_warning(program, fixtures, tmp_path):
    if not shutil.which(program):
        pytest.skip("Graphviz is not installed.")
    model = qrgap.load_model(fixtures / "odd-names.toml")
    qrgap.save_graph(model, path := tmp_path / "g.dot", qrgap.QRPolicy(1, 2, 1))
    for each in (path, fixtures / "graph-v2.dot"):
        done = subprocess.run([program, "-Tjson0", each], capture_output=True, check=True)
        assert not done.stderr
        facts = json.loads(done.stdout, strict=False)
        assert facts["version"] == "2"
        assert qrgap.Model(**json.loads(facts["qrgap_model"].replace("\\\\", "\\"))) == model


def test_a_file_carries_its_model(tmp_path):
    model = ring(NAMES)
    for name in ("g.graphml", "g.json", "g.gexf"):
        qrgap.save_graph(model, path := tmp_path / name)
        facts = read(path).graph
        if name == "g.gexf":
            facts = json.loads(ElementTree.parse(path).find(".//{*}description").text)
        assert (facts["format"], facts["version"], facts["whole"]) == ("qrgap.graph", 1, True)
        assert qrgap.Model(**json.loads(facts["model"])) == model


@pytest.mark.parametrize("extension", DATA)
def test_the_size_of_a_block_changes_nothing(extension, tmp_path, monkeypatch):
    model, settings = ring(NAMES[:3], capacity=4), {"mdp": True, "uniformized": True}
    whole = contents(qrgap.transition_graph(model, **settings))
    for module in ("qrgap.ctmc.graph", "qrgap.graphs.subgraph"):
        monkeypatch.setattr(f"{module}.BLOCK", 5)
    assert len(list(Request(model).graph(public.IN_A_FILE)[0].edges())) > 1
    qrgap.save_graph(model, path := tmp_path / f"g{extension}", **settings)
    assert contents(read(path)) == whole


def test_uniformized_probabilities_sum_to_1_and_keep_the_distribution():
    model = paper_model(expiry_rate=0.25, allow_empty=True)
    graph = qrgap.transition_graph(model, RULE, uniformized=True)
    assert graph.graph["uniform_rate"] > 2 + 1 + 0.25 * 6
    assert [total for _, total in graph.out_degree(weight="probability")] == [close(1)] * 14
    truth = exact(model, RULE).distribution
    expected = {state: float(truth.get(state, 0)) for state in graph}
    assert stationary(graph, "probability") == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("settings", [{"policy": RULE}, {"mdp": True}], ids=["rule", "mdp"])
@pytest.mark.parametrize("allow_empty", [False, True])
@pytest.mark.parametrize("window", [(2, 4), (None, 1), (5, None), (0, 99), (3, 3)])
def test_a_window_is_the_subgraph_on_its_stocks(window, allow_empty, settings):
    model = paper_model(allow_empty=allow_empty)
    whole = qrgap.transition_graph(model, **settings)
    part = qrgap.transition_graph(model, stock=window, **settings)
    kept = [state for state in whole if (window[0] or 0) <= state[0] <= (window[1] or 99)]
    assert contents(part) == contents(whole.subgraph(kept))
    assert part.graph["whole"] == (len(kept) == len(whole))


def test_a_window_may_be_typed_as_a_drawing_writes_it(cli, folder):
    flags = [*cli.flags(), "--policy=1,2000,5", "--output=g.json", "--stock"]
    cli.text("graph", *flags, "999 – 1,001")
    nodes = json.loads((folder / "g.json").read_text("utf-8"))["nodes"]
    assert {node["stock"] for node in nodes} == {999, 1000, 1001}
    assert "Give LOW..HIGH" in cli.refusal("graph", *flags, "1,5..20")


def test_a_window_without_edges_is_valid_json(tmp_path):
    model = paper_model(**EDGE_CASES["one available phase"])
    qrgap.save_graph(model, path := tmp_path / "g.json", RULE, stock=(5, 5))
    assert (len(read(path)), read(path).size()) == (1, 0)


@pytest.mark.parametrize(
    ("name", "start", "flags"),
    [
        ("g.svg", b"<?xml", ["--stock", "2..3"]),
        ("g.PNG", b"\x89PNG", ["--mdp", "--max-stock", "5"]),
        ("g.pdf", b"%PDF", ["--policy", "best-qr", "--no-top-up"]),
    ],
)
def test_drawings_need_no_graphviz(cli, folder, fixtures, name, start, flags, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert cli.text("graph", fixtures / "odd-names.toml", "--output", name, *flags) == ""
    assert (folder / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--stock", "5"], "Give LOW..HIGH"),
        (["--stock=-5"], "Give LOW..HIGH"),
        (["--stock", "5..2"], "highest stock is 2"),
        (["--stock", "50.."], "holds no state: stock runs from 1 to 4"),
        (["--mdp", "--policy", "best-qr"], "every action, and no policy"),
        (["--max-stock", "9"], "shapes the MDP"),
        (["--policy", "1,2,3", "--policy", "optimal"], "at most one --policy"),
        (["--policy", "1,4000000,0"], "8,000,000 states and up to 16,000,000 edges"),
        (["--mdp", "--max-stock", "9000"], f"up to {3 * 9000**2 + 4 * 9000 - 2:,} edges"),
        (["--mdp", "--max-stock", "30", "--output", "g.svg"], "limit for a drawing is 1,000"),
        (["--uniformized", "--output", "g.svg"], "A drawing shows rates"),
        (["--output", "g.txt"], "End the name with .graphml"),
    ],
)
def test_refusals(cli, folder, flags, words):
    assert words in cli.refusal("graph", *cli.flags(), "--output", "g.json", *flags)
    assert list(folder.iterdir()) == []


def test_networkx_refuses_what_it_cannot_hold():
    with pytest.raises(qrgap.InputError, match="limit for networkx is 1,000,000 edges"):
        qrgap.transition_graph(paper_model(), qrgap.QRPolicy(1, 250_001, 0))


def test_xml_refuses_a_name_that_it_cannot_hold(tmp_path):
    with pytest.raises(qrgap.InputError, match="control character"):
        qrgap.save_graph(ring(["a\x07", "b"]), tmp_path / "g.graphml")
    assert list(tmp_path.iterdir()) == []


def test_the_command_takes_the_extensions_that_are_written():
    assert command.EXTENSIONS == public.EXTENSIONS


@systems
def test_a_file_rebuilds_the_evaluated_distribution_and_the_least_cost(literal, cost, tmp_path):
    system = literal.system
    expected = qrgap.evaluate(system, "optimal").distribution
    for extension, weight in zip(READ_BY_NETWORKX, ["rate", "probability", "rate"], strict=True):
        graph = written(system, tmp_path / f"g{extension}", uniformized=weight != "rate")
        time, found = long_run(graph, weight)
        assert found == close(cost, 1e-7, 1e-8)
        for key, node in graph.nodes(data=True):
            share = expected[tuple(node[name] for name in system.variables)]
            assert time.get(key, 0) == close(share, abs=1e-7) == node["probability"]
            assert weight == "rate" or graph.out_degree(key, weight) == close(1)


@systems
def test_the_mdp_has_every_option_of_the_definition_and_marks_an_optimum(literal, cost, tmp_path):
    system, graph = literal.system, qrgap.transition_graph(literal.system, mdp=True)
    expected = Counter(
        (state, end, name, number, rate, steps, paid + more)
        for state, events in literal.events.items()
        for number, (name, rate, point, paid) in enumerate(events)
        for steps, (end, more) in literal.options[point].items()
    )
    actions = [action.name for action in system.actions]
    assert expected == Counter(
        (a, b, e["event"], e["event_number"], e["rate"], tuple(map(e.get, actions)), e["cost"])
        for a, b, e in graph.edges(data=True)
    )
    part = qrgap.transition_graph(system, mdp=True, likeliest=3)
    assert edges_of(part) == edges_of(graph.subgraph(part))
    graph.remove_edges_from([e[:3] for e in graph.edges(keys=True, data="optimal") if not e[3]])
    assert long_run(graph)[1] == close(cost, 1e-7, 1e-8)

    qrgap.save_graph(system, path := tmp_path / "g.gexf", mdp=True, uniformized=True)
    edges = ElementTree.parse(path).findall(".//{*}edge")
    keys = {(edge.attrib["source"], edge.attrib["target"], edge.attrib["kind"]) for edge in edges}
    assert len(keys) == expected.total() + len(graph)


@pytest.mark.parametrize("extension", READ_BY_NETWORKX)
def test_names_stay_text_and_overwrite_nothing(extension, tmp_path):
    graph = written(awkward_system(), tmp_path / f"g{extension}", uniformized=True)
    assert long_run(graph)[1] == close(qrgap.solve(awkward_system()).cost, 1e-8)
    names = (
        "probability (variable) (variable)",
        "probability (variable)",
        '=<"50%s"> & $x$',
        "width",
    )
    states = {tuple(map(node.get, names)) for node in graph.nodes.values()}
    assert states == set(qrgap.chain(awkward_system(), "optimal").states)
    edges = [edge for *_, edge in graph.edges(data=True)]
    assert {edge["event"] for edge in edges} == {"idle", "idle (event)", "<b>"}
    assert max(edge["cost (action)"] for edge in edges) == 3
    assert {edge["source (action)"] for edge in edges} == {0}


def test_graphviz_takes_any_names(tmp_path):
    if not shutil.which("dot"):
        pytest.skip("Graphviz is not installed.")
    qrgap.save_graph(awkward_system(), path := tmp_path / "g.dot")
    done = subprocess.run(["dot", "-Tdot_json", path], capture_output=True, check=True)
    assert not done.stderr
    nodes = json.loads(done.stdout)["objects"]
    assert {(n['=<"50%s"> & $x$'], n["width (variable)"]) for n in nodes} == {
        ("-1", "7"),
        ("0", "7"),
    }


def test_a_model_that_orders_from_both_suppliers_has_its_phases_by_name(tmp_path):
    model = paper_model()
    graph = written(model, tmp_path / "g.graphml", policy=both_suppliers())
    assert long_run(graph)[1] == close(qrgap.evaluate(model, both_suppliers()).cost, 1e-8)
    assert (graph.nodes["s3p1"]["phase"], graph.nodes["s3p1"]["available"]) == (
        "unavailable",
        False,
    )
    assert (2, 1) in {(e["primary"], e["secondary"]) for *_, e in graph.edges(data=True)}
    part = qrgap.transition_graph(model, both_suppliers(), window={"phase": "available"})
    assert list(part) == [(stock, "available") for stock in (1, 2, 3)]


@pytest.mark.parametrize("mdp", [False, True])
@pytest.mark.parametrize(
    ("model", "window", "kept"),
    [
        (paper_system(9), {"stock": (2, 4), "up": 1}, [(2, 1), (3, 1), (4, 1)]),
        (paper_system(9), {"stock": range(3), "up": (None, 0)}, [(1, 0), (2, 0)]),
        (
            paper_model(),
            {"phase": "unavailable", "stock": (3, 4)},
            [(n, "unavailable") for n in (3, 4)],
        ),
    ],
)
def test_a_window_and_the_likeliest_states_are_subgraphs(model, window, kept, mdp):
    whole = qrgap.transition_graph(model, mdp=mdp, uniformized=True)
    part = qrgap.transition_graph(model, mdp=mdp, uniformized=True, window=window)
    assert (list(part), part.graph["whole"]) == (kept, False)
    assert edges_of(part) == edges_of(whole.subgraph(kept))
    part = qrgap.transition_graph(model, mdp=mdp, uniformized=True, likeliest=3)
    shares = [sorted(dict(each.nodes(data="probability")).values()) for each in (part, whole)]
    assert shares[0] == shares[1][-3:]
    assert edges_of(part) == edges_of(whole.subgraph(part))


def test_the_command_takes_windows_and_a_count(cli, folder):
    flags = ["graph", *cli.flags(), "--output=g.json"]
    cli.text(*flags, "--window", "stock=2:", "--window=phase=unavailable", "--likeliest", "2")
    exact = qrgap.evaluate(paper_model(), "optimal").distribution
    best = sorted((2, 3, 4), key=lambda stock: exact[stock, "unavailable"])[1:]
    assert set(read(folder / "g.json")) == {f"s{stock}p1" for stock in best}
    for extra, words in [
        (["--window=stock"], "Give NAME=LOW:HIGH"),
        (["--window=stok=1:2"], 'Did you mean "stock"'),
        (["--window=phase=availble"], 'Did you mean "available"'),
        (["--window=stock=-3:-1"], "holds no state"),
        (["--window=stock=1", "--window=stock=2"], "twice"),
        (["--window=stock=1", "--stock=1..2"], "twice"),
        (["--likeliest=0"], "1 or more"),
    ]:
        assert words in cli.refusal(*flags, *extra)


def test_a_large_mdp_is_refused_before_memory_is_taken_and_a_window_on_it_is_not():
    system = paper_system()
    assert len(qrgap.transition_graph(system, mdp=True, window={"stock": (1, 10)})) == 20
    tracemalloc.start()
    try:
        with pytest.raises(qrgap.InputError, match=r"800 states and up to 2\d,\d+,\d+ edges"):
            qrgap.transition_graph(system, mdp=True)
        assert tracemalloc.get_traced_memory()[1] < 5 * 10**6
    finally:
        tracemalloc.stop()
    with pytest.raises(qrgap.InputError, match="leave max_stock out"):
        qrgap.transition_graph(system, mdp=True, max_stock=9)
