"""A `Network`, restated from its keys: its events, its sharing rule, and what it allows.

Demands come in one stream for the whole network, and a second stream says whose each is. So all
policies that run from one seed meet the same demands at each site. Expiries are drawn likewise.

The actions are each site's primary and secondary order, and then a transfer from each site to each
other one.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Floats, Integers
from qrgap.ctmc.numerics.compiled import at, inline, kernel
from qrgap.ctmc.policy import Policy
from qrgap.ctmc.systems.network import Network
from qrgap.policies.kinds.sharing_rule import SharingRule
from qrgap.validation.simulation import compiled_loops as loops
from qrgap.validation.simulation.answers import (
    AnswerTable,
    PolicyFunction,
    ShownStates,
    function_of,
    look_up,
)
from qrgap.validation.simulation.batches import RareEvents, Sample
from qrgap.validation.simulation.compiled_loops import NO_EVENT, UNLIMITED, LoopState
from qrgap.validation.simulation.durations import GivenTimes
from qrgap.validation.simulation.restatement import RunRecord
from qrgap.validation.simulation.site_costs import SUPPLIERS, ActionUse, SiteCosts, figures_of

_WHOSE_DEMAND, _WHOSE_EXPIRY = loops.OWN_STREAMS, loops.OWN_STREAMS + 1
# The events from this one on are a demand at each site, and then an expiry at each site.
_SITE_EVENTS = len(loops.EVENTS)
_PAGE_BITS = 10  # A page of answers is a cube of about 1,000 stocks.
_PRIMARY, _SECONDARY = -2, -1  # The suppliers, where a site would stand as the giver of units.


class SitesStep(NamedTuple):
    """An event in a `Network`, with the stocks after any actions, and each action's units."""

    time: float
    event: str
    phase: str
    stocks: dict[str, int]
    actions: dict[str, int]


class _NetworkKeys(NamedTuple):
    """The network's numbers that the compiled loop reads, and two arrays that it works in."""

    demand_rates: Floats  # By site.
    expiry_rates: Floats  # By site, for one unit.
    changes: Integers  # By action and site: what one unit of the action adds to the stock.
    page_bits: Integers  # The shape of a page in the table of the policy's answers.
    site_expiry_rates: Floats  # By site, for its whole stock.
    point: Integers  # The current decision point: the event, the phase and each site's stock.


@inline
def _pick_site(rates: Floats, share: float) -> int:
    """Lay the sites' `rates` end to end, and return the site at `share` of the way along."""
    rest = share * _total(rates)
    chosen = 0
    for site in range(len(rates)):
        if rates[site] > 0 and rest >= 0:
            chosen = site
            rest -= rates[site]
    return chosen


@inline
def _total(rates: Floats) -> float:
    total = 0.0
    for site in range(len(rates)):
        total += rates[site]
    return total


@inline
def _next_event(keys: _NetworkKeys, state: LoopState) -> None:
    """Let time pass until the next event, and apply the event."""
    clock, stocks = state.clock, state.stocks
    now = at(clock.slice)
    for site in range(len(stocks)):
        keys.site_expiry_rates[site] = keys.expiry_rates[site] * stocks[site]
    demand_rate, expiry_rate = _total(keys.demand_rates), _total(keys.site_expiry_rates)
    wait = loops.wait_for_event(state, demand_rate, expiry_rate, NO_EVENT, np.inf)
    for site in range(len(stocks)):
        state.totals[now, site, loops.STOCK_TIME] += stocks[site] * wait
    if clock.event == loops.DEMAND:
        site = _pick_site(keys.demand_rates, loops.draw(state, _WHOSE_DEMAND))
        clock.event = _SITE_EVENTS + site
        stocks[site] -= 1
    elif clock.event == loops.EXPIRY:
        site = _pick_site(keys.site_expiry_rates, loops.draw(state, _WHOSE_EXPIRY))
        clock.event = _SITE_EVENTS + len(stocks) + site
        stocks[site] -= 1
        state.totals[now, site, loops.EXPIRED] += 1


@kernel
def _network_loop(keys: _NetworkKeys, state: LoopState, answers: AnswerTable) -> None:
    """Simulate events and take the policy's actions, until a pause or a point not in `answers`."""
    clock, stocks, point, changes = state.clock, state.stocks, keys.point, keys.changes
    while not clock.is_paused:
        if clock.event == NO_EVENT:
            _next_event(keys, state)
            if clock.event == NO_EVENT:
                continue
        point[0], point[1] = clock.event, clock.phase
        for site in range(len(stocks)):
            point[2 + site] = stocks[site]
        page, place = look_up(answers, point, keys.page_bits)
        if page == 0:
            return
        for action in range(len(changes)):
            units = answers.units[page, place, action]
            if units > 0:
                loops.count_action(state, action, units)
                for site in range(len(stocks)):
                    stocks[site] += changes[action, site] * units
        loops.finish_event(state)


def _shared_units(
    rule: SharingRule, names: list[str], capacity: Integers, stocks: Integers, states: ShownStates
) -> Integers:
    """Return the units that a sharing rule moves, by giver, taker and state.

    An empty site borrows from the richest site, if that holds `lender_min` and either there is a
    shortage or the site `borrows_first`. In a shortage with no lender, Q2 is bought from the
    secondary supplier, by the site or by a buyer that then lends to it. If the primary supplier is
    available and no site borrows, each site that is due orders up to Q1 + R1, through its primary
    buyer if the order fits there.

    `stocks` are by site and state. In a state that can occur, at most one site is empty.
    """
    units = np.zeros((len(names) + len(SUPPLIERS), len(names), len(states)), np.int64)
    rules = [rule.by_site[name] for name in names]
    richest, most = stocks.argmax(axis=0), stocks.max(axis=0)
    restocks = states.available.copy()
    for site, own in enumerate(rules):
        has_lender = most >= min(own.lender_min or UNLIMITED, UNLIMITED)
        borrows = (stocks[site] == 0) & (~states.available | own.borrows_first) & has_lender
        buys = (stocks[site] == 0) & ~states.available & ~borrows
        restocks &= ~borrows
        buyer = names.index(own.secondary_buyer or own.site)
        lot = np.minimum(min(own.q2, UNLIMITED), capacity[buyer] - stocks[buyer])
        units[_SECONDARY, buyer] += np.where(buys, lot, 0)
        # A site that is its own buyer lends to itself, which is no action.
        lender = np.where(buys, buyer, richest)
        held = np.where(buys, stocks[buyer] + lot, most)
        loan = np.maximum((own.percent * held + 50) // 100, 1)
        loan = np.minimum(loan, np.minimum(held - 1, capacity[site]))
        units[lender, site, np.arange(len(states))] = np.where(borrows | buys, loan, 0)
    # Sites that buy for themselves go first.
    for own in sorted(rules, key=lambda own: own.primary_buyer is not None):
        site = names.index(own.site)
        is_due = restocks & ((stocks[site] <= own.r1) | (states.recovered & own.top_up))
        wanted = np.where(is_due, np.maximum(own.q1 + own.r1 - stocks[site], 0), 0)
        if own.primary_buyer is not None:
            buyer = names.index(own.primary_buyer)
            fits = stocks[buyer] + units[_PRIMARY, buyer] + wanted <= capacity[buyer]
            sent = np.where(fits, wanted, 0)
            units[_PRIMARY, buyer] += sent
            units[buyer, site] += sent
            wanted -= sent
        units[_PRIMARY, site] = wanted
    return units


class NetworkRestatement(loops.CompiledRestatement):
    """A `Network`. A decision point is the event, the phase and each site's stock."""

    own_samplers = np.random.Generator.random, np.random.Generator.random

    def __init__(self, network: Network, times: GivenTimes) -> None:
        if times.primary_lead is not None or times.secondary_lead is not None:
            raise InputError("With several sites, orders arrive at once. Leave out the lead times.")
        self._network = network
        self._names = names = list(network.models)
        self.sites = list(network.models.values())
        self.supplier = loops.Supplier(self.sites[0], times)
        self.laws = self.supplier.laws
        self.page_bits = (0, 0, *[_PAGE_BITS // len(names)] * len(names))
        self._capacity = np.array([min(s.capacity or UNLIMITED, UNLIMITED) for s in self.sites])
        self._stock_names = [f"{name}_stock" for name in names]
        events = list(loops.EVENTS)
        for event in ("demand", "expiry"):
            events += [f"{name} {event}" for name in names]
        self.events = events
        self._ends: dict[str, tuple[int, int]] = {}  # Each action's giver and taker.
        for site, name in enumerate(names):
            self._ends[f"{name}_primary"] = _PRIMARY, site
            self._ends[f"{name}_secondary"] = _SECONDARY, site
        for giver, taker in itertools.permutations(range(len(names)), 2):
            self._ends[f"{names[giver]}_to_{names[taker]}"] = giver, taker
        self.actions = tuple(self._ends)
        self._changes = np.zeros((len(self.actions), len(names)), np.int64)
        for change, (giver, taker) in zip(self._changes, self._ends.values(), strict=True):
            change[taker] = 1
            if giver >= 0:
                change[giver] = -1

    def new_loop(self) -> loops.Loop:
        """Return the compiled loop for one run, with fresh arrays to work in."""
        keys = _NetworkKeys(
            demand_rates=np.array([site.demand_rate for site in self.sites], float),
            expiry_rates=np.array([site.expiry_rate for site in self.sites], float),
            changes=self._changes,
            page_bits=np.array(self.page_bits),
            site_expiry_rates=np.zeros(len(self.sites)),
            point=np.zeros(len(self.page_bits), np.int64),
        )
        return partial(_network_loop, keys)

    def restated(self, policy: Policy) -> PolicyFunction:
        """Return a policy as a function from many states to the units of each action."""
        if not isinstance(policy, SharingRule):
            return function_of(policy)

        def share(s: ShownStates) -> dict[str, Integers]:
            stocks = np.array([s[name] for name in self._stock_names])
            units = _shared_units(policy, self._names, self._capacity, stocks, s)
            return {name: units[ends] for name, ends in self._ends.items()}

        return share

    def shown(self, points: Integers) -> ShownStates:
        """Return decision points, one in each column of `points`, as a policy sees them."""
        event, phase, *stocks = points
        return ShownStates(
            {
                **dict(zip(self._stock_names, stocks, strict=True)),
                "phase": np.array(self.supplier.names)[phase],
                "event": np.array(self.events)[event],
                "available": self.supplier.available[phase],
                "recovered": event == loops.RECOVERY,
            }
        )

    def is_legal(self, states: ShownStates, units: Floats) -> Flags:
        """Return by state whether the actions can be taken in turn and leave no site empty."""
        stocks = np.array([states[name] for name in self._stock_names], float)
        legal = np.ones(len(states), np.bool_)
        for moved, (giver, taker) in zip(units, self._ends.values(), strict=True):
            stocks[taker] += moved
            legal &= stocks[taker] <= self._capacity[taker]
            if giver >= 0:
                stocks[giver] -= moved
                legal &= stocks[giver] >= 0
            elif giver == _PRIMARY:
                legal &= states.available | (moved == 0)
        return np.asarray(legal & (stocks >= 1).all(axis=0))

    def empty_shelves(self, phase: int) -> list[list[int]]:
        """Return for each site the decision point at which a demand has just emptied it.

        Every other site holds 1 unit.
        """
        stocks = 1 - np.eye(len(self.sites), dtype=np.int64)
        return [[_SITE_EVENTS + site, phase, *stocks[site]] for site in range(len(self.sites))]

    def record(
        self, policy: Policy, state: LoopState, smallest: Floats, horizon: float
    ) -> RunRecord:
        """Return the costs and the figures of a finished run, from the totals in `state`.

        `smallest` has for each action the fewest units above 0 that the policy gave. The record
        also counts each kind of costly event, so that the interval can widen if one was rare.
        """
        uses = {name: ActionUse(state, i, smallest, horizon) for i, name in enumerate(self.actions)}
        sites: dict[str, SiteCosts] = {}
        parts: dict[str, Floats] = {}
        rare_events: dict[str, RareEvents] = {}
        for index, (name, model) in enumerate(self._network.models.items()):
            orders = [uses[f"{name}_{supplier}"] for supplier in SUPPLIERS]
            site = SiteCosts(model, self.supplier, state.totals[:, index], orders, horizon)
            sites[f"{name}_stock"] = site
            parts[f"{name}_holding"] = site.holding
            parts[f"{name}_waste"] = site.waste
            parts[f"{name}_primary"] = site.primary
            parts[f"{name}_secondary"] = site.secondary
            rare_events |= {f"{name} {words}": rare for words, rare in site.rare_events().items()}

        routes = [name for name, (giver, _) in self._ends.items() if giver >= 0]
        fixed_cost, unit_cost = self._network.transfer_fixed_cost, self._network.transfer_unit_cost
        keeping = [site.holding_cost + site.expiry_rate * site.waste_cost for site in self.sites]
        least_demand = min(site.demand_rate for site in self.sites)
        for name in routes:
            parts[name] = uses[name].costs(fixed_cost, unit_cost)
            # A transfer also changes where its units are kept, until they are gone.
            kept = (max(keeping) - min(keeping)) * uses[name].size / 2 / least_demand
            rare_events[f"transfers {name}"] = uses[name].as_rare(fixed_cost, unit_cost + kept)

        doubts = tuple(self.supplier.few_stays(state.entries))
        path = tuple(self._step(*row) for row in loops.path_rows(state, self.events))
        figures = replace(
            figures_of(sites, parts, uses, int(state.clock["count"]), path),
            transfer_cost=sum(float(parts[name].mean()) for name in routes),
            transfer_rate=sum(uses[name].rate for name in routes),
        )
        return RunRecord(Sample(np.sum(list(parts.values()), axis=0), rare_events, doubts), figures)

    def _step(self, time: float, event: str, numbers: list[int]) -> SitesStep:
        """Return a row of the sample path. `numbers` are the phase, the stocks and the units."""
        phase, *counts = numbers
        stocks = dict(zip(self._stock_names, counts[: len(self.sites)], strict=True))
        actions = dict(zip(self.actions, counts[len(self.sites) :], strict=True))
        return SitesStep(time, event, self.supplier.names[phase], stocks, actions)
