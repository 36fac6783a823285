"""A policy as a function of the state."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.ctmc.policy import BoundPolicy
from qrgap.ctmc.systems.kinds import AnySystem
from qrgap.ctmc.tables.calls import CheckedFunction
from qrgap.policies.kinds.states import AskedPolicy

# It takes states and its parameters, and returns each action's steps by name.
PolicyFunction = Callable[..., Mapping[str, ArrayLike]]


@dataclass(frozen=True)
class FunctionPolicy(AskedPolicy):
    """A policy of your own, for a `System` or a `Model`.

    Parameters
    ----------
    function : callable
        ``function(s, **parameters)`` gets many states just after an event, as numpy arrays, with
        the event's name in ``s.event``. It returns each action's n by name. 0, or a missing name,
        means that the action is not taken.
    parameters : mapping, optional
        Its further arguments.

    Notes
    -----
    On a `Model`, `s` has `stock`, `phase` (its name), `available`, `event`, `recovered`,
    `primary_in_transit`, `secondary_in_transit` and `position`. The function returns units for
    "primary" and "secondary", and starts from stock 1, in any phase, with nothing in transit.
    With `lead_time_stages`, a supplier with a lead time adds `primary_stage` or `secondary_stage`.
    With backorders `s.stock` is the position, the in-transit columns are 0, and no event is a
    delivery.

    A `Model`'s events are "demand", "expiry", "recovery", and "phase change" for any other change
    of phase. A random lead time adds "primary delivery" and "primary stage", or the secondary's.

    `s` is read-only. A warning names a ``~`` on a number, and functions that were made in a loop
    and all read its last value.

    Examples
    --------
    >>> import numpy as np, qrgap
    >>> def two_levels(s, level, q2):
    ...     return {"primary": np.where(s.available, np.maximum(level - s.stock, 0), 0),
    ...             "secondary": np.where(~s.available & (s.stock == 0), q2, 0)}
    >>> model = qrgap.Model(demand_rate=720, disruption_rate=9, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=1000)
    >>> mine = qrgap.FunctionPolicy(two_levels, {"level": 271, "q2": 317})
    >>> round(qrgap.evaluate(model, mine).cost, 6)
    305.469447
    """

    function: PolicyFunction
    parameters: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"function is {shown(self.function)}. Give one that takes the states, such as "
                'lambda s: {"primary": np.maximum(20 - s.stock, 0)}.'
            )
        given = {} if self.parameters is None else self.parameters
        if not isinstance(given, Mapping):
            raise InputError(f'parameters is {shown(given)}. Give a dict, such as {{"level": 20}}.')
        vars(self)["parameters"] = dict(given)
        self._check_signature()

    def _bound_to(self, system: AnySystem) -> BoundPolicy:
        """Return the function with its parameters filled in, and with its results checked."""
        of_states_alone = functools.partial(self.function, **self.parameters)
        return BoundPolicy(CheckedFunction("The policy", of_states_alone))

    def _check_signature(self) -> None:
        """Refuse a function that cannot be called with the states and the parameters."""
        try:
            inspect.signature(self.function).bind(None, **self.parameters)
        except TypeError as error:
            raise InputError(
                f"{function_name(self.function)} cannot take the states and the parameters "
                f"{shown(list(self.parameters))}: {error}. Give one for each further argument."
            ) from None
        except ValueError:  # Some compiled functions have no signature to check.
            return

    def __str__(self) -> str:
        listed = ", ".join(f"{key}={shown(value)}" for key, value in self.parameters.items())
        return function_name(self.function) + (f"({listed})" if listed else "")


def function_name(function: object) -> str:
    """Return a label for a user's function."""
    name = getattr(getattr(function, "func", function), "__name__", "<lambda>")
    return "function" if name == "<lambda>" else str(name)
