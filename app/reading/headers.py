"""Which column of a table of models holds which key."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

from qrgap.ctmc.inputs.errors import LimitError
from qrgap.ctmc.systems.model import MODEL_KEYS
from qrgap.reading.values import SYMBOLS, canonical_key

RULE_KEYS = ("q1", "q2", "r1")
# A model's name changes no result, so that column is left as it is.
KEYS = (*(key for key in MODEL_KEYS if key != "name"), *RULE_KEYS)

_SPELLINGS = {key.replace("_", ""): key for key in KEYS} | SYMBOLS
# Other words for a key. They only prompt a question, since they may mean something else.
_HINTS = {
    "primary_fixed_cost": "(primary|regular|main)(supplier)?(order(ing)?|setup|fixed)(cost|fee)",
    "secondary_fixed_cost": "k2|(secondary|emergency|backup)?(order(ing)?|setup|fixed)(cost|fee)",
    "secondary_unit_cost": "(secondary|emergency|backup|unit|price)*(premium|markup|surcharge).*",
    "waste_cost": "(disposal|wastage|spoilage|expiry|outdating)(cost|fee)",
    "capacity": "cap|max(imum)?(stock|inventory)(level)?|(stock|storage)limit",
    "expiry_rate": "(expiration|spoilage|perish|decay|deterioration)(rate)?|shelflife",
    "demand_rate": "(annual|yearly)?(demand|usage|consumption)",
    "disruption_rate": "(failure|shortage|outage)rate",
    "recovery_rate": "repairrate",
    "holding_cost": "(carrying|storage)cost",
}
_PATH = re.compile(r"\s*phases\s*\.", re.IGNORECASE)
_BRACKETED = re.compile(r"([^(\[]+)[(\[]([^)\]]+)[)\]]\s*")
_LONGEST = 300


def too_many_rows(subject: str, most: int) -> LimitError:
    """Return the refusal of a sweep that is past the limit."""
    return LimitError(f"{subject}, and the limit is {most:,} rows. Split the sweep.")


def _squeezed(text: str) -> str:
    return re.sub(r"""[_.:*#'"\u00ad\u200b\ufeff\u2010-\u2015]""", "", canonical_key(text))


def key_of(header: object) -> str | None:
    """Return the key that a header names, or a path into the phases, or None."""
    if not isinstance(header, str) or len(header) > _LONGEST:
        return None
    if path := _PATH.match(header):
        return "phases." + header[path.end() :].strip()
    # "Demand rate (λ)" says one thing twice. "Recovery rate (days)" may be no rate at all.
    both = _BRACKETED.fullmatch(header)
    keys = {_SPELLINGS.get(_squeezed(part)) for part in (both.groups() if both else [header])}
    return keys.pop() if len(keys) == 1 else None


def resembled_key(header: str, keys: Iterable[str]) -> str | None:
    """Return the one of `keys` that a header was probably meant to be."""
    spellings = {text: key for key in keys for text in _SPELLINGS if _SPELLINGS[text] == key}
    plain = _squeezed(re.split(r"[(\[,/]", header[:_LONGEST])[0])
    words = [text for text in spellings if len(text) > 4]
    near = [
        *([plain] if plain in spellings else []),
        *(text for text, key in spellings.items() if re.fullmatch(_HINTS.get(key, "(?!)"), plain)),
        *difflib.get_close_matches(plain, words, n=1, cutoff=0.8),
        *(word for word in words if word in plain or (len(plain) > 4 and word.startswith(plain))),
    ]
    return spellings[near[0]] if near else None
