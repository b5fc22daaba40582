"""Distributed arrays in one HDF5 file, without a parallel build of HDF5.

Rank 0 lays out contiguous datasets, and the ranks write their rows into them through MPI-IO, which
keeps neighbouring writes apart also on a network file system. The file is closed between calls.
"""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from math import prod
from pathlib import Path

import numpy as np

from pvi_dolfinx.exceptions import InputError
from pvi_dolfinx.output.writing import reserve, write_whole, writing
from pvi_dolfinx.stack import MPI
from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.communicators import collective, offsets, on_root

Shape = tuple[int, ...]
# Bounds on the room that HDF5 takes for its own records. A dataset's take about 400 bytes,
# and the list of the groups' names moves to a place twice as large whenever it is full.
_BYTES_PER_CALL = 16_384
_BYTES_PER_GROUP = 64


class File:
    """A new HDF5 file, which grows by a group of datasets at a time. All is collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        import h5py

        self.comm = comm
        self.path = path
        self._groups = 0
        empty = io.BytesIO()
        h5py.File(empty, "w").close()
        on_root(comm, lambda: write_whole(path, empty.getvalue()))

    def store(self, group: str, data: Mapping[str, Array]) -> dict[str, Shape]:
        """Add a dataset for each array, with the ranks' rows in order, and return their shapes."""
        comm = self.comm
        starts = {name: offsets(comm, len(rows)) for name, rows in data.items()}
        shapes = {name: (int(starts[name][-1]), *rows.shape[1:]) for name, rows in data.items()}
        addresses = comm.bcast(on_root(comm, lambda: self._lay_out(group, data, shapes)))
        if comm.size > 1:
            blocks = []
            for name, rows in data.items():
                row_bytes = rows.itemsize * prod(rows.shape[1:])
                blocks.append((addresses[name] + row_bytes * int(starts[name][comm.rank]), rows))
            _write_together(comm, self.path, blocks)
        return shapes

    def _lay_out(
        self, group: str, data: Mapping[str, Array], shapes: dict[str, Shape]
    ) -> dict[str, int]:
        """Return where each new dataset starts in the file. A lone rank writes the rows too."""
        import h5py

        self._groups += 1
        self._make_room(sum(prod(shapes[name]) * rows.itemsize for name, rows in data.items()))
        addresses = {}
        with h5py.File(self.path, "r+", locking=False) as file:  # a viewer may hold it open
            for name, rows in data.items():
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(
                    f"{group}/{name}", shapes[name], rows.dtype, dcpl=early
                )
                if self.comm.size == 1:
                    dataset[...] = rows
                addresses[name] = dataset.id.get_offset()
        return addresses

    def _make_room(self, data_bytes: int) -> None:
        """Reserve the space, since HDF5 crashes on a full disk. HDF5 trims what is left over."""
        size = self.path.stat().st_size
        with writing(self.path), self.path.open("r+b") as file:
            try:
                reserve(file, size, data_bytes + _BYTES_PER_CALL + _BYTES_PER_GROUP * self._groups)
            except OSError:
                os.truncate(self.path, size)
                raise


def _write_together(comm: MPI.Comm, path: Path, blocks: list[tuple[int, Array]]) -> None:
    """Write each array at its address. A rank whose write fails still joins in the later ones."""
    faults = []
    try:
        file = MPI.File.Open(MPI.Intracomm(comm), str(path.absolute()), MPI.MODE_WRONLY)
        for address, rows in blocks:
            try:
                file.Write_at_all(address, np.ascontiguousarray(rows))
            except MPI.Exception as fault:
                faults.append(fault)
        file.Close()
    except MPI.Exception as fault:
        faults.append(fault)
    with collective(comm):
        if faults:
            raise InputError(
                f"{path}: MPI cannot write it ({MPI.Get_error_string(faults[0].error_class)}). "
                "Choose a folder with free space that all ranks share, with no colon in its path."
            )
