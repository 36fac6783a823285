"""What a built-in system adds to a `System`: it has no ceiling, so it is described at any size.

The *box* is the finite range of the variables on which a system is solved. A state *rests* if time
may pass in it. Its *drift* is its cost rate plus the rate of change of its relative value, and the
least drift, under the best actions, is a lower bound on the optimal cost.

Relative values W are stored up to a cap, and are taken to be flat above it. The box reaches a
little further, and the states between the cap and its edge are the *boundary*. Each built-in
system shows, in its own file, that no state beyond the box has a smaller drift than the boundary's
least. So the lower bound holds with no ceiling. The upper bound comes from a policy that stays off
the boundary.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from qrgap.ctmc.system import Action, Condition, System

if TYPE_CHECKING:  # The command line loads this file to list its flags, and must not load numpy.
    from qrgap.ctmc.numerics.arithmetic import Floats, Numbers


class Rounding(NamedTuple):
    """The largest relative errors with which a system's functions give its true numbers."""

    rates: float = 0.0
    cost_rates: float = 0.0


_EXACT = Rounding()


class BoundaryJump(NamedTuple):
    """A last choice that only the lower bound has, in place of what states past the box can do.

    From a state whose `height` is more than `above`, it pays `cost` and takes `actions`, through
    such states, to one that rests. A policy that jumps counts as one that rests on the boundary.
    """

    height: Callable[[Any], Any]
    above: int
    cost: float
    actions: Sequence[Action]


@dataclass(frozen=True, eq=False)
class Description:
    """A system on one box."""

    system: System
    own_ranges: bool = False  # Whether the user chose the box, so that results hold only within it.
    # Whether a `RangedFamily` chose the box, and then the ranges within which results hold, unless
    # the box is exact.
    may_widen: bool = False
    stated_ranges: Mapping[str, range] | None = None
    # The cap of each variable that has no ceiling. An event that passes the box stops at its edge.
    caps: Mapping[str, int] = field(default_factory=dict)
    floors: Mapping[str, int] = field(default_factory=dict)  # Likewise, for those with no floor.
    period: int = 1  # Below a floor W repeats with this period, which at 1 makes it flat.
    jump: BoundaryJump | None = None
    full: Collection[str] = ()  # Variables that end at a capacity, while others have caps.
    # An event whose rate, like the cost rate, is in proportion to the capped variable.
    scaling: str | None = None
    starts: Condition = True  # The resting states from which a policy starts.
    counted: Condition = True  # The resting states that weigh in the long run.
    rounding: Rounding = _EXACT
    # What users see: a variable's values by position in its range, and further columns.
    labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    derived: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    possible_events: Sequence[str] = ()  # Those of any such system, which a policy may ask about.
    units: Mapping[str, int] = field(default_factory=dict)  # By action: the units in one step.
    # Further functions of a resting state, whose averages are reported.
    measures: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)

    @property
    def has_boundary(self) -> bool:
        return bool(self.caps or self.floors)


@dataclass(frozen=True)
class Ranges:
    """The ranges within which an optimum is proved, and the ends that its policy reaches."""

    variables: Mapping[str, range]
    ends: Mapping[str, tuple[int, ...]]

    @property
    def spans_text(self) -> str:
        """The ranges in words, such as "stock 0 to 40, up 0 to 1"."""
        spans = (f"{name} {span[0]:,} to {span[-1]:,}" for name, span in self.variables.items())
        return ", ".join(spans)

    @property
    def ends_text(self) -> str:
        """The ends that the policy reaches, such as "stock = 40", or "" if it reaches none.

        A variable that is only 0 or 1 is a switch, which has no wider range to try.
        """
        ends = {name: own for name, own in self.ends.items() if self.variables[name] != range(2)}
        return ", ".join(f"{name} = {end:,}" for name, own in ends.items() for end in own)

    def sentences(self, opening: str = "The optimum holds") -> list[str]:
        """Return `opening` with the ranges, and then a warning if an end is reached."""
        scope = f"{opening} within these ranges: {self.spans_text}."
        ends = self.ends_text
        if not ends:
            return [scope]
        return [
            scope,
            f"The optimal policy reaches the end of a range ({ends}). Unless that is a real limit, "
            "a wider range may cost less.",
        ]


class Coarser(NamedTuple):
    """The system in larger units, whose optimum gives a first W and size. No bound rests on it."""

    family: Family
    factor: int  # The ratio of the two sizes.
    # From a variable's name and values, where they lie in the coarser system.
    place: Callable[[str, Numbers], Numbers]


class Averages(NamedTuple):
    """What an engine finds about a policy: the fields of these names in `Evaluation`."""

    parts: Mapping[str, float]
    means: Mapping[str, float]
    action_rates: Mapping[str, float]
    unit_rates: Mapping[str, float]


class Family(Protocol):
    """A system at every size."""

    def first_size(self) -> int:
        """Return a size to start from."""
        ...

    def next_size(self, size: int, cost: float) -> int:
        """Return the size to try after one that was too small. The optimum is about `cost`."""
        ...

    def least_size(self, cost: float) -> int:
        """Return a size below which the boundary probably undercuts `cost`."""
        ...

    def size_holding(self, highest: Mapping[str, int]) -> int:
        """Return a size that probably holds a policy which reaches these values, or else 0."""
        ...

    def coarser(self) -> Coarser | None:
        """Return the system in larger units, unless it is small already."""
        ...

    def at(self, size: int) -> Description:
        """Return the system on the box of that size, or raise LimitError."""
        ...

    def figures(self, averages: Averages) -> dict[str, float]:
        """Return the fields of an `Evaluation` that this system has beyond the general ones."""
        ...


class OneSize:
    """The size methods of a `Family` that has only one size, 0."""

    def first_size(self) -> int:
        return 0

    def next_size(self, size: int, cost: float) -> int:
        return 0

    def least_size(self, cost: float) -> int:
        return 0

    def size_holding(self, highest: Mapping[str, int]) -> int:
        return 0

    def coarser(self) -> Coarser | None:
        return None


@dataclass(frozen=True)
class OneBox(OneSize):
    """The family of a user's system."""

    system: System

    def at(self, size: int) -> Description:
        return Description(self.system, own_ranges=True)

    def figures(self, averages: Averages) -> dict[str, float]:
        return {}


class BoxUse(NamedTuple):
    """What a policy costs on a box, and where in the box it stays."""

    cost: float
    states: Any  # Those that recur, as a system's functions see them.
    shares: Floats  # The share of time in each.


class RangedFamily(OneSize, ABC):
    """A built-in system that has no argument about its boundary, on one box.

    Its results hold within that box. The box has a *top*, which no order may pass, and a *floor*,
    below which backorders are forgiven. Each method that returns a family returns an equal one if
    the present box will do.
    """

    @abstractmethod
    def at(self, size: int) -> Description:
        """Return the system on this box, or raise LimitError."""

    @abstractmethod
    def figures(self, averages: Averages) -> dict[str, float]:
        """Return the fields of an `Evaluation` that this system has beyond the general ones."""

    @abstractmethod
    def without_delays(self) -> RangedFamily:
        """Return the system with no lead times, which is small, on its first box."""

    @abstractmethod
    def state_without_delays(self, states: Any) -> Mapping[str, Any]:
        """Return the variables of that system's states that are most like `states`."""

    @abstractmethod
    def best_stock(self, states: Any, values: Floats) -> int:
        """Return the most stock that is worth buying in some phase, if orders had no fixed cost.

        `values` is the optimal W in each of `states`.
        """

    @abstractmethod
    def like(self, simpler: RangedFamily, cost: float, best_stock: int) -> RangedFamily:
        """Return a box for the optimum, given the box and the optimum with no lead times."""

    @abstractmethod
    def for_optimum(self, use: BoxUse, best_stock: int) -> RangedFamily:
        """Return a box for the optimum, given how this box's optimal policy uses it."""

    @abstractmethod
    def holding(
        self, lowest: Mapping[str, int], highest: Mapping[str, int], is_table: bool
    ) -> RangedFamily:
        """Return a box that probably holds a policy with these fields of a `BoundPolicy`."""

    @abstractmethod
    def with_room_for(self, units: int) -> RangedFamily:
        """Return a box with room for `units` more units, as far as the capacity allows."""

    @abstractmethod
    def forgiven(self, use: BoxUse) -> float:
        """Return the backorders that the floor forgives per unit of time."""

    @abstractmethod
    def for_backorders(self, use: BoxUse) -> RangedFamily:
        """Return a box with a deeper floor, if this one's matters to the policy's cost."""

    @abstractmethod
    def is_very_deep(self, first: RangedFamily) -> bool:
        """Return whether the floor is far below the `first` box's, and any outage's demand."""
