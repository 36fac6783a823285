"""A policy or a system in a Python file, on the command line."""

import csv
import io
import sys

import pytest

import qrgap
from qrgap.cli.options import parse_policy
from qrgap.io.formats.scripts import Builder
from qrgap.sweeps.identity import identity

RULE = """
import qrgap
print("chatter")
def size(model): return round(model.secondary_fixed_cost)
def mine(model): return qrgap.QRPolicy(2, size(model), 1)
"""
STATES = """
import qrgap
def _orders(s): return {"secondary": 3 * (s.stock == 0)}
never = qrgap.FunctionPolicy(_orders)
"""


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])


def test_a_function_is_called_with_each_model_of_a_sweep(cli, write):
    write("mine.py", RULE)
    run = cli("sweep", *cli.flags(), "--vary=K=4,9", "--policy=mine.py", "--policy=2,9,1")
    first, second = csv.DictReader(io.StringIO(run.out))
    assert (first["mine_q2"], second["mine_q2"]) == ("4", "9") and "chatter" in run.err
    assert second["mine_cost"] == second["qr_2_9_1_cost"]


def test_an_edit_of_the_file_is_seen_by_a_resumed_sweep(write):
    texts = RULE, RULE, RULE.replace("round", "int")
    first, same, other = (identity(parse_policy(str(write("mine.py", t)))[1]) for t in texts)
    assert first is not None and first == same != other


def test_a_function_of_the_state_is_priced_saved_and_certified(cli, write):
    write("a.py", STATES)
    flags = cli.flags(demand_rate=6, holding_cost=1, secondary_fixed_cost=5)
    files = "--save-policy=p.toml", "--certificate=c.json"
    (given,) = cli.json("solve", *flags, "--policy=a.py", *files)["policies"]
    (saved,) = cli.json("solve", *flags, "--policy=p.toml")["policies"]
    # Stock is 1, 2 or 3 alike, and every third request brings an order.
    assert [given["cost"], saved["cost"]] == pytest.approx([2 + 5 * 6 / 3] * 2)
    assert given["name"] == "never" and '"never"' in qrgap.verify("c.json")


@pytest.mark.parametrize(
    ("text", "given", "words"),
    [
        (RULE, "a.py", "it defines size, mine. Name one after a colon"),
        (RULE, "a.py:mien", 'no function or policy "mien"'),
        (RULE, "a.py:size", "size returns"),
        (RULE, "b.py", "b.py: the file cannot be read"),
        ("x = 1", "a.py", "it has no function or policy"),
        ("x = 1\n1 / 0", "a.py", "fails in line 2 with ZeroDivisionError"),
        ("def f(:", "a.py", "SyntaxError"),
        ("raise SystemExit(0)", "a.py", "SystemExit"),
    ],
)
def test_a_file_with_no_clear_policy_is_refused(cli, write, text, given, words):
    write("a.py", text.replace('print("chatter")', ""))
    assert words in cli.refusal("solve", *cli.flags(), "--policy", given)


# Orders of Q arrive at once and the shelf is never empty, so the cost is h (Q + 1) / 2 + 8 K / Q.
SHELF = """
import qrgap
def shelf(K=4, h=1, top=19):
    print("chatter")
    return qrgap.System(
        variables={"stock": range(top + 1)},
        events=[qrgap.Event("demand", rate=8, to=lambda s: {"stock": s.stock - 1})],
        actions=[qrgap.Action("order", step={"stock": 1}, fixed_cost=K)],
        cost_rate=lambda s: h * s.stock,
        rests=lambda s: s.stock >= 1,
    )
"""


def test_set_gives_a_builders_parameters_and_the_rest_keep_their_defaults(cli, write):
    write("a.py", SHELF)
    for given, cost in (((), 8.5), (("--set=K=9",), 12.5), (("--set=k=9", "--set", "h=4,0"), 26)):
        assert cli.json("solve", "a.py", *given)["optimal"]["cost"] == pytest.approx(cost)


def test_a_system_is_found_by_its_name_or_by_the_files(cli, write):
    text = SHELF + "dear_orders = shelf(K=9)\ndef ten(_): return qrgap.FunctionPolicy(_ten)\n"
    text += "def _ten(s): return {'order': 10 * (s.stock == 0)}"
    assert cli.json("solve", write("dear-orders.py", text))["optimal"]["cost"] == pytest.approx(
        12.5
    )
    found = cli.json("solve", "dear-orders.py:shelf", "--policy=dear-orders.py:ten")
    assert found["policies"][0]["excess_cost"] == pytest.approx(8.7 - 8.5)


@pytest.mark.parametrize(
    ("command", "output", "sign"),
    [
        ("simulate --horizon=50", None, "stock"),
        ("crosscheck --json", None, '"cost": 12.5'),
        ("graph --set=top=15", "g.json", "stock from 1 to 15"),
        ("export", "e.csv", "\n12,12,"),
        ("report", "r.html", "12.5"),
    ],
)
def test_every_command_takes_a_builder(cli, write, folder, command, output, sign):
    arguments = *command.split(), write("a.py", SHELF), "--set=K=9"
    run = cli(*arguments, *([f"--output={output}"] if output else []))
    written = (folder / output).read_text("utf-8") if output else ""
    assert (run.status, "chatter" in run.out) == (0, False), run.err
    assert sign in run.out + run.err + written


@pytest.mark.parametrize(
    ("default", "text", "value"),
    [
        ("'a'", "007", "007"),
        ("False", "yes", True),
        ("3", "none", None),
        ("None", "1e-3", 0.001),
        ("None", "fifo", "fifo"),
        ("None", "{1: 0.5, 2: 0.5}", {1: 0.5, 2: 0.5}),
    ],
)
def test_a_value_is_read_as_its_default_is(default, text, value):
    builder = Builder(eval(f"lambda x={default}: x"))
    (found,) = builder.typed_values([("x", text)]).values()
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("command", ["solve"])
@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        (SHELF, "a.py --holding-cost=2", "--holding-cost gives a key of a model file"),
        (SHELF, "a.py --set=tops=9", 'no parameter "tops". Did you mean "top"'),
        (SHELF, "a.py --set=K", "Give NAME=VALUE"),
        (SHELF, "a.py --set=K=1 --set=k=2", "K is set twice"),
        (SHELF, "a.py --set=K=dear", 'K is "dear". Give a plain number'),
        (SHELF, "a.py --set=K=-1", 'shelf fails in line 7: Action "order": fixed_cost is -1'),
        (SHELF, "a.py --set=top=2.5", "shelf fails in line 5 with TypeError"),
        (SHELF + "one = shelf()", "a.py", "it defines shelf, one. Name one after a colon"),
        (SHELF + "def rule(s, level): pass", "a.py", "as in a.py:shelf."),
        (SHELF + "one = shelf()", "a.py:one --set=K=1", "which --set cannot change"),
        (SHELF, "--demand-rate=1 --set=K=1", "no FILE.py is named"),
        ("def f(p): pass", "a.py", "f needs p"),
        ("def f(): pass", "a.py", "f returns None. Return a system"),
        ("def f(): raise SystemExit", "a.py", "f fails in line 1 with SystemExit"),
        ("x = 1", "a.py", "it has no function or system"),
    ],
)
def test_a_file_with_no_clear_system_is_refused(cli, write, command, text, arguments, words):
    write("a.py", text.replace('    print("chatter")\n', ""))
    assert words in cli.refusal(command, *arguments.split())


def test_the_file_is_never_written_over(cli, write):
    assert "would replace the input" in cli.refusal(
        "solve", write("a.py", SHELF), "--certificate=a.py"
    )


@pytest.mark.parametrize("command", ["solve", "simulate --horizon=50"])
def test_a_systems_warning_is_one_plain_note(cli, write, command):
    text = SHELF.replace("h * s.stock", "h * s.stock + 3 + ~(s.stock % 2)")
    said = cli(*command.split(), write("a.py", text)).err
    assert said.count("uses ~") == said.count("Note: cost_rate uses ~") == 1
    assert "Warning" not in said
