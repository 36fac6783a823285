"""From a user's arguments to a graph, or to a refusal before any memory is taken."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from qrgap.ctmc.decisions import decisions_of
from qrgap.ctmc.inputs.checks import shown, truth, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import check_states
from qrgap.ctmc.ladder.dynamics import dynamics_of
from qrgap.ctmc.ladder.graph import StateGraph, chain_edges
from qrgap.ctmc.ladder.pricing import price
from qrgap.ctmc.systems.model import Model, checked_model
from qrgap.mdp.ladder.engine import optimize
from qrgap.mdp.ladder.graph import ActionGraph, action_edges
from qrgap.mdp.ladder.uniformization import uniform_rate
from qrgap.mdp.optimum import Settings
from qrgap.policies.ceiling import stock_ceiling
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.optimal import solve
from qrgap.policies.qr.rule import QRPolicy

Window = tuple[int | None, int | None]


class Limit(NamedTuple):
    """The most edges that a `medium` takes. One that `folds` a policy's chain limits only MDPs."""

    edges: int
    medium: str
    folds: bool = False


@dataclass(frozen=True)
class Request:
    """The arguments of `transition_graph`."""

    model: Model
    policy: Wanted | None = None
    mdp: bool = False
    stock: Window | None = None
    max_stock: int | None = None
    uniformized: bool = False

    def __post_init__(self) -> None:
        checked_model(self.model)
        truth("uniformized", self.uniformized)
        if truth("mdp", self.mdp) and self.policy is not None:
            raise InputError("The MDP's graph holds every action, and no policy. Leave one out.")
        if self.max_stock is not None and not self.mdp:
            raise InputError(
                "A stock ceiling shapes the MDP, but this is one policy's graph. "
                "To see a part of it, give a stock window."
            )
        self._window()

    def _window(self) -> tuple[int, int | None]:
        ends: Any = (None, None) if self.stock is None else self.stock
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"stock is {shown(ends)}. Give (lowest, highest), such as (1, 20).")
        low = 0 if ends[0] is None else whole("The window's lowest stock", ends[0], 0)
        return low, None if ends[1] is None else whole("The window's highest stock", ends[1], low)

    def _levels(self, top: int, limit: Limit) -> range:
        d, (low, high) = dynamics_of(self.model), self._window()
        last = top if high is None else min(top, high + d.empty)
        if not (levels := range(max(1, low + d.empty), last + 1)):
            raise InputError(
                f"The stock window holds no state: stock runs from {1 - d.empty} to "
                f"{top - d.empty}. Give a window that overlaps this."
            )
        states = len(levels) * len(d.demand)
        edges = (action_edges if self.mdp else chain_edges)(d, levels) + states * self.uniformized
        if edges > limit.edges and (self.mdp or not limit.folds):
            raise LimitError(
                f"The {'MDP' if self.mdp else 'policy'}'s graph has {states:,} states and up to "
                f"{edges:,} edges, and the limit for {limit.medium} is {limit.edges:,} edges. "
                "Give a narrower stock window, or count stock in larger units, such as packs."
            )
        return levels

    def graph(self, limit: Limit) -> tuple[StateGraph, str]:
        """Return the graph, and what it is the graph of."""
        model, d = self.model, dynamics_of(self.model)
        if self.mdp:
            top = stock_ceiling(solve(model), self.max_stock) + d.empty
            levels = self._levels(top, limit)
            check_states(top, len(d.demand), "The MDP")
            # The ceiling binds only in phases that do not recur, but their orders must fit too.
            optimum, _ = optimize(d._replace(ceiling=top), Settings(), top)
            priced = price(model, optimum.policy)
            kind: type[StateGraph] = ActionGraph
            values, subject = optimum.values, f"the MDP with stock up to {top - d.empty:,}"
        else:
            wanted = "optimal" if self.policy is None else self.policy
            decisions = decisions_of(model, policy := resolve(model, wanted))
            levels = self._levels(top := decisions.top, limit)
            priced = price(model, decisions)
            kind, values = StateGraph, priced.values
            subject = "the optimal policy" if wanted == "optimal" else "the given policy"
            subject = f"the rule {policy}" if isinstance(policy, QRPolicy) else subject
        rate = uniform_rate(d, top) if self.uniformized else None
        return kind(model, priced, values, levels, top, rate), subject
