"""Models with lead times, stock-outs, batches, packs and cvs."""

import copy
import functools
import itertools
import json
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import qrgap
from qrgap.validation.certificate import certificate_of
from qrgap.validation.verifier.backorders import ExactBackorders, expected_stock, restate_model
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import (
    ExactValues,
    NotProved,
    lower_bound,
)
from qrgap.validation.verifier.hospital import ExactHospital, loss_allowed_by_target
from qrgap.validation.verifier.model_keys import (
    SUPPLIERS,
    VERSION_2_KEYS,
    ExactModel,
)
from qrgap.validation.verifier.reading import Malformed
from support import seeds
from support.certificates import changed

BASE = {
    "demand_rate": 6,
    "disruption_rate": 1,
    "recovery_rate": 2,
    "holding_cost": 1,
    "secondary_fixed_cost": 9,
    "primary_fixed_cost": 1,
    "secondary_unit_cost": 0.5,
}
BATCHES = {"demand_sizes": {1: 0.6, 3: 0.4}}
CASES = {
    "lead": {"primary_lead_time": 0.3, "lead_time_stages": 2, "expiry_rate": 0.2, "waste_cost": 1},
    "packs": {"pack_size": 2, "capacity": 9, "allow_empty": True} | BATCHES,
    "lost": {"lost_sale_cost": 7, "primary_lead_time": 0.3, "secondary_lead_time": 0.1}
    | {"capacity": 8},
    "backorders": {"backorder_cost": 9, "fixed_lead_time": 0.5, "pack_size": 2} | BATCHES,
    "waiting": {"backorder_cost": 2, "secondary_unit_cost": 50},
    "target": {"fill_rate_target": 0.9, "lost_sale_cost": 0.5, "primary_lead_time": 0.3},
    "cvs": {"cv_up": 2, "cv_down": 0.7},
}


@functools.cache
def _text(name):
    model = qrgap.Model(**BASE | CASES[name])
    r2 = {"served": 0, "lost": 2, "backordered": -2}[model.stock_outs]
    rules = [qrgap.QRPolicy(3, 4, 5, r2=r2), qrgap.QRPolicy(2, 1, 0, False, r2=-abs(r2) // 2)]
    result = qrgap.compare(model, [*rules, "optimal"], best_qr=False)
    return json.dumps(certificate_of(result).content, default=np.ndarray.tolist)


def proof(name, path=None, change=None):
    """Return a case's certificate, with a value or a function applied at a dotted path."""
    certificate = json.loads(_text(name))
    return certificate if path is None else changed(certificate, path, change)


@pytest.mark.parametrize("name", CASES)
def test_each_kind_is_proved_and_a_claim_that_is_just_false_is_not(name):
    certificate = proof(name)
    assert certificate["version"] == 2
    assert [entry["policy"]["kind"] for entry in certificate["policies"][:2]] == ["qr", "qr"]
    assert f"less than {certificate['lower_bound']}." in verify(certificate)[1]
    ends = "lower_bound", "upper_bound", "policies.0.cost_bounds.0", "policies.1.cost_bounds.1"
    for path, factor in zip(ends, itertools.cycle([1 + 1e-8, 1 - 1e-8])):
        with pytest.raises(NotProved, match="prove only"):
            verify(proof(name, path, lambda x, factor=factor: x * factor))


@pytest.mark.parametrize(
    ("name", "path", "change", "cause"),
    [
        ("lead", "model.primary_lead_time", 0.29, "_bound"),
        ("lead", "model.lead_time_stages", 3, "no value"),
        ("lead", "policies.0.policy.top_up", False, "the rule"),
        ("packs", "model.capacity", ..., "lower_bound"),
        ("packs", "model.pack_size", 1, "lower_bound"),
        ("packs", "model.demand_sizes", {"1": 0.61, "3": 0.39}, "_bound"),
        ("packs", "optimal.policy.actions.primary", lambda n: [x and x - 1 for x in n], "illegal"),
        ("lost", "model.lost_sale_cost", 6.9, "lower_bound"),
        ("lost", "model.secondary_lead_time", 0.09, "_bound"),
        ("lost", "policies.0.policy.r2", 1, "the rule"),
        ("lost", "policies.0.policy.r2", 5, "exceeds the capacity"),
        (
            "lost",
            "optimal.policy.states.primary_in_transit",
            lambda n: [x + 1 for x in n],
            "illegal",
        ),
        ("backorders", "model.backorder_cost", 8.9, "lower_bound"),
        ("backorders", "model.fixed_lead_time", 0.49, "_bound"),
        ("backorders", "model.fixed_lead_time", 50, "may fall beyond"),
        ("backorders", "policies.0.policy.r2", ..., "the rule"),
        ("waiting", "optimal.values", ..., "upper_bound"),
        ("target", "model.fill_rate_target", 0.899999, "lower_bound"),
        ("target", "model.fill_rate_target", 0.900001, "optimal: .* meets"),
        ("target", "lost_unit_price", lambda x: x * 1.001, "lower_bound"),
        ("target", "lost_unit_price", 0.4, "below lost_sale_cost"),
        ("target", "optimal.mixed_with.share", lambda x: x * 1.0001, "optimal: .* meets"),
        ("target", "optimal.mixed_with.share", lambda x: x * 0.999, "upper_bound"),
        ("target", "optimal.mixed_with", ..., "upper_bound"),
        ("target", "policies.0.lost_values", ..., "the rule .* meets"),
        ("target", "policies.0.lost_values.high", lambda w: [0] * len(w), "the rule .* meets"),
        ("target", "policies.1.gap_bounds", [0, 100], "the rule .* meets"),
        ("cvs", "model.phases.0.available", False, "_bound|unavailable"),
    ],
)
def test_a_false_edit_is_not_proved(name, path, change, cause):
    with pytest.raises(NotProved, match=cause):
        verify(proof(name, path, change))


@pytest.mark.parametrize(
    ("name", "path", "change"),
    [
        ("lead", "version", 1),
        ("lead", "values", {"high": {"available": [0], "unavailable": [0]}}),
        ("lead", "model.secondary_lead_time", 1),
        ("lead", "model.fixed_lead_time", 1),
        ("lead", "policies.0.policy.r2", 1),
        ("lead", "lost_unit_price", 1),
        ("packs", "model.demand_sizes", {"1": 0.6, "3": 0.3}),
        ("packs", "model.demand_sizes", {"1": 0.6, "01": 0.4}),
        ("lost", "model.allow_empty", True),
        ("lost", "policies.0.policy.r2", -2),
        ("backorders", "model.expiry_rate", 1),
        ("backorders", "model.lost_sale_cost", 0),
        ("target", "model.fill_rate_target", 1),
        ("target", "optimal.mixed_with.share", -0.1),
        ("target", "optimal.lost_values", None),
        ("cvs", "model.cv_up", 2),
    ],
)
def test_what_the_format_does_not_define_is_malformed(name, path, change):
    with pytest.raises(Malformed):
        verify(proof(name, path, change))


@pytest.mark.parametrize("name", ["packs", "backorders", "target"])
def test_any_value_of_a_later_key_ends_in_a_refusal(name):
    for key, value in itertools.product(VERSION_2_KEYS.split(), [-1, 1e300, "1", {}, [1]]):
        if (key, value) != ("lead_time_stages", 1e300):  # Without a lead time it has no effect.
            with pytest.raises((Malformed, NotProved)):
                verify(proof(name, f"model.{key}", value))


def test_the_report_says_which_policies_meet_the_target():
    report = "\n".join(verify(proof("target")))
    assert "Proved: no policy that meets the fill rate target costs less" in report
    assert 'Proved: the rule (3, 4, 5, 2) named "(3, 4, 5, 2)" meets' in report
    assert "Not proved: that the rule (2, 1, 0, -1) without top-up named" in report


def test_a_policy_that_misses_the_target_may_cost_less_than_the_optimum():
    certificate = proof("target")
    assert certificate["policies"][1]["cost_bounds"][1] < certificate["lower_bound"]
    with pytest.raises(NotProved, match="lower end of cost_bounds"):
        verify(proof("target", "policies.1.cost_bounds", [certificate["lower_bound"], 1e9]))


def test_the_allowed_loss_weighs_each_phase_by_its_share_of_time():
    # On a ring the shares are as the mean stays, 4 : 2 : 1. The first phase does not recur.
    ways = {"t": {"a": 1}, "a": {"b": 1}, "b": {"c": 2}, "c": {"a": 4}}
    phases = [
        {"name": name, "available": True, "rates": rates, "demand_rate": demand}
        for (name, rates), demand in zip(ways.items(), (100, 1, 0, 10), strict=True)
    ]
    keys = BASE | {"disruption_rate": None, "recovery_rate": None, "phases": phases}
    model = ExactModel(keys | {"fill_rate_target": 0.75, "demand_sizes": {"1": 0.5, "5": 0.5}})
    assert loss_allowed_by_target(model) == Fraction(1, 4) * 3 * Fraction(4 * 1 + 1 * 10, 7)


def test_the_expected_stock_is_enclosed():
    # A Poisson number of single units, of mean 2, and of triples, of mean 1.
    means, terms = {1: Fraction(2), 3: Fraction(1)}, range(400)
    low, high = (expected_stock(means, way) for way in ("ROUND_FLOOR", "ROUND_CEILING"))
    nothing = 1 / sum(Fraction(3**n, math.factorial(n)) for n in terms)  # To over 600 digits.
    for y in range(1, 12):
        exact = nothing * sum(
            Fraction(max(y - i - 3 * j, 0) * 2**i, math.factorial(i) * math.factorial(j))
            for i, j in itertools.product(range(y), repeat=2)
        )
        assert low(y) < exact < high(y) < low(y) + Fraction(1, 10**390)
    assert low(-3) == high(0) == 0


def random_keys(rng):
    keys = BASE | {"pack_size": rng.choice([1, 2, 3]), "holding_cost": rng.choice([0.25, 4])}
    keys |= {"demand_sizes": {"1": 0.5, str(rng.randint(2, 4)): 0.5}}
    keys |= {"capacity": rng.choice([None, None, 6, 12])}
    if (form := rng.choice(["served", "lost", "lost", "backordered"])) == "backordered":
        return keys | {"backorder_cost": rng.choice([0.25, 4]), "fixed_lead_time": rng.random() / 3}
    keys |= {"expiry_rate": rng.choice([0, 0.5]), "lead_time_stages": rng.choice([1, 1, 2])}
    if form == "served":
        return keys | {"primary_lead_time": rng.choice([0, 0.25]), "capacity": None}
    return keys | {"lost_sale_cost": 3, f"{rng.choice(SUPPLIERS)}_lead_time": 0.25}


@pytest.mark.parametrize("seed", seeds(60))
def test_the_box_stands_for_a_much_larger_one(seed):
    """For arbitrary values the bound is the least drift far beyond the box, with every order."""
    rng = random.Random(seed)
    model = ExactModel(random_keys(rng))
    system = restate_model(model)
    first, last, carried = -2 if model.waits else model.floor + 1, rng.randint(2, 4), model.pack

    def states(low, high, most):
        spans = [range(low, high + 1), range(2)]
        spans += [range(0, most + 1, model.pack), range(model.stages)][: len(system.variables) - 2]
        found = (s for s in itertools.product(*spans) if len(s) < 4 or s[2] or not s[3])
        return [s for s in found if system.within_capacity(s)]

    spread = rng.choice([1, 20])
    w = {
        s: rng.randint(0, spread) - 3 * s[0] - 3 * sum(s[2:3]) for s in states(first, last, carried)
    }

    def value(s):
        if s[0] < first:
            return value((s[0] + model.pack, s[1]))
        return w[min(s[0], last), s[1], *[min(x, carried) for x in s[2:3]], *s[3:]]

    @functools.cache
    def least(s, actions=tuple(system.actions)):
        if not actions:
            return value(s) * system.scale if system.rests(s) else math.inf
        action, found = actions[0], [least(s, actions[1:])]
        for n in range(1, max(12 - s[0], 8)) if action.fixed_cost(s) is not None else ():
            end = tuple(x + n * step for x, step in zip(s, action.step, strict=True))
            if system.within_capacity(end):
                found.append(action.fixed_cost(s) + n * action.unit_cost + least(end, actions[1:]))
        return min(found)

    def drift(s):
        own = value(s) * system.scale
        moves = sum(rate * (cost + least(to) - own) for _, rate, cost, to in system.events(s))
        return (system.cost_rate(s) + Fraction(moves, system.scale)) / system.scale

    lifted = copy.copy(system)  # So that the bound is not cut off at 0.
    lifted.cost_rate = lambda s: system.cost_rate(s) + 10**4 * system.scale
    low = -15 if model.waits else first
    try:
        bound = lower_bound(lifted, ExactValues(w, 1)) - 10**4
    except NotProved as error:
        assert "may fall" in str(error)
        if not (model.waits or model.capacity):
            far = states(10**4, 10**4, 9)
            assert min(map(drift, far)) < min(map(drift, states(low, 20, 9)))
    else:
        assert bound == min(map(drift, states(low, 20, 9)))


def test_packs_and_fast_phases_need_no_deep_floor():
    # A W that is flat below the floor mixes the remainders by the pack, and the box grew for ever.
    keys = {"backorder_cost": 1, "pack_size": 3, "disruption_rate": 1e4, "recovery_rate": 1e6}
    result = qrgap.solve(qrgap.Model(**BASE | keys | {"primary_fixed_cost": 0}), max_iterations=12)
    # Orders are free and all but instant, so the position cycles through 1, 0 and -1.
    assert result.cost == pytest.approx(2 / 3, rel=1e-4)
    assert len(result.relative_values) < 1000


def test_a_drift_that_falls_with_the_stock_proves_nothing():
    # Each expiry is a chance to order, and this W pays 100 for an order in transit.
    keys = BASE | {"primary_lead_time": 1, "expiry_rate": 1}
    w = {(1, e, transit): -100 * transit for e in range(2) for transit in range(2)}
    with pytest.raises(NotProved, match="fall without end"):
        lower_bound(ExactHospital(ExactModel(keys)), ExactValues(w, 1))


def test_values_that_begin_above_the_cheapest_position_prove_nothing():
    system = ExactBackorders(ExactModel(BASE | {"backorder_cost": 1}))
    with pytest.raises(NotProved, match="beyond the position 5"):
        lower_bound(system, ExactValues({(5, 0): 0, (5, 1): 0}, 1))


def test_the_rounding_of_rates_does_not_stop_refinement():
    # Orders that cost far more than the optimum make the allowance for it larger than the misfit.
    model = qrgap.Model(
        demand_rate=0.005622683357079018,
        disruption_rate=1.1841227942067156,
        recovery_rate=0.01784534088887058,
        holding_cost=3.161656110729428e-05,
        secondary_fixed_cost=20.634287172198547,
        lost_sale_cost=38.39372604380664,
        fill_rate_target=0.9999580114092035,
    )
    result = qrgap.solve(model)
    assert result.upper_bound - result.lower_bound <= 1e-9 * result.cost
    verify(json.loads(json.dumps(certificate_of(result).content, default=np.ndarray.tolist)))
