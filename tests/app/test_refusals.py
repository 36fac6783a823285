"""Bad input ends with status 2 and one line that names the place, the cause and the remedy."""

import os
import sys

import pytest

import qrgap
from qrgap.io.writing.atomic import is_one_file
from support import NUMBER_KEYS, paper_model


def phase(name, available=True, demand_rate=None, **rates):
    return {"name": name, "available": available, "rates": rates, "demand_rate": demand_rate}


def ring(count):
    return [phase(f"p{i}", i > 0, **{f"p{(i + 1) % count}": 1}) for i in range(count)]


def keys_with(changes):
    keys = {"demand_rate": 2, "holding_cost": 1, "secondary_fixed_cost": 10}
    return (
        keys | ({} if "phases" in changes else {"disruption_rate": 1, "recovery_rate": 1}) | changes
    )


MODELS = [
    ({"demand_rate": 0}, "no demand in the long run", "Give a rate above 0"),
    ({"phases": [phase("t", a=1), phase("a", True, 0)]}, "no demand in the long run", "above 0"),
    ({"holding_cost": 0}, "no optimum need exist", "or a capacity"),
    ({"holding_cost": 0, "expiry_rate": 1}, "no optimum need exist", "or a capacity"),
    ({"disruption_rate": 0, "recovery_rate": 0}, "depends on how it starts", "Make one"),
    ({"phases": [phase("a"), phase("b")]}, 'closed class, ("a") and ("b")', "Add a rate"),
    ({"phases": ring(2), "disruption_rate": 1}, "phases and disruption_rate", "Remove one"),
    ({"phases": ring(2), "recovery_rate": 0}, "phases and recovery_rate", "Remove one"),
    ({"phases": [phase("up", dwn=1), phase("down", up=1)]}, 'phase "dwn"', 'mean "down"?'),
    ({"phases": [phase("a"), phase("a")]}, 'Two phases are named "a"', "its own name"),
    ({"phases": [phase("a", a=1)]}, "a rate to itself", "only other phases"),
    ({"phases": [phase("a", b=-1), phase("b")]}, 'the rate to "b" is -1', "0 or more"),
    ({"phases": [phase("a", True, -1)]}, '"a": demand_rate is -1', "0 or more"),
    ({"phases": [phase("a", "maybe")]}, 'available is "maybe"', "true or false"),
    ({"phases": [{"name": "a", "availble": True}]}, 'key "availble"', 'mean "available"?'),
    ({"phases": [{"name": "a"}]}, "available is missing", "Give name, available"),
    ({"phases": []}, "phases is empty", "at least one"),
    ({"phases": ring(65)}, "the limit is 64", "Merge"),
    ({"recovery_rate": None}, "recovery_rate is missing", "Give it a value"),
    ({"capacity": 0}, "capacity is 0", "whole number, 1 or more"),
    ({"capacity": 2.5}, "capacity is 2.5", "whole number"),
    ({"recovery_rate": "12 days"}, 'recovery_rate is "12 days"', "with no unit"),
    ({"demand_rate": "1,500"}, "could mean 1500 or 1.500", "Write one of those"),
    ({"demand_rate": "1e-400"}, "demand_rate is 1E-400", "change the units"),
]


@pytest.mark.parametrize(("changes", "cause", "remedy"), MODELS)
def test_a_bad_model_is_refused_from_flags_files_and_python(cli, write, changes, cause, remedy):
    path = write("drug.json", keys_with(changes))
    with pytest.raises(ValueError, match=r"^drug\.json: ") as raised:
        qrgap.load_model(path)
    assert isinstance(raised.value, qrgap.QRGapError)
    from_file, from_flags = cli.refusal("solve", path), cli.refusal("solve", *cli.flags(**changes))
    assert from_file == str(raised.value)
    assert from_flags.startswith("The flags: ")
    for message in (from_file, from_flags):
        assert cause in message
        assert remedy in message


@pytest.mark.parametrize("key", NUMBER_KEYS)
@pytest.mark.parametrize("value", ["-1", "nan", "inf", "-inf", "1e999"])
def test_a_negative_or_infinite_number_is_refused(cli, write, key, value):
    toml = "\n".join(f"{k} = {v}" for k, v in keys_with({key: value}).items())
    for arguments in (cli.flags(**{key: value}), [write("drug.toml", toml)]):
        message = cli.refusal("solve", *arguments)
        assert f"{key} is " in message
        assert ("or more" if value == "-1" else " a finite ") in message


def test_an_unknown_key_gets_the_nearest_as_a_suggestion(cli, write):
    message = cli.refusal("solve", write("drug.json", keys_with({"capacty": 5})))
    assert message == 'drug.json: Unknown key "capacty". Did you mean "capacity"?'


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "--capacty", "5"], "--capacity"),
        (["solve", "--case", "4"], "--case"),
        (["solve", "--policy"], "requires an argument"),
        (["solve", "a.toml", "b.toml"], "b.toml"),
        (["slove"], "No such command"),
    ],
)
def test_a_misused_command_line_has_status_2(cli, arguments, words):
    run = cli(*arguments)
    assert (run.status, run.out) == (2, "")
    assert words in run.err


def test_no_model_is_refused_with_the_flags_to_give(cli):
    assert "--demand-rate, --disruption-rate" in cli.refusal("solve")


@pytest.mark.parametrize("name", ["missing.toml", ".", "", "x" * 5000])
def test_an_unreadable_model_file_is_refused(cli, name):
    assert "name" in cli.refusal("solve", name).split(": ", 1)[1]


def test_a_model_file_may_have_1_mb_and_no_more(cli, write):
    text = "\n".join(f"{k} = {v}" for k, v in keys_with({}).items()) + "\n#"
    assert qrgap.load_model(write("a.toml", text.ljust(2**20, "x"))) == paper_model()
    assert "limit of 1 MB" in cli.refusal("solve", write("a.toml", text.ljust(2**20 + 1, "x")))


def test_a_model_past_the_limit_on_states_is_refused(cli):
    message = cli.refusal("solve", *cli.flags(demand_rate=1e15, secondary_fixed_cost=1e6))
    assert "10,000,000" in message
    assert "larger units" in message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--policy 0,3,1", "--policy 0,3,1: q1 is 0. Give a whole number, 1 or more"),
        ("--policy 1,0,1", "q2 is 0"),
        ("--policy 1,3,-1", "r1 is -1"),
        ("--policy 1.5,3,1", "q1 is 1.5"),
        ("--policy 1,3", "three whole numbers"),
        ("--policy 1,3,1,1,1", "three whole numbers"),
        ("--policy optimol", 'Did you mean "optimal"?'),
        ("--policy plan.toml", "plan.toml: the file cannot be read"),
        ("--policy 1,99999999,0", "the limit is 10,000,000"),
        ("--policy 3,2,3 --capacity 5", "up to 6, above the capacity of 5"),
        ("--policy 1,6,0 --capacity 5", "up to 6, above the capacity of 5"),
        (
            "--case 1 --capacity 2",
            "No rule of Case 1 fits a capacity of 2. Raise the capacity to 3",
        ),
        (
            "--case 3 --capacity 1",
            "No rule of Case 3 fits a capacity of 1. Raise the capacity to 2",
        ),
        ("--method value", 'method is "value"'),
        ("--tolerance 0", "tolerance is 0"),
        ("--tolerance 2", "tolerance is 2"),
        ("--tolerance nan", "tolerance is nan"),
        ("--max-iterations 0", "max_iterations is 0"),
        ("--time-limit -1", "time_limit is -1"),
        ("--time-limit 5s", '--time-limit is "5s"'),
        ("--save-policy plan.txt", "End the name with .toml or .json"),
        ("--save-policy nowhere/plan.toml", "there is no folder nowhere"),
        ("--save-policy p.toml --policy 1,1,1 --policy 2,2,2", "at most one --policy"),
    ],
)
def test_a_bad_option_is_refused_and_writes_nothing(cli, folder, options, words):
    assert words in cli.refusal("solve", *cli.flags(), *options.split())
    assert not list(folder.iterdir())


def row(phase, from_stock, to_stock, up_to, supplier="secondary"):
    return dict(locals())


UP, DOWN = row("available", 0, 0, 2), row("unavailable", 0, 0, 2)


@pytest.mark.parametrize(
    ("orders", "words"),
    [
        ([UP, DOWN, row("availble", 1, 1, 2)], 'which the model lacks. Did you mean "available"?'),
        ([UP], 'no order at stock 0 in phase "unavailable"'),
        ([UP, DOWN | {"supplier": "primary"}], "where it is unavailable"),
        ([UP, DOWN | {"up_to": 10}], "above the capacity of 9"),
        ([UP, DOWN, DOWN], "two orders at stock 0"),
        ([UP, DOWN | {"up_to": 0}], "orders, entry 2: up_to is 0"),
        ([UP, DOWN | {"suplier": "primary"}], 'Did you mean "supplier"?'),
        ([UP, DOWN, row("available", 4, 4, 6), row("unavailable", 4, 4, 6)], "2 recurrent classes"),
    ],
)
def test_a_policy_file_that_does_not_fit_is_refused(cli, write, orders, words):
    path = write("plan.json", {"kind": "table", "orders": orders})
    message = cli.refusal("solve", *cli.flags(capacity=9), "--policy", path)
    assert "plan.json: " in message
    assert words in message


def test_several_recurrent_classes_are_named_with_their_costs(cli, write):
    orders = [UP, DOWN, row("available", 4, 4, 6), row("unavailable", 4, 4, 6)]
    path = write("plan.json", {"kind": "table", "orders": orders})
    message = cli.refusal("solve", *cli.flags(), "--policy", path)
    # Both classes pay K at every second demand, and hold 1.5 or 5.5 units.
    assert "cost 11.5" in message
    assert "cost 15.5" in message


def test_a_file_of_the_other_format_is_refused(cli, fixtures):
    model, policy = fixtures / "model-v1.toml", fixtures / "policy-qr-v1.toml"
    assert "Give a qrgap.model file" in cli.refusal("solve", policy)
    assert "Give a qrgap.policy file" in cli.refusal("solve", model, "--policy", model)


@pytest.mark.parametrize("name", ["drug.json", "plan.json"])
def test_an_input_is_never_written_over(cli, write, folder, name):
    write("drug.json", keys_with({}))
    write("plan.json", {"kind": "qr", "q1": 1, "q2": 2, "r1": 0})
    before = (folder / name).read_bytes()
    message = cli.refusal("solve", "drug.json", "--policy=plan.json", f"--save-policy=./{name}")
    assert f"would replace the input {name}" in message
    assert (folder / name).read_bytes() == before


@pytest.mark.parametrize(
    "arguments",
    [
        "solve drug.json --save-policy z.json --certificate z.json",
        "solve drug.json --certificate ./z.svg --plot inner/../z.svg",
        "solve drug.json --certificate link.json --save-policy z.json",
        "fit s.csv --from 2020-01-01 --to 2021-01-01 --output z.csv --rows z.csv",
    ],
)
def test_two_outputs_on_one_path_are_refused_before_anything_is_read(cli, folder, arguments):
    (folder / "inner").mkdir()
    (folder / "link.json").symlink_to("z.json")
    assert "both name the file" in cli.refusal(*arguments.split())
    assert sorted(path.name for path in folder.iterdir()) == ["inner", "link.json"]


@pytest.mark.parametrize(("platform", "is_one"), [("darwin", True), ("linux", False)])
def test_names_that_differ_in_case_are_one_file_where_case_is_ignored(
    folder, monkeypatch, platform, is_one
):
    monkeypatch.setattr(sys, "platform", platform)
    assert is_one_file("z.json", "Z.JSON") == is_one


def test_a_device_may_take_two_outputs():
    assert not is_one_file(os.devnull, os.devnull)


@pytest.mark.parametrize("policy", ["mine.py", "mine.py:rule", "plan.json"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_later_policy_is_held_against_the_outputs_before_the_first_is_run(
    cli, write, policy, order
):
    write("first.py", "raise SystemExit('This file was run.')")
    path = write(policy.partition(":")[0], "")
    parts = [["--policy=first.py", f"--policy={policy}"], [f"--certificate={path}"]][::order]
    message = cli.refusal("solve", *cli.flags(), *parts[0], *parts[1])
    assert f"would replace the input {path}" in message


def test_no_convergence_has_status_1_and_gives_the_bounds(cli):
    run = cli("solve", *cli.flags(), "--method=value-iteration", "--max-iterations=10", "--json")
    assert (run.status, run.out) == (1, "")
    assert "No convergence after 10 iterations" in run.err
    assert "≤ optimal cost ≤" in run.err
