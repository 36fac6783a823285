"""A model's keys as people type them in files and flags, and the combinations that are refused."""

import pytest

import qrgap
from qrgap.cli.options import parse_policy
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.io.formats.models import typed_value
from support import close, paper_model

SIZES = {1: 0.6, 3: 0.4}
HEAD = "lambda = 2\nmu = 1\nalpha = 1\nh = 1\nK = 10\n"
UP = {"name": "up", "available": True, "rates": {"down": 1}}
DOWN = {"name": "down", "available": False, "rates": {"up": 1}}


@pytest.mark.parametrize(
    "text",
    [
        "{1 = 0.6, 3 = 0.4}",
        '{"1": 0.6, "3": 0.4}',
        "{“1”: 0.6, “3”: 0.4,}",
        "1:0.6,3:0.4",
        "1:0,6,3:0,4",
        "1=0,6; 3=0,4",
        " 3 : .4 \n 1 : 6e-1 ",
        "1:60%, 3:40 %",
        "1=3/5|3=2/5",
        "1:0,600 3:0,400",
    ],
)
def test_sizes_are_read_as_people_type_them(text):
    assert typed_value("demand_sizes", text) == SIZES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("3", "Give each size with its probability"),
        ("0.6,0.4", "Give each size with its probability"),
        ("1:0.6:3:0.4", "Give each size with its probability"),
        ("1:0.6,3", 'probability of size 1 is "0.6,3"'),
        ("1:0.5, 1,000:0.5", "probability of size 1 is"),
        ("1:0.6,1:0.4", "the size 1 twice"),
        ("1:60,3:40", "add up to 100"),
        ("1:0.6,2.5:0.4", "A size in demand_sizes"),
        ("0:0.6,3:0.4", "A size in demand_sizes"),
        ("1:1.5,3:-0.5", "probability of size 3"),
        ("1:nan%", "probability of size 1"),
    ],
)
def test_sizes_that_are_unclear_are_refused(cli, text, words):
    assert words in cli.refusal("solve", *cli.flags(demand_sizes=text))


@pytest.mark.parametrize(
    ("text", "share"),
    [("95%", 0.95), ("99.9 %", 0.999), ("99,5%", 0.995), ("0,975", 0.975), ("19/20", 0.95)],
)
def test_a_target_may_be_a_percentage(text, share):
    assert typed_value("fill_rate_target", text) == share


@pytest.mark.parametrize(
    "text",
    [
        "demand_sizes = {1 = 0.6, 3 = 0.4}",
        'demand_sizes = "1:0.6,3:0.4"',
        '[Demand-Sizes]\n"1" = "60%"\n3 = 0.4',
    ],
)
def test_a_file_gives_sizes_as_a_table_or_as_text(write, text):
    assert qrgap.load_model(write("a.toml", HEAD + text)) == paper_model(demand_sizes=SIZES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("demand_sizes = {1: 0.6, 3: 0.4}", "such as {1 = 0.6, 3 = 0.4}"),
        ("fill_rate_target = 95%", 'in quotes as "95%"'),
        ("fill_rate_target = 95", "below 1, such as 0.98"),
        ('primary_lead_time = "3 days"', "no unit"),
    ],
)
def test_a_mistyped_file_gets_the_remedy(cli, write, text, words):
    assert words in cli.refusal("solve", write("a.toml", HEAD + text))


@pytest.mark.parametrize(
    "keys",
    [
        {"primary_lead_time": 0.1, "lead_time_stages": 2, "cv_up": 0.8, "cv_down": 2},
        {"secondary_lead_time": 0.1, "lost_sale_cost": 5, "fill_rate_target": 0.5, "pack_size": 3},
        {"backorder_cost": 4, "fixed_lead_time": 0.5},
    ],
)
def test_flags_reach_the_model_and_a_result_reads_back(cli, write, keys):
    result = cli.json("solve", *cli.flags(**keys, capacity=6), "--no-best-qr", "--time-limit=none")
    assert qrgap.load_model(write("a.json", result)) == paper_model(**keys, capacity=6)


@pytest.mark.parametrize(("flags", "proved"), [([], False), (["--time-limit=None"], True)])
def test_the_word_none_lifts_the_default_time_limit(cli, monkeypatch, flags, proved):
    monkeypatch.setattr("qrgap.policies.search.general_search.DEFAULT_SECONDS", 0)
    result = cli.json("solve", *cli.flags(primary_lead_time=0.5, capacity=8), *flags)
    assert result["best_qr"]["proved"] is proved


def test_every_key_has_a_flag(cli):
    text = cli.text("solve", "--help")
    assert [key for key in MODEL_KEYS if f"--{key.replace('_', '-')} " not in text] == []


def test_the_word_none_takes_a_files_key_away(cli, write):
    path = write("a.toml", HEAD + "lost_sale_cost = 3")
    result = cli.json("solve", path, "--lost-sale-cost=None", "--no-best-qr")
    assert result["model"] == paper_model().to_dict()


@pytest.mark.parametrize("text", ["1,32,-10,-3", "(1, 32, −10, −3)", "1 32 -10 -3"])
def test_a_rule_may_have_four_numbers_and_negative_ones(text):
    assert parse_policy(text)[1] == qrgap.QRPolicy(1, 32, -10, r2=-3)


def test_a_rule_with_r2_is_evaluated(cli, examples):
    result = cli.json("solve", examples / "backorders.toml", "--policy=1,32,10,-3", "--no-best-qr")
    assert result["policies"][0]["cost"] == close(11.229029164181938)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"lost_sale_cost": 1, "backorder_cost": 1}, "either lost or waits"),
        ({"fill_rate_target": 0.9, "backorder_cost": 1}, "either lost or waits"),
        ({"allow_empty": True, "lost_sale_cost": 1}, "Remove allow_empty"),
        ({"allow_empty": True, "fill_rate_target": 0.9}, "Remove allow_empty"),
        ({"allow_empty": True, "backorder_cost": 1}, "Remove allow_empty"),
        ({"backorder_cost": 0}, "best never to order"),
        ({"backorder_cost": 1, "primary_lead_time": 1}, "primary_lead_time, which is random"),
        ({"backorder_cost": 1, "secondary_lead_time": 1}, "secondary_lead_time, which is random"),
        ({"backorder_cost": 1, "expiry_rate": 1}, "not go with expiry_rate"),
        ({"backorder_cost": 1, "phases": [UP, DOWN | {"demand_rate": 3}]}, "demand_rate by phase"),
        ({"fixed_lead_time": 1}, "needs backorder_cost"),
        ({"secondary_lead_time": 1}, "stock can run out"),
        ({"capacity": 4, "pack_size": 5}, "below one pack"),
        ({"capacity": 9, "pack_size": 2, "primary_lead_time": 1}, "emergency pack might not fit"),
        ({"pack_size": 4, "demand_sizes": {2: 0.5, 6: 0.5}}, "share the factor 2"),
        ({"cv_up": 2, "phases": [UP, DOWN]}, "phases and cv_up"),
        ({"cv_down": 2, "phases": [UP, DOWN]}, "phases and cv_down"),
        ({"fill_rate_target": 0}, "above 0 and below 1"),
        ({"fill_rate_target": 1}, "above 0 and below 1"),
        (
            {
                "fill_rate_target": 0.9,
                "capacity": 1,
                "primary_lead_time": 9,
                "secondary_lead_time": 9,
            },
            "No policy meets",
        ),
        ({"lead_time_stages": 0}, "lead_time_stages is 0"),
        ({"pack_size": 2.5}, "pack_size is 2.5"),
        ({"primary_lead_time": -1}, "primary_lead_time is -1"),
    ],
)
def test_a_refusal_is_the_same_in_python_and_in_the_command(cli, keys, words):
    switching = {"disruption_rate": None, "recovery_rate": None} if "phases" in keys else {}
    with pytest.raises(qrgap.InputError, match=words) as caught:
        qrgap.solve(paper_model().replace(**switching, **keys))
    assert cli.refusal("solve", *cli.flags(**keys)).endswith(str(caught.value))


@pytest.mark.parametrize(
    ("keys", "rule", "words"),
    [
        ({}, (3, 4, 1, 1), "always served"),
        ({}, (3, 4, -1, 0), "r1 is -1"),
        ({"lost_sale_cost": 1}, (3, 4, -1, 0), "r1 is -1"),
        ({"lost_sale_cost": 1}, (3, 4, 1, -2), "-1 for never"),
        ({"lost_sale_cost": 1, "capacity": 5}, (3, 4, 1, 2), "above the capacity"),
    ],
)
def test_a_rule_that_does_not_fit_is_refused_in_both(cli, keys, rule, words):
    with pytest.raises(qrgap.InputError, match=words):
        qrgap.evaluate(paper_model(**keys), qrgap.QRPolicy(*rule[:3], r2=rule[3]))
    assert words in cli.refusal("solve", *cli.flags(**keys), "--policy", ",".join(map(str, rule)))
