"""A `PeriodicModel` in files, flags, sweeps and certificates."""

import csv
import functools
import json
import math
import re

import pytest

import qrgap
from qrgap.validation import listing
from support.kinds import KINDS

PERIODIC = KINDS["periodic"]
BACKORDERS = qrgap.PeriodicModel(
    review_period=1,
    period_demand={0: 0.2, 1: 0.8},
    disruption_rate=0,
    holding_cost=1,
    backorder_cost=4,
    primary_lead_time=1,
    orders_in_transit=1,
    secondary_fixed_cost=math.inf,
)
FLAGS = (
    *("--review-period=1", "--period-demand=0:0.2,1:0.8", "--disruption-rate=0"),
    *("--holding-cost=1", "--backorder-cost=4", "--primary-lead-time=1"),
    *("--orders-in-transit=1", "--secondary-fixed-cost=inf"),
)
# The base stock is 2, and two periods leave 1 unit with the chance 0.32, and 2 with 0.04.
COST = 0.32 + 2 * 0.04
TABLE = "lambda,mu,alpha,h,K,lost_sale_cost,review_period\n12,1,4,1,3,6,0.1\n"


@pytest.mark.parametrize("extension", ["toml", "json"])
def test_a_model_of_version_3_opens_and_is_what_is_written(fixtures, folder, extension):
    kept, new = fixtures / f"model-v3.{extension}", folder / f"a.{extension}"
    assert qrgap.load_model(kept) == BACKORDERS
    qrgap.save_model(BACKORDERS, new)
    assert new.read_text("utf-8") == kept.read_text("utf-8")


def test_a_result_and_a_certificate_of_version_3_open(fixtures):
    result = fixtures / "result-v3.json"
    cost = qrgap.evaluate(qrgap.load_model(result), qrgap.load_policy(result)).cost
    assert cost == pytest.approx(COST)
    assert "no policy costs less than 5.3999999" in qrgap.verify(fixtures / "certificate-v3.json")


def test_flags_give_the_model(cli, write):
    result = cli.json("solve", *FLAGS)
    assert result["version"] == 3 and result["optimal"]["cost"] == pytest.approx(COST)
    assert qrgap.load_model(write("result.json", result)) == BACKORDERS
    assert "(1, 1, 1)" in cli.text("solve", *FLAGS, "--policy", "1,1")


@pytest.mark.parametrize(
    "key", ["review_period", "review_interval", "orders_in_transit", "period_demand"]
)
def test_a_periodic_key_in_a_model_points_to_the_periodic_one(key):
    with pytest.raises(qrgap.InputError, match=r"review_period.*PeriodicModel"):
        qrgap.Model(**KINDS["paper"].to_dict(), **{key: 1})


def swept_cost(cli, *arguments):
    """Return the optimal cost of a sweep's only row."""
    (row,) = csv.DictReader(cli.text("sweep", *arguments, "--no-best-qr").splitlines())
    return float(row["optimal_cost"])


def test_a_column_is_read_only_if_the_base_is_periodic(cli, write, folder):
    cost = functools.partial(swept_cost, cli)
    table = write("old.csv", TABLE)
    periodic = qrgap.solve(PERIODIC.replace(primary_lead_time=0)).cost
    assert "--review-period" in cli("sweep", table, "--no-best-qr").err
    assert cost(table) == pytest.approx(qrgap.solve(KINDS["paper"].replace(lost_sale_cost=6)).cost)
    assert cost(table, "--base", write("base.toml", "review_period = 7")) == pytest.approx(periodic)
    assert cost(table, "--review-period", 0.1) == pytest.approx(periodic)
    assert cost(table, "--vary", "review_period=0.1") == pytest.approx(periodic)
    cli.text("sweep", table, "--review-period", 0.1, "--output", "new.csv")
    assert cost("new.csv") == pytest.approx(periodic)


def test_a_sweep_of_one_supplier_and_a_period_demand_sweeps_again(cli):
    cli.text("sweep", *FLAGS, "--vary", "holding_cost=1", "--output", "first.xlsx")
    assert swept_cost(cli, "first.xlsx") == pytest.approx(COST)


@pytest.mark.parametrize(
    ("model", "has_ranges"), [(PERIODIC, True), (PERIODIC.replace(capacity=9), False)]
)
def test_bounds_name_their_ranges_unless_the_box_is_exact(model, has_ranges):
    result = qrgap.compare(model, ["naive"])
    rule = qrgap.QRPolicy(2, 2, 2)
    shown = result, result.optimal, result.best_qr, *result.policies, qrgap.explain(model, rule)
    shown += (qrgap.best_qr(model),)
    assert [each for each in shown if ("within these ranges" in str(each)) != has_ranges] == []
    with pytest.raises(qrgap.ConvergenceError) as stopped:
        qrgap.solve(model, method="value-iteration", max_iterations=2)
    assert ("ranges that are not final" in str(stopped.value)) == has_ranges


@pytest.mark.parametrize(("command", "name"), [("graph", "a.json"), ("export", "a.drn")])
def test_a_file_about_the_optimum_names_its_ranges(cli, folder, command, name):
    ranges = re.search(r"within these ranges: .*\.", cli.text("solve", *FLAGS))[0]
    cli.text(command, *FLAGS, "--output", name)
    assert ranges in (folder / name).read_text("utf-8")


VARIANTS = {
    "backorders": {"lost_sale_cost": None, "backorder_cost": 8},
    "packs": {"lost_sale_cost": None, "backorder_cost": 30, "pack_size": 2, "primary_lead_time": 0},
    "transient": {"disruption_rate": 0, "primary_fixed_cost": 1},
    "transient backorders": {"disruption_rate": 0, "lost_sale_cost": None, "backorder_cost": 8},
    "transient top-up": {"disruption_rate": 0, "primary_fixed_cost": 5, "primary_lead_time": 0},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_certificate_verifies_although_each_policy_has_a_box_of_its_own(variant, folder):
    model = PERIODIC.replace(demand_rate=4, **VARIANTS[variant])
    result = qrgap.compare(model, ["optimal", qrgap.QRPolicy(1, 2, 1)])
    qrgap.save_certificate(result, "proof.json")
    assert "only for the tables in the file" in qrgap.verify("proof.json")
    entries = json.loads((folder / "proof.json").read_text())["policies"]
    for entry, gap in zip(entries, result.gaps, strict=True):
        assert entry["cost_bounds"] == pytest.approx([gap.cost] * 2, rel=2e-7)


@pytest.mark.parametrize("rule", [qrgap.QRPolicy(30, 1, 5), qrgap.QRPolicy(31, 1, -30)])
def test_a_policy_beyond_the_listed_ranges_is_not_certified(rule, folder):
    with pytest.raises(qrgap.InputError, match="beyond the ranges"):
        qrgap.save_certificate(qrgap.compare(BACKORDERS, [rule]), "proof.json")
    assert not list(folder.iterdir())


def test_tables_too_large_to_certify_leave_the_result(cli, folder, monkeypatch):
    monkeypatch.setattr(listing, "MAX_BYTES", 100)
    run = cli("solve", *FLAGS, "--certificate", "proof.json")
    assert run.status == 2 and "transitions" in run.err and "The optimal cost is 0.4 " in run.out
    assert not list(folder.iterdir())


@pytest.mark.filterwarnings("ignore:.*shortages.csv")
def test_records_give_a_periodic_model_whose_rule_is_from_a_local_search(examples):
    found = qrgap.fit(examples / "shortages.csv", ("2016-01-01", "2024-01-01"), by="drug")
    keys = {"demand_rate": 12, "holding_cost": 1, "secondary_fixed_cost": 3, "lost_sale_cost": 6}
    doubt = qrgap.doubt(found, "Heparin", review_period=0.1, primary_fixed_cost=1, draws=10, **keys)
    assert doubt.model.review_period == 0.1
    assert "a local search found" in doubt.notes[0]


def test_the_papers_methods_and_a_class_find_the_base_stock():
    def up_to(s, level):
        return {"primary": (level - s.position).clip(0) * (s.primary_in_transit == 0)}

    assert qrgap.best_in_class(BACKORDERS, up_to, {"level": range(5)}).cost == pytest.approx(COST)
    methods = ["heuristic", "enumeration:q1=1..2,r1=0..3"]
    costs = [gap.cost for gap in qrgap.compare(BACKORDERS, methods).policies]
    assert costs == pytest.approx([COST, COST])
