"""The settings under which figures are made, whatever the calling program has chosen.

Under `text.usetex` a "%" would hide the rest of its label, and under a dark style white text would
stand in white boxes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np

# A figure may match its paper's typeface, and the window and the notebook are not ours.
_CALLERS = (
    *(f"font.{key}" for key in ("family", "serif", "sans-serif", "monospace")),
    "mathtext.fontset",
    "backend",
    "interactive",
)
FILE_SETTINGS = ("savefig.", "svg.", "pdf.", "ps.", "pgf.")


@contextlib.contextmanager
def own_settings(but: tuple[str, ...] = ()) -> Iterator[None]:
    """Use numpy's and matplotlib's defaults, except for the keys that start with one of `but`."""
    defaults: Any = matplotlib.rcParamsDefault
    chosen = {key: defaults[key] for key in defaults if not key.startswith(_CALLERS + but)}
    with matplotlib.rc_context(chosen), np.errstate(all="warn", under="ignore"):
        yield
