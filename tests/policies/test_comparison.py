import pytest

import qrgap
from support import (
    REFERENCE,
    close,
    exact,
    paper_model,
    random_model,
    random_rule,
    seeds,
)

ORDER_COST, WARNING = (qrgap.Model(**entry["model"]) for entry in REFERENCE["extensions"][:2])


def in_other_units(model, time, money):
    """Return the model with its rates multiplied by `time` and its prices by `money`."""
    keys = model.to_dict()
    for table in (keys, *keys.get("phases", [])):
        for key, value in table.items():
            if key == "rates":
                table[key] = {to: rate * time for to, rate in value.items()}
            elif key.endswith(("_rate", "_cost")):
                table[key] = value * (time if key.endswith("_rate") else money)
    return qrgap.Model(**keys | {"holding_cost": keys["holding_cost"] * time})


@pytest.mark.parametrize("seed", seeds(30))
def test_the_exact_gap_lies_in_its_interval(seed):
    model = random_model(seed)
    result = qrgap.compare(model, [random_rule(model, seed), "optimal"])
    optimum = exact(model, result.optimal.policy).cost
    for each in result.gaps:
        cost = exact(model, each.policy).cost
        assert each.excess_cost == close(cost - optimum, abs=1e-9 * each.cost)
        if optimum:
            low, high = each.gap_bounds
            assert low <= cost / optimum - 1 <= high <= low + 3e-9 * (1 + low)
            assert low <= each.gap <= high
        else:
            assert each.gap == (None if cost else 0)


def test_a_warning_opens_a_gap_of_33_percent():
    result = qrgap.compare(WARNING)
    assert result.best_qr.gap == close(228.36773631142594 / 171.49367456711323 - 1)
    assert result.best_qr_no_top_up is None


def test_the_gap_from_a_primary_order_cost_is_all_due_to_the_top_up():
    result = qrgap.compare(ORDER_COST)
    assert result.best_qr.gap == close(304.25906332038755 / 259.5656943398761 - 1)
    assert result.best_qr_no_top_up.gap == result.best_qr_no_top_up.excess_cost == 0


def test_with_an_empty_shelf_allowed_the_best_rule_loses_exactly_the_holding_cost():
    best = qrgap.compare(paper_model(allow_empty=True, holding_cost=0.75)).best_qr
    assert best.excess_cost == close(0.75)


def test_beside_an_optimum_of_zero_only_a_free_policy_has_a_gap():
    result = qrgap.compare(paper_model(allow_empty=True, disruption_rate=0), "optimal")
    assert (result.optimal.lower_bound, result.optimal.upper_bound) == (0, 0)
    assert (result.best_qr.gap, result.best_qr.gap_bounds) == (None, None)
    assert result.best_qr.excess_cost == close(1)
    assert result.policies[0].gap == 0


def test_policies_keep_their_order_and_labels():
    rule = qrgap.QRPolicy(2, 3, 1)
    result = qrgap.compare(paper_model(), [rule, ("mine", rule), "best-qr"], case=1)
    assert [each.name for each in result.policies] == ["(2, 3, 1)", "mine", "best-qr"]
    assert result.policies[2].policy == qrgap.best_qr(paper_model(), 1).policy
    with pytest.raises(qrgap.InputError, match='Did you mean "optimal"'):
        qrgap.compare(paper_model(), ["optimum"])


@pytest.mark.parametrize(("time", "money"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e6, 1e-6)])
def test_a_change_of_units_changes_no_policy_and_no_gap(time, money):
    entries = REFERENCE["paper_model"][:8] + REFERENCE["extensions"][1:4]
    for model in (qrgap.Model(**entry["model"]) for entry in entries):
        before, after = qrgap.compare(model), qrgap.compare(in_other_units(model, time, money))
        assert after.optimal.cost == close(before.optimal.cost * time * money)
        assert after.optimal.policy == before.optimal.policy, model
        assert after.best_qr.policy == before.best_qr.policy, model
        assert after.best_qr.gap == close(before.best_qr.gap)


UNITS = [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (365, 1), (1, 0.01)]


@pytest.mark.parametrize("lot", [1, 2, 3, 4, 9, 40, 300])
def test_of_two_lots_that_tie_the_smaller_is_reported_in_any_units(lot):
    # (Q + 1)/2 + K·λ/Q is the same at Q and Q + 1 when K·λ = Q·(Q + 1)/2.
    fixed = lot * (lot + 1) / 4
    for time, money in UNITS:
        model = in_other_units(
            paper_model(recovery_rate=0, secondary_fixed_cost=fixed), time, money
        )
        result = qrgap.compare(model)
        assert result.optimal.policy.order(0, "unavailable").up_to == lot
        assert result.best_qr.policy == qrgap.QRPolicy(1, lot, 0)
        assert qrgap.derivatives(model)["holding_cost"] == close((lot + 1) / 2)


def test_a_tie_with_a_free_order_goes_to_the_smaller_rule_in_any_units():
    model = paper_model(demand_rate=1, recovery_rate=2, secondary_fixed_cost=5, capacity=2)
    smaller, larger = (qrgap.QRPolicy(1, 2, r1, top_up=False) for r1 in (0, 1))
    assert exact(model, smaller).cost == exact(model, larger).cost
    for time, money in UNITS:
        assert qrgap.best_qr(in_other_units(model, time, money), top_up=False).policy == smaller


@pytest.mark.parametrize("seed", seeds(20))
def test_a_change_of_units_breaks_ties_the_same_way(seed):
    model = random_model(seed)
    before = qrgap.compare(model)
    for time, money in UNITS[1:5]:
        after = qrgap.compare(in_other_units(model, time, money))
        assert after.optimal.policy == before.optimal.policy
        assert exact(model, after.optimal.policy).cost == close(before.optimal.cost, 1e-12)
        for old, new in zip(before.gaps, after.gaps, strict=True):
            assert new.policy == old.policy
            assert new.gap == (None if old.gap is None else close(old.gap, abs=1e-12))
