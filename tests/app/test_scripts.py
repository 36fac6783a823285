"""A policy in a Python file, on the command line."""

import csv
import io
import sys

import pytest

import qrgap
from qrgap.cli.options import parse_policy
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
        ("x = 1", "a.py", "it has no function"),
        ("x = 1\n1 / 0", "a.py", "fails in line 2 with ZeroDivisionError"),
        ("def f(:", "a.py", "SyntaxError"),
        ("raise SystemExit(0)", "a.py", "SystemExit"),
    ],
)
def test_a_file_with_no_clear_policy_is_refused(cli, write, text, given, words):
    write("a.py", text.replace('print("chatter")', ""))
    assert words in cli.refusal("solve", *cli.flags(), "--policy", given)
