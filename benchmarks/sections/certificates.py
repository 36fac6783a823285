"""How the time and memory of writing and verifying a certificate grow with the model."""

from __future__ import annotations

import math
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path

from benchmarks.job import Job
from benchmarks.measure import Absent, Measurement, in_turns, measure
from benchmarks.problems import EXAMPLES
from benchmarks.report import Report, duration, factor, memory, progress
from benchmarks.sections.growth import per_tenfold

_DEMAND_RATES = (2.5e4, 1e6, 8e7)  # About 20,000, 200,000 and 2,000,000 states.


def write(demand_rate: float, path: str, example: str = "large") -> Job:
    import qrgap

    model = qrgap.load_model(EXAMPLES / f"{example}.toml").replace(demand_rate=demand_rate)

    def run() -> qrgap.Comparison:
        qrgap.save_certificate(result := qrgap.compare(model), path)
        return result

    def facts(result: qrgap.Comparison) -> dict[str, int]:
        return {"states": len(result.optimal.relative_values), "bytes": Path(path).stat().st_size}

    return Job(run, facts)


def verify(path: str) -> Job:
    import qrgap

    return Job(lambda: qrgap.verify(path), lambda _: {})


def _measured() -> dict[float, list[Measurement | Absent]]:
    """Return the writing and the verifying at each demand rate."""
    progress("certificates")
    with tempfile.TemporaryDirectory() as folder:
        small, jobs = {"path": str(Path(folder, "small.json"))}, {}
        for rate in _DEMAND_RATES:
            sized = {"path": str(Path(folder, f"{rate}.json"))}
            written = sized | {"demand_rate": rate}, small | {"demand_rate": 3600}
            jobs[rate, "write"] = partial(measure, f"{__name__}:write", *written)
            jobs[rate, "verify"] = partial(measure, f"{__name__}:verify", sized, small)
        found = in_turns(jobs)
    return {rate: [found[rate, "write"], found[rate, "verify"]] for rate in _DEMAND_RATES}


def _cover(report: Report) -> None:
    """Measure a certificate whose best rule is far from optimal, and so needs many boxes."""
    with tempfile.TemporaryDirectory() as folder:
        path, small = ({"path": str(Path(folder, name))} for name in ("warning.json", "small.json"))
        keys = {"example": "warning", "demand_rate": 720}
        written = measure(f"{__name__}:write", path | keys, small | keys | {"demand_rate": 20})
        verified = measure(f"{__name__}:verify", path, small)
    for result in (written, verified):
        if isinstance(result, Absent):
            report.say(report.absent("The certificate of warning.toml", result))
            return
    assert isinstance(written, Measurement)
    assert isinstance(verified, Measurement)
    report.say(f"Writing the certificate of warning.toml takes {duration(written.seconds)}.")
    report.at_most("Size, warning.toml", written.facts["bytes"], 20e6, memory)
    report.at_most("Verifying, warning.toml", verified.seconds, 20, duration)


def run() -> Report:
    report = Report("Certificates")
    report.say(
        "The large model with a higher λ. Writing is `qrgap.compare` and `qrgap.save_certificate`. "
        "Verifying is `qrgap.verify`, which re-proves the optimum and the best rule's gap. States "
        "are those of the optimum's grid. Growth is scaled to ten times the states."
    )
    rows, complete = [], []
    for demand_rate, results in _measured().items():
        row = [f"{demand_rate:,.0f}"]
        done = [result for result in results if isinstance(result, Measurement)]
        if absent := [result for result in results if isinstance(result, Absent)]:
            row.append(report.absent(f"The certificate at λ = {row[0]}", absent[0]))
        else:
            row += [f"{done[0].facts['states']:,}", memory(done[0].facts["bytes"])]
            row += [cell for m in done for cell in (duration(m.seconds), memory(m.added_memory))]
            complete.append(done)
        rows.append(row)
    report.table(("λ", "States", "File", "Writing", "Added", "Verifying", "Added"), rows)
    for sizes in pairwise(complete):
        states = [size[0].facts["states"] for size in sizes]
        for step, name in enumerate(("writing", "verifying")):
            for what, field in (("Time", "seconds"), ("Memory", "added_memory")):
                before, after = (float(getattr(size[step], field)) for size in sizes)
                ratio = after / before if before > 0 else math.nan
                label = f"{what} growth, {name}, to {states[1]:,} states"
                report.at_most(label, per_tenfold(ratio, states[1] / states[0]), 15, factor)
    _cover(report)
    return report
