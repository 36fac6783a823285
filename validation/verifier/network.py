"""Sites that can send each other stock. A state is each site's stock, and then the phase.

Why a finite box stands for all states. A site is *open* if it has room above its last stock N in W.
There the box goes on to the *boundary* N + 1, where W is flat, and a state's *image* has each stock
cut down to the box. A state is *high* if its stocks add up to more than the least such N. The lower
bound is for a system with one more choice: after its actions it may *jump* from a high state to any
other, for a transfer's fixed cost, and its unit cost on each rise. Give a real state the value W if
no stock is above its N, and else the least V of its image, which is at most that image's W.

- Two decisions in a row gain nothing: orders merge, an order can go before a jump, and between high
  states one jump does the work of any transfers and jumps, for no more.
- A real decision that touches the boundary or what is beyond it is high after its orders. Orders
  that are no larger, and a jump if it transfers, take the image of its start to that of its end. So
  no real decision, plus the value of its end, beats the least V of its start's image.
- A demand or an expiry at a site above N leads to a high state, whose every choice the image before
  it can match. So it adds 0 or more to b, and the boundary leaves it out. Any other event leads to
  the same image as on the boundary, and the cost rate is no lower than there.

W stands for the relative values of the states, and `extent` for the range of each variable among
the states that have one. V is the cost of the actions after an event, plus the W where they end. A
state's drift b is its cost rate plus the expected rate of change from W to V, and the least b over
the *box* of states is the lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from fractions import Fraction
from functools import partial
from itertools import permutations, product
from typing import NamedTuple

from qrgap.validation.verifier.core import (
    MAX_BOX,
    Event,
    ExactAction,
    ExactSystem,
    Extent,
    NotProved,
    Policy,
    State,
    common_denominator,
    minimize_over_actions,
    scaled,
    take_actions,
)
from qrgap.validation.verifier.model_keys import SUPPLIERS, ExactModel
from qrgap.validation.verifier.reading import (
    Json,
    Malformed,
    expect,
    read_amount,
    read_by_name,
    read_flag,
    read_list,
    read_table,
    read_text,
    read_whole,
    without_repeats,
)

MAX_SITES = 5
SITE_KEYS = (
    "demand_rate holding_cost secondary_fixed_cost primary_fixed_cost secondary_unit_cost "
    "expiry_rate waste_cost capacity"
)
NETWORK_KEYS = "name disruption_rate recovery_rate phases transfer_fixed_cost transfer_unit_cost"
SITE_RULE_KEYS = "top_up lender_min percent borrows_first primary_buyer secondary_buyer"


class StatedSiteRule(NamedTuple):
    """One site's part of a sharing rule."""

    q1: int
    q2: int
    r1: int
    top_up: bool
    lender_min: int | None  # The least stock of a site from which it borrows. None is never.
    percent: int  # The share of the lender's stock that it borrows.
    borrows_first: bool  # Whether it borrows even if the primary supplier is available.
    primary_buyer: int  # The index of the site that orders for it, which may be its own.
    secondary_buyer: int


class ExactNetwork(ExactSystem):
    """The network under a certificate's key "model", in exact arithmetic.

    Rates and costs are held times `scale`, which makes them whole. A *phase* is a state of the
    primary supplier. `keeping` is each site's cost rate per unit in stock, and a site's `premium`
    is its cost per unit from the secondary supplier, which is always available.
    """

    def __init__(self, entry: Json) -> None:
        keys = read_table("model", entry, "sites", f"{SITE_KEYS} {NETWORK_KEYS}")
        read_site = partial(read_table, required="name", optional=SITE_KEYS)
        sites = read_list("sites", keys.pop("sites"), read_site)
        expect(2 <= len(sites) <= MAX_SITES, "the number of sites", len(sites), f"2 to {MAX_SITES}")
        transfer_costs = [
            Fraction(read_amount(key, keys.pop(key, 0)))
            for key in ("transfer_fixed_cost", "transfer_unit_cost")
        ]
        for site in sites:
            if site.get("capacity") == "unlimited":
                site["capacity"] = None
        self.sites = [ExactModel(keys | site) for site in sites]
        self.names = [site["name"] for site in sites]
        self.supply = self.sites[0]  # All sites have the same phases.
        phases = list(self.supply.rates)
        self.variables = [*(f"{name}_stock" for name in self.names), "phase"]
        self.labels = {"phase": phases}
        self.starts = [(*[1] * len(sites), e) for e in range(len(phases))]
        self.available = list(self.supply.available.values())
        self.capacities = [site.capacity or math.inf for site in self.sites]
        self.site_events = [(f"{name} demand", f"{name} expiry") for name in self.names]
        self.event_names = ["phase change", "recovery"]
        self.event_names += [name for pair in self.site_events for name in pair]

        numbers = transfer_costs + [q for each in self.supply.rates.values() for q in each.values()]
        for m in self.sites:
            numbers += m.keeping, m.expiry, m.premium, *m.fixed.values(), *m.demand.values()
        self.scale = common_denominator(numbers)
        exact = partial(scaled, unit=self.scale)
        self.transfer_fixed, self.transfer_unit = map(exact, transfer_costs)
        self.keeping = [exact(m.keeping) for m in self.sites]
        # By phase and site: the rate of demand, and that at which one unit expires.
        self.rates = [[(exact(m.demand[e]), exact(m.expiry)) for m in self.sites] for e in phases]
        self.changes = self.supply.phase_changes(self.scale)
        self.actions = []
        for i, (name, m) in enumerate(zip(self.names, self.sites, strict=True)):
            primary, secondary = exact(m.fixed["primary"]), exact(m.fixed["secondary"])
            self.actions += [
                self.move(f"{name}_primary", None, i, primary, 0, needs_supply=True),
                self.move(f"{name}_secondary", None, i, secondary, exact(m.premium)),
            ]
        # Any series of transfers is matched, for no more, by one in which no site gives and takes.
        # Such transfers can be made in any order.
        for (i, giver), (j, taker) in permutations(enumerate(self.names), 2):
            name = f"{giver}_to_{taker}"
            self.actions.append(self.move(name, i, j, self.transfer_fixed, self.transfer_unit))
        if len({action.name for action in self.actions}) < len(self.actions):
            raise Malformed("the sites' names give two actions the same name")

    def move(
        self,
        name: str,
        giver: int | None,
        taker: int | None,
        fixed: int,
        unit_cost: int,
        needs_supply: bool = False,
    ) -> ExactAction:
        """Return the action that moves units from one site to another. None is the outside."""
        step = [0] * len(self.variables)
        if giver is not None:
            step[giver] = -1
        if taker is not None:
            step[taker] = 1

        def fixed_cost(state: State) -> int | None:
            return None if needs_supply and not self.available[state[-1]] else fixed

        return ExactAction(name, tuple(step), fixed_cost, unit_cost)

    def check_assumptions(self) -> None:
        """Raise NotProved unless demand goes on for ever, so that any first stock is used up."""
        self.supply.check_demand()

    def rests(self, state: State) -> bool:
        """Return whether time may pass in the state: only if every site has stock."""
        return min(state[:-1]) >= 1

    def cost_rate(self, state: State) -> int:
        return sum(cost * x for cost, x in zip(self.keeping, state, strict=False))

    def events(self, state: State, skipped_sites: Collection[int] = ()) -> Iterator[Event]:
        """Yield each event's name, rate, cost and next state, but none of `skipped_sites`."""
        for i, (demand, expiry) in enumerate(self.rates[state[-1]]):
            for name, rate in zip(self.site_events[i], (demand, expiry * state[i]), strict=True):
                if rate and i not in skipped_sites:
                    yield name, rate, 0, (*state[:i], state[i] - 1, *state[i + 1 :])
        for name, rate, new_phase in self.changes[state[-1]]:
            yield name, rate, 0, (*state[:-1], new_phase)

    def fits(self, action: ExactAction, state: State, n: int) -> bool:
        """Return whether each stock is from 0 to its capacity, before and after n steps."""
        sites = zip(state, action.step, self.capacities, strict=False)
        return all(0 <= x <= most and 0 <= x + n * change <= most for x, change, most in sites)

    # The sharing rule.

    def read_sharing_rule(self, entry: Json) -> Policy:
        """Return the policy of a sharing rule in the file."""
        read_part = partial(read_table, required="site q1 q2 r1", optional=SITE_RULE_KEYS)
        given = read_list("sites", read_table("a rule", entry, "kind sites")["sites"], read_part)
        names = [read_text("site", part["site"]) for part in given]
        parts = without_repeats("a rule", names, given, "site")
        rules = list(map(self.read_site_rule, read_by_name("a rule's sites", parts, self.names)))
        return lambda state, event: take_actions(self, state, self.share(rules, state, event))

    def read_site_rule(self, part: dict[str, Json]) -> StatedSiteRule:
        buyers = [part.get(f"{supplier}_buyer", part["site"]) for supplier in SUPPLIERS]
        for name in buyers:
            expect(name in self.names, "a buyer", name, "a site")
        return StatedSiteRule(
            read_whole("q1", part["q1"], 1),
            read_whole("q2", part["q2"], 1),
            read_whole("r1", part["r1"], 0),
            read_flag("top_up", part.get("top_up", True)),
            read_whole("lender_min", part["lender_min"], 2) if "lender_min" in part else None,
            read_whole("percent", part.get("percent", 50), 0),
            read_flag("borrows_first", part.get("borrows_first", False)),
            *map(self.names.index, buyers),
        )

    def share(self, rules: list[StatedSiteRule], state: State, event: str) -> list[int]:
        """Return the units of each of `actions` that the sites' `rules` take after `event`.

        A site at 0 borrows from the best-stocked site if its rule allows. Failing that, in a
        shortage its secondary buyer orders Q2, and lends to it if that is another site. If nobody
        borrows and the primary supplier is available, each site at R1 or below, or with `top_up`
        on a recovery, orders up to Q1 + R1, through its primary buyer if that has the room.
        """
        stocks, available, sites = list(state[:-1]), self.available[state[-1]], range(len(rules))
        primary, secondary = [0] * len(rules), [0] * len(rules)
        sent = dict.fromkeys(permutations(sites, 2), 0)  # By giver and taker.
        borrows = False
        if 0 in stocks:
            empty, lender = stocks.index(0), stocks.index(max(stocks))
            rule = rules[empty]
            can_lend = rule.lender_min is not None and stocks[lender] >= rule.lender_min
            borrows = can_lend and (rule.borrows_first or not available)
            if not borrows and not available:
                lender = rule.secondary_buyer
                secondary[lender] = int(min(rule.q2, self.capacities[lender] - stocks[lender]))
                stocks[lender] += secondary[lender]
            if (borrows or not available) and lender != empty:
                loan = max((rule.percent * stocks[lender] + 50) // 100, 1)
                sent[lender, empty] = int(min(loan, stocks[lender] - 1, self.capacities[empty]))
        if available and not borrows:
            # The sites that buy for themselves come first.
            for i in sorted(sites, key=lambda i: rules[i].primary_buyer != i):
                rule = rules[i]
                if stocks[i] <= rule.r1 or (rule.top_up and event == "recovery"):
                    buyer, units = rule.primary_buyer, max(rule.q1 + rule.r1 - stocks[i], 0)
                    has_room = stocks[buyer] + primary[buyer] + units <= self.capacities[buyer]
                    if buyer != i and has_room:
                        sent[buyer, i] = units
                    primary[buyer if sent.get((buyer, i)) else i] += units
        orders = [units for pair in zip(primary, secondary, strict=True) for units in pair]
        return orders + list(sent.values())

    # The box.

    def box(self, extent: Extent) -> Iterable[State]:
        """Return the box, and note the N of each open site for the methods below."""
        lasts = (max(last, 1) for _, last in extent[:-1])
        self.open_sites = {i: last for i, last in enumerate(lasts) if last < self.capacities[i]}
        tops = [
            self.open_sites[i] + 1 if i in self.open_sites else int(capacity)
            for i, capacity in enumerate(self.capacities)
        ]
        if math.prod(top + 1 for top in tops) > MAX_BOX:
            raise NotProved(f"the proof would need more than {MAX_BOX:,} states")
        recurring = map(self.labels["phase"].index, self.supply.recurring)
        return product(*(range(top + 1) for top in tops), recurring)

    def valued_state(self, state: State, extent: Extent) -> State:
        """Return the state in the file whose W this has: each open site's stock is cut to N."""
        return tuple(min(x, self.open_sites.get(i, x)) for i, x in enumerate(state))

    def end_values(
        self, box: Collection[State], w: dict[State, int], unit: int
    ) -> dict[State, int]:
        """Return the value of ending the actions in each state: W, or a jump's if that is less.

        `w` and the result are held times `unit`, which makes them whole numbers.
        """
        least, sites = min(self.open_sites.values(), default=math.inf), range(len(self.sites))
        high = {state for state in box if sum(state[:-1]) > least}
        # With the rises first, the way between two high states passes only high ones.
        steps = [self.move("rise", None, i, 0, self.transfer_unit) for i in sites]
        steps += [self.move("fall", i, None, 0, 0) for i in sites]
        landings = {state: w[state] for state in high if state in w}
        minimize_over_actions(steps, high, landings, unit)
        jumps = ((state, self.transfer_fixed * unit + value) for state, value in landings.items())
        return w | {state: min(value, w.get(state, value)) for state, value in jumps}

    def box_events(self, state: State) -> Iterable[Event]:
        """Return the events, without the demands and expiries of a site on the boundary."""
        return self.events(state, [i for i, last in self.open_sites.items() if state[i] > last])
