"""Printed digits and claims never exceed what the bounds support."""

import random
import re
from decimal import Decimal
from fractions import Fraction

import pytest

import qrgap
from qrgap.ctmc.numerics import formatting
from support import EDGE_CASES, exact, random_model, random_rule, seeds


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
    assert "quote them and not the cost" in text
    assert "Do not quote the derivatives" in text
    assert "is optimal" not in text


def test_a_gap_above_an_optimum_of_0_is_undefined(cli):
    text = cli.text("solve", *cli.flags(**EDGE_CASES["optimum 0"]))
    assert "The optimum costs nothing, so the gap is undefined" in text


def test_allow_empty_says_that_the_rule_one_unit_lower_does_not_lose(cli):
    assert "one unit lower" in cli.text("solve", *cli.flags(allow_empty=True))
    assert "one unit lower" not in cli.text("solve", *cli.flags())


def test_decisions_in_a_transient_phase_are_marked(cli):
    command = ("solve", *cli.flags(**EDGE_CASES["transient phase"]))
    (line,) = (line for line in cli.text(*command).splitlines() if "not proved" in line)
    assert line.startswith("  while t,")
    assert cli.json(*command)["optimal"]["unproved_phases"] == ["t"]


def test_a_name_stays_text_on_its_line(cli):
    name = "[red]Héparine\x1b[2J\n=1+1"
    assert cli.text("solve", *cli.flags(name=name)).startswith("[red]Héparine\\x1b[2J\\n=1+1\n")
    assert cli.json("solve", *cli.flags(name="007"))["model"]["name"] == "007"
