"""Each printed cost against the exact one, and, apart from that, a likely source of the print."""

from __future__ import annotations

import dataclasses
import string
from collections.abc import Iterator
from dataclasses import dataclass

from qrgap.policies.gap import PolicyGap
from qrgap.policies.optimal import Solution
from qrgap.policies.qr import QRPolicy
from qrgap.validation.paper.instances import Solutions
from qrgap.validation.paper.published import Printed, published
from qrgap.validation.printed import printed_cost

EXACT, BELOW_OPTIMUM, TOO_LOW, TOO_HIGH = "exact", "below the optimum", "too low", "too high"
AS_PRINTED, SLIP, COPY, UNEXPLAINED = "printed formulas", "one slip", "copy", "unexplained"
ONE_DIGIT = "one digit"


@dataclass(frozen=True, eq=False)
class Audited:
    """What computation shows about a printed entry. `gap` is that of its rule, if legible."""

    printed: Printed
    optimal: Solution
    gap: PolicyGap | None

    @property
    def below_optimum(self) -> bool:
        """Whether the printed cost is below the proved lower bound, by more than its rounding."""
        cost = self.printed.cost
        return cost is not None and cost + self.printed.unit / 2 < self.optimal.lower_bound

    @property
    def verdict(self) -> str | None:
        """How the printed cost stands to the exact cost of the printed rule."""
        if self.gap is None or self.printed.cost is None:
            return None
        if self.printed.matches(self.gap.cost):
            return EXACT
        if self.below_optimum:
            return BELOW_OPTIMUM
        return TOO_LOW if self.printed.cost < self.gap.cost else TOO_HIGH


@dataclass(frozen=True, eq=False)
class Inferred:
    """What reproduces a printed cost. A match suggests how it was computed, and proves nothing.

    The formulas are evaluated at `r1`, which is 1 for the naive rule although 0 is printed.
    For `ONE_DIGIT`, `near_rules` are those one digit away whose cost by the formulas is the print.
    """

    printed: Printed
    r1: int
    formula_cost: float
    slip_cost: float
    source: str
    near_rules: tuple[QRPolicy, ...] = ()


def audit(solutions: Solutions) -> list[Audited]:
    """Price every printed rule exactly."""
    rows = []
    for printed in published():
        solved = solutions[printed.instance]
        gap = solved.gap_of(printed.rule) if printed.rule else None
        rows.append(Audited(printed, solved.optimal, gap))
    return rows


def _is_copy(entry: Printed, entries: list[Printed]) -> bool:
    return any(
        (other.method, other.cost, other.rule) == (entry.method, entry.cost, entry.rule)
        and other.instance < entry.instance
        for other in entries
    )


def _one_digit_away(rule: QRPolicy) -> Iterator[QRPolicy]:
    """Yield the rules that a scan could turn into `rule` by misreading one digit."""
    for key, least in (("q1", 1), ("q2", 1), ("r1", 0)):
        text = str(getattr(rule, key))
        for place in range(len(text)):
            for digit in string.digits.replace(text[place], ""):
                other = text[:place] + digit + text[place + 1 :]
                if other == str(int(other)) and int(other) >= least:
                    yield dataclasses.replace(rule, **{key: int(other)})  # type: ignore[arg-type]


def _costs(entry: Printed, rule: QRPolicy) -> list[float]:
    """Return the cost by the printed formulas, and with the slip."""
    return [printed_cost(entry.instance.model, rule, slip=slip) for slip in (False, True)]


def infer(entries: list[Printed]) -> list[Inferred]:
    """Try to reproduce every legible cost from the printed formulas."""
    rows = []
    for entry in entries:
        if entry.rule is None or entry.cost is None:
            continue
        rule = dataclasses.replace(entry.rule, r1=1) if entry.method == "naive" else entry.rule
        plain, slipped = _costs(entry, rule)
        near: tuple[QRPolicy, ...] = ()
        if entry.matches(plain) or entry.matches(slipped):
            source = AS_PRINTED if entry.matches(plain) else SLIP
        elif _is_copy(entry, entries):
            source = COPY
        else:
            others = _one_digit_away(rule)
            near = tuple(r for r in others if any(map(entry.matches, _costs(entry, r))))
            source = ONE_DIGIT if near else UNEXPLAINED
        rows.append(Inferred(entry, rule.r1, plain, slipped, source, near))
    return rows
