"""Programs and files from the first release, commit 805a302, keep working.

released/interface.json is what that release offered, and released/files is what it wrote. Anything
may be added, and nothing may go. Only public names and the command line are used here, so that no
change inside qrgap is a reason to edit this file.
"""

import builtins
import csv
import inspect
import io
import json
import re
import shutil
import tomllib
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pytest
from released import usage

import qrgap

HOME = Path(__file__).with_name("released")
FILES = HOME / "files"
RELEASED = json.loads((HOME / "interface.json").read_text("utf-8"))
REQUIRED = inspect.Parameter.empty
# Other defaults that are allowed. The heuristic's is a corrected result, and a model never could
# be built without these three keys.
ALLOWED = {
    ("heuristic", "unit_step"): True,
    ("Model", "demand_rate"): REQUIRED,
    ("Model", "holding_cost"): REQUIRED,
    ("Model", "secondary_fixed_cost"): REQUIRED,
}


def check_parameters(owner, function, released):
    """Check that every call that the `released` parameters allowed still means the same."""
    today = dict(inspect.signature(function).parameters)
    today.pop("self", None)
    order = list(today)
    for position, text in enumerate(released):
        name, kind, *default = text.split(" ", 2)
        assert name in today, f"{owner} has lost {name}"
        now = today.pop(name)
        assert now.kind.name in (kind, "POSITIONAL_OR_KEYWORD"), f"{owner}: {name} changed its kind"
        assert kind == "KEYWORD_ONLY" or order[position] == name, f"{owner}: {name} has moved"
        if not default or ALLOWED.get((owner, name), ...) is now.default:
            continue
        assert now.default is not REQUIRED, f"{owner}: {name} is now required"
        # An empty mapping comes from a factory, which a signature does not show.
        if (old := json.loads(default[0])) != {}:
            new = list(now.default) if isinstance(now.default, tuple) else now.default
            assert new == old, f"{owner}: {name} has another default"
    for name, new in today.items():
        is_optional = new.default is not REQUIRED or new.kind.name.startswith("VAR_")
        assert is_optional, f"{owner} now requires {name}"


def holds(new, old):
    """Return whether the data `new` is `old`, but for added keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def content(name):
    text = (FILES / name).read_text("utf-8")
    data = json.loads(text) if name.endswith(".json") else tomllib.loads(text)
    return {key: value for key, value in data.items() if key not in ("format", "version")}


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture(scope="module")
def results():
    return usage.results()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(FILES, tmp_path_factory.mktemp("released") / "files")


@pytest.fixture(scope="module")
def output(folder):
    """A function that returns the output of one of the lines, which must have succeeded."""
    lines = [*usage.JSON_LINES.values(), usage.SWEEP_LINE, *usage.OTHER_LINES]
    ended = usage.run([*lines, "verify certificate.json"], folder)

    def of(line):
        status, out, err = ended[line]
        assert status == 0, f"{line}: {err}"
        return out

    return of


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_public_name_takes_the_same_arguments(name):
    assert name in qrgap.__all__
    value, released = getattr(qrgap, name), RELEASED["names"][name]
    assert callable(value)
    if released.get("parameters"):
        check_parameters(name, value, released["parameters"])
    for base in released.get("bases", ()):
        assert issubclass(value, getattr(builtins, base, None) or getattr(qrgap, base))


def test_a_policy_is_still_asked_for_its_decisions():
    check_parameters("Policy", qrgap.Policy.decisions, ["model POSITIONAL_OR_KEYWORD"])


@pytest.mark.parametrize("kind", RELEASED["kinds"])
def test_a_result_has_the_same_fields_and_methods(results, kind):
    released = RELEASED["kinds"][kind]
    value = usage.reach(results, released["path"])
    assert kind not in RELEASED["names"] or isinstance(value, getattr(qrgap, kind))
    assert isinstance(value, Mapping) or not released["is_mapping"]
    for field in released["fields"]:
        assert not inspect.ismethod(getattr(value, field)), f"{kind}.{field} is now a method"
    for method, parameters in released["methods"].items():
        check_parameters(f"{kind}.{method}", getattr(value, method), parameters)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_takes_the_same_flags_and_choices(command, tmp_path):
    flags = RELEASED["commands"][command]
    # An unknown flag is refused even beside --help, and so is a switch with a value. A flag that
    # has come to need a value would take --help for it.
    lines = {
        flag: f"{command} {flag}{'' if choices is None else '=1'} --help"
        for flag, choices in flags.items()
    }
    ended = usage.run(list(lines.values()), tmp_path)
    for flag, line in lines.items():
        status, out, err = ended[line]
        assert status == 0, f"{line}: {err}"
        assert out.startswith("qrgap " if flag == "--version" else "Usage:"), line
        if flags[flag]:
            entry = re.search(rf"^ +(-\w, )?{flag}\b.*(\n {{6,}}.*)*", out, re.MULTILINE)
            assert set(flags[flag]) <= set(re.findall(r"[\w-]+", entry[0])), line


def test_methods_laws_and_formats_keep_their_names(output, folder):
    for line in usage.OTHER_LINES:
        assert output(line) or (folder / line.rpartition("=")[2]).stat().st_size


@pytest.mark.parametrize("name", usage.JSON_LINES)
def test_json_has_the_same_fields(output, folder, name):
    line = usage.JSON_LINES[name]
    assert set(RELEASED["json"][name]) - set(usage.json_fields(line, output(line), folder)) == set()


def test_a_sweep_has_the_same_columns(output):
    (row,) = rows_of(output(usage.SWEEP_LINE))
    assert set(RELEASED["sweep"]) - set(row) == set()
    policies = [qrgap.QRPolicy(3, 4, 1), *usage.METHODS]
    frame = qrgap.sweep(usage.KEYS, {"q1": [3], "q2": [4], "r1": [1]}, policies=policies, jobs=1)
    assert set(RELEASED["sweep"]) - set(frame.columns) == set()


@pytest.mark.parametrize("extension", ["toml", "json"])
@pytest.mark.parametrize("name", ["model", "policy-qr", "policy-reorder", "policy-table"])
def test_a_model_or_policy_opens_whole(name, extension):
    load = qrgap.load_model if name == "model" else qrgap.load_policy
    assert holds(load(FILES / f"{name}.{extension}").to_dict(), content(f"{name}.{extension}"))


def test_a_result_gives_its_model_and_optimal_policy():
    path, written = FILES / "result.json", content("result.json")
    model, policy = qrgap.load_model(path), qrgap.load_policy(path)
    assert holds(model.to_dict(), written["model"])
    assert holds(policy.to_dict(), written["optimal"]["policy"])
    assert qrgap.evaluate(model, policy).cost == pytest.approx(written["optimal"]["cost"])


def test_a_certificate_is_still_proved(output):
    assert "6.8333" in output("verify certificate.json")
    assert "6.8333" in qrgap.verify(FILES / "certificate.json")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx"])
def test_a_sweeps_output_is_swept_again_to_the_same_rows(extension):
    written = rows_of((FILES / "sweep.csv").read_text("utf-8-sig"))
    again = qrgap.sweep(FILES / f"sweep.{extension}", policies="naive", jobs=1)
    for name in ("drug", "code"):
        assert list(again[name]) == [row[name] for row in written]
    for name in ("demand_rate", "capacity", "q1", "optimal_cost", "rule_cost", "naive_cost"):
        expected = [float(row[name] or "nan") for row in written]
        assert list(again[name].astype(float)) == pytest.approx(expected, nan_ok=True)


@pytest.mark.filterwarnings("ignore:.* no result")
@pytest.mark.parametrize("policy", ["naive", "heuristic"])
def test_an_unfinished_sweep_resumes_to_the_rows_of_a_new_one(folder, policy):
    table, path = folder / "drugs.csv", folder / f"{policy}.csv"
    with pytest.warns(UserWarning, match="another release"):
        resumed = qrgap.sweep(table, policies=policy, output=path, resume=True, jobs=1)
    fresh = qrgap.sweep(table, policies=policy, jobs=1)
    pd.testing.assert_frame_equal(resumed, fresh, rtol=1e-8, atol=1e-8)
    assert (path.exists(), Path(f"{path}.journal").exists()) == (True, False)
