"""The one file that `--save-verifier` writes stands alone, and judges as qrgap does."""

import ast
import json
import subprocess
import sys
from collections import Counter

import pytest

from qrgap.validation.verifier.single_file import PACKAGE, PARTS, single_file_source
from support.sources import ROOT, imports

FOLDER = ROOT / "validation/verifier"
RELEASED = sorted((ROOT / "tests/released").rglob("certificate*.json"))

# It runs the saved file as a program on each certificate, and prints each exit status.
EACH_IN_TURN = """
import runpy, sys
program, *paths = sys.argv[1:]
for path in paths:
    sys.argv[1:] = [path]
    try:
        runpy.run_path(program, run_name="__main__")
    except SystemExit as end:
        print("Status", end.code)
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "verifier.py"
    path.write_text(single_file_source(), encoding="ascii")
    return path


def test_each_part_imports_only_the_standard_library_and_earlier_parts():
    assert {path.stem for path in FOLDER.glob("*.py")} == {*PARTS, "__init__", "single_file"}
    for index, part in enumerate(PARTS):
        earlier = tuple(f"{PACKAGE}.{other}." for other in PARTS[:index])
        for name in imports(FOLDER / f"{part}.py"):
            assert name.partition(".")[0] in sys.stdlib_module_names or name.startswith(earlier)


def test_no_name_has_two_meanings_in_the_saved_file(saved):
    defined, imported = [], set()
    for node in ast.parse(saved.read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.append(node.name)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            imported |= {(getattr(node, "module", None), alias.name) for alias in node.names}
        else:
            names = (each for each in ast.walk(node) if isinstance(each, ast.Name))
            defined += [name.id for name in names if isinstance(name.ctx, ast.Store)]
    counts = Counter([*defined, *(name for _, name in imported)])
    assert counts["lower_bound"] == counts["Fraction"] == counts["MAX_BOX"] == 1
    assert [name for name, count in counts.items() if count > 1] == []


def falsified(path, folder):
    """Return a copy of a certificate that claims a lower bound above its upper bound."""
    content = json.loads(path.read_text(encoding="utf-8"))
    content["lower_bound"] = content["upper_bound"] * (1 + 1e-9)
    (false := folder / f"false-{path.name}").write_text(json.dumps(content), encoding="utf-8")
    return false


def test_the_saved_file_judges_every_released_certificate(saved, tmp_path):
    assert len(RELEASED) > 15
    false = [falsified(path, tmp_path) for path in RELEASED]
    command = [sys.executable, "-I", "-S", "-c", EACH_IN_TURN, saved, *RELEASED, *false]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    statuses = [line for line in done.stdout.splitlines() if line.startswith("Status")]
    assert statuses == ["Status 0"] * len(RELEASED) + ["Status 1"] * len(RELEASED)
    assert done.stderr.count("is not proved: lower_bound") == len(RELEASED)
