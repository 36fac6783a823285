"""A table of models: which column holds which key, and which rows may be no model.

A *key* is an input of a model, such as holding_cost. The columns q1, q2, r1 and r2 give a rule.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from qrgap.ctmc.inputs.checks import suggestion
from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.inputs.keys import key_advice
from qrgap.ctmc.systems.kinds import KEYED_KINDS
from qrgap.ctmc.systems.model_keys import MODEL_KEYS
from qrgap.io.reading.rows import Notify, Schema, cell_at, filled, is_blank
from qrgap.io.reading.tabular import FRAME_PLACE, RowNotices, Table, load_table, table_of_frame
from qrgap.io.reading.text import FilePath
from qrgap.io.reading.totals import point_out_totals
from qrgap.io.reading.values import SYMBOLS, canonical_key

if TYPE_CHECKING:
    import pandas as pd

RULE_KEYS = ("q1", "q2", "r1")
# A model's name changes no result, so that column is left as it is.
KEYS = (*(key for key in MODEL_KEYS if key != "name"), *RULE_KEYS, "r2")
# qrgap 0.1 did not read columns with these names, so a sweep says when it reads them.
LATER_KEYS = (*MODEL_KEYS[MODEL_KEYS.index("name") + 1 :], "r2")
# The keys of every kind of system, in the order of a sweep's columns. Sites have paths.
ALL_KEYS = tuple(
    key
    for key in dict.fromkeys((*KEYS, *(key for kind in KEYED_KINDS for key in kind.keys)))
    if key not in ("name", "sites")
)

_SPELLINGS = {key.replace("_", ""): key for key in ALL_KEYS} | SYMBOLS
# Headers are worded more loosely than keys. Each pattern has a wording that `key_advice` knows.
_WORDINGS = {
    "fee$": "cost",
    "^(regular|main|primary)(supplier)?": "primary",
    "^(backup|emergency|secondary)(supplier)?": "secondary",
    "^(secondary|unit|price)*(premium|markup|surcharge).*": "premium",
    "^(wastage|expiry)cost": "disposalcost",
    "^(annual|yearly)?(demand|usage|consumption)$": "annualdemand",
}
# "Primary lead time (days)" needs more than a new name, since the rates may be per year.
_TIMES = {key.replace("_", ""): key for key in KEYS if key.endswith("_time")}
# Advice that only names the key that was meant.
_SAME_AS = re.compile(r'(?:Give it as|Did you mean) "(?!\w+_time")(\w+)"')
_PATH = re.compile(r"\s*(phases|sites)\s*\.", re.IGNORECASE)
_BRACKETED = re.compile(r"([^(\[]+)[(\[]([^)\]]+)[)\]]\s*")
_LONGEST = 300  # The most letters of a header that are looked at.


def too_many_rows(subject: str, most: int) -> LimitError:
    """Return the refusal of a sweep that is past the limit."""
    return LimitError(f"{subject}, and the limit is {most:,} rows. Split the sweep.")


def _squeezed(text: str) -> str:
    """Return a header in lower case, without spaces and punctuation."""
    return re.sub(r"""[_.:*#'"\u00ad\u200b\ufeff\u2010-\u2015]""", "", canonical_key(text))


def key_of(header: object) -> str | None:
    """Return the key that a header names, or a path such as sites.south.demand_rate, or None."""
    if not isinstance(header, str) or len(header) > _LONGEST:
        return None
    if path := _PATH.match(header):
        return f"{path[1].lower()}." + header[path.end() :].strip()
    # "Demand rate (λ)" says one thing twice. "Recovery rate (days)" may be no rate at all.
    both = _BRACKETED.fullmatch(header)
    keys = {_SPELLINGS.get(_squeezed(part)) for part in (both.groups() if both else [header])}
    return keys.pop() if len(keys) == 1 else None


def _stem(header: str) -> str:
    """Return a header without its unit and punctuation."""
    return _squeezed(re.split(r"[(\[,/]", header[:_LONGEST])[0])


def _advice(header: str) -> str:
    """Return what to do about a header such as "Lead time", or "" if there is no advice."""
    stem = _stem(header)
    for loose, usual in _WORDINGS.items():
        stem = re.sub(loose, usual, stem)
    if stem in _TIMES:
        return f"To use it, give it in the unit of the rates and rename it {_TIMES[stem]}."
    advice = key_advice(stem, MODEL_KEYS)
    return "" if advice == suggestion(stem, MODEL_KEYS) else advice


def column_advice(header: str) -> str:
    """Return what to do about a column that no renaming would make a key, or else ""."""
    advice = _advice(header)
    return "" if _SAME_AS.match(advice) else advice.removesuffix(" Remove the key.")


def resembled_key(header: str, keys: Iterable[str]) -> str | None:
    """Return the one of `keys` that a header was probably meant to be."""
    spellings = {text: key for key in keys for text in _SPELLINGS if _SPELLINGS[text] == key}
    if advice := _advice(header):
        same = _SAME_AS.match(advice)
        return same[1] if same and same[1] in spellings.values() else None
    plain = _stem(header)
    words = [text for text in spellings if len(text) > 4]
    near = [
        *([plain] if plain in spellings else []),
        *difflib.get_close_matches(plain, words, n=1, cutoff=0.8),
        *(word for word in words if word in plain or (len(plain) > 4 and word.startswith(plain))),
    ]
    return spellings[near[0]] if near else None


MAX_ROWS = 1_000_000


def _model_schema() -> Schema:
    """Return what a table of models must hold."""
    remedy = (
        "Name the columns by their keys, such as demand_rate, disruption_rate, recovery_rate, "
        "holding_cost and secondary_fixed_cost."
    )
    return Schema("model", key_of, remedy, max_rows=MAX_ROWS)


def read_table(path: FilePath, sheet: str | None, notify: Notify) -> Table:
    """Read a file with a model in each row."""
    table = load_table(path, _model_schema(), notify, sheet)
    keys = list(_model_schema().fields(table.header))
    keyless = RowNotices()
    for number, cells in table:
        if all(is_blank(cell_at(cells, i)) for i in keys):
            verdict = "taken as a model, with every key blank. Remove any row that is none."
            keyless.add(number, verdict, filled(cells)[0])
    keyless.send(table.notifier(notify))
    point_out_totals(table, keys, table.notifier(notify), keyless.rows)
    return table


def frame_table(frame: pd.DataFrame) -> Table:
    """Return a DataFrame with a model in each row as a table."""
    if len(frame) > MAX_ROWS:
        raise too_many_rows(f"{FRAME_PLACE}: it has {len(frame):,} rows", MAX_ROWS)
    return table_of_frame(frame, _model_schema())
