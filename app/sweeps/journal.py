"""Finished rows, kept on disk in whatever order they finish.

A journal is a line of JSON that names the sweep, and then a line for each row: its CRC-32, a space,
and the JSON list [index, status, error, cells]. A line that a kill or a full disk cut short fails
its check, and that row is solved again.
"""

from __future__ import annotations

import contextlib
import json
import os
import sys
import tempfile
import time
import zlib
from array import array
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from qrgap.ctmc.errors import InputError
from qrgap.files.documents import check_format, located
from qrgap.sweeps.solving import FAILED, Result

FORMAT, VERSION = "qrgap.sweep-journal", 1

_SYNC_SECONDS = 5.0
_LONGEST_LINE = 2**24


def _parsed(line: bytes) -> Result | None:
    check, _, text = line.partition(b" ")
    if not text.endswith(b"\n") or check != b"%08x" % zlib.crc32(text):
        return None
    return Result(*json.loads(text))


class Journal:
    """The results of `count` rows. Only their places in the file are held in memory."""

    def __init__(self, file: IO[bytes], count: int, path: Path | None) -> None:
        self.path, self.done = path, 0
        self._file, self._end = file, 0
        self._starts, self._sizes = array("q", [0]) * count, array("I", [0]) * count
        self._synced = time.monotonic()

    def __contains__(self, row: int) -> bool:
        return row < len(self._sizes) and self._sizes[row] > 0

    def __getitem__(self, row: int) -> Result:
        self._file.seek(self._starts[row])
        if (result := _parsed(self._file.read(self._sizes[row]))) is None:
            raise InputError(f"{self.path} was changed during the sweep. Continue with --resume.")
        return result

    def _note(self, row: int, size: int) -> None:
        self.done += row not in self
        self._starts[row], self._sizes[row] = self._end, size

    def _append(self, data: bytes) -> None:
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

    def add(self, results: Iterable[Result]) -> None:
        """Hand rows to the operating system, so that they outlive this process."""
        for result in results:
            text = json.dumps(result).encode() + b"\n"
            line = b"%08x %s" % (zlib.crc32(text), text)
            self._append(line)
            self._note(result.row, len(line))
            self._end += len(line)

    def begin(self, identity: Mapping[str, Any], resume: bool) -> None:
        """Take up the rows of an earlier run with the same `identity`, or start afresh."""
        afresh = "delete that file to start afresh."
        self._file.seek(0)
        with open(self._file.fileno(), "rb", closefd=False) as old, located(self.path):
            first = old.readline(_LONGEST_LINE)
            heading = json.dumps({"format": FORMAT, "version": VERSION, **identity}).encode()
            opening = heading[: heading.index(b",")]
            if not opening.startswith(first[: len(opening)]):
                raise InputError("it is not a sweep's journal. Move it, or choose another output.")
            if has_rows := old.peek(1) != b"":
                if not resume:
                    raise InputError(
                        f"it holds rows of an unfinished sweep. Add --resume, or {afresh}"
                    )
                _check_same(first, json.loads(heading), afresh)
                self._end = len(first)
                while (line := old.readline(_LONGEST_LINE)).endswith(b"\n"):
                    result = _parsed(line)
                    # A lack of memory may have passed, so a row that failed gets another try.
                    if result is not None and result.status != FAILED:
                        self._note(result.row, len(line))
                    self._end += len(line)
        self._file.truncate(self._end)
        if not has_rows:
            self._append(heading + b"\n")
            self._end = len(heading) + 1


def _check_same(first: bytes, identity: dict[str, Any], afresh: str) -> None:
    try:
        earlier = json.loads(first)
    except ValueError:
        raise InputError(f"it is damaged, so {afresh}") from None
    check_format(earlier, FORMAT, VERSION)
    check_format(identity, FORMAT, VERSION)
    if changed := [key for key in identity | earlier if earlier.get(key) != identity.get(key)]:
        raise InputError(
            f"the sweep cannot be resumed, since its {' and '.join(changed)} changed. "
            f"Run it as before, or {afresh}"
        )


def _lock(file: IO[bytes], path: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{path} is in use by a sweep that still runs. Wait, or choose another output."
            ) from None
        except OSError:
            return  # Some network file systems have no locks.


@contextlib.contextmanager
def open_journal(
    path: Path | None, count: int, identity: Mapping[str, Any], resume: bool
) -> Iterator[Journal]:
    """Yield a journal, which is deleted if the block succeeds. Without a path it is temporary."""
    if path is None:
        with tempfile.TemporaryFile(buffering=0) as scratch:
            yield Journal(scratch, count, None)
        return
    try:
        file = path.open("a+b", buffering=0)
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror or error}. Choose another output."
        ) from None
    with file:
        _lock(file, path)
        journal = Journal(file, count, path)
        journal.begin(identity, resume)
        yield journal
    path.unlink(missing_ok=True)
