"""Writing a file whole or not at all.

The content goes to a *draft* beside the file, which then takes the file's place.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from qrgap.ctmc.inputs.checks import shown
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.reading.text import FilePath as FilePath

_unfinished: set[Path] = set()
_lock = threading.Lock()
_IGNORE_CASE = ("darwin", "win32")  # In the names of files, on their usual file systems.

# A script that tries for ten seconds to delete a file.
_DELETE_LATER = """
import os, sys, time
for _ in range(100):
    try:
        os.unlink(sys.argv[1])
        break
    except PermissionError:
        time.sleep(0.1)
"""


def is_stream(path: Path) -> bool:
    """Return whether `path` is a pipe or a device, which must be written to and not replaced."""
    return path.exists() and not path.is_file()


def _destination(path: FilePath) -> Path:
    """Return the file that writing to `path` would change, past any links."""
    return Path(os.path.realpath(path))  # Unlike Path.resolve, this accepts a loop of links.


def check_writable(path: FilePath) -> None:
    """Refuse a path that plainly cannot be written, before any work is done for it."""
    target, name = Path(path), os.fspath(path)
    if not name or "\0" in name:
        raise InputError(f"{shown(name)} cannot be a file's name. Give another.")
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if name.endswith(("/", os.sep)):
            raise InputError(f"{path} names a folder. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path} is read-only. Choose another place.")
        if is_stream(target):
            return
        # The draft is made beside the file, so even a writable file needs a writable folder.
        folder = (_destination(target) if target.is_symlink() else target).parent
        if not folder.is_dir():
            raise InputError(f"{path}: there is no folder {folder}. Create it first.")
        if not os.access(folder, os.W_OK):
            raise InputError(f"{path}: its folder is read-only. Choose another place.")
    except OSError as error:
        raise _write_error(path, error) from None


def check_distinct(name: str, output: FilePath, source: FilePath) -> None:
    """Refuse an `output`, given as `name`, that is the file `source` under any path."""
    with contextlib.suppress(OSError):
        if Path(output).samefile(source):
            raise InputError(f"{name} would replace the input {source}. Choose another name.")


def is_one_file(first: FilePath, second: FilePath) -> bool:
    """Return whether writing one path would replace the other. Neither need exist yet."""
    if is_stream(Path(first)):
        return False
    names = [str(_destination(path)) for path in (first, second)]
    if sys.platform in _IGNORE_CASE:
        return names[0].casefold() == names[1].casefold()
    return names[0] == names[1]


def _write_error(path: FilePath, error: OSError) -> InputError:
    return InputError(
        f"{path} could not be written: {error.strerror or error}. Any earlier file is unchanged. "
        "Free some space, close the file in other programs, or choose another place."
    )


def _delete(path: Path) -> None:
    """Delete a file if it exists, without an error that would hide the one being handled."""
    with contextlib.suppress(OSError):
        try:
            path.unlink()
        except PermissionError:
            # Windows deletes no open file, and an interrupted writer closes its own only as this
            # process ends. So another process waits, and then deletes it.
            quiet = subprocess.DEVNULL
            command = [sys.executable, "-I", "-c", _DELETE_LATER, str(path)]
            subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)


@contextlib.contextmanager
def short_lived(path: Path) -> Iterator[None]:
    """Delete `path` when the block ends, or when `abandon_writes` is called."""
    with _lock:
        _unfinished.add(path)
    try:
        yield
    finally:
        _delete(path)
        _unfinished.discard(path)


@contextlib.contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces `path` on success."""
    check_writable(path)
    try:
        if is_stream(Path(path)):
            yield Path(path)
            return
        target = _destination(path)
        draft = target.with_name(f".qrgap-{os.urandom(6).hex()}{Path(path).suffix}")
        with short_lived(draft):
            with _lock:
                draft.touch(exist_ok=False)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            with _lock:
                draft.replace(target)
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
    for path in list(_unfinished):
        _delete(path)
