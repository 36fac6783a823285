"""Other tools load the exports and reach our cost."""

import json
import math
import warnings

import numpy as np
import pytest
from scipy import io, sparse

import qrgap
from qrgap.io.writing.rows import text_cell
from qrgap.mdp.engines import engine_for
from qrgap.mdp.general.engine import GeneralEngine
from qrgap.mdp.iteration import Settings
from qrgap.validation.peers import solvers as peers
from support import close, exact, linear_program, paper_model, random_model, seeds
from support.exports import cost_of_chain, least_cost_of_drn, least_cost_of_npz, rows_of
from support.systems import paper_system
from support.written import awkward_system, both_suppliers, solvable_systems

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


# Systems of the user's own, against their literal definitions.

RANDOM_SYSTEMS = solvable_systems(seeds(40))
systems = pytest.mark.parametrize(
    ("literal", "cost"), RANDOM_SYSTEMS.values(), ids=list(RANDOM_SYSTEMS)
)


def shelf(top, most, fixed_cost=9):
    return qrgap.System(
        variables={"stock": range(top + 1)},
        events=[qrgap.Event("demand", rate=8, to=lambda s: {"stock": s.stock - 1})],
        actions=[qrgap.Action("buy", {"stock": 1}, True, fixed_cost, 0.5, most)],
        cost_rate=lambda s: s.stock,
        rests=lambda s: s.stock >= 1,
    )


@forms
@systems
def test_the_exported_mdp_has_the_least_cost_of_the_definition(literal, cost, unit_steps, tmp_path):
    for name, solver in (("m.npz", least_cost_of_npz), ("m.drn", least_cost_of_drn)):
        qrgap.export(literal.system, tmp_path / name, unit_steps=unit_steps)
        assert solver(tmp_path / name) == close(cost, 1e-6, 1e-7)


@forms
@pytest.mark.parametrize("fixed_cost", [0.5, 1, 2, 9])
@pytest.mark.parametrize("most", [1, 2, 3, 5, 7, None])
def test_an_order_keeps_to_its_most_wherever_the_blocks_fall(
    most, fixed_cost, unit_steps, tmp_path
):
    expected = min(8 * fixed_cost / q + 4 + (q + 1) / 2 for q in range(1, (most or 14) + 1))
    for top in (14, 15, 17):
        qrgap.export(shelf(top, most, fixed_cost), tmp_path / "m.npz", unit_steps=unit_steps)
        assert least_cost_of_npz(tmp_path / "m.npz") == close(expected, 1e-7)


def test_unit_steps_are_linear_in_the_states_whatever_the_most():
    for top in (100, 1000):
        finite = engine_for(shelf(top, top // 3)).optimize(Settings()).finite(np.inf, None)
        mdp = finite.explicit(True)
        assert len(mdp.cell) <= finite.unit_states() <= 4 * top + 3
        assert mdp.rectangular()[0].nnz <= 32 * (top + 1)


@forms
def test_pymdptoolbox_reaches_the_cost_whatever_the_names(unit_steps, tmp_path):
    pytest.importorskip("mdptoolbox.mdp")
    system, path = awkward_system(), tmp_path / "m.npz"
    qrgap.export(system, path, unit_steps=unit_steps)
    with np.load(path) as file, warnings.catch_warnings(action="ignore"):
        costs = -file["reward"] * file["step_rate"]
        assert file["variable_names"].tolist() == list(system.variables)
        assert ("add 1 cost" if unit_steps else "3 cost") in file["action_labels"]
        found = peers.by_toolbox(sparse.load_npz(path), costs, 100_000)
    assert found == close(qrgap.solve(system).cost, 1e-6)


@pytest.mark.parametrize("seed", seeds(6))
def test_a_box_with_a_cap_keeps_the_optimum_that_has_no_ceiling(seed):
    model = random_model(seed)
    finite, cost = (
        GeneralEngine(model).optimize(Settings()).finite(np.inf, None),
        qrgap.solve(model).cost,
    )
    assert finite.graph().cost == close(cost, 1e-7, 1e-8)
    for mdp in map(finite.explicit, (False, True)):
        found = peers.by_highs(mdp.moves[mdp.row], mdp.cost * mdp.step_rate, mdp.starts)
        assert found == close(cost, 1e-6, 1e-7)


@forms
def test_storm_reads_the_file_whatever_the_names(unit_steps, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    qrgap.export(awkward_system(), tmp_path / "m.drn", unit_steps=unit_steps)
    (question,) = stormpy.parse_properties('R{"cost"}min=? [LRA]')
    found = stormpy.model_checking(stormpy.build_model_from_drn(str(tmp_path / "m.drn")), question)
    assert float(found[0]) == close(qrgap.solve(awkward_system()).cost, 1e-5)


def exported_chain(model, policy, folder):
    """Return the .csv's rows and its cost, having checked it against the .mtx."""
    for name in ("c.csv", "c.mtx"):
        qrgap.export(model, folder / name, policy)
    return rows_of(folder / "c.csv"), cost_of_chain(folder / "c.csv", folder / "c.mtx")


@systems
def test_the_table_holds_the_policy_and_agrees_with_the_generator(literal, cost, tmp_path):
    rows, found = exported_chain(literal.system, None, tmp_path)
    assert found == close(cost, 1e-7, 1e-8)
    actions = [action.name for action in literal.system.actions]
    by_state = {tuple(int(row[name]) for name in literal.names): row for row in rows}
    states, generator, _ = literal.chain(lambda p, _: tuple(int(by_state[p][a]) for a in actions))
    assert [by_state[state]["state"] for state in states] == [
        str(n + 1) for n in range(len(states))
    ]
    assert io.mmread(tmp_path / "c.mtx").toarray() == pytest.approx(generator)


def test_the_table_keeps_names_apart_and_lists_events_that_matter(tmp_path):
    rows, cost = exported_chain(awkward_system(), None, tmp_path)
    assert cost == close(qrgap.solve(awkward_system()).cost, 1e-8)
    assert {"probability (variable) (variable)", '\'=<"50%s"> & $x$', "cost"} < set(rows[0])
    rows, _ = exported_chain(paper_model(), both_suppliers(), tmp_path)
    assert ("0", "available", "2", "1") in {
        (row["stock"], row["phase"], row["primary"], row["secondary"]) for row in rows
    }
    topped = qrgap.FunctionPolicy(
        lambda s: {
            "secondary": (s.event == "demand") * (s.stock == 0) * 2,
            "primary": (s.event == "recovery") * (s.stock == 1),
        }
    )
    rows, _ = exported_chain(paper_system(2), topped, tmp_path)
    assert [(r["state"], r["event"]) for r in rows if r["primary"] == "1"] == [("", "recovery")]


def test_too_many_whole_actions_are_refused_with_the_remedy(tmp_path):
    with pytest.raises(qrgap.InputError, match=r"ways to act.* Use unit steps"):
        qrgap.export(paper_system(600), tmp_path / "m.npz")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("unit_steps", [False, True])
def test_actions_count_units_and_the_edge_of_the_box_is_named(folder, unit_steps):
    model = paper_model(lost_sale_cost=9, secondary_lead_time=0.1, pack_size=3)
    assert "are discarded" in qrgap.export(model, "a.npz", unit_steps=unit_steps)
    with np.load("a.npz") as file:
        words = " ".join(file["action_labels"]).split()
    assert math.gcd(*(int(word) for word in words if word.isdigit())) == 3
