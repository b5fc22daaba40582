"""The predictor's inner loops, compiled from the C files here."""

import functools
from pathlib import Path

from pvi_dolfinx.support.compiler import Library, load_files

_SOURCES = (
    "shared.c",
    "aggregation.c",
    "conjugate.c",
    "correction.c",
    "multigrid.c",
    "ordering.c",
    "sell.c",
)


@functools.cache
def kernels() -> Library:
    """The functions of `kernels.h`."""
    folder = Path(__file__).parent
    return load_files(folder / "kernels.h", *(folder / name for name in _SOURCES))
