"""Calls and command lines that a user of commit 805a302 could have written.

record.py notes what they gave in that release, and tests/test_released.py repeats them today.
"""

import contextlib
import json
import tempfile
from pathlib import Path

from released.running import run

import qrgap

HOME = Path(__file__).resolve().parent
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


def record_outputs():
    """Return the fields of each line's JSON, and the columns of a sweep."""
    with tempfile.TemporaryDirectory() as folder:
        ended = run([*JSON_LINES.values(), SWEEP_LINE], folder)
        assert not any(status for status, _, _ in ended.values()), ended
        fields = {key: json_fields(v, ended[v][1], folder) for key, v in JSON_LINES.items()}
    return {"json": fields, "sweep": ended[SWEEP_LINE][1].splitlines()[0].split(",")}


def stop(done, _):
    if done == 4:
        raise InterruptedError


def write_files():
    phases = [
        qrgap.Phase(name="up", available=True, rates={"pénurie": 1.5}),
        qrgap.Phase(name="pénurie", available=False, rates={"up": 12}, demand_rate=6),
    ]
    rich = qrgap.Model(**KEYS).replace(
        **{"disruption_rate": None, "recovery_rate": None, "phases": phases, "name": "Héparine"},
        **{"secondary_unit_cost": 0.5, "capacity": 20, "expiry_rate": 0.25, "waste_cost": 3},
        allow_empty=True,
    )
    best = qrgap.solve(qrgap.Model(**KEYS))
    rule = qrgap.QRPolicy(3, 4, 1, top_up=False)
    for kind in ("toml", "json"):
        qrgap.save_model(rich, f"model.{kind}")
        for name, policy in {
            "qr": rule,
            "reorder": best.reorder_policy,
            "table": best.policy,
        }.items():
            qrgap.save_policy(policy, f"policy-{name}.{kind}")
    line = f"solve {MODEL} --policy=3,4,1 --certificate=certificate.json --json"
    Path("result.json").write_text(run([line], ".")[line][1], "utf-8")
    for kind in ("csv", "tsv", "xlsx"):
        qrgap.sweep("drugs.csv", policies="naive", output=f"sweep.{kind}", jobs=1)
    for name in ("naive", "heuristic"):
        Path(f"{name}.csv.journal").unlink(missing_ok=True)
        with contextlib.suppress(InterruptedError):
            qrgap.sweep("drugs.csv", policies=name, output=f"{name}.csv", jobs=1, progress=stop)
