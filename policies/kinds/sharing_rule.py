"""A rule by which sites share stock: a (Q1,Q2,R1) rule for each, and when it borrows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from qrgap.ctmc.decisions import Decisions
from qrgap.ctmc.display import Card, Displayed
from qrgap.ctmc.inputs.checks import label, located, shown, suggestion, truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.policy import BindablePolicy, BoundPolicy
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import Network, checked_network, order_of, stock_of, transfer_of
from qrgap.policies.kinds.qr_rule import QRPolicy

_FAR = 2**40  # More than any stock in a box.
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
        name, lot = self.site, f"{self.percent}% of its stock"
        lot = {0: "1 unit", 100: "all but 1 unit"}.get(self.percent, lot)
        primary = f"at {self.r1:,} or below order up to {self.up_to:,}"
        if self.q1 == 1:
            primary = f"keep stock at {self.up_to:,}"
        elif self.top_up:
            primary += ", and top up on every recovery"
        if self.primary_buyer:
            primary += f", through {self.primary_buyer} where it has the room"
        urgent = f"order {self.q2:,} from the secondary supplier"
        if self.secondary_buyer:
            urgent = f"have {self.secondary_buyer} {urgent}, and borrow {lot}"
        if self.lender_min is not None:
            borrow = f"if a lender holds {self.lender_min:,} or more, borrow {lot}"
            urgent = f"{borrow}, or else {urgent}"
            primary = f"{primary}, but at 0, {borrow} instead" if self.borrows_first else primary
        return [f"{name}, while available: {primary}", f"{name}, at 0 while unavailable: {urgent}"]

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults, and `percent` if it is used."""
        uses = self.lender_min is not None
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {f.name: v for f, v in values if v != f.default or (uses and f.name == "percent")}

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
        given: Any = self.sites
        listed = tuple(given) if isinstance(given, Iterable) else (given,)
        if not listed or not all(isinstance(each, SiteRule) for each in listed):
            raise InputError(f"sites is {shown(given)}. Give a qrgap.SiteRule for each site.")
        vars(self)["sites"], by_site = listed, {}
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

    def chooser_among(self, network: Network) -> Callable[[Any], Mapping[str, Any]]:
        """Return the rule as a function of the states of `network`."""
        self.check_fit(network)
        rules = {name: self.by_site[name] for name in network.models}
        room = {name: min(model.capacity or _FAR, _FAR) for name, model in network.models.items()}

        return lambda s: _decide(rules, room, s)

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        network = checked_network(system)
        choose = self.chooser_among(network)
        has_available = any(phase.available for phase in network.all_phases)
        has_unavailable = not all(phase.available for phase in network.all_phases)
        highest, surely_reaches = {}, 0
        for name, own in self.by_site.items():
            lot = min(own.q2, network.models[own.secondary_buyer or name].capacity or _FAR, _FAR)
            if has_available:
                surely_reaches = max(surely_reaches, own.up_to)
            if has_unavailable:
                surely_reaches = max(surely_reaches, lot)
            if own.secondary_buyer:
                lot += min(own.lender_min or 0, lot)
            bought = sum(each.up_to for each in self.by_site.values() if each.primary_buyer == name)
            highest[stock_of(name)] = max(own.up_to + bought, lot)
        return BoundPolicy(choose, highest=highest, surely_reaches=surely_reaches)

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
        return Card(heading="The sharing rule", clauses=self.clauses())


def _decide(rules: Mapping[str, SiteRule], room: Mapping[str, int], s: Any) -> dict[str, Any]:
    """Return each action's units. Only the site whose event it was can be at 0."""
    stocks, available = {name: s[stock_of(name)] for name in rules}, s.available
    units: dict[str, Any] = {}

    def column(action: str) -> Any:
        if action not in units:
            units[action] = np.zeros(len(s), np.int64)
        return units[action]

    def lend(lender: str, own: SiteRule, where: Any, held: Any) -> None:
        loan = np.clip((own.percent * held + 50) // 100, 1, held - 1)
        column(transfer_of(lender, own.site))[where] = np.minimum(loan, room[own.site])

    ordering = available.copy()
    for name, own in rules.items():
        empty = np.flatnonzero(stocks[name] == 0)
        others = [other for other in rules if other != name]
        held = np.array([stocks[other][empty] for other in others])
        most, best, out = held.max(axis=0), held.argmax(axis=0), ~available[empty]
        borrows = (out | own.borrows_first) & (most >= min(own.lender_min or _FAR, _FAR))
        ordering[empty[borrows]] = False
        for number, lender in enumerate(others):
            chosen = borrows & (best == number)
            lend(lender, own, empty[chosen], most[chosen])
        urgent, buyer = empty[out & ~borrows], own.secondary_buyer or name
        lot = np.minimum(min(own.q2, _FAR), room[buyer] - stocks[buyer][urgent])
        column(order_of(buyer, "secondary"))[urgent] = lot
        if own.secondary_buyer:
            lend(buyer, own, urgent, stocks[buyer][urgent] + lot)
    for name in sorted(rules, key=lambda name: rules[name].primary_buyer is not None):
        own, stock = rules[name], stocks[name]
        due = (stock <= own.r1) | s.recovered if own.top_up else stock <= own.r1
        wanted = np.maximum(own.up_to - stock, 0) * (ordering & due)
        if (agent := own.primary_buyer) is not None:
            placed = column(order_of(agent, "primary"))
            sent = wanted * (stocks[agent] + placed + wanted <= room[agent])
            placed += sent
            column(transfer_of(agent, name))[:] += sent
            wanted -= sent
        units[order_of(name, "primary")] = wanted
    return units
