"""Compiling kernels with numba, and caching them on disk wherever that is possible."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# numba notices a change only in a kernel's own file. These hold what other files' kernels inline.
_SHARED_SOURCE = zlib.crc32(
    b"".join(
        Path(__file__).with_name(f"{name}.py").read_bytes()
        for name in ("compiled", "arithmetic", "dynamics", "drift")
    )
)


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache whose failure costs time, never the result."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _SHARED_SOURCE)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all of its compiler and scipy.linalg, a third of a short
            # run. Machine code that is already compiled needs only the runtime.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. No fast-math: the error bounds rest on IEEE arithmetic."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    # numba raises this when no cache folder is writable. Each process then compiles for itself.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Mark a helper of kernels, which becomes part of each that calls it.

    It must not allocate: it is compiled without reference counting, which would otherwise cost
    more than the arithmetic.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))
