"""The tables of features and of the heuristic in docs/when-optimal.md, and their scripts.

Each row's largest gap is found again at its own model. QRGAP_FULL=1 runs the whole grid.
"""

import ast
import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import qrgap
from qrgap.validation.paper.instances import INSTANCES
from support import FULL, close, linear_program, paper_model, rule_costs
from support.supply import rule_classes, supply_optimum

ROOT = Path(__file__).resolve().parent.parent
PAGE = (ROOT / "docs/when-optimal.md").read_text(encoding="utf-8")
ROWS = PAGE.partition("| Feature | Models")[2].partition("\n\n")[0].splitlines()[2:]
grid = SimpleNamespace(**runpy.run_path(str(ROOT / "examples/gap_grid.py")))
DAY_ROWS = PAGE.partition("| Days |")[2].partition("\n\n")[0].splitlines()[2:]
delays = SimpleNamespace(**runpy.run_path(str(ROOT / "examples/heuristic_lead_times.py")))


def cells(row):
    return [cell.strip() for cell in row.strip("|").split("|")]


def test_the_page_has_every_feature_and_states_the_grid():
    assert [cells(row)[0] for row in ROWS] == list(grid.FEATURES)
    assert f"The grid has {len(grid.GRID)} models" in PAGE
    assert f"the {len(grid.SMALL_GRID)} models with" in PAGE
    assert f"the {len(grid.SMALLEST_GRID)} of those" in PAGE
    for symbol, values in zip("Kμλα", zip(*grid.GRID, strict=True), strict=True):
        *others, last = (f"{value:,}" for value in sorted(set(values)))
        assert f"{symbol}: {', '.join(others)} or {last}." in PAGE


@pytest.mark.parametrize("row", ROWS, ids=lambda row: cells(row)[0])
def test_each_largest_gap_occurs_where_the_page_says(row):
    name, _, _, largest, at = cells(row)
    points = [grid.Point(*ast.literal_eval(at)), grid.GRID[0]] if at else grid.GRID[::25]
    assert cells(grid.row(name, points))[3:] == [largest, at]
    if FULL:
        assert grid.row(name) == row


def test_a_row_agrees_with_brute_force_and_a_linear_program():
    points, gaps = [grid.Point(10, mu, 12, 12) for mu in (4, 1, 12)], []
    for p in points:
        rates = {"demand_rate": 12, "disruption_rate": p.mu, "recovery_rate": 12}
        model = paper_model(**rates, holding_cost=1, secondary_fixed_cost=10, allow_empty=True)
        gaps.append(min(rule_costs(model, 12).values()) / linear_program(model, 12) - 1)
    _, median, largest = (f"{100 * gap:.3g}%" for gap in sorted(gaps))
    expected = ["Stock may rest at 0", "3 of 3", median, largest, "(10, 1, 12, 12)"]
    assert cells(grid.row("Stock may rest at 0", points)) == expected


# The rule's cost in exact fractions, over the optimum of a linear program with stock up to 130.
@pytest.mark.parametrize(
    ("name", "point", "gap"),
    [
        ("Outage lengths with cv 4", (100, 1, 72, 4), 0.0367880211444),
        ("Stock may rest at 0", (10, 1, 12, 12), 0.3152458503286),
        ("K1 = 2.5 K, no top-up", (20, 1, 12, 12), 0.5320826411388),
    ],
)
def test_gaps_open_without_a_warning_or_a_priced_top_up(name, point, gap):
    assert point in grid.GRID
    assert grid.gap(grid.FEATURES[name], grid.Point(*point)) == close(gap, rel=1e-7)


def test_a_search_that_is_not_proved_gives_no_gap(monkeypatch):
    unproved = SimpleNamespace(proved=False, policy=qrgap.QRPolicy(1, 1, 0))
    monkeypatch.setattr(qrgap, "best_qr", lambda *_, **__: unproved)
    with pytest.raises(RuntimeError, match="No gap is proved"):
        grid.row("K1 = K")


def instance_at(cell):
    keys = ("secondary_fixed_cost", "disruption_rate", "recovery_rate")
    return delays.INSTANCES[0].replace(**dict(zip(keys, ast.literal_eval(cell), strict=True)))


def test_the_heuristic_is_run_on_the_papers_instances_at_each_lead_time():
    assert [each.model for each in INSTANCES if each.demand_rate == 144] == delays.INSTANCES
    assert [int(cells(row)[0]) for row in DAY_ROWS] == list(delays.DAYS)


@pytest.mark.parametrize("row", DAY_ROWS, ids=lambda row: cells(row)[0])
def test_the_heuristics_largest_gaps_occur_where_the_page_says(row):
    days, _, largest, at, _, own_largest, own_at = cells(row)
    found = cells(delays.row(int(days), [instance_at(at), instance_at(own_at)]))
    assert found[2:4] + found[5:] == [largest, at, own_largest, own_at]
    if FULL:
        assert delays.row(int(days)) == row


def test_the_heuristics_gaps_agree_with_a_plain_chain_and_a_linear_program():
    instance = delays.INSTANCES[0].replace(demand_rate=12, capacity=8)
    model = instance.replace(primary_lead_time=0.1)
    rules = (qrgap.heuristic(each).policy for each in (instance, model))
    expected = [rule_classes(model, rule)[0].cost / supply_optimum(model) - 1 for rule in rules]
    assert delays.gaps(instance, 36) == [close(gap, abs=1e-7) for gap in expected]
    assert expected[0] > expected[1]


@pytest.mark.skipif(not FULL, reason="It takes a minute.")
def test_the_exponential_twin_of_the_daily_drug_has_the_gap_that_the_manual_gives():
    page = (ROOT / "docs/lead-times.md").read_text(encoding="utf-8")
    daily = qrgap.load_model(ROOT / "examples/daily-drug.toml")
    keys = daily.to_dict()
    del keys["review_period"], keys["orders_in_transit"]
    for model, words in ((daily, "and a gap of"), (qrgap.Model(**keys), "and")):
        rule = qrgap.best_qr(model, top_up=False, time_limit=math.inf).policy
        gap = qrgap.compare(model, [rule], best_qr=False).policies[0].gap
        assert f"R1 = {rule.r1} {words} {gap:.2%}" in page
