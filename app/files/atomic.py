"""Writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from qrgap.ctmc.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

_unfinished: set[Path] = set()
_lock = threading.Lock()


def check_writable(path: FilePath) -> None:
    """Refuse a path that plainly cannot be written, before any work is done for it."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: there is no folder {target.parent}. Create it first.")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"{path} is read-only. Choose another place.")
    except OSError as error:
        raise _write_error(path, error) from None


def _write_error(path: FilePath, error: OSError) -> InputError:
    return InputError(
        f"{path} could not be written: {error.strerror or error}. Any earlier file is unchanged. "
        "Free some space, close the file in other programs, or choose another place."
    )


@contextlib.contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces `path` on success."""
    check_writable(path)
    try:
        if Path(path).exists() and not Path(path).is_file():  # A pipe or a device.
            yield Path(path)
            return
        target = Path(path).resolve()
        draft = target.with_name(f".qrgap-{os.urandom(6).hex()}{Path(path).suffix}")
        with _lock:
            _unfinished.add(draft)
            draft.touch(exist_ok=False)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            with _lock:
                draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
            _unfinished.discard(draft)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _write_error(path, error) from None


def write_text(path: FilePath, text: str) -> None:
    """Write `text` to `path` atomically, as UTF-8."""
    with atomic_path(path) as draft:
        draft.write_bytes(text.encode())


def abandon_writes() -> None:
    """Delete every unfinished file, and let no other write begin or end. For use before exit."""
    _lock.acquire()
    for draft in list(_unfinished):
        with contextlib.suppress(OSError):
            draft.unlink()
