"""Tables as LaTeX that needs no package, cut into pieces that each fit a page."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from math import ceil
from typing import NamedTuple

# Lengths are in points, for \footnotesize in the article class.
_PAGE_WIDTH = 345
_PAGE_LINES = 50  # of 9.5 points, which leaves room for a caption on a page of 550
_CHARACTER = 4.6  # a digit is 4.25 wide, and a lower-case letter about as much
_CAPITAL = 6.4
_POWER_OF_TEN = 37  # a number such as 1.23·10⁻⁴
_COLUMN_SEPARATION = 4  # on each side of a column
_WIDEST_TEXT = 95  # Wider text is wrapped.
_WRAPPED_FILL = 0.7  # the share of a line that ragged text is sure to fill
_SYLLABLE = r".{1,4}"  # the pieces into which an overlong word may break

_ESCAPES = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\, these two would be read as its options
    "*": "{*}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∇": r"$\nabla$",
    "·": r"$\cdot$",
    "²": "$^2$",
    "Λ": r"$\Lambda$",
    "λ": r"$\lambda$",
    "Π": r"$\Pi$",
    "α": r"$\alpha$",
    "σ": r"$\sigma$",
    "ψ": r"$\psi$",
}


class Column(NamedTuple):
    """A column of a table.

    Attributes:
        heading: The heading, as plain text.
        typeset: The heading in LaTeX, or None to take the plain text.
        cells: The entries, as plain text.
        wordy: Whether it holds words rather than numbers.
        attached: Whether it must stand beside the column before it.
    """

    heading: str
    typeset: str | None
    cells: list[str]
    wordy: bool
    attached: bool

    @property
    def first_line(self) -> int:
        """The number of words on the heading's upper line; 0 unless it is wider than its cells."""
        wide = _width(self.heading) > max(map(_width, self.cells), default=0)
        return len(self.heading.split()) - 1 if wide else 0

    @property
    def natural_width(self) -> float:
        words = self.heading.split()
        lines = words[: self.first_line], words[self.first_line :]
        return max(map(_width, [*map(" ".join, lines), *self.cells]))

    @property
    def width(self) -> float:
        return min(self.natural_width, _WIDEST_TEXT) + 2 * _COLUMN_SEPARATION


def tabulars(columns: Sequence[Column], keys: int) -> str:
    """Return as many tabulars as the columns need. Each repeats the first `keys` columns."""
    pieces = [
        _tabular([*columns[:keys], *block], rows)
        for block in _blocks(columns[keys:], _PAGE_WIDTH - sum(c.width for c in columns[:keys]))
        for rows in _pages(columns[:keys], block)
    ]
    style = rf"\footnotesize\setlength{{\tabcolsep}}{{{_COLUMN_SEPARATION}pt}}"
    return "{" + style + "\n" + "\\par\\medskip\n".join(pieces) + "\\par}\n"


def escaped(text: str) -> str:
    """Escape text for pdfLaTeX, writing the code point of any sign that it lacks."""

    def sign(c: str) -> str:
        latin = ord(c) <= 0xFF and unicodedata.normalize("NFD", c)[0].isascii()
        return _ESCAPES.get(c) or (c if latin and c.isprintable() else f"(U+{ord(c):04X})")

    return "".join(map(sign, text))


def _blocks(columns: Sequence[Column], room: float) -> list[list[Column]]:
    """Split the columns into runs that are no wider than `room`."""
    groups: list[list[Column]] = []
    for column in columns:
        if not (column.attached and groups):
            groups.append([])
        groups[-1].append(column)
    blocks: list[list[Column]] = [[]]
    for group in groups:
        if blocks[-1] and sum(column.width for column in blocks[-1] + group) > room:
            blocks.append([])
        blocks[-1] += group
    return blocks


def _pages(keys: Sequence[Column], block: Sequence[Column]) -> Iterator[list[int]]:
    """Yield the rows that have an entry in the block, a page at a time."""
    page: list[int] = []
    used = 0
    for row, cells in enumerate(zip(*(c.cells for c in [*keys, *block]), strict=True)):
        if block and not any(cells[len(keys) :]):
            continue
        widest = max(map(_width, cells))
        lines = ceil(widest / (_WRAPPED_FILL * _WIDEST_TEXT)) if widest > _WIDEST_TEXT else 1
        if page and used + lines > _PAGE_LINES:
            yield page
            page, used = [], 0
        page.append(row)
        used += lines
    yield page


def _tabular(columns: Sequence[Column], rows: Sequence[int]) -> str:
    layout = "".join("l" if column.wordy else "r" for column in columns)
    head = list(map(_heading, columns))
    body = [[(_text if c.wordy else _number)(c.cells[row]) for c in columns] for row in rows]
    first, *others = (" & ".join(cells) + r" \\" for cells in [head, *body])
    begin = rf"\noindent\begin{{tabular}}{{{layout}}}"
    rule = r"\hline\noalign{\smallskip}"  # which exponents would touch otherwise
    return "\n".join([begin, rule, first, rule, *others, r"\hline", r"\end{tabular}"])


def _heading(column: Column) -> str:
    if not column.first_line or column.natural_width > _WIDEST_TEXT:
        return column.typeset or _text(column.heading)
    words = re.findall(r"(?:\\\$|\$.*?\$|\S)+", column.typeset or escaped(column.heading))
    above, below = " ".join(words[: column.first_line]), " ".join(words[column.first_line :])
    return rf"\begin{{tabular}}[b]{{@{{}}r@{{}}}}{above}\\{below}\end{{tabular}}"


def _text(text: str) -> str:
    """Return a cell of words in LaTeX, wrapped if it is wide, and with overlong words broken."""
    if _width(text) <= _WIDEST_TEXT:
        return escaped(text)
    words = (
        r"\allowbreak{}".join(map(escaped, re.findall(_SYLLABLE, word)))
        if _width(word) > _WRAPPED_FILL * _WIDEST_TEXT
        else escaped(word)
        for word in text.split()
    )
    return rf"\parbox[t]{{{_WIDEST_TEXT}pt}}{{\raggedright {' '.join(words)}\strut}}"


def _number(text: str) -> str:
    if parts := _scientific(text):
        return rf"${float(parts[1]):.2f}{{\cdot}}10^{{{int(parts[2])}}}$"
    return escaped(text.replace("-", "−"))


def _scientific(text: str) -> re.Match[str] | None:
    return re.fullmatch(r"(-?\d\.?\d*)e([-+]\d+)", text)


def _width(text: str) -> float:
    """Return an upper estimate of the width of the text, in points."""
    if _scientific(text):
        return _POWER_OF_TEN + _CAPITAL * text.startswith("-")
    stand_ins = sum(escaped(c).startswith("(U+") for c in text)
    narrow = len(re.findall(r"[a-ln-vx-z0-9 .,:()-]", text))
    return _CHARACTER * narrow + _CAPITAL * (len(text) - narrow + 7 * stand_ins)
