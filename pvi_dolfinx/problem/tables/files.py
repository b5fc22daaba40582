"""The sources of a table: text as people save it, workbooks, `.npy` files and pandas objects."""

from __future__ import annotations

import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, naming, unknown
from pvi_dolfinx.problem.tables.layout import SAMPLE, Row, Sheet, TableOptions, numbers_of
from pvi_dolfinx.problem.tables.numbers import Cell, is_number
from pvi_dolfinx.support.text import decode, read_bytes

MAX_BYTES = 1 << 28  # text takes about twenty times its size while it is read
_SEPARATORS = (";", "\t", ",", "|", " ")  # If two fit equally well, the first is taken.
_TYPED = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "’": "'"}
# A comment fills its line or follows numbers. Error values, such as #N/A and ####, start none.
_COMMENT = re.compile(
    r'^([-+\d.,;|eEdD" \t]*)(?<!")#(?![A-Z/0]+[!?]|N/?[AVD]\b|#*[,;|]|#+[ \t]*[-\d])(.*)', re.M
)
_UNSPLIT_NUMBERS = re.compile(r"[-+\d.,eE]+([;|\s]+[-+\d.,eE]+)+")
_SPACE_IN_NUMBER = re.compile(r"(?<=\d) (?=\d{3}\b)")
_UNREADABLE = {b"\xd0\xcf\x11\xe0": "an old or encrypted workbook", b"\x1f\x8b": "compressed"}


def read_table(source: Any) -> Any:
    """Return the rows of a table, each with its arguments and then its value. Not collective.

    Args:
        source: A path, an array, or a pandas Series or DataFrame. It may also be a dictionary
            that has one of these as its `file` or `data`, beside the keys of `TableOptions`.
    """
    options = TableOptions()
    if isinstance(source, Mapping):
        source, options = _with_options(source)
    if isinstance(source, str | os.PathLike):
        with naming(source):
            return _from_file(Path(source), options)
    if hasattr(source, "iloc"):  # pandas is recognised without importing it
        return _from_pandas(source, options)
    return _from_array(source, options)


def _with_options(given: Mapping[str, Any]) -> tuple[Any, TableOptions]:
    keys = ("file", "data", *TableOptions._fields)
    for key in given.keys() - keys:
        raise unknown("key", key, keys)
    if ("file" in given) == ("data" in given):
        raise InputError('give either `file` or `data`, as in {file = "bed.csv", columns = [...]}.')
    options = TableOptions(**{key: given[key] for key in TableOptions._fields if key in given})
    options.check()
    return given.get("file", given.get("data")), options


def _from_file(path: Path, options: TableOptions) -> Any:
    try:
        raw = read_bytes(path, MAX_BYTES + 1)
    except InputError as error:  # The caller names the path.
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"a table's file may have {MAX_BYTES >> 20} MiB. Thin the data out.")
    for mark, what in _UNREADABLE.items():
        if raw.startswith(mark):
            raise InputError(f"the file is {what}. Save the table as CSV, .xlsx or .npy.")
    if raw.startswith(b"PK\x03\x04"):
        return numbers_of(_worksheet(raw, str(path), options.sheet), options)
    if options.sheet is not None:
        raise InputError("sheet: the file is not a workbook. Drop the key.")
    if not raw.startswith(b"\x93NUMPY"):
        return numbers_of(_text_sheet(decode(raw), str(path)), options)
    try:
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except Exception as error:  # numpy's parser of headers raises many kinds
        raise InputError(f"numpy cannot load it ({error}). Save an array of floats.") from None
    return _from_array(array, options)


def _text_sheet(text: str, name: str) -> Sheet:
    for typed, plain in _TYPED.items():
        text = text.replace(typed, plain)
    lines = text.split("\n")
    comments = {}
    for i, line in enumerate(lines):
        if "#" in line and (found := _COMMENT.match(line)):
            lines[i] = found[1]
            comments[i + 1] = "" if found[1].strip() else found[2]
    sample = [line for line in lines if line.strip(' \t,;|"')][:SAMPLE]
    separator = max(_SEPARATORS, key=lambda separator: _fit(sample, separator))
    rows = _split(lines, separator)
    if '"' in text:
        _check_quotes(rows, separator)
    commented = {number: _split([line], separator).get(1, ()) for number, line in comments.items()}
    return Sheet(name, rows, separator, commented)


def _split(lines: Iterable[str], separator: str) -> dict[int, Row]:
    """Return the cells of each row that is not empty, by the number of its first line."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    elif separator != ",":
        lines = (_SPACE_IN_NUMBER.sub("", line) if " " in line else line for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: dict[int, Row] = {}
    number = 1
    try:
        for row in reader:
            # The garbage collector ignores tuples of text, which halves the time for large files.
            if any(cells := tuple([cell.strip(" \t'") for cell in row])):
                rows[number] = cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {number} is not CSV ({error}). Check its quotes.") from None
    return rows


def _fit(lines: list[str], separator: str) -> int:
    """Count the lines that this separator splits into equally long rows of numbers."""
    lengths = Counter(
        len(row)
        for row in _split(lines, separator).values()
        if sum(map(is_number, row)) > 1
        and not any(_UNSPLIT_NUMBERS.fullmatch(str(cell)) for cell in row)
    )
    return max(lengths.values(), default=0)


def _check_quotes(rows: dict[int, Row], separator: str) -> None:
    """Refuse a quotation that runs on into later rows, which would vanish in it."""
    later_row = re.compile(rf"\n.*\d *{re.escape(separator)}+ *[-+.]?\d")
    for number, row in rows.items():
        if any(later_row.search(str(cell)) for cell in row):
            raise InputError(f"line {number}: a quote is not closed on its row. Remove it.")


def _worksheet(raw: bytes, name: str, title: str | None) -> Sheet:
    """Return the sheet with this title, or else the first sheet that has numbers."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).filelist) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
        with warnings.catch_warnings(action="ignore"):  # about styles and other decoration
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state too few rows.
                sheets[sheet.title] = _typed_rows(sheet.values, first=1)
    except Exception as error:  # zipfile, the XML parser and openpyxl raise many kinds
        raise InputError(
            f"it cannot be read as a workbook ({error}). Save the table as .xlsx or CSV."
        ) from None
    if title is None:
        filled = [
            key
            for key, rows in sheets.items()
            if any(sum(map(is_number, row)) > 1 for row in rows.values())
        ]
        if len(filled) > 1:
            message = f"{name}: of its sheets {', '.join(filled)}, the first is read."
            warnings.warn(f"{message} Choose one with `sheet`.", PviWarning, stacklevel=2)
        return Sheet(name, sheets[filled[0]] if filled else {})
    if title not in sheets:
        raise unknown("sheet", title, sheets)
    return Sheet(name, sheets[title])


def _from_pandas(data: Any, options: TableOptions) -> Any:
    """Read a Series as a function of its index, and a pivoted DataFrame as a matrix."""
    frame = data.to_frame("value") if data.ndim == 1 else data
    labels = list(frame.columns)
    is_named = any(name is not None for name in frame.index.names)
    # Labels that pandas has made up are positions, and so they are no axis of a matrix.
    has_positions = all(isinstance(label, Integral) for label in labels) and (
        labels == list(range(len(labels))) or type(frame.index).__name__ == "RangeIndex"
    )
    has_axis = all(is_number(_cell(label)) for label in labels) and (
        frame.columns.name is not None or not has_positions
    )
    if options.matrix is None and not options.columns:
        options = options._replace(matrix=has_axis and len(labels) > 1)
    has_one_value = frame.select_dtypes("number").shape[1] == 1 and is_named
    if len(labels) == 1 or has_one_value or options.matrix or (options.columns and is_named):
        frame = frame.reset_index(allow_duplicates=True)
    elif is_named:
        message = "the index of a DataFrame with several columns is not read. To use it, call"
        warnings.warn(f"{message} reset_index(), or give `columns`.", PviWarning, stacklevel=2)
    values = frame.astype(object).where(frame.notna(), "NaN").to_numpy().tolist()
    rows = _typed_rows([frame.columns, *values], first=0)
    return numbers_of(Sheet("the pandas table", rows), options)


def _from_array(source: Any, options: TableOptions) -> Any:
    """Return an array as it is, unless the options choose among its cells."""
    if options == TableOptions():
        return source
    array = np.ma.asarray(source, None if isinstance(source, np.ndarray) else object)
    if array.ndim != (1 if array.dtype.names else 2):
        raise InputError(f"it has shape {array.shape}. Give rows of equal length.")
    rows = _typed_rows([array.dtype.names or (), *array.tolist()], first=0)
    return numbers_of(Sheet("the array", rows), options)


def _typed_rows(rows: Iterable[Iterable[object]], first: int) -> dict[int, Row]:
    """Return the rows that are not empty, numbered from `first`."""
    numbered = enumerate((tuple(map(_cell, row)) for row in rows), start=first)
    return {number: row for number, row in numbered if row.count("") < len(row)}


def _cell(value: object) -> Cell:
    if isinstance(value, float | Real) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
