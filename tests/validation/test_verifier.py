"""The verifier accepts what qrgap proves, and never a claim that exact oracles show to be false."""

import copy
import math
import random
from fractions import Fraction

import pytest

import qrgap
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import NotProved
from qrgap.validation.verifier.model_keys import ExactModel, read_rule
from qrgap.validation.verifier.paper_model import (
    column_cost_bounds,
    column_lower_bound,
    orders_of_rule,
)
from qrgap.validation.verifier.reading import Malformed, read_json
from support import (
    EDGE_CASES,
    Definition,
    controller_of,
    exact,
    paper_model,
    random_model,
    random_rule,
    random_table,
    recurrent_classes,
    seeds,
)
from support.certificates import changed

RULE = qrgap.QRPolicy(q1=3, q2=5, r1=1)


@pytest.fixture
def certify(tmp_path):
    def certified(model, *policies, **settings):
        result = qrgap.compare(model, policies, **{"best_qr": False} | settings)
        qrgap.save_certificate(result, tmp_path / "proof.json")
        return read_json(tmp_path / "proof.json")

    return certified


@pytest.fixture
def proof(certify):
    return certify(paper_model(primary_fixed_cost=1), RULE)


def above(value):
    return math.nextafter(float(value), math.inf)


def below(value):
    return math.nextafter(float(value), -math.inf)


@pytest.mark.parametrize("name", EDGE_CASES)
@pytest.mark.parametrize("method", ["policy-iteration", "value-iteration"])
def test_every_edge_case_is_certified(certify, name, method):
    model = paper_model(**EDGE_CASES[name])
    lines = verify(certify(model, random_rule(model, 0), "optimal", best_qr=True, method=method))
    assert sum(line.startswith("Proved") for line in lines) >= 5


@pytest.mark.parametrize("seed", seeds(60))
def test_a_claim_that_misses_the_exact_value_by_one_bit_fails(certify, seed):
    model = random_model(seed)
    rule, table = random_rule(model, seed), random_table(model, seed)
    policies = [rule, table][
        : 1 + (len(recurrent_classes(model, *controller_of(model, table))) == 1)
    ]
    certificate = certify(model, *policies)
    verify(certificate)
    # This policy is within 1e-9 of the optimum, which is all that the margins below need.
    optimum = exact(model, qrgap.solve(model).policy).cost
    false = {"lower_bound": above(optimum), "upper_bound": below(optimum)}
    for i, policy in enumerate(policies):
        cost = exact(model, policy).cost
        false[f"policies.{i}.cost_bounds.0"] = above(cost)
        false[f"policies.{i}.cost_bounds.1"] = below(cost)
        if certificate["policies"][i]["gap_bounds"] and optimum:
            false[f"policies.{i}.gap_bounds.0"] = above(cost / optimum * (1 + 2e-9) - 1)
            false[f"policies.{i}.gap_bounds.1"] = below(cost / optimum - 1)
    for path, value in false.items():
        with pytest.raises(NotProved, match="_bound"):
            verify(changed(certificate, path, value))


def plain_drifts(model, w, top, controller=None):
    """Return every b up to `top`, in fractions and straight from the definition."""
    spec = Definition(model)

    def value(x, e):
        return sum(Fraction(part[e][min(x - spec.lowest, len(part[e]) - 1)]) for part in w.values())

    def after(j, f, recovered):
        choices = [controller(j, f, recovered)] if controller else spec.choices(j, f, top)
        return min(cost + value(y, f) for y, cost in (spec.outcome(j, c) for c in choices))

    return [
        spec.keeping * x + sum(q * (after(*point) - value(x, e)) for q, point in spec.events(x, e))
        for x, e in spec.states(top)
        if e in spec.recurrent_phases()
    ]


@pytest.mark.parametrize("seed", seeds(60))
def test_arbitrary_values_prove_exactly_what_the_definition_gives(seed):
    model, rng = random_model(seed), random.Random(seed)
    spec, rule = ExactModel(model.to_dict()), random_rule(model, seed)

    def noisy(values, length):
        rows = [values.array[min(i, len(values.array) - 1)] for i in range(length)]
        columns = {e: [float(row[i]) for row in rows] for i, e in enumerate(values.phases)}
        return {"high": columns, "low": {e: [rng.gauss(0, 0.01) for _ in rows] for e in columns}}

    w = noisy(qrgap.solve(model).relative_values, rng.randint(1, 14))
    least = min(plain_drifts(model, w, model.capacity or 20))
    assert column_lower_bound(spec, w) == max(0, least)

    w = noisy(qrgap.evaluate(model, rule).relative_values, 10)
    orders = orders_of_rule(spec, read_rule(spec, rule.to_dict()))
    top = max(order.up_to for order in orders if order.phase in spec.recurring)
    drifts = plain_drifts(model, w, top, controller_of(model, rule)[0])
    high = max(drifts) if exact(model, rule).cost else min(0, max(drifts))
    assert column_cost_bounds(spec, orders, w) == (max(0, min(drifts)), high)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("model.demand_rate", 2.001),
        ("model.demand_rate", 0),
        ("model.disruption_rate", 0),
        ("model.recovery_rate", 0),
        ("model.holding_cost", 1.000001),
        ("model.holding_cost", 0),
        ("model.secondary_fixed_cost", 9.999),
        ("model.primary_fixed_cost", 0),
        ("model.secondary_unit_cost", 0.001),
        ("model.expiry_rate", 0.001),
        ("model.capacity", 4),
        ("model.allow_empty", True),
        ("policies.0.policy.q1", 2),
        ("policies.0.policy.q2", 4),
        ("policies.0.policy.q2", 10**12),
        ("policies.0.policy.r1", 0),
        ("policies.0.policy.top_up", False),
        ("policies.0.cost_bounds", [100, 0]),
        ("policies.0.gap_bounds", [0, 0]),
        ("optimal.policy.orders", []),
        ("optimal.policy.orders.1.supplier", "primary"),
        ("optimal.policy.orders.1.up_to", 1),
        ("optimal.policy.orders.1.phase", "elsewhere"),
        ("values.high.unavailable", ...),
        ("values.high.available.1", 1e308),
        ("values.high", {"available": [0], "unavailable": [0]}),
        ("lower_bound", 1e308),
        ("upper_bound", 0),
    ],
)
def test_a_change_that_leaves_a_claim_unsupported_fails(proof, path, value):
    with pytest.raises(NotProved):
        verify(changed(proof, path, value))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("lower_bound", 0),
        ("lower_bound", -5),
        ("upper_bound", 1e300),
        ("model.name", "another"),
        ("model.capacity", 5),
        ("model.capacity", 10**30),
        ("model.capacity", None),
        ("model.waste_cost", 7),
        ("model.demand_rate", 2),
        ("policies", []),
        ("policies.0.cost_bounds", [0, 1000]),
        ("policies.0.gap_bounds", [-1, 1000]),
        ("policies.0.gap_bounds", None),
    ],
)
def test_a_changed_claim_that_is_still_true_passes(proof, path, value):
    assert verify(changed(proof, path, value))[-1].startswith("Not proved: that a rule is the best")


def test_a_capacity_cannot_be_dropped_from_a_proof_that_needs_it(certify):
    for changes in ({}, {"holding_cost": 0, "expiry_rate": 0.01, "waste_cost": 1}):
        certificate = certify(paper_model(capacity=2, **changes))
        for capacity in (..., 3):
            with pytest.raises(NotProved, match=r"^lower_bound"):
                verify(changed(certificate, "model.capacity", capacity))


def test_a_phase_that_is_made_to_recur_needs_values(certify):
    certificate = certify(paper_model(disruption_rate=0))
    with pytest.raises(NotProved, match='no values for the phase "unavailable"'):
        verify(changed(certificate, "model.disruption_rate", 1))


def test_a_second_closed_class_is_not_overlooked(proof):
    for path in ("model.disruption_rate", "model.recovery_rate"):
        proof = changed(proof, path, 0)
    assert ExactModel(proof["model"]).recurring == ["available", "unavailable"]
    with pytest.raises(NotProved):
        verify(proof)


def test_without_demand_nothing_is_proved(certify):
    # The drift is 1 at stock 1, but from a higher start the stock would never fall.
    certificate = certify(paper_model(disruption_rate=0))
    with pytest.raises(NotProved, match="no demand"):
        verify(changed(certificate, "model.demand_rate", 0))


def test_a_cost_of_0_needs_every_start_to_stop_paying(certify):
    certificate = certify(paper_model(disruption_rate=0, holding_cost=0, capacity=4))
    certificate["values"] = {"high": {"available": [0.1, 0.2, 0.7, 0.3]}}
    keys = ("phase", "from_stock", "to_stock", "up_to", "supplier")
    rows = [("unavailable", 0, 0, 1, "secondary"), ("available", 0, 0, 1, "primary")]
    rows.append(("available", 3, 3, 4, "primary"))
    certificate["optimal"]["policy"]["orders"] = [dict(zip(keys, r, strict=True)) for r in rows]
    assert certificate["upper_bound"] == 0
    verify(certificate)
    with pytest.raises(NotProved, match=r"^upper_bound"):
        verify(changed(certificate, "optimal.policy.orders.2.supplier", "secondary"))


def test_no_gap_is_proved_over_an_optimum_of_0(certify):
    certificate = certify(paper_model(**EDGE_CASES["optimum 0"]), RULE)
    with pytest.raises(NotProved, match="undefined"):
        verify(changed(certificate, "policies.0.gap_bounds", [0, 1e300]))


def test_double_double_values_are_needed_and_used(certify):
    model = paper_model(demand_rate=3600, disruption_rate=1e-6, secondary_fixed_cost=1e4)
    certificate = certify(model, tolerance=1e-14)
    verify(certificate)
    with pytest.raises(NotProved):
        verify(changed(certificate, "values.low", ...))


PHASE = {"name": "a", "available": True}


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("format", "qrgap.result"),
        ("version", 4),
        ("version", True),
        ("cost", 1),
        ("lower_bound", ...),
        *(("lower_bound", bad) for bad in (math.nan, -math.inf, False, "1", None, [0], 10**400)),
        ("model.lead_time", 1),
        ("model.holding_cost", -1),
        ("model.holding_cost", True),
        ("model.recovery_rate", ...),
        ("model.capacity", 0),
        ("model.capacity", 7.5),
        ("model.allow_empty", 0),
        ("model.phases", [PHASE]),
        ("optimal.cost_bounds", [0, 0]),
        ("optimal.policy.orders.0.up_to", 0),
        ("optimal.policy.orders.0.supplier", "third"),
        ("optimal.policy.orders.1.phase", "available"),
        ("policies.0.gap", 0),
        ("policies.0.policy.q1", 0),
        ("policies.0.policy.r1", -1),
        ("policies.0.policy.orders", []),
        ("policies.0.policy.top_up", ...),
        ("policies.0.cost_bounds", [0]),
        ("policies.0.gap_bounds", [0, math.inf]),
        ("policies.0.gap_bounds", False),
        ("values.high", {}),
        ("values.high.available", [0]),
        ("values.high.available.0", math.nan),
        ("values.high.available.0", True),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_the_format_does_not_define_is_malformed(proof, path, value):
    with pytest.raises(Malformed):
        verify(changed(proof, path, value))


@pytest.mark.parametrize(
    "phases",
    [
        [],
        [PHASE, PHASE],
        [PHASE | {"rates": {"a": 1}}],
        [PHASE | {"rates": {"b": 1}}],
        [PHASE | {"available": 1}],
        [PHASE | {"demand_rate": -1}],
        [PHASE | {"name": str(i)} for i in range(65)],
    ],
)
def test_phases_that_make_no_model_are_malformed(certify, phases):
    with pytest.raises(Malformed):
        verify(changed(certify(paper_model(phases=[PHASE])), "model.phases", phases))


@pytest.mark.parametrize(("stock", "reason"), [(6, "upper_bound"), (19, "values end")])
def test_an_optimal_policy_that_is_not_greedy_gets_values_of_its_own(
    tmp_path, monkeypatch, stock, reason
):
    optimal = qrgap.solve(paper_model())
    # Stock never returns this high, so the order changes no average cost.
    span = {"from_stock": stock, "to_stock": stock, "up_to": stock + 1}
    waste = qrgap.Order(phase="available", supplier="primary", **span)
    decisions = qrgap.TablePolicy([*optimal.policy.orders, waste]).decisions(optimal.model)
    monkeypatch.setattr("qrgap.mdp.skip_free.engine.least_ordering", lambda *_: decisions)
    optimal = qrgap.solve(paper_model())
    qrgap.save_certificate(optimal, tmp_path / "proof.json")
    certificate = read_json(tmp_path / "proof.json")
    verify(certificate)
    with pytest.raises(NotProved, match=reason):
        verify(changed(certificate, "optimal.values", ...))


def test_a_table_that_waits_at_stock_0_is_illegal(proof):
    order = {"from_stock": 1, "to_stock": 1, "up_to": 2, "supplier": "secondary"}
    with pytest.raises(NotProved, match='no order at stock 0 in phase "unavailable"'):
        verify(changed(proof, "optimal.policy.orders.1", order | {"phase": "unavailable"}))


def test_holding_stock_counts_as_paying(certify):
    # Orders are free, and these values leave the drift on both sides of 0.
    certificate = certify(paper_model(**EDGE_CASES["optimum 0"]))
    certificate["values"] = {"high": {"available": [0, 9, 0]}}
    with pytest.raises(NotProved, match=r"^upper_bound"):
        verify(changed(certificate, "optimal.policy.orders.0.up_to", 2))


def test_a_weak_lower_bound_on_the_optimum_does_not_inflate_the_gap(certify):
    certificate = certify(paper_model(), RULE)
    certificate["optimal"]["values"] = copy.deepcopy(certificate["values"])
    certificate["values"]["high"]["available"][0] += 0.01
    certificate["lower_bound"] = 0
    high = certificate["policies"][0]["gap_bounds"][1]
    verify(changed(certificate, "policies.0.gap_bounds.1", 9))
    with pytest.raises(NotProved, match="lower end of gap_bounds"):
        verify(changed(certificate, "policies.0.gap_bounds", [high, 9]))
