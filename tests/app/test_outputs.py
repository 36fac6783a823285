"""Text, JSON, files, exports and simulation, through the commands, for every kind of system.

The expected figures are the solver's, which other tests hold against the definitions.
"""

import json
import pickle
import re
import sys
import tomllib

import numpy as np
import pytest

import qrgap
from qrgap.ctmc.systems.kinds import record_of
from support import close
from support.exports import cost_of_chain, least_cost_of_drn, least_cost_of_npz, rows_of
from support.kinds import KINDS
from support.solved import KEYED, SYSTEMS, solved
from support.systems import two_levels

WITH_RULE = [kind for kind, system in KINDS.items() if record_of(system).rule is not None]
OTHER, NO_SEARCH = "--policy=other.json", "--no-best-qr"
each_extension = pytest.mark.parametrize("extension", ["toml", "json"])


@pytest.fixture(params=SYSTEMS)
def kind(request):
    return request.param


@pytest.fixture
def case(kind, write, monkeypatch):
    """What `solved` returns, with the system in the file `model` and the policy in other.json."""
    found = solved(kind)
    if kind in KEYED:
        qrgap.save_model(found.system, found.model)
    else:
        monkeypatch.setattr(sys, "path", [*sys.path])
        write(found.model, f"from support.kinds import KINDS\nsystem = KINDS[{kind!r}]")
    qrgap.save_policy(found.policy, "other.json")
    return found


def row(text, label):
    """Return the cells of the first row that starts with `label`, without that label."""
    line = next(line for line in text.splitlines() if re.match(rf"{label}.*  ", line))
    return re.split(r"\s{2,}", line)[1:]


def percent(cell):
    return float(cell.removesuffix("%")) / 100


# The text of solve.


def test_the_text_has_each_cost_the_gap_and_the_proved_bounds(cli, case):
    text, least = cli.text("solve", case.model, OTHER, NO_SEARCH, "--explain"), case.optimal.cost
    cost, excess, gap, _, *service = row(text, "other.json")
    assert float(row(text, "optimal")[0]) == close(least, 1e-8)
    assert float(cost) == close(case.other.cost, 1e-8)
    assert float(excess) == close(case.other.cost - least, 1e-5)
    assert percent(gap) == close(case.other.cost / least - 1, 1e-4)
    low, high = re.search(r"Proved: the optimal cost is between (\S+) and (\S*\d)", text).groups()
    assert float(low) <= case.optimal.lower_bound <= case.optimal.upper_bound <= float(high)
    assert bool(service) == case.record.can_run_out
    if service:
        assert percent(service[0]) == close(case.other.fill_rate, 1e-5)
        assert float(service[1]) == close(case.other.stock_out_cost, 1e-5)


def test_the_text_states_just_the_assumptions_that_bind(cli, case):
    text, keys = cli.text("solve", case.model, NO_SEARCH), case.record.keys or {}
    assert [each for each in case.record.assumptions if each not in text] == []
    has_lead_time = "primary_lead_time" in keys or "secondary_lead_time" in keys
    is_one_at_a_time = "review_period" not in keys or "orders_in_transit" in keys
    assert ("at most one order in transit" in text) == (has_lead_time and is_one_at_a_time)
    assert ("knows the stage that an order" in text) == ("lead_time_stages" in keys)
    assert ("does not draw lots" in text) == ("fill_rate_target" in keys)
    assert "in effect never" not in text


# JSON results.


def test_json_has_every_bit_of_the_costs_and_parts_that_add_up(cli, case):
    result = cli.json("solve", case.model, OTHER, NO_SEARCH, "--explain")
    assert (result["format"], result["version"]) == ("qrgap.result", case.record.file_version)
    for key in ("cost", "lower_bound", "upper_bound"):
        assert result["optimal"][key] == getattr(case.optimal, key)
    (entry,) = result["policies"]
    assert entry["cost"] == close(case.other.cost, 1e-12)
    assert entry["gap_bounds"][0] <= entry["gap"] <= entry["gap_bounds"][1]
    assert entry["gap"] == close(case.other.cost / case.optimal.cost - 1, 1e-6)
    for key in ("fill_rate", "stock_out_cost", "means", "action_rates", "unit_rates"):
        assert entry[key] == pytest.approx(getattr(case.other, key))
    costs = [v for key, v in entry["parts"].items() if not re.search("^mean_|_order_rate$", key)]
    assert sum(costs) == close(entry["cost"])
    assert sum(entry["explanation"]["by_kind"].values()) == close(entry["excess_cost"], 1e-6)


@pytest.mark.parametrize("kind", WITH_RULE)
def test_the_rule_that_is_found_is_reported_and_saved(cli, case):
    options = f"--policy={case.record.rule}", "--save-policy=rule.toml"
    result = cli.json("solve", case.model, *options)
    entry = result["best_qr"] or result["rule"]
    cost = qrgap.evaluate(case.system, qrgap.load_policy("rule.toml")).cost
    assert entry["cost"] == result["policies"][0]["cost"] == close(cost)
    assert entry["gap"] == close(cost / case.optimal.cost - 1, abs=1e-8)


# Model and policy files.


@each_extension
@pytest.mark.parametrize("kind", KEYED)
def test_a_model_comes_back_from_its_file(folder, kind, extension):
    system, path = SYSTEMS[kind], folder / f"a.{extension}"
    qrgap.save_model(system, path)
    assert qrgap.load_model(path) == system == pickle.loads(pickle.dumps(system))
    document = (json.loads if extension == "json" else tomllib.loads)(path.read_text("utf-8"))
    assert (document["version"] == 1) == (kind == "paper")


@pytest.mark.parametrize("kind", [kind for kind in SYSTEMS if kind not in KEYED])
def test_a_system_of_functions_has_no_model_file(folder, kind):
    with pytest.raises(qrgap.InputError, match="Keep the Python file"):
        qrgap.save_model(SYSTEMS[kind], "a.toml")
    assert not list(folder.iterdir())


def test_the_model_and_the_optimal_policy_come_back_from_a_result_or_a_file(cli, write, case):
    result = cli.json("solve", case.model, NO_SEARCH, "--save-policy=best.toml")
    write("result.json", result)
    if case.record.keys is not None:
        assert qrgap.load_model("result.json") == case.system
    # Of a mixture, only the first policy is saved.
    cost = case.optimal.mixture[0].cost if case.optimal.mixture else case.optimal.cost
    for path in ("result.json", "best.toml"):
        assert qrgap.evaluate(case.system, qrgap.load_policy(path)).cost == close(cost, 1e-8)


# Exports.


@pytest.mark.parametrize("form", [(), ("--unit-steps",)], ids=["whole", "unit steps"])
def test_the_exported_mdp_has_the_optimal_cost(cli, folder, case, form):
    said = cli("export", case.model, "--output=a.npz", *form).err
    with np.load("a.npz") as file:
        rebate = float(file.get("rebate", 0))
        assert file["qrgap_version"] == case.record.file_version
        assert str(file.get("notes", "")) in said
        assert "fill_rate_target" not in json.loads(str(file["model"]))
    assert [each for each in case.record.assumptions if each not in said] == []
    assert (rebate > 0) == (case.record.fill_rate_target is not None)
    assert least_cost_of_npz(folder / "a.npz") - rebate == close(case.optimal.cost, 1e-6)
    if form:  # With whole actions it takes seconds to read.
        cli.text("export", case.model, "--output=a.drn", *form)
        assert least_cost_of_drn(folder / "a.drn") - rebate == close(case.optimal.cost, 1e-6)


def test_the_exported_chain_has_the_policys_cost(cli, folder, case):
    for name in ("a.csv", "a.mtx"):
        assert cli.text("export", case.model, OTHER, "--output", name) == ""
    assert cost_of_chain(folder / "a.csv", folder / "a.mtx") == close(case.other.cost, 1e-8)
    said = cli("export", case.model, "--output=best.csv").err
    assert ("This is the first" in said) == (len(case.optimal.mixture) > 1)


# Simulation.


def test_a_simulation_finds_the_exact_cost_and_writes_its_path(cli, folder, case):
    horizon = 30_000 / sum(case.other.action_rates.values())  # The time for so many orders.
    options = OTHER, f"--horizon={horizon:.2g}", "--path=path.csv", "--path-rows=50"
    run = cli.json("simulate", case.model, *options)
    assert (run["format"], run["version"]) == ("qrgap.simulation", case.record.file_version)
    assert abs(run["cost"] - case.other.cost) < 5 * run["standard_error"] < 0.2 * case.other.cost
    (entry,) = run["policies"]
    assert qrgap.load_policy("other.json").to_dict() == entry["policy"]
    if case.record.can_run_out:
        assert entry["fill_rate"] == close(case.other.fill_rate, abs=0.02)
    path = rows_of(folder / "path.csv")
    times = [float(step["time"]) for step in path]
    assert [step["policy"] for step in path] == ["other.json"] * 50
    assert times == sorted(times) and times[-1] > 0
    shown = row(cli.text("simulate", case.model, *options), "other.json")[0]
    assert float(shown) == close(run["cost"], abs=run["standard_error"])


def test_every_result_names_its_ranges_and_the_end_that_is_reached():
    found = solved("system")
    result = qrgap.compare(found.system, [found.policy])
    best = qrgap.best_in_class(found.system, two_levels, {"level": [19, 20], "q2": 25})
    explained = qrgap.explain(found.system, found.policy), qrgap.explain(found.system, "optimal")
    shown = [result, result.optimal, result.policies[0], best, *explained]
    texts = [*map(str, shown), *(each._repr_html_() for each in shown)]
    for text in (*texts, json.dumps(qrgap.result_dict(result))):
        assert "within these ranges: stock 0 to 30, up 0 to 1" in text
        assert "reaches the end of a range (stock = 30)" in text
