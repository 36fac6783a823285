"""A sweep as a table for a paper: fewer columns, and only digits that the bounds fix."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any

from qrgap.ctmc.numerics.formatting import estimate, percent_estimate, printable
from qrgap.policies.words.summary import NO_GAP
from qrgap.studies.sweeps.assumptions import caveats
from qrgap.studies.sweeps.solving import (
    BEST,
    MEETS,
    NO_RULE,
    NO_TOP_UP,
    OWN,
    R2,
    RULE,
    Study,
    column_name,
)

if TYPE_CHECKING:
    from qrgap.studies.sweeps.running import Run

_DIGITS = 6
_ONE_PAGE = 40
_SYMBOLS = {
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
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_ESCAPES = (
    {ord(c): f"\\{c}" for c in "#$%&_{}"}
    # After the \\ that ends a row, [ and * would be read as its options.
    | {ord(c): f"{{{c}}}" for c in "[*"}
    | {0x3B1 + i: f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "-"}
    | {ord(c): f"$\\{n}$" for c, n in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_CAPITALS.split(), strict=True)}
    | {ord(c): f"$_{digit}$" for digit, c in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {ord(c): f"$^{sign}$" for sign, c in zip("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", strict=True)}
    | {
        ord(c): text
        for c, text in {
            "\\": r"\textbackslash{}",
            "~": r"\textasciitilde{}",
            "^": r"\textasciicircum{}",
            "<": r"\textless{}",
            ">": r"\textgreater{}",
            "|": r"\textbar{}",
            '"': r"\texttt{\char34}",
            "`": r"\textasciigrave{}",
            "≤": r"$\leq$",
            "≥": r"$\geq$",
            "−": "$-$",
            "≈": r"$\approx$",
            "′": "$'$",
        }.items()
    }
)

# Characters that pdflatex prints with the T1 font encoding. A test compiles them all.
_PDFLATEX = re.compile(
    "[\0-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e\u0192"
    "\u01c4-\u01d4\u0218-\u021b\u1e9e\u2010-\u2016\u2018-\u201a\u201c-\u201e\u2020-\u2022\u2026"
    "\u2030\u2039\u203a\u20ac\u2103\u2116\u211e\u2122\u2190-\u2193\ufb00-\ufb04]"
)


def escaped(text: str) -> str:
    """Return LaTeX that prints `text` on one line."""
    plain = printable(" ".join(unicodedata.normalize("NFC", text).split()))
    # The braces keep -- and '' from merging into one character.
    return re.sub(r"([-',])(?=\1)", r"\1{}", plain.translate(_ESCAPES))


def _figure(text: str) -> str:
    return re.sub(r"([\d.]+)e\+?(-?)0*(\d+)", r"$\1\\times10^{\2\3}$", text).replace("%", r"\%")


def _input(cell: object, is_key: bool) -> str:
    if is_key and type(cell) in (int, float):
        return re.sub("^-", "$-$", _figure(str(cell).removesuffix(".0")))
    return "" if cell is None else escaped(str(cell).removesuffix(" 00:00:00"))


def _optimum(row: Mapping[str, Any]) -> str:
    return _figure(estimate(row["optimal_cost"], row["lower_bound"], row["upper_bound"], _DIGITS))


def _policy(row: Mapping[str, Any], group: str, has_rule: bool) -> list[str]:
    """Return the rule, its excess cost and its gap, each as a range if its bounds are too wide."""
    cells = ["", ""]
    if row.get(f"{group}_{MEETS}") is False:
        cells = ["", "misses the target"]
    elif (cost := row[f"{group}_cost"]) is not None:
        excess, gap, low, high = (
            row[f"{group}_{key}"] for key in ("excess_cost", "gap", "gap_low", "gap_high")
        )
        if gap is None:
            least = max(0.0, cost - row["upper_bound"])
            cells = [estimate(excess, least, cost - row["lower_bound"], _DIGITS), "undefined"]
        elif gap == 0 and high <= NO_GAP:
            cells = ["0", "0%"]
        else:
            most = math.nextafter(high * row["upper_bound"], math.inf)
            least = math.nextafter(low * row["lower_bound"], 0)
            cells = [estimate(excess, least, most, _DIGITS), percent_estimate(gap, (low, high))]
    if not has_rule:
        return list(map(_figure, cells))
    if group == BEST and row.get(NO_RULE):
        return ["none found", *cells]
    names = (column_name(group, key) for key in (*RULE, R2))
    numbers = [row[name] for name in names if name in row]
    rule = "" if None in numbers else ", ".join(map(str, numbers)).replace("-", "$-$")
    mark = r"$^\dagger$" if row.get(f"{group}_proved") is False else ""
    return [rule and f"({rule}){mark}", *map(_figure, cells)]


def _title(group: str, study: Study) -> str:
    if group in (BEST, NO_TOP_UP):
        return f"Best {study.searched(group)}"
    if group == OWN:
        return "Given rule" if study.options["top_up"] else "Given rule without top-up"
    return escaped(group)


def _lines(run: Run) -> Iterator[str]:
    plan, study = run.plan, run.study
    groups = {
        group: "q1" in fields
        for group, fields in study.groups.items()
        if group != BEST or study.options["best_qr"]
    }
    keys = [column.key is not None for column in plan.columns]
    keys += [True] * (len(plan.header) - len(keys))
    inputs, results = len(keys), 1 + sum(2 + has_rule for has_rule in groups.values())
    kind = "tabular" if plan.count <= _ONE_PAGE else "longtable"
    yield rf"\begin{{{kind}}}{{{''.join('r' if key else 'l' for key in keys)}{'r' * results}}}"
    yield r"\hline"
    titles = [
        rf"\multicolumn{{{2 + has_rule}}}{{c}}{{{_title(group, study)}}}"
        for group, has_rule in groups.items()
    ]
    yield " & ".join([*[""] * inputs, "Optimal", *titles]) + r" \\"
    names = [
        (is_key and _SYMBOLS.get(name)) or _input(name, False)
        for name, is_key in zip(plan.header, keys, strict=True)
    ]
    rule = "$(Q_1, Q_2, R_1, R_2)$" if R2 in study.groups[BEST] else "$(Q_1, Q_2, R_1)$"
    parts = ([rule] * has_rule + ["Excess", "Gap"] for has_rule in groups.values())
    yield " & ".join([*names, "cost", *(name for part in parts for name in part)]) + r" \\"
    yield r"\hline" + (r"\endhead" if kind == "longtable" else "")
    for cells in run.rows():
        row = dict(zip(study.columns, cells[inputs:], strict=True))
        line = list(map(_input, cells, keys))
        if row["error"] is None:
            line.append(_optimum(row))
            for group, has_rule in groups.items():
                line += _policy(row, group, has_rule)
            yield " & ".join(line) + r" \\"
        else:
            line.append(rf"\multicolumn{{{results}}}{{c}}{{no result}}")
            yield " & ".join(line) + rf" \\ % {printable(row['error'])}"
    yield r"\hline"
    if run.unproved:
        note = r"$^\dagger$ The cheapest rule found in the time limit, not proved the best."
        yield rf"\multicolumn{{{inputs + results}}}{{l}}{{{note}}} \\"
    # In short lines, since a long one would stretch the last column.
    for note in textwrap.wrap(caveats(study.base, plan.keys), 55):
        yield rf"\multicolumn{{{inputs + results}}}{{l}}{{\footnotesize {note}}} \\"
    yield rf"\end{{{kind}}}"


def _header(run: Run) -> Iterator[str]:
    """Yield comments that say what the document's preamble needs."""
    yield "% Written by qrgap. The bounds, and all digits, are in the same sweep written as CSV."
    if run.plan.count > _ONE_PAGE:
        yield r"% This table needs \usepackage{longtable}."
    # A row's error is a comment, and is not printed.
    letters = {c for line in _lines(run) for c in line.partition(r" \\ % ")[0] if not c.isascii()}
    if others := sorted(_PDFLATEX.sub("", "".join(letters))):
        yield (
            r"% This table needs LuaLaTeX or XeLaTeX, with \usepackage{fontspec} and a "
            rf"\setmainfont that has {' '.join(others[:20])}{' ...' * (len(others) > 20)}"
        )
    elif letters:
        yield r"% This table needs \usepackage[T1]{fontenc} under pdflatex."


def write_latex(file: IO[str], run: Run) -> None:
    """Write a table to be included in a document."""
    file.writelines(f"{line}\n" for part in (_header, _lines) for line in part(run))
