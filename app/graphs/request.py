"""From a user's arguments to a view of a graph, or to a refusal before any memory is taken."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.graph import Graph
from qrgap.ctmc.inputs.checks import truth, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.numerics.arithmetic import Integers
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.kinds import AnySystem, family_of, record_of
from qrgap.graphs.view import View
from qrgap.graphs.window import Ends, Wish, merged, positions
from qrgap.mdp.engines import engine_for
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.named import Wanted, resolve
from qrgap.policies.optimal import optimum_view, solve
from qrgap.policies.text.caveats import optimal_name, which_policy


class Limit(NamedTuple):
    """The most edges that a `medium` takes. One that `folds` a policy's chain limits only MDPs."""

    edges: int
    medium: str
    folds: bool = False


@dataclass(frozen=True)
class Request:
    """The arguments of `transition_graph`."""

    model: AnySystem
    policy: Wanted | None = None
    mdp: bool = False
    stock: Ends | None = None
    max_stock: int | None = None
    uniformized: bool = False
    window: Wish | None = None
    likeliest: int | None = None

    def __post_init__(self) -> None:
        family_of(self.model)
        truth("uniformized", self.uniformized)
        if truth("mdp", self.mdp) and self.policy is not None:
            raise InputError("The MDP's graph holds every action, and no policy. Leave one out.")
        if self.max_stock is not None and not self.mdp:
            raise InputError(
                "A stock ceiling shapes the MDP, but this is one policy's graph. "
                "To see a part of it, give a stock window."
            )
        if self.likeliest is not None:
            vars(self)["likeliest"] = whole("likeliest", self.likeliest, 1)
        merged(self.window, self.stock)

    def graph(self, limit: Limit) -> tuple[View, str]:
        """Return the part of the graph that was asked for, and what it is the graph of."""
        graph, subject, model, notes = self._whole()
        notes = " ".join(filter(None, (notes, *record_of(model).assumptions)))
        window = positions(graph.box, merged(self.window, self.stock))
        if not (states := graph.states(window)):
            raise InputError(
                f"The window holds no state that {'rests' if self.mdp else 'the policy reaches'}. "
                "Give a wider one."
            )
        uniformized = bool(self.uniformized)
        if self.likeliest is None or states <= self.likeliest:
            self._check(states, graph.most_edges(window), limit)
            return View(model, graph, graph.cells(window), uniformized, notes=notes), subject
        graph.cost  # noqa: B018  A graph too large to solve is refused before its cells are listed.
        cells = _likeliest(graph, graph.cells(window), self.likeliest)
        self._check(len(cells), graph.most_edges(cells), limit)
        return View(model, graph, cells, uniformized, scattered=True, notes=notes), subject

    def _whole(self) -> tuple[Graph, str, AnySystem, str]:
        """Return the graph, its name, the model whose graph it is, and notes on it."""
        model, notes = self.model, ""
        if self.mdp:
            finite = optimum_view(solve(model)).finite_mdp(self.max_stock)
            subject = "the priced model's MDP" if finite.has_price else "the MDP"
            subject += f" with stock up to {finite.ceiling:,}" if finite.ceiling else ""
            return finite.graph(), subject, finite.system, " ".join(finite.notes)
        policy: Policy
        if self.policy is None or self.policy == "optimal":
            optimal = optimum_view(solve(model))
            policy, subject, notes = optimal.policy, optimal_name(optimal), which_policy(optimal)
        else:
            policy = resolve(model, self.policy)
            subject = f"the rule {policy}" if isinstance(policy, QRPolicy) else "the given policy"
        return engine_for(model).run(policy).graph(), subject, model, notes

    def _check(self, states: int, edges: int, limit: Limit) -> None:
        edges += states * bool(self.uniformized)
        if max(edges, states) > limit.edges and (self.mdp or not limit.folds):
            raise LimitError(
                f"The {'MDP' if self.mdp else 'policy'}'s graph has {states:,} states and up to "
                f"{edges:,} edges, and the limit for {limit.medium} is {limit.edges:,} "
                f"{'edges' if edges > limit.edges else 'of each'}. Give a narrower window, keep "
                "fewer of the likeliest states, or count in larger units, such as packs."
            )


def _likeliest(graph: Graph, cells: Integers, count: int) -> Integers:
    """Return the likeliest cells. Of equals, those that recur come first, and then the lowest."""
    nodes = graph.nodes(cells)
    return cells[np.sort(np.lexsort((~nodes.recurrent, -nodes.probability))[:count])]
