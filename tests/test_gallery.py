"""The gallery's builders have the published optima, and docs/gallery.md shows what they give.

QRGAP_FULL=1 adds the searches that take longest.
"""

import importlib
import inspect
import math
import sys
from unittest import mock

import numpy as np
import pytest
from scipy.stats import poisson

import qrgap
from support import FULL, close
from support.sources import ROOT

with mock.patch("sys.path", [str(ROOT / "examples"), *sys.path]):
    gallery, table = map(importlib.import_module, ("gallery", "gallery_table"))

PAGE = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
ROWS = PAGE.partition("| Instance |")[2].partition("\n\n")[0].splitlines()[2:]
SLOW = ("`perishable(4)`",)


def instance_name(row):
    return row.split("|")[1].strip()


@pytest.mark.parametrize(
    ("instance", "row"), list(zip(table.INSTANCES, ROWS, strict=True)), ids=map(instance_name, ROWS)
)
def test_each_row_is_computed_and_has_the_published_optimum(instance, row):
    if instance_name(row) in SLOW and not FULL:
        pytest.skip("It takes several seconds.")
    best = table.best_rule(instance)
    assert table.row(instance, best) == row
    if instance.published:
        decimals = len(instance.published.partition(".")[2])
        assert f"{best.optimal.cost:.{decimals}f}" == instance.published
    if best.gap > 0:  # Then only the ranges show that no other parameters do better.
        searched = {k: v for k, v in instance.ranges.items() if isinstance(v, range)}
        assert all(v[0] < best.parameters[k] < v[-1] for k, v in searched.items())


def test_each_builder_has_at_most_25_lines_and_the_page_shows_one_as_it_is():
    for instance in table.INSTANCES:
        assert len(inspect.getsourcelines(instance.builder)[0]) <= 25
    assert f"```python\n{inspect.getsource(gallery.lost_sales)}```" in PAGE


def test_the_lost_sales_ranges_lose_nothing():
    keys = {"demand_rate": 5, "holding_cost": 1, "lost_sale_cost": 4, "disruption_rate": 0}
    model = qrgap.PeriodicModel(
        review_period=1, primary_lead_time=2, secondary_fixed_cost=math.inf, **keys
    )
    assert qrgap.solve(gallery.lost_sales(lead_time=2)).cost == close(qrgap.solve(model).cost)


def test_rationing_has_the_least_cost_of_the_birth_and_death_chains():
    def cost(level, reserve):
        falling = [0.6 + 0.6 * (stock > reserve) for stock in range(1, level + 1)]
        weights = np.cumprod([1, *(1 / rate for rate in falling)])
        stock = np.arange(level + 1)
        return np.average(stock + 60 * (stock == 0) + 6 * (stock <= reserve), weights=weights)

    least = min(cost(level, reserve) for level in range(40) for reserve in range(level + 1))
    assert qrgap.solve(gallery.rationing()).cost == close(least)


def test_a_chance_of_returning_to_the_start_gives_the_discounted_cost():
    discount, stocks, demands = 0.9, np.arange(-20, 21), np.arange(60)
    left = stocks[:, None] - demands
    chances = poisson(3).pmf(demands)
    values = np.zeros(len(stocks))
    for _ in range(400):
        paid = np.maximum(left, 0) + 9 * np.maximum(-left, 0)
        resting = (paid + discount * values[np.maximum(left, -20) + 20]) @ chances
        values = np.minimum(resting, 8 + np.minimum.accumulate(resting[::-1])[::-1])

    system = gallery.fixed_order_cost(mean=3, fixed_cost=8, top=20)
    (period,) = system.events
    restarting = period.replace(
        draws={**period.draws, "restart": {0: discount, 1: 1 - discount}},
        to=lambda s: {"stock": np.where(s.restart == 1, 0, period.to(s)["stock"])},
    )
    average = qrgap.solve(system.replace(events=[restarting])).cost
    assert average / (1 - discount) == close(values[20])
