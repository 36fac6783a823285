"""The costs printed in Tables 2 and 3, each against the exact one, and a likely source of each.

published.csv has the printed figures, and gives their credit.
"""

from __future__ import annotations

import csv
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources

from qrgap.policies.gap import PolicyGap
from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.policies.optimal import Solution
from qrgap.policies.paper.printed import printed_cost
from qrgap.validation.paper.instances import Instance, Solutions

EXACT, BELOW_OPTIMUM, TOO_LOW, TOO_HIGH = "exact", "below the optimum", "too low", "too high"
AS_PRINTED, SLIP, COPY, UNEXPLAINED = "printed formulas", "one slip", "copy", "unexplained"


@dataclass(frozen=True, eq=False)
class Printed:
    """One method's entry for one instance."""

    cells: Mapping[str, str]
    method: str
    instance: Instance
    cost: float
    rule: QRPolicy

    @property
    def unit(self) -> float:
        """The value of the printed cost's last digit."""
        whole, _, decimals = self.cells["cost"].partition(".")
        # Some costs above 1,000 have six significant digits, padded with a 0.
        padded = len(whole + decimals) == 7 and decimals.endswith("0")
        places = len(decimals) - 1 if padded else len(decimals)
        return 10.0**-places

    def matches(self, cost: float) -> bool:
        """Return whether `cost` is within one unit of the print's last digit."""
        return abs(cost - self.cost) < self.unit


def _printed(cells: dict[str, str]) -> Printed:
    """Return the entry in one row of published.csv."""
    return Printed(
        cells,
        cells["method"],
        Instance(*(int(cells[key]) for key in Instance._fields)),
        float(cells["cost"]),
        QRPolicy(int(cells["q1"]), int(cells["q2"]), int(cells["r1"])),
    )


def published() -> list[Printed]:
    """Return every entry of Tables 2 and 3."""
    text = (resources.files(__package__) / "published.csv").read_text(encoding="utf-8")
    lines = (line for line in text.splitlines() if not line.startswith("#"))
    return [_printed(cells) for cells in csv.DictReader(lines)]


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
    formula_cost: float  # By the formulas as they are printed.
    slip_cost: float  # By those formulas with one slip, as `printed_cost` describes.
    source: str  # AS_PRINTED, SLIP, COPY or UNEXPLAINED.


def audit(solutions: Solutions) -> list[Audited]:
    """Evaluate every printed rule exactly."""
    rows = []
    for printed in published():
        solved = solutions[printed.instance]
        rows.append(Audited(printed, solved.optimal, solved.gap_of(printed.rule)))
    return rows


def _is_copy(entry: Printed, entries: list[Printed]) -> bool:
    """Return whether an earlier instance has the same cost and rule by the same method."""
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
