"""Printed digits and claims never exceed what the bounds support."""

import json
import random
import re
from decimal import Decimal
from fractions import Fraction

import pytest

import qrgap
from qrgap.ctmc.numerics import formatting
from qrgap.io.formats import results
from support import EDGE_CASES, exact, paper_model, random_model, random_rule, seeds
from support.supply import rule_classes, supply_optimum
from support.systems import paper_system, two_levels


def supports(text, true, scale=1):
    """Return whether a printed range holds `true`, or a number is right to 1 in its last place."""
    printed = [Decimal(part) for part in text.replace("%", "").split(" to ")]
    true = Fraction(true) * scale
    if len(printed) == 2:
        return Fraction(printed[0]) <= true <= Fraction(printed[1])
    if printed[0] == 0:
        return abs(true) <= Fraction(3, 10**9) * scale
    # Half a unit is lost in rounding the number for print.
    return abs(Fraction(printed[0]) - true) <= 1.5 * 10.0 ** printed[0].as_tuple().exponent


def rows(text):
    lines = text.split("\n\n")[1].splitlines()[1:]
    return [re.split(r"\s{2,}", line) for line in lines]


def test_bounds_are_rounded_outward_and_estimates_hold_at_both_ends():
    rng = random.Random(0)
    for _ in range(2000):
        low = 10 ** rng.uniform(-20, 20)
        high, digits = low * (1 + 10 ** rng.uniform(-15, 1)), rng.randint(1, 15)
        assert Decimal(formatting.floor(low, digits)) <= Decimal(low)
        assert Decimal(formatting.ceiling(low, digits)) >= Decimal(low)
        value = rng.uniform(low, high)
        for end in (low, high):
            assert supports(formatting.estimate(value, low, high), end)
            assert supports(formatting.percent_estimate(value, (low, high)), end, 100)
            assert supports(formatting.percent_interval((low, high)), end, 100)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((305.469447019, 305.469447018, 305.46944702), "305.469447"),
        ((1722.49, 1718.0, 1726.0), "1718 to 1726"),
        ((0.123456, 0.12345, 0.12349), "0.1235"),
        ((1e-15, 0.0, 3e-13), "0 to 3e-13"),
        ((-0.0, 0.0, 0.0), "0"),
        ((1722.49, 1722.48, 1722.5, 3), "1.72e+3"),
        ((1720.0, 1720.0, 1720.0, 3), "1720"),
    ],
)
def test_an_estimate_shows_the_fixed_digits_or_else_the_range(arguments, text):
    assert formatting.estimate(*arguments) == text


@pytest.mark.parametrize("seed", seeds(12))
@pytest.mark.parametrize("tolerance", [1e-9, 1e-4, 0.2])
def test_every_printed_figure_holds_against_exact_fractions(cli, seed, tolerance):
    model = random_model(seed)
    rule = random_rule(model, seed)
    qrgap.save_model(model, "model.toml")
    qrgap.save_policy(rule, "rule.toml")
    options = ("--method=value-iteration", f"--tolerance={tolerance}", "--explain")
    text = cli.text("solve", "model.toml", "--policy=rule.toml", *options)
    least, cost = exact(model, qrgap.solve(model).policy).cost, exact(model, rule).cost
    optimal, *_, own = rows(text)
    assert supports(optimal[1], least)
    assert supports(own[1], cost)
    assert supports(own[2], cost - least) or (own[2] == "0" and cost <= least * (1 + 3e-9))
    if "undefined" not in own and least:
        assert supports(own[3], cost / least - 1, 100)
        assert supports(own[4], cost / least - 1, 100)
    for low, high in re.findall(r"cost is between (\S+) and (\S*\d)", text):
        assert Fraction(low) <= least <= Fraction(high)
    for numbers, top_up, low in re.findall(r"= \((.*)\)(.*) is optimal: .* than (\S+)\.", text):
        assert Fraction(low) <= least
        named = qrgap.QRPolicy(*map(int, numbers.split(",")), top_up=not top_up)
        assert exact(model, named).cost <= least * (1 + Fraction(3, 10**9))


def test_an_explanation_shows_no_digit_below_its_accuracy(cli):
    # The rule differs from the optimum only in outages, so it loses about 1e-8 of the cost.
    text = cli.text("solve", *cli.flags(disruption_rate=1e-8), "--policy=1,1,0", "--explain")
    model = qrgap.Model(**cli.json("solve", *cli.flags(disruption_rate=1e-8))["model"])
    excess = (
        exact(model, qrgap.QRPolicy(1, 1, 0)).cost - exact(model, qrgap.solve(model).policy).cost
    )
    (printed,) = re.findall(r"Why \(1, 1, 0\) costs (.*) more", text)
    assert printed == rows(text)[-1][2]
    assert supports(printed, excess)


def test_the_answer_comes_first(cli, examples):
    text = cli.text("solve", examples / "medium.toml")
    assert text.startswith("The rule (Q1, Q2, R1) = (1, 317, 270) is optimal: no policy costs less")
    assert "while available, keep stock at 271" in text
    assert "wait until 0 and order 317" in text


def test_an_order_cost_shows_the_rule_with_and_without_the_top_up(cli, examples):
    first, second, *_ = cli.text("solve", examples / "order-cost.toml").splitlines()
    assert "(161, 309, 38), costs 304.259063, which is 17.219% above" in first
    assert "(208, 260, 51) without top-up is optimal" in second


def test_loose_bounds_never_call_a_policy_optimal(cli):
    text = cli.text("solve", *cli.flags(), "--method=value-iteration", "--tolerance=0.1")
    assert "is optimal" not in text
    assert "The optimal policy" not in text
    assert " to " in rows(text)[0][1]


def test_a_search_cut_short_never_claims_the_best(cli, examples):
    command = ("solve", examples / "warning.toml", "--time-limit=0", "--policy=best-qr")
    text, result = cli.text(*command), cli.json(*command)
    assert "Not proved: the time limit stopped the search" in text
    assert "best" not in text.lower().replace("the best rule's gap is in the range", "")
    assert re.search(r"\nWhy \(.*\) \[not proved\] costs", cli.text(*command, "--explain"))
    assert result["best_qr"]["proved"] is result["policies"][0]["proved"] is False
    assert result["best_qr"]["lower_bound"] <= 228.36773631142594


def test_an_optimum_below_rounding_is_printed_as_a_range(cli):
    text = cli.text("solve", *cli.flags(holding_cost=0, capacity=200), "--derivatives")
    assert rows(text)[0][1].startswith("0 to ")
    assert "report them in place of the cost" in text
    assert "Do not quote the derivatives" in text
    assert "is optimal" not in text


def test_a_gap_above_an_optimum_of_0_is_undefined(cli):
    text = cli.text("solve", *cli.flags(**EDGE_CASES["optimum 0"]))
    assert "The optimum costs nothing, so the gap is undefined" in text


def test_allow_empty_says_that_the_rule_one_unit_lower_does_not_lose(cli):
    assert "one unit lower" in cli.text("solve", *cli.flags(allow_empty=True))
    assert "one unit lower" not in cli.text("solve", *cli.flags())


def test_decisions_in_a_transient_phase_are_left_out(cli):
    command = ("solve", *cli.flags(**EDGE_CASES["transient phase"]))
    (line,) = (line for line in cli.text(*command).splitlines() if "not recur" in line)
    assert line.startswith("  the phase t ") and "while t," not in cli.text(*command)
    assert cli.json(*command)["optimal"]["unproved_phases"] == ["t"]


def test_a_name_stays_text_on_its_line(cli):
    name = "[red]Héparine\x1b[2J\n=1+1"
    assert cli.text("solve", *cli.flags(name=name)).startswith("[red]Héparine\\x1b[2J\\n=1+1\n")
    assert cli.json("solve", *cli.flags(name="007"))["model"]["name"] == "007"


# What is said only of lead times, stock-outs and targets.

BASE = qrgap.Model(
    demand_rate=4, disruption_rate=2, recovery_rate=4, holding_cost=1, secondary_fixed_cost=5
)
TARGET = BASE.replace(fill_rate_target=0.9, lost_sale_cost=0.5)
DEAR = BASE.replace(backorder_cost=2, fixed_lead_time=0.2, secondary_unit_cost=100)


def saved(model):
    qrgap.save_model(model, "model.toml")
    return "model.toml"


def test_a_cv_gives_version_2_and_says_that_the_optimum_sees_its_stages():
    result = qrgap.compare(BASE.replace(cv_down=0.75), best_qr=False)
    assert qrgap.result_dict(result)["version"] == 2
    assert "knows the supplier's phase" in str(result)
    assert qrgap.result_dict(qrgap.compare(BASE, best_qr=False))["version"] == 1


def test_a_high_premium_is_said_to_shut_out_the_secondary_supplier():
    assert "The optimal policy in effect never uses the secondary" in str(qrgap.solve(DEAR))


def test_a_mixture_meets_the_target_and_a_policy_that_misses_it_has_no_gap(cli):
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
    for words in ("does not draw lots", "misses the target", "The second policy, for"):
        assert words in run.out
    saving = cli("solve", "model.toml", "--no-best-qr", "--save-policy", "first.toml")
    assert "This is the first" in saving.err
    saved_cost = qrgap.evaluate(TARGET, qrgap.load_policy("first.toml")).cost
    assert saved_cost == pytest.approx(first["cost"])


def test_an_unfinished_search_gives_the_rule_found_and_a_range_for_the_best_gap(cli):
    model = BASE.replace(demand_rate=12, primary_lead_time=0.1, primary_fixed_cost=2)
    arguments = "solve", saved(model), "--time-limit", "0"
    rule, line = cli.json(*arguments)["best_qr"], cli.text(*arguments).splitlines()[0]
    assert not rule["proved"]
    assert rule["best_gap_bounds"][0] < rule["gap"] <= rule["best_gap_bounds"][1]
    assert line.startswith("The cheapest rule with top-up found in the time limit, (")
    assert "The best such rule's gap is in the range " in line


def test_a_null_best_rule_comes_with_its_reason(cli):
    # Only the secondary supplier is quick enough, and a rule leaves it alone while the other is up.
    model = BASE.replace(fill_rate_target=0.99, primary_lead_time=1, capacity=3)
    found = cli.json("solve", saved(model))
    assert found["best_qr"] is None
    assert found["no_rule_reason"] in cli.text("solve", "model.toml", "--explain").splitlines()[1]


def test_the_best_rule_prints_in_the_words_of_its_model():
    text = str(qrgap.best_qr(BASE.replace(pack_size=3)))
    assert "round each order up to whole packs of 3" in text


def test_slopes_and_methods_are_shown_beside_a_mixture(cli):
    model, method = TARGET.replace(primary_lead_time=0.2), "enumeration:q1=1..2,q2=2,r1=0..3"
    text = cli.text("solve", saved(model), "--policy", method, "--no-best-qr", "--derivatives")
    rules = (qrgap.QRPolicy(q1, 2, r1) for q1 in (1, 2) for r1 in range(4))
    missing = sum(rule_classes(model, rule)[0].fill_rate < 0.9 for rule in rules)
    assert f"apart from {missing} that miss the target" in text
    assert "The first policy printed above, held fixed" in text


def test_a_long_table_is_left_out_of_the_json_with_the_reason(monkeypatch):
    monkeypatch.setattr(results, "MOST_ROWS", 3)
    optimal = qrgap.result_dict(qrgap.compare(BASE.replace(primary_lead_time=0.2), best_qr=False))[
        "optimal"
    ]
    assert optimal["policy"] is None
    assert "--save-policy" in optimal["no_policy_reason"]


# What is said only of a user's own system.

MINE = qrgap.FunctionPolicy(two_levels, {"level": 20, "q2": 25})


def test_wide_ranges_get_no_warning_and_a_model_no_ranges():
    assert "within these ranges" in (wide := str(qrgap.solve(paper_system())))
    assert "end of a range" not in wide
    assert "within these ranges" not in str(qrgap.compare(paper_model()))


def test_an_evaluation_shows_the_systems_own_names():
    assert re.search(
        r"Mean: up +0.571429\n", str(qrgap.evaluate(paper_system(30), MINE))
    )  # 12 / (9 + 12)


def test_json_is_in_the_systems_own_names():
    data = qrgap.result_dict(qrgap.compare(paper_system(30), [MINE]), explain=True)
    assert json.loads(json.dumps(data)) == data
    assert data["version"] == 2 and data["optimal"]["policy"]["kind"] == "states"
    assert data["system"]["variables"] == {"stock": [0, 30], "up": [0, 1]}
    assert data["optimal"]["range_ends"] == {"stock": [30]}
    (entry,) = data["policies"]
    assert sum(entry["parts"].values()) == pytest.approx(entry["cost"])
    assert sum(entry["unit_rates"].values()) == pytest.approx(720)
    assert sum(entry["explanation"]["by_action"].values()) == pytest.approx(entry["excess_cost"])
