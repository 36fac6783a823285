"""Each printed cost against the exact one, and, apart from that, a likely source of the print."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from qrgap.policies.gap import PolicyGap
from qrgap.policies.optimal import Solution
from qrgap.policies.paper.printed import printed_cost
from qrgap.validation.paper.instances import Solutions
from qrgap.validation.paper.published import Printed, published

EXACT, BELOW_OPTIMUM, TOO_LOW, TOO_HIGH = "exact", "below the optimum", "too low", "too high"
AS_PRINTED, SLIP, COPY, UNEXPLAINED = "printed formulas", "one slip", "copy", "unexplained"


@dataclass(frozen=True, eq=False)
class Audited:
    """What computation shows about a printed entry. `gap` is that of its rule."""

    printed: Printed
    optimal: Solution
    gap: PolicyGap

    @property
    def below_optimum(self) -> bool:
        """Whether the printed cost is below the proved lower bound, by more than its rounding."""
        return self.printed.cost + self.printed.unit / 2 < self.optimal.lower_bound

    @property
    def verdict(self) -> str:
        """How the printed cost stands to the exact cost of the printed rule."""
        if self.printed.matches(self.gap.cost):
            return EXACT
        if self.below_optimum:
            return BELOW_OPTIMUM
        return TOO_LOW if self.printed.cost < self.gap.cost else TOO_HIGH


@dataclass(frozen=True, eq=False)
class Inferred:
    """What reproduces a printed cost. A match suggests how it was computed, and proves nothing.

    The formulas are evaluated at `r1`, which is 1 for the naive rule although 0 is printed.
    """

    printed: Printed
    r1: int
    formula_cost: float
    slip_cost: float
    source: str


def audit(solutions: Solutions) -> list[Audited]:
    """Price every printed rule exactly."""
    rows = []
    for printed in published():
        solved = solutions[printed.instance]
        rows.append(Audited(printed, solved.optimal, solved.gap_of(printed.rule)))
    return rows


def _is_copy(entry: Printed, entries: list[Printed]) -> bool:
    return any(
        (other.method, other.cost, other.rule) == (entry.method, entry.cost, entry.rule)
        and other.instance < entry.instance
        for other in entries
    )


def infer(entries: list[Printed]) -> list[Inferred]:
    """Try to reproduce every cost from the printed formulas."""
    rows = []
    for entry in entries:
        rule = dataclasses.replace(entry.rule, r1=1) if entry.method == "naive" else entry.rule
        plain, slipped = (printed_cost(entry.instance.model, rule, slip=s) for s in (False, True))
        if entry.matches(plain):
            source = AS_PRINTED
        elif entry.matches(slipped):
            source = SLIP
        else:
            source = COPY if _is_copy(entry, entries) else UNEXPLAINED
        rows.append(Inferred(entry, rule.r1, plain, slipped, source))
    return rows
