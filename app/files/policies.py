"""Policy files."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any, TypeVar

from qrgap.ctmc.inputs.checks import shown, suggestion
from qrgap.ctmc.inputs.errors import InputError
from qrgap.files.documents import (
    canonical_keys,
    check_format,
    located,
    parse_document,
    read_text,
    write_document,
)
from qrgap.files.models import RESULT_FORMAT, RESULT_VERSION
from qrgap.policies.paper.methods import MethodResult
from qrgap.policies.qr.rule import QRPolicy
from qrgap.policies.reorder import Reorder, ReorderPolicy
from qrgap.policies.table import Order, TablePolicy
from qrgap.reading.values import canonical_key, parse_number, parse_truth, phase_name
from qrgap.writing.atomic import FilePath

FORMAT, VERSION = "qrgap.policy", 1
MAX_BYTES = 16 * 2**20

Row = TypeVar("Row", QRPolicy, Reorder, Order)
StoredPolicy = QRPolicy | ReorderPolicy | TablePolicy


def _check_keys(table: dict[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {shown(key)}. {suggestion(key, known)}")
    for key in known:
        if key not in table and key != "top_up":
            raise InputError(f"{key} is missing. Give it a value.")


def _typed(key: str, value: object) -> Any:
    if key == "top_up" and isinstance(value, str | int):
        return parse_truth(key, str(value))
    if key in ("phase", "supplier"):
        return phase_name(value)
    return parse_number(key, value) if isinstance(value, str) else value


def _build(kind: type[Row], entry: object) -> Row:
    keys = [field.name for field in dataclasses.fields(kind)]
    if not isinstance(entry, dict):
        raise InputError(f"it is {shown(entry)}. Give a table with {', '.join(keys)}.")
    table = canonical_keys(entry)
    table = {key: value for key, value in table.items() if value is not None or key not in keys}
    _check_keys(table, keys)
    return kind(**{key: _typed(key, value) for key, value in table.items()})


def _rows(kind: type[Row], document: dict[str, Any], key: str) -> list[Row]:
    _check_keys(document, [key])
    if not isinstance(document[key], list):
        raise InputError(f"{key} is {shown(document[key])}. Give a list of tables.")
    rows = []
    for number, entry in enumerate(document[key], 1):
        with located(f"{key}, entry {number}"):
            rows.append(_build(kind, entry))
    return rows


def policy_from_dict(table: dict[str, Any]) -> StoredPolicy:
    """Return the policy that `table`, as written by a policy's `to_dict`, describes."""
    document = canonical_keys(table)
    check_format(document, FORMAT, VERSION)
    kind = document.pop("kind", None)
    match canonical_key(str(kind)):
        case "qr":
            return _build(QRPolicy, document)
        case "reorder":
            return ReorderPolicy(_rows(Reorder, document, "rules"))
        case "table":
            return TablePolicy(_rows(Order, document, "orders"))
    raise InputError(
        f"kind is {'missing' if kind is None else shown(kind)}. A policy file has the kind "
        '"qr", "reorder" or "table". To get one to edit, use qrgap solve --save-policy.'
    )


def load_policy(path: FilePath) -> StoredPolicy:
    """Read a policy from a TOML or JSON file, or the optimal policy from a saved JSON result.

    It can be priced in any model that it fits.
    """
    with located(path):
        document = parse_document(read_text(path, MAX_BYTES))
        if document.get("format") == RESULT_FORMAT:
            check_format(document, RESULT_FORMAT, RESULT_VERSION)
            optimal = document.get("optimal")
            if not (isinstance(optimal, dict) and isinstance(optimal.get("policy"), dict)):
                raise InputError(
                    "the result holds no optimal policy. Run qrgap solve --json again."
                )
            document = optimal["policy"]
        return policy_from_dict(document)


def save_policy(policy: StoredPolicy | MethodResult, path: FilePath) -> None:
    """Write a policy to a ``.toml`` or ``.json`` file that can be edited by hand."""
    if isinstance(policy, MethodResult):
        policy = policy.policy
    if not isinstance(policy, StoredPolicy):
        raise InputError(
            f"policy is {shown(policy)}. Give a QRPolicy, ReorderPolicy or TablePolicy, "
            "such as qrgap.solve(model).policy."
        )
    write_document(path, {"format": FORMAT, "version": VERSION} | policy.to_dict())
