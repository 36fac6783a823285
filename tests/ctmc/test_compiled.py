"""The kernels' cache, tried on tiny kernels in a folder of their own."""

import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import compiler, cpu, runtime, serialize
from numba.core.typing import templates
from numba.extending import is_jitted

import qrgap
from qrgap.ctmc.numerics import compiled, kernel_cache
from qrgap.ctmc.numerics.kernel_cache import fingerprint

HEAD = """
from typing import NamedTuple
import numpy as np
from numba.extending import intrinsic, overload
from qrgap.ctmc.numerics.compiled import inline, kernel
"""
SOURCES = {
    "tiny": """
import tiny_numbers
from tiny_helpers import Pair, outer
from tiny_numbers import TABLE

@kernel
def double(x):
    return 2 * x

@kernel
def total(pair):
    return outer(pair.first) + TABLE[0] + tiny_numbers.SHIFT
""",
    "tiny_helpers": """
from tiny_deep import inner, replaced, same

class Pair(NamedTuple):
    first: int
    second: int

@inline
def outer(x, more=10):
    return inner(same(x)) + replaced(x) + more
""",
    "tiny_deep": """
from tiny_numbers import FACTOR, stand_in

@inline
def inner(x):
    return FACTOR * x + 100

@intrinsic
def same(context, x):
    return x(x), lambda context, builder, signature, arguments: arguments[0]

def replaced(x): ...

overload(replaced)(lambda x: stand_in)
""",
    "tiny_numbers": """
FACTOR = 3
SHIFT = 1000
TABLE = np.array([20000])

def stand_in(x):
    return 300000
""",
}
TOTAL = 3 + 10 + 100 + 1000 + 20000 + 300000


class Project:
    def __init__(self, folder):
        self.folder = folder
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(HEAD + source)

    def forget(self):
        for name in SOURCES:
            sys.modules.pop(name, None)

    def load(self):
        """Import the kernels afresh, as a new process would."""
        self.forget()
        return importlib.import_module("tiny")

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def double(self):
        """Return what a fresh kernel makes of 21, and whether it came from the cache."""
        double = self.load().double
        return double(21), bool(double.stats.cache_hits)

    def total(self, tiny=None):
        tiny = tiny or self.load()
        return tiny.total(tiny.Pair(first=1, second=2)), bool(tiny.total.stats.cache_hits)

    def start(self, code):
        command = [sys.executable, "-B", "-c", f"import tiny\n{code}"]
        environment = os.environ | {"NUMBA_CACHE_DIR": ""}
        return subprocess.Popen(
            command, cwd=self.folder, env=environment, stdout=subprocess.PIPE, text=True
        )

    def files(self):
        return sorted(self.folder.rglob("*.kernel*"))


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    made = Project(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield made
    made.forget()


def test_a_kernel_is_compiled_once_for_each_signature(project):
    assert [project.double(), project.double()] == [(42, False), (42, True)]
    assert project.load().double(0.25) == 0.5
    assert project.double() == (42, True)


@pytest.mark.parametrize(
    ("name", "old", "new", "change"),
    [
        ("tiny", "+ TABLE", "- TABLE", -40000),
        ("tiny_helpers", "more=10", "more=20", 10),
        ("tiny_helpers", "first: int\n    second: int", "second: int\n    first: int", 0),
        ("tiny_deep", "+ 100", "+ 200", 100),
        ("tiny_deep", "arguments[0]", "builder.neg(arguments[0])", -6),
        ("tiny_numbers", "FACTOR = 3", "FACTOR = 4", 1),
        ("tiny_numbers", "SHIFT = 1000", "SHIFT = 2000", 1000),
        ("tiny_numbers", "[20000]", "[30000]", 10000),
        ("tiny_numbers", "return 300000", "return 400000", 100000),
    ],
)
def test_an_edit_recompiles_the_kernels_that_reach_it_and_no_other(project, name, old, new, change):
    assert [project.total(), project.double()] == [(TOTAL, False), (42, False)]
    project.edit(name, old, new)
    assert project.total() == (TOTAL + change, False)
    assert [project.total(), project.double()] == [(TOTAL + change, True), (42, True)]


def test_an_edit_after_the_import_does_not_pass_old_code_for_new(project):
    running = project.load()
    project.edit("tiny_deep", "+ 100", "+ 200")
    assert project.total(running) == (TOTAL, False)
    assert project.total() == (TOTAL + 100, False)


def test_a_helper_compiled_with_an_old_constant_is_not_saved_with_a_new_one(project):
    running = project.load()
    project.total(running)
    sys.modules["tiny_deep"].FACTOR = 4
    running.total(running.Pair(1, 2.0))
    project.edit("tiny_numbers", "FACTOR = 3", "FACTOR = 4")
    fresh = project.load()
    assert fresh.total(fresh.Pair(1, 2.0)) == TOTAL + 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-40],
        lambda data: bytes(len(data)),
        # It still unpickles: only a name in the machine code differs.
        lambda data: data.replace(b".text", b".texx", 1).replace(b"__text", b"__texx", 1),
    ],
)
def test_a_damaged_file_is_rebuilt(project, damage):
    project.double()
    (file,) = project.files()
    file.write_bytes(damage(file.read_bytes()))
    assert [project.double(), project.double()] == [(42, False), (42, True)]


def test_one_signatures_file_does_not_serve_another(project):
    project.double()
    (for_integers,) = project.files()
    project.load().double(0.25)
    (for_floats,) = set(project.files()) - {for_integers}
    for_floats.replace(for_integers)
    assert project.double() == (42, False)


def test_the_users_folder_serves_when_the_sources_cannot_be_written(project):
    (project.folder / "__pycache__").write_text("not a folder")
    assert [project.double(), project.double()] == [(42, False), (42, True)]


def test_a_kernel_runs_when_no_folder_can_be_written(project):
    for name in ("__pycache__", "home"):
        (project.folder / name).write_text("not a folder")
    assert [project.double(), project.double()] == [(42, False), (42, False)]


def test_numbas_setting_chooses_the_folder(project, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(project.folder / "chosen"))
    assert [project.double(), project.double()] == [(42, False), (42, True)]
    assert [project.folder / "chosen" in file.parents for file in project.files()] == [True]


FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
KILLED = "import os, pathlib; pathlib.Path.replace = lambda *_: os._exit(9)"


@pytest.mark.parametrize(("mishap", "printed"), [(FULL_DISK, "63\n"), (KILLED, "")])
def test_a_failed_write_does_not_bring_back_old_code(project, mishap, printed):
    pytest.importorskip("resource")
    project.double()
    project.edit("tiny", "2 * x", "3 * x")
    assert project.start(f"{mishap}\nprint(tiny.double(21))").communicate()[0] == printed
    assert [project.double(), project.double()] == [(63, False), (63, True)]
    assert len(project.files()) == 1


def test_two_writers_at_once_leave_a_whole_file(project, monkeypatch):
    rename = Path.replace

    def after_another_writer(draft, path):
        monkeypatch.setattr(Path, "replace", rename)
        assert project.double() == (42, False)
        return rename(draft, path)

    monkeypatch.setattr(Path, "replace", after_another_writer)
    assert [project.double(), project.double()] == [(42, False), (42, True)]


def test_another_process_loads_a_kernel_without_the_compiler(project):
    project.total()
    code = """
import sys
print(tiny.total(tiny.Pair(1, 2)), len(tiny.total.stats.cache_hits), "scipy.linalg" in sys.modules)
"""
    untried = numba.version_info.short > kernel_cache._NEWEST_TRIED
    assert project.start(code).communicate()[0] == f"{TOTAL} 1 {untried}\n"


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.delattr(compiler.CompileResult, "_rebuild"),
        lambda patch: patch.setattr(compiler.CompileResult, "_rebuild", lambda *_: "other"),
        lambda patch: patch.delattr(compiler.CompileResult, "_reduce"),
        lambda patch: patch.setattr(compiler.CompileResult, "_reduce", lambda _: (1, 2)),
        lambda patch: patch.delattr(serialize, "dumps"),
        lambda patch: patch.delattr(runtime, "rtsys"),
        lambda patch: patch.delattr(cpu, "CPUTargetOptions"),
        lambda patch: patch.delattr(cpu.CPUTargetOptions.__base__, "no_cfunc_wrapper"),
        lambda patch: patch.setattr(kernel_cache, "_overloads", lambda _: templates.gone),
    ],
)
def test_a_change_inside_numba_costs_only_time(project, monkeypatch, change):
    project.total()
    project.edit("tiny_deep", "+ 100", "+ 200")
    change(monkeypatch)
    assert [project.total()[0], project.total()[0]] == [TOTAL + 100] * 2


def test_numba_may_ask_other_things_of_its_cache(project):
    cache = project.load().double._cache
    assert cache.load_overload("a", "new", protocol=True) is None
    assert cache.save_overload() is None
    assert cache.flush() is None


def test_a_kernel_runs_when_numba_has_no_place_for_a_cache(monkeypatch):
    monkeypatch.setattr(numba, "njit", lambda **_: lambda function: function)
    assert compiled.kernel(lambda x: 2 * x)(21) == 42


def test_every_real_kernel_can_be_cached_under_its_own_fingerprint():
    kernels = set()
    for layer in ("ctmc", "mdp", "policies", "validation"):
        package = importlib.import_module(f"{qrgap.__name__}.{layer}")
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            kernels.update(filter(is_jitted, vars(importlib.import_module(found.name)).values()))
    assert len(set(map(fingerprint, kernels))) == len(kernels) > 10
