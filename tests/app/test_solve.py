"""``qrgap solve``: ways to give a model and a policy, and the JSON that it prints."""

import json
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from support import EDGE_CASES, REFERENCE, close, exact, paper_model

TOML = """
demand_rate = 144
disruption_rate = 1
recovery_rate = 12
holding_cost = 1
secondary_fixed_cost = 10
"""
SMALL, MEDIUM = REFERENCE["paper_model"][:2]


def numbers(entry):
    return entry["q1"], entry["q2"], entry["r1"]


def test_flags_toml_and_json_give_the_same_result(cli, write):
    result = cli.json("solve", *cli.flags(**SMALL["model"]))
    assert result["optimal"]["cost"] == close(SMALL["optimal_cost"])
    assert cli.json("solve", write("a.toml", TOML)) == result
    assert cli.json("solve", write("a.json", SMALL["model"])) == result
    assert cli.json("solve", write("saved.json", result)) == result


def test_flags_win_over_the_file(cli, write):
    result = cli.json("solve", write("a.toml", TOML), *cli.flags(**MEDIUM["model"]))
    assert result["optimal"]["cost"] == close(MEDIUM["optimal_cost"])


def test_flags_of_zero_false_and_none_win_too(cli, write):
    path = write("a.toml", TOML + "allow_empty = true\ncapacity = 5")
    assert cli.json("solve", path)["model"]["allow_empty"] is True
    result = cli.json("solve", path, "--disruption-rate=0", "--no-allow-empty", "--capacity=none")
    assert result["optimal"]["cost"] == close(1)
    assert "capacity" not in result["model"]


def test_flags_complete_or_mend_a_file(cli, write):
    path = write("a.toml", TOML.replace("144", "-1").replace("holding_cost = 1", ""))
    result = cli.json("solve", path, "--demand_rate", "144", "--Holding-Cost", "1,0")
    assert result["optimal"]["cost"] == close(SMALL["optimal_cost"])


def test_phases_may_be_inline_toml(cli):
    phases = '[{name="a", available=true, rates={b=1}}, {name="b", available=false, rates={a=1}}]'
    assert cli.json("solve", *cli.flags(phases=phases))["optimal"]["cost"] == close(101 / 22)


@pytest.mark.parametrize("entry", REFERENCE["extensions"])
def test_json_keeps_its_contract_and_the_reference_values(cli, entry):
    rules = entry.get("rules", [])
    options = [f"--policy={q1},{q2},{r1}" for q1, q2, r1 in map(numbers, rules)]
    result = cli.json("solve", *cli.flags(**entry["model"]), *options)
    assert (result["format"], result["version"]) == ("qrgap.result", 1)
    assert qrgap.Model(**result["model"]) == qrgap.Model(**entry["model"])
    optimal, best, least = result["optimal"], result["best_qr"], entry["optimal_cost"]
    assert optimal["cost"] == close(least)
    assert optimal["lower_bound"] <= optimal["cost"] <= optimal["upper_bound"]
    assert optimal["upper_bound"] == close(optimal["lower_bound"])
    assert optimal["method"] == "policy-iteration"
    assert type(optimal["iterations"]) is int
    assert (best["proved"], best["case"], best["top_up"]) == (True, None, True)
    assert best["cost"] >= best["lower_bound"] == close(best["cost"], 2e-9)
    for found, rule in zip([best, *result["policies"]], [entry["best_qr"], *rules], strict=True):
        assert isinstance(found["name"], str)
        assert numbers(found) == numbers(rule)
        assert found["cost"] == close(rule["cost"])
        assert found["excess_cost"] == close(rule["cost"] - least, abs=1e-9 * least)
        assert found["gap"] == close(rule["cost"] / least - 1, abs=1e-9)
        low, high = found["gap_bounds"]
        assert low <= found["gap"] <= high <= low + 1e-8
    assert (result["best_qr_no_top_up"] is not None) == ("primary_fixed_cost" in entry["model"])


@pytest.mark.parametrize("entry", REFERENCE["cases"])
def test_case_and_top_up_reach_the_search(cli, entry):
    option = f"--case={entry['case']}" if entry["case"] else "--no-top-up"
    best = cli.json("solve", *cli.flags(**entry["model"]), option)["best_qr"]
    assert best["cost"] == close(entry["best_qr"]["cost"])
    assert (best["case"], best["top_up"]) == (entry["case"], entry["top_up"])


@pytest.mark.parametrize("changes", EDGE_CASES.values(), ids=EDGE_CASES)
def test_each_valid_edge_case_solves_and_its_saved_policy_costs_the_optimum(cli, changes):
    command = ("solve", *cli.flags(**changes), "--explain", "--derivatives")
    assert "Proved: the optimal cost is" in cli.text(*command, "--save-policy=plan.toml")
    result = cli.json(*command, "--policy=plan.toml")
    assert result["best_qr"]["proved"]
    cost = exact(paper_model(**changes), qrgap.load_policy("plan.toml")).cost
    assert result["optimal"]["lower_bound"] <= cost
    assert result["optimal"]["cost"] == close(cost, abs=1e-12)
    assert result["policies"][0]["excess_cost"] == close(0, abs=1e-12)


def test_the_gap_above_an_optimum_of_0_is_null_unless_the_policy_is_free(cli):
    result = cli.json("solve", *cli.flags(**EDGE_CASES["optimum 0"]), "--policy=optimal")
    best = result["best_qr"]
    assert (best["gap"], best["gap_bounds"], best["excess_cost"]) == (None, None, close(1))
    assert result["policies"][0]["gap"] == 0


def test_plain_value_iteration_gives_the_same_cost(cli):
    optimal = cli.json("solve", *cli.flags(), "--method=Value_Iteration")["optimal"]
    assert (optimal["method"], optimal["cost"]) == ("value-iteration", close(101 / 22))
    assert optimal["iterations"] > 10


@pytest.mark.parametrize("text", ["2,4,1", "(2, 4, 1)", "[2;4;1]", " 2 4 1 ", "2.0,4,+1"])
def test_a_rule_is_read_however_it_is_typed(cli, text):
    (found,) = cli.json("solve", *cli.flags(), "--policy", text)["policies"]
    assert (found["name"], numbers(found)) == ("(2, 4, 1)", (2, 4, 1))
    assert found["cost"] == close(exact(paper_model(), qrgap.QRPolicy(2, 4, 1)).cost)


def test_repeated_policies_of_every_form_keep_their_order(cli, write):
    path = write("plan", 'kind = "qr"\nq1 = 2\nq2 = 4\nr1 = 1')
    options = [f"--policy={text}" for text in ("Best_QR", path, "optimal", "2,4,1")]
    result = cli.json("solve", *cli.flags(primary_fixed_cost=10), *options)
    best, saved, optimal, typed = result["policies"]
    assert [p["name"] for p in result["policies"]] == ["best-qr", "plan", "optimal", "(2, 4, 1)"]
    assert best["cost"] == result["best_qr"]["cost"]
    assert saved["cost"] == typed["cost"] == close(Fraction(414, 37))
    assert (optimal["cost"], optimal["gap"], optimal["q1"]) == (close(41 / 6), 0, None)


def test_no_top_up_applies_to_a_typed_rule(cli):
    result = cli.json("solve", *cli.flags(primary_fixed_cost=10), "--policy=2,4,1", "--no-top-up")
    expected = exact(paper_model(primary_fixed_cost=10), qrgap.QRPolicy(2, 4, 1, top_up=False))
    assert result["policies"][0]["cost"] == close(expected.cost)


@pytest.mark.parametrize("name", ["plan.toml", "plan.JSON"])
def test_a_saved_policy_can_be_edited_and_priced_under_another_model(cli, folder, name):
    cli.text("solve", *cli.flags(**SMALL["model"]), "--save-policy", name)
    text = (folder / name).read_text(encoding="utf-8")
    assert text.count("26") == 1
    (folder / name).write_text(text.replace("26", "30"), encoding="utf-8")
    for keys in (SMALL["model"], SMALL["model"] | {"disruption_rate": 5}):
        (found,) = cli.json("solve", *cli.flags(**keys), "--policy", name)["policies"]
        assert found["cost"] == close(exact(qrgap.Model(**keys), qrgap.QRPolicy(1, 30, 0)).cost)
        assert found["gap"] > 0


def test_the_policy_in_a_saved_result_can_be_priced(cli, write):
    path = write("result.json", cli.text("solve", *cli.flags(), "--json"))
    (found,) = cli.json("solve", path, "--policy", path)["policies"]
    assert (found["cost"], found["gap"]) == (close(101 / 22), 0)


def test_numpy_scalars_give_the_same_files_as_python_numbers(folder):
    def written(real, whole, truth, text):
        phases = [
            {"name": text("a"), "available": truth(True), "rates": {text("b"): real(0.5)}},
            {"name": "b", "available": truth(False), "rates": {"a": whole(2)}},
        ]
        model = paper_model(
            demand_rate=real(2.5), capacity=whole(9), allow_empty=truth(True), phases=phases
        )
        rule = qrgap.QRPolicy(whole(2), real(4), whole(1), truth(False))
        table = qrgap.TablePolicy.from_quantities({(whole(0), p): whole(3) for p in "ab"}, model)
        comparison = qrgap.compare(model, [rule, table], case=whole(2), top_up=truth(True))
        qrgap.save_model(model, "model.toml")
        qrgap.save_policy(rule, "rule.json")
        qrgap.save_policy(table, "table.toml")
        result = json.dumps(qrgap.result_dict(comparison, explain=True, derivatives=True))
        return result, {path.name: path.read_bytes() for path in folder.iterdir()}

    assert written(np.float32, np.int16, np.bool_, np.str_) == written(float, int, bool, str)


def test_at_a_rate_of_0_the_optimal_costs_slope_is_told_from_the_printed_policys(cli):
    model, step = paper_model(disruption_rate=0, demand_rate=20, secondary_fixed_cost=50), 1e-7
    moved, held = model.replace(disruption_rate=step), qrgap.solve(model).policy
    start = exact(model, held).cost
    slopes = [(exact(moved, p).cost - start) / step for p in (qrgap.solve(moved).policy, held)]
    assert slopes[1] > 1.1 * slopes[0]
    flags = cli.flags(disruption_rate=0, demand_rate=20, secondary_fixed_cost=50)
    found = cli.json("solve", *flags, "--derivatives")["optimal"]
    pair = [found[key]["disruption_rate"] for key in ("derivatives", "policy_derivatives")]
    assert pair == pytest.approx(slopes, 1e-4)
    text = cli.text("solve", *flags, "--derivatives", "--no-best-qr")
    assert "held fixed, has another slope in disruption_rate." in text
    row = text.partition("\ndisruption_rate")[2].split()[:2]
    assert list(map(float, row)) == pytest.approx(slopes, 1e-4)
    assert "policy above" not in cli.text("solve", *cli.flags(), "--derivatives")
