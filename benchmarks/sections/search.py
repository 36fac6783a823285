"""The proved search for the best (Q1,Q2,R1) rule."""

from __future__ import annotations

import math
from typing import Any

from benchmarks.job import Job
from benchmarks.measure import Absent, measure
from benchmarks.problems import EXAMPLES, example_keys
from benchmarks.report import Report, duration, progress


def job(name: str, changes: dict[str, Any]) -> Job:
    import qrgap

    model = qrgap.load_model(EXAMPLES / f"{name}.toml")

    def facts(best: qrgap.BestQR) -> dict[str, Any]:
        rule = f"({best.policy.q1}, {best.policy.q2}, {best.policy.r1})"
        return {"rule": rule, "cost": best.cost, "nodes": best.nodes, "proved": best.proved}

    return Job(lambda: qrgap.best_qr(model.replace(**changes)), facts)


def run() -> Report:
    report = Report("The proved search for the best rule")
    report.say(
        "`qrgap.best_qr` on each example with λ = 720 and no lead time, and on the large model "
        "(λ = 3600, K = 10000) with K1 = 20. The time includes finding the optimum. With 0 nodes, "
        "the optimum itself was the proof."
    )
    names = sorted(path.stem for path in EXAMPLES.glob("*.toml"))
    cases: list[tuple[str, str, dict[str, Any], float]] = [
        (name, name, {}, 1)
        for name in names
        if example_keys(name).get("demand_rate") == 720
        and "primary_lead_time" not in example_keys(name)
    ]
    cases.append(("large, K1 = 20", "large", {"primary_fixed_cost": 20}, 10))
    rows = []
    for label, name, changes, limit in cases:
        progress(f"the search on {label}")
        # With little room, the same model runs the same code on a small grid.
        warm_up = {"name": name, "changes": changes | {"capacity": 20}}
        result = measure(f"{__name__}:job", {"name": name, "changes": changes}, warm_up)
        if isinstance(result, Absent):
            rows.append([label, report.absent(f"The search on {label}", result)])
            report.at_most(f"Time, {label}", math.nan, limit, duration)
            continue
        facts = result.facts
        if not facts["proved"]:
            report.failures.append(f"The search on {label} ended without a proof.")
        rows.append([label, facts["rule"], f"{facts['cost']:.6f}", f"{facts['nodes']:,}"])
        report.at_most(f"Time, {label}", result.seconds, limit, duration)
    report.table(("Model", "Best (Q1, Q2, R1)", "Cost", "Nodes"), rows)
    return report
