"""``qrgap simulate`` on models with lead times and stock-outs."""

import csv

import pytest

import qrgap
from qrgap.reading.observed import load_durations

MODEL = """
demand_rate = 5
disruption_rate = 0.5
recovery_rate = 1
holding_cost = 1
secondary_fixed_cost = 10
primary_lead_time = 1
"""
RULE, SHORT = "--policy=11,5,7", "--horizon=2e4"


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
    assert "but the target is inside its interval." in close
    rules = "--policy=30,30,30", "--policy=1,1,0"
    text = cli.text("simulate", model, *rules, "--policy=optimal", SHORT)
    assert "(30, 30, 30) meets the fill rate target of 0.9, over its whole interval." in text
    assert "(1, 1, 0) misses the fill rate target of 0.9, over its whole interval." in text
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
