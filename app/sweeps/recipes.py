"""How the inputs of a row make a system: the protocol, and the recipe for a model's keys."""

from __future__ import annotations

import datetime
import inspect
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.systems.kinds import SIZE_KEYS, SYSTEM_KEYS, AnySystem, system_from_keys
from qrgap.ctmc.systems.model import Model
from qrgap.ctmc.systems.phases import checked_phases
from qrgap.io.formats.models import means_none, typed_value
from qrgap.io.reading.rows import is_blank
from qrgap.io.reading.values import cell_number, parse_truth, written_sizes
from qrgap.sweeps.columns import R2, RULE
from qrgap.sweeps.identity import fingerprint_of, hashed
from qrgap.sweeps.paths import changed_phases, changed_sites, is_site_path

# The values that a row sets, by key or parameter, or else the reason why they cannot be read.
RowValues = Mapping[str, object] | str

_DEFAULTS = {key: each.default for key, each in inspect.signature(Model).parameters.items()}


class DecimalMark(NamedTuple):
    """How a table's numbers are read."""

    mark: str | None  # None if it is not known.
    point_is_decimal: bool  # Whether "1.500" is 1.5 even then.


class Recipe(Protocol):
    """How a sweep's rows become systems. Each worker process gets a copy.

    A row sets either a model's keys, or the parameters of a *builder*: a user's function that
    returns a system.
    """

    @property
    def built_by(self) -> str | None:
        """The output's built_by cell: the builder or the kind of system. None omits the column."""

    @property
    def base(self) -> Mapping[str, object]:
        """The values that were given for all rows."""

    def read(self, key: str, cell: object, decimal: DecimalMark) -> object:
        """Return the value in a table's filled cell."""

    def cell_of(self, key: str, value: object) -> object:
        """Return a value as the output shows it."""

    def default_cell(self, key: str) -> object:
        """Return what the output shows where a row leaves `key` blank."""

    def system(self, values: Mapping[str, object]) -> AnySystem:
        """Return the system of a row that sets these `values`."""

    def own_rule(self, values: Mapping[str, object]) -> dict[str, Any] | None:
        """Return the Q1, Q2, R1 and R2 that a row gives beside its system, if any."""

    def code_identity(self) -> str | None:
        """Return a hash of the user's code as this process sees it, or None if it has none."""

    def digests(self, grid: Mapping[str, list[object]]) -> dict[str, str | None]:
        """Return hashes of the recipe and the grid, by which a resumed sweep notices a change.

        Each is keyed by the words that name it in a message, such as "base model". None stands for
        something that cannot be hashed.
        """

    def fingerprint(self, values: Mapping[str, object]) -> int | None:
        """Return 64 bits that stand for a row's system and rule, or None if nothing can."""


@dataclass(frozen=True)
class KeyedRecipe:
    """The `Recipe` that sets a row's keys on those of a base, and calls `system_from_keys`."""

    built_by: str | None
    marker: str | None  # A key that every row needs, since it selects the kind: "sites", say.
    base: Mapping[str, Any]
    site_keys: Mapping[str, object]  # The values that single sites of the base set, by column.

    def read(self, key: str, cell: object, decimal: DecimalMark) -> object:
        return typed_cell(key, cell, *decimal)

    def cell_of(self, key: str, value: object) -> object:
        if key in SIZE_KEYS and isinstance(value, Mapping):
            return written_sizes(value)
        if key != "phases" or value is None:
            return value
        return json.dumps([phase.to_dict() for phase in checked_phases(value)], ensure_ascii=False)

    def default_cell(self, key: str) -> object:
        if key == "phases":  # Those of the base are too long to repeat.
            return None
        return self.cell_of(key, self.site_keys.get(key, self.base.get(key)))

    def system(self, values: Mapping[str, object]) -> AnySystem:
        if self.marker is not None and self.marker not in (*self.base, *values):
            raise InputError(f"{self.marker} is missing. Give it a value.")
        own = {
            key: None if means_none(key, value) else value
            for key, value in values.items()
            if key in SYSTEM_KEYS
        }
        keys: dict[str, Any] = {**self.base, **own}
        if in_phases := {key: values[key] for key in values if key.startswith("phases.")}:
            keys["phases"] = changed_phases(keys.get("phases"), in_phases)
        if in_sites := {key: values[key] for key in values if is_site_path(key)}:
            keys["sites"] = changed_sites(keys["sites"], in_sites)
        return system_from_keys(keys)

    def own_rule(self, values: Mapping[str, object]) -> dict[str, Any] | None:
        blank = [key for key in RULE if key not in values]
        # A column of R2 may be filled down with its default.
        if blank and (len(blank) < len(RULE) or values.get(R2)):
            raise InputError(f"the rule lacks {' and '.join(blank)}. Give q1, q2 and r1, or none.")
        return None if blank else {key: values.get(key, 0) for key in (*RULE, R2)}

    def code_identity(self) -> None:
        return None

    # Journals keep these hashes, so they must not vary between releases.

    def digests(self, grid: Mapping[str, list[object]]) -> dict[str, str | None]:
        return {"base model": hashed(sorted(self.base.items())), "grid": hashed(grid)}

    def fingerprint(self, values: Mapping[str, object]) -> int:
        # Keys at their defaults are left out, so that a release may add one.
        keys = [
            (key, int(value) if isinstance(value, float) and value.is_integer() else value)
            for key, value in sorted({**self.base, **values}.items())
            if not is_default(key, value)
        ]
        return fingerprint_of(keys)


def is_default(key: str, value: object) -> bool:
    """Return whether a model with this value is the same as one without the key."""
    return key in _DEFAULTS and bool(value == _DEFAULTS[key])


def keys_in_use(base: Mapping[str, object], keys: Collection[str]) -> set[str]:
    """Return the keys that may differ from their defaults, if rows set these `keys` on `base`."""
    return {*keys, *(key for key, value in base.items() if not is_default(key, value))}


def is_unfilled(cell: object) -> bool:
    """Return whether a key's cell leaves the value to the base."""
    return is_blank(cell) or (isinstance(cell, str) and cell == "NA")  # R writes a blank so.


def typed_cell(key: str, cell: object, mark: str | None, point_is_decimal: bool = False) -> Any:
    """Return the value in a key's cell, or None if it is blank.

    `mark` and `point_is_decimal` are the fields of a `DecimalMark`.
    """
    if is_unfilled(cell):
        return None
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return cell_number(key, cell, mark, point_is_decimal)  # A refusal, whatever the key.
    # In "phases.down.rates.available", that word is the name of a phase.
    if key == "allow_empty" or (
        key.endswith(".available") and not key.endswith(".rates.available")
    ):
        return parse_truth(key, str(cell).removesuffix(".0"))
    if key in ("phases", *SIZE_KEYS):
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
