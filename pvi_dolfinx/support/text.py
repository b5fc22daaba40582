"""The one place where a user's file becomes text."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from pvi_dolfinx.exceptions import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_files_read: ContextVar[list[Path]] = ContextVar("files_read")


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """List the files that the block reads, so that no output overwrites them later.

    Where such blocks are nested, only the innermost one lists a file.
    """
    files: list[Path] = []
    token = _files_read.set(files)
    try:
        yield files
    finally:
        _files_read.reset(token)


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """Return the file's content, or its first `limit` bytes."""
    try:
        with path.open("rb") as file:
            _files_read.get([]).append(path.resolve())
            return file.read(limit)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, and normalise the newlines.

    Code pages agree on ASCII, which is all that numbers and keywords use, so any of them is read
    as Western European.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path) -> str:
    """Return the file as text, whatever its encoding."""
    return decode(read_bytes(path))
