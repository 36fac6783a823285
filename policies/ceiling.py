"""A finite MDP with the same optimum, for tools that need one."""

from __future__ import annotations

from typing import NamedTuple

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.graph import Graph
from qrgap.ctmc.inputs.checks import whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.mdp.engine import FiniteMDP
from qrgap.policies.optimal import Solution


class Finite(NamedTuple):
    """An MDP. Where the state is (stock, phase), it has a ceiling and the stock that is needed."""

    mdp: FiniteMDP
    ceiling: int | None = None
    needed: int | None = None
    # With a fill rate target it is the MDP of a model that prices lost units instead. Its optimal
    # cost, less the rebate, is that of the target.
    priced: Model | None = None
    rebate: float = 0.0
    edge: str = ""  # What happens at the edge of a built-in system's box.

    def notes(self) -> list[str]:
        """Return what a reader must know to use this MDP."""
        if self.priced is None:
            return [self.edge] * bool(self.edge)
        conversion = (
            "This is the MDP of the priced model, which has no fill rate target and a "
            f"lost_sale_cost of {self.priced.lost_sale_cost!r}. Subtract {self.rebate!r} from its "
            "optimal cost to get the least cost that meets the target."
        )
        return [self.edge, conversion]


def finite_mdp(optimal: Solution, max_stock: int | None) -> Finite:
    """Return the MDP of a solved system, on a box that holds its optimal policy."""
    if isinstance(optimal._choices, Decisions):
        ceiling = stock_ceiling(optimal, max_stock)
        return Finite(optimal._optimum.finite(ceiling), ceiling, highest_stock(optimal))
    if max_stock is not None:
        raise InputError(
            "max_stock is a ceiling for a model whose state is (stock, phase) alone. This MDP "
            "keeps the ranges on which it was solved, so leave max_stock out."
        )
    mdp, mixing = optimal._optimum.finite(None), optimal._optimum.mixing()
    if not isinstance(model := optimal.model, Model):
        return Finite(mdp)
    edge = _edge(model, mdp.graph())
    if mixing is None:
        return Finite(mdp, edge=edge)
    allowed = (1 - (model.fill_rate_target or 0.0)) * optimal._evaluations[0].means["demanded"]
    return Finite(mdp, priced=mixing.model, rebate=mixing.price * allowed, edge=edge)


def _edge(model: Model, graph: Graph) -> str:
    numbers = graph.box.numbers(graph.cells(graph.box.whole))
    name, levels = next(iter(numbers.items()))
    low, high = int(levels.min()), int(levels.max())
    spans = [f"{name} from {low:,} to {high:,}"]
    spans += [f"{k} up to {c.max():,}" for k, c in numbers.items() if k.endswith("_in_transit")]
    ends = [f"units that would take the {name} above {high:,} are discarded"]
    ends *= high != model.capacity
    if name == "position":
        dropped = "is dropped" + ", in whole packs" * (model.pack_size > 1)
        ends.append(f"demand that would take the position below {low:,} {dropped}")
    if not ends:
        return f"It rests at {' and '.join(spans)}, which is all that the capacity allows."
    return (
        f"It rests at {' and '.join(spans)}. At the edge, {', and '.join(ends)}. The box is large "
        "enough that this leaves the optimal cost within the proved bounds."
    )


def highest_stock(optimal: Solution) -> int:
    """Return the highest stock that the optimal policy orders up to in a phase that recurs."""
    transient = optimal.model.transient_phases
    return int(max(row.up_to for row in optimal.policy.orders if row.phase not in transient))


def stock_ceiling(optimal: Solution, max_stock: int | None) -> int:
    """Return `max_stock`, or by default a quarter more than the optimum needs.

    The optimal policy fits under either, and the lower bound holds with no ceiling. So the optimum
    of the finite MDP lies between the same bounds.
    """
    needed, capacity = highest_stock(optimal), optimal.model.capacity
    ceiling = (
        needed + max(5, needed // 4) if max_stock is None else whole("max_stock", max_stock, 1)
    )
    if ceiling < needed:
        raise InputError(
            f"max_stock is {ceiling}, but the optimal policy orders up to {needed}. Give at least "
            "that, or give the model a capacity."
        )
    return min(ceiling, capacity or ceiling)
