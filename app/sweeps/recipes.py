"""From a row's cells to its model and its own rule."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.kinds import system_from_keys
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.ctmc.systems.network import (
    NETWORK_KEYS,
    SITE_KEYS,
    TRANSFER_KEYS,
    UNLIMITED,
    Network,
    check_key,
)
from qrgap.ctmc.systems.phases import checked_phases
from qrgap.io.formats.models import means_none, typed_value
from qrgap.io.reading.model_tables import RULE_KEYS, key_of
from qrgap.io.reading.rows import is_blank
from qrgap.io.reading.values import canonical_key, cell_number, parse_truth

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


def is_unfilled(cell: object) -> bool:
    """Return whether a key's cell leaves the value to the base."""
    return is_blank(cell) or (isinstance(cell, str) and cell == "NA")  # R writes a blank so.


def typed_cell(key: str, cell: object, mark: str | None, point_is_decimal: bool = False) -> Any:
    """Return the value of a key's cell, or None if it is blank. `mark` is the decimal one."""
    if is_unfilled(cell):
        return None
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return cell_number(key, cell, mark, point_is_decimal)  # A refusal, whatever the key.
    # In "phases.down.rates.available", that word is the name of a phase.
    if key == "allow_empty" or (
        key.endswith(".available") and not key.endswith(".rates.available")
    ):
        return parse_truth(key, str(cell).removesuffix(".0"))
    if key in ("phases", "demand_sizes"):
        return typed_value(key, cell)
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\u200b", "").strip().removeprefix("'")
    if text.startswith("="):
        raise InputError(
            f"{key} is the formula {shown(text)}, with no saved result. Open the file in a "
            "spreadsheet and save it, or type the number."
        )
    if means_none(key.rpartition(".")[2] if is_site_path(key) else key, text):
        return text.casefold()
    if key == "fill_rate_target":
        return typed_value(key, text)
    return cell_number(key, cell, mark, point_is_decimal)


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


def model_of(base: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
    """Return `base` with a row's filled values: a `Model`, or with sites a `Network`."""
    known = (*MODEL_KEYS, *TRANSFER_KEYS)
    own = {k: None if means_none(k, v) else v for k, v in values.items() if k in known}
    keys = {**base, **own}
    if paths := [key for key in values if key.startswith("phases.")]:
        phases = keys["phases"] = phase_tables(keys.get("phases"), paths[0])
        for path in paths:
            _, index, key, to = phase_path(path, phases)
            (phases[index] if to is None else phases[index][key])[to or key] = values[path]
    if paths := list(filter(is_site_path, values)):
        sites = keys["sites"] = [dict(site) for site in keys["sites"]]
        for path in paths:
            _, index, key = site_path(path, sites)
            sites[index][key] = UNLIMITED if means_none(key, values[path]) else values[path]
    return system_from_keys(keys)


def rule_of(values: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return a row's Q1, Q2, R1 and R2, if it has a rule."""
    blank = [key for key in RULE_KEYS if key not in values]
    # A column of R2 may be filled down with its default.
    if blank and (len(blank) < len(RULE_KEYS) or values.get("r2")):
        raise InputError(f"the rule lacks {' and '.join(blank)}. Give q1, q2 and r1, or none.")
    return None if blank else {key: values.get(key, 0) for key in (*RULE_KEYS, "r2")}
