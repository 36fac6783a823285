"""Intervals that are proved to hold a cost."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR

from qrgap.ctmc.numerics.formatting import TextPrinter, decimal_context

TOLERANCE = 1e-9  # The default width of an interval, relative to the cost.
# A width within this many times the bounds' own rounding error cannot be narrowed further.
NOISE_FACTOR = 64.0
# Published bounds are padded by this share of the tolerance, 1e-12 by default. A tighter interval
# would depend on how the user's decimals were rounded to binary, and other solvers would miss it.
PADDING = 1e-3


@dataclass(frozen=True, slots=True)
class Bounds:
    """An interval proved to contain an average cost.

    Parameters
    ----------
    lower, upper : float

    Examples
    --------
    >>> import qrgap
    >>> qrgap.Bounds(12.0, 12.5).width
    0.5
    """

    lower: float
    upper: float

    def __str__(self) -> str:
        return " to ".join(self.outward())

    def _repr_pretty_(self, printer: TextPrinter, _: bool) -> None:
        printer.text(str(self))

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def within(self, tolerance: float) -> bool:
        """Return whether the width is at most `tolerance` times any cost in the interval."""
        return self.upper - self.lower <= tolerance * self.lower

    def padded(self, margin: float) -> Bounds:
        """Return the interval with each end moved outward by the fraction `margin`."""
        return Bounds(self.lower * (1 - margin), self.upper * (1 + margin))

    def outward(self) -> tuple[str, str]:
        """Return the ends for a message, rounded outward to 12 digits so that they still hold."""
        low = decimal_context(12, ROUND_FLOOR).create_decimal(float(self.lower))
        high = decimal_context(12, ROUND_CEILING).create_decimal(float(self.upper))
        return f"{float(low):.12g}", f"{float(high):.12g}"

    def clip(self, estimate: float) -> float:
        """Return the point of the interval that is nearest to `estimate`."""
        return min(max(estimate, self.lower), self.upper)
