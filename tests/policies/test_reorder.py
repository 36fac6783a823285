import pytest

import qrgap
from qrgap.mdp.engines import engine_for
from qrgap.policies.kinds.reorder import reorder_form
from support import REFERENCE, close, exact, paper_model, random_model, seeds


def reorder(*rules):
    keys = ("phase", "supplier", "reorder_point", "up_to")
    return qrgap.ReorderPolicy(
        qrgap.Reorder(**dict(zip(keys, rule, strict=True))) for rule in rules
    )


DOWN = ("unavailable", "secondary", 0, 4)


def test_one_reorder_point_per_phase_is_the_rule_without_top_up():
    model = paper_model(primary_fixed_cost=2)
    found = qrgap.evaluate(model, reorder(("available", "primary", 2, 5), DOWN))
    assert found.cost == close(exact(model, qrgap.QRPolicy(3, 4, 2, top_up=False)).cost, 1e-13)


def test_with_two_suppliers_in_a_phase_the_lower_point_holds():
    model = paper_model(primary_fixed_cost=2, secondary_unit_cost=1)
    policy = reorder(("available", "secondary", 3, 7), ("available", "primary", 1, 5), DOWN)
    orders = [policy.to_table().order(stock, "available") for stock in range(5)]
    assert [row and row.up_to for row in orders] == [5, 5, 7, 7, None]
    assert qrgap.evaluate(model, policy).cost == close(exact(model, policy).cost, 1e-13)


@pytest.mark.parametrize("entry", REFERENCE["extensions"])
def test_the_reference_optima_have_reorder_form(entry):
    model = qrgap.Model(**entry["model"])
    policy = qrgap.solve(model).reorder_policy
    assert qrgap.evaluate(model, policy).cost == close(entry["optimal_cost"])


def test_a_reported_reorder_form_is_optimal():
    solutions = [qrgap.solve(random_model(seed)) for seed in seeds(60)]
    formed = [each for each in solutions if each.reorder_policy]
    assert len(formed) > 0.8 * len(solutions)
    for each in formed:
        assert exact(each.model, each.reorder_policy).cost == close(each.cost, 1e-11)


def test_only_orders_that_are_never_met_may_be_dropped_to_get_the_form():
    model = paper_model(secondary_fixed_cost=0)

    def form(extra):
        quantities = {(0, "available"): 1, (0, "unavailable"): 6} | extra
        table = qrgap.TablePolicy.from_quantities(quantities, model)
        return reorder_form(model, engine_for(model).run(table).table())

    assert form({(9, "available"): 1}) == form({}) is not None
    assert form({(4, "available"): 1}) is None


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        ([DOWN, ("unavailable", "secondary", 1, 4)], "Two rules .* supplier"),
        ([DOWN, ("unavailable", "primary", 0, 4)], "Two rules .* reorder_point"),
        ([("available", "primary", 4, 4)], "up_to is 4"),
        ([DOWN], 'no order at stock 0 in phase "available"'),
    ],
)
def test_an_ambiguous_or_incomplete_policy_is_refused(rules, reason):
    with pytest.raises(qrgap.InputError, match=reason):
        qrgap.evaluate(paper_model(), reorder(*rules))


def test_a_frame_has_a_row_for_each_rule_or_order():
    policy = reorder(("available", "primary", 2, 5), DOWN)
    assert policy.to_frame().to_dict("list") == {
        "phase": ["available", "unavailable"],
        "supplier": ["primary", "secondary"],
        "reorder_point": [2, 0],
        "up_to": [5, 4],
    }
    frame = policy.to_table().to_frame()
    assert list(frame) == ["phase", "from_stock", "to_stock", "up_to", "supplier"]
    assert frame.to_numpy().tolist() == [
        ["available", 0, 2, 5, "primary"],
        ["unavailable", 0, 0, 4, "secondary"],
    ]
    assert list(qrgap.TablePolicy([]).to_frame()) == list(frame)
