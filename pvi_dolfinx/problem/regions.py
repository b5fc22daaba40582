"""Parts of a mesh, named by tags or by a condition."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming
from pvi_dolfinx.mesh.mesh import Mesh, Tag, matching
from pvi_dolfinx.mesh.points import Points
from pvi_dolfinx.mesh.polytopes import Group
from pvi_dolfinx.problem.data.field import Field
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.problem.formulas.parser import BUILT_IN
from pvi_dolfinx.support.arrays import Array


class Region:
    """A tag, a list of tags, or a condition on x given as any datum."""

    def __init__(self, name: str, where: Any, names: Mapping[str, Node] = BUILT_IN) -> None:
        self.name = name
        self.where = where
        self.names = names

    def tags(self, groups: Sequence[Group]) -> list[Tag] | None:
        """Return the tags that it names, or None if it is a condition."""
        where = self.where
        if isinstance(where, list | tuple | Real):
            tags: list[Any] = list(where) if isinstance(where, list | tuple) else [where]
            if not tags or not all(isinstance(tag, str | Integral) for tag in tags):
                raise InputError(
                    f"{self.name}: {where!r:.60} is no tag. Give names or whole numbers."
                )
            return tags
        if isinstance(where, str):
            text = where.strip()
            word = re.fullmatch(r"\w[\w -]*", text) and text not in self.names
            return [text] if word or matching(groups, text) else None
        return None

    def parts(self, groups: Sequence[Group]) -> list[Region]:
        """Return a region for each of its tags, or only itself if it is a condition."""
        tags = self.tags(groups)
        return [self] if tags is None else [Region(self.name, [tag], self.names) for tag in tags]

    def on_faces(self, centres: Points) -> Array:
        """Return which of the faces with these centres lie in the region. Collective."""
        mesh = centres.mesh
        tags = self.tags(mesh.polytopes.face_groups)
        if tags is None:
            return self._condition(self.where)(centres, 0.0) != 0
        with naming(self.name):
            faces = np.any([mesh.tagged_faces(tag) for tag in tags], axis=0)
        return faces[mesh.polytopes.cells.values[centres.cones]]

    def indicator(self, mesh: Mesh) -> Field:
        """Return a field that is non-zero exactly in the region's cells."""
        tags = self.tags(mesh.polytopes.cell_groups)
        if tags is None:
            return self._condition(self.where)
        return self._condition({**dict.fromkeys(tags, 1), "default": 0})

    def _condition(self, value: Any) -> Field:
        field = Field(self.name, value, names=self.names)
        if field.datum.timed:
            raise InputError(
                f"{self.name}: a region cannot depend on t. Move a bound with a datum such as "
                '"where(x < t, 0, -inf)" instead.'
            )
        return field
