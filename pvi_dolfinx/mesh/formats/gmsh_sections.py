"""The sections of a .msh file that Gmsh is not given: names, periodic links and data."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.mesh.annotations import Location, NamedArray
from pvi_dolfinx.mesh.building.shells import indices
from pvi_dolfinx.mesh.formats.elements import SEVERAL_TIMES
from pvi_dolfinx.mesh.formats.tokens import Stream, numbers, positions, truncated, uncommented
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.text import decode

_NAME = re.compile(r'^\s*(\d)[ \t]+(-?\d{1,10})[ \t]+"(.*)"', re.MULTILINE)
_AFFINE = 16  # the entries of a map in homogeneous coordinates


class Format(NamedTuple):
    """The contents of $MeshFormat: the version, and a binary file's byte order and size_t."""

    version: float
    binary: bool
    order: str
    size: str

    @classmethod
    def of(cls, header: bytes) -> Format:
        version, binary, word = header.split()[:3]
        order = ">" if header.endswith(b"\1") else "<"
        return cls(float(version), binary == b"1", order, f"u{int(word)}")


def physical_names(bodies: list[bytes]) -> dict[tuple[int, int], str]:
    """Return the names of the physical groups, by dimension and number."""
    lines = (line for body in bodies for line in _NAME.findall(decode(body)))
    return {(int(dim), int(number)): name for dim, number, name in lines}


class _Values:
    """The numbers of a section, as text or in binary, taken from the front."""

    def __init__(self, body: bytes, order: str | None, what: str) -> None:
        self._what = what
        self._order = order
        self._bytes = memoryview(body)
        self._text = Stream("" if order else uncommented(body.decode("latin-1")), what)

    def take(self, count: int, kind: str) -> Array:
        """Read `count` numbers, which in a binary file have the numpy type `kind`."""
        if count < 0:
            raise truncated(self._what)
        if self._order is None:
            values = self._text.take(count).ravel()
            return values if kind == "f8" else indices(values, f"the {self._what}")
        size = count * np.dtype(kind).itemsize
        if size > len(self._bytes):
            raise truncated(self._what)
        values = np.frombuffer(self._bytes[:size], self._order + kind)
        self._bytes = self._bytes[size:]
        return values.astype(np.float64 if kind == "f8" else np.int64)

    def count(self, kind: str) -> int:
        return int(self.take(1, kind)[0])


def periodic(bodies: list[bytes], form: Format) -> list[tuple[int, Array, Array | None]]:
    """Return each link's dimension, its pairs (image, source) of nodes, and any stated matrix.

    Format 4.1 counts the entries of the map. Before it, a map is announced by the word `Affine`,
    or in binary by a count of −1; and format 2 has this section as text in a binary file too.
    """
    counted = form.version > 4
    order = form.order if form.binary and form.version >= 4 else None
    size = form.size if counted else "i4"
    links = []
    for body in bodies:
        text = body if order else re.sub(rb"(?i)affine", b"-1", body)
        values = _Values(text, order, "periodic nodes")
        for _ in range(values.count(size)):
            dim = int(values.take(3, "i4")[0])
            count = values.count(form.size.replace("u", "i"))
            affine = np.zeros(0)
            if counted or count < 0:
                affine = values.take(count if counted else _AFFINE, "f8")
                count = values.count(form.size)
            matrix = affine.reshape(4, 4)[:3, :3] if len(affine) == _AFFINE else None
            links.append((dim, values.take(2 * count, size).reshape(-1, 2), matrix))
    return links


@dataclass
class View:
    """The $NodeData or $ElementData of one name, which may come in a section for each partition.

    Attributes:
        step: The first time step, which alone is kept.
        tables: Rows of a node's or an element's number and its values.
        note: A warning to give when the view is used.
        fault: The reason why the view cannot be read, if it cannot.
    """

    step: float
    tables: list[Array] = field(default_factory=list)
    note: str = ""
    fault: str = ""

    def on(self, known: Array, location: Location) -> NamedArray:
        """Return the values at the sorted numbers `known`, with NaN where the view has none."""
        if self.fault or len({table.shape[1] for table in self.tables}) != 1:
            return NamedArray(None, location, self.fault or "its sections differ in components.")
        table = np.concatenate(self.tables)
        rows = positions(known, table[:, 0])
        values = np.full((len(known), table.shape[1] - 1), np.nan)
        values[rows[rows >= 0]] = table[rows >= 0, 1:]
        return NamedArray(values, location, self.note)


def data(bodies: list[bytes], form: Format) -> dict[str, View]:
    """Return the views in sections of one kind, by name."""
    views: dict[str, View] = {}
    for body in bodies:
        quoted = re.search(rb'"(.*)"', body)
        name = decode(quoted[1]) if quoted else ""
        try:
            step, table = _data_section(body, form)
        except InputError as error:
            views[name] = View(0, fault=str(error))
            continue
        view = views.setdefault(name, View(step))
        if step == view.step:
            view.tables.append(table)
        else:
            view.note = SEVERAL_TIMES
    return views


def _data_section(body: bytes, form: Format) -> tuple[int, Array]:
    """Return a section's time step and rows, which follow lists of strings, reals and integers."""
    at = 0

    def line() -> str:
        nonlocal at
        found = re.compile(rb"\s*(.*)\n?").match(body, at)
        if found is None or not found[1]:
            raise truncated("tags")
        at = found.end()
        return found[1].decode("latin-1")

    for _ in range(3):
        tags = [line() for _ in range(Stream(line(), "tags").count())]
    integers = indices(numbers(uncommented("\n".join(tags))), "the tags").tolist()
    if len(integers) < 3 or not 1 <= integers[1] <= len(body) or integers[2] < 0:
        raise InputError("it does not give its time step, components and count.")
    step, components, count = integers[:3]
    if not form.binary:
        return step, Stream(uncommented(body[at:].decode()), "values").take(count, 1 + components)
    row = np.dtype([("number", form.order + "i4"), ("values", form.order + "f8", (components,))])
    if count * row.itemsize > len(body) - at:
        raise truncated("values")
    rows = np.frombuffer(body, row, count, at)
    return step, np.column_stack([rows["number"], rows["values"]]).astype(np.float64)
