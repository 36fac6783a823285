"""What the simulator needs of each kind of system. `runs.py` lists the kinds.

A *restatement* says again how a system moves and what it pays, and shares no code with the engines.
So a slip in either shows as a disagreement.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

from qrgap.ctmc.policy import Policy
from qrgap.validation.simulation.batches import Sample
from qrgap.validation.simulation.durations import Law
from qrgap.validation.simulation.results import RunFigures

Progress = Callable[[float], None]  # Called with the share of a run that is done.


class RunSettings(NamedTuple):
    """What the runs of all policies have in common."""

    seed: int
    horizon: float  # The simulated time.
    events: float  # About how many events happen within the horizon.
    path_rows: int  # How many of the first events are recorded as a sample path.


class RunRecord(NamedTuple):
    """What one policy's run found."""

    costs: Sample  # Per unit of time.
    figures: RunFigures
    notes: tuple[str, ...] = ()


class ReadyPolicy(NamedTuple):
    """A policy that is ready to run in one system."""

    event_rate: float  # About how many events happen per unit of time. It is above 0.
    run: Callable[[RunSettings, Progress], RunRecord]


class Restatement(ABC):
    """One system, as the simulator sees it.

    A subclass is built from the system and the user's `GivenTimes`: the distributions, or *laws*,
    of durations such as outages and lead times. It refuses a duration that its system lacks.
    """

    default_events: float  # The events in a run when no horizon is given: a few seconds' work.
    laws: Mapping[str, Law]  # The given laws, by the names in `GivenTimes`.
    fill_rate_target: float | None = None

    @abstractmethod
    def bind(self, policy: Policy) -> ReadyPolicy:
        """Prepare to run a policy that is known to fit the system."""

    def surely_has_one_class(self, policy: Policy) -> bool:
        """Return whether a policy is known to have one recurrent class without evaluating it."""
        return False
