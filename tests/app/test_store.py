"""``qrgap store`` and `qrgap.store`: tables in, and results out."""

import csv
import functools
import itertools
import json
import math
import os
import re
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import qrgap
from qrgap.ctmc.numerics import clock
from qrgap.stores import planning, plots, pooling
from qrgap.stores.table import read_store
from qrgap.validation.simulation import store_loop
from support import FULL, close, linear_program, paper_model
from support.kinds import KINDS

ROOT = Path(__file__).resolve().parents[2]
HEADER = "drug,lambda,mu,alpha,h,K,volume\n"
TABLE = HEADER + "A,144,1,12,1,100,0.1\nB,72,2,6,1,100,0.2\n"


@pytest.fixture(autouse=True)
def short_runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    quick = functools.partial(pooling.pooled_policy, reviews=1500)
    monkeypatch.setattr(planning, "pooled_policy", quick)
    monkeypatch.setattr(plots, "TRIAL_REVIEWS", 5000)


def table(text=TABLE):
    Path("drugs.csv").write_text(text, encoding="utf-8")
    return "drugs.csv"


def read(text, room=4, **options):
    notes = []
    return read_store(table(text), room, None, {}, notes.append, **options).store, notes


def shape(value):
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    return shape(value[0]) if isinstance(value, list) and value else type(value)


def test_json_has_the_reference_values_in_the_form_of_version_1(cli):
    found = cli.json("store", table(), "--room", "4")
    split, pooled, optimal = found["split"], found["pooled"], found["optimal"]
    assert split["cost"] == close(151.96969170758433) and split["capacities"] == [14, 13]
    assert optimal["cost"] == close(136.71793902522677)
    assert found["price_bound"] < found["lower_bound"] < optimal["cost"] < pooled["cost"]
    assert pooled["cost"] < 1.1 * optimal["cost"]
    for drug, size, policy, cost in zip(
        found["drugs"], split["capacities"], split["policies"], split["costs"], strict=True
    ):
        Path("policy.json").write_text(json.dumps(policy))
        model = qrgap.Model(**drug["model"], capacity=size)
        assert qrgap.evaluate(model, qrgap.load_policy("policy.json")).cost == close(cost)
    stored = json.loads((Path(__file__).parent / "fixtures/store-v1.json").read_text("utf-8"))
    assert shape(found) == shape(stored)


def test_the_words_say_what_is_proved_and_what_is_simulated(cli):
    text = cli.text("store", table(), "--room", "4", "--no-optimal", "--horizon", "20")
    assert re.search(r"Best split +151.969692 +proved: no split costs less than 151.9696\n", text)
    assert re.search(r"Pooled policy +\d+\S* ± \S+ +simulated over 20 .*, too short\n", text)
    assert "Raise --horizon" in text and "%" not in text
    assert "not computed: it was not asked for" in text
    ample = cli.text("store", table(), "--room", "1e6")
    assert "Proved: split the store" in ample and "states, and the limit is" in ample


def test_a_saving_is_claimed_only_if_the_simulated_cost_could_be_true():
    plan = qrgap.store(table(), 4, optimal=False)
    assert "pooling the room saves" in str(plan) and "above the proved bound" in str(plan)
    lucky = str(replace(plan, pooled=replace(plan.pooled, cost=0.99 * plan.lower_bound)))
    assert "only the simulation's error explains" in lucky and "%" not in lucky


def test_a_store_that_costs_nothing_is_proved_to():
    plan = qrgap.store(table(TABLE.replace("1,100", "0,0")), 4)
    assert plan.split.upper_bound == 0 and "Proved: split the store" in str(plan)


def test_a_seed_fixes_the_result():
    first, again, other = (qrgap.store(table(), 1, seed=n).to_dict() for n in (1, 1, 2))
    assert first == again and first["pooled"]["cost"] != other["pooled"]["cost"]


def test_the_plan_is_written_with_the_table_and_names_stay_text(cli):
    source = table(TABLE.replace("A,", "=1+1,"))
    cli.text("store", source, "--room", "4", "--no-optimal", "--output", "plan.xlsx")
    sheet = openpyxl.load_workbook("plan.xlsx").active
    assert sheet.title == "Store"
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["H2"].value) == ("=1+1", "s", 14)
    (plan := qrgap.store(table(), 4, optimal=False)).save("plan.csv")
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    assert [(row["drug"], row["shelf_room"]) for row in rows] == [("A", "1.4"), ("B", "2.6")]
    assert plan.to_frame()["split_cost"].sum() == close(151.96969170758433)
    assert read(Path("plan.csv").read_text())[0] == read(TABLE)[0]


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TABLE.replace(",", ";").replace(".", ","),
        "Our store\n\n" + TABLE.replace("volume", "Volume (ft³)").replace("\nB", "\n\nB"),
        TABLE.replace("volume", "Unit volume").replace("0.1", "1E-1"),
    ],
)
def test_a_table_as_people_save_it_gives_the_same_store(text):
    assert read(text)[0] == read(TABLE)[0]


def test_no_digit_of_a_volume_or_of_the_room_is_lost(cli):
    def units(volume, room):
        source = table(f"{HEADER}A,144,1,12,1,100,{volume}\n")
        return cli.json("store", source, "--room", room)["split"]["capacities"][0]

    assert units("0.1", "0.3") == 3
    assert units("0.10000000000000000001", "0.3") == units("0.1", "0.29999999999999999999") == 2


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (TABLE.replace("0.1", ""), "volume is blank in row 2"),
        (TABLE.replace("volume", "size"), "no column is read as volume"),
    ],
)
def test_a_volume_of_1_by_default_is_announced(text, note):
    store, notes = read(text)
    assert store.drugs[0].volume == 1 and note in notes[-1]


def test_the_room_serves_as_capacity_and_a_drug_may_take_none():
    free, apart = paper_model(holding_cost=0, capacity=5), paper_model()
    keys = free.to_dict() | {"capacity": None, "volume": 2}, apart.to_dict() | {"volume": 0}
    plan = qrgap.store(pd.DataFrame(keys), 10)
    assert plan.optimal.cost == close(linear_program(free, 5) + linear_program(apart, 12))
    assert plan.split.cost == close(plan.optimal.cost) and plan.split.room_used == 10


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (TABLE, "--room 0.29", "The room is 0.29, and one unit of each drug takes 0.3. Give"),
        (TABLE.replace("0.2", "-0.2"), "--room 4", "row 3: volume is -0.2, which is negative"),
        (TABLE.replace("0.2", "2 ft"), "--room 4", 'row 3: volume is "2 ft"'),
        (TABLE.replace("72", ""), "--room 4", "row 3: demand_rate is missing"),
        (TABLE.replace("drug", "VOLUME"), "--room 4", "both give volume"),
        (TABLE.replace("12,1,", "12,0,"), "--room 1e9", 'The drug "A": The optimal policy needs'),
        (TABLE, "--room -4", "--room is -4. Give a number above 0"),
        (TABLE, "--room inf", "Give a finite number"),
        (TABLE, "--room 4 --pack-size 5", "row 2: it has pack_size, but in a store"),
        (TABLE, "--room 4 --horizon 1e15", "would take many hours"),
        (TABLE, "--room 4 --output drugs.csv", "drugs.csv"),
        (HEADER + "A,1,1,1,1,1,1\n" * 1001, "--room 4000", "1,001 drugs, and the limit is 1,000"),
    ],
    ids=range(12),
)
def test_bad_input_is_refused_with_its_cause(cli, text, flags, message):
    assert message in cli.refusal("store", table(text), *flags.split())


@pytest.mark.parametrize("label", ["Total,", ",Grand total", "box,SUM"])
def test_a_row_of_totals_is_no_drug(label):
    text = "unit," + TABLE.replace("A,", "count,A,").replace("B,", "vial,Total care,")
    assert [drug.name for drug in read(text)[0].drugs] == ["A", "Total care"]
    with pytest.raises(qrgap.InputError, match=r"row 4: .* names a summary"):
        read(f"{text}{label},216,3,18,2,200,0.3\n")
    with pytest.raises(qrgap.InputError, match="names a summary"):
        qrgap.store(pd.read_csv("drugs.csv"), 4)


def test_a_split_says_that_it_leaves_out_empty_shelves():
    drugs = (paper_model(allow_empty=empty).to_dict() | {"volume": 1} for empty in (True, False))
    texts = (str(qrgap.store([drug], 1)) for drug in drugs)
    assert ["a shelf of one unit or more" in text for text in texts] == [True, False]


SPLIT, OPTIMUM = 151.96969170758433, 136.71793902522677  # Of TABLE in a room of 4.
STEPS = ["room_price", "pooled", "lower_bound", "optimal"]


def time_ends_at(task, monkeypatch):
    """Return a `progress` that moves the clock past any limit when `task` first reports."""

    def progress(reached):
        if reached.task == task:
            monkeypatch.setattr(clock, "now", lambda: 1e30)

    return progress


@pytest.mark.parametrize("first", range(4))
def test_a_time_limit_ends_each_step_and_keeps_those_before(first, monkeypatch):
    task = ["price", "pooling", "bound", "optimum"][first]
    # In this room the price is above 0, and so takes several rounds.
    whole = qrgap.store(table(), 2.5)
    plan = qrgap.store(table(), 2.5, time_limit=1e6, progress=time_ends_at(task, monkeypatch))
    assert plan.unfinished == dict.fromkeys(STEPS[first:], "the time limit ended the run")
    assert whole.unfinished == {} and plan.split.cost == whole.split.cost
    assert 0 < plan.lower_bound <= whole.lower_bound and plan.optimal is None
    assert [plan.to_dict()[key] for key in STEPS[:first]] == [
        whole.to_dict()[key] for key in STEPS[:first]
    ]
    low, high = re.search(r"It lies between (\S+) and (\S+)\.$", str(plan)).groups()
    assert float(low) <= whole.optimal.cost <= float(high)
    assert plan.to_frame()["pooled_cost"].isna().all() == (first < 2)


def test_a_time_limit_before_the_split_gives_its_bounds(monkeypatch):
    with pytest.raises(qrgap.ConvergenceError, match="before the best split") as caught:
        qrgap.store(table(), 4, time_limit=1e6, progress=time_ends_at("split", monkeypatch))
    assert 0 < caught.value.lower_bound <= SPLIT <= caught.value.upper_bound < math.inf


def test_a_time_limit_ends_a_long_simulation_and_the_files_are_written(cli, monkeypatch):
    def late(*arguments):
        calls = itertools.count()
        monkeypatch.setattr(clock, "now", lambda: 1e30 if next(calls) > 2 else 0.0)
        return simulated(*arguments)

    simulated = pooling.simulated
    monkeypatch.setattr(pooling, "simulated", late)
    flags = "--room=4", "--horizon=1e9", "--time-limit=1e6", "--output=p.csv", "--plot=p.svg"
    found = cli.json("store", table(), *flags)
    assert found["split"]["cost"] == close(SPLIT) and found["pooled"] is None
    assert pd.read_csv("p.csv")["shelf"].tolist() == [14, 13]
    assert "leaves out 4 rooms" in Path("p.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("function", "error", "lost", "cause"),
    [
        ("best_price", MemoryError(), STEPS[:3], "not enough memory"),
        ("pooled_policy", qrgap.InputError("Too large."), ["pooled"], "Too large"),
        ("phase_price_bound", MemoryError(), ["lower_bound"], "not enough memory"),
        ("exact_optimum", qrgap.ConvergenceError("Stalled.", 0, 1e9), ["optimal"], "Stalled"),
    ],
)
def test_a_step_that_fails_loses_no_other(monkeypatch, function, error, lost, cause):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(planning, function, fail)
    plan = qrgap.store(table(), 4)
    assert list(plan.unfinished) == lost and str(plan).count(cause) == len(lost)
    assert plan.split.cost == close(SPLIT) and plan.lower_bound < OPTIMUM
    assert (plan.pooled is None) == ("pooled" in lost)
    assert "optimal" in lost or plan.optimal.cost == close(OPTIMUM)


CTRL_C = """
import os, signal, time
from qrgap.cli.main import main
from qrgap.stores import planning
planning.pooled_policy = lambda *_, **__: (os.kill(os.getpid(), signal.SIGINT), time.sleep(600))
main()
"""


@pytest.mark.skipif(os.name == "nt", reason="It sends a signal.")
def test_ctrl_c_prints_the_result_so_far(process):
    child = process("store", table(), "--room=4", "--json", "--output=p.csv", code=CTRL_C)
    out, err = child.communicate(timeout=300)
    found = json.loads(out)
    assert child.returncode == 130 and "No file was written" in err
    assert found["interrupted"] and list(found["unfinished"]) == STEPS[1:]
    assert found["split"]["cost"] == close(SPLIT) and 0 < found["lower_bound"] < OPTIMUM


@pytest.mark.parametrize(
    "rows",
    [
        "A,144,1,12,1,100,0.1\n",
        "A,144,0,12,1,100,0.1\n",  # Only orders cause reviews.
        "A,144,1,12,1,0,0\n",  # Only changes of phase do.
    ],
)
def test_a_horizon_of_many_hours_is_refused_before_anything_is_solved(cli, monkeypatch, rows):
    monkeypatch.setattr(planning, "best_split", lambda *_, **__: pytest.fail("It was solved."))
    costs = ["--primary-fixed-cost=5"] if ",0,12," in rows else []
    arguments = "store", table(HEADER + rows), "--room=4", *costs
    most = re.search(r"at most (\S+)\.$", cli.refusal(*arguments, "--horizon=1e15"))[1]
    with pytest.raises(pytest.fail.Exception, match="It was solved"):
        cli(*arguments, f"--horizon={most}")


def test_a_simulation_is_the_same_in_one_piece_or_in_many(monkeypatch):
    whole = qrgap.store(table(), 4, optimal=False).to_dict()
    monkeypatch.setattr(store_loop, "_WORK_PER_CALL", 30)
    assert qrgap.store(table(), 4, optimal=False).to_dict() == whole


def test_one_model_is_no_store():
    with pytest.raises(qrgap.InputError, match="a table with a drug in each row"):
        qrgap.store(paper_model(), 4)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "paper"])
@pytest.mark.filterwarnings("ignore:The DataFrame")
def test_only_a_plain_model_is_a_drug(kind):
    with pytest.raises(qrgap.InputError, match=r"2: .*but in a store"):
        qrgap.store([paper_model(), KINDS[kind]], 4)


@pytest.mark.skipif(not FULL, reason="It takes half a minute.")
def test_the_manual_shows_the_formularys_result(monkeypatch):
    monkeypatch.setattr(planning, "pooled_policy", pooling.pooled_policy)
    page = (ROOT / "docs/store.md").read_text("utf-8")
    plan = qrgap.store(ROOT / "examples/formulary-31.csv", 1200)
    assert [line for line in str(plan).splitlines() if "±" not in line and line not in page] == []
    cost, error = map(float, re.search(r"Pooled policy +(\d+) ± (\d+)", page).groups())
    assert abs(plan.pooled.cost - cost) < 5 * error


def test_the_plot_shows_each_rooms_own_figures_on_the_callers_axes(cli):
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert qrgap.plot_store(qrgap.store(table(), 0.3), [4], ax=ax) is ax.figure
    lines = {line.get_label().split()[0]: line.get_xydata() for line in ax.lines}
    assert lines["best"][:, 0].tolist() == [0.3, 4]
    assert lines["best"][1, 1] == close(151.96969170758433)
    assert lines["lower"][1, 1] < 136.71793902522677 < lines["pooled"][1, 1]
    cli.text("store", table(), "--room", "0.3", "--plot", "room.svg")
    assert "best split (proved)" in Path("room.svg").read_text("utf-8")
