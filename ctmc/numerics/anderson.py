"""Anderson acceleration of an iteration x ← f(x).

The next x is the combination of the last few f(x) whose residuals f(x) − x combine to the least
norm. Nothing that is proved rests on it.
"""

from __future__ import annotations

import numpy as np

from qrgap.ctmc.numerics.arithmetic import Floats

_RIDGE = 1e-12  # Keeps the least squares regular when the changes are nearly parallel.


class Anderson:
    """Remembers the last `depth` changes of the image f(x) and of the residual."""

    def __init__(self, size: int, depth: int) -> None:
        self._image_changes = np.empty((depth, size))
        self._residual_changes = np.empty((depth, size))
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None

    def next(self, point: Floats, image: Floats) -> Floats:
        """Return the x to try after `point`, whose f is `image`. Both are flat."""
        residual = image - point
        if self._last is not None:
            change = residual - self._last[1]
            if (norm := np.sqrt(change @ change)) > 0:
                row = self._count % len(self._image_changes)
                self._residual_changes[row] = change / norm
                self._image_changes[row] = (image - self._last[0]) / norm
                self._count += 1
        self._last = image, residual
        if not self._count:
            return image
        changes = self._residual_changes[: self._count]
        gram = changes @ changes.T
        gram.flat[:: len(gram) + 1] += _RIDGE
        weights = np.linalg.solve(gram, changes @ residual)
        return image - weights @ self._image_changes[: self._count]
