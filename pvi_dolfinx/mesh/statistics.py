"""The statistics of a mesh that `pvi mesh` and reports show."""

from typing import Any

import numpy as np

from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.polytopes import Labelled
from pvi_dolfinx.support.communicators import largest, total


def statistics(mesh: Mesh) -> dict[str, Any]:
    """Return the mesh's counts, sizes, tags and regularity max h_K / d_{K,σ}. Collective.

    A warped face that was split counts once.
    """
    comm = mesh.comm
    part = mesh.part
    polytopes = mesh.polytopes
    whole = np.zeros(len(polytopes.faces))
    whole[np.unique(polytopes.origins, return_index=True)[1]] = 1
    shares = np.where(part.cut, whole / 2, whole)
    slenderness = polytopes.diameters[polytopes.cells.rows] / polytopes.cones.distances
    tagged: list[tuple[str, Labelled, float]] = [
        *(("cell", g, len(g.members)) for g in polytopes.cell_groups),
        *(("face", g, shares[g.members].sum()) for g in polytopes.face_groups),
        *(("point", g, len(g.x) if comm.rank == 0 else 0) for g in polytopes.point_groups),
    ]
    return {
        "dimension": mesh.dim,
        "cells": mesh.cell_count,
        "faces": round(total(comm, shares.sum())),
        "boundary_faces": round(total(comm, shares[part.exterior].sum())),
        "h": mesh.h,
        "measure": total(comm, polytopes.measures.sum()),
        "box": mesh.box.tolist(),
        "regularity": largest(comm, slenderness),
        "tags": [
            {"kind": kind, "number": int(g.number), "name": g.name, "count": round(total(comm, n))}
            for kind, g, n in tagged
        ],
        "arrays": {name: array.location for name, array in polytopes.arrays.items()},
        "periodic": [
            {
                "matrix": entry.matrix.tolist(),
                "shift": entry.shift.tolist(),
                "faces": round(total(comm, shares[entry.faces].sum())),
            }
            for entry in polytopes.periodic
        ],
    }
