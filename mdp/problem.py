"""What iteration needs to know about an average-cost problem. Its states stay hidden.

A state's drift b is its cost rate plus the expected change of its relative value W. The *grid* is
the finite set of states that is solved, a *gain* is an average cost, and Λ is the rate of the
uniformizing clock.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, Protocol, TypeVar

from qrgap.ctmc.numerics.arithmetic import Numbers


class Keyed(Protocol):
    """A policy as an engine holds it."""

    def key(self) -> object:
        """Return something that is equal for equal policies."""
        ...


Choice = TypeVar("Choice", bound=Keyed)


class Evaluated(NamedTuple, Generic[Choice]):
    """A policy with its gain and its relative values W. A gain of 0 is exact."""

    policy: Choice
    gain: float
    values: Numbers


class Update(NamedTuple, Generic[Choice]):
    """What one application of the Bellman operator shows. Bounds include rounding error."""

    greedy: Choice
    lower: float  # min b on the grid
    upper: float  # max b on the grid
    beyond: float  # min b past the grid; infinite if nothing can reach there
    noise: float  # the largest rounding error of a b
    fits: bool = True  # Whether the greedy policy stays on the grid, so that `upper` bounds it.
    fitted: float = math.inf  # If it does not: a bound on the cost of a like policy that does.
    best_lower: float = 0.0  # A lower bound on the optimal cost that some other W has proved.


class Problem(Protocol[Choice]):
    """An engine's side of iteration."""

    def evaluate(self, policy: Choice) -> Evaluated[Choice]:
        """Evaluate the policy in one pass, having led it into its cheapest closed class."""
        ...

    def refine(self, current: Evaluated[Choice], tolerance: float) -> Evaluated[Choice]:
        """Return the last evaluation with a W that bounds its cost to within `tolerance`."""
        ...

    def update(self, values: Numbers) -> Update[Choice]:
        """Apply the Bellman operator."""
        ...

    def step(self, values: Numbers, gain: float) -> tuple[Update[Choice], Numbers]:
        """Apply the Bellman operator, and return W + (b − gain)/Λ as well."""
        ...

    def grow(self, update: Update[Choice]) -> None:
        """Enlarge the grid, whose end limits the bounds of `update`."""
        ...

    def extend(self, values: Numbers) -> Numbers:
        """Return `values` on the whole of a grid that has just grown."""
        ...

    def resolution(self, values: Numbers) -> float:
        """Return the error in b that comes from storing W in its precision."""
        ...

    def negligible(self) -> float:
        """Return a cost rate too small to matter in this problem."""
        ...
