"""A table as text, CSV, Markdown, LaTeX and HTML. No format takes its text for markup."""

from __future__ import annotations

import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pvi_dolfinx.output.reports.latex import Column, tabulars
from pvi_dolfinx.output.writing import csv_text, write_whole

# What a reader sees in place of a column's name: as plain text, and in LaTeX.
_HEADINGS = {
    "h": ("h", "$h$"),
    "dt": ("δt", r"$\delta t$"),
    "adapt": ("tolerance", None),
    "iterations": ("solves", None),
    "integral": ("∫u", r"$\int u$"),
    "l2": ("error of u", "error of $u$"),
    "h1": ("error of ∇u", r"error of $\nabla u$"),
    "l2_centres": ("u at centres", "$u$ at centres"),
    "h1_centres": ("∇u at centres", r"$\nabla u$ at centres"),
    "contact": ("contact set", None),
    "S_D": ("S_D", r"$S_{\mathcal D}$"),
    "W_D": ("W_D", r"$W_{\mathcal D}$"),
    "C_D": ("C_D", r"$C_{\mathcal D}$"),
    "I_D0": ("I_D⁰", r"$I_{\mathcal D}^0$"),
    "e_DP": ("e_D^P", r"$e_{\mathcal D}^P$"),
    "max_l2": ("u in L∞(L²)", r"$u$ in $L^\infty(L^2)$"),
    "l2_h1": ("∇u in L²(L²)", r"$\nabla u$ in $L^2(L^2)$"),
    "paper h": ("paper's h", "paper's $h$"),
    "paper u": ("paper's u", "paper's $u$"),
    "paper grad u": ("paper's ∇u", r"paper's $\nabla u$"),
}


@dataclass(frozen=True)
class ReportTable:
    """Rows by column name. A missing value is None or absent.

    Attributes:
        keys: The columns that tell the rows apart.
    """

    columns: Sequence[str]
    rows: Sequence[Mapping[str, object]]
    keys: Sequence[str] = ()

    def cells(self) -> list[list[str]]:
        """Return the header and the rows, rounded for reading."""
        body = [[_shown(name, row.get(name)) for name in self.columns] for row in self.rows]
        return [["rate" if name.endswith("_rate") else name for name in self.columns], *body]

    def text(self) -> str:
        """Return the table in aligned columns, with words to the left and numbers to the right."""
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        wordy = [self._wordy(name) for name in self.columns]
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join(
                c.ljust(w) if left else c.rjust(w)
                for c, w, left in zip(row, widths, wordy, strict=True)
            ).rstrip()
            for row in cells
        )

    def csv(self) -> str:
        """Return the table as CSV, with every digit."""
        body = [[row.get(name) for name in self.columns] for row in self.rows]
        return csv_text([self.columns, *body], "\n")

    def markdown(self) -> str:
        cells = [[re.sub(r"([\\|*_`<>\[\]&$])", r"\\\1", c) for c in row] for row in self.cells()]
        cells.insert(1, ["---:"] * len(self.columns))
        return "".join(f"| {' | '.join(row)} |\n" for row in cells)

    def latex(self) -> str:
        """Return the table for LaTeX's `\\input`, in pieces if it does not fit on a page."""
        columns = [
            Column(
                *heading(name),
                cells=[_shown(name, row.get(name)) for row in self.rows],
                wordy=self._wordy(name),
                attached=name.endswith("_rate"),
            )
            for name in sorted(self.columns, key=lambda name: name not in self.keys)
        ]
        return tabulars(columns, sum(name in self.keys for name in self.columns))

    def html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            cells = (
                f'<{tag} class="{"words" if wordy else "number"}">{html.escape(cell)}</{tag}>'
                for cell, wordy in zip(row, map(self._wordy, self.columns), strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>\n"

        head = line("th", [heading(name)[0] for name in self.columns])
        return f"<table>\n{head}{''.join(line('td', row) for row in self.cells()[1:])}</table>"

    def save(self, stem: Path) -> None:
        """Write STEM.csv, STEM.md and STEM.tex."""
        for suffix, content in (
            (".csv", self.csv()),
            (".md", self.markdown()),
            (".tex", self.latex()),
        ):
            write_whole(stem.with_suffix(suffix), content)

    def _wordy(self, name: str) -> bool:
        return any(isinstance(row.get(name), str) for row in self.rows)


def heading(name: str) -> tuple[str, str | None]:
    """Return a column's heading as plain text, and in LaTeX if that differs."""
    plain = "rate" if name.endswith("_rate") else name.replace("_", " ")
    return _HEADINGS.get(name, (plain, None))


def _shown(name: str, value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else " ".join(str(value).split())
    if name.endswith("_rate") or name == "seconds":
        return f"{value:.2f}"
    if name.startswith(("probe_", "integral")):  # Answers, unlike errors, are read to many digits.
        return f"{value:.7g}"
    return f"{value:.4g}" if name in ("h", "dt", "adapt") else f"{value:.3e}"
