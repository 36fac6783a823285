"""Files of policies that are functions, or tables by state."""

import json
import tomllib

import pytest

import qrgap
from qrgap import FunctionPolicy, StatePolicy
from qrgap.io.formats import policies
from support import paper_model

MODEL = paper_model()
TABLE = StatePolicy(
    {"stock": [0, 0, 1], "phase": ["available", "unavailable", "available"]},
    {"primary": [2, 0, 4], "secondary": [1, 3, 0]},
    ["demand", "demand", "recovery"],
)
each_extension = pytest.mark.parametrize("extension", ["toml", "json"])


def both(s):
    empty = s.stock == 0
    return {
        "primary": 2 * (empty & s.available) + 4 * (s.recovered & (s.stock == 1)),
        "secondary": empty * (3 - 2 * s.available),
    }


def test_the_stored_file_loads_and_is_what_is_written_today(fixtures, tmp_path):
    stored = fixtures / "policy-states-v2.toml"
    assert qrgap.load_policy(stored) == TABLE
    qrgap.save_policy(TABLE, path := tmp_path / "a.toml")
    assert tomllib.loads(path.read_text()) == tomllib.loads(stored.read_text())


@each_extension
def test_a_function_is_saved_as_its_table(tmp_path, extension):
    qrgap.save_policy(FunctionPolicy(both), path := tmp_path / f"a.{extension}", MODEL)
    assert sorted(map(str, qrgap.load_policy(path))) == sorted(map(str, TABLE))


@pytest.mark.parametrize(
    "policy", [FunctionPolicy(lambda s: {"secondary": 3 * (s.stock == 0)}), "best-qr", qrgap.solve]
)
def test_a_function_or_a_name_needs_the_model_and_may_stay_at_version_1(tmp_path, policy):
    with pytest.raises(qrgap.InputError, match=r"save_policy\(policy, path, model\)"):
        qrgap.save_policy(policy, path := tmp_path / "a.json")
    assert not path.exists()
    qrgap.save_policy(policy, path, MODEL)
    assert json.loads(path.read_text())["version"] == 1
    cost = qrgap.evaluate(MODEL, qrgap.load_policy(path)).cost
    assert cost == pytest.approx(qrgap.evaluate(MODEL, policy).cost)


@each_extension
def test_names_stay_as_they_are(tmp_path, extension):
    odd = StatePolicy({"Kind": [1], "a.b c": [-2], "phase": [3]}, {"Kind": [4], "é": [0]}, ["007"])
    qrgap.save_policy(odd, path := tmp_path / f"a.{extension}")
    assert qrgap.load_policy(path) == odd


@pytest.mark.parametrize("version", [1, 2])
def test_it_loads_from_a_result(write, version):
    result = {"format": "qrgap.result", "version": version, "optimal": {"policy": TABLE.to_dict()}}
    assert qrgap.load_policy(write("result.json", result)) == TABLE


def test_the_commands_take_the_file(cli, fixtures, tmp_path):
    qrgap.save_model(MODEL, model := tmp_path / "model.toml")
    given = model, "--policy", fixtures / "policy-states-v2.toml"
    exact = cli.json("solve", *given)["policies"][0]["cost"]
    assert exact == pytest.approx(qrgap.evaluate(MODEL, FunctionPolicy(both)).cost)
    run = cli.json("simulate", *given, "--horizon", "1e4")
    assert abs(run["cost"] - exact) < 4 * run["standard_error"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"actions": {"primary": [2, True, 4]}}, "row 2 is .*whole number"),
        ({"actions": {"primary": [2, 0, 4.5]}}, "row 3 is 4.5"),
        ({"actions": {"primary": [2, 0]}}, "differ in length"),
        ({"actions": [1]}, "a table of lists"),
        ({"events": "demand"}, "Give a list"),
        ({"events": ["demand", None, "demand"]}, "Give a name"),
        ({"event": []}, "unknown key"),
    ],
)
def test_a_bad_table_is_refused(write, change, words):
    with pytest.raises(qrgap.InputError, match=rf"a\.json: .*{words}"):
        qrgap.load_policy(write("a.json", TABLE.to_dict() | change))


def test_no_file_is_written_that_is_too_large_to_load(tmp_path, monkeypatch):
    monkeypatch.setattr(policies, "MAX_BYTES", 900)
    long = StatePolicy({"stock": range(100)}, {"buy": [1] * 100})
    with pytest.raises(qrgap.InputError, match=r"as \.json"):
        qrgap.save_policy(long, tmp_path / "a.toml")
    qrgap.save_policy(long, tmp_path / "a.json")
    assert qrgap.load_policy(tmp_path / "a.json") == long
