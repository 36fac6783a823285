"""A sweep's details, its saved results, and their summaries."""

import csv
import io
from pathlib import Path

import pandas as pd
import pytest

import qrgap
from support import paper_model

RELEASED = Path(__file__).parents[1] / "released" / "files"
SAVED = """\
drug,disruption_rate,capacity,optimal_cost,lower_bound,upper_bound,best_qr_gap,best_qr_proved,error
007,10,,1,1,1,0.5,True,
007,9,5,1,1,1,0.125,False,
b,9,,1,1,1,0.25,True,
b,9,5,1,1,1,1.125,True,
b,10,,,,,,,it failed
c,2,5,0,0,0,,True,
"""


def test_each_level_has_its_statistics_and_its_doubtful_rows(cli, write):
    run = cli("summarize", write("r.csv", SAVED), "--by=MU, drug", "--by=capacity")
    assert run.out.splitlines() == [
        "factor,level,count,mean,median,max,unproved,wide,failed,blank",
        "disruption_rate,2,0,,,,0,0,0,1",
        "disruption_rate,9,3,0.5,0.25,1.125,1,0,0,0",
        "disruption_rate,10,1,0.5,0.5,0.5,0,0,1,0",
        "drug,007,2,0.3125,0.3125,0.5,1,0,0,0",
        "drug,b,2,0.6875,0.6875,1.125,0,0,1,0",
        "drug,c,0,,,,0,0,0,1",
        "capacity,5,2,0.625,0.625,1.125,1,0,0,1",
        "capacity,,2,0.375,0.375,0.5,0,0,1,0",
    ]
    assert (run.status, run.err.count("1 of 6 rows is")) == (0, 3)
    cli.text("summarize", "r.csv", "--by=mu", "--output=s.tex", "--digits=2")
    text = Path("s.tex").read_text()
    assert r"9 & 3 & 50\rlap{$^\dagger$} &" in text and r"10 & 1 & 50 & 50 & 50 & 0 & 1 & 0" in text
    assert "Unproved & Failed & Blank" in text and "searched~" in text


def test_a_file_saved_with_decimal_commas_gives_the_same(cli, write):
    other = "Results\n\n" + SAVED.replace(",", ";").replace(".", ",").replace("True", "TRUE")
    other = other.replace("disruption_rate", "Disruption Rate")
    other = other.replace("optimal_cost", "Optimal Cost").replace(
        "best_qr_proved", "BEST_QR_PROVED"
    )
    texts = (cli.text("summarize", write("r.csv", text), "--by=mu") for text in (SAVED, other))
    assert len(set(texts)) == 1


@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx"])
def test_every_format_reads_back_as_the_sweep_returned_it(folder, extension):
    drugs, path = pd.DataFrame({"drug": ["007", "é; b"], "K1": [0, 3]}), f"r.{extension}"
    with pytest.warns(UserWarning, match="no result"):
        grid = {"mu": [-1, 1.125, 3], "K": [4, 9]}
        gaps = qrgap.sweep(drugs, grid, base=paper_model(), case=2, output=path)
    saved = qrgap.load_sweep(path)
    exact = {"check_exact": True, "check_dtype": extension != "xlsx"}  # A sheet has 2 for 2.0.
    pd.testing.assert_frame_equal(saved, gaps.reset_index(drop=True), **exact)
    assert saved.attrs == gaps.attrs
    qrgap.save_sweep(saved, f"again.{extension}")
    pd.testing.assert_frame_equal(qrgap.load_sweep(f"again.{extension}"), saved, **exact)
    with pytest.warns(UserWarning, match="4 of 12 rows are left out") as caught:
        summary = qrgap.summarize(path, value="optimal_cost", output=f"s.{extension}")
    assert caught[0].filename == __file__
    means = [gaps.groupby(key).optimal_cost.mean() for key in gaps.attrs["varied"]]
    assert list(summary["mean"]) == pytest.approx(list(pd.concat(means)), nan_ok=True)
    assert list(summary.failed) == [4, 0, 0, 2, 2]


@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx"])
def test_the_first_releases_results_are_summarized(cli, extension):
    rows = list(csv.DictReader(io.StringIO((RELEASED / "sweep.csv").read_text("utf-8-sig"))))
    out = cli.text("summarize", RELEASED / f"sweep.{extension}", "--by=code", "--value=naive_gap")
    found = {row["level"]: (row["max"], row["failed"]) for row in csv.DictReader(io.StringIO(out))}
    assert found == {row["code"]: (row["naive_gap"], str(int(row["error"] > ""))) for row in rows}


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (SAVED, "", "Name the columns to group by"),
        (SAVED, "--by=drg", 'Did you mean "drug"'),
        (SAVED, "--by=mu --value=drug", "Give a column of finite numbers"),
        (SAVED, "--by=mu --output=r.csv", "would replace the input"),
        (SAVED + "Total,49,,,,,2,,", "--by=mu", "row 8: it has neither"),
        (SAVED.replace("0.25", "a lot"), "--by=mu", 'row 4: best_qr_gap is "a lot"'),
        (SAVED.replace("0.25", "0,25"), "--by=mu", "row 4: "),
        ("lambda,mu\n1,2", "--by=mu", "no sweep's results"),
    ],
)
def test_what_cannot_be_summarized_is_refused(cli, write, text, arguments, message):
    assert message in cli.refusal("summarize", write("r.csv", text), *arguments.split())


def test_details_are_those_of_the_classical_order_cycle():
    # With no outage, Q = 4 costs 2.5 + 8 / 4, and Q = 2 costs 1.5 + 8 / 2.
    model = paper_model(disruption_rate=0, primary_fixed_cost=4, secondary_fixed_cost=100)
    (row,) = qrgap.sweep(model, policies={"two": qrgap.QRPolicy(2, 1, 0)}).itertuples()
    assert (row.optimal_mean_stock, row.optimal_primary_order_rate) == pytest.approx((2.5, 0.5))
    assert (row.best_qr_mean_stock, row.best_qr_secondary_order_rate) == pytest.approx((2.5, 0))
    assert (row.two_mean_stock, row.two_primary_order_rate) == pytest.approx((1.5, 1))
    assert "order up to 4" in row.optimal_policy or "order 4" in row.optimal_policy


def test_a_mixtures_details_add_up_to_its_cost():
    model = paper_model(fill_rate_target=0.9, capacity=6)
    (row,) = qrgap.sweep(model, best_qr=False).itertuples()
    assert row.optimal_policy.count("% of the time: ") == 2
    cost = row.optimal_mean_stock + 10 * row.optimal_secondary_order_rate
    assert cost == pytest.approx(row.optimal_cost)
