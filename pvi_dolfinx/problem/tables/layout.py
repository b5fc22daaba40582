"""Finds the table in a sheet of cells: its headings, its rows, and its columns of numbers."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, PviWarning, count, unknown
from pvi_dolfinx.problem.tables import numbers as table_numbers
from pvi_dolfinx.problem.tables.interpolation import MAX_ARGUMENTS
from pvi_dolfinx.problem.tables.numbers import Cell, is_meant_as_number, is_missing, is_number
from pvi_dolfinx.support.arrays import Array

SAMPLE = 200  # The separator and the layout are worked out from this many rows.
_UNIT = re.compile(r"\s*([(\[,/]| in ).*", re.S)  # as in "x (m)", "x [m]", "x / m" and "x in m"
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|summe|gesamt|somme):?", re.I)

Row = Sequence[Cell]


class TableOptions(NamedTuple):
    """What the user says about a table. `docs/data.md` describes each key."""

    columns: Sequence[str | int] | None = None
    sheet: str | None = None
    decimal: str | None = None
    matrix: bool | None = None

    def check(self) -> None:
        is_list = isinstance(self.columns, list | tuple) and len(self.columns) > 1
        for key, is_valid, wanted in (
            ("columns", is_list, "a list of headings: those of the arguments, then the value's"),
            ("sheet", isinstance(self.sheet, str), "its name, in quotes"),
            ("decimal", self.decimal in (".", ","), '"." or ","'),
            ("matrix", isinstance(self.matrix, bool), "true or false"),
        ):
            if (value := getattr(self, key)) is not None and not is_valid:
                raise InputError(f"{key}: {value!r:.60} will not do. Give {wanted}.")


class Sheet(NamedTuple):
    """The cells of a table's source.

    Attributes:
        name: What warnings call the source.
        rows: The rows that are not empty, by their numbers. Row 0 holds labels, if there are any.
        separator: What separates the cells, if they come from a text file.
        comments: The cells of the lines that start with #, by their numbers.
    """

    name: str
    rows: Mapping[int, Row]
    separator: str | None = None
    comments: Mapping[int, Row] = {}

    def cells(self, number: int, columns: Sequence[int]) -> list[Cell]:
        return self.block([number], columns)

    def block(self, numbers: Sequence[int], columns: Sequence[int]) -> list[Cell]:
        """Return the cells in these rows and columns, row after row. A short row ends in blanks."""
        rows = map(self.rows.__getitem__, numbers)
        return [row[j] if j < len(row) else "" for row in rows for j in columns]

    def cite(self, number: int) -> str:
        text = (self.separator or ", ").join(map(_shown, self.rows[number]))
        return f"{'line' if self.separator else 'row'} {number}, `{text:.60}`"

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", PviWarning, stacklevel=3)


def numbers_of(sheet: Sheet, options: TableOptions) -> Array:
    """Return the rows of the sheet's table, each with its arguments and then its value."""
    if options.columns:
        columns, heading = _chosen_columns(sheet, options.columns)
    else:
        columns, heading = _columns_of_numbers(sheet), -1
    body = _rows_of_data(sheet, columns, heading, bool(options.matrix))
    above = [number for number in islice(sheet.rows, SAMPLE) if number < body[0]]
    _check_summary(sheet, body[-1], columns)
    if options.columns:
        _check_alignment(sheet, body, heading)
    else:
        _check_other_columns(sheet, body, columns)

    is_open = options.matrix is None and not options.columns
    if options.matrix or (is_open and _is_matrix(sheet, above, body, columns)):
        return _matrix_as_rows(sheet, body, columns, options)
    if len(columns) > MAX_ARGUMENTS + 1:
        raise InputError(
            f"it has {len(columns)} columns of numbers. Choose up to {MAX_ARGUMENTS + 1} with "
            "`columns`, or give `matrix = true` if its first row and column are axes."
        )
    if not options.columns:
        for number in above:
            headings = _headings(sheet.rows[number], sheet)
            _check_order(sheet, [headings[j] if j < len(headings) else "" for j in columns])
    return _floats(sheet, sheet.block(body, columns), body, columns, options)


def _columns_of_numbers(sheet: Sheet) -> list[int]:
    """Return the columns in which the usual row of data has numbers, or dates or amounts."""
    patterns = Counter(
        tuple(j for j, cell in enumerate(row) if is_meant_as_number(cell))
        for row in islice(sheet.rows.values(), SAMPLE)
    )
    wide = [pattern for pattern in patterns if len(pattern) > 1]
    if not wide:
        last = f" The last is {sheet.cite(max(sheet.rows))}." if sheet.rows else ""
        raise InputError(
            f"no line is a row of two or more numbers.{last} Give the arguments and then the "
            "value on each line, with dates and times as plain numbers and without units."
        )
    return list(max(wide, key=lambda pattern: (patterns[pattern], len(pattern))))


def _chosen_columns(sheet: Sheet, wanted: Sequence[str | int]) -> tuple[list[int], int]:
    """Return the columns with these headings or numbers, and the number of the headings' row."""
    names = [name for name in wanted if isinstance(name, str)]
    candidates = {**dict(islice(sheet.rows.items(), SAMPLE)), **sheet.comments, -1: []}
    headings = {number: _headings(row, sheet) for number, row in sorted(candidates.items())}

    def likelihood(number: int) -> tuple[int, int]:
        found = sum(bool(_matches(name, headings[number])) for name in names)
        return found, 0 if found else sum(not is_number(h) for h in headings[number] if h and names)

    heading = max(headings, key=likelihood)
    columns = []
    for name in wanted:
        if not isinstance(name, str):
            columns.append(count("columns", name, max(map(len, candidates.values()))) - 1)
        elif len(found := _matches(name, headings[heading])) == 1:
            columns += found
        elif found:
            raise InputError(f"columns: several are headed '{name}'. Give its number, from 1.")
        else:
            raise unknown("column", name, filter(None, headings[heading]))
    return columns, heading


def _headings(row: Row, sheet: Sheet) -> list[str]:
    """Return the row as headings. Where spaces separate them, a unit joins the word before it."""
    headings = [" ".join(_shown(cell).split()) for cell in row]
    if sheet.separator == " ":
        return re.sub(r"\n(?=[(\[])", " ", "\n".join(headings)).split("\n")
    return headings


def _matches(name: str, headings: list[str]) -> list[int]:
    """Return the columns with this heading: exactly, or else without the unit or in any case."""
    without_units = [_UNIT.sub("", heading) for heading in headings]
    for texts in (headings, without_units):
        if name in texts:
            return [j for j, text in enumerate(texts) if text == name]
    pairs = enumerate(zip(headings, without_units, strict=True))
    return [j for j, texts in pairs if name.casefold() in map(str.casefold, texts)]


def _shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _is_entry(cell: Cell) -> bool:
    return is_number(cell) or is_missing(cell)


def _rows_of_data(sheet: Sheet, columns: list[int], heading: int, is_matrix: bool) -> list[int]:
    """Return the numbers of all rows but the titles, headings and units, and closing notes.

    A damaged row counts as data, so that it is refused. A doubtful row that is left out is named.
    """
    numbers = [number for number in sheet.rows if number > heading and (number or is_matrix)]

    def is_sound(number: int) -> bool:
        return all(map(is_meant_as_number, sheet.cells(number, columns)))

    def is_heading(number: int) -> bool:
        return all(cell and not _is_entry(cell) for cell in sheet.cells(number, columns))

    def is_data(number: int) -> bool:
        cells = sheet.cells(number, columns)
        if heading >= 0 or any(is_heading(n) for n in islice(sheet.rows, SAMPLE) if n < number):
            return any(map(_is_entry, cells)) or not any(cells)
        # A title such as "Gauge 7" has a number too, but not first, and it has another length.
        surplus = len(sheet.rows[number]) - length
        may_be_title = cells[0] and (surplus < 0 or (surplus > 0 and sheet.separator == " "))
        return any(map(_is_entry, cells[:1] if may_be_title else cells))

    if not numbers:
        raise InputError("there is no row below the headings. Add the data.")
    first = next((i for i, number in enumerate(numbers) if is_sound(number)), len(numbers) - 1)
    length = len(sheet.rows[numbers[first]])
    while first and (is_data(numbers[first - 1]) or (is_matrix and numbers[first - 1] == 0)):
        first -= 1
    end = len(numbers)
    while end > first + 1 and not any(
        is_meant_as_number(cell) or is_missing(cell) for cell in sheet.rows[numbers[end - 1]]
    ):
        end -= 1

    above = [number for number in numbers[:first] if is_number(*sheet.cells(number, columns[:1]))]
    for number in [*above, *numbers[end:]]:
        sheet.warn(
            f"{sheet.cite(number)}, is taken for a note. Remove it, or fix it if it is data."
        )
    for number, row in sheet.comments.items():
        has_names = not is_number(sheet.rows[numbers[first]][0])
        if has_names and len(row) == length and sum(map(is_number, row)) > 1:
            sheet.warn(f"line {number} is taken for a comment. If # starts a name, quote the name.")
    return numbers[first:end]


def _check_summary(sheet: Sheet, last: int, columns: list[int]) -> None:
    """Refuse a row of totals, which a column of names would let pass for a measurement."""
    if any(_SUMMARY.fullmatch(str(cell)) for cell in sheet.rows[last][: max(columns)]):
        raise InputError(f"{sheet.cite(last)}: it sums up the rows above. Remove or rename it.")


def _check_other_columns(sheet: Sheet, body: list[int], columns: list[int]) -> None:
    """Refuse a number among the names and remarks, which shows a split cell or a gappy column."""
    for number in body:
        row = sheet.rows[number]
        if len(row) > len(columns) or columns[-1] >= len(columns):
            for j, cell in enumerate(row):
                if cell != "" and j not in columns and is_number(cell):
                    hint = " (decimal commas need semicolons between the columns)"
                    raise InputError(
                        f"{sheet.cite(number)}: column {j + 1} has a number here, but is blank or "
                        f"text in most rows{hint * (sheet.separator == ',')}. Fix the rows, or "
                        "choose the `columns`."
                    )


def _check_alignment(sheet: Sheet, body: list[int], heading: int) -> None:
    """Refuse a line of text whose cells may have slipped from under their headings."""
    top = sheet.comments.get(heading) or sheet.rows.get(heading, sheet.rows[body[0]])
    width = len(_headings(top, sheet))
    for number in body if sheet.separator else ():
        row = sheet.rows[number]
        if any(row[width:]) or (sheet.separator == " " and len(row) < width):
            raise InputError(
                f"{sheet.cite(number)}: it has {len(row)} cells, for {width} columns. Give each "
                "column a heading, and put quotes around a cell that holds the separator."
            )


def _is_matrix(sheet: Sheet, above: list[int], body: list[int], columns: list[int]) -> bool:
    """Return True if the first row is an axis with a corner, and not a row that lacks a number."""
    corner, *axis = sheet.cells(body[0], columns)
    if len(axis) < 2 or is_meant_as_number(corner) or is_missing(corner):
        return False
    headings = sheet.cells(above[-1], columns) if above else [""]
    if all(headings) and len(set(headings)) == len(headings):
        return False
    if corner == "" and len(axis) == 2:
        raise InputError(
            f"{sheet.cite(body[0])}: its first cell is blank. Fill it in, or give `matrix = true` "
            "if the first row and column are axes."
        )
    return True


def _matrix_as_rows(
    sheet: Sheet, body: list[int], columns: list[int], options: TableOptions
) -> Array:
    """Return a row for each entry: its label in the first column, that in the first row, itself."""
    corner, *cells = sheet.block(body, columns)
    if options.matrix is None:
        _check_order(sheet, [*re.split(r"\s*[\\/]\s*", str(corner)), "value"])
    matrix = _floats(sheet, [0.0, *cells], body, columns, options)
    down, across = np.meshgrid(matrix[1:, 0], matrix[0, 1:], indexing="ij")
    return np.column_stack([down.ravel(), across.ravel(), matrix[1:, 1:].ravel()])


def _check_order(sheet: Sheet, headings: list[str]) -> None:
    """Warn if the headings suggest that the value is not last, or that y comes before x."""
    names = [_UNIT.sub("", heading).casefold() for heading in headings]
    is_suspect = _UNIT.sub("", headings[-1]) == "t" or names[-1] == "time"
    if len(names) > 2 and {"x", "y"} <= set(names):
        is_suspect |= not names.index("x") < names.index("y") < len(names) - 1
    if is_suspect:
        sheet.warn(
            f"its columns are headed {', '.join(headings)}, but count by position: "
            "the arguments in order, and then the value. Give `columns` to say what is meant."
        )


def _floats(
    sheet: Sheet, cells: list[Cell], body: list[int], columns: list[int], options: TableOptions
) -> Array:
    try:
        return table_numbers.as_floats(cells, len(columns), sheet.separator, options.decimal)
    except table_numbers.CellError as error:
        position, cause = error.args
        i, j = divmod(position, len(columns))
        raise InputError(f"{sheet.cite(body[i])}, column {columns[j] + 1}: {cause}.") from None
