"""Gmsh's mesh files, scripts and live models. Physical groups become tags."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.building.draft import Draft, Link
from pvi_dolfinx.mesh.building.shells import join
from pvi_dolfinx.mesh.formats import gmsh_sections
from pvi_dolfinx.mesh.formats.elements import FileElements, left_out, united
from pvi_dolfinx.mesh.formats.tokens import (
    numbers,
    plain,
    positions,
    truncated,
    uncommented,
    with_e_exponents,
)
from pvi_dolfinx.mesh.formats.workers import gmsh_side, run
from pvi_dolfinx.mesh.formats.workers.gmsh_side import GmshModel
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.support.arrays import Ragged
from pvi_dolfinx.support.text import decode, read_bytes

_SECTIONS = (  # The sections that Gmsh is given, in the order in which it needs them.
    *("MeshFormat", "Entities", "PartitionedEntities"),
    *("Nodes", "ParametricNodes", "Elements"),
)
_DATA = ("elementdata", "nodedata")
_Data = Mapping[str, Mapping[str, gmsh_sections.View]]
_HEADING = re.compile(rb"^[ \t]*\$(\w+)[^\n]*\n", re.MULTILINE)
_BINARY = re.compile(rb"\$MeshFormat\s+[\d.]+\s+1\s")


def live_model(model: GmshModel) -> Draft:
    """Return the mesh of a live `gmsh.model`, which is left as it is."""
    try:
        content = gmsh_side.extract(model)
    except Exception as error:  # Gmsh raises nothing more specific.
        raise InputError(f"the Gmsh model cannot be read ({error}). Is Gmsh initialised?") from None
    if not content["blocks"]:
        raise InputError("the Gmsh model has no mesh. Call gmsh.model.mesh.generate first.")
    return _draft(content)


def read_geo(path: Path) -> Draft:
    """Return the mesh that Gmsh would save from a script."""
    raw = read_bytes(path)
    # `Exit` would end the process that we read the mesh from, and `Abort` ends only the script.
    script = re.sub(r"\bExit\s*;", "Abort;", plain(decode(raw))).encode() + b"\n"
    # Of a last line that has no end, Gmsh reads only the first statement.
    is_whole = raw.rpartition(b"\n")[2].count(b";") <= 1
    if is_whole and script[:-1] == raw.replace(b"\r\n", b"\n"):
        return _draft(run("Gmsh", gmsh_side.open_geo, str(path.absolute())))
    with TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(script)
        for sibling in path.absolute().parent.iterdir():  # The script may include them.
            if sibling.name != path.name:
                Path(folder, sibling.name).symlink_to(sibling)
        return _draft(run("Gmsh", gmsh_side.open_geo, str(copy)))


def read_msh(path: Path) -> Draft:
    """Read a .msh file. Gmsh gets a tidy copy of the mesh's sections, so it runs no script."""
    raw = read_bytes(path)
    binary = bool(_BINARY.search(raw))
    found = _sections(raw if binary else plain(decode(raw)).encode())
    sections = {name: found[name.lower()][-1] for name in _SECTIONS if name.lower() in found}
    if "MeshFormat" not in sections or "Elements" not in sections:
        raise InputError("it lacks $MeshFormat or $Elements: it is truncated, or of version 1.")
    if not binary:
        sections = {name: _tidy(body.decode()) for name, body in sections.items()}
    header = sections["MeshFormat"]
    if not re.match(rb"[234](\.\d+)? [01] [48](\s|$)", header):
        raise InputError("its $MeshFormat is not that of Gmsh's versions 2 to 4. Save it again.")
    for name in ("Nodes", "Elements"):
        if name in sections:
            _check_count(name, sections[name], header)
    with TemporaryDirectory() as folder:
        copy = str(Path(folder, "mesh.msh"))
        content = run("Gmsh", gmsh_side.open_msh, copy, sections, size=len(raw))
    form = gmsh_sections.Format.of(header)
    content["names"] = gmsh_sections.physical_names(found.get("physicalnames", []))
    if form.version < 3:
        content["blocks"] = _with_tag_zero(content["blocks"], content["names"])
    doubts = []
    try:
        content["links"] = gmsh_sections.periodic(found.get("periodic", []), form)
    except InputError as error:
        doubts.append(f"the mesh's periodic section cannot be read, and was left out: {error}")
    data = {kind: gmsh_sections.data(found.get(kind, []), form) for kind in _DATA}
    return _draft(content, data, doubts)


def _with_tag_zero(blocks: list[Any], names: Mapping[tuple[int, int], str]) -> list[Any]:
    """Keep physical group 0 of format 2 as a tag only if it has a name or other tags exist.

    Gmsh itself writes it for all elements or for none.
    """
    tagged = {dim for dim, *_, physical in blocks if any(physical)}
    tagged |= {dim for dim, number in names if number == 0}
    return [
        (dim, *rest, [number for number in physical if number or dim in tagged])
        for dim, *rest, physical in blocks
    ]


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of the sections, by their names in lower case."""
    found: dict[str, list[bytes]] = {}
    at = 0
    while heading := _HEADING.search(data, at):
        closing = re.compile(rb"\$End%b\b" % heading[1], re.IGNORECASE)
        if (end := closing.search(data, heading.end())) is None:
            raise InputError(
                f"the section ${heading[1].decode()} has no end: the file is truncated."
            )
        name = heading[1].decode().lower()
        at = end.end()
        if name in found and name in ("nodes", "elements"):
            raise InputError(
                f"it has two ${heading[1].decode()} sections. Save one mesh in a file."
            )
        found.setdefault(name, []).append(data[heading.end() : end.start()].removesuffix(b"\n"))
    return found


def _tidy(body: str) -> bytes:
    body = uncommented(body)
    if re.search(r"[^-+.\deE\s]", body):
        numbers(body)  # Raises if a word is not a number.
    lines = (" ".join(line.split()) for line in with_e_exponents(body).split("\n"))
    return "\n".join(filter(None, lines)).encode()


def _check_count(name: str, body: bytes, header: bytes) -> None:
    """Refuse a number of nodes or elements that the section cannot hold."""
    version, binary, order, size = gmsh_sections.Format.of(header)
    old = version < 3
    if binary and not old:
        word = order + size
        count = np.frombuffer(body[:16].ljust(16, b"\0"), word)[:2].max()
    else:
        count = numbers(body[:200].split(b"\n")[0].decode("latin-1"))[:2].max(initial=0)
    if not count <= len(body):
        raise truncated(name.lower())
    if old and not binary and count != (lines := body.count(b"\n")):
        raise InputError(f"${name} announces {count:.0f} rows and has {lines}. Correct the count.")


def elements(content: dict[str, Any], data: _Data | None = None) -> FileElements:
    """Return the elements that `gmsh_side.extract` found, in the order of their numbers."""
    if not content["blocks"] or not len(content["nodes"]):
        raise InputError("the mesh has no cells. Mesh the geometry before saving it.")
    dims, tags, tables, curved, physical = zip(*content["blocks"], strict=True)
    element_numbers = np.concatenate(tags)
    order = np.argsort(element_numbers, kind="stable")
    block = np.repeat(np.arange(len(tags)), [len(t) for t in tags])[order]
    listed = join([Ragged.from_table(table) for table in tables]).take(order)
    by_number = np.argsort(content["nodes"])
    nodes = content["nodes"][by_number]
    corners = positions(nodes, listed.values)
    if (corners < 0).any():
        raise InputError("an element has a node that is not listed: its index is out of range.")
    links = []
    for dim, pairs, matrix in content["links"]:
        vertices = positions(nodes, pairs)
        images, sources = vertices[(vertices >= 0).all(axis=1)].T
        links.append(Link(dim, sources, images, matrix))
    data = data or {kind: {} for kind in _DATA}
    return FileElements(
        content["coordinates"][by_number],
        np.array(dims)[block],
        Ragged(listed.offsets, corners.astype(np.int32)),
        curved=any(curved),
        groups=[
            Group(number, "", np.flatnonzero(np.array([number in p for p in physical])[block]))
            for number in sorted(set().union(*physical))
        ],
        names=content["names"],
        links=links,
        arrays=united(
            {k: view.on(element_numbers[order], "cell") for k, view in data["elementdata"].items()},
            {k: view.on(nodes, "vertex") for k, view in data["nodedata"].items()},
        ),
    )


def _draft(content: dict[str, Any], data: _Data | None = None, doubts: Sequence[str] = ()) -> Draft:
    found = elements(content, data).without_copies()
    draft = found.draft()
    tagged = {(dim, number) for dim, *_, physical in content["blocks"] for number in physical}
    empty = [name or key[1] for key, name in found.names.items() if key not in tagged]
    doubts = [*doubts, *left_out("physical groups that have no elements", empty)]
    if draft.shells.dim < content["dimension"]:
        doubts = [
            *doubts,
            f"the geometry is {content['dimension']}D, but only {draft.shells.dim}D elements were"
            " found. If that is not meant, mesh the whole of it and give its cells a physical"
            " group.",
        ]
    return replace(draft, doubts=[*draft.doubts, *doubts])
