"""HDF5 data sets as plain arrays."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

_BEST_COMPRESSION = 1000  # zlib's is 1032 to 1


def datasets(places: list[tuple[str, str]]) -> list[np.ndarray]:
    """Return the data set at each pair of a file and a name within it."""
    import h5py

    arrays = []
    for path, name in places:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            if dataset.nbytes > _BEST_COMPRESSION * os.path.getsize(path):
                raise ValueError(f"the size of '{name}' is larger than the file could hold")
            if dataset.dtype.kind not in "iuf":
                raise ValueError(f"'{name}' does not hold numbers")
            arrays.append(dataset[...])
    return arrays


def tree(path: str) -> dict[str, Any]:
    """Return a whole file as nested dictionaries of attributes and members, sorted by name.

    The numbers of a data set are under the key "values".
    """
    import h5py

    def contents(node: Any) -> dict[str, Any]:
        if isinstance(node, h5py.Dataset):
            return {**node.attrs, "values": node[...]}
        members = {_text(name): contents(member) for name, member in node.items()}
        return {**node.attrs, **dict(sorted(members.items()))}

    with h5py.File(path, "r") as file:
        return contents(file)


def netcdf(path: str) -> dict[str, tuple[np.ndarray, str]]:
    """Return the variables of a classic or HDF5 netCDF file, each with its `elem_type`."""
    with open(path, "rb") as stream:
        magic = stream.read(4)
    if magic.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(path, mmap=False) as classic:
            return {
                name: (np.array(variable.data), _text(getattr(variable, "elem_type", "")))
                for name, variable in classic.variables.items()
            }
    import h5py

    with h5py.File(path, "r") as file:
        return {
            name: (dataset[...], _text(dataset.attrs.get("elem_type", "")))
            for name, dataset in file.items()
            if isinstance(dataset, h5py.Dataset)
        }


def _text(value: bytes | str) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
