"""Checkpoints, which resume on any number of ranks. `docs/output.md` describes the format.

An unknown is known by its method's key, so the format does not depend on a partition.
Parts pass through rank 0 one at a time, so that no rank holds the whole solution.
A refined mesh is stored as its tree of cells over the mesh that the user gave.
"""

from __future__ import annotations

import io
import json
import os
import zipfile
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pvi_dolfinx.exceptions import InputError, naming
from pvi_dolfinx.mesh.mesh import Mesh
from pvi_dolfinx.mesh.refinement.refined import RefinedMesh
from pvi_dolfinx.methods.base import GradientDiscretisation
from pvi_dolfinx.models.form.space import FormSpace
from pvi_dolfinx.output.writing import replacing, writing
from pvi_dolfinx.stepping.state import State
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, on_root, reduce, total

FORMAT, VERSION = "pvi_dolfinx checkpoint", 3
_NEAR = 1e-12  # of the largest coordinate


def save(path: Path, state: State, history: dict[str, Array]) -> None:
    """Replace the checkpoint at `path`, in one step. Collective."""
    D = state.space
    assert isinstance(D, GradientDiscretisation | FormSpace)
    comm, n = D.layout.comm, D.layout.owned
    header = {"format": FORMAT, "version": VERSION, "parts": comm.size, **_identity(D)}
    header |= {key: getattr(state, key) for key in ("index", "times", "dt", "slack", "memory")}
    if isinstance(D.mesh, RefinedMesh):
        header["base"] = _mesh_identity(D.mesh.base)
    keys = D.unknown_keys()
    header["fractions"] = [len(level) for level in state.fractions]
    fractions = (row for level in state.fractions for row in level)
    arrays = [state.forces, *state.values]
    if isinstance(D, FormSpace):
        arrays = [D.portable(array) for array in arrays]
    part = np.column_stack([keys, state.sides, *arrays, *fractions])[:n]
    with ExitStack() as stack:
        with collective(comm), writing(path):
            if comm.rank == 0:
                file = stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
                archive = stack.enter_context(zipfile.ZipFile(file, "w"))
                archive.writestr("header.json", json.dumps(header))
                archive.writestr(
                    "history.json", json.dumps({k: v.tolist() for k, v in history.items()})
                )
                if isinstance(D.mesh, RefinedMesh) and D.mesh.tree:
                    with archive.open("tree.npz", "w", force_zip64=True) as member:
                        np.savez(member, allow_pickle=False, **D.mesh.tree.arrays())
        for rank in range(comm.size):
            parts = comm.gather(part if comm.rank == rank else None)
            with collective(comm), writing(path):
                if parts:
                    with archive.open(f"part{rank}.npy", "w", force_zip64=True) as member:
                        np.save(member, parts[rank])
        with collective(comm), writing(path):
            if comm.rank == 0:
                archive.close()
                file.flush()
                os.fsync(file.fileno())
                stack.close()


def load(path: Path, D: GradientDiscretisation | FormSpace) -> tuple[State, dict[str, Array]]:
    """The state and the history in a checkpoint of this method. Collective.

    It must be of this mesh, or of one that was refined from it. The state's method is on that one.
    """
    from scipy.spatial import KDTree

    comm = D.layout.comm

    def member(name: str) -> Any:
        return comm.bcast(on_root(comm, lambda: _read(path, name)))

    with naming(path):
        header = member("header.json")
        _check_format(header, D)
        if "base" in header and isinstance(D, GradientDiscretisation):
            mesh = RefinedMesh.of(D.mesh)
            _check_mesh(header["base"], _mesh_identity(mesh.base))
            D = D.on(mesh.restored(lambda: _read(path, "tree.npz")))
        _check_unknowns(header, D)
        layout = D.layout
        keys = D.unknown_keys() if header["version"] > 1 else D.x
        width = keys.shape[1]
        ends = np.cumsum([len(header["times"]), *header.get("fractions", [])])
        columns, found = np.zeros((2 + ends[-1], layout.size)), np.zeros(layout.owned)
        box = D.box if isinstance(D, FormSpace) else D.mesh.box
        tree, reach = KDTree(keys[: layout.owned]), _NEAR * abs(box).max()
        for rank in range(header["parts"]):
            part = member(f"part{rank}.npy")
            distances, unknowns = tree.query(part[:, :width], distance_upper_bound=reach)
            here = np.isfinite(distances)
            columns[:, unknowns[here]] = part[here, width:].T
            np.add.at(found, unknowns[here], 1)
        if total(comm, (found != 1).sum()):
            raise InputError(
                "its unknowns are not where this mesh has them, or two share a place. "
                "Resume on the mesh that it was written for."
            )
        history = {name: np.array(values) for name, values in member("history.json").items()}
    sides, forces, *values = (layout.forward(column) for column in columns)
    if isinstance(D, FormSpace):
        forces, *values = (D.portable(array, back=True) for array in (forces, *values))
    times = tuple(header["times"])
    state = State(
        space=D,
        index=header["index"],
        times=times,
        values=tuple(values[: ends[0]]),
        fractions=tuple(np.array(values[first:last]) for first, last in pairwise(ends)),
        sides=sides.astype(np.int8),
        forces=forces,
        dt=header.get("dt", times[0] - times[:2][-1]),
        slack=header["slack"],
        memory=_memory(header),
    )
    return state, history


def _memory(header: dict[str, Any]) -> dict[str, Any]:
    """Return what the controllers remembered. Versions 1 and 2 have it under keys of their own."""
    if header["version"] > 2:
        return dict(header["memory"])
    step_size = {key: header[key] for key in ("proposal", "scale")}
    return {"step_size": step_size, "estimate": header.get("estimate", {})}


def _identity(D: GradientDiscretisation | FormSpace) -> dict[str, Any]:
    if isinstance(D, FormSpace):
        return D.identity()
    own = {"method": D.name, "basis": D.basis_name, "unknowns": D.unknowns}
    return own | _mesh_identity(D.mesh)


def _mesh_identity(mesh: Mesh) -> dict[str, Any]:
    """The signature is a sum over the cells, which tells apart meshes with the same vertices."""
    x = (mesh.polytopes.centroids - mesh.box[0]) / mesh.h
    signature = reduce(mesh.comm, np.cos(x @ np.array([3.7, 5.3, 7.1])[: mesh.dim]).sum())
    return {"cells": mesh.cell_count, "signature": float(signature)}


def _check_format(header: Any, D: GradientDiscretisation | FormSpace) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError("this is not a checkpoint. Give a file that --checkpoint wrote.")
    if header["version"] > VERSION:
        raise InputError(f"its format has version {header['version']}. Use a newer pvi_dolfinx.")
    if header["method"] != D.name:
        raise InputError(
            f"the checkpoint is of the method {header['method']}, not {D.name}. "
            "Resume with that method."
        )


def _check_mesh(written: dict[str, Any], own: dict[str, Any]) -> None:
    alike = abs(written["signature"] - own["signature"]) < 1e-6 * own["cells"] ** 0.5
    if not alike or any(written.get(key) != own.get(key) for key in ("cells", "unknowns")):
        raise InputError(
            f"the checkpoint is of another mesh, with {written['cells']} cells; this one has "
            f"{own['cells']}. Resume on the mesh that it was written for."
        )


def _check_unknowns(header: dict[str, Any], D: GradientDiscretisation | FormSpace) -> None:
    own, basis = _identity(D), header.get("basis", "nodal")
    if isinstance(D, FormSpace) and basis != own["basis"]:
        raise InputError(
            f"the checkpoint is of a space with the elements {basis}, and not {own['basis']}. "
            "Resume in the space that it was written for."
        )
    _check_mesh(header, own)
    if basis != own["basis"]:
        raise InputError(
            f"the checkpoint is of another method named {header['method']}, with a {basis} basis "
            f"and not a {own['basis']} one. Resume with the class that wrote it."
        )


def _read(path: Path, name: str) -> Any:
    if not path.is_file():
        raise InputError("there is no such checkpoint. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            raw = archive.read(name)  # whole, so that its checksum is tested first
        return json.loads(raw) if name.endswith(".json") else np.load(io.BytesIO(raw))
    except Exception as error:
        raise InputError(
            f"it is damaged, or not a checkpoint ({error}). Give a file that --checkpoint wrote."
        ) from None
