"""The model: one item, continuous review, zero lead time, long-run average cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

from qrgap.ctmc.inputs.checks import amount, label, shown, truth, whole
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.inputs.synonyms import key_advice
from qrgap.ctmc.system import System
from qrgap.ctmc.systems.phases import Phase, checked_phases, closed_classes

_Class = TypeVar("_Class", bound=type[Any])

# How each key is checked and stored. One that is not listed is a rate or a cost: see `amount`.
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "capacity": lambda key, value: whole(key, value, 1),
    "allow_empty": truth,
    "phases": lambda _, value: checked_phases(value),
    "name": label,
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


def _explaining_keys(cls: _Class) -> _Class:
    """Turn Python's TypeError for an unknown or missing key into an InputError with a remedy."""
    generated = cls.__init__

    @wraps(generated)
    def init(self: object, /, **keys: object) -> None:
        try:
            generated(self, **keys)
            return
        except TypeError as error:
            failure = error
        for key in keys:
            if key not in MODEL_KEYS:
                raise InputError(f"Unknown key {shown(key)}. {key_advice(key, MODEL_KEYS)}")
        _check_present(keys)
        raise failure

    cls.__init__ = init
    return cls


@_explaining_keys
@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """An inventory with an unreliable primary supplier and a reliable secondary one.

    All rates, and the holding cost, use one unit of time. The first five keys are the paper's
    model. A model is checked once, when built, and cannot change: see `replace`.

    Parameters
    ----------
    demand_rate : float
        λ, the rate of Poisson demand, one unit at a time.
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
        The most units in stock.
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

    Attributes
    ----------
    all_phases : tuple of Phase
        `phases`, or the paper's two.
    phase_names : tuple of str
        Their names. Every array with a phase axis has this order.
    transient_phases : tuple of str
        The phases that are left for good sooner or later, and so do not count in the long run.

    Raises
    ------
    InputError
        If a key is missing, unknown or out of range, or the model has no well-defined optimum.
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

    def __post_init__(self) -> None:
        _check_present(vars(self))
        for key, default in _DEFAULTS.items():
            if (value := getattr(self, key)) is not default:
                object.__setattr__(self, key, _CHECKS.get(key, amount)(key, value))
        self._check_long_run()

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
        if self.holding_cost + self.expiry_rate * self.waste_cost == 0 and self.capacity is None:
            raise InputError(
                "holding_cost is 0 and there is no capacity, so keeping stock is free and no "
                "optimum need exist. Give a holding_cost above 0, or a capacity."
            )

    @cached_property
    def all_phases(self) -> tuple[Phase, ...]:
        if self.phases is not None:
            return cast("tuple[Phase, ...]", self.phases)
        down, up = self.disruption_rate or 0, self.recovery_rate or 0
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

    def demand_in(self, phase: Phase) -> float:
        """Return the demand rate in `phase`: its own, or else the model's."""
        return self.demand_rate if phase.demand_rate is None else phase.demand_rate

    def to_dict(self) -> dict[str, Any]:
        """Return the keys as plain data, so that ``Model(**model.to_dict()) == model``."""
        keys = {key: value for key in MODEL_KEYS if (value := getattr(self, key)) is not None}
        if self.phases is not None:
            keys["phases"] = [phase.to_dict() for phase in self.all_phases]
        return keys

    def replace(self, /, **changes: Any) -> Model:
        """Return a copy with some keys changed, checked afresh."""
        return Model(**{key: getattr(self, key) for key in MODEL_KEYS} | changes)

    def __repr__(self) -> str:
        keys = (k for k, v in self.to_dict().items() if v or k in MODEL_KEYS[:5])
        return f"Model({', '.join(f'{key}={getattr(self, key)!r}' for key in keys)})"


_DEFAULTS = {field.name: field.default for field in fields(Model)}
MODEL_KEYS = tuple(_DEFAULTS)


def checked_model(model: object) -> Model:
    """Return `model` if it is one, for the public functions that take a model first."""
    if isinstance(model, System):
        raise InputError(
            "model is a System, and this needs the keys of a Model, such as its suppliers and "
            "their costs. Give a qrgap.Model, or use a FunctionPolicy or best_in_class."
        )
    if not isinstance(model, Model):
        raise InputError(
            f"model is {shown(model)}. Build one with qrgap.Model(...) or qrgap.load_model(path)."
        )
    return model
