"""A policy's chain, written out: every transition, and the sparse generator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qrgap.ctmc.decisions import Decisions, Policy, decisions_of
from qrgap.ctmc.ladder.dynamics import SECONDARY, WAIT, Dynamics, dynamics_of
from qrgap.ctmc.ladder.events import Events, events
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.systems.model import Model, checked_model


class Transitions(NamedTuple):
    """Events, each with what the controller then does. Parallel transitions stay distinct."""

    events: Events
    target: Integers  # The level at which stock comes to rest.
    quantity: Integers  # 0 for waiting.
    supplier: Integers  # PRIMARY, SECONDARY or WAIT.
    cost: Floats  # Of the order.


def after_choices(d: Dynamics, listed: Events, choice: Integers) -> Transitions:
    """Return the transitions when each event is followed by the corresponding `choice`."""
    orders = choice != WAIT
    target = np.where(orders, choice >> 1, listed.to_level)
    quantity = target - listed.to_level
    supplier = np.where(orders, choice & 1, WAIT)
    secondary = d.secondary_fixed + d.premium * quantity
    cost = np.where(supplier == SECONDARY, secondary, d.primary_fixed * orders)
    return Transitions(listed, target, quantity, supplier, cost)


def transitions(d: Dynamics, decisions: Decisions, listed: Events) -> Transitions:
    """Return the transitions when a policy answers the `listed` events."""
    run = np.searchsorted(decisions.starts, listed.to_level, side="right") - 1
    layer = np.minimum(listed.layer, decisions.choices.shape[1] - 1)
    return after_choices(d, listed, decisions.choices[run, layer, listed.to_phase])


@dataclass(frozen=True, eq=False)
class Chain:
    """The continuous-time Markov chain of a policy.

    Attributes
    ----------
    stocks : range
        From the lowest stock that may rest to the highest that the policy orders up to.
    phases : tuple of str
        The names of the phases. States are numbered by stock, and then by phase.
    generator : scipy.sparse.csr_array
        The rates between states. Each row sums to 0.
    cost_rates : ndarray
        The expected cost per unit of time in each state, orders included.
    """

    stocks: range
    phases: tuple[str, ...]
    generator: Any
    cost_rates: Floats

    @property
    def states(self) -> list[tuple[int, str]]:
        """The (stock, phase) of each row of the generator."""
        return [(stock, phase) for stock in self.stocks for phase in self.phases]


def chain(model: Model, policy: Policy) -> Chain:
    """Return the chain of `policy` in `model`, with its sparse generator."""
    from scipy import sparse

    decisions = decisions_of(checked_model(model), policy)
    d, top, phases = dynamics_of(model), decisions.top, len(model.all_phases)
    moves = transitions(d, decisions, events(d, top))
    listed, size = moves.events, top * phases
    source = (listed.level - 1) * phases + listed.phase
    target = (moves.target - 1) * phases + listed.to_phase
    # Loops are left out, so that no diagonal entry is a difference of large rates.
    away = source != target
    rates = sparse.csr_array((listed.rate[away], (source[away], target[away])), shape=(size, size))
    stocks = range(1 - d.empty, top + 1 - d.empty)
    keeping = d.keeping * np.repeat(np.array(stocks), phases)
    return Chain(
        stocks,
        model.phase_names,
        (rates - sparse.diags_array(rates.sum(axis=1))).tocsr(),
        keeping + np.bincount(source, listed.rate * moves.cost, size),
    )
