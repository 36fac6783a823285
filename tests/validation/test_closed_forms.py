"""The appendices' closed forms, against the chain in exact fractions and the paper's tables."""

import itertools
import random

import pytest

import qrgap
from qrgap import QRPolicy, closed_form_cost, printed_cost
from support import close, exact, paper_model, seeds

RULES = [QRPolicy(*rule) for rule in itertools.product((1, 2, 4), (1, 2, 3, 5, 8), (0, 1, 3))]


def model(fixed, mu, demand, alpha, holding=1):
    rates = {"disruption_rate": mu, "demand_rate": demand, "recovery_rate": alpha}
    return paper_model(secondary_fixed_cost=fixed, holding_cost=holding, **rates)


@pytest.mark.parametrize("mu", [1, 3, 3 + 2**-50, 7])
def test_corrected_forms_are_exact_in_every_case_and_at_its_edges(mu):
    tried = model(11, mu, 5, 3, 2)
    for rule in RULES:
        assert closed_form_cost(tried, rule) == close(float(exact(tried, rule).cost), 1e-14)


@pytest.mark.parametrize("seed", seeds(30))
def test_corrected_forms_match_the_chain_over_many_orders_of_magnitude(seed):
    rng = random.Random(seed)
    fixed, mu, demand, alpha = (10 ** rng.uniform(-6, 6) for _ in range(4))
    tried = model(fixed, mu, demand, alpha if seed % 3 else mu)
    rule = QRPolicy(*(int(10 ** rng.uniform(0, 4)) for _ in range(3)))
    assert closed_form_cost(tried, rule) == close(qrgap.evaluate(tried, rule).cost)


@pytest.mark.parametrize(("mu", "exact_cases"), [(1, {1, 2}), (7, {1})])
def test_printed_forms_are_exact_only_in_some_cases(mu, exact_cases):
    tried = model(11, mu, 5, 3)
    wrong = {r.case for r in RULES if printed_cost(tried, r) != close(closed_form_cost(tried, r))}
    assert wrong == {1, 2, 3} - exact_cases


@pytest.mark.parametrize(
    ("instance", "rule", "slip", "printed"),
    [
        ((10, 27, 144, 12), (18, 16, 17), False, 34.281),
        ((10, 27, 144, 12), (17, 32, 16), False, 32.768),
        ((10, 1, 144, 12), (1, 30, 0), False, 11.900),
        ((10, 9, 144, 12), (5, 24, 20), True, 29.400),
        ((10, 27, 144, 12), (33, 36, 1), True, 33.978),
    ],
)
def test_printed_forms_reproduce_table_2(instance, rule, slip, printed):
    assert round(printed_cost(model(*instance), QRPolicy(*rule), slip=slip), 3) == printed


@pytest.mark.parametrize(
    ("changes", "top_up", "message"),
    [
        ({"expiry_rate": 1}, True, "no expiry_rate"),
        ({"primary_fixed_cost": 1}, True, "no primary_fixed_cost"),
        ({"secondary_unit_cost": 1}, True, "no secondary_unit_cost"),
        ({"disruption_rate": 0}, True, "divide by"),
        ({"capacity": 2}, True, "above the capacity"),
        ({}, False, "with the top-up"),
    ],
)
def test_what_the_forms_do_not_cover_is_refused(changes, top_up, message):
    for form in (closed_form_cost, printed_cost):
        with pytest.raises(qrgap.InputError, match=message):
            form(paper_model(**changes), QRPolicy(2, 3, 1, top_up))


def test_printed_forms_refuse_equal_rates():
    with pytest.raises(qrgap.InputError, match="Use closed_form_cost"):
        printed_cost(model(11, 3, 5, 3), QRPolicy(2, 3, 1))
