"""Rates from the dates of shortages, and demand from daily counts."""

import csv
import datetime
import io
import math
import statistics

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qrgap
from qrgap.io.reading.dates import single_date
from qrgap.io.reading.values import parse_sizes
from support import FULL
from support.histories import covered, register, window

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

YEAR = ("2021-01-01", "2022-01-01")
FLAGS = ("--from", YEAR[0], "--to", YEAR[1])
COSTS = ("--demand-rate", 20, "--holding-cost", 1, "--secondary-fixed-cost", 10)
ONE = "start,end\n2021-03-04,2021-03-25\n"


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def counts(row):
    days = (round(float(row[key]) * 365.25, 6) for key in ("years_up", "years_down"))
    return int(row["begun"]), int(row["ended"]), *days


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["2021-03-01,2021-03-11"], (1, 1, 355, 10)),
        (["2020-12-01,2021-01-11"], (0, 1, 355, 10)),
        (["2021-01-01,2021-01-11"], (1, 1, 355, 10)),
        (["2021-12-22,"], (1, 0, 355, 10)),
        (["2021-12-22,Ongoing"], (1, 0, 355, 10)),
        (["2021-12-22,9999-12-31"], (1, 0, 355, 10)),
        (["2021-12-22,2022-01-01"], (1, 0, 355, 10)),
        (["2020-12-01,2021-01-01", "2022-01-01,"], (0, 0, 365, 0)),
        (["2020-12-01,2021-01-01", "2021-01-01,2021-01-11"], (0, 1, 355, 10)),
        (["2021-03-05,2021-03-11", "2021-03-01,2021-03-05"], (1, 1, 355, 10)),
        (
            ["2021-03-01,2021-03-11", "2021-03-02,2021-03-03", "2021-03-09,2021-03-10"],
            (1, 1, 355, 10),
        ),
        (["2021-12-22,", "2021-12-24,2021-12-26"], (1, 0, 355, 10)),
        (["2021-03-01,2021-03-05", "2021-03-06,2021-03-12"], (2, 2, 355, 10)),
        (["2021-03-01 06:00,2021-03-01 6:00 PM"], (1, 1, 364.5, 0.5)),
        (["2019-01-01,"], (0, 0, 0, 365)),
    ],
)
def test_a_rate_is_events_over_time_within_the_window(cli, write, lines, expected):
    (row,) = rows_of(cli.text("fit", write("s.csv", "\n".join(["start,end", *lines])), *FLAGS))
    assert counts(row) == expected
    for key, events, days in zip(
        ("disruption_rate", "recovery_rate"), expected[:2], expected[2:], strict=True
    ):
        if events and days:
            assert float(row[key]) == pytest.approx(events / days * 365.25, 1e-12)
        else:
            assert row[key] == "" and f"{key} is blank" in row["note"]


def test_the_counts_are_those_of_a_calendar_marked_day_by_day():
    rng, first = np.random.default_rng(0), datetime.datetime(2021, 1, 1)
    spans = [(d, s, s + rng.integers(1, 15)) for d in range(60) for s in rng.integers(-20, 70, 6)]
    dated = [(d, *(first + datetime.timedelta(int(day)) for day in own)) for d, *own in spans]
    frame = pd.DataFrame(dated, columns=["drug", "start", "end"])
    table = qrgap.fit(frame, (first, first + datetime.timedelta(50)), by="drug").table
    for drug, row in table.iterrows():
        down = {day for d, start, end in spans if d == drug for day in range(start, end)}
        begun = sum(day in down and day - 1 not in down for day in range(50))
        ended = sum(day not in down and day - 1 in down for day in range(1, 50))
        days = len(down & set(range(50)))
        assert counts(row) == (begun, ended, 50 - days, days)


def test_every_row_is_accounted_for(cli, write):
    lines = {
        "A,x,2021-03-01,2021-03-11": ("used", ""),
        "a ,x,2021-03-11,2021-03-12": ("merged", "row 2"),
        "A,x,2021-05-01,2021-05-01": ("set aside", "no length"),
        "A,x,2021-06-09,2021-06-01": ("set aside", "an end before"),
        "A,x,0201-06-09,": ("set aside", "a year before"),
        "A,x,2021-02-30,2021-06-01": ("set aside", "cannot be read"),
        "B,x,,2021-06-01": ("set aside", "no start"),
        ",x,2021-08-01,": ("set aside", "a blank drug"),
        "A,x,2108-01-01,": ("outside the window", "after"),
        "C,y,2021-09-01,": ("not selected", 'kind is "y"'),
        "Total,x,,": ("set aside", "a total"),
    }
    path = write("s.csv", "\n".join(["drug,kind,start,end", *lines]))
    rows = qrgap.fit(path, YEAR, by="drug", where={"kind": ["x"]}).rows
    assert rows.row.tolist() == list(range(2, 13))
    run = cli("fit", path, *FLAGS, "--by", "Drug", "--where", "kind=X,z")
    for row, (outcome, words) in zip(rows.itertuples(), lines.values(), strict=True):
        assert row.outcome == outcome and words in row.reason
        if outcome in ("merged", "set aside"):
            assert f"row {row.row} was {outcome} for {row.reason}." in run.err
    assert 'no row has "z"' in run.err and '"A" and "a" are taken as one drug' in run.err
    assert {r["drug"]: counts(r) for r in rows_of(run.out)} == {
        "A": (1, 1, 354, 11),
        "B": (0, 0, 365, 0),
    }


@pytest.mark.parametrize(
    "text",
    [
        *("2021-03-25", "2021/3/25", "2021.03.25.", "20210325", "25/3/2021", "3/25/2021"),
        *("25.03.2021", "25. 3. 2021", "3/25/21", "25 March 2021", "March 25th, 2021", "25-Mar-21"),
        *("25MAR2021", "Thu, 25 Mar 2021 00:00:00 GMT", "Thursday, March 25, 2021", "2021-Mar-25"),
        *(
            "25. März 2021",
            "25 mars 2021",
            "25 de marzo de 2021",
            "2021年3月25日",
            "２０２１-０３-２５",
        ),
        *("2021-03-25T00:00:00.000Z", "2021-03-25 00:00+01:00", "3/25/2021 12:00:00 AM"),
        *(
            "'2021‑03‑25",
            20210325,
            datetime.date(2021, 3, 25),
            pd.Timestamp("2021-03-25", tz="UTC"),
        ),
    ],
)
def test_dates_are_read_as_people_write_them(text):
    assert single_date("it", text, None).replace(tzinfo=None) == datetime.datetime(2021, 3, 25)


@pytest.mark.parametrize(
    "text",
    ["March 2021", "2021", "2021-03", "25 jui 2021", "4/3/2021", "25/03/21", 44280, "4/3", pd.NaT],
)
def test_what_is_no_single_day_is_refused(text):
    with pytest.raises(qrgap.InputError):
        single_date("it", text, None)


def test_day_and_month_are_asked_for_unless_another_date_shows_them(cli, write):
    path = write("s.csv", "start;end\n04.03.2021;05.04.2021\n")
    assert "4 March 2021 or 3 April 2021. Say which with --dates" in cli.refusal(
        "fit", path, *FLAGS
    )
    for order, days in (("day-first", 32), ("month-first", 31)):
        assert counts(*rows_of(cli.text("fit", path, *FLAGS, "--dates", order)))[3] == days
    run = cli("fit", path := write("s.csv", "start,end\n4/3/2021,25/3/2021\n"), *FLAGS)
    assert counts(*rows_of(run.out))[3] == 21 and "read day first" in run.err
    assert "but row 2 has" in cli.refusal("fit", path, *FLAGS, "--dates", "month-first")


def workbook(name, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(name)
    return name


def test_a_workbooks_dates_are_read_unless_it_may_have_swapped_them(cli):
    titles = [["From", "2021-01-01", "To", "2022-01-01"], [], ["Start date", "End date"]]
    own = datetime.date(2021, 3, 4), datetime.date(2021, 3, 25)
    assert counts(*rows_of(cli.text("fit", workbook("s.xlsx", *titles, own), *FLAGS)))[3] == 21
    half = workbook("h.xlsx", *titles, [datetime.date(2021, 4, 3), "25/03/2021"])
    assert "may have swapped day and month" in cli.refusal("fit", half, *FLAGS)
    assert "may have swapped" in cli.refusal("fit", half, *FLAGS, "--dates", "day-first")


def test_actual_dates_are_preferred_to_forecasts_and_that_is_said(cli, write):
    header = "Anticipated Start,Shortage Start Date,Estimated End Date,Actual End Date,Status"
    path = write("s.csv", f"{header}\n2021-01-02,2021-03-04,2021-09-09,2021-03-25,avoided\n")
    run = cli("fit", path, *FLAGS)
    assert counts(*rows_of(run.out))[3] == 21
    assert 'not from "Estimated End Date"' in run.err and '"avoided": counted' in run.err
    assert counts(*rows_of(cli.text("fit", path, *FLAGS, "--start", "anticipated start")))[3] == 82


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("Name,Initial Posting Date\nA,03/25/2021\n", (), "needs a start date and an end date"),
        ("Name,Start\nA,03/25/2021\n", (), "Without the dates on which shortages ended"),
        ("start,Estimated end\n2021-03-04,2021-03-25\n", (), "Name one with --end"),
        ("start,Contract end\n2021-03-04,2021-03-25\n", (), "Name one with --end"),
        ("start,end\n25/03/2021,03/26/2021\n", (), "in different orders"),
        ("start,end\n44259,44280\n", (), "Format the column as dates"),
        ("start,end\n2021-03-25,2021-03-04\n", (), "no row is left"),
        (ONE, ("--by", "drug"), 'no single column "drug"'),
        (ONE, ("--pool",), "needs several drugs"),
        (ONE, ("--where", "start"), "COLUMN=VALUES"),
        (ONE, ("--where", "start=2020"), 'no row has "2020"'),
        (ONE, ("--to", "2020-01-01"), "not after --from"),
        (ONE, ("--to", "1/2/2022"), "could be"),
        (ONE, ("--end", "start"), "both the start and the end"),
        (ONE, ("--holding-cost", "1"), "Add --save-model"),
        (ONE, ("--output", "s.csv"), "would replace the input"),
        ("start,end\n2021-03-04,\n", (*COSTS, "--save-model", "m.toml"), "or use --pool"),
    ],
)
def test_what_leaves_doubt_is_refused(cli, write, text, flags, words):
    assert words in cli.refusal("fit", write("s.csv", text), *FLAGS, *flags)


def test_a_cv_is_that_of_the_whole_periods_and_only_given_for_ten(folder):
    downs, day, spans = [1, 2, 1, 30, 3, 1, 2, 9, 1, 4], pd.Timestamp("2020-12-20"), []
    for length in [20, *downs]:
        spans.append((day, day + pd.Timedelta(days=length)))
        day = spans[-1][1] + pd.Timedelta(days=7)
    frame = pd.DataFrame(spans, columns=["start", "end"])
    found = qrgap.fit(frame, YEAR)
    (row,) = found.table.itertuples()
    assert row.cv_down == pytest.approx(np.std(downs, ddof=1) / np.mean(downs))
    assert row.cv_up == 0.18 and "cv_up is raised from 0 " in row.note
    assert found.model(demand_rate=1, holding_cost=1, secondary_fixed_cost=1).cv_down == row.cv_down
    assert qrgap.fit(frame[:-1], YEAR).table[["cv_up", "cv_down"]].isna().all(axis=None)


@pytest.mark.parametrize("pool", [False, True])
def test_the_intervals_cover_about_95_percent_of_the_time(pool):
    rng, hits = np.random.default_rng(0), {"disruption_rate": [], "recovery_rate": []}
    for _ in range(40 if FULL else 4):
        rates = rng.gamma(2, 1 / 2, 200), rng.gamma(3, 4 / 3, 200)
        found = qrgap.fit(register(rng, *rates, 8), window(8), by="drug", pool=pool)
        assert {"still running", "already running at the start"} <= set(found.rows.reason)
        assert "merged" in set(found.rows.outcome)
        for (key, own), truth in zip(hits.items(), rates, strict=True):
            own += covered(found.table, key, truth)
    for own in hits.values():
        assert np.mean(own) == pytest.approx(0.95, abs=0.012 if FULL else 0.025)


def test_pooling_fills_every_rate_and_comes_nearer_the_truth():
    rng = np.random.default_rng(1)
    truth = rng.gamma(4, 1 / 4, 150), rng.gamma(4, 1, 150)
    frame = register(rng, *truth, 4)
    own, pooled = (qrgap.fit(frame, window(4), by="drug", pool=p).table for p in (False, True))
    assert pooled.pooled.all() and not own.pooled.any() and own.recovery_rate.isna().any()
    for key, rates in zip(("disruption_rate", "recovery_rate"), truth, strict=True):
        assert (pooled[key] > 0).all()
        errors = [
            ((each[key] - rates[each.drug.astype(int)]) ** 2).mean() for each in (own, pooled)
        ]
        assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("daily", [[0, 0, 7, 1, 0, 12, 3, 0], [0, 4, 1, 0, 2, 0], [3, 4, 3, 3]])
def test_demand_has_the_mean_and_variance_of_the_counts_or_is_said_to_be_poisson(cli, write, daily):
    lines = [f"2021-03-{day:02},{count}" for day, count in enumerate(daily, 1)]
    demand = write("d.csv", "\n".join(["Date,Units", *lines]))
    (row,) = rows_of(cli.text("fit", write("s.csv", ONE), *FLAGS, "--demand", demand))
    sizes, rate = parse_sizes("", row["demand_sizes"]), float(row["demand_rate"]) / 365.25
    total, mean, square = (math.fsum(p * size**k for size, p in sizes.items()) for k in range(3))
    low, high = statistics.mean(daily), statistics.variance(daily)
    assert (total, rate * mean, rate * square) == pytest.approx((1, low, max(low, high)), 1e-12)
    assert ("Poisson" in row["note"]) == (high < low)


def test_a_series_with_dates_as_its_index_is_daily_demand(write):
    log = pd.Series([4, 6], pd.to_datetime(["2021-03-01", "2021-03-05"]))
    dates = tuple(map(np.datetime64, YEAR))
    assert qrgap.fit(write("s.csv", ONE), dates, demand=log).table.daily_mean[0] == 2


def test_pooled_intervals_allow_for_a_register_that_lists_only_drugs_with_a_shortage():
    rng = np.random.default_rng(2)
    rates = rng.gamma(2, 1 / 4, 1000), rng.gamma(3, 1, 1000)
    frame = register(rng, *rates, 3)
    table = qrgap.fit(frame, window(3), by="drug", pool=True).table
    assert len(table) < 800 and np.mean(covered(table, "disruption_rate", rates[0])) > 0.9


def test_a_log_of_use_is_summed_by_day_and_its_silent_days_are_zeros(cli, write):
    shortages = write("s.csv", "drug,start,end\nA,2021-03-04,\nB,2021-03-04,\n")
    lines = ["A,1 Mar 2021,2,9", "a.,1 Mar 2021,4,9", "A,3 Mar 2021,,9", "C,5 Mar 2021,1,9"]
    demand = write("d.csv", "\n".join(["drug,day,qty,price", *lines]))
    run = cli("fit", shortages, *FLAGS, "--by", "drug", "--demand", demand)
    a, b = rows_of(run.out)
    assert (a["days"], a["daily_mean"], a["daily_variance"], b["demand_rate"]) == (
        "4",
        "1.5",
        "9.0",
        "",
    )
    for words in ('not "price"', "row 3: added", "row 4: no count", "demand of 0", '"B"', '"C"'):
        assert words in run.err
    only = cli.text("fit", shortages, *FLAGS, "--where", "drug=A", "--demand", f"{demand}:qty")
    assert rows_of(only)[0]["demand_rate"] == a["demand_rate"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,units\n2021-03-01,2 packs\n", "row 2"),
        ("date,units\n2021-03-01,-2\n", "Give issues as positive"),
        ("date,units\n2021-03-01,2\nsoon,3\n", "row 3"),
        ("date,a,b\n2021-03-01,2,3\n", "Name one after a colon"),
        ("date,units\n2021-03-01,2\n2021-03-08,3\n2021-03-15,3\n", "not daily"),
        ("Month,Units\nJan 2021,30\nFeb 2021,50\n", "not daily"),
        ("date,units\n2021-03-01,2\n2021-03-02,3\n2108-03-03,3\n", "mistyped year"),
    ],
)
def test_counts_that_are_not_daily_units_are_refused(cli, write, text, words):
    assert words in cli.refusal(
        "fit", write("s.csv", ONE), *FLAGS, "--demand", write("d.csv", text)
    )


def test_the_table_goes_into_a_sweep_and_a_row_into_a_model(cli, write, examples):
    path, base = examples / "shortages.csv", examples / "small.toml"
    flags = "--from", "2016-01-01", "--to", "2024-01-01", "--by", "drug"
    run = cli("sweep", write("rates.csv", cli.text("fit", path, *flags)), "--base", base)
    assert (
        run.status == 0 and "recovery_rate is blank, and the base's 12 is used, in row 5" in run.err
    )
    # Cefazolin was short for 82, 98, 28 and 133 of the 2,922 days.
    rates = {"disruption_rate": 4 * 365.25 / 2581, "recovery_rate": 4 * 365.25 / 341}
    expected = qrgap.load_model(base).replace(**rates)
    assert float(rows_of(run.out)[1]["optimal_cost"]) == pytest.approx(qrgap.solve(expected).cost)
    own = "--drug", "cefazolin", "--base", base, "--primary-lead-time", 0.02
    cli.text("fit", path, *flags, *own, "--save-model", "m.toml")
    found = qrgap.fit(path, flags[1:4:2], by="drug")
    model = found.model("Cefazolin", base, primary_lead_time=0.02)
    assert qrgap.load_model("m.toml") == model and model.primary_lead_time == 0.02
    assert {key: getattr(model, key) for key in rates} == pytest.approx(rates)
    with pytest.warns(UserWarning, match="The base's 12 is used, though .* below 4.18") as caught:
        assert found.model("Cisplatin", base).recovery_rate == 12
    assert caught[0].filename == __file__
    assert "0.566 (" in str(found) and "Cefazolin</td>" in found._repr_html_()


def test_a_sweep_says_nothing_of_cvs_that_are_all_blank(cli, write, examples):
    rates = cli.text("fit", write("s.csv", ONE), *FLAGS)
    for text, has_cv in ((rates, False), (rates.replace(",,1,False", ",2,1,False"), True)):
        flags = "--base", examples / "small.toml", "--no-best-qr", "--output", "gaps.csv"
        notes = cli("sweep", write("rates.csv", text), *flags).err
        assert ("passed through" in notes, "may overstate" in notes) == (has_cv, has_cv)
        assert ("caveat" in qrgap.load_sweep("gaps.csv").attrs) == has_cv


@pytest.mark.parametrize(
    ("order", "dates"), [(None, "02-Mar-21,12-Mar-21"), ("year-first", "21-Mar-02,21-Mar-12")]
)
def test_a_named_month_has_the_day_before_it_unless_the_year_is_said_to_be(write, order, dates):
    table = qrgap.fit(write("s.csv", f"start,end\n{dates}\n"), YEAR, dates=order).table
    assert counts(table.iloc[0]) == (1, 1, 355, 10)


def test_a_forgotten_end_date_is_named_as_what_swallows_later_shortages(write):
    found = qrgap.fit(write("s.csv", ONE + "2021-01-05,\n"), YEAR)
    assert found.rows.reason[0] == "overlapping a shortage that has no end date (row 3)"


@pytest.mark.parametrize(
    ("years", "flags"), [((2021, 2022), []), ((2018, 2022), ["--from"]), ((2021, 2025), ["--to"])]
)
def test_a_window_that_the_records_cannot_have_covered_is_remarked_on(write, years, flags):
    lines = [f"2021-{month:02}-10,2021-{month:02}-15" for month in range(1, 13)]
    path = write("s.csv", "\n".join(["start,end", *lines]))
    notes = qrgap.fit(path, tuple(f"{year}-01-01" for year in years)).notes
    assert [note.split()[-1] for note in notes] == [f"{flag}." for flag in flags]


def test_a_series_that_misses_a_day_covers_only_its_own_dates_and_that_is_said(write):
    shortages = write("s.csv", "drug,start,end\nA,2021-03-04,\nB,2021-03-04,\n")
    lines = [f"B,2021-03-{day:02},2" for day in range(1, 21) if day != 7]
    demand = write("d.csv", "\n".join(["drug,date,units", "A,2021-01-01,5", *lines]))
    found = qrgap.fit(shortages, YEAR, by="drug", demand=demand)
    assert found.table.days.tolist() == [79, 20] and found.table.daily_mean[1] == 38 / 20
    assert any('for "B", only the days from the first row' in note for note in found.notes)


def test_a_given_demand_rate_is_said_to_count_requests_of_the_estimated_sizes(write):
    # The variance is twice the mean, so each request is for 2.
    found = qrgap.fit(write("s.csv", ONE), YEAR, demand=write("d.csv", "units\n0\n2\n"))
    with pytest.warns(UserWarning, match="counts requests, of the estimated 2 units"):
        found.model(demand_rate=720, holding_cost=1, secondary_fixed_cost=10)
