"""TOML and JSON documents, as editors on any system save them."""

from __future__ import annotations

import io
import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.io.reading.text import as_text
from qrgap.io.reading.values import canonical_key, read_float
from qrgap.io.writing.atomic import FilePath, write_text

DOCUMENT_EXTENSIONS = (".toml", ".json")
ROW_EXTENSIONS = (".csv", ".tsv", ".xlsx")
TABLE_EXTENSIONS = (*ROW_EXTENSIONS, ".tex")
FIGURE_EXTENSIONS = (".svg", ".png", ".pdf")

# Text copied from a web page or a chat brings these with it.
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u3000]")
_FENCE = re.compile(r"\A(\s*)```\w*(\n.*\n)```\Z", re.DOTALL)  # Markdown's code fence.
# tomllib takes time and memory quadratic in the parts of a dotted key: gigabytes for 100 kB.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}""")
_TOO_DEEP = "it is nested too deeply. Check that it is the right file."
# A pattern in the line at fault, and its remedy.
_HINTS = (
    (r"[“”‘’]", 'Use straight quotes (").'),
    (r"^\w+\s*=\s*\{?\s*\d+\s*[:=]", "Write a table, such as {1 = 0.6, 3 = 0.4}."),
    (r"(?i)fill.?rate.*\d\s*%", 'Write a share as 0.95, or in quotes as "95%".'),
    (r"[=:]\s*[+-]?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"[=:]\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false, in lower case."),
    (r"[=:]\s*\.\d", "Put a 0 before the decimal point."),
    (r"[=:]\s*[\d.]+\s*[A-Za-df-z/%]", "Give a plain number, with no unit or formula."),
)


def _check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path is of type {type(path).__name__}. Give a file's name, as text or a Path."
        )


def read_text(path: FilePath, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, without a byte-order mark."""
    _check_path(path)
    if not str(path):
        raise InputError("the file's name is empty. Give the name of a file.")
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read: {reason}. Check its name.") from None
    if len(data) > limit:
        raise LimitError(
            f"the file is larger than the limit of {limit // 2**20} MB. "
            "Check that it is the right one."
        )
    return as_text(io.BytesIO(data)).read().lstrip("\ufeff")


def _unique(pairs: Iterable[tuple[str, object]]) -> dict[str, object]:
    """Return the pairs as a table, or refuse a key that is given twice."""
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {shown(key)} is given twice. Keep one.")
        table[key] = value
    return table


def canonical_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return `table` with its keys, but not those of inner tables, in their usual spelling."""
    return _unique((canonical_key(key), value) for key, value in table.items())


def parse_document(text: str) -> dict[str, Any]:
    """Return the table in `text`, which is JSON if it opens with a bracket and TOML otherwise."""
    text = _FENCE.sub(r"\1\2", re.sub(r"\r+\n?", "\n", text).rstrip())
    if not text:
        raise InputError("it is empty. Write the keys in it, or check that it is the right file.")
    is_json = re.match(r"\s*(\{|/[/*]|\[\s*[{\]\d])", text) is not None
    if not is_json and _DEEP_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        if is_json:
            document = json.loads(text, object_pairs_hook=_unique, parse_float=read_float)
        else:
            document = tomllib.loads(text, parse_float=read_float)
    except InputError:
        raise
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        if _ODD_SPACE.search(text):
            return parse_document(_ODD_SPACE.sub(" ", text))
        raise InputError(_syntax_message(text, str(error), is_json)) from None
    if not isinstance(document, dict):
        raise InputError("it holds a list. Give one table of keys, between { and }.")
    return document


def _syntax_message(text: str, reason: str, is_json: bool) -> str:
    """Return the refusal of a parser's error, with the line at fault and its likely remedy."""
    found, lines = re.search(r"line (\d+)", reason), text.split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1].strip() if found else lines[-1].strip()
    usual = (
        'Write {"key": value, ...}, with no comment and no comma after the last value.'
        if is_json
        else 'Write each key once, as key = value, with text in quotes and comments after "#".'
    )
    remedy = next((hint for pattern, hint in _HINTS if re.search(pattern, line[:200])), usual)
    return f"not valid {'JSON' if is_json else 'TOML'} at {shown(line)}: {reason[:200]}. {remedy}"


def check_format(document: dict[str, object], name: str, newest: int) -> None:
    """Take the format's name and version out of `document`. A hand-written one may omit them.

    Refuse a format other than `name`, and a version past `newest`.
    """
    found, version = document.pop("format", name), document.pop("version", newest)
    if found != name:
        raise InputError(f"its format is {shown(found)}. Give a {name} file here.")
    known = range(1, newest + 1)
    if isinstance(version, bool) or version not in [*known, *map(str, known)]:
        raise InputError(
            f"its version is {shown(version)}, and this qrgap reads {name} up to version "
            f"{newest}. Upgrade qrgap."
        )


def json_keys(keys: Mapping[str, object]) -> dict[str, Any]:
    """Return a system's keys with "inf" for any infinite value, for which JSON has no number."""
    return {key: _json_value(value) for key, value in keys.items()}


def _json_value(value: object) -> object:
    """Return `value` with each infinite number in it as text, at any depth."""
    if isinstance(value, Mapping):
        return json_keys(value)
    if isinstance(value, list):
        return [_json_value(each) for each in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def to_json(document: object) -> str:
    """Return JSON at full precision. A number that is not finite raises, and is never written."""
    return json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def check_extension(path: FilePath, known: Iterable[str]) -> str:
    """Return the lower-case extension of `path`, which must be one of `known`."""
    _check_path(path)
    extension, listed = Path(path).suffix.lower(), list(known)
    if extension not in listed:
        raise InputError(
            f"{path}: the format is chosen by the extension. End the name with "
            f"{', '.join(listed[:-1])}{' or ' if listed[:-1] else ''}{listed[-1]}."
        )
    return extension


def write_document(path: FilePath, document: dict[str, Any]) -> None:
    """Write a table of keys as TOML or JSON, by the extension of `path`."""
    import tomli_w

    is_toml = check_extension(path, DOCUMENT_EXTENSIONS) == ".toml"
    write_text(path, tomli_w.dumps(document) if is_toml else to_json(json_keys(document)))
