"""Two systems of a million states, in which the state wanders in two dimensions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from benchmarks.job import Job
from benchmarks.measure import Absent, measure
from benchmarks.report import Report, duration, memory, progress

if TYPE_CHECKING:
    from qrgap import Action, Event, System

_BUDGET = 240.0  # Seconds
_WARM_UP_LENGTH = 110  # Large enough to run the same code as the full sizes.


def _switch(name: str) -> list[Action]:
    from qrgap import Action

    return [Action(f"{name} on", step={name: 1}), Action(f"{name} off", step={name: -1})]


def tandem(n: int) -> System:
    """Return two queues in a row, whose first server may idle. It has 2n² states."""
    import numpy as np

    from qrgap import Event, System

    arrival = Event(
        "arrival",
        rate=0.9,
        to=lambda s: {"a": np.minimum(s.a + 1, n - 1)},
        cost=lambda s: 10.0 * n * (s.a == n - 1),
    )
    first = Event(
        "first",
        rate=lambda s: 1.0 * s.run * (s.a > 0) * (s.b < n - 1),
        to=lambda s: {"a": s.a - 1, "b": s.b + 1},
    )
    second = Event("second", rate=lambda s: 1.0 * (s.b > 0), to=lambda s: {"b": s.b - 1})
    return System(
        variables={"a": range(n), "b": range(n), "run": range(2)},
        events=[arrival, first, second],
        actions=_switch("run"),
        cost_rate=lambda s: s.a + 2 * s.b,
    )


def rationing(n: int) -> System:
    """Return two stock points with urgent and routine demand. It has 8n² states.

    Lots reach a, and are shipped on to b. Each point may close to routine demand.
    """
    import numpy as np

    from qrgap import Action, Event, System

    def demands(point: str) -> list[Event]:
        def stock(s: Any) -> Any:
            return getattr(s, point)

        def closed(s: Any) -> Any:
            return (stock(s) == 0) | (getattr(s, f"open_{point}") == 0)

        urgent = Event(
            f"urgent {point}",
            rate=n,
            to=lambda s: {point: np.maximum(stock(s) - 1, 0)},
            cost=lambda s: 20.0 * (stock(s) == 0),
        )
        routine = Event(
            f"routine {point}",
            rate=n,
            to=lambda s: {point: stock(s) - np.where(closed(s), 0, 1)},
            cost=lambda s: 2.0 * closed(s),
        )
        return [urgent, routine]

    delivery = Event(
        "delivery",
        rate=lambda s: 26.0 * s.due,
        to=lambda s: {"due": 0, "a": np.minimum(s.a + n // 2, n - 1)},
    )
    switches = dict.fromkeys(["due", "open_a", "open_b"], range(2))
    return System(
        variables={"a": range(n), "b": range(n), **switches},
        events=[delivery, *demands("a"), *demands("b")],
        actions=[
            Action("order", step={"due": 1}, fixed_cost=n / 20),
            Action("ship", step={"a": -1, "b": 1}, fixed_cost=n / 100),
            *_switch("open_a"),
            *_switch("open_b"),
        ],
        cost_rate=lambda s: s.a + 1.5 * s.b,
    )


# By name: the builder, its n, and the most seconds that solving should take.
_SYSTEMS = {"tandem": (tandem, 707, 55), "rationing": (rationing, 354, 31)}


def job(name: str, n: int) -> Job:
    import qrgap

    system = _SYSTEMS[name][0](n)

    def facts(optimum: qrgap.Solution) -> dict[str, Any]:
        return {"cost": optimum.cost, "rounds": optimum.iterations}

    return Job(lambda: qrgap.solve(system), facts)


def run() -> Report:
    report = Report("Wide systems")
    report.say(
        "`qrgap.solve` on two queues in a row, and on two stock points that ration their stock. "
        f"Each has a million states, and is stopped only after {_BUDGET:.0f} s."
    )
    rows = []
    for name, (_, n, limit) in _SYSTEMS.items():
        label = f"{name}({n})"
        progress(label)
        warm_up = {"name": name, "n": _WARM_UP_LENGTH}
        result = measure(f"{__name__}:job", {"name": name, "n": n}, warm_up, _BUDGET)
        seconds = peak = math.nan
        if isinstance(result, Absent):
            rows.append([label, report.absent(label, result)])
        else:
            seconds, peak = result.seconds, result.peak_memory
            rows.append([label, f"{result.facts['cost']:.6f}", f"{result.facts['rounds']}"])
        report.at_most(f"Time, {label}", seconds, limit, duration)
        report.at_most(f"Peak memory, {label}", peak, 2e9, memory)
    report.table(("System", "Cost", "Rounds"), rows)
    return report
