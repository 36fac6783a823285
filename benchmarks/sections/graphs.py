"""How the time and memory of a transition graph grow with its states."""

from __future__ import annotations

import math
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.job import Job, allocated_by
from benchmarks.measure import Absent, Measurement, in_turns, measure
from benchmarks.problems import EXAMPLES
from benchmarks.report import Report, duration, factor, figure, progress

# What is made, and the smaller of its two numbers of states.
_JOBS = {
    "networkx": 2_000,
    "networkx, then its own .graphml": 2_000,
    ".graphml": 2_000,
    ".gexf": 2_000,
    ".dot": 2_000,
    ".json": 2_000,
    ".svg": 100_000,
    ".html": 100_000,
}
_PEER = "networkx, then its own .graphml"


def job(target: str, states: int, folder: str) -> Job:
    import networkx as nx

    import qrgap

    model = qrgap.load_model(EXAMPLES / "large.toml")
    rule = qrgap.QRPolicy(q1=states // 4, q2=states // 2, r1=states // 8)

    def run() -> Any:
        if target.startswith("."):
            return qrgap.save_graph(model, Path(folder, f"graph{target}"), rule)
        graph = qrgap.transition_graph(model, rule)
        if target == _PEER:
            nx.write_graphml(graph, Path(folder, "peer.graphml"))
        return None

    def facts(_: object) -> dict[str, int]:
        # A stream adds so little to the process's peak that a ratio of that would be noise.
        return {"allocated": allocated_by(run)}

    return Job(run, facts)


def _measured(target: str, states: int) -> Measurement | Absent:
    with tempfile.TemporaryDirectory() as folder:
        arguments = {"target": target, "states": states, "folder": folder}
        return measure(f"{__name__}:job", arguments, arguments | {"states": 400})


def run() -> Report:
    report = Report("Transition graphs")
    report.say(
        "A rule's graph in the large model, with two edges per state. networkx is "
        "`qrgap.transition_graph`, and an extension is `qrgap.save_graph`. Allocated is the most "
        "held at once. Growth is for ten times the states."
    )
    rows, growths = [], []
    for target, states in _JOBS.items():
        progress(f"a graph as {target}")
        jobs = {size: partial(_measured, target, size) for size in (states, 10 * states)}
        small, large = in_turns(jobs).values()
        row = [target, f"{10 * states:,}"]
        growth = (math.nan, math.nan)
        if isinstance(small, Measurement) and isinstance(large, Measurement):
            allocated = large.facts["allocated"]
            growth = (large.seconds / small.seconds, allocated / small.facts["allocated"])
            row += [duration(large.seconds), f"{figure(allocated / 1e6)} MB", *map(factor, growth)]
        else:
            why = next(each for each in (small, large) if isinstance(each, Absent))
            row.append(report.absent(f"The graph as {target}", why))
        rows.append(row)
        growths += [growth] * (target != _PEER)
    report.table(("Made", "States", "Time", "Allocated", "Time growth", "Memory growth"), rows)
    for what, column in zip(("Time", "Memory"), zip(*growths, strict=True), strict=True):
        worst = math.nan if any(map(math.isnan, column)) else max(column)
        report.at_most(f"{what} growth, at its greatest", worst, 15, factor)
    return report
