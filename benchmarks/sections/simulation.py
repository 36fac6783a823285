"""The simulator's speed, and how often its intervals cover the exact cost."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from benchmarks.job import Job
from benchmarks.measure import Absent, measure
from benchmarks.problems import EXAMPLES
from benchmarks.report import Report, duration, figure, progress

if TYPE_CHECKING:
    import qrgap

SEEDS = 200
# With intervals that are right, more than this many miss in under one run of 1,000.
MOST_MISSES = 21
_EVERYTHING: dict[str, float] = {
    "expiry_rate": 0.5,
    "waste_cost": 2,
    "primary_fixed_cost": 5,
    "secondary_unit_cost": 1,
}
CASES: dict[str, tuple[str, dict[str, float]]] = {
    "medium": ("medium", {}),
    "warning, with expiry and order costs": ("warning", _EVERYTHING),
}


QUEUE = "a queue, as a user's system"


def _model(case: str) -> qrgap.Model:
    import qrgap

    name, changes = CASES[case]
    model = qrgap.load_model(EXAMPLES / f"{name}.toml")
    assert isinstance(model, qrgap.Model)
    return model.replace(**changes)


def _queue() -> tuple[qrgap.System, list[qrgap.Policy]]:
    """Return a queue whose server can work faster at a cost, and two policies for it."""
    import qrgap

    queue = qrgap.System(
        variables={"waiting": range(21), "fast": range(2)},
        events=[
            qrgap.Event(
                "arrival", lambda s: 0.7 * (s.waiting < 20), lambda s: {"waiting": s.waiting + 1}
            ),
            qrgap.Event(
                "service",
                lambda s: (1 + s.fast) * (s.waiting > 0),
                lambda s: {"waiting": s.waiting - 1, "fast": 0},
            ),
        ],
        actions=[qrgap.Action("hurry", step={"fast": 1}, fixed_cost=2)],
        cost_rate=lambda s: s.waiting,
    )
    late = qrgap.FunctionPolicy(lambda s: {"hurry": (s.fast == 0) & (s.waiting >= 5)})
    return queue, [qrgap.solve(queue).policy, late]


def speed_job(case: str, horizon: float, cv: float | None) -> Job:
    import qrgap

    model = _model(case)
    policy = qrgap.solve(model).policy
    down = None if cv is None else qrgap.Duration("lognormal", cv)
    return Job(
        lambda: qrgap.simulate(model, policy, horizon=horizon, down=down),
        lambda run: {"events": run.policies[0].events},
    )


def coverage_job(case: str, horizon: float, seeds: int) -> Job:
    import qrgap

    model: qrgap.Model | qrgap.System
    if case == QUEUE:
        model, policies = _queue()
    else:
        # A tenth of the demand leaves as many outages for a tenth of the work.
        model = _model(case).replace(demand_rate=72, secondary_fixed_cost=100)
        policies = [qrgap.solve(model).policy, qrgap.QRPolicy(10, 30, 10)]
    first, second = (qrgap.evaluate(model, policy).cost for policy in policies)

    def run() -> dict[str, list[int]]:
        given, covered = [0, 0, 0], [0, 0, 0]
        for seed in range(seeds):
            found = qrgap.simulate(model, policies, seed=seed, horizon=horizon)
            estimates = (*found.policies, *found.differences)
            for index, exact in enumerate((first, second, second - first)):
                if interval := estimates[index].interval:
                    given[index] += 1
                    covered[index] += interval[0] <= exact <= interval[1]
        return {"given": given, "covered": covered}

    return Job(run, lambda counts: counts)


def _speed(report: Report) -> None:
    rows = []
    for case, cv in (*((case, None) for case in CASES), ("medium", 2)):
        label = case if cv is None else f"{case}, lognormal outages"
        progress(f"the simulator on {label}")
        job = {"case": case, "cv": cv}
        result = measure(f"{__name__}:speed_job", job | {"horizon": 25_000}, job | {"horizon": 10})
        rate = math.nan
        if isinstance(result, Absent):
            rows.append([label, report.absent(f"The simulation of {label}", result)])
        else:
            rate = result.facts["events"] / result.seconds / 1e6
            rows.append([label, f"{result.facts['events']:,}", duration(result.seconds)])
        report.at_least(f"Million events a second, {label}", rate, 10, figure)
    report.table(("Model", "Events", "Time"), rows)


def _coverage(report: Report) -> None:
    rows = []
    for case in (*CASES, QUEUE):
        progress(f"the coverage on {case}")
        job = {"case": case, "horizon": 10_000}
        result = measure(
            f"{__name__}:coverage_job", job | {"seeds": SEEDS}, job | {"seeds": 1}, 180
        )
        if isinstance(result, Absent):
            rows.append([case, report.absent(f"The coverage on {case}", result)])
            continue
        counts = list(zip(result.facts["covered"], result.facts["given"], strict=True))
        rows.append([case, *(f"{covered} of {given}" for covered, given in counts)])
        if any(given - covered > MOST_MISSES or not given for covered, given in counts):
            report.failures.append(f"The intervals on {case} miss the exact cost too often.")
    report.table(("Model", "Optimal policy", "A rule", "Their difference"), rows)


def run() -> Report:
    report = Report("The simulator")
    report.say(
        "`qrgap.simulate` on the optimal policy. An event is a demand, expiry or phase change."
    )
    _speed(report)
    report.say(
        f"95% intervals that cover the exact value, over {SEEDS} seeds at a horizon of "
        "10,000. The models have λ = 72 and K = 100, and their rule is (10, 30, 10)."
    )
    _coverage(report)
    return report
