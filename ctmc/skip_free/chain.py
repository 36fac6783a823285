"""A policy's chain, written out: every transition, and the sparse generator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrgap.ctmc.chain import Chain, generator_of
from qrgap.ctmc.decisions import WAIT, Decisions, supplier_of, target_of
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.skip_free.dynamics import Dynamics, choice_costs, dynamics_of
from qrgap.ctmc.skip_free.evaluation import stock_states
from qrgap.ctmc.skip_free.events import Events, events
from qrgap.ctmc.systems.model import Model


class Transitions(NamedTuple):
    """Events, each with what the controller then does. Parallel transitions stay distinct."""

    events: Events
    target: Integers  # The level at which stock comes to rest.
    quantity: Integers  # 0 for waiting.
    supplier: Integers  # PRIMARY, SECONDARY or WAIT.
    cost: Floats  # Of the order.


def after_choices(dynamics: Dynamics, listed: Events, choice: Integers) -> Transitions:
    """Return the transitions when each event is followed by the corresponding `choice`."""
    orders = choice != WAIT
    target = np.where(orders, target_of(choice), listed.to_level)
    quantity = target - listed.to_level
    supplier = np.where(orders, supplier_of(choice), WAIT)
    cost = choice_costs(dynamics, listed.to_level, choice)
    return Transitions(listed, target, quantity, supplier, cost)


def transitions(dynamics: Dynamics, decisions: Decisions, listed: Events) -> Transitions:
    """Return the transitions when a policy answers the `listed` events."""
    run = np.searchsorted(decisions.starts, listed.to_level, side="right") - 1
    layer = np.minimum(listed.layer, decisions.choices.shape[1] - 1)
    return after_choices(dynamics, listed, decisions.choices[run, layer, listed.to_phase])


def chain_of(model: Model, decisions: Decisions) -> Chain:
    """Return the chain on every level up to the highest target."""
    dynamics, top, phases = dynamics_of(model), decisions.top, len(model.all_phases)
    moves = transitions(dynamics, decisions, events(dynamics, top))
    listed, size, states = moves.events, top * phases, stock_states(model, top)
    source = (listed.level - 1) * phases + listed.phase
    target = (moves.target - 1) * phases + listed.to_phase
    keeping = dynamics.keeping * np.repeat(np.array(states.stocks), phases)
    ordering = np.bincount(source, listed.rate * moves.cost, size)
    return Chain(states, generator_of(size, source, target, listed.rate), keeping + ordering)
