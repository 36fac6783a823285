"""Dispensing logs and registers as pharmacies keep them, through the command and through Python.

Every expected figure is worked out by hand from the rows beside it.
"""

import csv
import datetime
import io
import statistics

import openpyxl
import pandas as pd
import pytest

import qrgap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WINDOW = ("2020-01-01", "2024-01-01")
FLAGS = ("--from", WINDOW[0], "--to", WINDOW[1])
ONE = "start,end\n2021-03-02,2021-04-20\n"


def flags(options):
    for key, value in options.items():
        if key == "where":
            yield from (f"--where={column}={values}" for column, values in value.items())
        else:
            yield f"--{key.replace('_', '-')}={value}"


@pytest.fixture
def fit(cli, write):
    """A function that returns the first row and the notes, which command and Python must share."""

    def fitted(register=ONE, log=None, column="", **options):
        if log is not None:
            options["demand"] = write("d.csv", log) + column
        path = write("s.csv", register)
        run, found = cli("fit", path, *FLAGS, *flags(options)), qrgap.fit(path, WINDOW, **options)
        assert run.status == 0, run.err
        numbers = found.table.select_dtypes("number")
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(run.out))[numbers.columns], numbers)
        assert all(note in run.err for note in found.notes)
        return found.table.iloc[0], run.err

    return fitted


@pytest.fixture
def refusal(cli, write):
    """A function that returns the refusal, which command and Python must share."""

    def refused(register=ONE, log=None, **options):
        if log is not None:
            options["demand"] = write("d.csv", log)
        with pytest.raises(qrgap.InputError) as caught:
            qrgap.fit(write("s.csv", register), WINDOW, **options)
        assert cli.refusal("fit", "s.csv", *FLAGS, *flags(options)) == str(caught.value)
        return str(caught.value)

    return refused


def daily(header, cells, delimiter=","):
    """Return a log with one of `cells` on each day from 1 March 2023."""
    lines = (f"2023-03-{day:02}{delimiter}{cell}" for day, cell in enumerate(cells, 1))
    return "\n".join([header, *lines])


def days_down(row):
    return pytest.approx(row.years_down * 365.25)


@pytest.mark.parametrize(
    ("log", "mean"),
    [
        (daily("date,units,price", [f"{n},4.75" for n in (2, 1.125, 3, 1, 0, 2, 4)]), 1.875),
        (daily("date,units", [3, 3.5, 2, 7, 0.5, 4, 1, 3]), 3),
        (daily("date;units", ["1,125", "0,5", "1,375"], ";"), 1),
        (daily("date;units", ["1.125", "0,5", "74,5"], ";"), 400),
        (daily("date,units", ['"1,125"', "74.5", ".5"]), 400),
        (daily("date\tunits", ["2.375", "0.125", "2"], "\t"), 1.5),
    ],
)
def test_part_packs_and_thousands_are_read_as_a_sweep_reads_them(fit, log, mean):
    assert fit(log=log)[0].daily_mean == mean


@pytest.mark.parametrize(
    ("delimiter", "cell", "point", "comma"),
    [(";", "1.125", 1.125, 1125), (";", "1,125", 1125, 1.125), (",", '"2,000"', 2000, 2)],
)
def test_a_number_with_two_readings_is_asked_about(fit, refusal, delimiter, cell, point, comma):
    log = daily(f"date{delimiter}units", [cell, 3], delimiter)
    assert "row 2" in refusal(log=log) and "--decimal point or" in refusal(log=log)
    for decimal, number in (("point", point), ("comma", comma)):
        assert fit(log=log, decimal=decimal)[0].daily_mean == (number + 3) / 2


@pytest.mark.parametrize(
    ("days", "netted"),
    [
        ([[28, 14], [56, -14], [28, 7], [14, 28]], [42, 42, 35, 42]),
        ([[30], [-10], [], [20]], [30, -10, 0, 20]),
        ([[-1, 4.5], [0.1, 0.2, -0.3], [2.5]], [3.5, 0, 2.5]),
        ([[9], ["−2", 3]], [9, 1]),
    ],
)
def test_returns_are_netted_with_a_notice(fit, days, netted):
    lines = [f"2023-03-0{day},{units}" for day, own in enumerate(days, 1) for units in own]
    row, notes = fit(log="\n".join(["date,units", *lines]))
    assert row.daily_mean == statistics.mean(netted) and "as a return" in notes
    assert row.daily_variance == pytest.approx(statistics.variance(netted))


@pytest.mark.parametrize("cell", ["(14)", "14-", "(14.00)"])
def test_a_return_may_be_written_as_in_accounts(fit, cell):
    assert fit(log=daily("date,units", [50, cell]))[0].daily_mean == 18


def test_a_ledger_of_receipts_and_issues_is_no_log_of_returns(fit, refusal):
    log = daily("date,kind,qty", ["issue,4", "receipt,-20", "issue,8", "issue,12"])
    assert "leave out receipts with --where" in refusal(log=log)
    assert fit(log=log, where={"kind": "issue"})[0].daily_mean == 6


def test_a_drug_whose_returns_cancel_its_issues_has_no_demand_rate(fit):
    log = daily("date,drug,units", ["A,2", "A,-3", "B,50"])
    row, _ = fit("drug,start,end\nA,2021-03-02,\n", log, by="drug")
    assert pd.isna(row.demand_rate) and "returns cancel" in row.note


@pytest.mark.parametrize("header", ["Balance on hand", "SOH", "Bestand", "Closing qty"])
def test_a_column_that_is_not_plainly_use_is_asked_about(fit, refusal, header):
    log = daily(f"date,{header}", [500, 497, 494])
    assert f'"{header}". Name one after a colon, as in --demand FILE:COLUMN' in refusal(log=log)
    row, notes = fit(log=log, column=f":{header}")
    assert row.daily_mean == 497 and f'the units are read from "{header}"' in notes


@pytest.mark.parametrize(
    ("log", "name"),
    [
        (daily("date,Qty issued", [1, 3]), "Qty issued"),
        (daily("date,Balance,Total_Qty", ["9,1", "6,3"]), "Total_Qty"),
        (daily("", [1, 3]), "column_2"),
    ],
)
def test_the_column_that_is_read_is_always_named(fit, log, name):
    row, notes = fit(log=log)
    assert row.daily_mean == 2 and f'the units are read from "{name}"' in notes


@pytest.mark.parametrize(
    ("header", "labels", "words"),
    [
        ("when", ["2023-01", "2023-02"], "the rows are not days"),
        ("when", ["Jan-23", "Feb-23"], "the rows are not days"),
        ("when", ["März", "April"], "the rows are not days"),
        ("when", ["01/2023", "02/2023"], "the rows are not days"),
        ("day", ["202301", "202302"], "the rows are not days"),
        ("when", ["2023Q1", "2023Q2", "Total"], "the rows are not days"),
        ("when", ["2023-W05", "2023-W06"], "the rows are not days"),
        ("when", ["Week 1", "Week 2"], "the rows are not days"),
        ("when", ["FY22", "FY23"], "the rows are not days"),
        ("Monat", [1, 2], "the rows are not days"),
        ("time", ["8:00", "9:00"], "the rows are not days"),
        ("timestamp", [1677660000, 1677669000], "the rows are not days"),
        ("day", [1, 1, 2], 'rows 2 and 3 have "1" and "1"'),
        ("year,month,day", ["2023,3,1", "2023,3,5"], 'rows 2 and 3 have "1" and "5"'),
        ("when", ["3/1", "3/2", "3/2"], 'rows 3 and 4 have "3/2" and "3/2"'),
        ("when", [44986, 44987], "a spreadsheet's count of days"),
        ("day", [44986.5, 44989.25], "a spreadsheet's count of days"),
        ("date", [44986, 44987], "a spreadsheet's count of days"),
    ],
)
def test_rows_that_are_not_days_are_refused(refusal, header, labels, words):
    assert words in refusal(log="\n".join([f"{header},units", *(f"{x},59" for x in labels)]))


@pytest.mark.parametrize("log", ["day,units\n1,1\n2,3", "year,day,units\n2022,365,1\n2023,1,3"])
def test_numbered_days_are_days(fit, log):
    assert fit(log=log)[0].daily_mean == 2


def test_a_numbered_day_may_repeat_in_rows_that_are_not_selected(fit):
    log = "day,site,units\n1,N,1\n1,S,9\n2,N,3\n2,S,9"
    assert fit(log=log, where={"site": "N"})[0].daily_mean == 2


def test_a_log_that_adds_up_several_drugs_gets_a_notice(fit):
    log = "date,drug,units\n2023-03-01,A,1\n2023-03-01,B,2\n2023-03-02,A,5"
    row, notes = fit(log=log)
    assert row.daily_mean == 4
    assert "taken as one drug's" in notes
    row, notes = fit(log=log, where={"drug": "A"})
    assert row.daily_mean == 3
    assert "taken as one drug's" not in notes


def test_the_index_of_a_series_tells_days_from_months(write):
    def mean(index):
        series = pd.Series([1, 3], index, name="Heparin")
        return qrgap.fit(write("s.csv", ONE), WINDOW, demand=series).table.daily_mean[0]

    assert mean(pd.period_range("2023-01-01", periods=2, freq="3D")) == 1
    assert mean(["2023-01-01", "2023-01-04"]) == 1
    for months in (pd.period_range("2023-01", periods=2, freq="M"), ["2023-01", "2023-02"]):
        with pytest.raises(qrgap.InputError, match=r"2023-01|not days"):
            mean(months)


@pytest.mark.parametrize(
    ("log", "column", "mean"),
    [
        (daily("ordered,ward code,units", ["1-2-60,0", "1-3-60,1", "1-4-60,2"]), "ordered", 1),
        (daily("ordered,given,units", ["2023-03-02,2", "2023-03-05,6"]), "Given", 2),
        (daily("Issued on,Expiry,units", ["2025-01-31,2", "2025-01-31,6"]), "issued on", 4),
        (daily("", ["2023-03-02,2", "2023-03-05,6"]), 2, 2),
    ],
)
def test_one_of_several_date_columns_is_asked_for(fit, refusal, log, column, mean):
    assert "Name one with --demand-date-column" in refusal(log=log)
    assert fit(log=log, demand_date_column=column)[0].daily_mean == mean


@pytest.mark.parametrize("dates", ["3/1/2023 3/4/2023", "03-01-23 03-04-23", "3.1.2023 3.4.2023"])
def test_the_log_has_an_order_of_day_and_month_of_its_own(fit, refusal, dates):
    log = "date,units\n{},2\n{},6".format(*dates.split())
    register = "start,end\n02/03/2021,04/03/2021"
    assert "--demand-dates month-first" in refusal(log=log)
    row, _ = fit(register, log, dates="day-first", demand_dates="month-first")
    assert (row.daily_mean, days_down(row)) == (2, 2)


def test_the_shortages_order_is_not_forced_on_the_log(refusal):
    log = "date,units\n3/13/2023,2\n3/14/2023,6"
    assert "another order in --demand-dates" in refusal(log=log, dates="day-first")


SITES = daily("date,site,units", ["N,2", "N,4"]) + daily("", ["S,10", "S,30"])
ROUTES = "route,start,end\noral,2021-03-02,2021-03-05\nnasal,2022-03-02,2022-03-09\n"


@pytest.mark.parametrize(
    ("register", "where", "mean", "days"),
    [
        (ONE, {"site": "N"}, 3, 49),
        (ROUTES, {"route": "oral"}, 23, 3),
        (ROUTES, {"route": "nasal", "Site": "s"}, 20, 7),
        (ROUTES.replace("route", "site").replace("oral", "N"), {"site": "N"}, 3, 3),
    ],
)
def test_where_applies_to_whichever_file_has_the_column(fit, register, where, mean, days):
    row, notes = fit(register, SITES, where=where)
    assert (row.daily_mean, days_down(row)) == (mean, days)
    assert ("leaves all its rows in" in notes) == ("site" not in register)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log": SITES, "where": {"sit": "N"}}, 'of s.csv or d.csv. Did you mean "site"?'),
        ({"log": SITES, "by": "route"}, "with --demand-by"),
        ({"log": SITES, "demand_by": "site"}, "Add --by"),
        ({"log": SITES, "demand_dates": "soon"}, "--demand-dates is"),
        ({"decimal": "comma"}, "Add --demand"),
        ({"log": "date,units"}, "it holds no count"),
    ],
)
def test_an_empty_log_or_an_option_that_fits_no_file_is_refused(refusal, options, words):
    assert words in refusal(ROUTES, **options)


def test_the_log_may_name_its_drugs_under_another_header(fit):
    row, _ = fit("drug,start,end\nS,2021-03-02,", SITES, by="drug", demand_by="site")
    assert row.daily_mean == 20


def test_one_of_a_logs_sheets_is_asked_for(cli, write):
    book = openpyxl.Workbook()
    for name, units in (("North", 2), ("South", 5)):
        sheet = book.create_sheet(name)
        for row in (["date", "units"], *([datetime.date(2023, 3, d), units] for d in (1, 2))):
            sheet.append(row)
    book.save("d.xlsx")
    command = "fit", write("s.csv", ONE), *FLAGS, "--demand", "d.xlsx"
    assert "--demand-sheet" in cli.refusal(*command)
    (row,) = csv.DictReader(io.StringIO(cli.text(*command, "--demand-sheet", "South")))
    assert row["daily_mean"] == "5.0"


def test_a_days_subtotal_is_pointed_out(fit):
    log = "date,ward,units\n2023-03-01,A,1\n2023-03-01,Total,1\n2023-03-02,A,5"
    assert 'row 3, "Total": counted, though labelled like a total' in fit(log=log)[1]


@pytest.mark.parametrize(
    ("rows", "order"),
    [
        (
            "2021-02-03 00:00:00,20/04/2021\n2022-05-01 00:00:00,2022-07-02 00:00:00\n"
            "14/06/2023,25/08/2023",
            "day-first",
        ),
        ("2021-02-03,4/20/2021", "month-first"),
        ("03-Feb-21,20.04.2021", "day-first"),
        ("2021-02-03T00:00:00,20-04-2021", "day-first"),
    ],
)
def test_dates_that_a_spreadsheet_half_converted_never_pass_in_silence(fit, refusal, rows, order):
    register = f"start,end\n{rows}"
    assert "may have swapped day and month" in refusal(register) and "--dates" in refusal(register)
    assert "may have swapped day and month" in fit(register, dates=order)[1]


def test_two_styles_of_date_are_read_if_no_swap_could_explain_them(fit):
    row, notes = fit("start,end\n2021-03-20,25/03/2021")
    assert days_down(row) == 5 and "swapped" not in notes


@pytest.mark.parametrize(
    ("header", "word"),
    [
        ("status", "Current"),
        ("Statut", "En cours"),
        ("remark", "ongoing"),
        ("x", "Actual shortage"),
    ],
)
def test_a_running_shortage_with_an_end_date_is_named(fit, header, word):
    rows = f"2021-03-02,2021-04-20,Resolved\n2023-06-14,2023-11-30,{word}\n2023-12-14,,{word}"
    assert f'row 3, "{word}": counted as recovered' in fit(f"start,end,{header}\n{rows}")[1]


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("2021-03-03T09:00:00+09:00", "2021-03-03T08:00:00Z", 8),
        ("2021-03-27 12:00+01:00", "2021-03-28 12:00+02:00", 23),
        ("2021-03-03 09:00 -0500", "2021-03-03 20:00 +05:30", 0.5),
        ("3 Mar 2021 09:00 GMT", "3 Mar 2021 09:00 GMT-8", 8),
        ("2023-12-31T12:00+09:00", "9999-12-31T23:59:59Z", 12),
    ],
)
def test_offsets_from_utc_count(fit, start, end, hours):
    row, notes = fit(f"start,end\n{start},{end}")
    assert days_down(row) == hours / 24 and "offsets from UTC" in notes


def test_a_dataframes_zones_count_and_the_window_is_on_its_clock():
    start, end = (pd.Timestamp("2020-01-01", tz=zone) for zone in ("Etc/GMT-9", "UTC"))
    row = qrgap.fit(pd.DataFrame({"start": [start], "end": [end]}), WINDOW).table.iloc[0]
    assert (row.begun, days_down(row)) == (1, 9 / 24)


def test_a_log_keeps_its_local_days(fit):
    log = "date,units\n2023-03-25T00:30+01:00,2\n2023-03-27T00:30+02:00,4"
    assert fit(log=log)[0].days == 3


@pytest.mark.parametrize(
    ("row", "is_long"),
    [
        ("1970-01-01,2023-06-14", True),
        ("1904-01-01,2021-06-14", True),
        ("1999-12-31,", True),
        ("1/1/1980,Ongoing", True),
        ("2012-01-01,9999-12-31", False),
    ],
)
def test_a_shortage_of_decades_is_named(fit, row, is_long):
    assert ("row 2: a shortage of over 20 years" in fit(f"start,end\n{row}")[1]) == is_long


@pytest.mark.parametrize(
    ("delimiter", "names"),
    [
        (";", ["Wirkstoff", "Beginn", "Wieder lieferbar"]),
        ("\t", ["Produit", "Début", "Remise à disposition"]),
        ("|", ["Drug", "Start", "Back in stock"]),
        (";", ["Name, strength", "Onset", "Available again"]),
    ],
)
def test_an_unknown_header_is_the_cause_whatever_the_delimiter(fit, refusal, delimiter, names):
    register = "\n".join(map(delimiter.join, (names, ["A", "2021-03-02", "2021-04-20"])))
    columns = ", ".join(f'"{name}"' for name in names)
    assert refusal(register).endswith(f"end date. The columns are {columns}. Name one with --end.")
    assert days_down(fit(register, end=names[2])[0]) == 49


@pytest.mark.parametrize(
    "header",
    [
        "Supply impact start date,Supply impact end date",
        "Supply interruption start,Supply interruption end",
        "Unavailability from,Unavailability until",
        "Lieferengpass Beginn,Lieferengpass Ende",
    ],
)
def test_the_headers_of_public_registers_are_known(fit, header):
    assert days_down(fit(f"Active ingredients,{header}\nA,2/03/2021,20/04/2021")[0]) == 49


@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "|"])
def test_a_register_with_no_header_is_read_by_number(fit, refusal, delimiter):
    rows = [
        "612,,Rupture,02/03/2021,20/04/2021",
        "612,,Tension,14/06/2022,",
        "77,,Rupture,1/1/2022,",
    ]
    register = "\n".join(rows).replace(",", delimiter).encode("cp1252")
    assert "give both by number" in refusal(register)
    assert 'No row has "a" or "b". Add a header' in refusal(register, start="a", end="b")
    row, notes = fit(register, start=4, end=5, by=1, where={"3": "rupture"})
    assert days_down(row) == 49 and "3 rows: 2 used, 1 not selected" in notes


def test_a_column_is_given_by_number_where_two_share_a_header(fit):
    register = "drug,date,date\nA,2021-03-02,2021-04-20"
    assert days_down(fit(register, start=2, end=3)[0]) == 49


def test_doubt_takes_the_same_options(cli, write):
    log = write("d.csv", "day;units\n3/1/2023;1,000\n3/2/2023;1,000")
    options = "--demand", log, "--demand-dates=month-first", "--decimal=comma", "--draws=10"
    costs = "--holding-cost=1", "--secondary-fixed-cost=10", "--demand-sizes=1:1"
    result = cli.json("doubt", write("s.csv", ONE), *FLAGS, *options, *costs)
    assert result["model"]["demand_rate"] == 365.25
