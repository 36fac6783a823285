"""Print the table in docs/gallery.md: ``python examples/gallery_table.py``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gallery

import qrgap


class Instance(NamedTuple):
    """A builder's parameters, the published optimal cost, and the rules that are searched."""

    builder: Callable[..., qrgap.System]
    parameters: dict[str, int]
    published: str
    rule: Callable[..., Any]
    ranges: dict[str, range | int]


def lost_sales(published: str, p: int, lead_time: int) -> Instance:
    ranges = {"level": range(20, 30), "cap": range(3, 8), "lead_time": lead_time}
    parameters = {"p": p, "lead_time": lead_time}
    return Instance(gallery.lost_sales, parameters, published, gallery.capped_base_stock, ranges)


def dual_sourcing(published: str, lead_time: int, premium: int, b: int) -> Instance:
    levels = range(4, 4 * (lead_time + 1) + 1)
    ranges = {"expedite_to": range(7), "level": levels, "lead_time": lead_time}
    parameters = {"lead_time": lead_time, "premium": premium, "b": b}
    return Instance(gallery.dual_sourcing, parameters, published, gallery.dual_index, ranges)


def fixed_order_cost(published: str, mean: int) -> Instance:
    ranges: dict[str, range | int] = {"point": range(2 * mean), "level": range(120)}
    return Instance(gallery.fixed_order_cost, {"mean": mean}, published, gallery.s_S, ranges)


def perishable(published: str, life: int) -> Instance:
    ranges = {"level": range(8, 22), "life": life}
    return Instance(gallery.perishable, {"life": life}, published, gallery.base_stock, ranges)


RESERVES: dict[str, range | int] = {"level": range(1, 30), "reserve": range(15)}
INSTANCES = [
    lost_sales("4.73", p=4, lead_time=4),
    dual_sourcing("16.77", lead_time=2, premium=5, b=95),
    dual_sourcing("23.07", lead_time=2, premium=20, b=495),
    dual_sourcing("24.34", lead_time=3, premium=20, b=495),
    dual_sourcing("25.04", lead_time=4, premium=20, b=495),
    fixed_order_cost("35.022", mean=10),
    fixed_order_cost("78.402", mean=64),
    perishable("2.78", life=2),  # 5 less a profit of 2.22.
    perishable("2.53", life=4),  # 5 less a profit of 2.47.
    Instance(gallery.rationing, {}, "", gallery.base_stock_with_reserve, RESERVES),
]


def best_rule(instance: Instance) -> qrgap.BestInClass:
    system = instance.builder(**instance.parameters)
    best = qrgap.best_in_class(system, instance.rule, instance.ranges, time_limit=None)
    if not best.proved or best.skipped:
        raise RuntimeError(f"No rule is proved best for {instance.builder.__name__}.")
    return best


def row(instance: Instance, best: qrgap.BestInClass) -> str:
    searched = [name for name, values in instance.ranges.items() if isinstance(values, range)]
    cells = (
        f"`{instance.builder.__name__}({', '.join(map(str, instance.parameters.values()))})`",
        instance.published,
        f"{best.optimal.cost:.6f}",
        f"`{instance.rule.__name__}({', '.join(str(best.parameters[name]) for name in searched)})`",
        f"{best.gap:.2%}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print("| Instance | Published | Optimal cost | Best rule | Gap |")
    print("|---|--:|--:|---|--:|")
    for instance in INSTANCES:
        print(row(instance, best_rule(instance)), flush=True)


if __name__ == "__main__":
    main()
