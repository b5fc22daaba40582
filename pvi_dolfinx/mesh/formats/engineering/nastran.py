"""Nastran bulk data, in small, large and free fields, as the Quick Reference Guide defines them.

meshio's reader is not used: it drops continuation lines and unknown cards without a word.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.matching import fingerprints
from pvi_dolfinx.mesh.building.shells import indices
from pvi_dolfinx.mesh.formats.elements import (
    ElementBlock,
    FileElements,
    groups_by_value,
    left_out,
    named_array,
)
from pvi_dolfinx.mesh.formats.engineering.nodes import Numbering, frame
from pvi_dolfinx.mesh.formats.tokens import included, numbers, plain
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import read_text

_SHAPES = {  # For each card: the dimension, the fields of the corners, and the most nodes.
    "CONROD": (1, (1, 2), 2),  # It alone has no property between its number and its nodes.
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CBEAM3", "CBEND", "CTUBE"), (1, (2, 3), 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"), (2, (2, 3, 4), 3)),
    **dict.fromkeys(("CTRIA6", "CTRIAX", "CTRAX6", "CPLSTN6", "CPLSTS6"), (2, (2, 3, 4), 6)),
    "CTRIAX6": (2, (2, 4, 6), 6),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CQUADX4", "CSHEAR"), (2, (2, 3, 4, 5), 4)),
    **dict.fromkeys(("CPLSTN4", "CPLSTS4"), (2, (2, 3, 4, 5), 4)),
    **dict.fromkeys(("CQUAD8", "CQUADX8", "CPLSTN8", "CPLSTS8"), (2, (2, 3, 4, 5), 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), (2, (2, 3, 4, 5), 9)),
    "CTETRA": (3, range(2, 6), 10),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (3, range(2, 7), 13)),
    "CPENTA": (3, range(2, 8), 15),
    "CHEXA": (3, range(2, 10), 20),
}
_OTHER_ELEMENT = re.compile(  # Cards that start with C are elements, but for these few.
    r"C(?!ORD|ONV|ONTACT|BARAO|SET|SUP|LOAD|REEP|Y|SSCHD|AMPBLL)|RB[AE]|RROD|RJOINT|RSPLINE|RSSCON"
    r"|RTRPLT|GENEL|PLOTEL"
)
_STACKED = (
    "the mesh has cells that lie in the same place on separate GRID points. As in Nastran, they are"
    " separate bodies, and no vertices were merged. If a part was meshed twice, delete one copy."
)
_SETS = ("SET", "SET1", "SET3")
_INCLUDE = r"""(?im)^[ \t]*include[ \t]*('[^'\0]*'|"[^"\0]*"|(?<=[ \t])[^\s\0]+)"""
_FREE_FIELD = re.compile(r"\s*[^\s,]*\s*,")

_Card = list[str]
"""The name of a card, followed by its fields without the marks of continuation."""


def read_nastran(path: Path) -> Draft:
    """Read bulk data. The property numbers of the elements become their tags."""
    cards = _cards(_from_begin_bulk(included(path, _bulk_data, _INCLUDE)).upper())
    labels, vertices = _grid_points(cards)
    vertex_of = Numbering(labels, "GRID")
    blocks = []
    properties = []
    for name, run in groupby((card for card in cards if card[0] in _SHAPES), lambda card: card[0]):
        dim, corners, most = _SHAPES[name]
        table = _integers([card[1:] for card in run], corners[0] + most)
        if (faulty := table[(table[:, corners] <= 0).any(axis=1), 0]).size:
            raise InputError(f"{name} {faulty[0]} lacks a corner. Check its continuation line.")
        curved = np.count_nonzero(table[:, corners[0] :] > 0) > len(table) * len(corners)
        blocks.append(ElementBlock(dim, Ragged.from_table(table[:, corners]), bool(curved)))
        properties.append(table[:, [0, 0 if name == "CONROD" else 1]])
    others = (name for name, *_ in cards if name not in _SHAPES and _OTHER_ELEMENT.match(name))
    found = FileElements.from_blocks(vertices, blocks, Counter(others))

    # A blank property is the element's own number. If all are blank, that is no tag to speak of.
    own, given = np.concatenate(properties).T
    tags = np.where(given < 0, own, given)
    sets = [" ".join(card[:2]) for card in cards if card[0] in _SETS]
    found = replace(
        found,
        corners=vertex_of.corners(found.corners),
        groups=groups_by_value(tags) if (given >= 0).any() else [],
        arrays={"nastran:ref": named_array(tags, "cell", len(tags))},
        doubts=left_out("sets, since only property numbers become tags", sets),
    )
    draft = found.draft()
    if _is_stacked(found):
        return replace(draft, stacked=True, doubts=[*draft.doubts, _STACKED])
    return draft


def _is_stacked(found: FileElements) -> bool:
    """Return True if two cells have their corners in the same places, but on other GRID points."""
    cells = found.corners.take(np.flatnonzero(found.dims == found.dims.max()))
    places = np.unique(found.vertices, axis=0, return_inverse=True)[1]
    by_place = fingerprints(Ragged(cells.offsets, places[cells.values]))
    return len(np.unique(by_place)) < len(np.unique(fingerprints(cells)))


def _bulk_data(path: Path) -> str:
    """Return the text of a file without its comments and its control sections."""
    text = re.sub(r"(?m)\$.*|^[ \t]*(#|//).*", "", plain(read_text(path)))
    text = re.split(r"(?im)^[ \t]*ENDDATA", text)[0]
    return _from_begin_bulk(text)


def _from_begin_bulk(text: str) -> str:
    return re.split(r"(?im)^(?=[ \t]*BEGIN\s+BULK)", text, maxsplit=1)[-1]


def _cards(text: str) -> list[_Card]:
    """Join the lines into cards.

    A line continues the card that ended in its mark, or else the card above it.
    """
    cards: list[_Card] = []
    waiting: dict[str, _Card] = {}
    card: _Card = [""]
    for line in filter(str.strip, text.split("\n")):
        head, fields, mark = _fields(line)
        if head.startswith("=") and (card[0] == "GRID" or card[0] in _SHAPES):
            raise InputError(f"it replicates {card[0]} cards by '='. Write each card out in full.")
        if head[:1] in "+*":
            card = waiting.pop(head[1:], card)
        else:
            card = [head.rstrip("* ")]
            cards.append(card)
        card += fields
        if mark[1:]:
            waiting[mark[1:]] = card
    return cards


def _fields(line: str) -> tuple[str, list[str], str]:
    """Split a line into its first field, its data fields and its mark of continuation.

    A line has eight data fields of 8 columns, or four of 16 if its first field has an asterisk.
    """
    if not _FREE_FIELD.match(line):
        line = line.expandtabs(8)
        if not re.match(r" *[A-Z]\w* +[\d=]", line[:8]):  # Otherwise blanks part the fields.
            width = 16 if "*" in line[:8] else 8
            fields = [line[at : at + width].strip() for at in range(8, 72, width)]
            return line[:8].strip(), fields, line[72:80].strip()
    head, *fields = re.split(r"\s*,\s*|\s+", line.strip())
    count = 4 if "*" in head else 8
    ends_in_mark = len(fields) > count and not re.match(r"[-.\d]", fields[-1])
    mark = fields.pop() if ends_in_mark else ""
    return head, fields + [""] * (count - len(fields)), mark


def _reals(rows: list[list[str]], width: int, blank: str = "0") -> Array:
    """Return the first fields of each row as numbers. Nastran writes 1.5e-3 as 1.5-3 too."""
    padding = [""] * width
    fields = [field or blank for row in rows for field in (row + padding)[:width]]
    text = "\n".join(fields).replace(" ", "")
    return numbers(re.sub(r"([-+])(?<=[\d.].)", r"e\1", text)).reshape(-1, width)


def _integers(rows: list[list[str]], width: int) -> Array:
    """Return the first fields of each row as whole numbers, with −1 for a blank."""
    return indices(_reals(rows, width, blank="-1"), "nodes, elements and coordinate systems")


def _grid_points(cards: list[_Card]) -> tuple[Array, Array]:
    """Return the numbers of the GRID points, and their coordinates in the basic system."""
    distinct = dict.fromkeys(tuple(card[1:6]) for card in cards if card[0] == "GRID")
    grids = [list(fields) for fields in distinct]  # A card may be repeated word for word.
    labels, systems = _integers(grids, 2).T
    defaults = _integers([card[2:] for card in cards if card[0] == "GRDSET"], 1)
    systems = np.where(systems < 0, defaults.max(initial=0), systems)
    local = _reals([fields[2:] for fields in grids], 3)

    definitions = {}  # The name of the card that defines each system, and the fields after it.
    for name, *fields in (card for card in cards if re.fullmatch("CORD[12][RCS]", card[0])):
        for own in (fields[:4], fields[4:]) if name[4] == "1" else (fields,):
            definitions[_integers([own], 1).item()] = name, own[1:]

    def in_basic(x: Array, system: int, pending: tuple[int, ...] = ()) -> Array:
        if system <= 0:
            return x
        if system not in definitions or system in pending:
            raise InputError(
                f"no CORD1 or CORD2 card defines coordinate system {system} from the basic one. "
                "Export the GRID points in the basic system."
            )
        name, fields = definitions[system]
        pending = (*pending, system)
        if name[4] == "1":  # Its three points are GRID points, each in a system of its own.
            at = Numbering(labels, "GRID").corners(Ragged.from_table(_integers([fields], 3))).values
            points = np.vstack([in_basic(local[[i]], systems[i], pending) for i in at])
        else:
            points = _reals([fields[1:]], 9).reshape(3, 3)
            points = in_basic(points, _integers([fields], 1).item(), pending)
        origin, on_z, in_xz = points
        z, x_axis, y = frame(on_z - origin, in_xz - origin)
        return origin + _rectangular(x, name[5]) @ np.array([x_axis, y, z])

    vertices = np.empty_like(local)
    for system in np.unique(systems).tolist():
        vertices[systems == system] = in_basic(local[systems == system], system)
    return labels, vertices


def _rectangular(x: Array, kind: str) -> Array:
    """Convert cylindrical (R, θ, z) or spherical (R, θ, φ) coordinates, with angles in degrees."""
    if kind == "R":
        return x
    radius, theta, phi = x[:, 0], np.radians(x[:, 1]), np.radians(x[:, 2])
    if kind == "C":
        return np.column_stack([radius * np.cos(theta), radius * np.sin(theta), x[:, 2]])
    across = radius * np.sin(theta)
    return np.column_stack([across * np.cos(phi), across * np.sin(phi), radius * np.cos(theta)])
