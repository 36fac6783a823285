"""The one place where a user's bytes become text: UTF-8, UTF-16, UTF-32 or Windows-1252."""

from __future__ import annotations

import codecs
import io
import os
import re
from typing import BinaryIO, TypeAlias

from qrgap.ctmc.inputs.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

WINDOWS = "cp1252"
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)
# A byte with no character, such as 0x81 in Windows-1252, shows as \x81 and is never dropped.
_SHOW_BAD_BYTES = "backslashreplace"
# Two plain characters side by side in UTF-16 or UTF-32, whose NUL bytes belong to them.
_WIDE_TEXT = re.compile(rb"[\t\n\r -~]\0[\t\n\r -~]\0|\0[\t\n\r -~]\0[\t\n\r -~]|([ -~]\0\0\0){2}")
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x1f]")


def _is_text(file: BinaryIO, encoding: str, errors: str) -> bool:
    """Return whether a whole file decodes to text with no null character."""
    file.seek(0)
    blocks = iter(lambda: file.read(2**20), b"")
    try:
        return not any("\0" in text for text in codecs.iterdecode(blocks, encoding, errors))
    except UnicodeError:
        return False


def _check_no_stray_nul(data: bytes) -> None:
    """Refuse plain text with a NUL byte in it, which could be taken for UTF-16 or for no text."""
    before, nul, _ = data.partition(b"\0")
    if not nul or data.startswith(_WIDE_MARKS) or _WIDE_TEXT.search(data) or _BINARY.search(data):
        return
    line = len((before + nul).splitlines())
    raise InputError(
        f"line {line} has a NUL byte (character 0), so the file may be damaged. Remove that byte, "
        "or save the file again from its source."
    )


def as_text(file: BinaryIO) -> io.TextIOWrapper:
    """Return a file's text from its start, with any byte-order mark and line endings as saved."""
    encoding: str | None = "utf-8"
    # chardet takes 0.1 s to load its models, and holds the whole file. UTF-8 needs neither.
    if not _is_text(file, "utf-8", "strict"):
        import chardet

        file.seek(0)
        data = file.read()
        _check_no_stray_nul(data)
        encoding = chardet.detect(
            data, max_bytes=len(data), include_encodings=_ENCODINGS, compat_names=False
        )["encoding"]
        if encoding is None or not _is_text(file, encoding, _SHOW_BAD_BYTES):
            raise InputError("the file is not text. Save it as UTF-8, or a table as XLSX.")
    file.seek(0)
    return io.TextIOWrapper(file, encoding, _SHOW_BAD_BYTES, newline="")
