"""A sweep's networks, whose sites' keys are named by paths such as sites.south.demand_rate."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.network import NETWORK_KEYS, SITE_KEYS, TRANSFER_KEYS, Network, check_key
from qrgap.io.reading.model_tables import RULE_KEYS, key_of

_START = "sites."
_NEEDED = "demand_rate", "holding_cost", "secondary_fixed_cost"
Sites = Sequence[Mapping[str, Any]]


def is_site_path(key: str) -> bool:
    return key.startswith(_START)


def needs_sites(key: str | None) -> bool:
    """Return whether only a network has this key."""
    return key is not None and (is_site_path(key) or key in TRANSFER_KEYS)


def path_of(site: Mapping[str, Any], key: str) -> str:
    return f"{_START}{site['name']}.{key}"


def _parts(path: str) -> tuple[str, str]:
    """Return a path's site and its key. The name may hold dots, and the key has none."""
    name, _, last = path.removeprefix(_START).rpartition(".")
    return name.strip(), key_of(last) or last


def site_path(path: str, sites: Sites) -> tuple[str, int, str]:
    """Return a path's usual spelling, its site's index and its key."""
    (name, key), names = _parts(path), [site["name"] for site in sites]
    with located(shown(path)):
        if not name:
            raise InputError(f"give a site and a key, as in {path_of(sites[0], 'demand_rate')}.")
        if name.casefold() not in (folded := [each.casefold() for each in names]):
            raise InputError(f"no site is named {shown(name)}. {suggestion(name, names)}")
        check_key(key, SITE_KEYS[1:])
    index = folded.index(name.casefold())
    return path_of(sites[index], key), index, key


def sites_named(keys: Iterable[str | None]) -> list[dict[str, str]]:
    """Return the sites that a table's paths name, if there are enough to make a network."""
    names: dict[str, str] = {}
    for name, key in (_parts(key) for key in keys if key and is_site_path(key)):
        if name and key in SITE_KEYS[1:]:
            names.setdefault(name.casefold(), name)
    return [{"name": name} for name in names.values()] * (len(names) > 1)


def by_path(sites: Sites) -> dict[str, Any]:
    """Return the sites' own keys. One with none has a blank, so that a row still names it."""
    return {
        path_of(site, key): site.get(key)
        for site in sites
        for key in [key for key in site if key != "name"] or ["demand_rate"]
    }


def rows_of_models(models: Sequence[Model | Network | Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return a list of models, or of networks that have the same sites, as a table's rows."""
    rows = [dict(each) if isinstance(each, Mapping) else each.to_dict() for each in models]
    sites: list[Sites] = [
        Network(**row).to_dict()["sites"] if "sites" in row else [] for row in rows
    ]
    if len({frozenset(site["name"] for site in own) for own in sites}) > 1:
        raise InputError(
            "The models differ in their sites, and a sweep's rows share their columns. Give every "
            "network the same sites, by name, or sweep each kind on its own."
        )
    return [
        {key: value for key, value in row.items() if key != "sites"} | by_path(own)
        for row, own in zip(rows, sites, strict=True)
    ]


def check_network(base: Mapping[str, Any], keys: Collection[str]) -> None:
    """Refuse what would fail in every row, given the `keys` that the rows set."""
    for key in (*base, *(key for key in keys if "." not in key)):
        if key in (*RULE_KEYS, "r2"):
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
    """Yield a remark on each key for all sites that misses some. Refuse one that misses all."""
    for key in dict.fromkeys((*keys, *flags)):
        if key not in SITE_KEYS[1:]:
            continue
        if all(key in site for site in sites):
            raise InputError(
                f"every site has its own {key}, so one for all sites would change nothing. Give a "
                f"path such as {path_of(sites[0], key)}."
            )
        if own := [shown(site["name"]) for site in sites if key in site]:
            yield f"{key} does not reach the sites that have their own: {', '.join(own)}."
