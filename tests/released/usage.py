"""Calls and command lines that a user of the first release could have written.

record.py notes what they gave in that release, and tests/test_released.py repeats them today.
"""

import json
import subprocess
import sys
from pathlib import Path

import qrgap

KEYS = {
    "demand_rate": 2,
    "disruption_rate": 1,
    "recovery_rate": 1,
    "holding_cost": 1,
    "secondary_fixed_cost": 10,
    "primary_fixed_cost": 10,
}
MODEL = " ".join(f"--{key.replace('_', '-')}={value}" for key, value in KEYS.items())
METHODS = "naive", "traditional", "heuristic", "enumeration:q1=1..3,q2=1..4,r1=0..1"
POLICIES = " ".join(f"--policy={name}" for name in ("3,4,1", "optimal", "best-qr", *METHODS))
RULE = "--vary=q1=3 --vary=q2=4 --vary=r1=1"
SIMULATE = f"simulate {MODEL} --horizon=2000"

# Each prints JSON, or writes it to the file that ends the line.
JSON_LINES = {
    "solve": f"solve {MODEL} {POLICIES} --explain --derivatives --json",
    "solve --certificate": f"solve {MODEL} --policy=3,4,1 --certificate proof.json",
    "solve --save-policy": f"solve {MODEL} --save-policy policy.json",
    "simulate": f"{SIMULATE} --policy=3,4,1 --policy=optimal --down=gamma:2 --json",
    "crosscheck": f"crosscheck {MODEL} --json",
    "graph": f"graph {MODEL} --uniformized --output chain.json",
    "graph --mdp": f"graph {MODEL} --mdp --output mdp.json",
}
SWEEP_LINE = f"sweep {MODEL} {RULE} {POLICIES} --jobs=1"
# These use the choices that --help gives only in prose.
OTHER_LINES = [
    *(f"solve {MODEL} --method={name}-iteration" for name in ("policy", "value")),
    *(f"{SIMULATE} --up={law}" for law in ("exponential", "deterministic", "1,2,3")),
    *(f"{SIMULATE} --up={law}:0.5" for law in ("gamma", "lognormal", "weibull")),
    *(f"sweep {MODEL} --output=out.{kind}" for kind in ("csv", "tsv", "xlsx", "tex")),
    *(f"graph {MODEL} --output=out.{kind}" for kind in ("dot", "gexf", "graphml")),
    *(f"export {MODEL} --output=out.{kind}" for kind in ("npz", "drn", "mtx", "csv")),
]

# One interpreter runs `python -m qrgap` for every line, since starting one takes a second.
_DRIVER = """
import contextlib, io, json, runpy, sys
ended = []
for line in json.load(sys.stdin):
    sys.argv[1:], out, err, status = line.split(), io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module("qrgap", run_name="__main__")
        except SystemExit as end:
            status = end.code or 0
    ended.append((status, out.getvalue(), err.getvalue()))
print(json.dumps(ended))
"""


def run(lines, folder):
    """Return the exit status, the output and the messages of each command line."""
    ended = []
    # Each run keeps a pair of sockets open, and some systems allow only 256 files.
    for start in range(0, len(lines), 80):
        done = subprocess.run(
            [sys.executable, "-P", "-c", _DRIVER],
            input=json.dumps(lines[start : start + 80]),
            cwd=folder,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        assert done.returncode == 0, done.stderr
        ended += json.loads(done.stdout)
    return dict(zip(lines, ended, strict=True))


def json_fields(line, out, folder):
    """Return the path of every field in the JSON that a line gave."""

    def paths(value, place):
        if isinstance(value, dict):
            for key, inner in value.items():
                yield place + key
                yield from paths(inner, f"{place}{key}.")
        elif isinstance(value, list):
            for inner in value:
                yield from paths(inner, f"{place[:-1]}[].")

    last = line.split()[-1]
    text = out if last == "--json" else Path(folder, last).read_text("utf-8")
    return sorted(set(paths(json.loads(text), "")))


def results():
    """Return live objects, from which every public kind of result can be reached."""
    model, rule, reports = qrgap.Model(**KEYS), qrgap.QRPolicy(3, 4, 1), []
    solution = qrgap.solve(model, progress=reports.append)
    return {
        "model": model,
        "rule": rule,
        "solve": solution,
        "progress": reports[0],
        "bounds": qrgap.Bounds(1.0, 2.0),
        "duration": qrgap.Duration("gamma", 2),
        "error": qrgap.ConvergenceError("No luck.", 1.0, 2.0),
        "evaluate": qrgap.evaluate(model, rule),
        "chain": qrgap.chain(model, rule),
        "best_qr": qrgap.best_qr(model),
        "heuristic": qrgap.heuristic(model),
        "explain": qrgap.explain(model, rule),
        "compare": qrgap.compare(model, [rule, "naive"]),
        "simulate": qrgap.simulate(model, [rule, solution.policy], horizon=2000, path=5),
    }


def reach(roots, path):
    """Return what a path such as "compare.policies.0" leads to."""
    value = roots
    for step in path.split("."):
        if step.isdigit():
            value = value[int(step)]
        else:
            value = value[step] if value is roots else getattr(value, step)
    return value
