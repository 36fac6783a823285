"""A `Model` becomes a `System` with the same optimum, in which one assumption can be changed."""

import numpy as np
import pytest

import qrgap
from support.models import close, paper_model, random_model, seeds
from support.optima import linear_program
from support.supply import supply_model, supply_optimum


@pytest.mark.parametrize("seed", seeds(12))
def test_the_papers_model_keeps_its_optimum_under_the_capacity(seed):
    model = random_model(seed, capacity=None, holding_cost=1)
    expected = linear_program(model.replace(capacity=7), 7)
    assert qrgap.solve(model.to_system(max_stock=7)).cost == close(expected, 1e-7, 1e-9)


@pytest.mark.parametrize("form", ["served", "lost", "backordered"])
@pytest.mark.parametrize("seed", seeds(6))
def test_a_model_with_lead_times_or_stock_outs_keeps_its_optimum(seed, form):
    model = supply_model(seed, form, fill_rate_target=None, pack_size=1, capacity=6)
    if model.stock_outs != form:
        model = model.replace(lost_sale_cost=7)
    lowest = {"min_position": -400} if form == "backordered" else {}
    cost = qrgap.solve(model.to_system(**lowest)).cost
    assert cost == close(supply_optimum(model), 1e-5, 1e-8)  # The program drops rare backorders.
    assert cost == close(qrgap.solve(model).cost, abs=1e-12)


def test_one_event_is_changed_without_retyping_the_rest():
    system = paper_model().to_system(max_stock=30)
    events = [event.replace(rate=5) if event.name == "demand" else event for event in system.events]
    expected = qrgap.solve(paper_model(demand_rate=5, capacity=30)).cost
    assert qrgap.solve(system.replace(events=events)).cost == close(expected)
    assert qrgap.solve(system).cost == close(qrgap.solve(paper_model(capacity=30)).cost)
    dearer = system.replace(cost_rate=lambda s: 2 * np.maximum(s.stock, 0))
    assert qrgap.solve(dearer).cost == close(qrgap.solve(paper_model(holding_cost=2)).cost)


@pytest.mark.parametrize(
    ("keys", "arguments", "message"),
    [
        ({}, {}, "has a largest stock"),
        ({}, {"max_stock": 0}, "max_stock is 0"),
        ({}, {"max_stock": 10**8}, "the limit is 10,000,000"),
        ({}, {"max_stock": 5, "min_position": -5}, "min_position is for a model with backorders"),
        ({"backorder_cost": 3}, {"max_stock": 5}, "also has a lowest position"),
        ({"backorder_cost": 3}, {"max_stock": 5, "min_position": 6}, "leaves no room"),
        ({"fill_rate_target": 0.9}, {"max_stock": 5}, "cannot hold a fill_rate_target"),
    ],
)
def test_what_no_system_can_be_made_of_is_refused(keys, arguments, message):
    with pytest.raises(qrgap.InputError, match=message):
        paper_model(**keys).to_system(**arguments)


def test_a_changed_copy_is_checked_afresh():
    system = paper_model().to_system(max_stock=5)
    with pytest.raises(qrgap.InputError, match=r'no argument "event".*mean "events"'):
        system.replace(event=[])
    with pytest.raises(qrgap.InputError, match='names "stock", which is no variable'):
        system.replace(variables={"level": range(3)})
