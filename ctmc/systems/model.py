"""The model: one item, continuous review, long-run average cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, cast

from qrgap.ctmc.inputs.checks import amount, label, positive, shown, truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.keywords import explaining_keys
from qrgap.ctmc.inputs.synonyms import key_advice
from qrgap.ctmc.system import System
from qrgap.ctmc.systems import supply
from qrgap.ctmc.systems.durations import phases_from_rates
from qrgap.ctmc.systems.phases import Phase, checked_phases, closed_classes

# How each key is checked and stored. One that is not listed is a rate or a cost: see `amount`.
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "capacity": lambda key, value: whole(key, value, 1),
    "allow_empty": truth,
    "phases": lambda _, value: checked_phases(value),
    "name": label,
    "lead_time_stages": lambda key, value: whole(key, value, 1),
    "fill_rate_target": supply.checked_target,
    "demand_sizes": supply.checked_sizes,
    "pack_size": lambda key, value: whole(key, value, 1),
    "cv_up": positive,
    "cv_down": positive,
}


def _check_present(keys: Mapping[str, object]) -> None:
    """Refuse a required key that is absent or None, and a rate that `phases` replaces."""
    switching: tuple[str, ...] = ("disruption_rate", "recovery_rate")
    if keys.get("phases") is not None:
        for key in switching:
            if keys.get(key) is not None:
                raise InputError(
                    f"phases and {key} are both given, but phases carry their own rates. "
                    "Remove one of the two."
                )
        switching = ()
    required = ("demand_rate", *switching, "holding_cost", "secondary_fixed_cost")
    if missing := [key for key in required if keys.get(key) is None]:
        verb = "is missing. Give it" if len(missing) == 1 else "are missing. Give each"
        raise InputError(f"{', '.join(missing)} {verb} a value.")


def _check_keys(keys: Mapping[str, object], known: tuple[str, ...]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"Unknown key {shown(key)}. {key_advice(key, known)}")
    _check_present(keys)


@explaining_keys(_check_keys)
@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """An inventory with an unreliable primary supplier and a reliable secondary one.

    All rates, and the holding cost, use one unit of time. The first five keys are the paper's
    model. A model is checked once, when built, and cannot change: see `replace`.

    Parameters
    ----------
    demand_rate : float
        λ, the rate of Poisson requests. Each is for one unit, unless there are `demand_sizes`.
    disruption_rate : float
        μ, the rate from available to unavailable. Not with `phases`.
    recovery_rate : float
        α, the rate from unavailable to available. Not with `phases`.
    holding_cost : float
        h, per unit in stock per unit of time.
    secondary_fixed_cost : float
        K, per secondary order.
    primary_fixed_cost : float
        K1, per primary order.
    secondary_unit_cost : float
        c2, the premium per unit from the secondary supplier.
    capacity : int, optional
        The largest position: stock, plus what is in transit, less backorders.
    expiry_rate : float
        θ, the rate at which each unit in stock expires.
    waste_cost : float
        Per expired unit.
    allow_empty : bool
        Whether stock may rest at 0, the next demand being served from an order.
    phases : sequence of Phase or of mappings, optional
        Replaces the two phases "available" and "unavailable".
    name : str, optional
        A label.
    primary_lead_time, secondary_lead_time : float
        The mean of a random time from order to delivery. Each supplier then has at most one order
        in transit. The second needs lost sales.
    lead_time_stages : int
        Each such time is Erlang with this many stages.
    lost_sale_cost : float, optional
        Demand that finds no stock is lost, at this cost per unit.
    fill_rate_target : float, optional
        The least share of demanded units to serve from stock. The rest is lost.
    backorder_cost : float, optional
        Demand that finds no stock waits, at this cost per unit per unit of time.
    fixed_lead_time : float
        Both suppliers deliver after exactly this time. It needs `backorder_cost`.
    demand_sizes : mapping of int to float
        The probability of each size of a request.
    pack_size : int
        Every order is a multiple of this.
    cv_up, cv_down : float
        The coefficient of variation of up and down times, as in `phases_from_durations`.

    Attributes
    ----------
    all_phases : tuple of Phase
        `phases`, or those that the two rates and the cvs give.
    phase_names : tuple of str
        Their names. Every array with a phase axis has this order.
    transient_phases : tuple of str
        The phases that are left for good sooner or later, and so do not count in the long run.

    Raises
    ------
    InputError
        If a key is missing, unknown or out of range, or the model has no well-defined optimum.

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> model.replace(primary_lead_time=0.02, lost_sale_cost=50).stock_outs
    'lost'
    """

    demand_rate: float
    disruption_rate: float | None = None
    recovery_rate: float | None = None
    holding_cost: float
    secondary_fixed_cost: float
    primary_fixed_cost: float = 0.0
    secondary_unit_cost: float = 0.0
    capacity: int | None = None
    expiry_rate: float = 0.0
    waste_cost: float = 0.0
    allow_empty: bool = False
    phases: Iterable[Phase | Mapping[str, Any]] | None = None  # Kept as a tuple of Phase.
    name: str | None = None
    primary_lead_time: float = 0.0
    secondary_lead_time: float = 0.0
    lead_time_stages: int = 1
    lost_sale_cost: float | None = None
    fill_rate_target: float | None = None
    backorder_cost: float | None = None
    fixed_lead_time: float = 0.0
    demand_sizes: Mapping[int, float] = supply.ONE_AT_A_TIME
    pack_size: int = 1
    cv_up: float = 1.0
    cv_down: float = 1.0

    def __post_init__(self) -> None:
        _check_present(vars(self))
        for key, default in _DEFAULTS.items():
            if (value := getattr(self, key)) is not default:
                object.__setattr__(self, key, _CHECKS.get(key, amount)(key, value))
        if self.phases is not None and (self.cv_up, self.cv_down) != (1, 1):
            raise InputError(
                f"phases and {'cv_down' if self.cv_up == 1 else 'cv_up'} are both given, but a cv "
                "builds the phases from disruption_rate and recovery_rate. Remove one of the two."
            )
        self._check_long_run()
        if not self.is_simple:
            supply.check_combination(self)

    def _check_long_run(self) -> None:
        closed, *others = self._closed_classes
        if others and self.phases is None:
            raise InputError(
                "disruption_rate and recovery_rate are both 0, so the supplier never changes and "
                "the cost depends on how it starts. Make one of them positive."
            )
        if others:
            groups = " and ".join(f"({', '.join(map(shown, c))})" for c in (closed, *others))
            raise InputError(
                f"phases has more than one closed class, {groups}, so the cost depends on the "
                "start. Add a rate that leads out of all but one."
            )
        if not any(self.demand_in(phase) > 0 for phase in self.all_phases if phase.name in closed):
            where = "" if self.phases is None else " in every phase that recurs"
            raise InputError(
                f"demand_rate is 0{where}, so there is no demand in the long run. "
                "Give a rate above 0."
            )
        if keeping_cost(self) == 0 and self.capacity is None:
            raise InputError(
                "holding_cost is 0 and there is no capacity, so keeping stock is free and no "
                "optimum need exist. Give a holding_cost above 0, or a capacity."
            )

    @cached_property
    def all_phases(self) -> tuple[Phase, ...]:
        if self.phases is not None:
            return cast("tuple[Phase, ...]", self.phases)
        down, up = self.disruption_rate or 0, self.recovery_rate or 0
        if (self.cv_up, self.cv_down) != (1, 1):
            return phases_from_rates(down, up, self.cv_up, self.cv_down)
        return (
            Phase(name="available", available=True, rates={"unavailable": down}),
            Phase(name="unavailable", available=False, rates={"available": up}),
        )

    @cached_property
    def phase_names(self) -> tuple[str, ...]:
        return tuple(phase.name for phase in self.all_phases)

    @cached_property
    def transient_phases(self) -> tuple[str, ...]:
        closed = self._closed_classes[0]
        return tuple(phase.name for phase in self.all_phases if phase.name not in closed)

    @cached_property
    def _closed_classes(self) -> list[list[str]]:
        return closed_classes(self.all_phases)

    @cached_property
    def later_keys(self) -> tuple[str, ...]:
        """The keys beyond those of a version 1 file that differ from their defaults."""
        own = vars(self)
        return tuple(k for k in _LATER if own[k] is not _DEFAULTS[k] and own[k] != _DEFAULTS[k])

    @cached_property
    def is_simple(self) -> bool:
        """Whether orders arrive at once, in any size, and single demands are always served."""
        return set(self.later_keys) <= _HARMLESS

    @property
    def stock_outs(self) -> str:
        """What becomes of demand that finds no stock: "served", "lost" or "backordered"."""
        if self.backorder_cost is not None:
            return supply.BACKORDERED
        lost = self.lost_sale_cost is not None or self.fill_rate_target is not None
        return supply.LOST if lost else supply.SERVED

    @property
    def mean_size(self) -> float:
        """The mean number of units in a request."""
        return math.fsum(size * chance for size, chance in self.demand_sizes.items())

    def meets_target(self, fill_rate: float) -> bool:
        """Return whether a computed fill rate meets `fill_rate_target`, but for its rounding."""
        return 1 - fill_rate <= (1 - (self.fill_rate_target or 0.0)) * (1 + 1e-10)

    def demand_in(self, phase: Phase) -> float:
        """Return the demand rate in `phase`: its own, or else the model's."""
        return self.demand_rate if phase.demand_rate is None else phase.demand_rate

    def to_dict(self) -> dict[str, Any]:
        """Return the keys as plain data, so that ``Model(**model.to_dict()) == model``."""
        listed = (*MODEL_KEYS[: -len(_LATER)], *self.later_keys)
        keys = {key: value for key in listed if (value := getattr(self, key)) is not None}
        if "demand_sizes" in keys:
            keys["demand_sizes"] = {str(size): p for size, p in self.demand_sizes.items()}
        if self.phases is not None:
            keys["phases"] = [phase.to_dict() for phase in self.all_phases]
        return keys

    def replace(self, /, **changes: Any) -> Model:
        """Return a copy with some keys changed, checked afresh."""
        return Model(**{key: getattr(self, key) for key in MODEL_KEYS} | changes)

    def __repr__(self) -> str:
        keys = (k for k, v in self.to_dict().items() if v or k in MODEL_KEYS[:5] + _LATER)
        return f"Model({', '.join(f'{key}={getattr(self, key)!r}' for key in keys)})"


_DEFAULTS = {field.name: field.default for field in fields(Model)}
MODEL_KEYS = tuple(_DEFAULTS)
_HARMLESS = {"lead_time_stages", "cv_up", "cv_down"}  # They leave the state (stock, phase).
_LATER = MODEL_KEYS[MODEL_KEYS.index("name") + 1 :]


def keeping_cost(model: Model) -> float:
    """Return the cost rate of one unit in stock, with its expected waste."""
    return model.holding_cost + model.expiry_rate * model.waste_cost


def shortfall(model: Model, fill_rate: float) -> float:
    """Return by how much a computed fill rate misses the target, which is 0 if it meets it."""
    return 0.0 if model.meets_target(fill_rate) else (model.fill_rate_target or 0.0) - fill_rate


def checked_model(model: object) -> Model:
    """Return `model` if it is one, for the public functions that take a model first."""
    if isinstance(model, System):
        raise InputError(
            "model is a System, but the (Q1,Q2,R1) rule, the paper's methods, derivatives and the "
            "simulator need the keys of a Model. Give a qrgap.Model, or give a FunctionPolicy to "
            "evaluate, compare or explain."
        )
    if hasattr(model, "sites"):
        raise InputError(
            "The model has several sites, but the best (Q1,Q2,R1) rule, the paper's methods and "
            "derivatives are for one. Give a model with no sites, such as one of network.models."
        )
    if not isinstance(model, Model):
        raise InputError(
            f"model is {shown(model)}. Build one with qrgap.Model(...) or qrgap.load_model(path)."
        )
    return model


def simple_model(model: object, subject: str) -> Model:
    """Return `model`, or refuse it if `subject` would have to ignore some of its keys."""
    if not (found := checked_model(model)).is_simple:
        keys = " and ".join(key for key in found.later_keys if key not in _HARMLESS)
        raise InputError(
            f"{subject} is only for a model in which orders arrive at once, in any size, and "
            f"single demands are always served. This one has {keys}. Give a qrgap.QRPolicy or "
            "a qrgap.FunctionPolicy to qrgap.evaluate, or remove that."
        )
    return found
