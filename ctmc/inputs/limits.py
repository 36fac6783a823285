"""The sizes past which input is refused, before memory is taken."""

from __future__ import annotations

from qrgap.ctmc.inputs.errors import LimitError

MAX_STATES = 10_000_000
MAX_CELLS = 100_000_000  # Combinations of the variables' values, valid states or not.
MAX_TRANSITIONS = 100_000_000
MAX_OUTCOMES = 10_000  # Of all the random numbers that one event draws, together.
MAX_PHASES = 64  # States of the supplier.
MAX_SITES = 5
MAX_SIZES = 1000  # Distinct sizes of a demand.
# Stands for no limit on a whole number. It leaves room to add to it within an int64.
UNBOUNDED = 2**60

# Products of a few such numbers stay far from overflow and underflow, as the error bounds assume.
SMALLEST_NUMBER = 1e-40
LARGEST_NUMBER = 1e40


def check_states(levels: float, phases: int, subject: str) -> None:
    """Refuse a grid of `levels` stock levels that `subject` needs, if it is too large."""
    if levels * phases > MAX_STATES:
        raise LimitError(
            f"{subject} needs a grid of {levels:,.0f} stock levels, or {levels * phases:,.0f} "
            f"states, and the limit is {MAX_STATES:,}. Count stock in larger units, such as packs."
        )
