"""A rule by which sites share stock: a (Q1,Q2,R1) rule for each, and when it borrows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import label, located, shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.numerics.arithmetic import Flags, Integers
from qrgap.ctmc.policy import BindablePolicy, BoundPolicy
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network, checked_network, order_of, stock_of, transfer_of
from qrgap.ctmc.tables.grid import Points
from qrgap.policies.kinds.qr_rule import QRPolicy

_FAR = 2**40  # More than any stock in a box, and small enough to take a percentage of.
_BUYERS = ("primary_buyer", "secondary_buyer")


@dataclass(frozen=True, repr=False)
class SiteRule:
    """One site's part of a `SharingRule`. With only the first five keys, the site goes alone.

    Parameters
    ----------
    site : str
        The site's name.
    q1, q2, r1 : int
    top_up : bool
        As in `QRPolicy`.
    lender_min : int, optional
        It borrows from a site that holds at least this much, 2 or more. By default, never.
    percent : int
        How much of the lender's stock it borrows, from 0 to 100. It always gets at least 1 unit,
        and leaves at least 1.
    borrows_first : bool
        Whether it borrows even while the primary supplier is available.
    primary_buyer, secondary_buyer : str, optional
        Another site, which places its orders with that supplier. The second needs a `lender_min`.

    Examples
    --------
    >>> import qrgap
    >>> qrgap.SiteRule("south", q1=1, q2=70, r1=17, lender_min=3, percent=30).up_to
    18
    """

    site: str
    q1: int
    q2: int
    r1: int
    top_up: bool = True
    lender_min: int | None = None
    percent: int = 50
    borrows_first: bool = False
    primary_buyer: str | None = None
    secondary_buyer: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            site=label("site", self.site).strip(),
            q1=whole("q1", self.q1, 1),
            q2=whole("q2", self.q2, 1),
            r1=whole("r1", self.r1, 0),
            top_up=truth("top_up", self.top_up),
            percent=whole("percent", self.percent, 0),
            borrows_first=truth("borrows_first", self.borrows_first),
        )
        if self.percent > 100:
            raise InputError(f"percent is {self.percent}. Give a whole number from 0 to 100.")
        if self.lender_min is not None:
            vars(self)["lender_min"] = whole("lender_min", self.lender_min, 2)
        for key in _BUYERS:
            if (buyer := getattr(self, key)) is not None:
                buyer = label(key, buyer).strip()
                vars(self)[key] = None if buyer == self.site else buyer
        # A buyer that never lends before it orders again would pile up stock without end.
        for key in ("borrows_first", "secondary_buyer"):
            if getattr(self, key) and self.lender_min is None:
                raise InputError(f"{key} is given, but there is no lender_min. Give one.")

    @property
    def up_to(self) -> int:
        """S = Q1 + R1."""
        return self.q1 + self.r1

    def describe(self) -> list[str]:
        """Return the site's part in words, a clause for each step."""
        extremes = {0: "1 unit", 100: "all but 1 unit"}
        loan = extremes.get(self.percent, f"{self.percent}% of its stock")
        primary = f"at {self.r1:,} or below order up to {self.up_to:,}"
        if self.q1 == 1:
            primary = f"keep stock at {self.up_to:,}"
        elif self.top_up:
            primary += ", and top up on every recovery"
        if self.primary_buyer:
            primary += f", through {self.primary_buyer} where it has the room"
        urgent = f"order {self.q2:,} from the secondary supplier"
        if self.secondary_buyer:
            urgent = f"have {self.secondary_buyer} {urgent}, and borrow {loan}"
        if self.lender_min is not None:
            borrow = f"if a lender holds {self.lender_min:,} or more, borrow {loan}"
            urgent = f"{borrow}, or else {urgent}"
            if self.borrows_first:
                primary += f", but at 0, {borrow} instead"
        return [
            f"{self.site}, while available: {primary}",
            f"{self.site}, at 0 while unavailable: {urgent}",
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults, and `percent` if it is used."""
        keys = {}
        for key in fields(self):
            value = getattr(self, key.name)
            if value != key.default or (key.name == "percent" and self.lender_min is not None):
                keys[key.name] = value
        return keys

    def __repr__(self) -> str:
        return f"SiteRule({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"


@dataclass(frozen=True)
class SharingRule(BindablePolicy, Displayed):
    """A rule for a `Network` that pharmacies could run by telephone.

    After each event, the first of these that applies is done:

    1. A site is at 0, the primary supplier is unavailable or the site `borrows_first`, and the
       best-stocked other site holds `lender_min` or more. It borrows `percent` of that stock.
    2. A site is at 0, and the primary supplier is unavailable. It orders Q2 from the secondary
       supplier. If it has a `secondary_buyer`, that site orders Q2, or as much as fits there, and
       it borrows `percent` of the buyer's new stock.
    3. The primary supplier is available. Each site at R1 or below, or on a recovery with the
       top-up, orders up to Q1 + R1. A `primary_buyer` orders this after its own and sends it on,
       if all of it fits there.

    A loan is rounded to the nearest unit, a half upward. It is at least 1, leaves at least 1, and
    is cut to the borrower's capacity. Among equal lenders, the network's first lends.

    Parameters
    ----------
    sites : sequence of SiteRule
        One for each site.

    Examples
    --------
    >>> import qrgap
    >>> network = qrgap.Network(
    ...     sites=[{"name": "north"}, {"name": "south"}], demand_rate=6, disruption_rate=1,
    ...     recovery_rate=2, holding_cost=1, secondary_fixed_cost=20, transfer_fixed_cost=2)
    >>> rule = qrgap.SharingRule(
    ...     [qrgap.SiteRule(site, 1, 13, 3, lender_min=2) for site in ("north", "south")])
    >>> qrgap.compare(network, [rule], best_qr=False).policies[0].gap < 0.02
    True
    """

    sites: Iterable[SiteRule]  # Kept as a tuple.

    def __post_init__(self) -> None:
        given = self.sites
        listed = tuple(given) if isinstance(given, Iterable) else (given,)
        if not listed or not all(isinstance(each, SiteRule) for each in listed):
            raise InputError(f"sites is {shown(given)}. Give a qrgap.SiteRule for each site.")
        vars(self)["sites"] = listed
        by_site = {}
        for each in listed:
            if each.site in by_site:
                raise InputError(f"The rule has two parts for {shown(each.site)}. Keep one.")
            by_site[each.site] = each
        for each in listed:
            for key in _BUYERS:
                if (buyer := getattr(each, key)) is not None and buyer not in by_site:
                    raise InputError(
                        f"The {key} of {shown(each.site)} is {shown(buyer)}, which is no site of "
                        f"the rule. {suggestion(buyer, by_site)}"
                    )
            if each.primary_buyer and by_site[each.primary_buyer].primary_buyer:
                raise InputError(
                    f"{shown(each.primary_buyer)} is the primary_buyer of {shown(each.site)}, and "
                    "has one itself. Let a buyer place its own orders."
                )

    @property
    def by_site(self) -> dict[str, SiteRule]:
        """Each site's part, by its name."""
        return {each.site: each for each in cast("tuple[SiteRule, ...]", self.sites)}

    def check_fit(self, network: object) -> None:
        """Refuse a rule that `network` does not allow."""
        models = checked_network(network).models
        if set(self.by_site) != set(models):
            raise InputError(
                f"The rule is for the sites {', '.join(map(shown, self.by_site))}, and the network "
                f"has {', '.join(map(shown, models))}. Give a part for each, by the same name."
            )
        for name, own in self.by_site.items():
            buyer = own.secondary_buyer
            with located(f"The site {shown(name)}"):
                QRPolicy(own.q1, 1 if buyer else own.q2, own.r1).check_fit(models[name])
            if buyer and models[buyer].capacity == 1:
                raise InputError(
                    f"{shown(buyer)} has a capacity of 1, so it has nothing to lend. Give "
                    f"{shown(name)} another secondary_buyer, or none."
                )

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        """Return the rule as a function of the network's states, with its highest stocks."""
        network = checked_network(system)
        self.check_fit(network)
        by_site = self.by_site
        rules = {site: by_site[site] for site in network.models}
        capacities = {
            site: min(model.capacity or _FAR, _FAR) for site, model in network.models.items()
        }
        return BoundPolicy(
            lambda points: _SharingActions(rules, capacities, points).decide(),
            highest={stock_of(site): _about_highest(site, rules, capacities) for site in rules},
            surely_reaches=_stock_surely_reached(network, rules, capacities),
        )

    def decisions(self, model: Model) -> Decisions:
        """Refuse, since the rule has no meaning for one site."""
        checked_network(model)
        raise InputError("A sharing rule has no table by stock and phase. Give another policy.")

    def clauses(self) -> list[str]:
        """Return the parts of `describe`."""
        return [clause for own in self.by_site.values() for clause in own.describe()]

    def describe(self) -> str:
        """Return the rule in words."""
        return "; ".join(self.clauses())

    def to_dict(self) -> dict[str, Any]:
        """Return the rule as it is written in a policy file."""
        return {"kind": "sharing", "sites": [own.to_dict() for own in self.by_site.values()]}

    def _card(self) -> Card:
        """Return what is printed for the rule."""
        return Card(heading="The sharing rule", clauses=self.clauses())


def _secondary_lot(rule: SiteRule, capacities: Mapping[str, int]) -> int:
    """Return a site's Q2, cut to the capacity of the site that orders it."""
    return min(rule.q2, capacities[rule.secondary_buyer or rule.site])


def _about_highest(site: str, rules: Mapping[str, SiteRule], capacities: Mapping[str, int]) -> int:
    """Return about the highest stock that `site` reaches, with what it buys for others."""
    own = rules[site]
    for_others = sum(rule.up_to for rule in rules.values() if rule.primary_buyer == site)
    lot = _secondary_lot(own, capacities)
    if own.secondary_buyer:
        lot += min(own.lender_min or 0, lot)
    return max(own.up_to + for_others, lot)


def _stock_surely_reached(
    network: Network, rules: Mapping[str, SiteRule], capacities: Mapping[str, int]
) -> int:
    """Return a stock that some site is sure to reach."""
    stocks = []
    if any(phase.available for phase in network.all_phases):
        stocks += [rule.up_to for rule in rules.values()]
    if not all(phase.available for phase in network.all_phases):
        stocks += [_secondary_lot(rule, capacities) for rule in rules.values()]
    return max(stocks)


class _SharingActions:
    """The three steps of a `SharingRule`, taken in many states at once.

    `rules` are in the network's order. Only the site whose event it was can be at 0.
    """

    def __init__(
        self, rules: Mapping[str, SiteRule], capacities: Mapping[str, int], states: Points
    ) -> None:
        self._rules = rules
        self._capacities = capacities
        self._states = states
        self._stocks = {site: states[stock_of(site)] for site in rules}
        self._units: dict[str, Integers] = {}  # By action.

    def decide(self) -> dict[str, Integers]:
        """Return the units of each action."""
        available = self._states.available
        may_order = available.copy()
        for rule in self._rules.values():
            empty = np.flatnonzero(self._stocks[rule.site] == 0)
            borrows = self._borrow(rule, empty)
            may_order[empty[borrows]] = False
            self._order_secondary(rule, empty[~available[empty] & ~borrows])
        # A buyer's own order comes before those that it places for others.
        for rule in sorted(self._rules.values(), key=lambda rule: rule.primary_buyer is not None):
            self._order_primary(rule, may_order)
        return self._units

    def _borrow(self, rule: SiteRule, empty: Integers) -> Flags:
        """Take step 1 in the states with the indices `empty`. Return in which the site borrows."""
        lenders = [site for site in self._rules if site != rule.site]
        held = np.array([self._stocks[lender][empty] for lender in lenders])
        most, best_stocked = held.max(axis=0), held.argmax(axis=0)
        wants_to = ~self._states.available[empty] | rule.borrows_first
        borrows: Flags = wants_to & (most >= min(rule.lender_min or _FAR, _FAR))
        for number, lender in enumerate(lenders):
            chosen = borrows & (best_stocked == number)
            self._lend(lender, rule, empty[chosen], most[chosen])
        return borrows

    def _order_secondary(self, rule: SiteRule, urgent: Integers) -> None:
        """Take step 2 in the states with the indices `urgent`."""
        buyer = rule.secondary_buyer or rule.site
        held = self._stocks[buyer][urgent]
        lot = np.minimum(min(rule.q2, _FAR), self._capacities[buyer] - held)
        self._column(order_of(buyer, "secondary"))[urgent] = lot
        if rule.secondary_buyer:
            self._lend(buyer, rule, urgent, held + lot)

    def _order_primary(self, rule: SiteRule, may_order: Flags) -> None:
        """Take step 3 for one site, in the states where `may_order` holds."""
        stock = self._stocks[rule.site]
        is_due = stock <= rule.r1
        if rule.top_up:
            is_due |= self._states.recovered
        wanted = np.where(may_order & is_due, np.maximum(rule.up_to - stock, 0), 0)
        buyer = rule.primary_buyer
        if buyer is not None:
            buyers_order = self._column(order_of(buyer, "primary"))
            fits = self._stocks[buyer] + buyers_order + wanted <= self._capacities[buyer]
            sent = np.where(fits, wanted, 0)
            buyers_order += sent
            self._column(transfer_of(buyer, rule.site))[:] += sent
            wanted -= sent
        self._units[order_of(rule.site, "primary")] = wanted

    def _lend(self, lender: str, borrower: SiteRule, states: Integers, held: Integers) -> None:
        """Send the borrower its percentage of the stock `held` by `lender`, in these `states`."""
        rounded = (borrower.percent * held + 50) // 100
        loan = np.minimum(np.clip(rounded, 1, held - 1), self._capacities[borrower.site])
        self._column(transfer_of(lender, borrower.site))[states] = loan

    def _column(self, action: str) -> Integers:
        """Return the units of `action`, to be changed in place. They start at 0."""
        if action not in self._units:
            self._units[action] = np.zeros(len(self._states), np.int64)
        return self._units[action]
