"""The cards of an Abaqus or CalculiX input file, sorted by the instance that they describe."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.mesh.building.shells import indices
from pvi_dolfinx.mesh.formats.engineering.nodes import frame
from pvi_dolfinx.mesh.formats.tokens import included, lines_of_numbers, numbers, plain
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import read_text

_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_PARAMETERS = ("GENERATE", "ELSET", "NSET", "TYPE", "NAME", "INSTANCE", "INPUT", "PART", "SYSTEM")
_INCLUDE = r"(?im)^[ \t]*\*include\s*,\s*input\s*=([^\0\n]*)"
_DATA_FILE = r"(?im)^([ \t]*\*(?:node|element|nset|elset) *(?:,.*)?), *(input *=[^,\n]*)(.*)"
_KEYWORD_LINE = r"(?im)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*(?:[a-z]+[ \t]*=|generate)))*.*)"
_FLAT_FILE = "Write an input file that lists every node and element in rectangular coordinates."


class Card(NamedTuple):
    """A keyword without blanks, its parameters and its data lines."""

    keyword: str
    parameters: dict[str, str]
    body: str


class Scope(NamedTuple):
    """An instance, or the model outside all instances. Each has its own numbers and names.

    Attributes:
        name: The name of the instance, which is empty for the model.
        cards: The cards of its part, followed by its own.
        placement: The data lines that translate and rotate it.
    """

    name: str
    cards: list[Card]
    placement: str = ""

    def nodes(self) -> Iterator[tuple[Card, Array, Array]]:
        """Yield each *NODE card, with the numbers of its nodes and their global coordinates."""
        system = ""
        for card in self.cards:
            if card.keyword == "SYSTEM":
                system = card.body
            elif card.keyword == "NODE":
                table = _rows(card.body, 4)
                yield card, table[:, 0], _placed(_in_system(table[:, 1:], system), self.placement)


def read_scopes(path: Path) -> tuple[list[Scope], list[str]]:
    """Return the model followed by its instances, and the names of the parts that have none."""
    scopes = [Scope("", [])]
    parts: dict[str, Scope] = {}
    used = set()
    current = scopes[0]
    for card in _cards(included(path, _text, _INCLUDE)):
        name = card.parameters.get("NAME", "")
        if card.keyword == "PART":
            current = parts[name.upper()] = Scope(name, [])
        elif card.keyword == "INSTANCE":
            if (part := card.parameters.get("PART", "").upper()) not in parts:
                raise unknown("part", part, parts)
            used.add(part)
            current = Scope(name, list(parts[part].cards), card.body)
            scopes.append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = scopes[0]
        elif card.keyword in _GENERATING and re.search("[1-9]", card.body):
            raise InputError(f"its *{card.keyword} moves or makes nodes or elements. {_FLAT_FILE}")
        elif card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R":
            raise InputError(f"its *NODE has a SYSTEM. {_FLAT_FILE}")
        else:
            current.cards.append(card)
    if not used:  # Without an assembly, each part stands where it is.
        return [*scopes, *parts.values()], []
    return scopes, [part.name for key, part in parts.items() if key not in used]


def _text(path: Path) -> str:
    """Return the text without comments, and with an *INCLUDE for each card's file of data."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", plain(read_text(path)))
    return re.sub(_DATA_FILE, r"\1\3\n*INCLUDE,\2", text)


def _cards(text: str) -> Iterator[Card]:
    """Yield the cards. A keyword line goes on after a final comma, and may shorten parameters."""
    parts = re.split(_KEYWORD_LINE, text)
    for heading, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', heading) or [""]
        parameters = {}
        for word in filter(str.strip, words):
            start, _, value = word.partition("=")
            key = next((p for p in _PARAMETERS if p.startswith(start.strip().upper())), None)
            parameters[key or start.strip().upper()] = value.strip().strip('"')
        yield Card("".join(keyword.upper().split()), parameters, body)


def integers(text: str) -> Ragged:
    """Return the whole numbers on each data line."""
    rows = lines_of_numbers(text.replace(",", " "))
    return Ragged(rows.offsets, indices(rows.values, "nodes and elements"))


def _rows(body: str, width: int) -> Array:
    """Return the first numbers of each data line. Those that are left blank or out are 0."""
    rows = lines_of_numbers(re.sub(r",(?=[ \t]*,)", ",0", body).replace(",", " "))
    columns = np.arange(len(rows.values)) - rows.offsets[rows.rows]
    kept = columns < width
    table = np.zeros((len(rows), width))
    table[rows.rows[kept], columns[kept]] = rows.values[kept]
    return table


def _in_system(x: Array, system: str) -> Array:
    """Apply a *SYSTEM: an origin, perhaps a point on its x-axis, and one in its x–y plane."""
    table = _rows(system, 6)
    if not len(table):
        return x
    origin, on_x = table[0].reshape(2, 3)
    if len(table) > 1:
        return origin + x @ frame(on_x - origin, table[1, :3] - origin)
    if len(numbers(system.replace(",", " "))) > 3:  # Then the z-axis keeps its direction.
        return origin + x @ np.roll(frame(np.array([0, 0, 1]), on_x - origin), -1, axis=0)
    return origin + x


def _placed(x: Array, placement: str) -> Array:
    """Translate an instance, and then rotate it about the line through two points."""
    from scipy.spatial.transform import Rotation

    table = _rows(placement, 7)
    if len(table):
        x = x + table[0, :3]
    if len(table) > 1 and (axis := table[1, 3:6] - table[1, :3]).any():
        rotation = Rotation.from_rotvec(table[1, 6] * axis / np.linalg.norm(axis), degrees=True)
        x = table[1, :3] + rotation.apply(x - table[1, :3])
    return x
