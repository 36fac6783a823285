"""Kernels' machine code on disk. Whatever goes wrong here costs time, never the result.

Each kernel has one file for each signature and platform, with no index. The file opens with a
digest of the kernel's fingerprint and of the rest of the file. So a file that is stale, cut short
or damaged fails one and the same check, before any of it is unpickled.

numba has no public way to save machine code. Its private names are therefore looked up only inside
`load_overload` and `save_overload`, where any failure means that the kernel is compiled.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite  # type: ignore[import-untyped]
import numba
import numpy as np

from qrgap.ctmc.numerics.kernel_fingerprint import fingerprint, type_text

_FORMAT = 1
_SEAL_BYTES = hashlib.sha256().digest_size
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "OPT")
# The newest numba whose saved code is known to need nothing but the runtime.
_NEWEST_TRIED = (0, 68)


class KernelCache:
    """Takes the place of the cache that does nothing, `idle`, in a numba function."""

    def __init__(self, compiled: Any, idle: Any) -> None:
        self._compiled, self._idle = compiled, idle

    def __getattr__(self, name: str) -> Any:
        """Leave to numba whatever else it asks of a cache."""
        return getattr(object.__getattribute__(self, "_idle"), name)

    @property
    def cache_path(self) -> str:
        """The folder that is tried first."""
        return str(next(self._folders()))

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        """Return the saved kernel for a signature, or None to have it compiled."""
        try:
            return self._load(*arguments, **options)
        except Exception:
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        """Save a kernel that has just been compiled, if that can be done."""
        with contextlib.suppress(Exception):
            self._save(*arguments, **options)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        name = self._file_name(signature, context.codegen())
        key = name + fingerprint(self._compiled)
        for folder in self._folders():
            if (payload := _read(folder / name, key)) is not None:
                _prepare(context)
                result = CompileResult._rebuild(context, *pickle.loads(payload))
                usable = result.signature.args == tuple(signature) and callable(result.entry_point)
                return result if usable else None
        return None

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if result.lifted or result.library.has_dynamic_globals:
            return  # It holds addresses that mean nothing to another process.
        name = self._file_name(signature, result.codegen)
        key, payload = name + fingerprint(self._compiled), dumps(result._reduce())
        for folder in self._folders():
            with contextlib.suppress(OSError):
                _write(folder / name, key, payload)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function = self._compiled.py_func
        facts = (
            (_FORMAT, function.__module__, function.__qualname__),
            [type_text(each) for each in signature],
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            [getattr(numba.config, name, None) for name in _SETTINGS],
            codegen.magic_tuple(),
        )
        return f"{Path(function.__code__.co_filename).stem}.{_short(repr(facts))}.kernel"

    def _folders(self) -> Iterator[Path]:
        """Yield the folder that the user chose, or else the source's and then the user's own."""
        source = Path(self._compiled.py_func.__code__.co_filename).absolute().parent
        own = Path("qrgap", _short(str(source)))
        if chosen := getattr(numba.config, "CACHE_DIR", ""):
            yield chosen / own
            return
        yield source / "__pycache__"
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        yield (home or Path.home() / ".cache") / own


def _short(text: str) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:24]


def _seal(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(ascii(key).encode() + payload).digest()


def _read(path: Path, key: str) -> bytes | None:
    """Return what was written under `key`, if the file holds exactly that."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    payload = data[_SEAL_BYTES:]
    return payload if data[:_SEAL_BYTES] == _seal(key, payload) else None


def _write(path: Path, key: str, payload: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.urandom(4).hex()}")
    try:
        draft.write_bytes(_seal(key, payload) + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    # These were left by killed processes, or belong to one that is writing the same thing.
    for other in path.parent.glob(f"{path.name}.*"):
        other.unlink(missing_ok=True)


def _prepare(context: Any) -> None:
    """Load what saved machine code links against."""
    # A refresh imports all of numba's compiler and scipy.linalg, a third of a short run.
    with contextlib.suppress(Exception):
        if numba.version_info.short <= _NEWEST_TRIED:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return
    context.refresh()
