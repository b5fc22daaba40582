"""HDF5 data sets as plain arrays."""

from __future__ import annotations

import os
from typing import Any

_BEST_COMPRESSION = 1000


def datasets(places: list[tuple[str, str]]) -> list[Any]:
    """The data set at each pair of a file and a name within it."""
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
