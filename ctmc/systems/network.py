"""The keys of several sites that share one supplier's phases, and can send each other stock.

A *key* is a named input, such as `holding_cost`, and a *phase* is a state of the primary supplier.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, cast

from qrgap.ctmc.inputs.checks import FrozenMapping, amount, label, located, positive, shown, whole
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.keys import explaining_keys, key_advice
from qrgap.ctmc.inputs.limits import MAX_SITES
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.model_keys import MODEL_KEYS, means_no_supplier
from qrgap.ctmc.systems.phases import Phase, checked_phases

UNLIMITED = "unlimited"
COMMON_KEYS = ("disruption_rate", "recovery_rate", "phases", "cv_up", "cv_down")
TRANSFER_KEYS = ("transfer_fixed_cost", "transfer_unit_cost")


def check_key(key: str, known: tuple[str, ...]) -> None:
    """Refuse a key that is not among those `known` to a site or to a network."""
    if key in known:
        return
    if key in (*COMMON_KEYS, *TRANSFER_KEYS):
        raise InputError(
            f"{key} is common to all sites, so one site cannot have its own. Give it once, at the "
            "top: in a TOML file, above the first [[sites]]."
        )
    if key in MODEL_KEYS:
        raise InputError(
            f"{key} is not modelled for several sites. There orders arrive at once, in any size, "
            "single demands are always served, and no site rests empty. Remove the key."
        )
    raise InputError(f"Unknown key {shown(key)}. {key_advice(key, known)}")


def _check_keys(keys: Mapping[str, object], known: tuple[str, ...]) -> None:
    """Refuse an unknown key, and the lack of the first, which alone is required."""
    for key in keys:
        check_key(key, known)
    if keys.get(known[0]) is None:
        raise InputError(f"{known[0]} is missing. Give it a value.")


def _given(keys: Site | Network) -> dict[str, Any]:
    """Return the fields that differ from their defaults."""
    return {f.name: v for f in fields(keys) if (v := getattr(keys, f.name)) != f.default}


def _repr_of(keys: Site | Network) -> str:
    return f"{type(keys).__name__}({', '.join(f'{k}={v!r}' for k, v in _given(keys).items())})"


def _check_amounts(keys: Site | Network) -> None:
    """Check each rate and cost, and store it as a float."""
    for key, value in vars(keys).items():
        if key == "secondary_fixed_cost" and means_no_supplier(value):
            raise InputError(
                "secondary_fixed_cost is inf, but with several sites each has a secondary "
                "supplier. Give a finite cost."
            )
        if key.endswith(("_rate", "_cost")) and value is not None:
            vars(keys)[key] = amount(key, value)


@explaining_keys(_check_keys)
@dataclass(frozen=True, kw_only=True, repr=False)
class Site:
    """One place that holds stock in a `Network`. A key that is left out is the network's.

    Parameters
    ----------
    name : str
        Unique in the network. The site "north" has the variable ``north_stock``.
    demand_rate, holding_cost, secondary_fixed_cost, primary_fixed_cost : float, optional
    secondary_unit_cost, expiry_rate, waste_cost : float, optional
        As in `Model`.
    capacity : int or "unlimited", optional
        The most that it may hold, after the orders and after each transfer.

    Examples
    --------
    >>> import qrgap
    >>> qrgap.Site(name="south", demand_rate=48)
    Site(name='south', demand_rate=48.0)
    """

    name: str
    demand_rate: float | None = None
    holding_cost: float | None = None
    secondary_fixed_cost: float | None = None
    primary_fixed_cost: float | None = None
    secondary_unit_cost: float | None = None
    capacity: int | str | None = None
    expiry_rate: float | None = None
    waste_cost: float | None = None

    def __post_init__(self) -> None:
        _check_keys(vars(self), SITE_KEYS)
        name = vars(self)["name"] = label("name", self.name).strip()
        if not name:
            raise InputError('name is empty. Give the site one, such as "north".')
        if name.startswith("_"):
            raise InputError(f'name is {shown(self.name)}. Give one that does not start with "_".')
        _check_amounts(self)
        if self.capacity is not None and self.capacity != UNLIMITED:
            vars(self)["capacity"] = whole("capacity", self.capacity, 1)

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that the site sets for itself, as plain data."""
        return _given(self)

    def __repr__(self) -> str:
        return _repr_of(self)


SITE_KEYS = tuple(field.name for field in fields(Site))


@explaining_keys(_check_keys)
@dataclass(frozen=True, kw_only=True, repr=False)
class Network:
    """Several sites that stock one item, and can send it to each other.

    The primary supplier is available to all sites or to none. After each event every site may
    order, and then stock may move at once between any two. Every site rests at 1 or more.

    Parameters
    ----------
    sites : sequence of Site or of mappings
        Two or more. Two are the aim, and three solve where they fit the limit on states.
    transfer_fixed_cost, transfer_unit_cost : float
        Per transfer, and per unit that is moved.
    disruption_rate, recovery_rate, phases, cv_up, cv_down
        The supplier's phases, as in `Model`. No phase may have its own demand rate.
    demand_rate, holding_cost, secondary_fixed_cost, primary_fixed_cost : float, optional
    secondary_unit_cost, capacity, expiry_rate, waste_cost : optional
        As in `Model`, for each site that does not give its own.
    name : str, optional
        A label.

    Attributes
    ----------
    models : mapping of str to Model
        Each site on its own, by name.
    all_phases, phase_names, transient_phases
        As in `Model`.

    Raises
    ------
    InputError
        If there is one site, two have the same name, or a key is missing, unknown or out of range.

    Examples
    --------
    >>> import qrgap
    >>> network = qrgap.Network(
    ...     sites=[qrgap.Site(name="north", demand_rate=12), qrgap.Site(name="south")],
    ...     demand_rate=4, disruption_rate=1, recovery_rate=2, holding_cost=1,
    ...     secondary_fixed_cost=20, transfer_fixed_cost=2)
    >>> alone = sum(qrgap.solve(model).cost for model in network.models.values())
    >>> qrgap.solve(network).cost < alone
    True
    """

    sites: Iterable[Site | Mapping[str, Any]]  # Kept as a tuple of Site.
    transfer_fixed_cost: float = 0.0
    transfer_unit_cost: float = 0.0
    demand_rate: float | None = None
    disruption_rate: float | None = None
    recovery_rate: float | None = None
    holding_cost: float | None = None
    secondary_fixed_cost: float | None = None
    primary_fixed_cost: float = 0.0
    secondary_unit_cost: float = 0.0
    capacity: int | None = None
    expiry_rate: float = 0.0
    waste_cost: float = 0.0
    phases: Iterable[Phase | Mapping[str, Any]] | None = None  # Kept as a tuple of Phase.
    cv_up: float = 1.0
    cv_down: float = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        _check_keys(vars(self), NETWORK_KEYS)
        for key in (*TRANSFER_KEYS, "primary_fixed_cost", "secondary_unit_cost"):
            amount(key, getattr(self, key))  # These have no None.
        _check_amounts(self)
        vars(self).update(
            sites=checked_sites(self.sites),
            capacity=None if self.capacity is None else whole("capacity", self.capacity, 1),
            phases=None if self.phases is None else checked_phases(self.phases),
            cv_up=positive("cv_up", self.cv_up),
            cv_down=positive("cv_down", self.cv_down),
            name=None if self.name is None else label("name", self.name),
        )
        # A fault in the common keys is no one site's.
        supply = Model(demand_rate=1, holding_cost=1, secondary_fixed_cost=1, **self._common)
        for phase in supply.all_phases:
            if phase.demand_rate is not None:
                raise InputError(
                    f"The phase {shown(phase.name)} has a demand_rate, and demand by phase is not "
                    "modelled for several sites. Remove it."
                )
        self._check_names()

    @property
    def _common(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in COMMON_KEYS}

    @cached_property
    def models(self) -> Mapping[str, Model]:
        models, defaults = {}, {key: getattr(self, key) for key in SITE_KEYS} | self._common
        for site in cast("tuple[Site, ...]", self.sites):
            keys = defaults | site.to_dict()
            with located(f"The site {shown(site.name)}"):
                models[site.name] = Model(
                    **keys | {"capacity": None} if _has_unlimited_capacity(site) else keys
                )
        return FrozenMapping(models)

    @property
    def routes(self) -> list[tuple[str, str]]:
        """Each giving and taking site, in the order in which transfers are offered."""
        return list(itertools.permutations(self.models, 2))

    @property
    def all_phases(self) -> tuple[Phase, ...]:
        return next(iter(self.models.values())).all_phases

    @property
    def phase_names(self) -> tuple[str, ...]:
        return next(iter(self.models.values())).phase_names

    @property
    def transient_phases(self) -> tuple[str, ...]:
        return next(iter(self.models.values())).transient_phases

    def _check_names(self) -> None:
        """Refuse names of sites that would give two actions the same name."""
        actions = [order_of(site, by) for site in self.models for by in ("primary", "secondary")]
        actions += [transfer_of(*route) for route in self.routes]
        for action in actions:
            if actions.count(action) > 1:
                raise InputError(
                    f"The sites' names give two actions the name {shown(action)}. Rename a site."
                )

    def to_dict(self) -> dict[str, Any]:
        """Return the keys as plain data, so that ``Network(**network.to_dict()) == network``."""
        keys = _given(self)
        if self.phases is not None:
            keys["phases"] = [phase.to_dict() for phase in self.all_phases]
        sites = [site.to_dict() for site in keys.pop("sites")]
        return keys | {"sites": sites}

    def replace(self, /, **changes: Any) -> Network:
        """Return a copy with some keys changed, checked afresh. A site's own keys stay."""
        return Network(**{key: getattr(self, key) for key in NETWORK_KEYS} | changes)

    def __repr__(self) -> str:
        return _repr_of(self)


NETWORK_KEYS = tuple(field.name for field in fields(Network))


def checked_network(model: object) -> Network:
    """Return `model` if it is a network, for what has no meaning at one site."""
    if not isinstance(model, Network):
        raise InputError("A sharing rule is for several sites. Give a model that has sites.")
    return model


def stock_of(site: str) -> str:
    """Return the name of a site's variable."""
    return f"{site}_stock"


def order_of(site: str, supplier: str) -> str:
    """Return the name of the action by which a site orders."""
    return f"{site}_{supplier}"


def transfer_of(giver: str, taker: str) -> str:
    """Return the name of the action by which stock moves."""
    return f"{giver}_to_{taker}"


def _has_unlimited_capacity(site: Site) -> bool:
    return site.capacity == UNLIMITED


def checked_sites(given: object) -> tuple[Site, ...]:
    """Return the sites, which have distinct names."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(
            f"sites is {shown(given)}. Give a list of sites, each with a name: in a TOML file, a "
            "[[sites]] table for each."
        )
    entries, sites = list(itertools.islice(given, MAX_SITES + 1)), {}
    if len(entries) < 2:
        raise InputError(
            f"sites has {'only one' if entries else 'no'} site. Give two or more, or for one site "
            "give its keys as a plain model, with no sites."
        )
    if len(entries) > MAX_SITES:
        raise LimitError(
            f"sites has more than {MAX_SITES} sites, which is the limit, and even four seldom fit "
            "the limit on states. Merge sites that are close together."
        )
    for number, entry in enumerate(entries, 1):
        with located(f"Site {number}"):
            if not isinstance(entry, Site | Mapping):
                raise InputError(f'it is {shown(entry)}. Give its keys, as in {{name = "north"}}.')
            site = entry if isinstance(entry, Site) else Site(**{str(k): entry[k] for k in entry})
        if (key := site.name.casefold()) in sites:
            raise InputError(f"Two sites are named {shown(site.name)}. Rename one.")
        sites[key] = site
    return tuple(sites.values())
