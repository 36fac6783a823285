"""Write interface.json and files/ from the qrgap that runs this script.

They were written by commit 805a302, and stay as they are. A later release gets its own record.
"""

import contextlib
import inspect
import json
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from usage import JSON_LINES, KEYS, MODEL, SWEEP_LINE, json_fields, results, run

import qrgap

HERE = Path(__file__).resolve().parent


def parameters(function):
    """Return each parameter as "name kind" or "name kind default", with the default as JSON."""
    found = []
    for name, each in inspect.signature(function).parameters.items():
        if name != "self" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            default = each.default
            text = "" if default is each.empty else json.dumps(default, default=lambda _: {})
            found.append(f"{name} {each.kind.name} {text}".strip())
    return found


def is_ours(kind):
    return kind.__module__.startswith("qrgap")


def names():
    found = {}
    for name in qrgap.__all__:
        value, found[name] = getattr(qrgap, name), {}
        with contextlib.suppress(ValueError):  # A plain exception has no signature.
            # A class that needs private arguments was never for users to build.
            if not any(each.startswith("_") for each in parameters(value)):
                found[name]["parameters"] = parameters(value)
        if inspect.isclass(value) and issubclass(value, Exception):
            found[name]["bases"] = [base.__name__ for base in value.__mro__[1:-2]]
    return found


def kinds():
    """Return the fields and methods of each kind of object, and the shortest path to one."""
    found, queue = {}, list(results().items())
    for path, value in queue:
        kind = type(value)
        if is_ours(kind) and kind.__name__ not in found and kind.__name__[0] != "_":
            entry = found[kind.__name__] = {"path": path, "fields": [], "methods": {}}
            inherited = {n for base in kind.__mro__ if not is_ours(base) for n in vars(base)}
            for name in dir(value):
                if name.startswith("_") or (name in inherited and name not in vars(kind)):
                    continue
                if callable(inner := getattr(value, name)):
                    entry["methods"][name] = parameters(inner)
                else:
                    entry["fields"].append(name)
                    queue.append((f"{path}.{name}", inner))
            entry["is_mapping"] = isinstance(value, Mapping)
        elif isinstance(value, list | tuple):
            queue += [(f"{path}.{index}", inner) for index, inner in enumerate(value[:3])]
    return found


def commands():
    """Return each command's flags, with null for a switch and otherwise a list of its choices."""
    from qrgap.cli.main import cli

    found = {}
    for name, command in {"": cli, **cli.commands}.items():
        flags = found[name] = {"-h": None, "--help": None}
        for option in command.params:
            if option.param_type_name == "option":
                listed = option.metavar.split("|") if "|" in (option.metavar or "") else []
                choices = list(getattr(option.type, "choices", listed))
                for flag in option.opts + option.secondary_opts:
                    flags[flag] = None if option.is_flag else choices
    return found


def interface():
    with tempfile.TemporaryDirectory() as folder:
        ended = run([*JSON_LINES.values(), SWEEP_LINE], folder)
        assert not any(status for status, _, _ in ended.values()), ended
        fields = {key: json_fields(v, ended[v][1], folder) for key, v in JSON_LINES.items()}
    columns = ended[SWEEP_LINE][1].splitlines()[0].split(",")
    return {
        "names": names(),
        "kinds": kinds(),
        "commands": commands(),
        "json": fields,
        "sweep": columns,
    }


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


if __name__ == "__main__":
    text = json.dumps(interface(), indent=1)
    text = re.sub(r"\[\n[^{}]*?\n *\]", lambda found: json.dumps(json.loads(found[0])), text)
    (HERE / "interface.json").write_text(text + "\n", "utf-8")
    with contextlib.chdir(HERE / "files"):
        write_files()
