"""Print the table of features in docs/when-optimal.md: ``python examples/gap_grid.py [WORD]``.

Each feature is added, alone, to every model of a grid. WORD picks the features whose names have it.
To study another feature, add a line to FEATURES.
"""

import itertools
import math
import statistics
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import qrgap


class Point(NamedTuple):
    """The paper's model with h = 1, as (K, μ, λ, α)."""

    fixed: float
    mu: float
    demand: float
    alpha: float


GRID = [
    Point(*levels)
    for levels in itertools.product((10, 20, 100, 1000), (1, 4, 12), (12, 72, 360), (4, 12, 36))
]
# For the features whose proofs are slow.
SMALL_GRID = [p for p in GRID if p.demand <= 72 and p.fixed <= 100]
SMALLEST_GRID = [p for p in SMALL_GRID if p.demand == 12]


class Feature(NamedTuple):
    """The keys that a feature sets at a point, the rules that are searched, and its grid."""

    keys: Callable[[Point], dict[str, Any]]
    top_up: bool = True
    r2: int | None = None
    grid: list[Point] = GRID


def durations(p: Point, **cvs: float) -> dict[str, Any]:
    return {"phases": qrgap.phases_from_durations(mean_up=1 / p.mu, mean_down=1 / p.alpha, **cvs)}


def surge(p: Point, factor: float) -> dict[str, Any]:
    up = qrgap.Phase(name="up", available=True, rates={"down": p.mu})
    down = qrgap.Phase(
        name="down", available=False, rates={"up": p.alpha}, demand_rate=factor * p.demand
    )
    return {"phases": [up, down]}


def warning(p: Point, share: float) -> dict[str, Any]:
    """Make the last `share` of the mean up time a phase of its own."""
    normal = qrgap.Phase(name="normal", available=True, rates={"warning": p.mu / (1 - share)})
    warned = qrgap.Phase(name="warning", available=True, rates={"down": p.mu / share})
    down = qrgap.Phase(name="down", available=False, rates={"normal": p.alpha})
    return {"phases": [normal, warned, down]}


DAY = 1 / 360
LOST = {"lost_sale_cost": 50}
PRIMARY = {"primary_lead_time": 3 * DAY}
SECONDARY = {"secondary_lead_time": 3 * DAY}
BACKORDERS = {"backorder_cost": 50, "fixed_lead_time": 3 * DAY}


def daily(supplier: str, days: int) -> Feature:
    """Review once a day, with lost sales and a fixed lead time of `supplier`."""
    keys = {"review_period": DAY, f"{supplier}_lead_time": days * DAY, "orders_in_transit": 1}
    return Feature(lambda _: keys | LOST, grid=SMALL_GRID)


FEATURES = {
    "None: the paper's model": Feature(lambda _: {}),
    "Room for a month's demand": Feature(lambda p: {"capacity": p.demand // 12}),
    "Expiry at rate 1, waste cost 5": Feature(lambda _: {"expiry_rate": 1, "waste_cost": 5}),
    "Demand doubles in an outage": Feature(lambda p: surge(p, 2)),
    "A premium of 1 per secondary unit": Feature(lambda _: {"secondary_unit_cost": 1}),
    "Outage lengths with cv 0.5": Feature(lambda p: durations(p, cv_down=0.5)),
    "Outage lengths with cv 2": Feature(lambda p: durations(p, cv_down=2)),
    "Outage lengths with cv 4": Feature(lambda p: durations(p, cv_down=4)),
    "Up times with cv 0.5": Feature(lambda p: durations(p, cv_up=0.5)),
    "Up times with cv 2": Feature(lambda p: durations(p, cv_up=2)),
    "A warning for a tenth of the up time": Feature(lambda p: warning(p, 0.1)),
    "Stock may rest at 0": Feature(lambda _: {"allow_empty": True}),
    "K1 = K/10": Feature(lambda p: {"primary_fixed_cost": p.fixed / 10}),
    "K1 = K/10, no top-up": Feature(lambda p: {"primary_fixed_cost": p.fixed / 10}, False),
    "K1 = K": Feature(lambda p: {"primary_fixed_cost": p.fixed}),
    "K1 = K, no top-up": Feature(lambda p: {"primary_fixed_cost": p.fixed}, False),
    "K1 = 2.5 K": Feature(lambda p: {"primary_fixed_cost": 2.5 * p.fixed}),
    "K1 = 2.5 K, no top-up": Feature(lambda p: {"primary_fixed_cost": 2.5 * p.fixed}, False),
    "Requests for 1 or 5 units": Feature(
        lambda p: {"demand_rate": p.demand / 2, "demand_sizes": {1: 0.75, 5: 0.25}}
    ),
    "Packs of 10": Feature(lambda _: {"pack_size": 10}),
    "Lost sales": Feature(lambda _: LOST),
    "Backorders, fixed lead time": Feature(lambda _: BACKORDERS),
    "Backorders, fixed lead time, R2 = 0": Feature(lambda _: BACKORDERS, r2=0),
    "Primary lead time": Feature(lambda _: PRIMARY, grid=SMALL_GRID),
    "Primary lead time in 4 stages": Feature(
        lambda _: PRIMARY | {"lead_time_stages": 4}, grid=SMALL_GRID
    ),
    "Primary lead time, lost sales": Feature(lambda _: PRIMARY | LOST, grid=SMALL_GRID),
    "Secondary lead time, lost sales": Feature(lambda _: SECONDARY | LOST, grid=SMALL_GRID),
    "Secondary lead time, fill rate 99%": Feature(
        lambda _: SECONDARY | {"fill_rate_target": 0.99}, grid=SMALLEST_GRID
    ),
    "Daily review, no lead time": daily("primary", 0),
    "Daily review, primary takes 1 day": daily("primary", 1),
    "Daily review, primary takes 3 days": daily("primary", 3),
    "Daily review, secondary takes 1 day": daily("secondary", 1),
    "Daily review, secondary takes 3 days": daily("secondary", 3),
}


def gap(feature: Feature, p: Point) -> float:
    """Return the gap at one point of the rule proved best, or with daily review, the best found."""
    keys = feature.keys(p)
    if "phases" not in keys:
        keys = {"disruption_rate": p.mu, "recovery_rate": p.alpha} | keys
    keys = {"demand_rate": p.demand, "holding_cost": 1, "secondary_fixed_cost": p.fixed} | keys
    is_daily = "review_period" in keys
    model = qrgap.PeriodicModel(**keys) if is_daily else qrgap.Model(**keys)
    best = qrgap.best_qr(model, top_up=feature.top_up, r2=feature.r2, time_limit=math.inf)
    if best.proved or is_daily:
        found = qrgap.compare(model, [best.policy], best_qr=False).policies[0].gap
        if found is not None:
            return found
    raise RuntimeError(f"No gap is proved for {model}.")


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%"


def row(name: str, grid: Iterable[Point] | None = None) -> str:
    feature = FEATURES[name]
    gaps = {p: gap(feature, p) for p in grid or feature.grid}
    largest = max(gaps.values())
    # Models that differ only in scale tie, and rounding must not choose among them.
    worst = next(p for p in gaps if gaps[p] >= largest - 1e-8)
    cells = (
        name,
        f"{sum(each > 0 for each in gaps.values())} of {len(gaps)}",
        percent(statistics.median(gaps.values())),
        percent(largest),
        str(tuple(worst)) if largest else "",
    )
    return f"| {' | '.join(cells)} |"


def main(word: str) -> None:
    if not (names := [name for name in FEATURES if word.casefold() in name.casefold()]):
        sys.exit(f'No feature has "{word}" in its name. Choose from: {"; ".join(FEATURES)}.')
    print("| Feature | Models with a gap | Median gap | Largest gap | At (K, μ, λ, α) |")
    print("|---|--:|--:|--:|---|")
    for name in names:
        print(row(name), flush=True)


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
