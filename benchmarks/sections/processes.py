"""Whole commands, as a user waits for them."""

from __future__ import annotations

import math
import statistics

from benchmarks.measure import Absent, command_time
from benchmarks.report import Report, duration, progress

_RUNS = 5
_SECONDS = {
    "solve examples/medium.toml": 1.5,
    "solve examples/large.toml": 1.5,
    "--help": 0.3,
    "solve --help": 0.3,
}


def _median_time(arguments: list[str]) -> float | Absent:
    """Return the median seconds of a qrgap command, after a run that fills the caches."""
    times = []
    for _ in range(1 + _RUNS):
        if isinstance(seconds := command_time(arguments), Absent):
            return seconds
        times.append(seconds)
    return statistics.median(times[1:])


def run() -> Report:
    report = Report("Whole commands")
    report.say(
        f"From start to exit, with the kernels already compiled: the median of {_RUNS} runs."
    )
    for arguments, limit in _SECONDS.items():
        label = f"`qrgap {arguments}`"
        progress(label)
        seconds = _median_time(arguments.split())
        if isinstance(seconds, Absent):
            report.absent(label, seconds)
            seconds = math.nan
        report.at_most(label, seconds, limit, duration)
    return report
