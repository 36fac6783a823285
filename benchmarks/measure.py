"""Measure a job in a process of its own, so that its memory, a crash or a hang is its own."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parent.parent

# In seconds: when a process is stopped, and for how long it repeats its job.
BUDGET = 60.0
REPEAT_FOR = 1.5
ROUNDS = 3

Key = TypeVar("Key")

METHOD = (
    "each job has its own process, and first runs on a small input to load its code. Time is the "
    f"median wall time of as many runs as start within {REPEAT_FOR} s. Peak memory is the "
    "process's, libraries included, after one run. Added memory is what that run added to the "
    f"peak. A process is stopped after {BUDGET:.0f} s. Where times are divided, the jobs take "
    f"turns for {ROUNDS} rounds, and each keeps its fastest."
)


@dataclass(frozen=True)
class Measurement:
    """Memory is in bytes, and NaN where the system does not tell."""

    seconds: float
    peak_memory: float
    added_memory: float
    facts: dict[str, Any]
    compiled: bool = False


@dataclass(frozen=True)
class Absent:
    """Why there is no measurement. `is_fault` sets a crash apart from a limit that was met."""

    reason: str
    is_fault: bool = False


NOT_INSTALLED = Absent("not installed")


def measure(
    maker: str, arguments: dict[str, Any], warm_up: dict[str, Any], budget: float = BUDGET
) -> Measurement | Absent:
    """Measure the `Job` that `maker`, a "module:function", returns for `arguments`.

    The job for the arguments `warm_up` is run first. Both go through JSON.
    """
    request = json.dumps([maker, arguments, warm_up])
    result = _attempt(request, budget)
    if isinstance(result, Measurement) and result.compiled:
        # The compiler's time and memory are in these figures. Its work is now in the cache.
        return _attempt(request, budget)
    return result


def in_turns(
    jobs: Mapping[Key, Callable[[], Measurement | Absent]],
) -> dict[Key, Measurement | Absent]:
    """Measure jobs that will be compared, in turn for `ROUNDS` rounds, and keep each one's fastest.

    A shared machine can run at half speed for seconds on end, which would skew a single round.
    """
    kept = {key: job() for key, job in jobs.items()}
    for key, job in (ROUNDS - 1) * list(jobs.items()):
        if isinstance(best := kept[key], Measurement):
            new = job()
            if new.is_fault if isinstance(new, Absent) else new.seconds < best.seconds:
                kept[key] = new
    return kept


def _attempt(request: str, budget: float) -> Measurement | Absent:
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer.json"
        command = [sys.executable, "-m", "benchmarks.worker", request, str(answer)]
        try:
            done = subprocess.run(
                command, cwd=ROOT, capture_output=True, errors="replace", timeout=budget
            )
        except subprocess.TimeoutExpired:
            return Absent(f"over the budget of {budget:g} s")
        if done.returncode:
            return _crash(done)
        fields = json.loads(answer.read_text(encoding="utf-8"))
    return Absent(**fields) if "reason" in fields else Measurement(**fields)


def command_time(arguments: list[str], budget: float = BUDGET) -> float | Absent:
    """Return the seconds that a qrgap command takes from start to exit."""
    command, start = [sys.executable, "-P", "-m", "qrgap", *arguments], time.perf_counter()
    try:
        done = subprocess.run(
            command, cwd=ROOT, capture_output=True, errors="replace", timeout=budget
        )
    except subprocess.TimeoutExpired:
        return Absent(f"was over the budget of {budget:g} s", is_fault=True)
    return _crash(done) if done.returncode else time.perf_counter() - start


def _crash(done: subprocess.CompletedProcess[str]) -> Absent:
    """Describe a process that failed, by its last words."""
    lines = done.stderr.strip().splitlines() or ["no message"]
    return Absent(f"ended with status {done.returncode}: {lines[-1]}", is_fault=True)
