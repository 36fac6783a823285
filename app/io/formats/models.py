"""Model files, and a system as it is written in other files.

A *system* is anything that qrgap solves, and a *key* is one of its inputs, such as holding_cost.
The key "phases" lists the primary supplier's states, and "sites" the members of a network. A
system's *record* has its keys, or for a user's `System` only an outline of names.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from qrgap.ctmc.inputs.checks import located, shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.record import NEWEST_FILE_VERSION
from qrgap.ctmc.systems.kinds import (
    SIZE_KEYS,
    SYSTEM_KEYS,
    AnySystem,
    KeyedSystem,
    record_of,
    system_from_keys,
)
from qrgap.ctmc.systems.network import UNLIMITED
from qrgap.io.formats.documents import (
    canonical_keys,
    check_format,
    json_keys,
    parse_document,
    read_text,
    write_document,
)
from qrgap.io.reading.values import parse_number, parse_share, parse_sizes, parse_truth, phase_name
from qrgap.io.writing.atomic import FilePath

FORMAT = "qrgap.model"
RESULT_FORMAT = "qrgap.result"
MAX_BYTES = 2**20
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_MAY_BE_NONE = (
    "capacity",
    "lost_sale_cost",
    "fill_rate_target",
    "backorder_cost",
    "orders_in_transit",
)


def means_none(key: str, value: object) -> bool:
    """Return whether `value` is the word that takes an optional key away."""
    word = value.strip().casefold() if isinstance(value, str) else None
    return (key in _MAY_BE_NONE and word == "none") or (key, word) == ("capacity", "unlimited")


def typed_value(key: str, value: object) -> object:
    """Return the value of a model's or a phase's key, reading text as the key requires.

    What cannot be read this way is passed on, for `Model` to refuse.
    """
    if key == "phases" and isinstance(value, str):
        value = _inline_phases(value)
    if key == "phases" and isinstance(value, list):
        return [_typed_phase(number, entry) for number, entry in enumerate(value, 1)]
    if key == "sites" and isinstance(value, list):
        return [_typed_site(number, entry) for number, entry in enumerate(value, 1)]
    if key == "name":
        return str(value) if type(value) is int else value
    if key in ("allow_empty", "available"):
        return parse_truth(key, str(value)) if isinstance(value, str | int) else value
    if key in SIZE_KEYS:
        return parse_sizes(key, value)
    if not isinstance(value, str) or key not in SYSTEM_KEYS:
        return value
    if means_none(key, value):
        return None
    if key == "fill_rate_target":
        return parse_share(key, value)
    return parse_number(key, value)


def _typed_phase(number: int, entry: object) -> object:
    """Return an entry of "phases" with its text read as names, numbers and truth values."""
    if not isinstance(entry, Mapping):
        return entry
    with located(f"Phase {number}"):
        phase = {key: typed_value(key, value) for key, value in canonical_keys(entry).items()}
        if "name" in phase:
            phase["name"] = phase_name(phase["name"])
        if isinstance(rates := phase.get("rates"), Mapping):
            typed_rates: dict[object, object] = {}
            for to, rate in rates.items():
                key = f"the rate to {shown(to)}"
                if (name := phase_name(to)) in typed_rates:
                    raise InputError(f"{key} is given twice. Keep one.")
                typed_rates[name] = parse_number(key, rate) if isinstance(rate, str) else rate
            phase["rates"] = typed_rates
    return phase


def _typed_site(number: int, entry: object) -> object:
    """Return an entry of "sites" with its text read as each key requires."""
    if not isinstance(entry, Mapping):
        return entry
    with located(f"Site {number}"):
        # A site that has None takes the network's capacity.
        return {
            key: UNLIMITED if key == "capacity" and means_none(key, v) else typed_value(key, v)
            for key, v in canonical_keys(entry).items()
        }


def _inline_phases(text: str) -> object:
    """Return the list of phases that a flag or a cell gives as inline TOML or JSON."""
    if not text.lstrip().startswith("["):
        raise InputError(
            f"phases is {shown(text)}. Give a list, such as "
            '[{name = "up", available = true, rates = {down = 9}}, ...], or use a model file.'
        )
    # TOML may quote its keys too, but never puts a colon after one.
    as_json = re.match(r'[\[{\s]*"[^"]*"\s*:', text)
    with located("phases"):
        document = parse_document(f'{{"phases": {text}}}' if as_json else f"phases = {text}")
        if len(document) > 1:
            raise InputError("there are other keys after the list. Give each on its own.")
    return document["phases"]


def _read_document(path: FilePath) -> dict[str, Any]:
    """Return the table in a model file, or say what to do with a file of another kind."""
    if re.search(r"(?i)\.py(:\w+)?$", str(path)):
        raise InputError(
            "it is Python, and a model's keys are needed here. Give a TOML or JSON file, or in "
            "Python import the system or its builder."
        )
    try:
        return parse_document(read_text(path, MAX_BYTES))
    except InputError:
        # Path.is_file would raise on a name that the system refuses.
        if str(path).lower().endswith(_TABLES) and os.path.isfile(str(path)):  # noqa: PTH113
            raise InputError(
                "it is a table, and one model is needed here. Give one row's keys in a TOML or "
                "JSON file or as flags, or solve every row with qrgap sweep."
            ) from None
        raise


def read_model_keys(path: FilePath) -> dict[str, Any]:
    """Return the keys in a model file, or in a saved result, which may not yet make a model."""
    with located(path):
        document = canonical_keys(_read_document(path))
        if is_result := document.get("format") == RESULT_FORMAT:
            check_format(document, RESULT_FORMAT, NEWEST_FILE_VERSION)
        if (is_result or len(document) == 1) and isinstance(document.get("model"), dict):
            document = canonical_keys(document["model"])
        check_format(document, FORMAT, NEWEST_FILE_VERSION)
        return {
            key: typed_value(key, value)
            for key, value in document.items()
            if value is not None or key not in SYSTEM_KEYS
        }


def base_keys(base: object) -> dict[str, Any]:
    """Return the keys of a model, a mapping or a model file. They need not be complete."""
    if isinstance(base, str | os.PathLike):
        return read_model_keys(base)
    if isinstance(base, Mapping):
        keys = canonical_keys({str(key): value for key, value in base.items()})
        for key, value in keys.items():
            is_one = key in ("phases", "sites", *SIZE_KEYS) or isinstance(value, str)
            if isinstance(value, Iterable) and not is_one:
                raise InputError(f"{key} has several values. Give them in vary, or as a DataFrame.")
        return {key: typed_value(key, value) for key, value in keys.items()}
    if base is None:
        return {}
    if not isinstance(base, AnySystem) or (own := record_of(base).keys) is None:
        raise InputError(f"base is {shown(base)}. Give a Model, or the path of a model file.")
    return dict(own)


def load_model(path: FilePath) -> Any:  # A union would fail users' type checks.
    """Read a model from a TOML or JSON file of at most 1 MB, or from a saved JSON result.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Model, PeriodicModel or Network
        A file with a ``review_period`` gives a `PeriodicModel`, and one with ``[[sites]]`` a
        `Network`.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_model(model, "drug.toml")
    >>> qrgap.load_model("drug.toml") == model
    True
    """
    keys = read_model_keys(path)
    with located(path):
        return system_from_keys(keys)


def save_model(model: KeyedSystem, path: FilePath) -> None:
    """Write a model or a network to a ``.toml`` or ``.json`` file.

    Parameters
    ----------
    model : Model, PeriodicModel or Network
    path : str or Path

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_model(model.replace(capacity=20), "fridge.json")
    """
    record = record_of(model)
    if record.keys is None:
        raise InputError(
            "model is a System, whose functions no model file can hold. Keep the Python file that "
            "builds it."
        )
    write_document(path, {"format": FORMAT, "version": record.file_version, **record.keys})


def model_text(system: AnySystem) -> str:
    """Return a system as JSON. Of a `System`, whose parts are functions, that is only its names."""
    record = record_of(system)
    if record.keys is not None:
        return json.dumps(json_keys(record.keys))
    return json.dumps({**record.outline, "actions": list(record.outline["actions"])})
