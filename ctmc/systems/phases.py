"""Phases: the states of the primary supplier, and the chain that moves among them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from qrgap.ctmc.inputs.checks import (
    FrozenMapping,
    amount,
    label,
    positive,
    shown,
    suggestion,
    truth,
)
from qrgap.ctmc.inputs.errors import InputError, LimitError
from qrgap.ctmc.inputs.limits import MAX_PHASES

PHASE_KEYS = ("name", "available", "rates", "demand_rate")


@dataclass(frozen=True, kw_only=True)
class Phase:
    """A state of the primary supplier.

    Parameters
    ----------
    name : str
        Any text, unique in the model.
    available : bool
        Whether the primary supplier delivers in this phase.
    rates : mapping of str to float
        The rate of moving to each other phase, by name.
    demand_rate : float, optional
        Replaces the model's demand rate in this phase.

    Examples
    --------
    >>> import qrgap
    >>> up = qrgap.Phase(name="up", available=True, rates={"down": 1})
    >>> down = qrgap.Phase(name="down", available=False, rates={"up": 12}, demand_rate=288)
    >>> surge = qrgap.Model(demand_rate=144, holding_cost=1, secondary_fixed_cost=10,
    ...                     phases=[up, down])
    """

    name: str
    available: bool
    rates: Mapping[str, float] = field(default_factory=dict)
    demand_rate: float | None = None

    def __post_init__(self) -> None:
        name = label("A phase's name", self.name)
        if not name.strip():
            raise InputError('A phase has an empty name. Give it one, such as "down".')
        place = f"Phase {shown(name)}"
        if not isinstance(self.rates, Mapping):
            raise InputError(
                f"{place}: rates is {shown(self.rates)}. "
                "Give a table of rates by phase name, such as { down = 2 }."
            )
        if name in self.rates:
            raise InputError(f"{place} has a rate to itself. List only other phases under rates.")
        rates = {
            label(f"{place}: a name under rates", to): amount(
                f"{place}: the rate to {shown(to)}", rate
            )
            for to, rate in self.rates.items()
        }
        vars(self).update(
            name=name,
            available=truth(f"{place}: available", self.available),
            rates=FrozenMapping(rates),
        )
        if self.demand_rate is not None:
            vars(self)["demand_rate"] = amount(f"{place}: demand_rate", self.demand_rate)

    def to_dict(self) -> dict[str, Any]:
        """Return the phase as it is written in a model file."""
        keys = {"name": self.name, "available": self.available, "rates": dict(self.rates)}
        return keys if self.demand_rate is None else keys | {"demand_rate": self.demand_rate}


def _as_phase(number: int, entry: object) -> Phase:
    """Return a `Phase` or a mapping as a `Phase`. Errors call the entry by its `number`."""
    if isinstance(entry, Phase):
        return entry
    if not isinstance(entry, Mapping):
        raise InputError(
            f"Phase {number} is {shown(entry)}. Give a table with name, available and rates."
        )
    for key in entry:
        if key not in PHASE_KEYS:
            raise InputError(
                f"Phase {number}: unknown key {shown(key)}. {suggestion(key, PHASE_KEYS)} "
                "(In TOML, the model's own keys go above the first [[phases]].)"
            )
    for key in ("name", "available"):
        if key not in entry:
            raise InputError(f"Phase {number}: {key} is missing. Give name, available and rates.")
    return Phase(**entry)


def checked_phases(entries: object) -> tuple[Phase, ...]:
    """Return a model's `phases`, given as `Phase` objects or tables, once they fit together."""
    if isinstance(entries, str | Mapping) or not isinstance(entries, Iterable):
        raise InputError(
            f"phases is {shown(entries)}. Give a list of phases, one [[phases]] each in TOML."
        )
    listed = list(entries)
    if not listed:
        raise InputError("phases is empty. List at least one phase.")
    if len(listed) > MAX_PHASES:
        raise LimitError(
            f"phases has {len(listed)} entries, and the limit is {MAX_PHASES}. Merge some phases."
        )
    phases = tuple(_as_phase(number, entry) for number, entry in enumerate(listed, 1))
    names = [phase.name for phase in phases]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two phases are named {shown(name)}. Give each its own name.")
    for phase in phases:
        for to in phase.rates:
            if to not in names:
                raise InputError(
                    f"Phase {shown(phase.name)} has a rate to the unknown phase {shown(to)}. "
                    + suggestion(to, (name for name in names if name != phase.name))
                )
    return phases


def closed_classes(phases: Sequence[Phase]) -> list[list[str]]:
    """Return each set of phases that, once entered, is never left and is visited for ever."""
    reach = {p.name: {p.name} | {to for to, rate in p.rates.items() if rate > 0} for p in phases}
    for via in reach:
        for reached in reach.values():
            if via in reached:
                reached |= reach[via]
    classes: list[list[str]] = []
    for name, reached in reach.items():
        members = [other for other in reach if other in reached]
        if members not in classes and all(name in reach[other] for other in reached):
            classes.append(members)
    return classes


class Phased(Protocol):
    """What has a primary supplier: a `Model` or a `Network`."""

    @property
    def all_phases(self) -> tuple[Phase, ...]: ...

    @property
    def transient_phases(self) -> tuple[str, ...]: ...


def alike_phases(model: Phased) -> tuple[tuple[str, ...], ...]:
    """Return the groups of recurring phases that the supplier's availability cannot tell apart."""
    phases = recurring_phases(model).values()
    available = tuple(phase.name for phase in phases if phase.available)
    unavailable = tuple(phase.name for phase in phases if not phase.available)
    return tuple(group for group in (available, unavailable) if len(group) > 1)


def recurring_phases(model: Phased) -> dict[int, Phase]:
    """Return the phases that count in the long run, by their index among all."""
    transient = model.transient_phases
    return {e: phase for e, phase in enumerate(model.all_phases) if phase.name not in transient}


def _stage_count(cv: float) -> int:
    """Return the exponential stages that a duration with this coefficient of variation takes."""
    # The slack keeps cv = 1/√3, whose square is rounded, at three stages.
    return 2 if cv > 1 else math.ceil(1 / cv**2 * (1 - 1e-12))


def _stages(mean: float, cv: float) -> list[tuple[float, float]]:
    """Return each stage's rate to the next stage, and its rate of ending the duration."""
    if cv > 1:
        onward = 1 / (mean * cv**2)
        return [(onward, 2 / mean - onward), (0.0, onward)]
    k = _stage_count(cv)
    if k == 1:
        return [(0.0, 1 / mean)]
    skip = (k * cv**2 - math.sqrt(max(0.0, k * (1 + cv**2) - (k * cv) ** 2))) / (1 + cv**2)
    skip = 0.0 if skip < 1e-11 else skip
    rate = (k - skip) / mean
    return [(rate, 0.0)] * (k - 2) + [(rate * (1 - skip), rate * skip), (0.0, rate)]


def phases_from_durations(
    *, mean_up: float, mean_down: float, cv_up: float = 1.0, cv_down: float = 1.0
) -> tuple[Phase, ...]:
    """Build phases from the mean and the coefficient of variation of up and down times.

    Parameters
    ----------
    mean_up, mean_down : float
        The mean time that the primary supplier stays available (1/μ) and unavailable (1/α).
    cv_up, cv_down : float
        Standard deviation over mean. 1 is exponential, as in the paper. Below 1 takes ⌈1/cv²⌉
        Erlang stages, and above 1 takes the two stages of a hyperexponential duration.

    Returns
    -------
    tuple of Phase
        For a model's `phases`: "up" and "down", numbered ("down1", "down2") where there are stages.

    Notes
    -----
    The optimum sees every stage. If nobody could observe them, the gap that qrgap reports is an
    upper bound on what can be saved.

    Examples
    --------
    >>> import qrgap
    >>> phases = qrgap.phases_from_durations(mean_up=1, mean_down=1 / 12, cv_down=0.5)
    >>> [phase.name for phase in phases]
    ['up', 'down1', 'down2', 'down3', 'down4']
    """
    means = positive("mean_up", mean_up), positive("mean_down", mean_down)
    cvs = positive("cv_up", cv_up), positive("cv_down", cv_down)
    counts = [_stage_count(cv) for cv in cvs]
    if sum(counts) > MAX_PHASES:
        raise LimitError(
            f"cv_up = {cvs[0]:g} and cv_down = {cvs[1]:g} take {sum(counts):,} phases, and the "
            f"limit is {MAX_PHASES}. Raise the smaller cv: it takes 1/cv² phases."
        )
    names = [
        [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]
        for stem, count in zip(("up", "down"), counts, strict=True)
    ]
    phases = []
    for side in (0, 1):
        for i, (onward, ending) in enumerate(_stages(means[side], cvs[side])):
            rates = {names[side][i + 1]: onward} if onward else {}
            if ending:
                rates[names[1 - side][0]] = ending
            phases.append(Phase(name=names[side][i], available=side == 0, rates=rates))
    return tuple(phases)


def phases_from_rates(down: float, up: float, cv_up: float, cv_down: float) -> tuple[Phase, ...]:
    """Return the phases for the rates of going `down` (μ) and of coming `up` (α).

    At a rate of 0 a time never ends, and its cv is ignored.
    """
    phases = phases_from_durations(
        mean_up=1 / (down or 1),
        mean_down=1 / (up or 1),
        cv_up=cv_up if down else 1,
        cv_down=cv_down if up else 1,
    )
    return tuple(p if (down if p.available else up) else replace(p, rates={}) for p in phases)
