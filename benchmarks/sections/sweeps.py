"""Sweeps as whole commands: the paper's instances, and many more like them."""

from __future__ import annotations

import csv
import math
import random
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.job import Job
from benchmarks.measure import Absent, command_time, measure
from benchmarks.problems import known_costs
from benchmarks.report import Report, duration, factor, memory, progress

_KEYS = ("secondary_fixed_cost", "disruption_rate", "demand_rate", "recovery_rate", "holding_cost")
_BUDGET = 300.0


def _write(path: Path, count: int) -> None:
    """Write the 72 instances, and then copies with each number moved by up to 20%."""
    from qrgap.validation.paper.instances import INSTANCES

    moved = random.Random(1).uniform
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_KEYS)
        for index in range(count):
            spread = 0.2 * (index >= len(INSTANCES))
            numbers = INSTANCES[index % len(INSTANCES)]
            writer.writerow([*(f"{n * moved(1 - spread, 1 + spread):.6g}" for n in numbers), 1])


def _timed(table: Path, output: Path, *options: str) -> float | Absent:
    return command_time(["sweep", str(table), "--output", str(output), *options], _BUDGET)


def _faults(output: Path, count: int) -> Iterable[str]:
    with output.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    if len(rows) != count or any(row["best_qr_proved"] != "True" for row in rows):
        yield f"Not all of {count:,} rows have a proved rule."
    costs = {tuple(float(row[key]) for key in _KEYS): float(row["optimal_cost"]) for row in rows}
    for entry in known_costs():
        cost = costs.get(tuple(entry["model"][key] for key in _KEYS), entry["optimal_cost"])
        if not math.isclose(cost, entry["optimal_cost"], rel_tol=1e-8):
            yield f"The cost of {entry['model']} is {cost}, and not {entry['optimal_cost']}."


def job(table: str) -> Job:
    from qrgap.cli.main import cli

    arguments = ["sweep", table, "--no-best-qr", "--output", f"{table}.out.csv"]
    return Job(lambda: cli(arguments, standalone_mode=False), lambda _: {})


def run() -> Report:
    from qrgap.sweeps.workers import core_count

    report = Report("Sweeps")
    report.say(
        "`qrgap sweep TABLE --output FILE.csv` from start to exit, once each, with the kernels "
        "already compiled. Each row gets its optimum and its proved best rule. The rows are the "
        "paper's 72 instances, and then copies with each number moved by up to 20%. "
        f"There are {core_count()} cores."
    )
    with tempfile.TemporaryDirectory() as name:
        tables = {count: Path(name) / f"{count}.csv" for count in (72, 10_000, 100_000)}
        for count, table in tables.items():
            _write(table, count)
        _timed(tables[72], Path(name) / "warm.csv")
        rows, times = [], []
        for count, options in ((72, ()), (10_000, ()), (10_000, ("--jobs", "1"))):
            label = " ".join((f"{count:,} rows", *options))
            progress(f"a sweep of {label}")
            seconds = _timed(tables[count], output := Path(name) / f"{label}.csv", *options)
            if isinstance(seconds, Absent):
                report.absent(label, seconds)
                seconds = math.nan
            else:
                report.failures += _faults(output, count)
                rows.append([label, duration(seconds), duration(seconds / count)])
            times.append(seconds)
        report.table(("Sweep", "Time", "Per row"), rows)
        report.say(f"All cores are {factor(times[2] / times[1])} as fast as one.")
        report.at_most("The 72 instances", times[0], 3, duration)
        report.at_most("10,000 models", times[1], 30, duration)
        peaks = []
        for count in (10_000, 100_000):
            progress(f"the memory of a sweep of {count:,} rows")
            arguments = ({"table": str(tables[each])} for each in (count, 72))
            found = measure(f"{__name__}:job", next(arguments), next(arguments), _BUDGET)
            if isinstance(found, Absent):
                peaks.append([f"{count:,}", report.absent("The sweep for memory", found)])
            else:
                peaks.append([f"{count:,}", memory(found.peak_memory)])
        report.table(("Rows, with --no-best-qr", "Peak memory of the main process"), peaks)
    return report
