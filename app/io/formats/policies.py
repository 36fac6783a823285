"""Policy files: TOML or JSON, with a "kind" that says which class of policy the keys describe."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from qrgap.ctmc.inputs.checks import located, shown, suggestion
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.record import NEWEST_FILE_VERSION
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.io.formats.documents import (
    DOCUMENT_EXTENSIONS,
    canonical_keys,
    check_extension,
    check_format,
    parse_document,
    read_text,
    to_json,
)
from qrgap.io.formats.models import RESULT_FORMAT
from qrgap.io.reading.values import canonical_key, parse_number, parse_truth, phase_name
from qrgap.io.writing.atomic import FilePath, write_text
from qrgap.mdp.engines import engine_for
from qrgap.policies.kinds.functions import FunctionPolicy
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.kinds.reorder import Reorder, ReorderPolicy
from qrgap.policies.kinds.sharing_rule import SharingRule, SiteRule
from qrgap.policies.kinds.states import StatePolicy
from qrgap.policies.kinds.table import Order, TablePolicy
from qrgap.policies.named import Wanted, is_maker, resolve
from qrgap.policies.paper.methods import MethodResult

FORMAT = "qrgap.policy"
MAX_BYTES = 16 * 2**20

# A dataclass that one table of keys describes.
Row = TypeVar("Row", QRPolicy, Reorder, Order, SiteRule)
StoredPolicy = QRPolicy | ReorderPolicy | TablePolicy | StatePolicy | SharingRule


def _file_version(keys: Mapping[str, Any]) -> int:
    """Return the first version of a policy file that can hold a policy with these keys."""
    if keys["kind"] == "qr":
        return 1 if keys.get("r2", 0) == 0 and keys["r1"] >= 0 else 2
    return 1 if keys["kind"] in ("reorder", "table") else 2


def _check_keys(
    table: Mapping[str, object], known: Collection[str], optional: Collection[str] = ()
) -> None:
    """Refuse a key that is not `known`, and a missing one that is not `optional`."""
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {shown(key)}. {suggestion(key, known)}")
    for key in known:
        if key not in table and key not in optional:
            raise InputError(f"{key} is missing. Give it a value.")


def _typed(key: str, value: object) -> Any:
    """Return the value of a policy's key, reading text as the key requires."""
    if key in ("top_up", "borrows_first") and isinstance(value, str | int):
        return parse_truth(key, str(value))
    if key == "site" or key.endswith("_buyer"):
        return str(value) if type(value) is int else value
    if key in ("phase", "supplier"):
        return phase_name(value)
    return parse_number(key, value) if isinstance(value, str) else value


def _build(kind: type[Row], entry: object) -> Row:
    """Return the rule or the row of the class `kind` whose fields a table gives."""
    keys = [field.name for field in dataclasses.fields(kind)]
    if not isinstance(entry, dict):
        raise InputError(f"it is {shown(entry)}. Give a table with {', '.join(keys)}.")
    table = canonical_keys(entry)
    table = {key: value for key, value in table.items() if value is not None or key not in keys}
    optional = [f.name for f in dataclasses.fields(kind) if f.default is not dataclasses.MISSING]
    _check_keys(table, keys, optional)
    return kind(**{key: _typed(key, value) for key, value in table.items()})


def _rows(kind: type[Row], document: dict[str, Any], key: str) -> list[Row]:
    """Return the rows of the class `kind` that are listed under a document's only `key`."""
    _check_keys(document, [key])
    if not isinstance(document[key], list):
        raise InputError(f"{key} is {shown(document[key])}. Give a list of tables.")
    rows = []
    for number, entry in enumerate(document[key], 1):
        with located(f"{key}, entry {number}"):
            rows.append(_build(kind, entry))
    return rows


def _column(name: str, values: object, is_text: bool) -> list[Any]:
    """Return a column of whole numbers or, if `is_text`, of names."""
    if not isinstance(values, list):
        raise InputError(f"{shown(name)} is {shown(values)}. Give a list, with a value per row.")
    # An array of text gives every row the room of the longest.
    if is_text and len(values) * max((len(str(v)) for v in values), default=0) > 4 * MAX_BYTES:
        raise LimitError(f"{shown(name)} has a very long name. Check that it is the right file.")
    column = []
    for row, value in enumerate(values, 1):
        if type(value) is not int and not (is_text and isinstance(value, str)):
            place = f"{shown(name)}, row {row}"
            value = parse_number(place, value) if isinstance(value, str) else value
            if is_text or type(value) not in (int, float) or value % 1:
                wanted = "a name" if is_text else "a whole number"
                raise InputError(f"{place} is {shown(value)}. Give {wanted}.")
        column.append(str(value) if is_text else value)
    return column


def _state_policy(document: dict[str, Any]) -> StatePolicy:
    """Return the `StatePolicy` in `document`. The names of its columns are kept as written."""
    events = document.get("events")
    _check_keys({"events": None} | document, ["states", "actions", "events"])
    parts: dict[str, dict[str, list[Any]]] = {"states": {}, "actions": {}}
    for key, columns in parts.items():
        if not isinstance(document[key], dict):
            raise InputError(f"{key} is {shown(document[key])}. Give a table of lists, by name.")
        for name, values in document[key].items():
            # Only a Model's phases have names.
            is_phase = (key, name) == ("states", "phase") and isinstance(values, list)
            is_text = is_phase and any(isinstance(value, str) for value in values)
            with located(key):
                column = _column(name, values, is_text)
            columns[name] = list(map(phase_name, column)) if is_text else column
    return StatePolicy(**parts, events=None if events is None else _column("events", events, True))


def policy_from_dict(table: dict[str, Any]) -> StoredPolicy:
    """Return the policy that `table`, as written by a policy's `to_dict`, describes."""
    document = canonical_keys(table)
    check_format(document, FORMAT, NEWEST_FILE_VERSION)
    kind = document.pop("kind", None)
    match canonical_key(str(kind)):
        case "qr":
            return _build(QRPolicy, document)
        case "reorder":
            return ReorderPolicy(_rows(Reorder, document, "rules"))
        case "table":
            return TablePolicy(_rows(Order, document, "orders"))
        case "states":
            return _state_policy(document)
        case "sharing":
            return SharingRule(_rows(SiteRule, document, "sites"))
    raise InputError(
        f"kind is {'missing' if kind is None else shown(kind)}. A policy file has the kind "
        '"qr", "reorder", "table", "states" or "sharing". To get one to edit, use qrgap solve '
        "--save-policy."
    )


def load_policy(path: FilePath) -> StoredPolicy:
    """Read a policy from a TOML or JSON file, or the optimal policy from a saved JSON result.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    QRPolicy, ReorderPolicy, TablePolicy, StatePolicy or SharingRule
        It can be evaluated in any model that it fits.

    Examples
    --------
    >>> import qrgap
    >>> qrgap.save_policy(qrgap.QRPolicy(q1=5, q2=20, r1=3), "rule.toml")
    >>> print(qrgap.load_policy("rule.toml"))
    (5, 20, 3)
    """
    with located(path):
        document = parse_document(read_text(path, MAX_BYTES))
        if document.get("format") == RESULT_FORMAT:
            check_format(document, RESULT_FORMAT, NEWEST_FILE_VERSION)
            optimal = document.get("optimal")
            if not (isinstance(optimal, dict) and isinstance(optimal.get("policy"), dict)):
                raise InputError(
                    "the result holds no optimal policy. Write it with qrgap solve --save-policy."
                )
            document = optimal["policy"]
        return policy_from_dict(document)


def _storable(policy: object, model: AnySystem | None) -> StoredPolicy:
    """Return `policy` in a form that a file can hold, checked to fit any `model`."""
    given: Any = policy
    if model is None and (isinstance(policy, str | FunctionPolicy) or is_maker(policy)):
        raise InputError(
            "A function or a name is saved as what it does in one model. Give that model too, as "
            "in save_policy(policy, path, model)."
        )
    if model is not None:
        given = resolve(model, given)
        if isinstance(given, FunctionPolicy):
            given = given.to_table(model)
        elif isinstance(given, StoredPolicy):
            engine_for(model).run(given)
    if isinstance(given, MethodResult):
        given = given.policy
    if not isinstance(given, StoredPolicy):
        raise InputError(
            f"policy is {shown(policy)}. Give a QRPolicy, ReorderPolicy, TablePolicy, "
            "StatePolicy or SharingRule, such as qrgap.solve(model).policy."
        )
    return given


def save_policy(policy: Wanted, path: FilePath, model: AnySystem | None = None) -> None:
    """Write a policy to a file that can be edited by hand.

    Parameters
    ----------
    policy : policy, name or function
        A `FunctionPolicy` is saved as the table of what it does in the states that it reaches.
    path : str or Path
        Its extension is ``.toml`` or ``.json``.
    model : Model, PeriodicModel, Network or System, optional
        Needed for a `FunctionPolicy`, a name such as "best-qr", or a function from model to policy.
        Any other policy is checked to fit it.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> qrgap.save_policy("best-qr", "rule.toml", model)
    """
    import tomli_w

    is_toml = check_extension(path, DOCUMENT_EXTENSIONS) == ".toml"
    keys = _storable(policy, model).to_dict()
    document = {"format": FORMAT, "version": _file_version(keys)} | keys
    text = tomli_w.dumps(document) if is_toml else to_json(document)
    if not is_toml and len(text.encode()) > MAX_BYTES:
        text = json.dumps(document, ensure_ascii=False, separators=(",", ":")) + "\n"
    if len(text.encode()) > MAX_BYTES:
        raise LimitError(
            f"{path}: the policy would pass the limit of {MAX_BYTES // 2**20} MB for its file. "
            + ("Save it as .json, which is smaller." if is_toml else "Save its to_frame() instead.")
        )
    write_text(path, text)
