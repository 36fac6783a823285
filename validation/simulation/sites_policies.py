"""A network's policy as `sites_loop` reads it: a rule's numbers, or answers kept by the page.

As in `answers`, a function or a table is asked when the run first meets a page. Here a page is a
small cube of stocks, and its key is the event, its site, the phase, and the cube's place.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Floats, Integers
from qrgap.ctmc.systems.network import Network
from qrgap.ctmc.tables.grid import Columns
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.policies.kinds.states import StatePolicy
from qrgap.validation.simulation import sharing
from qrgap.validation.simulation.answers import NOT_UNITS, claim_page, no_pages
from qrgap.validation.simulation.asking import call, numbers
from qrgap.validation.simulation.order_table import RECOVERY
from qrgap.validation.simulation.paths import SiteNames

SitesPolicy = SharingRule | FunctionPolicy | StatePolicy
_PAGE_BITS, _MOST_PAGES = 8, 2**15


class Plays:
    """`largest` has about the most units of each action, as far as the policy has been asked."""

    def __init__(self, network: Network, policy: SitesPolicy, recurrent: list[int]) -> None:
        self.network, self.names, sites = network, SiteNames(network), list(network.models)
        self.bits, self.count, actions = _PAGE_BITS // len(sites), 0, self.names.actions
        self.rule, self.largest = np.zeros((0, 0), np.int64), np.zeros(len(actions), np.int64)
        self.ask: Callable[[Columns], Floats]
        if isinstance(policy, SharingRule):
            self.rule = sharing.rule_rows(policy, sites)
            self._size_up_rule({network.all_phases[index].available for index in recurrent})
        elif isinstance(policy, FunctionPolicy):
            self.ask = lambda states: call(policy, states, actions)
        else:
            self.ask = _row_finder(self.names, policy)
            self.largest[:] = [np.max(policy.actions.get(a, 0), initial=0) for a in actions]
        shape = 1 << self.bits * len(sites), len(actions)
        self.pages = no_pages(1 if len(self.rule) else _MOST_PAGES, 3 + len(sites), shape)

    def _size_up_rule(self, kinds: set[bool]) -> None:
        largest = self.largest
        for site, own in enumerate(self.rule):
            primary, secondary = own[sharing.PRIMARY_BUYER], own[sharing.SECONDARY_BUYER]
            if True in kinds:
                largest[[2 * site, 2 * primary]] += own[sharing.Q1] + own[sharing.R1]
            if False in kinds:
                room = self.network.models[self.names.sites[secondary]].capacity or sharing.NEVER
                lot = min(own[sharing.Q2], room)
                largest[2 * secondary + 1] = max(largest[2 * secondary + 1], lot)
        borrows = (self.rule[:, sharing.LENDER_MIN] < sharing.NEVER).any()
        if borrows or (self.rule[:, sharing.PRIMARY_BUYER] != np.arange(len(self.rule))).any():
            largest[2 * len(self.rule) :] = largest.max()

    def learn(self, key: Integers, slot: int, stocks: Integers) -> None:
        """Ask about `stocks`, whose page has `key` and belongs in `slot`."""
        self.count = claim_page(self.pages, self.count, key, slot)
        if not (page := self.pages.slots[slot]):
            return
        side, count = 1 << self.bits, len(stocks)
        cube = np.indices([side] * count).reshape(count, -1).T + key[3:] * side
        most = [site.capacity or np.inf for site in self.network.models.values()]
        fall = np.eye(count, dtype=np.int64)[key[1]] * self.names.is_a_loss(key[0])
        cube = cube[((cube + fall >= 1) & (cube + fall <= most)).all(axis=1)]
        try:
            units = self.ask(self._states(key, cube))
        except InputError:  # A function need only work where it leads.
            cube = stocks[None]
            units = self.ask(self._states(key, cube))
        units = np.where((units >= 0) & (units < 2**31) & (units % 1 == 0), units, NOT_UNITS)
        self.pages.units[page, np.ravel_multi_index(tuple(cube.T % side), [side] * count)] = units
        self.largest = np.maximum(self.largest, units.max(axis=0).astype(np.int64))

    def _states(self, key: Integers, cube: Integers) -> Columns:
        event, site, phase = key[:3].tolist()
        alike = {
            "phase": self.names.phases[phase],
            "available": self.network.all_phases[phase].available,
            "event": self.names.event(event, site),
            "recovered": event == RECOVERY,
        }
        columns = dict(zip(self.names.stocks, cube.T.copy(), strict=True))
        return columns | {name: np.full(len(cube), value) for name, value in alike.items()}

    def illegal(self, event: int, site: int, phase: int, stocks: Integers) -> InputError:
        """Return the error for actions that the network does not allow, which led to `stocks`."""
        return InputError(
            f"The policy's actions are illegal in phase {shown(self.names.phases[phase])} after "
            f"{shown(self.names.event(event, site))}, where they leave the stocks "
            f"{stocks.tolist()}. Make it give the same answer each time that it is asked."
        )


def _row_finder(names: SiteNames, policy: StatePolicy) -> Callable[[Columns], Floats]:
    """Return the function that gives the units of each state's row, or 0 where it has none."""
    phase, stocks = numbers(policy.states["phase"], names.phases), policy.states
    units = np.column_stack([policy.actions.get(action, 0 * phase) for action in names.actions])
    events = np.full(len(phase), "") if policy.events is None else policy.events
    rows = {
        (str(events[row]), int(phase[row]), *(int(stocks[s][row]) for s in names.stocks)): row
        for row in np.flatnonzero(units.any(axis=1)).tolist()
    }
    units = np.vstack([units, np.zeros(len(names.actions))])

    def find(states: Columns) -> Floats:
        event = "" if policy.events is None else str(states["event"][0])
        shared = event, names.phases.index(states["phase"][0])
        asked = zip(*(states[stock].tolist() for stock in names.stocks), strict=True)
        return units[[rows.get(shared + each, -1) for each in asked]]

    return find
