import pytest

import qrgap
from support import close, exact, paper_model

FORCED = {(0, "available"): 2, (0, "unavailable"): 3}


def table(quantities):
    return qrgap.TablePolicy.from_quantities(quantities, paper_model())


def test_a_table_waits_above_its_last_stock_and_picks_the_supplier():
    policy = table(FORCED | {(1, "available"): 1, (2, "available"): 0})
    cost = exact(paper_model(), qrgap.QRPolicy(1, 3, 1)).cost
    assert qrgap.evaluate(paper_model(), policy).cost == close(cost, 1e-13)
    assert policy.order(0, "unavailable").supplier == "secondary"
    assert policy.order(2, "available") is policy.order(99, "unavailable") is None


def test_a_phase_that_does_not_recur_is_not_described():
    assert qrgap.solve(paper_model(disruption_rate=0)).describe() == "keep stock at 1"


@pytest.mark.parametrize(
    "change", [{"disruption_rate": 5}, {"allow_empty": True}, {"expiry_rate": 1, "waste_cost": 2}]
)
def test_one_models_optimum_can_be_evaluated_under_another(change):
    policy, other = qrgap.solve(paper_model()).policy, paper_model(**change)
    cost = qrgap.evaluate(other, policy).cost
    assert cost == close(exact(other, policy).cost, 1e-13)
    assert cost > qrgap.solve(other).upper_bound


def test_several_recurrent_classes_are_refused_by_name():
    policy = table(FORCED | {(5, "available"): 2, (5, "unavailable"): 3})
    both_named = r"2 recurrent classes.*stock 1 to 3 .*stock 6 to 8 "
    for function in (qrgap.evaluate, qrgap.compare, qrgap.explain, qrgap.derivatives):
        with pytest.raises(qrgap.InputError, match=both_named):
            function(paper_model(), policy)


@pytest.mark.parametrize(
    ("quantities", "reason"),
    [
        ({(0, "available"): 2}, 'no order at stock 0 in phase "unavailable"'),
        (FORCED | {(1, "availabel"): 1}, 'model lacks. Did you mean "available"'),
        (FORCED | {(1, "unavailable"): (1, "primary")}, "where it is unavailable"),
        (FORCED | {(4, "available"): 2}, "above the capacity of 5"),
        (FORCED | {(1, "available"): -1}, "quantity at .* is -1"),
        (FORCED | {(1, "available"): (1, "third")}, 'supplier is "third"'),
        ({(-1, "available"): 2, (0, "unavailable"): 3}, 'no order at stock 0 in phase "available"'),
    ],
)
def test_a_table_that_does_not_fit_is_refused(quantities, reason):
    with pytest.raises(qrgap.InputError, match=reason):
        qrgap.evaluate(paper_model(capacity=5), table(quantities))


def test_overlapping_rows_are_refused():
    keys = {"phase": "up", "up_to": 9, "supplier": "primary"}
    rows = [qrgap.Order(from_stock=first, to_stock=first + 3, **keys) for first in (3, 0)]
    with pytest.raises(qrgap.InputError, match="two orders at stock 3"):
        qrgap.TablePolicy(rows)
