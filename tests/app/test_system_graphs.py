"""Graphs of any system, against its literal definition and through other programs' readers."""

import json
import shutil
import subprocess
import tracemalloc
from collections import Counter
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

import qrgap
from support import close, paper_model, seeds
from support.systems import paper_system
from support.written import awkward_system, both_suppliers, solvable_systems

SYSTEMS = solvable_systems(seeds(25))
systems = pytest.mark.parametrize(("literal", "cost"), SYSTEMS.values(), ids=list(SYSTEMS))
READERS = {
    ".graphml": nx.read_graphml,
    ".gexf": nx.read_gexf,
    ".json": lambda path: nx.node_link_graph(json.loads(path.read_bytes()), edges="edges"),
}


def written(model, path, **settings):
    qrgap.save_graph(model, path, **settings)
    return READERS[path.suffix](path)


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


@systems
def test_a_file_rebuilds_the_evaluated_distribution_and_the_least_cost(literal, cost, tmp_path):
    system = literal.system
    expected = qrgap.evaluate(system, "optimal").distribution
    for extension, weight in zip(READERS, ["rate", "probability", "rate"], strict=True):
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


@pytest.mark.parametrize("extension", READERS)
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
    assert set(READERS[".json"](folder / "g.json")) == {f"s{stock}p1" for stock in best}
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


@pytest.mark.parametrize("model", [paper_system(9), paper_model(), awkward_system()], ids=range(3))
def test_a_drawing_shows_the_likeliest_states_with_their_probabilities(model, tmp_path):
    shares = np.sort(qrgap.evaluate(model, "optimal").distribution.array, axis=None)[-4:]
    figure = qrgap.plot_graph(model, likeliest=4)
    assert Counter(t.get_text() for t in figure.axes[0].texts) == Counter(
        f"{p:.1%}" for p in shares
    )
    assert f"4 of its states, which take {shares.sum():.1%}" in figure.axes[0].get_title()
    figure.savefig(tmp_path / "g.svg")
