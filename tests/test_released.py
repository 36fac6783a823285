"""Programs and files from each release keep working, and give the same numbers.

released/ has a record of commit 805a302, and released/ca28dfd/ one of that commit. In each,
interface.json is what the release offered, and files/ is what it wrote. The second also has
patterns for what each command line, Python call and stored file gave.

Anything may be added, and nothing may go. Only public names and the command line are used here, so
that no change inside qrgap is a reason to edit this file.
"""

import builtins
import csv
import inspect
import io
import json
import re
import shutil
import subprocess
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pytest
from released import usage_805a302 as first
from released import usage_ca28dfd as second
from released.patterns import differences
from released.reading import numbers_in, output_of, read
from released.running import reach, run

import qrgap
from support import FULL

USAGES = {"805a302": first, "ca28dfd": second}
INTERFACES = {commit: read(usage.HOME / "interface.json") for commit, usage in USAGES.items()}
FIRST_FILES = first.HOME / "files"
LINES, RESULTS, STORED = (
    read(second.HOME / f"{name}.json") for name in ("lines", "results", "files")
)
STANDARD_ERRORS = 5  # A simulated cost may be this far from the exact one.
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


def content(path):
    return {key: value for key, value in read(path).items() if key not in ("format", "version")}


def check_fits(value, pattern):
    found = sorted(set(differences(value, pattern)))
    assert not found, "\n".join(found)


def shows(text, number):
    """Return whether a text has a number, to 6 digits or more."""
    return pytest.approx(number, rel=1e-5) in numbers_in(text)


def recorded(part):
    """Return the commit and the name of each entry in a part of the interfaces."""
    return [(commit, name) for commit, each in INTERFACES.items() for name in each[part]]


def stored(*patterns):
    """Return a mark that runs a test on each stored file, of either release, with such a name."""
    homes = {commit: usage.HOME / "files" for commit, usage in USAGES.items()}
    paths = {
        f"{commit}-{path.name}": path
        for commit, home in homes.items()
        for pattern in patterns
        for path in sorted(home.glob(pattern))
    }
    assert paths, patterns
    return pytest.mark.parametrize("path", paths.values(), ids=paths)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


class Ran:
    """Command lines that were run in a copy of a release's files."""

    def __init__(self, usage, lines, folders):
        self.folder = shutil.copytree(usage.HOME / "files", folders.mktemp("released") / "files")
        self.ended = run(list(lines), self.folder)

    def printed(self, line):
        status, out, err = self.ended[line]
        assert status == 0, f"{line}: {err}"
        return out

    def output(self, line):
        return output_of(line, self.printed(line), self.folder)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    lines = [*first.JSON_LINES.values(), first.SWEEP_LINE, *first.OTHER_LINES]
    return Ran(first, lines, tmp_path_factory)


@pytest.fixture(scope="module")
def second_run(tmp_path_factory):
    return Ran(second, second.LINES.values(), tmp_path_factory)


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {commit: usage.results() for commit, usage in USAGES.items()}


@pytest.fixture
def second_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(second.FILES, tmp_path / "files"))


# Names, fields and flags, of both releases.


@pytest.mark.parametrize(("commit", "name"), recorded("names"))
def test_a_public_name_takes_the_same_arguments(commit, name):
    assert name in qrgap.__all__
    value, released = getattr(qrgap, name), INTERFACES[commit]["names"][name]
    assert callable(value)
    if released.get("parameters"):
        check_parameters(name, value, released["parameters"])
    for base in released.get("bases", ()):
        assert issubclass(value, getattr(builtins, base, None) or getattr(qrgap, base))


def test_a_policy_is_still_asked_for_its_decisions():
    check_parameters("Policy", qrgap.Policy.decisions, ["model POSITIONAL_OR_KEYWORD"])


@pytest.mark.parametrize(("commit", "kind"), recorded("kinds"))
def test_a_result_has_the_same_fields_and_methods(results, commit, kind):
    released = INTERFACES[commit]["kinds"][kind]
    value = reach(results[commit], released["path"])
    assert kind not in INTERFACES[commit]["names"] or isinstance(value, getattr(qrgap, kind))
    assert isinstance(value, Mapping) or not released["is_mapping"]
    for field in released["fields"]:
        assert not inspect.ismethod(getattr(value, field)), f"{kind}.{field} is now a method"
    for method, parameters in released["methods"].items():
        check_parameters(f"{kind}.{method}", getattr(value, method), parameters)


def help_lines(commit, command):
    """Return a line with all the flags that take a value, and then one for each switch."""
    # An unknown flag is refused even beside --help, and so is a switch with a value. A flag that
    # has come to need a value would take --help for it.
    flags = INTERFACES[commit]["commands"][command]
    with_values = " ".join(f"{flag}=1" for flag, choices in flags.items() if choices is not None)
    switches = [flag for flag, choices in flags.items() if choices is None]
    return [f"{command} {each} --help" for each in (with_values, *switches)]


@pytest.fixture(scope="module")
def helps(tmp_path_factory):
    lines = {line for entry in recorded("commands") for line in help_lines(*entry)}
    return Ran(first, sorted(lines), tmp_path_factory)


@pytest.mark.parametrize(("commit", "command"), recorded("commands"))
def test_a_command_takes_the_same_flags_and_choices(helps, commit, command):
    lines = help_lines(commit, command)
    for line in lines:
        assert helps.printed(line).startswith("qrgap " if "--version" in line else "Usage:"), line
    for flag, choices in INTERFACES[commit]["commands"][command].items():
        if choices:
            entry = re.search(rf"(?m)^ +(-\w, )?{flag}\b.*(\n {{6,}}.*)*", helps.printed(lines[0]))
            assert set(choices) <= set(re.findall(r"[\w-]+", entry[0])), flag


# Stored files, of both releases.


@stored("model.*", "base.toml", *(f"{kind}.*" for kind in second.SYSTEMS))
def test_a_model_opens_whole(path):
    assert holds(qrgap.load_model(path).to_dict(), content(path))


@stored("policy-*")
def test_a_policy_opens_whole(path):
    assert holds(qrgap.load_policy(path).to_dict(), content(path))


@stored("result*.json")
def test_a_result_gives_its_model_and_optimal_policy(path):
    written, model, policy = content(path), qrgap.load_model(path), qrgap.load_policy(path)
    assert holds(model.to_dict(), written["model"])
    assert holds(policy.to_dict(), written["optimal"]["policy"])
    # Of two policies that are mixed, a result's own is the first.
    stated = written["optimal"].get("mixture", [written["optimal"]])[0]
    assert qrgap.evaluate(model, policy).cost == pytest.approx(stated["cost"], rel=1e-8)


@stored("certificate*.json")
def test_a_certificate_is_still_proved(path):
    claims, report = content(path), qrgap.verify(path)
    for claim in ("lower_bound", "upper_bound", "rules_lower_bound"):
        assert claim not in claims or shows(report, claims[claim]), claim


@stored("certificate*.json")
def test_a_certificate_that_claims_more_is_still_rejected(path, tmp_path):
    claims = read(path)
    claims["lower_bound"] = claims["upper_bound"] = claims["upper_bound"] * 1.001
    (tmp_path / path.name).write_text(json.dumps(claims), "utf-8")
    with pytest.raises(qrgap.VerificationError):
        qrgap.verify(tmp_path / path.name)


# What commit 805a302 gave.


def test_methods_laws_and_formats_keep_their_names(first_run):
    for line in first.OTHER_LINES:
        assert (
            first_run.printed(line) or (first_run.folder / line.rpartition("=")[2]).stat().st_size
        )


@pytest.mark.parametrize("name", first.JSON_LINES)
def test_json_has_the_same_fields(first_run, name):
    line = first.JSON_LINES[name]
    assert (
        set(INTERFACES["805a302"]["json"][name])
        - set(first.json_fields(line, first_run.printed(line), first_run.folder))
        == set()
    )


def test_a_sweep_has_the_same_columns(first_run):
    (row,) = rows_of(first_run.printed(first.SWEEP_LINE))
    assert set(INTERFACES["805a302"]["sweep"]) - set(row) == set()
    policies = [qrgap.QRPolicy(3, 4, 1), *first.METHODS]
    frame = qrgap.sweep(first.KEYS, {"q1": [3], "q2": [4], "r1": [1]}, policies=policies, jobs=1)
    assert set(INTERFACES["805a302"]["sweep"]) - set(frame.columns) == set()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx"])
def test_a_sweeps_output_is_swept_again_to_the_same_rows(extension):
    written = rows_of((FIRST_FILES / "sweep.csv").read_text("utf-8-sig"))
    again = qrgap.sweep(FIRST_FILES / f"sweep.{extension}", policies="naive", jobs=1)
    for name in ("drug", "code"):
        assert list(again[name]) == [row[name] for row in written]
    for name in ("demand_rate", "capacity", "q1", "optimal_cost", "rule_cost", "naive_cost"):
        expected = [float(row[name] or "nan") for row in written]
        assert list(again[name].astype(float)) == pytest.approx(expected, nan_ok=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("policy", ["naive", "heuristic"])
def test_an_unfinished_sweep_resumes_to_the_rows_of_a_new_one(policy, tmp_path):
    folder = shutil.copytree(FIRST_FILES, tmp_path / "files")
    table, path = folder / "drugs.csv", folder / f"{policy}.csv"
    assert Path(f"{path}.journal").exists()
    resumed = qrgap.sweep(table, policies=policy, output=path, resume=True, jobs=1)
    fresh = qrgap.sweep(table, policies=policy, jobs=1)
    pd.testing.assert_frame_equal(resumed, fresh, rtol=1e-8, atol=1e-8)
    assert (path.exists(), Path(f"{path}.journal").exists()) == (True, False)


# What commit ca28dfd gave.


@pytest.mark.parametrize("name", second.LINES)
def test_a_line_gives_the_same_fields_and_numbers(second_run, name):
    check_fits(second_run.output(second.LINES[name]), LINES[name])


@pytest.mark.skipif(not FULL, reason="They take a minute.")
@pytest.mark.parametrize("name", second.SLOW_LINES)
def test_a_slow_line_gives_the_same_fields_and_numbers(name, tmp_path_factory):
    line = second.SLOW_LINES[name]
    check_fits(Ran(second, [line], tmp_path_factory).output(line), LINES[name])


@pytest.mark.parametrize("name", RESULTS)
def test_a_call_gives_the_same_fields_and_numbers(results, name):
    check_fits(results["ca28dfd"][name], RESULTS[name])


def released_result(kind):
    return read(second.FILES / f"result-{kind}.json")


@pytest.mark.parametrize("kind", second.SYSTEMS)
def test_the_words_of_solve_and_verify_give_the_same_optimum(second_run, kind):
    for job in ("solve in words", "verify"):
        printed = second_run.printed(second.LINES[f"{job}, {kind}"])
        assert shows(printed, released_result(kind)["optimal"]["cost"]), job


def test_the_report_gives_the_same_costs(second_run):
    page, result = second_run.folder / "new-report.html", released_result("plain")
    for each in (result["optimal"], result["best_qr"], *result["policies"]):
        assert shows(page.read_text("utf-8"), each["cost"])


@pytest.mark.parametrize("kind", second.SYSTEMS)
def test_whichever_tied_policy_is_returned_has_the_released_cost(second_run, kind):
    model, released = second.system(kind), released_result(kind)
    saved = qrgap.load_policy(second_run.folder / f"new-{kind}-optimal.toml")
    stated = released["optimal"].get("mixture", [released["optimal"]])[0]
    assert qrgap.evaluate(model, saved).cost == pytest.approx(stated["cost"], rel=1e-8)
    today = second_run.output(second.LINES[f"solve, {kind}"])["printed"]
    for search in filter(released.get, ("best_qr", "best_qr_no_top_up")):
        rule = qrgap.QRPolicy(*(today[search][key] for key in ("q1", "q2", "r1", "top_up", "r2")))
        assert qrgap.evaluate(model, rule).cost == pytest.approx(released[search]["cost"], rel=1e-8)


@pytest.mark.parametrize("kind", second.SYSTEMS)
def test_a_simulation_is_near_the_released_exact_cost(second_run, kind):
    simulated = second_run.output(second.LINES[f"simulate, {kind}"])["printed"]["policies"][0]
    exact = released_result(kind)["policies"][0]["cost"]
    assert simulated["standard_error"] < 0.03 * exact
    assert simulated["cost"] == pytest.approx(
        exact, abs=STANDARD_ERRORS * simulated["standard_error"]
    )


def test_a_stores_bounds_and_pooled_policy_are_on_their_sides_of_the_optimum(second_run):
    plan = second_run.output(second.LINES["store"])["printed"]
    optimum, pooled = LINES["store"]["printed"]["optimal"]["cost"], plan["pooled"]
    assert 0.8 * optimum < plan["price_bound"] <= plan["lower_bound"] <= optimum
    assert optimum - STANDARD_ERRORS * pooled["standard_error"] < pooled["cost"] < 1.2 * optimum


def test_the_saved_verifier_proves_a_stored_certificate(second_run):
    path = second_run.folder / "certificate-network.json"
    command = [sys.executable, "-I", second_run.folder / "new-verifier.py", path]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert shows(done.stdout, read(path)["lower_bound"])


@pytest.mark.parametrize("extension", ["toml", "json"])
@pytest.mark.parametrize("name", [name for name in STORED if name.startswith("policy-")])
def test_a_stored_policy_has_the_same_cost(name, extension):
    model = qrgap.load_model(second.FILES / f"{STORED[name]['system']}.{extension}")
    cost = qrgap.evaluate(model, qrgap.load_policy(second.FILES / f"{name}.{extension}")).cost
    assert cost == pytest.approx(STORED[name]["cost"], rel=1e-8)


@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("name", second.SWEEPS)
def test_a_stored_sweep_opens_whole(name, extension):
    check_fits(qrgap.load_sweep(second.FILES / f"{name}.{extension}"), STORED[name])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "extension"), list(zip(second.SWEEPS, ["csv", "xlsx", "tsv"], strict=True))
)
def test_a_stored_sweep_is_swept_again_to_the_same_optima(name, extension):
    written = [row["optimal_cost"] for row in read(second.FILES / f"{name}.csv")]
    again = qrgap.sweep(second.FILES / f"{name}.{extension}", best_qr=False, jobs=1)
    assert list(again["optimal_cost"]) == pytest.approx(written, rel=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", second.SWEEPS)
def test_an_unfinished_sweep_resumes_to_the_released_rows(second_files, name):
    output, journal = Path(f"unfinished-{name}.csv"), Path(f"unfinished-{name}.csv.journal")
    assert journal.exists()
    check_fits(second.sweep(name, output=output, resume=True), STORED[name])
    assert (output.exists(), journal.exists()) == (True, False)
