"""The one place where a user's bytes become text: UTF-8, UTF-16, UTF-32 or Windows-1252."""

from __future__ import annotations

import codecs
import io
import os
from typing import BinaryIO, TypeAlias

from qrgap.ctmc.inputs.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

WINDOWS = "cp1252"
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)
# A byte with no character, such as 0x81 in Windows-1252, shows as \x81 and is never dropped.
_SHOW_BAD_BYTES = "backslashreplace"


def _is_text(file: BinaryIO, encoding: str, errors: str) -> bool:
    """Return whether a whole file decodes to text with no null character."""
    file.seek(0)
    blocks = iter(lambda: file.read(2**20), b"")
    try:
        return not any("\0" in text for text in codecs.iterdecode(blocks, encoding, errors))
    except UnicodeError:
        return False


def as_text(file: BinaryIO) -> io.TextIOWrapper:
    """Return a file's text from its start, with any byte-order mark and line endings as saved."""
    encoding: str | None = "utf-8"
    # chardet takes 0.1 s to load its models, and holds the whole file. UTF-8 needs neither.
    if not _is_text(file, "utf-8", "strict"):
        import chardet

        file.seek(0)
        data = file.read()
        encoding = chardet.detect(
            data, max_bytes=len(data), include_encodings=_ENCODINGS, compat_names=False
        )["encoding"]
        if encoding is None or not _is_text(file, encoding, _SHOW_BAD_BYTES):
            raise InputError("the file is not text. Save it as UTF-8, or a table as XLSX.")
    file.seek(0)
    return io.TextIOWrapper(file, encoding, _SHOW_BAD_BYTES, newline="")
