"""Other tools load the exports and reach our cost."""

import csv
import json

import numpy as np
import pytest
from scipy import io, sparse

import qrgap
from qrgap.io.writing.rows import text_cell
from support import close, exact, linear_program, paper_model, random_model, seeds

NAMES = ["=1+1", 'Héparine, "é"\n<&>', "007"]
ODD = paper_model(
    phases=[
        {"name": NAMES[0], "available": True, "rates": {NAMES[1]: 1}},
        {"name": NAMES[1], "available": True, "rates": {NAMES[2]: 3}},
        {"name": NAMES[2], "available": False, "demand_rate": 4, "rates": {NAMES[0]: 1}},
    ],
    expiry_rate=0.25,
    waste_cost=2,
    primary_fixed_cost=1.5,
    secondary_unit_cost=0.5,
    allow_empty=True,
    name="two\nlines",
)
MODELS = [paper_model(), ODD, *map(random_model, seeds(6, 60))]
forms = pytest.mark.parametrize("unit_steps", [False, True])
models = pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def optimum(model):
    return close(linear_program(model, min(25, model.capacity or 25)), 1e-5, 1e-7)


def toolbox(path):
    mdp = pytest.importorskip("mdptoolbox.mdp")
    with np.load(path, allow_pickle=False) as file:
        data = dict(file)
    stacked, states = sparse.load_npz(path), len(data["state_labels"])
    matrices = [stacked[i : i + states] for i in range(0, stacked.shape[0], states)]
    solver = mdp.RelativeValueIteration(matrices, data["reward"], 1e-10, 10**5)
    solver.run()
    assert solver.iter < 10**5
    assert data["allowed"][range(states), solver.policy].all()
    actions = data["action_labels"][list(solver.policy)]
    policy = dict(zip(data["state_labels"], actions, strict=True))
    return -solver.average_reward * data["step_rate"], policy, data


def storm(path):
    stormpy = pytest.importorskip("stormpy")
    model = stormpy.build_model_from_drn(str(path))
    (question,) = stormpy.parse_properties('R{"cost"}min=? [LRA]')
    return float(stormpy.model_checking(model, question)[0])


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@forms
@models
def test_pymdptoolbox_reaches_our_cost(model, unit_steps, folder):
    qrgap.export(model, "a.npz", unit_steps=unit_steps)
    cost, _, data = toolbox("a.npz")
    assert cost == optimum(model)
    assert cost == close(qrgap.solve(model).cost, 1e-6, 1e-7)
    assert qrgap.Model(**json.loads(data["model"].item())) == model


@forms
@models
def test_storm_reaches_our_cost(model, unit_steps, folder):
    qrgap.export(model, "a.drn", unit_steps=unit_steps)
    assert storm("a.drn") == optimum(model)


def test_the_labels_turn_the_toolbox_policy_into_ours(folder):
    qrgap.export(ODD, "a.NPZ")
    ours, (_, policy, data) = qrgap.solve(ODD).policy, toolbox("a.NPZ")
    for stock, phase in zip(data["stock"], data["phase_names"][data["phase"]], strict=True):
        order = ours.order(stock, phase)
        assert policy[f"{stock}, {phase}"] == (f"up to {order.up_to}" if order else "wait")


def test_files_of_version_1_are_still_what_is_written(folder, fixtures):
    model = paper_model(capacity=3)
    for name in ("mdp-v1.npz", "mdp-v1.drn", "generator-v1.mtx"):
        qrgap.export(model, name)
    assert (folder / "mdp-v1.drn").read_text() == (fixtures / "mdp-v1.drn").read_text()
    new, old = (io.mmread(home / "generator-v1.mtx").toarray() for home in (folder, fixtures))
    assert (new == old).all()
    with np.load("mdp-v1.npz") as new, np.load(fixtures / "mdp-v1.npz") as old:
        assert all(np.array_equal(new[key], old[key]) for key in old)


@pytest.mark.parametrize("model", MODELS[:2], ids=["paper", "odd"])
def test_the_generator_and_the_table_give_the_exact_distribution_and_cost(cli, folder, model):
    qrgap.save_model(model, "model.json")
    for name in ("a.mtx", "a.csv"):
        assert cli.text("export", "model.json", "--policy=3,7,2", "--output", name) == ""
    truth, generator = exact(model, qrgap.QRPolicy(3, 7, 2)), io.mmread("a.mtx").toarray()
    rows = [row for row in rows_of(folder / "a.csv") if row["state"]]
    assert [int(row["state"]) for row in rows] == list(range(1, len(generator) + 1))
    chance, costs, values = (
        np.array([float(row[key]) for row in rows])
        for key in ("probability", "cost_rate", "relative_value")
    )
    states = [(int(row["stock"]), row["phase"].removeprefix("'")) for row in rows]
    assert chance == pytest.approx([float(truth.distribution.get(s, 0)) for s in states])
    assert np.abs(chance @ generator).max() < 1e-12
    assert costs + generator @ values == pytest.approx(float(truth.cost))


def test_the_table_holds_every_order_with_the_forced_ones_and_the_top_up(folder):
    qrgap.export(paper_model(), "a.csv", qrgap.QRPolicy(2, 4, 1))
    keys = "stock", "phase", "order_up_to", "supplier", "order_up_to_on_recovery"
    rows = [tuple(row[key] for key in keys) for row in rows_of(folder / "a.csv")]
    assert [row for row in rows if any(row[2:])] == [
        ("0", "available", "3", "primary", ""),
        ("0", "unavailable", "4", "secondary", ""),
        ("1", "available", "3", "primary", ""),
        ("2", "available", "", "", "3"),
    ]


def test_phase_names_stay_text_in_a_spreadsheet(folder):
    qrgap.export(ODD, "a.csv")
    assert [row["phase"] for row in rows_of(folder / "a.csv")[:3]] == ["'=1+1", NAMES[1], "'007"]
    assert (folder / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    for name in ("+a", "-a", "@a", " =a", "\ta", "1-2", "TRUE", "#N/A", "'a"):
        assert text_cell(name) == f"'{name}"


def test_the_ceiling_is_stated_and_never_passes_the_capacity(cli):
    needed = max(row.up_to for row in qrgap.solve(paper_model()).policy.orders)
    run = cli("export", *cli.flags(), "--output=a.npz", "--max-stock=40")
    assert f"stock up to 40. That suffices: the optimal policy needs {needed}." in run.err
    cli.text("export", *cli.flags(capacity=3), "--output=a.npz", "--max-stock=40")
    with np.load("a.npz") as data:
        assert data["stock"].max() == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--output=a.txt"], "End the name with .npz, .drn, .mtx or .csv"),
        (["--output=no/a.csv"], "no folder"),
        (["--output=a.npz", "--max-stock=2"], "the optimal policy orders up to"),
        (["--output=a.drn", "--max-stock=5000"], "10,002 states, 5,001 actions"),
        (["--output=a.drn", "--max-stock=5000"], "Use --unit-steps"),
        (["--output=a.npz", "--policy=1,2,3"], "no policy"),
        (["--output=a.csv", "--unit-steps"], "one policy's chain"),
        (["--output=a.csv", "--policy=1,2,3", "--policy=1,2,4"], "at most one"),
        (["--output=a.mtx", "--policy=1,4000000,3"], "8,000,000 states"),
    ],
)
def test_a_refusal_leaves_no_file(cli, folder, arguments, words):
    assert words in cli.refusal("export", *cli.flags(), *arguments)
    assert not list(folder.iterdir())
