"""Gmsh models as plain arrays."""

from __future__ import annotations

import re
import struct
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import gmsh as gmsh_module

type GmshModel = type[gmsh_module.model]

_FIRST_CODE = 2_000_000_000  # above any tag in practice, and within 32 bits

UNTAGGED = 999_999
"""The entity of the elements that we write without a tag, as physical group 0 may be a tag."""


def extract(model: GmshModel) -> dict[str, Any]:
    """Return a model's nodes, physical names, periodic links, and elements by entity and type."""
    nodes, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    blocks = []
    links = []
    for dim, entity in model.getEntities():
        if _between_partitions(model, dim, entity):
            continue
        physical = _physical(model, dim, entity)
        for kind, tags, listed in zip(*model.mesh.getElements(dim, entity), strict=True):
            *_, width, _, corners = model.mesh.getElementProperties(kind)
            table = listed.reshape(-1, width)[:, :corners].astype(np.int64)
            blocks.append((dim, tags.astype(np.int64), table, width > corners, physical))
        _, images, sources, affine = model.mesh.getPeriodicNodes(dim, entity)
        if len(images):
            matrix = np.reshape(affine, (4, 4))[:3, :3] if len(affine) == 16 else None
            links.append((dim, np.column_stack([images, sources]).astype(np.int64), matrix))
    return {
        "nodes": nodes.astype(np.int64),
        "coordinates": coordinates.reshape(-1, 3),
        "dimension": model.getDimension(),
        "blocks": blocks,
        "links": links,
        "names": {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()},
    }


def _physical(model: GmshModel, dim: int, entity: int) -> list[int]:
    """Return the physical groups of an entity, without the signs that give its orientation."""
    return [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)]


def _between_partitions(model: GmshModel, dim: int, entity: int) -> bool:
    """Return True if the entity is an interface between partitions, with its parent's tags."""
    return bool(model.getParent(dim, entity)[0] > dim)


def _start() -> ModuleType:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    return gmsh


def open_msh(path: str, sections: dict[str, bytes]) -> dict[str, Any]:
    """Write the sections to `path` in a form that Gmsh reads rightly, and have it read them."""
    gmsh = _start()
    header = sections["MeshFormat"]
    version, binary, word = header.split()[:3]
    order = ">" if header.endswith(b"\1") else "<"
    codes: dict[int, int] = {}
    if float(version) < 3 and "ParametricNodes" not in sections:
        # Format 2 tags elements, but Gmsh tags entities: give each physical group its own.
        body = sections["Elements"]
        if binary == b"1":
            sections["Elements"] = _regroup_binary(gmsh, bytearray(body), order, codes)
        else:
            sections["Elements"] = _regroup_text(body, codes)
    elif binary == b"1" and (float(version) == 4 or word == b"4"):
        # Gmsh reads format 4.0, and files from 32-bit machines, only as text.
        sections["MeshFormat"] = version + b" 0 8"
        for name in sections.keys() & {"Entities", "Nodes", "Elements"}:
            text = _Transcript(sections[name], order, f"u{int(word)}", old=float(version) == 4)
            if name == "Entities":
                text.entities()
            else:
                text.blocks(gmsh if name == "Elements" else None)
            sections[name] = "\n".join(text.lines).encode()
    parts = (b"$%b\n%b\n$End%b\n" % (k.encode(), v, k.encode()) for k, v in sections.items())
    Path(path).write_bytes(b"".join(parts))
    gmsh.open(path)
    content = extract(gmsh.model)
    tags = {code: tag for tag, code in codes.items()}
    for *_, physical in content["blocks"]:
        physical[:] = [tags.get(number, number) for number in physical]
    return content


class _Transcript:
    """A binary section of format 4.1, or the `old` 4.0, copied out as lines of text."""

    def __init__(self, body: bytes, order: str, size: str, *, old: bool) -> None:
        self.body = body
        self.order = order
        self.size = size
        self.old = old
        self.at = 0
        self.lines: list[str] = []

    def copy(self, fields: list[str], count: int = 1) -> Any:
        """Copy `count` records, and return the last."""
        layout = np.dtype([("", self.order + field) for field in fields])
        records = np.frombuffer(self.body, layout, count, self.at).tolist()
        self.at += count * layout.itemsize
        self.lines += [" ".join(map(repr, record)) for record in records]
        return records[-1] if records else []

    def entities(self) -> None:
        for dim, count in enumerate(self.copy([self.size] * 4)):
            for _ in range(count):
                self.copy(["i4"] + ["f8"] * (6 if dim or self.old else 3))
                for _ in range(2 if dim else 1):  # Physical groups, then bounding entities.
                    self.copy(["i4"], *self.copy([self.size]))

    def blocks(self, gmsh: ModuleType | None) -> None:
        """Copy the blocks of nodes, or of elements if `gmsh` is given to tell their sizes."""
        tag = "i4" if self.old else self.size
        for _ in range(self.copy([self.size] * (2 if self.old else 4))[0]):
            *entity, kind, count = self.copy(["i4", "i4", "i4", self.size])
            if gmsh:
                self.copy([tag] * (1 + gmsh.model.mesh.getElementProperties(kind)[3]), count)
                continue
            coordinates = ["f8"] * (3 + (min(entity[self.old], 3) if kind else 0))
            if not self.old:
                self.copy([tag], count)
            self.copy([tag] * self.old + coordinates, count)


def _code(tag: int, codes: dict[int, int]) -> int:
    """Return a positive stand-in for a tag of 0 or less, since Gmsh can hold no such entity."""
    return codes.setdefault(tag, _FIRST_CODE + len(codes))


def _regroup_text(body: bytes, codes: dict[int, int]) -> bytes:
    """Give each physical group an entity of its own, in the $Elements of a text file.

    A line holds: number, type, count of tags, physical group, entity, further tags, nodes.
    """
    start = rb"(\n\d+ \d+ (?!0 )\d+ )"
    zero = _code(0, codes)
    body = re.sub(rb"(\n\d+ \d+) 1 (-?\d+)", rb"\1 2 \2 0", body)
    if b" -" in body:
        body = re.sub(start + rb"(-\d+)", lambda m: m[1] + b"%d" % _code(int(m[2]), codes), body)
    body = re.sub(start + rb"([1-9]\d*) -?\d+", rb"\1\2 \2", body)
    return re.sub(start + rb"0 (?!%d )-?\d+" % UNTAGGED, rb"\g<1>%d %d" % (zero, zero), body)


def _regroup_binary(gmsh: ModuleType, body: bytearray, order: str, codes: dict[int, int]) -> bytes:
    at = body.index(b"\n") + 1
    left = int(body[:at])
    widths = {}
    while left > 0:
        kind, count, tags = struct.unpack_from(f"{order}3I", body, at)
        if kind not in widths:
            widths[kind] = gmsh.model.mesh.getElementProperties(kind)[3]
        width = 1 + tags + widths[kind]
        rows = np.frombuffer(body, f"{order}i4", count * width, at + 12).reshape(count, width)
        if tags >= 2 and count == 1:  # Gmsh writes a block for each element, so this must be quick.
            tag = int(rows[0, 1])
            rows[0, 1:3] = tag if tag > 0 else _code(tag, codes)
        elif tags >= 2:
            for tag in np.unique(rows[rows[:, 1] <= 0, 1]).tolist():
                rows[rows[:, 1] == tag, 1] = _code(tag, codes)
            rows[:, 2] = rows[:, 1]
        at += 12 + rows.nbytes
        left -= count
    return bytes(body)


def open_geo(path: str) -> dict[str, Any]:
    """Run a script, mesh its geometry unless it has done so, and take what Gmsh would save.

    On saving, Gmsh scales the nodes and leaves out elements that are in no physical group. If no
    cell has a group, that would leave no mesh, so all are kept.
    """
    gmsh = _start()
    gmsh.open(path)
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    content = extract(gmsh.model)
    content["coordinates"] = content["coordinates"] * gmsh.option.getNumber("Mesh.ScalingFactor")
    tagged = [block for block in content["blocks"] if block[-1]]
    if any(block[0] == dim for block in tagged) and not gmsh.option.getNumber("Mesh.SaveAll"):
        content["blocks"] = tagged
    return content


def even_box(sides: list[float], size: float, seed: int) -> dict[str, Any]:
    """Return a mesh of uniform simplices in the rectangle or box from the origin to `sides`."""
    gmsh = _start()
    if len(sides) == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, *sides)
    else:
        gmsh.model.occ.addBox(0, 0, 0, *sides)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.option.setNumber("Mesh.RandomSeed", 1 + seed % 2**30)  # a positive 32-bit number
    gmsh.model.mesh.generate(len(sides))
    return extract(gmsh.model)
