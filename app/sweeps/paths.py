"""Paths, by which a sweep reaches into the lists of a model.

A *key* is an input of a model. The path "sites.south.demand_rate" is a key of one *site* in a
*network* of places that share stock. "phases.up.rates.down" is a rate of one *phase*, or state of
the supplier. The *base* has the keys that all rows share, and *flags* are keys given as options.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.network import NETWORK_KEYS, SITE_KEYS, UNLIMITED, check_key
from qrgap.ctmc.systems.phases import checked_phases
from qrgap.io.formats.models import means_none
from qrgap.io.reading.model_tables import key_of
from qrgap.io.reading.values import canonical_key
from qrgap.sweeps.columns import R2, RULE

Sites = Sequence[Mapping[str, Any]]

_START = "sites."
_SITE_VALUES = tuple(key for key in SITE_KEYS if key != "name")
_NEEDED = "demand_rate", "holding_cost", "secondary_fixed_cost"


def is_site_path(key: str) -> bool:
    return key.startswith(_START)


def path_of(site: Mapping[str, object], key: str) -> str:
    """Return the path to one key of a site."""
    return f"{_START}{site['name']}.{key}"


def _site_and_key(path: str) -> tuple[str, str]:
    """Return a path's site and its key. The name may hold dots, and the key has none."""
    name, _, last = path.removeprefix(_START).rpartition(".")
    return name.strip(), key_of(last) or last


def site_path(path: str, sites: Sites) -> tuple[str, int, str]:
    """Return a path's usual spelling, its site's index and its key."""
    (name, key), names = _site_and_key(path), [site["name"] for site in sites]
    with located(shown(path)):
        if not name:
            raise InputError(f"give a site and a key, as in {path_of(sites[0], 'demand_rate')}.")
        if name.casefold() not in (folded := [each.casefold() for each in names]):
            raise InputError(f"no site is named {shown(name)}. {suggestion(name, names)}")
        check_key(key, _SITE_VALUES)
    index = folded.index(name.casefold())
    return path_of(sites[index], key), index, key


def sites_named(keys: Iterable[str | None]) -> list[dict[str, str]]:
    """Return the sites that a table's paths name, if there are enough to make a network."""
    names: dict[str, str] = {}
    for name, key in (_site_and_key(key) for key in keys if key and is_site_path(key)):
        if name and key in _SITE_VALUES:
            names.setdefault(name.casefold(), name)
    return [{"name": name} for name in names.values()] if len(names) > 1 else []


def by_path(sites: Sites) -> dict[str, object]:
    """Return the sites' own keys by path. A site with none gets a blank, so that it is named."""
    return {
        path_of(site, key): site.get(key)
        for site in sites
        for key in [key for key in site if key != "name"] or ["demand_rate"]
    }


def check_network(base: Mapping[str, Any], keys: Collection[str]) -> None:
    """Refuse what would fail in every row, given the `keys` that the rows set."""
    for key in (*base, *(key for key in keys if "." not in key)):
        if key in (*RULE, R2):
            raise InputError(
                f"{key} is part of one site's rule, and the model has several sites. Remove it, "
                "and give a sharing rule as a policy."
            )
        check_key(key, NETWORK_KEYS)
    for site in base["sites"]:
        for key in _NEEDED:
            if key not in (*site, *base, *keys) and path_of(site, key) not in keys:
                raise InputError(
                    f"the site {shown(site['name'])} has no {key}. Give one for all sites, or give "
                    f"{path_of(site, key)}."
                )


def overridden(sites: Sites, keys: Collection[str], flags: Iterable[str]) -> Iterator[str]:
    """Yield a remark on each shared key that some sites override. Refuse one that all override."""
    for key in dict.fromkeys((*keys, *flags)):
        if key not in _SITE_VALUES:
            continue
        if all(key in site for site in sites):
            raise InputError(
                f"every site has its own {key}, so one for all sites would change nothing. Give a "
                f"path such as {path_of(sites[0], key)}."
            )
        if own := [shown(site["name"]) for site in sites if key in site]:
            yield f"{key} does not reach the sites that have their own: {', '.join(own)}."


def phase_path(path: str, phases: Sequence[Mapping[str, Any]]) -> tuple[str, int, str, str | None]:
    """Return a path's usual spelling, its phase's index, its key and, for a rate, the target.

    A name may hold dots, so the path is matched against those that exist, and not split.
    """
    known = []
    for index, phase in enumerate(phases):
        start = f"phases.{phase['name']}"
        if canonical_key(path).startswith(canonical_key(f"{start}.")):
            known += [(f"{start}.{key}", index, key, "") for key in ("demand_rate", "available")]
            targets = (other["name"] for other in phases if other is not phase)
            known += [(f"{start}.rates.{to}", index, "rates", to) for to in targets]
    exact = [entry for entry in known if entry[0] == path]
    matches = exact or [entry for entry in known if canonical_key(entry[0]) == canonical_key(path)]
    if len(matches) > 1:
        raise InputError(f"{shown(path)} fits several phases. Give them more distinct names.")
    if not matches:
        choices = [entry[0] for entry in known] or [f"phases.{p['name']}" for p in phases]
        raise InputError(f"{shown(path)} is no key of the phases. {suggestion(path, choices)}")
    spelling, index, key, to = matches[0]
    return spelling, index, key, to or None


def phase_tables(phases: object, path: str) -> list[dict[str, Any]]:
    """Return a fresh copy of a model's phases, for `path` to change."""
    if phases is None:
        raise InputError(
            f"{shown(path)} needs a model with phases. Give one as the base, or use "
            "disruption_rate and recovery_rate."
        )
    return [phase.to_dict() for phase in checked_phases(phases)]


def changed_phases(phases: object, values: Mapping[str, object]) -> list[dict[str, Any]]:
    """Return a copy of a model's phases, with the `values` of some paths into them."""
    tables = phase_tables(phases, next(iter(values)))
    for path, value in values.items():
        _, index, key, target = phase_path(path, tables)
        if target is None:
            tables[index][key] = value
        else:
            tables[index][key][target] = value
    return tables


def changed_sites(sites: Sites, values: Mapping[str, object]) -> Sites:
    """Return a copy of a network's sites, with the `values` of some paths into them."""
    tables = [dict(site) for site in sites]
    for path, value in values.items():
        _, index, key = site_path(path, tables)
        tables[index][key] = UNLIMITED if means_none(key, value) else value
    return tables
