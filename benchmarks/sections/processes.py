"""Whole commands, as a user waits for them."""

from __future__ import annotations

import math
import statistics
import subprocess
import sys
import time

from benchmarks.measure import BUDGET, ROOT, Absent, crash
from benchmarks.report import Report, duration, progress

_RUNS = 5
_SECONDS = {
    "solve examples/medium.toml": 1.5,
    "solve examples/large.toml": 1.5,
    "--help": 0.3,
    "solve --help": 0.3,
}


def command_time(arguments: list[str]) -> float | Absent:
    """Return the median seconds of a qrgap command, after a run that fills the caches."""
    command = [sys.executable, "-P", "-m", "qrgap", *arguments]
    times = []
    for _ in range(1 + _RUNS):
        start = time.perf_counter()
        try:
            done = subprocess.run(
                command, cwd=ROOT, capture_output=True, errors="replace", timeout=BUDGET
            )
        except subprocess.TimeoutExpired:
            return Absent(f"was over the budget of {BUDGET:g} s", is_fault=True)
        times.append(time.perf_counter() - start)
        if done.returncode:
            return crash(done)
    return statistics.median(times[1:])


def run() -> Report:
    report = Report("Whole commands")
    report.say(
        f"From start to exit, with the kernels already compiled: the median of {_RUNS} runs."
    )
    for arguments, limit in _SECONDS.items():
        label = f"`qrgap {arguments}`"
        progress(label)
        seconds = command_time(arguments.split())
        if isinstance(seconds, Absent):
            report.absent(label, seconds)
            seconds = math.nan
        report.at_most(label, seconds, limit, duration)
    return report
