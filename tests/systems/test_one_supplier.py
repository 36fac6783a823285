"""A `Model` with no secondary supplier, or with one phase, against closed forms and a program."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import qrgap
from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.reading import Malformed, read_json
from support import seeds
from support.supply import ample_box, rule_classes, supply_model, supply_optimum

EOQ = qrgap.Model(
    demand_rate=6,
    disruption_rate=0,
    holding_cost=1,
    primary_fixed_cost=2,
    secondary_fixed_cost=math.inf,
)
OUTAGES = {"disruption_rate": 1, "recovery_rate": 4}
FORMS = {
    "served": EOQ,
    "served, with a recovery_rate": EOQ.replace(recovery_rate=3),
    "backorders": EOQ.replace(backorder_cost=5, fixed_lead_time=0.5, recovery_rate=3),
    "lost": EOQ.replace(**OUTAGES, lost_sale_cost=6, primary_lead_time=0.1),
    "lost, with a transient outage": EOQ.replace(recovery_rate=3, lost_sale_cost=6),
    "target": EOQ.replace(**OUTAGES, fill_rate_target=0.97, capacity=12),
}


@pytest.mark.parametrize("changes", [{}, {"recovery_rate": 3}, {"secondary_fixed_cost": 50}])
def test_a_supplier_that_never_fails_gives_the_discrete_eoq(changes):
    cost, quantity = min((2 * 6 / q + (q + 1) / 2, q) for q in range(1, 30))
    model = EOQ.replace(**changes)
    result = qrgap.compare(model)
    assert result.optimal.cost == pytest.approx(cost, rel=1e-9)
    assert (result.best_qr.policy.q1, result.best_qr.policy.r1) == (quantity, 0)
    assert qrgap.derivatives(model)["demand_rate"] == pytest.approx(2 / quantity)
    assert qrgap.heuristic(model, start=(1, 1, 0)).policy.q1 == quantity
    assert qrgap.solve(model.to_system(max_stock=20)).cost == pytest.approx(cost, rel=1e-9)


def test_backorders_give_the_best_reorder_point_and_quantity_of_federgruen_and_zheng():
    demand = np.arange(60)

    def cost(q, r):
        left = np.arange(r + 1, r + q + 1)[:, None] - demand
        return (2 * 6 + (np.maximum(left, -5 * left) @ stats.poisson(3).pmf(demand)).sum()) / q

    least, q, r = min((cost(q, r), q, r) for q in range(1, 15) for r in range(-5, 9))
    model = FORMS["backorders"]
    result = qrgap.compare(model)
    assert result.optimal.cost == pytest.approx(least, rel=1e-9)
    assert result.best_qr.proved and result.best_qr.policy == qrgap.QRPolicy(q, 1, r)
    assert qrgap.enumeration(model, q1=(1, 8), r1=(0, 4)).policy == result.best_qr.policy


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_the_optimum_and_the_best_rule_are_those_of_the_definition(seed, tmp_path):
    form = ("lost", "target", "backordered", "served")[seed % 4]
    changes = {"capacity": 7, "secondary_lead_time": 0}
    if form in ("backordered", "served"):
        changes |= {"phases": None, "disruption_rate": 0, "recovery_rate": 1, "cv_up": 1}
        changes |= {
            "primary_lead_time": 0,
            "pack_size": 1 + seed // 4 % 2,
            "demand_sizes": {1: 0.5, 2: 0.5},
        }
    with_both = supply_model(seed, form, **changes)
    try:
        model = with_both.replace(secondary_fixed_cost=math.inf)
        result = qrgap.compare(model, top_up=True)
    except qrgap.InputError:
        assert form == "target"
        return
    # The program starts in every phase, so it is given only the one that recurs.
    restated = model
    if len(model.all_phases) == 1:
        restated = model.replace(
            phases=model.all_phases, disruption_rate=None, recovery_rate=None, cv_down=1
        )
    least = supply_optimum(restated, ample_box(with_both))
    assert result.optimal.cost == pytest.approx(least, rel=1e-6, abs=1e-9)
    if (best := result.best_qr) is not None and model.pack_size == 1:
        lowest = -6 if form == "backordered" else 0
        rules = [qrgap.QRPolicy(s - r, 1, r) for s in range(8) for r in range(lowest, s)]
        runs = [rule_classes(restated, rule)[0] for rule in rules]
        costs = [run.cost for run in runs if run.fill_rate >= (model.fill_rate_target or 0) - 1e-12]
        assert best.proved and best.cost == pytest.approx(min(costs), rel=1e-8, abs=1e-9)
    qrgap.save_certificate(result, tmp_path / "proof.json")
    assert f"less than {result.optimal.lower_bound}." in qrgap.verify(tmp_path / "proof.json")


@pytest.mark.parametrize("form", FORMS)
def test_no_text_names_a_secondary_supplier_and_the_simulator_agrees(form, tmp_path):
    model, rule = FORMS[form], qrgap.QRPolicy(4, 99, 6)
    result = qrgap.compare(model, [rule, "heuristic"])
    qrgap.save_certificate(result, path := tmp_path / "proof.json")
    evaluation = qrgap.evaluate(model, rule)
    run = qrgap.simulate(model, rule, horizon=3000, seed=1)
    assert run.cost == pytest.approx(evaluation.cost, rel=0.03)
    claims = qrgap.verify(path).partition("\n")[2]
    parts = result, result.optimal.policy, evaluation, run, qrgap.derivatives(model), claims
    text = "\n".join(map(str, (*parts, qrgap.best_qr(model))))
    assert re.findall(r"(?i).*(?:secondary|Q2|\bnan\b).*", text) == []
    assert len(model.all_phases) > 1 or not re.search("top.up", text)


def test_a_simulation_and_a_sweep_s_plot_give_the_rule_two_numbers():
    run = qrgap.simulate(EOQ, qrgap.QRPolicy(7, 1, 0), horizon=5)
    assert run.policies[0].name == "(7, 0)"
    figure = qrgap.plot_sweep(qrgap.sweep(EOQ, vary={"holding_cost": [1, 2]}))
    texts = [text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text"))]
    assert any("(Q_1,R_1)" in text for text in texts)


def test_the_verifier_gives_the_optimum_no_secondary_supplier_before_version_3(tmp_path):
    qrgap.save_certificate(qrgap.solve(FORMS["lost"]), tmp_path / "proof.json")
    proof = read_json(tmp_path / "proof.json")
    assert (proof["version"], proof["model"]["secondary_fixed_cost"]) == (3, "inf")
    with pytest.raises(Malformed, match="secondary_fixed_cost"):
        verify(proof | {"version": 2})


def test_a_target_that_only_a_secondary_supplier_could_meet_is_refused():
    # An outage finds at most 2 units, and is 20% of the time.
    with pytest.raises(qrgap.InputError, match="capacity of 2"):
        qrgap.solve(FORMS["target"].replace(capacity=2))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: EOQ.replace(**OUTAGES), "while the primary one is unavailable"),
        (lambda: EOQ.replace(primary_lead_time=1), "while an order is in transit"),
        (lambda: EOQ.replace(**OUTAGES, backorder_cost=1), "backorders have no bound"),
        (lambda: FORMS["target"].replace(recovery_rate=0), "fails for good"),
        (lambda: qrgap.naive(EOQ), "there is none"),
        (lambda: qrgap.traditional(EOQ), "there is none"),
        (lambda: qrgap.heuristic(EOQ, objective="approximate"), "needs a secondary supplier"),
        (lambda: qrgap.enumeration(EOQ, q1=1, q2=(1, 5), r1=0), "q2 is given"),
        (lambda: qrgap.best_qr(EOQ, case=2), "depends on Q2"),
        (lambda: qrgap.best_qr(EOQ, q2=5), "q2 is given"),
        (lambda: qrgap.Site(name="a", secondary_fixed_cost=math.inf), "several sites"),
    ],
)
def test_what_needs_a_secondary_supplier_is_refused(attempt, cause):
    with pytest.raises(qrgap.InputError, match=cause):
        attempt()
