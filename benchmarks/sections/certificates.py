"""How the time and memory of writing and verifying a certificate grow with the model."""

from __future__ import annotations

import math
import tempfile
from pathlib import Path

from benchmarks.job import Job
from benchmarks.measure import Absent, Measurement, measure
from benchmarks.problems import EXAMPLES
from benchmarks.report import Report, duration, factor, memory, progress
from benchmarks.sections.growth import per_tenfold

_DEMAND_RATES = (1e6, 8e7)  # About 200,000 and 2,000,000 states.


def write(demand_rate: float, path: str) -> Job:
    import qrgap

    model = qrgap.load_model(EXAMPLES / "large.toml").replace(demand_rate=demand_rate)

    def run() -> qrgap.Comparison:
        qrgap.save_certificate(result := qrgap.compare(model), path)
        return result

    def facts(result: qrgap.Comparison) -> dict[str, int]:
        return {"states": len(result.optimal.relative_values), "bytes": Path(path).stat().st_size}

    return Job(run, facts)


def verify(path: str) -> Job:
    import qrgap

    return Job(lambda: qrgap.verify(path), lambda _: {})


def _measured(demand_rate: float, folder: str) -> list[Measurement | Absent]:
    path, small = (str(Path(folder, name)) for name in ("sized.json", "small.json"))
    warm_up = {"demand_rate": 3600, "path": small}
    return [
        measure(f"{__name__}:write", {"demand_rate": demand_rate, "path": path}, warm_up),
        measure(f"{__name__}:verify", {"path": path}, {"path": small}),
    ]


def run() -> Report:
    report = Report("Certificates")
    report.say(
        "The large model with a higher λ. Writing is `qrgap.compare` and `qrgap.save_certificate`. "
        "Verifying is `qrgap.verify`, which re-proves the optimum and the best rule's gap. States "
        "are those of the optimum's grid. Growth is scaled to ten times the states."
    )
    rows, complete = [], []
    for demand_rate in _DEMAND_RATES:
        progress(f"a certificate at λ = {demand_rate:.0e}")
        with tempfile.TemporaryDirectory() as folder:
            results = _measured(demand_rate, folder)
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
    for step, name in enumerate(("writing", "verifying")):
        for what, field in (("Time", "seconds"), ("Memory", "added_memory")):
            report.at_most(f"{what} growth, {name}", _growth(complete, step, field), 15, factor)
    return report


def _growth(sizes: list[list[Measurement]], step: int, field: str) -> float:
    if len(sizes) < 2:
        return math.nan
    before, after = (float(getattr(size[step], field)) for size in sizes)
    states = sizes[1][0].facts["states"] / sizes[0][0].facts["states"]
    return per_tenfold(after / before, states) if before > 0 else math.nan
