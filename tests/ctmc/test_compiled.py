"""The kernels' cache, tried on a small kernel in a folder of its own."""

import importlib.util
import sys
import tempfile

import numba
import pytest

SOURCE = """
from qrgap.ctmc.compiled import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Return a function that imports the kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (tmp_path / "tiny.py").write_text(SOURCE)

    def fresh():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module.double

    return fresh


def test_a_kernel_is_compiled_only_once(load):
    first, second = load(), load()
    assert first(21) == second(21) == 42
    assert not first.stats.cache_hits
    assert second.stats.cache_hits


def test_a_kernel_runs_when_every_cache_folder_is_read_only(load, tmp_path, monkeypatch):
    # File modes do not stop root, so numba's own probe of each folder is made to fail.
    def denied(*args, **kwargs):
        raise PermissionError

    monkeypatch.setattr(tempfile, "TemporaryFile", denied)
    assert load()(21) == 42
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_kernel_runs_when_its_cache_cannot_be_written(load, tmp_path):
    double = load()
    (tmp_path / "__pycache__").rename(tmp_path / "moved")
    (tmp_path / "__pycache__").write_text("not a folder")
    assert double(21) == 42


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(load, tmp_path, suffix):
    load()(21)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    mending, mended = load(), load()
    assert mending(21) == mended(21) == 42
    assert mended.stats.cache_hits
