"""Pictures of results. Each function returns a matplotlib figure, and none touches pyplot."""

import contextlib
import os
import sys


def _import_matplotlib() -> None:
    """Import matplotlib, which would refuse if MPLBACKEND names a backend that is not installed.

    A notebook passes its own to every program that it starts. Our figures need none.
    """
    if "matplotlib" in sys.modules or not (backend := os.environ.get("MPLBACKEND")):
        return
    del os.environ["MPLBACKEND"]
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


_import_matplotlib()
