"""Ways of writing that leave a file whole if the disk fills up. None of them is collective."""

from __future__ import annotations

import csv
import errno
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from pvi_dolfinx.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Where a spreadsheet would see a formula start. In many countries it splits cells at semicolons.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-+=@＝＋－＠])""")
_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError in the block into an InputError that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: the output cannot be written ({error.strerror or error}). Choose a file in "
            "a folder that exists, that has free space, and that you may write to."
        ) from None


def draft_of(path: Path) -> Path:
    """Return the file that `replacing` writes first."""
    return Path(os.path.realpath(path) + ".part")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place of `path` in one step or not at all."""
    with writing(path):
        if path.exists() and not path.is_file():  # A device or a pipe must not be replaced.
            yield path
            return
        draft = draft_of(path)
        try:
            yield draft
            draft.replace(path.resolve())
        finally:
            draft.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes) -> None:
    """Replace the file's content, or leave the file as it was."""
    write_together({path: content})


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """Replace the content of all the files, or of none if one of them cannot be written."""
    with ExitStack() as stack:
        for path, content in files.items():
            # Text may cite a file's name, which need not be valid UTF-8.
            data = content.encode(errors="replace") if isinstance(content, str) else content
            stack.enter_context(replacing(path)).write_bytes(data)


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower())
    write_whole(path, buffer.getvalue())


def append(path: Path, text: str, tail: str = "") -> None:
    """Add all of the text or none of it, in front of the `tail` that ends the file."""
    with writing(path), path.open("r+b" if tail else "ab", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if tail:
            file.seek(size - len(tail))
        try:
            rest = (text + tail).encode(errors="replace")
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            file.truncate(size)
            os.pwrite(file.fileno(), tail.encode(), size - len(tail))
            raise


def reserve(file: IO[bytes], start: int, size: int) -> None:
    """Extend a file that ends at or before `start` by `size` bytes that the disk has set aside."""
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), start, size)
            return
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
    file.seek(start)  # This system cannot set space aside without writing to it.
    file.write(bytes(size))
    file.flush()


def csv_text(rows: Iterable[Iterable[object]], newline: str) -> str:
    """Return rows as CSV, with an apostrophe before any text that would start a formula."""

    def harmless(cell: object) -> object:
        is_text = isinstance(cell, str) and not _NUMBER.fullmatch(cell)
        return _FORMULA_START.sub("'", str(cell)) if is_text else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator=newline).writerows(map(harmless, row) for row in rows)
    return buffer.getvalue()
