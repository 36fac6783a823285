"""Kernels' machine code on disk. Whatever goes wrong here costs time, never the result.

A *kernel* is a function that numba compiles.

Each kernel has one file for each signature and platform, with no index. The file opens with a
digest of the kernel's fingerprint and of the rest of the file. So a file that is stale, cut short
or damaged fails one and the same check, before any of it is unpickled.

The *fingerprint* is a digest of everything that numba builds into a kernel: its code, the constants
that it reads, and the same for each helper that it reaches through its globals, in whatever file.
These are taken from memory, since a file may have been edited after it was imported. A value that
cannot be described raises, and the kernel is then not cached.

numba has no public way to save machine code. Its private names are therefore looked up only inside
`load_overload` and `save_overload`, where any failure means that the kernel is compiled.
"""

from __future__ import annotations

import contextlib
import enum
import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.extending import is_jitted

_FORMAT = 1
_SEAL_BYTES = hashlib.sha256().digest_size
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "OPT")
# The newest numba whose saved code is known to need nothing but the runtime.
_NEWEST_TRIED = (0, 68)
# What comes from these changes only with their versions, which the cache records.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}
_SIMPLE = (type(None), type(...), bool, int, float, complex, str, bytes)

_first_seen: dict[Any, str] = {}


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
            [_type_text(each) for each in signature],
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            [getattr(numba.config, name, None) for name in _SETTINGS],
            codegen.magic_tuple(),
        )
        return f"{Path(function.__code__.co_filename).stem}.{_short_digest(repr(facts))}.kernel"

    def _folders(self) -> Iterator[Path]:
        """Yield the folder that the user chose, or else the source's and then the user's own."""
        source = Path(self._compiled.py_func.__code__.co_filename).absolute().parent
        own = Path("qrgap", _short_digest(str(source)))
        if chosen := getattr(numba.config, "CACHE_DIR", ""):
            yield chosen / own
            return
        yield source / "__pycache__"
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        yield (home or Path.home() / ".cache") / own


def _short_digest(text: str) -> str:
    """Return a digest that is short enough for a file's name."""
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:24]


def _seal(key: str, payload: bytes) -> bytes:
    """Return the digest with which a file opens."""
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
    """Replace the file in one step with the seal and the `payload`."""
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


def fingerprint(kernel: Any) -> str:
    """Return a digest that changes whenever the source of `kernel`'s machine code does."""
    digest, functions = hashlib.sha256(), [kernel]
    for function in functions:  # The list grows as helpers are found.
        reached: list[Any] = []
        text = _function_text(function, reached)
        # numba keeps a helper as it first compiled it, so a kernel could mix old and new.
        if _first_seen.setdefault(function, text) != text:
            raise ValueError(f"{function} has changed while the program ran.")
        functions += [each for each in dict.fromkeys(reached) if each not in functions]
        digest.update(ascii((text, [functions.index(each) for each in reached])).encode())
    return digest.hexdigest()


def _type_text(kind: Any) -> str:
    """Describe a numba type. Its own name leaves out the order of a named tuple's fields."""
    parts = [_type_text(each) for each in getattr(kind, "types", ())]
    named = getattr(kind, "instance_class", None)
    return repr((str(kind), parts, _text(named, (), [])))


def _function_text(function: Any, reached: list[Any]) -> str:
    """Describe one function, and add those that it refers to to `reached`."""
    if is_jitted(function):
        plain = function.py_func
        how: object = sorted(function.targetoptions.items()), sorted(function.locals.items())
    else:
        plain = function
        how = hashlib.sha256(Path(plain.__code__.co_filename).read_bytes()).hexdigest()
        reached += _overloads(plain)
    names = tuple(dict.fromkeys(_names(plain.__code__)))
    values = (
        plain.__code__,
        plain.__defaults__,
        plain.__kwdefaults__,
        [cell.cell_contents for cell in plain.__closure__ or ()],
        {name: plain.__globals__[name] for name in names if name in plain.__globals__},
    )
    return repr((plain.__module__, plain.__qualname__, how, _text(values, names, reached)))


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names of the globals and attributes that `code` uses."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _overloads(function: Any) -> list[Any]:
    """Return the functions that tell numba what to compile in place of a plain `function`."""
    from numba.core.typing.templates import builtin_registry

    kinds = [kind for value, kind in builtin_registry.globals if value is function]
    return [template._overload_func for kind in kinds for template in kind.templates]


def _text(value: Any, names: tuple[str, ...], reached: list[Any]) -> str:
    """Describe a value, of which the attributes in `names` may be used."""

    def of(*parts: Any) -> str:
        return f"{type(value).__name__}({','.join(_text(p, names, reached) for p in parts)})"

    if type(value) in _SIMPLE:
        return repr(value)
    if isinstance(value, tuple | list):
        return of(getattr(value, "_fields", None), *value)
    if isinstance(value, dict):
        return of(*value.items())
    if isinstance(value, frozenset):
        return of(*sorted(value, key=repr))
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
        return of(
            value.co_code.hex(), value.co_exceptiontable, value.co_consts, value.co_names, arguments
        )
    if isinstance(value, np.ndarray | np.generic):
        return of(value.dtype.descr, value.shape, value.strides, value.tobytes())
    if isinstance(value, enum.Enum):
        return of(value.name, value.value)
    if isinstance(value, ModuleType):
        if _from_library(value.__name__):
            return of(value.__name__)
        used = {name: vars(value)[name] for name in names if name in vars(value)}
        return of(value.__name__, used)
    if is_jitted(value):
        reached.append(value)
        return of()
    home = getattr(value, "__module__", None) or type(value).__module__
    if _from_library(home) and callable(value) and hasattr(value, "__name__"):
        return of(home, value.__name__)
    if isinstance(value, FunctionType):
        reached.append(value)
        return of()
    if hasattr(value, "__wrapped__"):  # An intrinsic.
        return of(value.__wrapped__)
    if isinstance(value, enum.EnumType):
        return of(home, value.__qualname__, dict(value.__members__))
    if isinstance(value, type) and issubclass(value, tuple | BaseException):
        fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        return of(home, value.__qualname__, fields)
    raise TypeError(f"A kernel reads {value!r}, which cannot be fingerprinted.")


def _from_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
