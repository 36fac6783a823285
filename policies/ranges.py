"""The caveat that a user's system is solved only on the ranges that it lists."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from qrgap.ctmc.system import System

Ends = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Ranges:
    """The ranges within which an optimum holds, and the ends of them that its policy reaches."""

    variables: Mapping[str, range]
    ends: Ends

    def sentences(self, opening: str = "The optimum holds") -> list[str]:
        """Return `opening` with the ranges, and then a warning if an end is reached."""
        spans = ", ".join(f"{k} {span[0]:,} to {span[-1]:,}" for k, span in self.variables.items())
        scope = f"{opening} within these ranges: {spans}."
        if not self.ends:
            return [scope]
        ends = ", ".join(f"{name} = {end:,}" for name, own in self.ends.items() for end in own)
        return [
            scope,
            f"The optimal policy reaches the end of a range ({ends}). Unless that is a real limit, "
            "a wider range may cost less.",
        ]


def ranges_of(model: object, ends: Callable[[], Ends]) -> Ranges | None:
    """Return the caveat, or None for a built-in system, whose bounds hold with no ceiling."""
    return Ranges(model.variables, ends()) if isinstance(model, System) else None
