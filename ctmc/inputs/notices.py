"""Notices as warnings, for the Python functions."""

from __future__ import annotations

import inspect
import traceback
import warnings


def warn(message: str) -> None:
    """Warn at the line that called into qrgap."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    homes = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    depth = next((n for n, home in enumerate(homes) if home not in ("qrgap", "contextlib")), 0)
    warnings.warn(message, stacklevel=depth + 1)
