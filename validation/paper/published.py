"""The figures printed in Tables 2 and 3. published.csv gives their credit."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources

from qrgap.policies.kinds.qr_rule import QRPolicy
from qrgap.validation.paper.instances import Instance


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
        return 10.0 ** (padded - len(decimals))

    def matches(self, cost: float) -> bool:
        """Return whether `cost` is within one unit of the print's last digit."""
        return abs(cost - self.cost) < self.unit


def _printed(cells: dict[str, str]) -> Printed:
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
