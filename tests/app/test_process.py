"""qrgap as a process: Ctrl-C, progress, closed pipes, and the notice of compiling."""

import json
import math
import os
import re
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

import qrgap
from qrgap.cli import progress

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
# Plain sweeps need many minutes for this model.
ENDLESS = {"demand_rate": 1e6, "secondary_fixed_cost": 1e4}
WRITING = """
import signal, sys, time
from qrgap.cli.interrupts import end_promptly_on_interrupt, on_interrupt
from qrgap.io.writing.atomic import atomic_path
signal.signal(signal.SIGHUP, getattr(signal, sys.argv[1]))
end_promptly_on_interrupt()
with on_interrupt(lambda: print("too late", flush=True)):
    pass
with on_interrupt(lambda: print("cleaned", flush=True)), atomic_path("a.csv") as draft:
    draft.write_text("half")
    print("writing", file=sys.stderr, flush=True)
    time.sleep(100)
"""


def wait_for(child, words):
    """Return the first line of standard error with `words` in it."""
    line = next((line for line in child.stderr if words in line), None)
    assert line is not None, f"The process ended without saying {words!r}."
    return line


def interrupt(child, number=signal.SIGINT):
    """Return the output of a process that must now end quietly."""
    child.send_signal(number)
    # The wait is generous, for busy machines. Uninterrupted, each process runs far longer.
    assert child.wait(20) == 128 + number
    err = child.stderr.read()
    assert err.endswith("Interrupted.\n")
    assert "Traceback" not in err
    return child.stdout.read()


@posix
def test_a_long_run_shows_progress_and_ends_on_ctrl_c(cli, process, folder, write):
    plan = write("plan.toml", "old")
    options = "--method=value-iteration", "--json", f"--save-policy={plan}"
    child = process("solve", *cli.flags(**ENDLESS), *options)
    assert ", cost " in wait_for(child, "optimum: iteration")
    assert interrupt(child) == ""
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [(plan, "old")]


@posix
def test_a_first_run_says_that_it_is_compiling_and_ends_on_ctrl_c(cli, process, folder):
    child = process("solve", *cli.flags(), NUMBA_CACHE_DIR=str(folder / "empty"))
    wait_for(child, "qrgap is compiling")
    assert interrupt(child) == ""


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_during_a_write_keeps_the_old_file_and_cleans_up(process, folder, write, name):
    write("a.csv", "old")
    child = process("SIG_DFL", code=WRITING)
    wait_for(child, "writing")
    assert len(list(folder.iterdir())) == 2
    assert interrupt(child, getattr(signal, name)) == "cleaned\n"
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("a.csv", "old")]


@posix
def test_a_run_under_nohup_outlives_its_terminal(process):
    child = process("SIG_IGN", code=WRITING)
    wait_for(child, "writing")
    child.send_signal(signal.SIGHUP)
    with pytest.raises(subprocess.TimeoutExpired):
        child.wait(0.5)
    assert interrupt(child, signal.SIGTERM) == "cleaned\n"


def test_a_warm_run_prints_only_its_result_in_utf_8_whatever_the_folder_holds(cli, process, write):
    for module in ("mdp", "ctmc", "policies", "validation", "app"):
        write(f"{module}.py", "raise SystemExit('The wrong module was imported.')")
    arguments = "solve", *cli.flags(name="λ"), "--json"
    code = "import sys; sys.path.insert(0, ''); from qrgap.cli.main import main; main()"
    for _ in range(2):
        out, err = process(*arguments, code=code, PYTHONIOENCODING="ascii").communicate(timeout=300)
    assert (json.loads(out)["model"]["name"], err) == ("λ", "")


@posix
def test_a_reader_that_has_left_causes_no_traceback(cli, process):
    reader, writer = os.pipe()
    os.close(reader)
    child = process("solve", *cli.flags(), stdout=writer)
    os.close(writer)
    assert [line for line in child.stderr if "is compiling" not in line] == []


@pytest.fixture
def clock(monkeypatch):
    """The time that the status line sees, which a test sets."""
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    return clock


def test_progress_waits_for_a_long_run_and_stays_off_the_results(capsys, clock):
    status = progress.StatusLine()
    for now, text in ((1, "a"), (3, "long one"), (3.1, "b"), (4, "c"), (9, "d")):
        clock.now = now
        status.show(text)
    status.clear()
    assert tuple(capsys.readouterr()) == ("", "long one\nd\n")


def screen(written):
    """Return the lines that a terminal shows, and whether it shows its cursor."""
    lines, row, has_cursor = [""], 0, True
    for part in re.split(r"(\x1b\[[?\d]*\w|[\r\n])", written):
        if part == "\n":
            row += 1
            lines.append("")
        elif part == "\x1b[1A":
            row -= 1
        elif part == "\x1b[2K":
            lines[row] = ""
        elif part.startswith("\x1b[?25"):
            has_cursor = part.endswith("h")
        elif part != "\r":
            lines[row] += part
    return [line.rstrip() for line in lines if line], has_cursor


def test_a_terminal_redraws_any_status_and_keeps_only_messages(capsys, monkeypatch, clock):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "30")
    status, written = progress.StatusLine(), []

    def shown():
        written.append(capsys.readouterr().err)
        return screen("".join(written))

    clock.now = 3
    status(qrgap.Progress("optimum", 3, 2.5, math.inf))
    assert shown() == (["optimum: iteration 3, cost at", "least 2.5"], True)
    clock.now = 4
    status.show("[bold] :smile:")
    assert shown() == (["[bold] :smile:"], True)
    status.say("It stays.")
    answers = iter([False, True])
    clock.now = 5
    status.tick(SimpleNamespace(wait=lambda _: next(answers)))
    assert shown()[0] == ["It stays.", "optimum: iteration 3, cost at", "least 2.5, 0 s"]
    status.clear()
    assert shown() == (["It stays."], True)
