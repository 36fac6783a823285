"""Intervals that are proved to hold a cost."""

from __future__ import annotations

from dataclasses import dataclass

# Published bounds are padded by this share of the tolerance, 1e-12 by default. A tighter interval
# would depend on how the user's decimals were rounded to binary, and no peer could land in it.
PADDING = 1e-3


@dataclass(frozen=True, slots=True)
class Bounds:
    """An interval proved to contain an average cost."""

    lower: float
    upper: float

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def within(self, tolerance: float) -> bool:
        """Return whether the width is at most `tolerance` times any cost in the interval."""
        return self.upper - self.lower <= tolerance * self.lower

    def padded(self, margin: float) -> Bounds:
        """Return the interval with each end moved outward by the fraction `margin`."""
        return Bounds(self.lower * (1 - margin), self.upper * (1 + margin))

    def clip(self, estimate: float) -> float:
        """Return the point of the interval that is nearest to `estimate`."""
        return min(max(estimate, self.lower), self.upper)
