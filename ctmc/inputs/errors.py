"""Everything that qrgap raises on purpose."""

from __future__ import annotations


class QRGapError(Exception):
    """The base of every error that qrgap raises on purpose."""


class InputError(QRGapError, ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class LimitError(InputError):
    """Valid input that is past one of the stated limits."""


class UnfitPolicy(InputError):
    """A policy that has no one cost in a system. A search over policies skips it."""


class ConvergenceError(QRGapError, RuntimeError):
    """A computation ended before its bounds met. The bounds that it reached still hold."""

    def __init__(self, message: str, lower_bound: float, upper_bound: float) -> None:
        super().__init__(message, lower_bound, upper_bound)
        self.lower_bound = lower_bound
        self.upper_bound = upper_bound

    def __str__(self) -> str:
        return str(self.args[0])
