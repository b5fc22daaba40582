"""Loading a mesh from a family's name, a file, a gmsh model, a DOLFINx mesh or arrays."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from pvi_dolfinx.exceptions import InputError, PviWarning
from pvi_dolfinx.mesh import families
from pvi_dolfinx.mesh import formats as readers
from pvi_dolfinx.mesh.boxes import as_box, check_box, fitted, with_sides
from pvi_dolfinx.mesh.building.cracks import Cracks, as_cracks
from pvi_dolfinx.mesh.building.plain import from_cells
from pvi_dolfinx.mesh.distribution.convert import from_dolfinx
from pvi_dolfinx.mesh.distribution.meshtags import Tags
from pvi_dolfinx.mesh.distribution.partition import scatter
from pvi_dolfinx.mesh.families.grading import box_axes
from pvi_dolfinx.mesh.families.grids import GRIDS, grid
from pvi_dolfinx.mesh.families.names import doubled, parse_family
from pvi_dolfinx.mesh.mesh import Mesh, Tag, host
from pvi_dolfinx.mesh.polytopes import Polytopes
from pvi_dolfinx.stack import MPI, dolfinx
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import lasting, on_root
from pvi_dolfinx.support.text import files_read

__all__ = ["as_box", "doubled", "load_mesh", "mesh_from_arrays", "parse_family", "read_whole"]

_FAMILY = "a family"
_FILE = "a file"
_MODEL = "a gmsh model"
_DOLFINX = "a DOLFINx mesh"
_LOADED = "a mesh that is loaded already"
_USED_BY = {  # For each optional argument: the sources that use it, and advice for others.
    "cell_tags": ((_DOLFINX,), "Give the DOLFINx mesh that the tags belong to."),
    "facet_tags": ((_DOLFINX, _FILE), "Give the DOLFINx mesh or the file that they belong to."),
    "grading": ((_FAMILY,), "Take a family such as 'triangular:32', or set the sizes in Gmsh."),
    "cracks": ((_FILE, _MODEL), "Give the file or the gmsh model, with the crack tagged in it."),
}


def load_mesh(
    source: Any,
    box: npt.ArrayLike | None = None,
    *,
    fit: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    seed: int = 0,
    cell_tags: dolfinx.mesh.MeshTags | None = None,
    facet_tags: dolfinx.mesh.MeshTags | str | os.PathLike[str] | None = None,
    cracks: bool | Tag | list[Tag] | None = False,
    grading: Mapping[str, Any] | None = None,
) -> Mesh:
    """Generate, read or wrap a mesh, and distribute it. Collective.

    Args:
        source: "FAMILY:N" or "FAMILY:NxM", a path, `gmsh.model`, a DOLFINx mesh, or DOLFINx's
            gmsh `MeshData`.
        box: The lower and upper corner. A family fills it (the unit square by default); any other
            mesh that does not match it draws a warning.
        fit: Map the bounding box of a file or a gmsh model onto `box`.
        comm: The ranks to share it among. A DOLFINx mesh keeps its own.
        seed: For random families.
        cell_tags: `MeshTags` of a DOLFINx mesh's cells.
        facet_tags: `MeshTags` of its facets; or for a file, the XDMF file of its tagged facets.
        cracks: True keeps duplicate vertices apart. A tag, or a list of them, opens these interior
            faces into two boundary faces each.
        grading: For a family, `{"towards": point or side, "ratio": widest cell over narrowest}`.
    """
    kind = _kind(source)
    kept_open = as_cracks(cracks)
    if kind == _DOLFINX and kept_open is True:
        kept_open = False  # Its vertices are never merged.
    _check_used(
        kind, cell_tags=cell_tags, facet_tags=facet_tags, cracks=kept_open or None, grading=grading
    )
    _check_seed(seed, source)
    corners = None if box is None else as_box(box)
    if family := parse_family(source):
        return _generate(lasting(comm), *family, corners, seed, grading)
    if kind in (_FILE, _MODEL):
        if fit and corners is None:
            raise InputError(
                "there is no box to fit the mesh to. Give `box`, or do not ask for a fit."
            )
        with files_read() as files:
            mesh = _distribute(
                lasting(comm), lambda: _read(source, corners, fit, kept_open, facet_tags)
            )
        return replace(mesh, input_files=mesh.comm.bcast(tuple(files)))
    mesh = source if kind == _LOADED else _wrap(source, cell_tags, facet_tags)
    _check_fixed(mesh, corners, fit, comm)
    return mesh


def mesh_from_arrays(
    vertices: Any,
    cells: Any,
    *,
    cell_tags: Mapping[Tag, Any] | None = None,
    face_tags: Mapping[Tag, Any] | None = None,
    point_tags: Mapping[Tag, Any] | None = None,
    cracks: bool | Tag | list[Tag] | None = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Mesh:
    """Check and distribute the mesh that rank 0 gives. Collective.

    Args:
        vertices: Coordinates, of shape (n, d).
        cells: For each cell its vertices, counted from 0: a pair in 1D, a cycle in 2D, and in 3D
            a tetrahedron, pyramid, prism or hexahedron in VTK's order, or a list of faces.
        cell_tags: The cells of each tag.
        face_tags: The faces of each tag, each given by its vertices.
        point_tags: The vertices of each tag.
        cracks: True keeps duplicate vertices apart. A tag, or a list of them, opens these interior
            faces into two boundary faces each.
        comm: The ranks to share it among.
    """

    def whole() -> Polytopes:
        return from_cells(
            vertices,
            cells,
            cell_tags=cell_tags,
            face_tags=face_tags,
            point_tags=point_tags,
            cracks=as_cracks(cracks),
        )

    return _distribute(lasting(comm), whole)


def read_whole(source: str, box: npt.ArrayLike | None, **options: Any) -> Polytopes:
    """Return the whole mesh of a file or family on the calling rank, with `load_mesh`'s options."""
    if parse_family(source):
        return load_mesh(source, box, comm=MPI.COMM_SELF, **options).polytopes
    return _read(source, None, False, as_cracks(options.get("cracks")), options.get("facet_tags"))


def _kind(source: object) -> str:
    if isinstance(source, Mesh):
        return _LOADED
    if isinstance(source, dolfinx.mesh.Mesh) or hasattr(source, "physical_groups"):
        return _DOLFINX
    if isinstance(source, str | os.PathLike):
        return _FAMILY if parse_family(source) else _FILE
    if hasattr(source, "getPhysicalGroups"):
        return _MODEL
    raise InputError(
        f"a {type(source).__name__} is not a mesh. "
        "Give 'FAMILY:N', a path, a gmsh model or a DOLFINx mesh."
    )


def _check_used(kind: str, **arguments: object) -> None:
    """Refuse any given argument that this kind of source has no use for."""
    for name, value in arguments.items():
        kinds, remedy = _USED_BY[name]
        if value is not None and kind not in kinds:
            raise InputError(f"{name}: this is for {' or '.join(kinds)}, not for {kind}. {remedy}")


def _check_seed(seed: object, source: object) -> None:
    if not isinstance(seed, Integral):
        raise InputError(f"seed: {seed!r} is not a whole number. Give one, from 0 up.")
    random = [name for name, family in families.FAMILIES.items() if family.random]
    family = parse_family(source)
    if seed and not (family and family[0] in random):
        message = f"seed: it changes nothing, as only {' and '.join(random)} meshes are random."
        warnings.warn(message, PviWarning, stacklevel=3)


def _check_fixed(mesh: Mesh, box: Array | None, fit: bool, comm: MPI.Comm) -> None:
    """Warn of arguments that have no effect, because the mesh is distributed already."""
    if comm != MPI.COMM_WORLD and lasting(comm).Compare(mesh.comm) == MPI.UNEQUAL:
        message = "comm: the mesh keeps the ranks that it was made on. Make it on this comm."
        warnings.warn(message, PviWarning, stacklevel=3)
    if box is not None:
        remedy = "It is used as it is. To map a DOLFINx mesh, change its geometry.x before loading."
        check_box("the given mesh", mesh.box, box, remedy, exactly=fit)
    elif fit:
        message = "fit: there is no box, and only a file or a gmsh model is ever fitted to one."
        warnings.warn(message, PviWarning, stacklevel=3)


def _wrap(
    source: dolfinx.mesh.Mesh | dolfinx.io.gmsh.MeshData,
    cell_tags: dolfinx.mesh.MeshTags | None,
    facet_tags: dolfinx.mesh.MeshTags | None,
) -> Mesh:
    """Wrap a DOLFINx mesh with its tags. Tags given as arguments override the `MeshData`'s."""
    if isinstance(source, dolfinx.mesh.Mesh):
        return from_dolfinx(lasting(source.comm), source, Tags(cell_tags, facet_tags))
    lower = (getattr(source, name, None) for name in ("peak_tags", "ridge_tags"))
    tags = Tags(
        cells=source.cell_tags if cell_tags is None else cell_tags,
        facets=source.facet_tags if facet_tags is None else facet_tags,
        lower=tuple(tags for tags in lower if tags is not None),
        names={(group.dim, group.tag): name for name, group in source.physical_groups.items()},
    )
    return from_dolfinx(lasting(source.mesh.comm), source.mesh, tags)


def _distribute(comm: MPI.Comm, make: Callable[[], Polytopes]) -> Mesh:
    return host(comm, scatter(comm, on_root(comm, make)))


def _generate(
    comm: MPI.Comm,
    name: str,
    counts: tuple[int, ...],
    box: Array | None,
    seed: int,
    grading: object,
) -> Mesh:
    corners = np.outer([0.0, 1.0], np.ones(max(len(counts), 2))) if box is None else box
    d = corners.shape[1]
    if len(counts) not in (1, d):
        raise InputError(
            f"mesh '{name}:{'x'.join(map(str, counts))}' has {len(counts)} counts, but the box is "
            f"{d}D. Give one count, or one for each of its axes."
        )
    counts *= d // len(counts)
    if name in GRIDS:
        mesh = grid(comm, name, box_axes(corners, counts, grading))
    else:
        mesh = _distribute(comm, lambda: families.generate(name, counts, corners, seed, grading))
    return with_sides(mesh)


def _read(source: Any, box: Array | None, fit: bool, cracks: Cracks, facets: object) -> Polytopes:
    """Return the whole mesh of a file or a live gmsh model, fitted to the box if asked."""
    if not isinstance(facets, str | os.PathLike | None):
        raise InputError(
            "facet_tags: with a file this is the path of an XDMF file of facets. For MeshTags, "
            "give the DOLFINx mesh that they belong to."
        )
    if isinstance(source, str | os.PathLike):
        name = str(source)
        whole = readers.read(Path(source), cracks, None if facets is None else Path(facets))
    else:
        name = "the gmsh model"
        whole = readers.from_gmsh(source, cracks)
    if box is None:
        return whole
    if fit and box.shape[1] == whole.dim:
        return fitted(whole, box)
    span = np.array([whole.vertices.min(axis=0), whole.vertices.max(axis=0)])
    check_box(name, span, box, "To map the mesh onto the box, pass --fit (fit=True).")
    return whole
