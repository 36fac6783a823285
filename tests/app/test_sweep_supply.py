"""Sweeps with lead times, stock-outs, sizes and packs, and tables made before those were keys."""

import csv
import io
import math
import shutil

import pandas as pd
import pytest

import qrgap
from support import close, paper_model
from support.supply import rule_classes, supply_optimum

HEAD, ROW = "lambda,mu,alpha,h,K", "2,1,1,1,10"
PLAIN = 101 / 22  # The optimum of that row.
SIZES = {1: 0.6, 3: 0.4}


@pytest.fixture
def sweep(cli):
    """A function that returns a sweep's rows and its notes."""

    def swept(*arguments, status=0, search=False):
        run = cli("sweep", *arguments, "--jobs=1", *["--no-best-qr"] * (not search))
        assert run.status == status, run.err
        return list(csv.DictReader(io.StringIO(run.out))), run.err

    return swept


def costs(rows):
    return [float(row["optimal_cost"]) for row in rows]


def optimum(**keys):
    return close(supply_optimum(paper_model(**keys)), rel=1e-7)


def test_a_column_named_as_a_later_key_is_read_with_a_notice(sweep, write):
    text = f'{HEAD},Pack size,demand sizes\n{ROW},3,\n{ROW},,\n{ROW},,"1=0,6; 3=0,4"'
    rows, notes = sweep(write("t.csv", text))
    assert costs(rows) == [optimum(pack_size=3), close(PLAIN), optimum(demand_sizes=SIZES)]
    assert '"Pack size", "demand sizes" are read as pack_size, demand_sizes' in notes
    assert rows[2]["demand_sizes"] == "{1 = 0.6, 3 = 0.4}"


def test_a_column_with_text_passes_through_with_a_notice(sweep, write):
    rows, notes = sweep(write("t.csv", f"{HEAD},Pack size\n{ROW},3\n{ROW},10 vials"))
    assert costs(rows) == [close(PLAIN)] * 2
    assert [row["Pack size"] for row in rows] == ["3", "10 vials"]
    assert 'text, such as "10 vials" in row 3' in notes and notes.count("Note:") == 1
    assert "optimal_fill_rate" not in rows[0]


@pytest.mark.parametrize(
    ("key", "cell"),
    [
        ("pack_size", '"1,500"'),
        ("pack_size", "#N/A"),
        ("pack_size", "1-"),
        ("lost_sale_cost", "$5"),
        ("demand_sizes", "1:0.6 3:"),
        ("fill_rate_target", "95"),
    ],
)
def test_a_mistyped_value_is_an_error_of_its_row(sweep, write, key, cell):
    rows, _ = sweep(write("t.csv", f"{HEAD},{key}\n{ROW},\n{ROW},{cell}"), status=2)
    assert rows[0]["error"] == "" and key in rows[1]["error"]


def test_a_row_of_units_does_not_make_a_column_text(sweep, write):
    text = f"{HEAD},pack_size\n/year,/year,/year,EUR,EUR,vials\n{ROW},3"
    rows, _ = sweep(write("t.csv", text), status=2)
    assert costs(rows[1:]) == [optimum(pack_size=3)]


def test_ignore_passes_any_column_through_in_silence(sweep, write):
    path = write("t.csv", f'{HEAD},Pack size,capacity,price\n{ROW},"0,5",1,7')
    rows, notes = sweep(path, "--ignore=pack_size", "--ignore=capacity", "--ignore=Price")
    assert (costs(rows), rows[0]["Pack size"], "Note" in notes) == ([close(PLAIN)], "0,5", False)
    frame = pd.read_csv(path).drop(columns=["capacity", "price"])
    assert qrgap.sweep(frame, ignore="Pack size").optimal_cost[0] == close(PLAIN)


def test_ignore_must_name_a_column(cli, write):
    path = write("t.csv", f"{HEAD},pack_size\n{ROW},3")
    assert 'Did you mean "pack_size"' in cli.refusal("sweep", path, "--ignore=pack_sise")
    assert "no table" in cli.refusal("sweep", *cli.flags(), "--ignore=pack_size")


def test_a_passed_column_makes_room_for_the_key_of_its_name(sweep, write):
    (row,), _ = sweep(write("t.csv", f"{HEAD},pack_size\n{ROW},10 vials"), "--pack-size=3")
    assert (row["input_pack_size"], row["pack_size"]) == ("10 vials", "3")
    assert costs([row]) == [optimum(pack_size=3)]


def test_r2_is_a_column_of_the_rule(sweep, write):
    text = f"{HEAD},backorder_cost,q1,q2,r1,R2\n{ROW},4,3,5,-1,-2\n{ROW},4,3,5,-1,\n{ROW},4,,,,1"
    rows, _ = sweep(write("t.csv", text), "--policy=3,5,-1,-2", status=2)
    for row, r2 in zip(rows, (-2, 0), strict=False):
        (run,) = rule_classes(paper_model(backorder_cost=4), qrgap.QRPolicy(3, 5, -1, r2=r2))
        found = [float(row[f"rule_{key}"]) for key in ("cost", "fill_rate", "stock_out_cost")]
        assert found == pytest.approx([run.cost, run.fill_rate, run.stock_out_cost])
    assert rows[0]["qr_3_5_minus_1_minus_2_r2"] == "-2"
    assert "the rule lacks q1" in rows[2]["error"]


def test_r2_without_a_rule_passes_through_and_cannot_be_varied(sweep, cli, write):
    rows, notes = sweep(write("t.csv", f"{HEAD},R2\n{ROW},0.93"))
    assert rows[0]["R2"] == "0.93" and "a rule needs q1, q2 and r1 too" in notes
    assert "a rule needs" in cli.refusal("sweep", *cli.flags(), "--vary=r2=0,1")


def test_a_policy_that_misses_the_target_is_marked_and_has_no_gap(sweep, cli, folder):
    keys = {"capacity": 6, "primary_lead_time": 0.5, "lost_sale_cost": 2}
    (run,) = rule_classes(paper_model(**keys), qrgap.QRPolicy(2, 2, 1))
    assert 0.5 < run.fill_rate < 0.95
    arguments = *cli.flags(**keys), "--vary=fill_rate_target=50%,95 %", "--policy=2,2,1"
    (low, high), notes = sweep(*arguments)
    assert costs([low, high]) == [optimum(**keys, fill_rate_target=t) for t in (0.5, 0.95)]
    assert low["qr_2_2_1_meets_target"] == "True" and float(low["qr_2_2_1_gap"]) > 0
    marks = [high[f"qr_2_2_1_{key}"] for key in ("meets_target", "gap", "excess_cost")]
    assert marks == ["False", "", ""]
    # The target binds, so 5% of 2 units are lost, at 2 each.
    service = float(high["optimal_fill_rate"]), float(high["optimal_stock_out_cost"])
    assert service == pytest.approx((0.95, 0.2))
    assert "In 1 of 2 rows a policy misses" in notes and "at most one order in transit" in notes
    sweep(*arguments, "--output=a.tex")
    text = (folder / "a.tex").read_text()
    assert text.count("misses the target") == 1 and "(2, 2, 1, 0)" in text


def test_an_output_can_be_swept_again(sweep, cli, folder):
    flags = cli.flags(lost_sale_cost=0, fill_rate_target="80%", capacity=5)
    sweep(*flags, "--vary=demand_sizes={1:1},{1:0.6,3:0.4}", "--policy=2,2,1,1", "--output=a.csv")
    sweep("a.csv", "--policy=2,2,1,1", "--output=b.csv")
    first, second = (pd.read_csv(name) for name in ("a.csv", "b.csv"))
    assert first.lost_sale_cost.tolist() == [0, 0]
    pd.testing.assert_frame_equal(first, second)


def test_sizes_come_from_a_model_a_mapping_a_grid_or_a_list():
    model, wanted = paper_model(demand_sizes=SIZES), optimum(demand_sizes=SIZES)
    for source, vary in [
        (model, None),
        ([model], None),
        (model.to_dict(), None),
        (paper_model(), {"demand_sizes": SIZES}),
        (paper_model(), {"demand_sizes": [SIZES]}),
        (paper_model(), {"demand_sizes": "1:0.6,3:0.4"}),
    ]:
        frame = qrgap.sweep(source, vary, best_qr=False)
        assert frame.optimal_cost.tolist() == [wanted]
        assert frame.demand_sizes.tolist() == ["{1 = 0.6, 3 = 0.4}"]


def test_a_range_of_targets_may_be_in_percent(sweep, cli):
    rows, _ = sweep(*cli.flags(capacity=3), "--vary=fill_rate_target=none,80%:90%:5%")
    assert [row["fill_rate_target"] for row in rows] == ["none", "0.8", "0.85", "0.9"]


def test_keys_that_leave_the_model_simple_add_no_results(sweep, cli):
    (plain,), _ = sweep(*cli.flags())
    (row,), notes = sweep(*cli.flags(pack_size=1, cv_down=0.8, primary_lead_time=0))
    assert set(row) - set(plain) == {"pack_size", "cv_down", "model_assumptions"}
    assert "knows the supplier" in notes and "in transit" not in notes


@pytest.mark.parametrize(
    ("name", "flags", "reused", "keys"),
    [
        ("packs", [], 0, {"pack_size": 3}),
        ("cvs", [], 0, {"cv_down": 3}),
        ("packs", ["--ignore=pack_size"], 3, {}),
        ("vials", [], 3, {}),
    ],
)
def test_the_first_releases_rows_are_reused_only_if_the_column_still_passes_through(
    sweep, fixtures, name, flags, reused, keys
):
    shutil.copy(fixtures / f"later-{name}-v1.journal", "a.csv.journal")
    _, notes = sweep(fixtures / f"tables/later-{name}.csv", "--output=a.csv", "--resume", *flags)
    assert f"Rows reused: {reused} of 3" in notes
    assert pd.read_csv("a.csv").optimal_cost[0] == optimum(**keys)


def test_the_best_rule_has_its_r2_or_is_marked_as_not_proved():
    keys = {"primary_lead_time": 0.2, "secondary_lead_time": 0.1, "lost_sale_cost": 9}
    model = paper_model(demand_rate=6, recovery_rate=2, secondary_fixed_cost=8, capacity=10, **keys)
    with pytest.warns(UserWarning, match="in transit"):
        (row,) = qrgap.sweep(model, time_limit=math.inf).itertuples()
    # From pricing every rule with a separate program.
    assert (row.best_q1, row.best_q2, row.best_r1, row.best_r2) == (3, 7, 5, 1)
    assert row.best_qr_proved and row.best_qr_cost == close(7.836757592123266)
    with pytest.warns(UserWarning) as notes:
        assert not qrgap.sweep(model, time_limit=0).best_qr_proved[0]
    assert "not proved the best" in str(notes[-1].message)


def test_a_row_in_which_no_rule_meets_the_target_keeps_its_optimum(sweep, cli, folder):
    # While the primary supplier is available a rule waits for it, and the optimum need not.
    keys = {"capacity": 3, "primary_lead_time": 2}
    arguments = *cli.flags(**keys), "--vary=fill_rate_target=0.2,0.99", "--time-limit=none"
    (low, high), notes = sweep(*arguments, search=True)
    assert costs([high]) == [optimum(**keys, fill_rate_target=0.99)]
    assert (low["no_rule_reason"], high["best_q1"], high["error"]) == ("", "", "")
    assert "target" in high["no_rule_reason"] and "In 1 of 2 rows there is no best rule" in notes
    assert "not proved" not in notes
    sweep(*arguments, "--output=a.tex", "--plot=a.svg", search=True)
    assert (folder / "a.tex").read_text().count("none found") == 1
