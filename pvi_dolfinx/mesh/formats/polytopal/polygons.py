"""OFF and OBJ files of flat polygon meshes."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft
from pvi_dolfinx.mesh.building.shells import Shells, indices
from pvi_dolfinx.mesh.formats.tokens import lines_of_numbers, load, plain, spans, truncated
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.text import read_text

_OBJ_LINE = re.compile(r"^[ \t]*([vfg])(?:[ \t]+([^#\n]*)|$)", re.IGNORECASE | re.MULTILINE)


def read_off(path: Path) -> Draft:
    """Read an OFF file. Colours and normals after a vertex or a face are skipped."""
    lines = lines_of_numbers(re.sub(r"\A\s*(st)?c?n?off", "", load(path)))
    if not len(lines) or len(lines[0]) < 2:
        raise InputError("it does not start with OFF and the numbers of vertices and faces.")
    points, count = indices(lines[0][:2], "the numbers of vertices and faces").tolist()
    if min(points, count) < 0 or 1 + points + count > len(lines):
        raise truncated("vertices or faces")
    if extra := len(lines) - 1 - points - count:
        raise InputError(f"{extra} lines are left over after the faces. Correct the counts.")
    starts = lines.offsets[1 + points : -1]
    sizes = indices(lines.values[starts], "the faces")
    if ((sizes < 0) | (sizes >= lines.sizes[1 + points :])).any():
        raise truncated("vertices in a face")
    cells = spans(lines.values, starts + 1, sizes)
    cells = Ragged(cells.offsets, indices(cells.values, "the faces"))
    return Draft(_points(lines.take(1 + np.arange(points))), Shells.from_corners(2, cells))


def read_obj(path: Path) -> Draft:
    """Read an OBJ file. Its groups (`g`) become cell tags."""
    text = plain(read_text(path)).replace("\\\n", " ")
    points = []
    seen = []
    faces: list[str] = []
    members: dict[str, list[int]] = {}
    current: list[list[int]] = []
    for keyword, rest in _OBJ_LINE.findall(text):
        if keyword in "gG":
            current = [members.setdefault(name, []) for name in rest.split() if name != "default"]
        elif keyword in "vV":
            points.append(rest)
        else:
            for group in current:
                group.append(len(faces))
            faces.append(rest)
            seen.append(len(points))
    vertices = lines_of_numbers("\n".join(points))
    cells = lines_of_numbers(re.sub(r"/\S*", "", "\n".join(faces)))
    if len(cells) < len(faces) or len(vertices) < len(points):
        raise InputError("a 'v' or 'f' line is empty: the file is damaged or truncated.")
    listed = indices(cells.values, "the faces")
    corners = np.where(listed < 0, listed + np.array(seen, dtype=int)[cells.rows], listed - 1)
    shells = Shells.from_corners(2, Ragged(cells.offsets, corners))
    return Draft(_points(vertices), shells, _groups(members))


def _points(lines: Ragged) -> Array:
    width = min(3, int(lines.sizes.max(initial=2)))
    if (short := np.flatnonzero(lines.sizes < width)).size:
        raise InputError(f"vertex {short[0]} (counted from 0) lacks a coordinate. Give {width}.")
    return lines.values[lines.offsets[:-1, None] + np.arange(width)]


def _groups(members: dict[str, list[int]]) -> list[Group]:
    """Return the groups. A numeric name is the group's number, and other groups follow on."""
    numbered = {name: int(name) for name in members if re.fullmatch("-?[0-9]{1,9}", name)}
    return [
        Group(numbered.get(name, number), "" if name in numbered else name, np.array(cells))
        for number, (name, cells) in enumerate(members.items(), max([0, *numbered.values()]) + 1)
        if cells
    ]
