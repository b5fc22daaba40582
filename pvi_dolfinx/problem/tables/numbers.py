"""The numbers in a table's cells, with either decimal mark. An ambiguous number is refused."""

from __future__ import annotations

import math
import re

import numpy as np

from pvi_dolfinx.support.arrays import Array

Cell = str | float  # text from a file, or a number that a workbook or an array has stored as one

_NUMBER = re.compile(r"[-+]?([0-9]+([.,'][0-9]+)*\.?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_MISSING = re.compile(r"#.*|[-+]?(n/?a|nan|null|none|inf(inity)?)|\?+", re.I)
# Dates, and amounts with a unit or a currency, start in this way. A unit such as 1/s does not.
_LIKE_A_NUMBER = re.compile(r"(?!1/[^\d])[-+(<>~=$€£¥ ]*[.,]?\d")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class CellError(Exception):
    """A cell is at fault. The arguments are its position among the cells, and the cause."""


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def is_missing(cell: Cell) -> bool:
    """Return True for an error value or a word that stands where a number is missing."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_meant_as_number(cell: Cell) -> bool:
    """Return True for a number, and for a date or an amount that is not a plain number."""
    return is_number(cell) or bool(_LIKE_A_NUMBER.match(str(cell)))


def as_floats(cells: list[Cell], width: int, separator: str | None, decimal: str | None) -> Array:
    """Return the cells as rows of `width` finite numbers, or raise `CellError`.

    Args:
        cells: The cells, row after row.
        width: The number of columns.
        separator: What separates the columns, if they come from a text file.
        decimal: The decimal mark, if the user has given it. The other mark may group thousands.
    """
    text = "".join([cell for cell in cells if isinstance(cell, str)])
    if not decimal and "," in text and "." in text:
        decimal = _evident_mark(cells)
    if decimal or any(sign in text for sign in ",'_dD"):
        mark = decimal or ("," if "," in text else ".")
        plain = [_with_point(cell, mark) for cell in cells]
    else:
        plain = cells
    try:
        numbers = np.array(plain, dtype=np.float64)
    except ValueError:
        numbers = np.array([_float_or_nan(cell) for cell in plain])
    for i in np.flatnonzero(~np.isfinite(numbers))[:1]:
        if cells[i] == "":
            raise CellError(i, "the cell is blank. Fill it in, or remove the row")
        raise CellError(
            i,
            f"'{cells[i]!s:.30}' is not a plain number. Write numbers without units, and dates "
            "and times as plain numbers; or remove the row, or choose other `columns`",
        )
    if not decimal and (separator != "," or "," in text):
        _refuse_ambiguous(cells, width, separator)
    return numbers.reshape(-1, width)


def _with_point(cell: Cell, mark: str) -> Cell:
    """Return the cell as Python writes a number, or "nan" if it is none with this decimal mark."""
    if not isinstance(cell, str):
        return cell
    other = "," if mark == "." else "."
    if other in cell or "'" in cell:
        if not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}']\d{{3}})+([{mark}]\d*)?", cell):
            return "nan"
        cell = cell.replace(other, "").replace("'", "")
    return "nan" if "_" in cell else cell.replace(",", ".").lower().replace("d", "e")


def _float_or_nan(cell: Cell) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _evident_mark(cells: list[Cell]) -> str | None:
    """Return the decimal mark of a number such as 1,250.5. Refuse any other mixture of marks."""
    written = {i: cell for i, cell in enumerate(cells) if isinstance(cell, str) and is_number(cell)}
    commas, points = ([i for i, cell in written.items() if mark in cell] for mark in ",.")
    for i in sorted({*commas} & {*points}):
        return max(",.", key=written[i].rfind)
    if commas and points:
        rarer = min(commas, points, key=len)[0]
        raise CellError(
            rarer,
            f"the table has both points and commas in its numbers, as in {cells[rarer]}. Use one "
            'decimal mark, or give decimal = "." or "," if the other mark groups thousands',
        )
    return None


def _refuse_ambiguous(cells: list[Cell], width: int, separator: str | None) -> None:
    """Refuse numbers such as 1.250, unless another number shows that the mark is a decimal one."""
    doubtful = []
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell):
            if not _MAYBE_THOUSANDS.fullmatch(cell):
                return
            doubtful.append(i)
    if not doubtful:
        return
    example = str(cells[doubtful[0]])
    # Programs separate columns by spaces or bars, and give three decimals to whole columns.
    fill_columns = len(doubtful) == len({i % width for i in doubtful}) * (len(cells) // width)
    if separator in (" ", "|") and "." in example and fill_columns:
        return
    raise CellError(
        doubtful[0],
        f"in {example}, the '{example[-4]}' may be a decimal mark or may group thousands. "
        'Say which mark is the decimal one, as in {file = "...", decimal = ","}',
    )
