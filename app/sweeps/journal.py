"""Finished rows, kept on disk in whatever order they finish.

A journal is a heading of JSON that names the sweep, and then a line for each row: its CRC-32, a
space, and the JSON list [index, status, error, cells, fingerprint]. The *fingerprint* is a hash
of the row's inputs, by which a resumed sweep sees that they have changed. Version 1 had none. A
line that a kill or a full disk cut short fails its check, and that row is solved again.
"""

from __future__ import annotations

import contextlib
import json
import os
import tempfile
import time
import zlib
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from qrgap.ctmc.inputs.checks import located
from qrgap.ctmc.inputs.errors import InputError
from qrgap.io.formats.documents import check_format
from qrgap.io.writing.atomic import atomic_path, short_lived
from qrgap.sweeps.resuming import AFRESH, Resumption
from qrgap.sweeps.solving import RowResult

FORMAT, VERSION = "qrgap.sweep-journal", 2

_OPENING = json.dumps({"format": FORMAT}).encode()[:-1]
_SYNC_SECONDS = 5.0
_LONGEST_LINE = 2**24


def _line(result: RowResult, fingerprint: int) -> bytes:
    """Return the line that stores a row."""
    text = json.dumps([*result, fingerprint]).encode() + b"\n"
    return b"%08x %s" % (zlib.crc32(text), text)


def _parsed(line: bytes) -> tuple[RowResult, int | None] | None:
    """Return the row and the fingerprint in a line, or None if the line fails its check."""
    check, _, text = line.partition(b" ")
    if not text.endswith(b"\n") or check != b"%08x" % zlib.crc32(text):
        return None
    row, status, error, cells, *rest = json.loads(text)
    return RowResult(row, status, error, cells), rest[0] if rest else None


def _whole_lines(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the further lines of `file`, up to one that was cut short."""
    while (line := file.readline(_LONGEST_LINE)).endswith(b"\n"):
        yield line


class Journal:
    """The results of `count` rows. Only their places in the file are held in memory.

    The caller sets `fingerprints[row]` before adding that row's result. `done` counts the rows that
    have a result.
    """

    def __init__(self, file: IO[bytes], count: int, path: Path | None) -> None:
        self.path, self.done = path, 0
        self.fingerprints = array("Q", [0]) * count
        self._file, self._end = file, 0
        self._starts, self._sizes = array("q", [0]) * count, array("I", [0]) * count
        self._synced = time.monotonic()

    def __contains__(self, row: int) -> bool:
        return row < len(self._sizes) and self._sizes[row] > 0

    def __getitem__(self, row: int) -> RowResult:
        self._file.seek(self._starts[row])
        if (found := _parsed(self._file.read(self._sizes[row]))) is None:
            raise InputError(f"{self.path} was changed during the sweep. Continue with --resume.")
        return found[0]

    def _index_line(self, row: int, size: int) -> None:
        """Record that the `size` bytes after the last known line hold `row`."""
        self.done += row not in self
        self._starts[row], self._sizes[row] = self._end, size

    def _append(self, data: bytes) -> None:
        """Write `data` after the last known line, and now and then force it to the disk."""
        try:
            self._file.seek(self._end)
            while data:  # The file has no buffer, and a write may take only a part.
                data = data[self._file.write(data) :]
            if self.path is not None and time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            where = self.path or f"A file in {tempfile.gettempdir()}"
            kept = f"The {self.done:,} finished rows are kept: continue with --resume."
            raise InputError(
                f"{where} could not be written: {error.strerror or error}. Free some space. "
                + (kept if self.path else "With --output, a sweep can be resumed.")
            ) from None

    def add(self, results: Iterable[RowResult]) -> None:
        """Hand rows to the operating system, so that they outlive this process."""
        for result in results:
            line = _line(result, self.fingerprints[result.row])
            self._append(line)
            self._index_line(result.row, len(line))
            self._end += len(line)

    def begin(self, heading: bytes) -> None:
        """Empty the file, and write its heading."""
        self._file.truncate(0)
        self._append(heading)
        self._end = len(heading)

    def take_up(self, resumption: Resumption) -> None:
        """Index the rows already in the file that are still valid, and drop a cut-off last line."""
        self._file.seek(0)
        with open(self._file.fileno(), "rb", closefd=False) as old:
            self._end = len(old.readline(_LONGEST_LINE))
            for line in _whole_lines(old):
                if (found := _parsed(line)) and resumption.still_holds(*found):
                    self._index_line(found[0].row, len(line))
                self._end += len(line)
        self._file.truncate(self._end)


def _earlier_heading(file: IO[bytes], resume: bool) -> dict[str, Any] | None:
    """Return the heading of a journal that has rows, or None if nothing in it is worth keeping."""
    first = file.readline(_LONGEST_LINE)
    if not _OPENING.startswith(first[: len(_OPENING)]):
        raise InputError("it is not a sweep's journal. Move it, or choose another output.")
    if not file.read(1):
        return None
    if not resume:
        raise InputError(f"it holds rows of an unfinished sweep. Add --resume, or {AFRESH}")
    try:
        heading: dict[str, Any] = json.loads(first)
    except ValueError:
        raise InputError(f"it is damaged, so {AFRESH}") from None
    check_format(dict(heading), FORMAT, VERSION)
    return heading


def _convert(path: Path, heading: bytes, earlier: dict[str, Any], resumption: Resumption) -> None:
    """Replace another release's journal with one of the rows that can be reused."""
    with atomic_path(path) as draft, draft.open("wb") as new, path.open("rb") as old:
        old.readline(_LONGEST_LINE)
        new.write(heading)
        rows = filter(None, map(_parsed, _whole_lines(old)))
        new.writelines(_line(*row) for row in resumption.carried_over(earlier, rows))


def _opened(path: Path, buffering: int) -> IO[bytes]:
    """Open a journal to read and to append, and create it if need be."""
    try:
        return path.open("a+b", buffering=buffering)
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror or error}. Choose another output."
        ) from None


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep any other sweep from the journal at `path` during the block."""
    import filelock

    lock = filelock.FileLock(f"{path}.lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        # On a file system without flock the file itself is the lock, and outlives a killed sweep.
        raise InputError(
            f"{path} is locked by another sweep. If that still runs, wait or choose another "
            f"output. If it does not, delete {lock.lock_file} and add --resume."
        ) from None
    except (OSError, NotImplementedError):
        pass  # Some network file systems have no locks.
    with short_lived(Path(lock.lock_file)):
        try:
            yield
        finally:
            lock.release()


@contextlib.contextmanager
def open_journal(path: Path | None, resumption: Resumption, resume: bool) -> Iterator[Journal]:
    """Yield a journal, which is deleted if the block succeeds. Without a path it is temporary."""
    count = resumption.plan.count
    if path is None:
        with tempfile.TemporaryFile(buffering=0) as scratch:
            yield Journal(scratch, count, None)
        return
    names = {"format": FORMAT, "version": VERSION, **resumption.heading}
    heading = json.dumps(names).encode() + b"\n"
    with _locked(path):
        with _opened(path, -1) as old, located(path):
            old.seek(0)
            if (earlier := _earlier_heading(old, resume)) is not None:
                resumption.check(earlier)
        if earlier is not None and earlier != names:
            _convert(path, heading, earlier, resumption)
        with _opened(path, 0) as file:
            journal = Journal(file, count, path)
            if earlier is None:
                journal.begin(heading)
            else:
                journal.take_up(resumption)
            yield journal
        path.unlink(missing_ok=True)
