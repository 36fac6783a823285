"""``qrgap simulate``, and the files of observed durations that it reads."""

import csv
import json
import os
import signal

import pytest

import qrgap
from qrgap.io.formats.documents import to_json
from qrgap.io.formats.simulations import simulation_dict, write_paths
from qrgap.io.reading.observed import load_durations
from support import close, exact, paper_model

MODEL = """
demand_rate = 5
disruption_rate = 0.5
recovery_rate = 1
holding_cost = 1
secondary_fixed_cost = 10
primary_lead_time = 1
"""
RULE = "--policy=11,5,7"
SHORT = "--horizon=2e4"
DAYS = [0.5, 12.25, 3, 1500]


def read(path, column=None, side="down"):
    """Return a file's times, and all its notices as one text."""
    notices = []
    return load_durations(path, side, column, notices.append).times, " ".join(notices)


def test_json_has_the_cost_its_error_and_the_paired_difference(cli, fixtures):
    found = cli.json(
        "simulate", *cli.flags(), "--policy=3,5,2", "--policy=1,3,0", SHORT, "--seed=4"
    )
    first, second = (exact(paper_model(), qrgap.QRPolicy(*r)).cost for r in ((3, 5, 2), (1, 3, 0)))
    assert abs(found["cost"] - first) < 4 * found["standard_error"] < 0.2
    (difference,) = found["differences"]
    assert abs(difference["cost"] - (second - first)) < 4 * difference["standard_error"] < 0.2
    old = json.loads((fixtures / "simulation-v1.json").read_text())
    assert (found["format"], found["version"], found["seed"]) == (old["format"], 1, 4)
    assert set(old) <= set(found)
    assert set(old["policies"][0]) <= set(found["policies"][0])


def test_a_short_run_says_so_and_shows_no_interval(cli):
    text = cli.text("simulate", *cli.flags(), "--horizon=20")
    assert "too short a run to trust" in text.splitlines()[0]
    assert "Raise --horizon" in text
    assert cli.json("simulate", *cli.flags(), "--horizon=20")["interval"] is None


@pytest.mark.parametrize("policy", ["3,5,2", "best-qr", "naive"])
def test_no_top_up_reaches_rules_and_names(cli, policy):
    flags = *cli.flags(primary_fixed_cost=3), f"--policy={policy}", "--no-top-up", SHORT
    assert cli.json("simulate", *flags)["policies"][0]["policy"]["top_up"] is False


def test_the_sample_path_accounts_for_the_stock(cli, folder):
    policies = "--policy=3,5,2", "--policy=optimal"
    cli.text("simulate", *cli.flags(), *policies, SHORT, "--path=p.csv", "--path-rows=50")
    with (folder / "p.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["event"] == "start" for row in rows] == [True, *[False] * 49] * 2
    stock = 1
    for row in rows[:50]:
        stock += int(row["quantity"]) - (row["event"] == "demand")
        assert int(row["stock"]) == stock


@pytest.fixture
def lost(write):
    return write("lost.toml", MODEL + "lost_sale_cost = 10")


def test_json_and_text_have_the_fill_rate_and_the_cost_of_stock_outs(cli, lost):
    exact = qrgap.evaluate(qrgap.load_model(lost), qrgap.QRPolicy(11, 5, 7))
    document = cli.json("simulate", lost, RULE, SHORT)
    assert document["version"] == 2
    (found,) = document["policies"]
    row = cli.text("simulate", lost, RULE, SHORT).split("\n\n")[2].splitlines()[1].split()
    for key, cells in (("fill_rate", row[3:7]), ("stock_out_cost", row[7:])):
        low, high = found[f"{key}_interval"]
        assert abs(found[key] - getattr(exact, key)) < high - low < 0.2 * found[key]
        assert float(cells[1]) <= low < float(cells[0]) < high <= float(cells[3])
    assert found["meets_target"] is None


def test_a_target_is_met_missed_or_too_close_to_tell(cli, write):
    model = write("target.toml", MODEL + "fill_rate_target = 0.9")
    exact = qrgap.evaluate(qrgap.load_model(model), qrgap.QRPolicy(11, 5, 7)).fill_rate
    close = cli.text("simulate", model, RULE, SHORT, f"--fill-rate-target={exact}")
    assert "but the target is inside its confidence interval." in close
    rules = "--policy=30,30,30", "--policy=1,1,0"
    text = cli.text("simulate", model, *rules, "--policy=optimal", SHORT)
    assert "(30, 30, 30) meets the fill rate target of 0.9, over its whole" in text
    assert "(1, 1, 0) misses the fill rate target of 0.9, over its whole" in text
    assert '"optimal" mixes two policies' in text


def test_the_path_shows_deliveries_and_what_is_in_transit(cli, lost, folder):
    text = cli.text("simulate", lost, RULE, SHORT, "--primary-lead=fixed", "--path=p.csv")
    assert "Primary lead times: deterministic, mean 1, cv 0." in text
    rows = list(csv.DictReader((folder / "p.csv").read_text().splitlines()))
    order = next(row for row in rows if row["supplier"] == "primary")
    arrival = next(row for row in rows if row["event"] == "primary delivery")
    assert order["primary_in_transit"] == order["quantity"] == arrival["delivered"]
    assert float(arrival["time"]) == pytest.approx(float(order["time"]) + 1)


def test_observed_lead_times_come_from_a_file(cli, lost, write):
    write("t.csv", "Drug,Duration,Lead time\na,30,0.5\nb,60,2.5\n")
    found = cli.json("simulate", lost, RULE, "--horizon=10", "--primary-lead=t.csv")
    assert found["durations"]["primary_lead"]["mean"] == 1.5
    assert found["observed"]["primary_lead"]["column"] == "Lead time"


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("Secondary lead time,Primary lead time (days)", "Primary lead time (days)"),
        ("Order,LeadTime", "LeadTime"),
        ("Order,Days", "Days"),
        ("Days,Secondary lead time", None),
        ("Lead time,Primary lead time", None),
        ("Days,Promised lead time", None),
        ("Order,Outage length", None),
    ],
)
def test_only_a_column_that_is_clearly_this_lead_time_is_read(write, header, column):
    path = write("t.csv", f"{header}\n{'a' if header.startswith('Order') else 1},2\n")
    if column:
        assert load_durations(path, "primary lead", notify=print).column == column
    else:
        with pytest.raises(qrgap.InputError, match="clearly the primary lead times"):
            load_durations(path, "primary lead")


def test_a_bad_lead_time_names_its_flag(cli, lost):
    assert "--primary-lead gamma" in cli.refusal("simulate", lost, "--primary-lead=gamma")
    assert "no secondary_lead_time" in cli.refusal("simulate", lost, "--secondary-lead=fixed")


def test_a_function_has_no_policy_in_json(cli, write):
    rule = "lambda s: {'secondary': 3 * (s.stock == 0)}"
    write("mine.py", f"import qrgap\ndef policy(model): return qrgap.FunctionPolicy({rule})\n")
    (found,) = cli.json("simulate", *cli.flags(), "--policy=mine.py", SHORT)["policies"]
    assert (found["policy"], found["parts"]["mean_stock"]) == (None, close(2, 0.02))


def test_a_system_is_written_in_its_own_names(folder):
    system = qrgap.System(
        variables={"time": range(4)},
        events=[qrgap.Event("=tick", rate=2, to=lambda s: {"time": s.time - 1})],
        actions=[qrgap.Action("policy", step={"time": 3}, fixed_cost=6)],
        cost_rate={"größe": lambda s: s.time},
        rests=lambda s: s.time > 0,
        start={"time": 2},
    )
    run = qrgap.simulate(system, "optimal", horizon=2000, path=3)
    document = json.loads(to_json(simulation_dict(run, {})))
    assert document["system"]["variables"] == {"time": [0, 3]}
    (found,) = document["policies"]
    assert found["parts"] == {"größe": close(2, 0.05), "policy": close(4, 0.05)}
    assert found["means"] == {"time": close(2, 0.05)}
    write_paths(run, "p.csv")
    header, *rows = csv.reader((folder / "p.csv").read_text().splitlines())
    assert header == ["policy", "time", "event", "time_", "policy_"]
    assert [row[2:] for row in rows] == [
        ["start", "2", "0"],
        ["'=tick", "1", "0"],
        ["'=tick", "3", "1"],
    ]


@pytest.mark.parametrize(
    ("text", "kind", "mean", "cv"),
    [
        ("Deterministic", "deterministic", 1, 0),
        ("gamma:0,5", "gamma", 1, 0.5),
        ("Weibull:cv=2", "weibull", 1, 2),
        ("0.5,1.5", "observed", 1, 0.5),
        ("[1, 3]", "observed", 2, 0.5),
        ("0,5; 1,5", "observed", 1, 0.5),
        ("0.5,1.5," * 100, "observed", 1, 0.5),
        ("t.csv", "observed", 2, 0.5),
        ("t.csv:Up Time", "observed", 1, 0),
    ],
)
def test_times_are_read_as_typed(cli, write, text, kind, mean, cv):
    write("t.csv", "up time,down time\n1,1\n1,3\n")
    found = cli.json("simulate", *cli.flags(), "--horizon=10", "--down", text)["durations"]
    assert found["down"] == {"kind": kind, "mean": close(mean), "cv": close(cv)}
    assert found["up"]["kind"] == "exponential"


def test_observed_times_in_another_unit_get_a_notice(cli):
    assert "one unit of time" in cli("simulate", *cli.flags(), SHORT, "--down=20;40").err
    assert "one unit of time" not in cli("simulate", *cli.flags(), SHORT, "--down=1;2").err
    with pytest.warns(UserWarning, match="down times average 30, .* one unit of time") as caught:
        qrgap.simulate(paper_model(), "naive", down=[20, 40], horizon=10)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("--down=gamma", "as in gamma:0.5"),
        ("--down=gama:1", 'Did you mean "gamma"'),
        ("--down=gamma:0", "use deterministic"),
        ("--down=exponential:2", "cv of 1"),
        ("--down=0,5", "one number or two"),
        ("--down=1;-2", "negative"),
        ("--up=none.csv", "cannot be read"),
        ("--up=none.xlsx", "cannot be read"),
        ("--seed=1.5", "whole number"),
        ("--path=p.txt", "End the name with .csv"),
        ("--path-rows=5", "Give --path too"),
    ],
)
def test_bad_options_are_refused(cli, argument, words):
    assert words in cli.refusal("simulate", *cli.flags(), argument)


def test_the_path_never_replaces_the_observed_times(cli, write):
    write("t.csv", "1\n2\n")
    assert "would replace" in cli.refusal("simulate", *cli.flags(), "--down=t.csv", "--path=t.csv")


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n12.25\n3\n1500",
        "0.5,12.25,3,1500\n",
        "\ufeffOutages\r\n\r\nDays\r\n0,5\r\n12,25\r\n\r\n3\r\n1.500\r\n",
        'days\n0.5\n12.25\n3\n"1,500"\n',
        "Outages;;\nDrug;Start;Days\na;01.02.2020;0,5\nb;;12,25\nc;;3\nd;;\ne;;1 500\n;;\n",
        "#\tDuration (days)\n1\t0.5\n2\t12.25\n3\t3\n4\t1500\n".encode("utf-16"),
    ],
)
def test_a_file_is_read_as_people_save_it(write, content):
    assert read(write("t.csv", content))[0] == DAYS


@pytest.mark.parametrize(("mark", "mean"), [("point", 2.25), ("comma", 751.5)])
def test_decimal_settles_a_time_that_has_two_readings(cli, write, mark, mean):
    command = "simulate", *cli.flags(), "--policy=2,4,1", "--horizon=10"
    times = "--down=" + write("t.csv", "drug;days\na;1.500\nb;3\n")
    assert "--decimal point or --decimal comma" in cli.refusal(*command, times)
    assert cli.json(*command, times, f"--decimal={mark}")["durations"]["down"]["mean"] == mean
    assert "none is named" in cli.refusal(*command, f"--decimal={mark}")


def test_a_workbook_is_read(folder):
    import datetime

    import openpyxl

    book = openpyxl.Workbook()
    for row in (
        ["Outages"],
        [],
        ["start", "days"],
        *([datetime.date(2020, 1, 2), d] for d in DAYS),
    ):
        book.active.append(row)
    book.save("t.xlsx")
    assert read("t.xlsx")[0] == DAYS
    book.active.merge_cells("B4:B5")
    book.save("t.xlsx")
    assert "counts once for each of its rows, as in row 5" in read("t.xlsx")[1]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "it is empty"),
        ("days\nlong\n", "no number"),
        ("1,5\n2,25\n", "one number or two"),
        ("days\n1,500\n3\n", "could mean 1500 or 1.5"),
        ("id,days\n1,5\n2,25\n", 'The columns are "id", "days"'),
        ("12 days\n3\n", "row 1"),
        ("A,2\nB,7\nnote\n3\n", "no single column is clearly"),
        ("days\nn/a\n3\n", "row 2"),
        ("drug,days\na,unknown\nb,3\n", "row 2"),
        ("drug,days\na,1\nTotal,1\n", "not an observation"),
        ("drug,days\na,1,5\n", "has 3 cells, and the header names 2"),
        ("drug,duration,note\na,1,5,\nb,2,\n", "has 4 cells"),
        ("drug;days\na;1.500\nb;3\n", "could mean 1500 or 1.5"),
        ("drug,Packs short\na,30\nb,25\n", "no single column is clearly"),
        ("Shortage ID\n41\n57\n", "no single column is clearly"),
        ("41,2021-03-04,2021-04-18\n57,2021-09-14,2021-12-30\n", "no single column is clearly"),
        ("drug,Days of stock\na,30\n", "no single column is clearly"),
        ("drug,Days of supply\na,30\n", "no single column is clearly"),
        ("drug,Length of stay\na,30\n", "no single column is clearly"),
        ("drug,Downtime %\na,30\n", "no single column is clearly"),
        ("drug,Days until shortage\na,30\n", "no single column is clearly"),
        ("drug,Recovery\na,30\n", "no single column is clearly"),
        ("drug,Times down\na,30\n", "no single column is clearly"),
        ("Year\n2021\n2022\n", "no single column is clearly"),
        ("drug,Duration,Unit\na,3,weeks\nb,45,Day(s)\n", '"Unit" gives several units'),
        ("State,Duration\nUp,300\nDown,45\n", '"State" marks some rows up and others down'),
        ("Duration\nstill running\n12\n", 'row 2 is "still running"'),
        ("drug,uptime\na,30\n", "no single column is clearly"),
        ("drug,Days between outages\na,30\n", "no single column is clearly"),
        ("Duration,Packs\nlong,30\nshort,25\n", 'row 2 is "long"'),
        ("Duration,Packs\n1900-02-14,30\n", 'row 2 is "1900-02-14"'),
        ("drug,days\na,1\nb,3\nMax.,3\n", "not an observation"),
        ("drug,days\na,1\nb,3\nStandard deviation,1\n", "not an observation"),
        ("drug,days\na,1\nb,3\n90th percentile (days),3\n", "not an observation"),
        ("drug,days\na,1\nb,3\nTotal for 2021,4\n", "not an observation"),
    ],
)
def test_a_doubtful_file_is_refused(write, content, words):
    with pytest.raises(qrgap.InputError, match=words):
        load_durations(write("t.csv", content), "down")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ids.csv", 'The columns are "Report ID", "Drug", "Start", "End"'),
        ("days-as-date.xlsx", "row 2 is the date or time 1900-02-14"),
        ("summary-rows.csv", 'row 4 is "Std dev", and not an observation'),
    ],
)
def test_other_numbers_are_not_taken_for_times(cli, fixtures, name, words):
    assert words in cli.refusal("simulate", *cli.flags(), "--down", fixtures / "tables" / name)


@pytest.mark.parametrize(
    ("name", "column", "times", "words"),
    [
        ("up-column.csv", None, [0.02, 0.05, 0.18], 'not used: "up_duration"'),
        ("open-ended.csv", "Duration", [45, 20], "rows 4, 5: left out"),
        ("tpn.csv", "Days", [45, 107], '"Total Parenteral Nutrition": counted'),
        ("inch.csv", "Days", [30, 45, 105], ""),
    ],
)
def test_records_give_their_times(fixtures, name, column, times, words):
    found, notices = read(fixtures / "tables" / name, column)
    assert found == times
    assert words in notices if words else not notices


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("drug,days\n5-FU,2\n6-MP,7\n", ""),
        ("drug,strength,days\nA,5 mg,2\nB,0.9% saline,7\n", ""),
        ("drug,days\n#10 blade,2\n#11 blade,7\n", ""),
        ('drug,use,days\nTube 3",a|b,2\nB,"c|d",7\n', ""),
        ("drug,days\nCount Chocula,2\nMinocycline,7\n", 'row 2, "Count Chocula": counted'),
        ("Time between outages,Outage length\n90,2\n80,7\n", 'not used: "Time between outages"'),
        ("Shortage ID,Duration\n41,2\n57,7\n", 'not used: "Shortage ID"'),
        ("drug,days\nA,2\nB\nC,7\n", "row 3: left out"),
        ("Exported,2024-01-05\n\ndrug,start,days\nA,4/3/2021,2\nB,,7\n", "as a title"),
        ("Outages, 2021\ndays\n2,0\n7,0\n", "as a title"),
        ("drug,days,note\nA,2,\n,7,max\n", 'row 3, "max": counted'),
        ("drug,Duration,Unit\nA,2,day\nB,7,days\n", ""),
        ("drug,Days of supply,Stockout days\nA,30,2\nB,9,7\n", 'not used: "Days of supply"'),
        ("drug,days,status\nA,2,Resolved\nB,7,Ongoing\n", "have not ended, this understates"),
        ("drug,days\nA,2\nRows exported:,7\n", 'row 3, "Rows exported:": counted'),
        ("drug,days\nAllopurinol,2\nAll drugs,7\n", 'row 3, "All drugs": counted'),
        ("Médicament;Durée (jours)\nA;2\nB;7\n", ""),
        ("drug,days\nA,2\nB,007\n", "no time of day"),
        ("drug,2\nA,7\n", 'no header, so row 1 counts, and "column_2" is read'),
        ("Report date,2024-01-05\nRecords,2\n\ndrug,days\nA,2\nB,7\n", "as a title"),
        ("days\n2\n\n7\n", "row 3: left out"),
        ("days\n２．０\n７\n", ""),
        ("days\n2\n# 9 was wrong\n7\n", "row 3"),
    ],
)
def test_only_the_times_are_read_and_all_else_is_mentioned(write, content, words):
    times, notices = read(write("t.csv", content))
    assert times == [2, 7]
    assert words in notices if words else not notices


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("drug,days\na,1\nb,2\nc,4\n,7", "row 5: counted, though equal to the sum"),
        ("drug,days\na,1\nb,2\n,3", "row 4: counted, though equal to the sum"),
        ("days\n1\n2\n4\n7", "row 5: counted, though equal to the sum"),
        ("drug,days\na,1\nb,2\nc,4\n,2.3", "row 5: counted, though without the label"),
    ],
)
def test_a_total_without_a_label_is_pointed_out(write, text, words):
    assert words in read(write("t.csv", text))[1]


@pytest.mark.parametrize(
    "header",
    [
        "Length of shortages",
        "Stockout duration",
        "Days short",
        "Days out of stock",
        "Time to recovery (days)",
        "Days on backorder",
    ],
)
def test_down_times_are_not_taken_for_up_times(write, header):
    path = write("t.csv", f"drug,{header}\na,30\n")
    assert read(path)[0] == [30]
    with pytest.raises(qrgap.InputError, match="clearly the up times"):
        read(path, side="up")


def test_the_output_says_which_column_was_read_and_what_was_left_out(cli, fixtures):
    path = fixtures / "tables/open-ended.csv"
    arguments = "simulate", *cli.flags(), "--horizon=10", "--down", path
    run = cli(*arguments)
    assert f'Read 2 times from the column "Duration" of {path}.' in run.out
    assert "understates the mean" in run.err
    source = {"file": str(path), "column": "Duration", "count": 2}
    assert cli.json(*arguments)["observed"] == {"down": source}
    with pytest.warns(UserWarning, match="understates the mean"):
        load_durations(path, "down")


def test_a_file_of_times_past_the_limit_is_refused(write):
    with pytest.raises(qrgap.InputError, match="limit of 16 MB"):
        read(write("t.csv", b"1\n" * (2**23 + 1)))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_long_run_shows_progress_and_ends_on_ctrl_c(cli, process, folder):
    child = process("simulate", *cli.flags(), "--horizon=1e11", "--path=p.csv")
    assert any(line.startswith("simulation: 0%") for line in child.stderr)
    child.send_signal(signal.SIGINT)
    assert child.wait(20) == 130
    assert (child.stdout.read(), list(folder.iterdir())) == ("", [])
