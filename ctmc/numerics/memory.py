"""Keeping freed memory at hand, since a fresh page costs more than the arithmetic done on it."""

from __future__ import annotations

import functools

import numpy as np

_BYTES = 31 * 2**20  # glibc learns from no block above 32 MiB.


@functools.cache
def keep_freed_pages() -> None:
    """Free one large block that was never touched, which takes no memory and next to no time.

    glibc hands free memory back once it exceeds twice the largest block freed so far (see
    M_MMAP_THRESHOLD in `man mallopt`). Without this, that happens after every policy of a
    middling system. Another allocator, or a user's own settings, are not affected.
    """
    np.empty(_BYTES, np.uint8)
