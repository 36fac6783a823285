"""Model files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qrgap.ctmc.checks import shown
from qrgap.ctmc.model import MODEL_KEYS, Model, checked_model
from qrgap.files.atomic import FilePath
from qrgap.files.documents import (
    canonical_keys,
    check_format,
    located,
    parse_document,
    read_text,
    write_document,
)
from qrgap.files.values import parse_number, parse_truth

FORMAT, VERSION = "qrgap.model", 1
MAX_BYTES = 2**20


def typed_value(key: str, value: object, decimal_mark: str | None = None) -> Any:
    """Return the value of a model's or a phase's key, reading text as the key requires.

    What cannot be read this way is passed on, for `Model` to refuse.
    """
    if key == "phases" and isinstance(value, str):
        with located("phases"):
            as_json = value.lstrip("[{ \n").startswith('"')
            value = parse_document(f'{{"phases": {value}}}' if as_json else f"phases = {value}")[
                key
            ]
    if key == "phases" and isinstance(value, list):
        return [_typed_phase(number, entry) for number, entry in enumerate(value, 1)]
    if key == "name":
        return str(value) if type(value) is int else value
    if key in ("allow_empty", "available"):
        return parse_truth(key, str(value)) if isinstance(value, str | int) else value
    if isinstance(value, str) and key in MODEL_KEYS:
        unlimited = key == "capacity" and value.strip().casefold() in ("none", "unlimited")
        return None if unlimited else parse_number(key, value, decimal_mark)
    return value


def _typed_phase(number: int, entry: object) -> object:
    if not isinstance(entry, Mapping):
        return entry
    with located(f"Phase {number}"):
        phase = {key: typed_value(key, value) for key, value in canonical_keys(entry).items()}
        if isinstance(phase.get("rates"), Mapping):
            phase["rates"] = {
                to: parse_number(f"the rate to {shown(to)}", rate)
                if isinstance(rate, str)
                else rate
                for to, rate in phase["rates"].items()
            }
    return phase


def read_model_keys(path: FilePath) -> dict[str, Any]:
    """Return the keys in a model file, or in a saved result, which may not yet make a model."""
    with located(path):
        document = canonical_keys(parse_document(read_text(path, MAX_BYTES)))
        holds_model = len(document) == 1 or document.get("format") == "qrgap.result"
        if holds_model and isinstance(document.get("model"), dict):
            document = canonical_keys(document["model"])
        check_format(document, FORMAT, VERSION)
        return {
            key: typed_value(key, value)
            for key, value in document.items()
            if value is not None or key not in MODEL_KEYS
        }


def load_model(path: FilePath) -> Model:
    """Read a model from a TOML or JSON file of at most 1 MB, or from a saved JSON result."""
    keys = read_model_keys(path)
    with located(path):
        return Model(**keys)


def save_model(model: Model, path: FilePath) -> None:
    """Write a model to a ``.toml`` or ``.json`` file."""
    write_document(path, {"format": FORMAT, "version": VERSION} | checked_model(model).to_dict())
