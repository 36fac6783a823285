"""What a table or a figure calls a sweep's columns. LaTeX and matplotlib read the same formulas.

A policy's column is named by the policy's prefix and a *field*, as in "best_qr_gap". A *key* is an
input of a model. A *rule* is a (Q1,Q2,R1) policy, and its *top-up* is its order when a shortage
ends.
"""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from qrgap.ctmc.systems.network import SITE_KEYS
from qrgap.sweeps.columns import ALONE, BEST, NO_TOP_UP, OWN, SHARING, SHARING_WORDS, policy_field
from qrgap.sweeps.paths import is_site_path
from qrgap.sweeps.quantities import column

SYMBOLS = {
    "demand_rate": r"$\lambda$",
    "disruption_rate": r"$\mu$",
    "recovery_rate": r"$\alpha$",
    "holding_cost": "$h$",
    "secondary_fixed_cost": "$K$",
    "primary_fixed_cost": "$K_1$",
    "secondary_unit_cost": "$c_2$",
    "expiry_rate": r"$\theta$",
    "q1": "$Q_1$",
    "q2": "$Q_2$",
    "r1": "$R_1$",
    "r2": "$R_2$",
}
_FIELDS = {
    "gap_low": "gap, at least",
    "gap_high": "gap, at most",
    "stock_out_cost": "stock-out cost",
}
_WITHOUT = " without top-up"


def site_and_key(name: object) -> tuple[str, str]:
    """Return the site and the key in a name "sites.SITE.KEY", or else "" and the whole name."""
    site, _, key = str(name).removeprefix("sites.").rpartition(".")
    is_path = is_site_path(str(name)) and site and key in SITE_KEYS
    return (site, key) if is_path else ("", str(name))


def field_words(field: str) -> str:
    """Return a key or a policy's field as words."""
    return _FIELDS.get(field) or field.replace("_", " ")


def policy_words(table: pd.DataFrame, policy: str) -> str:
    """Return a policy's name as plain text, such as "best Case 1 rule"."""
    # A file of the first release does not say whether its search was restricted.
    searched = str(table.attrs.get("searched") or "rule searched")
    names = {
        BEST: f"best {searched}",
        NO_TOP_UP: f"best {searched.removesuffix(_WITHOUT)}{_WITHOUT}",
        OWN: f"given rule{_WITHOUT}" if searched.endswith(_WITHOUT) else "given rule",
        "optimal": "optimum",
    }
    if SHARING_WORDS in table:
        names |= {ALONE: "sites alone", SHARING: "sharing rule found"}
    return names.get(policy, policy)


def lacks_secondary(table: pd.DataFrame) -> bool:
    """Return whether no row has a secondary supplier, so that a rule is (Q1,R1)."""
    key = "secondary_fixed_cost"
    return key in table and set(map(str, column(table, key))) == {"inf"}


def result_title(table: pd.DataFrame, name: str, escaped: Callable[[str], str]) -> str:
    """Return a column's title, such as "Gap of the best rule". `escaped` makes text safe to set."""
    policy, field = policy_field(name)
    if name == "optimal_cost" or not policy:
        return capital(field_words(name))
    words = policy_words(table, policy)
    owner = escaped(words if words == policy else f"the {words}")
    return f"{SYMBOLS.get(field) or capital(field_words(field))} of {owner}"


def capital(text: str) -> str:
    """Return `text` with a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]
