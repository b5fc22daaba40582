"""Gmsh models as plain arrays."""

from __future__ import annotations

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np


def extract(model: Any) -> dict[str, Any]:
    """The nodes, the physical names, and the elements in blocks of one entity and one type."""
    nodes, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    blocks = []
    for dim, entity in model.getEntities():
        physical = [abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        for kind, tags, listed in zip(*model.mesh.getElements(dim, entity), strict=True):
            *_, width, _, corners = model.mesh.getElementProperties(kind)
            table = listed.reshape(-1, width)[:, :corners].astype(np.int64)
            blocks.append((dim, tags.astype(np.int64), table, width > corners, physical))
    return {
        "nodes": nodes.astype(np.int64),
        "coordinates": coordinates.reshape(-1, 3),
        "dimension": model.getDimension(),
        "blocks": blocks,
        "names": {group: model.getPhysicalName(*group) for group in model.getPhysicalGroups()},
    }


def _start() -> Any:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    return gmsh


def open_msh(path: str, sections: dict[str, bytes]) -> dict[str, Any]:
    """Write the sections to `path` in a form that Gmsh reads rightly, and have it read them."""
    gmsh = _start()
    header = sections["MeshFormat"]
    version, binary, word = header.split()[:3]
    order = ">" if header.endswith(b"\1") else "<"
    if float(version) < 3 and "ParametricNodes" not in sections:
        # Format 2 tags elements, but Gmsh tags entities: give each physical group its own.
        body = sections["Elements"]
        if binary == b"1":
            body = _regroup_binary(gmsh, bytearray(body), order)
        else:
            body = re.sub(rb"(?m)^(\d+ \d+ (?![01] )\d+ )(\d+) \d+", rb"\1\2 \2", body)
        sections["Elements"] = body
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
    return extract(gmsh.model)


class _Transcript:
    """A binary section of format 4.1, or the `old` 4.0, copied out as lines of text."""

    def __init__(self, body: bytes, order: str, size: str, *, old: bool) -> None:
        self.body, self.order, self.size, self.old = body, order, size, old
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

    def blocks(self, gmsh: Any) -> None:
        """Blocks of nodes; or of elements, given `gmsh` to tell their sizes."""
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


def _regroup_binary(gmsh: Any, body: bytearray, order: str) -> bytes:
    at = body.index(b"\n") + 1
    left, widths = int(body[:at]), {}
    while left > 0:
        kind, count, tags = struct.unpack_from(f"{order}3I", body, at)
        if kind not in widths:
            widths[kind] = gmsh.model.mesh.getElementProperties(kind)[3]
        width = 1 + tags + widths[kind]
        rows = np.frombuffer(body, np.int32, count * width, at + 12).reshape(count, width)
        if tags >= 2:
            rows[:, 2] = rows[:, 1]
        at, left = at + 12 + rows.nbytes, left - count
    return bytes(body)


def open_geo(path: str) -> dict[str, Any]:
    """Run a script, and mesh its geometry unless the script has done so."""
    gmsh = _start()
    gmsh.open(path)
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    return extract(gmsh.model)


def unit_box(n: int, dim: int, seed: int) -> dict[str, Any]:
    """Simplices of size 1/n in the unit square or cube."""
    gmsh = _start()
    if dim == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1 / n)
    gmsh.option.setNumber("Mesh.RandomSeed", 1 + seed % 2**30)
    gmsh.model.mesh.generate(dim)
    return extract(gmsh.model)
