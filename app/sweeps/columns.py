"""The names and types of the columns that a sweep adds to its rows.

A *rule* is a (Q1,Q2,R1) ordering policy, and a *builder* is a user's function that returns a
system.
"""

from __future__ import annotations

import re

# The optimum's own columns. All but the first four are added only where some row calls for them.
OPTIMUM = ("optimal_cost", "lower_bound", "upper_bound", "limited_by_rounding")
MIXING, NO_RULE = "mixing_saves", "no_rule_reason"
RANGES, RANGE_ENDS = "proved_within", "range_ends_reached"  # Of the state's variables.

# A policy's column is named by the policy's prefix and a field. The sweep's own prefixes are for
# the best rule, the best with no order when a shortage ends, the rule in a row's own input, sites
# that share no stock, and the rule by which they share:
BEST, NO_TOP_UP, OWN = "best_qr", "no_top_up", "rule"
ALONE, SHARING = "alone", "sharing_rule"
# And these are the fields:
RULE, R2 = ("q1", "q2", "r1"), "r2"
GAP = ("cost", "excess_cost", "gap", "gap_low", "gap_high")
SERVICE, MEETS = ("fill_rate", "stock_out_cost"), "meets_target"
PROOF = ("proved", "lower_bound")
FLOWS = ("mean_stock", "primary_order_rate", "secondary_order_rate")
FIELDS = (*RULE, R2, *GAP, *SERVICE, MEETS, *PROOF, *FLOWS)

# Columns of text. AMONG says which rules were searched, and the WORDS describe a policy.
AMONG, WORDS, SHARING_WORDS = "best_qr_among", "optimal_policy", "sharing_rule_policy"
ASSUMPTIONS, ERROR = "model_assumptions", "error"
# What made the rows, where their input columns do not show it: a builder with its parameters, as
# in "shelf(K, h)", or a kind of system whose keys an older table would pass through.
BUILT_BY = "built_by"
_TEXTS = (NO_RULE, RANGES, RANGE_ENDS, AMONG, WORDS, SHARING_WORDS, ASSUMPTIONS, BUILT_BY, ERROR)

# Matches the name of any column that a sweep may add.
RESULT = re.compile("|".join([*OPTIMUM, MIXING, *_TEXTS, f".+_({'|'.join(FIELDS)})"]))
# A table with all of these holds a sweep's results.
IN_EVERY_SWEEP = ("optimal_cost", "lower_bound", "upper_bound", ERROR)


def column_name(prefix: str, field: str) -> str:
    """Return the name of the column with one field of one policy."""
    return f"best_{field}" if prefix == BEST and field in (*RULE, R2) else f"{prefix}_{field}"


def policy_field(name: object) -> tuple[str, str]:
    """Return the prefix and the field that a column's name is made of, or else two blanks."""
    for field in sorted(FIELDS, key=len, reverse=True):
        if (prefix := str(name).removesuffix(f"_{field}")) != str(name):
            return BEST if prefix == "best" and field in (*RULE, R2) else prefix, field
    return "", ""


def dtype_of(name: str) -> str:
    """Return the pandas type of a column that a sweep adds."""
    if name in _TEXTS:
        return "object"
    if name.endswith(("_proved", "_by_rounding", "_meets_target")):
        return "boolean"
    return "Int64" if name.endswith(("_q1", "_q2", "_r1", "_r2")) else "float64"


def builder_cell(name: str, parameters: list[str]) -> str:
    """Return the `BUILT_BY` cell of a builder whose `parameters` are input columns."""
    return f"{name}({', '.join(parameters)})"


def parameters_in(cell: object) -> list[str] | None:
    """Return the parameters in a `builder_cell`, or None if `cell` is not one."""
    found = re.fullmatch(r".+\(([^()]*)\)", cell) if isinstance(cell, str) else None
    return None if found is None else re.findall(r"[^,\s]+", found[1])
