"""Exports of any system: other solvers reach the least cost of its literal definition."""

import csv
import warnings

import numpy as np
import pytest
from scipy import io, sparse

import qrgap
from qrgap.mdp.engines import engine_for
from qrgap.mdp.general.engine import GeneralEngine
from qrgap.mdp.iteration import Settings
from qrgap.validation.peers import solvers as peers
from qrgap.validation.peers.crosscheck import crosscheck
from support import close, paper_model, random_model, seeds
from support.systems import paper_system
from support.written import awkward_system, both_suppliers, solvable_systems

SYSTEMS = solvable_systems(seeds(40))
systems = pytest.mark.parametrize(("literal", "cost"), SYSTEMS.values(), ids=list(SYSTEMS))
forms = pytest.mark.parametrize("unit_steps", [False, True], ids=["whole", "unit steps"])


def by_program(path):
    """Return the least cost of an .npz file by a linear program."""
    with np.load(path) as file:
        costs = -file["reward"] * file["step_rate"]
    stacked, (states, actions) = sparse.load_npz(path), costs.shape
    assert stacked.data.min() > 0
    assert np.abs(stacked.sum(axis=1) - 1).max() < 1e-14
    by_state = np.arange(costs.size).reshape(actions, states).T.ravel()
    return peers.by_highs(stacked[by_state], costs.ravel(), actions * np.arange(states + 1))


def by_text(path):
    """Return the least cost of a .drn file, read by the format's layout."""
    starts, costs, entries = [], [], []
    for words in map(str.split, path.read_text("ascii").split("@model\n")[1].splitlines()):
        if words[0] == "state":
            starts.append(len(costs))
        elif words[0] == "action":
            costs.append(float(words[2].strip("[]")))
        elif words[0].isdigit():
            entries.append((len(costs) - 1, int(words[0]), float(words[2])))
    rows, columns, chances = zip(*entries, strict=True)
    moves = sparse.csr_matrix((chances, (rows, columns)), (len(costs), len(starts)))
    return peers.by_highs(moves, np.array(costs), np.array([*starts, len(costs)]))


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
    for name, solver in (("m.npz", by_program), ("m.drn", by_text)):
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
        assert by_program(tmp_path / "m.npz") == close(expected, 1e-7)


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


def test_crosscheck_takes_a_system(monkeypatch):
    monkeypatch.setattr(peers, "PEERS", {"HiGHS": peers.PEERS["HiGHS"]})
    found = crosscheck(shelf(14, 5))
    assert found.passed
    assert found.peers[0].cost == close(8 * 9 / 5 + 4 + 3, 1e-7)


def table(model, policy, folder):
    """Return the .csv's rows and its cost, having checked it against the .mtx."""
    for name in ("c.csv", "c.mtx"):
        qrgap.export(model, folder / name, policy)
    with (folder / "c.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    shares, rates = np.array(
        [(r["probability"], r["cost_rate"]) for r in rows if r["state"]], float
    ).T
    assert np.abs(shares @ io.mmread(folder / "c.mtx").toarray()).max() < 1e-7
    return rows, shares @ rates


@systems
def test_the_table_holds_the_policy_and_agrees_with_the_generator(literal, cost, tmp_path):
    rows, found = table(literal.system, None, tmp_path)
    assert found == close(cost, 1e-7, 1e-8)
    actions = [action.name for action in literal.system.actions]
    by_state = {tuple(int(row[name]) for name in literal.names): row for row in rows}
    states, generator, _ = literal.chain(lambda p, _: tuple(int(by_state[p][a]) for a in actions))
    assert [by_state[state]["state"] for state in states] == [
        str(n + 1) for n in range(len(states))
    ]
    assert io.mmread(tmp_path / "c.mtx").toarray() == pytest.approx(generator)


def test_the_table_keeps_names_apart_and_lists_events_that_matter(tmp_path):
    rows, cost = table(awkward_system(), None, tmp_path)
    assert cost == close(qrgap.solve(awkward_system()).cost, 1e-8)
    assert {"probability (variable) (variable)", '\'=<"50%s"> & $x$', "cost"} < set(rows[0])
    rows, _ = table(paper_model(), both_suppliers(), tmp_path)
    assert ("0", "available", "2", "1") in {
        (row["stock"], row["phase"], row["primary"], row["secondary"]) for row in rows
    }
    topped = qrgap.FunctionPolicy(
        lambda s: {
            "secondary": (s.event == "demand") * (s.stock == 0) * 2,
            "primary": (s.event == "recovery") * (s.stock == 1),
        }
    )
    rows, _ = table(paper_system(2), topped, tmp_path)
    assert [(r["state"], r["event"]) for r in rows if r["primary"] == "1"] == [("", "recovery")]


def test_too_many_whole_actions_are_refused_with_the_remedy(tmp_path):
    with pytest.raises(qrgap.InputError, match=r"ways to act.* Use unit steps"):
        qrgap.export(paper_system(600), tmp_path / "m.npz")
    assert list(tmp_path.iterdir()) == []
