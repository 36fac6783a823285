"""Text as LaTeX: how it is escaped, what its letters need, and how wide it will be."""

from __future__ import annotations

import functools
import re
import unicodedata

from qrgap.ctmc.numerics.formatting import printable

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

# What prints as one piece: a formula, a command, or a letter.
_ATOM = re.compile(r"\$[^$]*\$|\\[a-z]+\{[^}]*\}|\\.|\{.?\}|.")
# In points, in Computer Modern at 10 pt, rounded up. Most other typefaces are narrower.
_WIDTHS = {
    letter: width
    for letters, width in {
        "il.,:;!'[]": 2.8,
        " ~fj-": 3.4,
        "rstI()": 4.0,
        "cez": 4.5,
        "0123456789ago/*": 5.0,
        "bdhknpquvxyJS?": 5.6,
        "wBCEFLPRTZ": 7.4,
        "ADGHKNOQUVXY+=@": 7.8,
        "m": 8.4,
    }.items()
    for letter in letters
}
_WIDEST = 10.3  # For any other letter.
# In points: any other command, and the space around a multiplication sign.
_COMMAND_WIDTH, _TIMES_SPACING = 8.4, 4.5
_FORMULA_SCALE, _SCRIPT_SCALE = 1.1, 0.9  # Of the letters in a formula, and of those raised in it.
_MOST_LISTED = 20  # Of the letters that `font_needs` names.


def escaped(text: str) -> str:
    """Return LaTeX that prints `text` on one line."""
    plain = printable(" ".join(unicodedata.normalize("NFC", text).split()))
    # The braces keep -- and '' from merging into one character.
    return re.sub(r"([-',])(?=\1)", r"\1{}", plain.translate(_ESCAPES))


def atoms(latex: str) -> list[str]:
    """Return the pieces between which a line may be broken."""
    return _ATOM.findall(latex)


@functools.lru_cache(4096)
def _atom_width(atom: str) -> float:
    """Return about the most points that one of `atoms` takes at 10 pt."""
    if atom.startswith("$"):
        signs = re.sub(r"\\[a-zA-Z]+", "+", atom[1:-1].replace("-", "+"))
        scripts = "".join(re.findall(r"[_^](\{.*?\}|.)", signs)).strip("{}")
        plain = re.sub(r"[_^](\{.*?\}|.)", "", signs).replace(",", ", ")
        width = _FORMULA_SCALE * width_of(plain) + _SCRIPT_SCALE * width_of(scripts)
        return width + _TIMES_SPACING if r"\times" in atom else width
    if atom.startswith(("{}", r"\rlap", r"\allowbreak")):
        return 0.0
    if atom.startswith(r"\phantom"):
        return width_of(atom.removeprefix(r"\phantom{").removesuffix("}"))
    if atom[0] in "\\{":
        return _COMMAND_WIDTH
    return _WIDTHS.get(unicodedata.normalize("NFD", atom)[0], _WIDEST)


def width_of(latex: str) -> float:
    """Return about the most points that escaped text and simple formulas take at 10 pt."""
    return sum(map(_atom_width, atoms(latex)))


def font_needs(latex: str) -> list[str]:
    """Return a comment on what the preamble needs for these letters, if it needs anything."""
    letters = {c for c in latex if not c.isascii()}
    if others := sorted(_PDFLATEX.sub("", "".join(letters))):
        listed = others if len(others) <= _MOST_LISTED else [*others[:_MOST_LISTED], "..."]
        return [
            r"% This table needs LuaLaTeX or XeLaTeX, with \usepackage{fontspec} and a "
            rf"\setmainfont that has {' '.join(listed)}"
        ]
    return [r"% This table needs \usepackage[T1]{fontenc} under pdflatex."] if letters else []
