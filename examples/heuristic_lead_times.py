"""Print the heuristic's table in docs/when-optimal.md: ``python examples/heuristic_lead_times.py``.

The paper's 24 instances with λ = 144 are given a primary lead time. Two rules are priced in each:
the one that the heuristic finds with no lead time, and the one that it finds with it.
"""

import itertools
import statistics
from collections.abc import Iterable

import qrgap

DAYS, DAYS_PER_YEAR = (0, 1, 3, 7), 360
INSTANCES = [
    qrgap.Model(
        demand_rate=144,
        holding_cost=1,
        secondary_fixed_cost=fixed,
        disruption_rate=mu,
        recovery_rate=alpha,
    )
    for fixed, mu, alpha in itertools.product((10, 100, 1000, 10000), (1, 9, 27), (12, 36))
]


def gaps(instance: qrgap.Model, days: int) -> list[float]:
    """Return the gaps of the rules that are found without the lead time and with it."""
    model = instance.replace(primary_lead_time=days / DAYS_PER_YEAR)
    rules = {"without": qrgap.heuristic(instance).policy, "with": qrgap.heuristic(model).policy}
    found = [each.gap for each in qrgap.compare(model, rules, best_qr=False).policies]
    if None in found:
        raise RuntimeError(f"No gap is proved for {model}.")
    return [gap for gap in found if gap is not None]


def row(days: int, instances: Iterable[qrgap.Model] = INSTANCES) -> str:
    found = {(m.secondary_fixed_cost, m.disruption_rate, m.recovery_rate): m for m in instances}
    cells = [str(days)]
    for column in zip(*(gaps(model, days) for model in found.values()), strict=True):
        worst = ", ".join(f"{value:g}" for value in list(found)[column.index(max(column))])
        cells += f"{statistics.mean(column):.2%}", f"{max(column):.2%}", f"({worst})"
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print("| Days | Ignoring it: mean | Largest | At | Run with it: mean | Largest | At |")
    print("|--:|--:|--:|---|--:|--:|---|")
    for days in DAYS:
        print(row(days), flush=True)


if __name__ == "__main__":
    main()
