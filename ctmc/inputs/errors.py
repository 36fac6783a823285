"""Everything that qrgap raises on purpose."""

from __future__ import annotations

import inspect
import traceback
import warnings


class QRGapError(Exception):
    """The base of every error that qrgap raises on purpose.

    Examples
    --------
    >>> import qrgap
    >>> issubclass(qrgap.InputError, qrgap.QRGapError)
    True
    """


class InputError(QRGapError, ValueError):
    """Bad input. The message names the place, the cause and the remedy.

    Examples
    --------
    >>> import qrgap
    >>> try:
    ...     qrgap.QRPolicy(q1=0, q2=20, r1=3)
    ... except qrgap.InputError as error:
    ...     print(error)
    q1 is 0. Give a whole number, 1 or more.
    """


class LimitError(InputError):
    """Valid input that is past one of the stated limits."""


class UnfitPolicy(InputError):
    """A policy that has no one cost in a system. A search over policies skips it."""


class ConvergenceError(QRGapError, RuntimeError):
    """A computation ended before its bounds met. The bounds that it reached still hold.

    Attributes
    ----------
    lower_bound, upper_bound : float

    Examples
    --------
    >>> import qrgap
    >>> model = qrgap.Model(demand_rate=144, disruption_rate=1, recovery_rate=12,
    ...                     holding_cost=1, secondary_fixed_cost=10)
    >>> try:
    ...     qrgap.solve(model, method="value-iteration", max_iterations=10)
    ... except qrgap.ConvergenceError as error:
    ...     print(error.lower_bound < 12.3427 < error.upper_bound)
    True
    """

    def __init__(self, message: str, lower_bound: float, upper_bound: float) -> None:
        super().__init__(message, lower_bound, upper_bound)
        self.lower_bound = lower_bound
        self.upper_bound = upper_bound

    def __str__(self) -> str:
        return str(self.args[0])


def warn(message: str) -> None:
    """Warn at the line that called into qrgap."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    homes = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    depth = next((n for n, home in enumerate(homes) if home not in ("qrgap", "contextlib")), 0)
    warnings.warn(message, stacklevel=depth + 1)
