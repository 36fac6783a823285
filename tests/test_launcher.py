"""run.py, with its branches for Windows taken on any system."""

import importlib.util
import os
import signal
import subprocess
import sys

import pytest

from support.sources import ROOT

# It stands in for the command. subprocess.call would kill it 0.25 s after Ctrl-C.
SLOW_TO_END = """#!/bin/sh
trap 'sleep 0.6; echo the result so far; exit 130' INT
echo working
while true; do sleep 0.1; done
"""
LAUNCH = """
import run, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
run.IS_WINDOWS, run.PYTHON, run.install = True, sys.argv[1], lambda extra: None
run.main(["solve"])
"""


@pytest.mark.parametrize("is_windows", [True, False])
def test_an_edit_renews_the_installation_only_where_files_are_not_symbolic_links(
    tmp_path, is_windows
):
    spec = importlib.util.spec_from_file_location("launcher", ROOT / "run.py")
    spec.loader.exec_module(launcher := importlib.util.module_from_spec(spec))
    launcher.ROOT, launcher.IS_WINDOWS = tmp_path, is_windows
    (tmp_path / "pyproject.toml").touch()
    (tmp_path / "app/cli").mkdir(parents=True)
    (source := tmp_path / "app/cli/main.py").write_text("x = 1")
    os.utime(source, (1e9, 1e9))
    before = launcher.source_state()
    (tmp_path / "app/cli/__pycache__").mkdir()
    (tmp_path / "app/cli/__pycache__/main.pyc").touch()
    assert launcher.source_state() == before
    source.write_text("x = 2")
    assert (launcher.source_state() != before) == is_windows


@pytest.mark.skipif(os.name == "nt", reason="It signals a process group.")
def test_after_ctrl_c_the_command_has_time_to_print_its_result(tmp_path):
    (command := tmp_path / "command").write_text(SLOW_TO_END)
    command.chmod(0o700)
    with subprocess.Popen(
        [sys.executable, "-B", "-c", LAUNCH, command],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    ) as launcher:
        assert launcher.stdout.readline() == "working\n"
        os.killpg(launcher.pid, signal.SIGINT)
        assert launcher.stdout.read() == "the result so far\n"
