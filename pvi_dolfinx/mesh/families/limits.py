"""Refusing a mesh that is too large, before any of it is made."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pvi_dolfinx.exceptions import InputError

# For each cell: the bytes that a whole run takes, and the entries of its longest index array.
_SIMPLEX = (2_000, 12)
_POLYGON = (5_000, 18)
_POLYHEDRON = (30_000, 300)


def family_name(name: str, counts: Sequence[int]) -> str:
    """Return the phrase by which messages name a mesh of a family."""
    shown = counts[:1] if len(set(counts)) == 1 else counts
    return f"the mesh '{name}:{'x'.join(map(str, shown))}'"


def check_size(cells: int, dim: int, what: str, *, simplicial: bool = False) -> None:
    """Raise InputError if a mesh of so many cells exceeds 32-bit indices or the memory."""
    size, entries = _SIMPLEX if simplicial or dim == 1 else _POLYGON if dim == 2 else _POLYHEDRON
    if cells > (most := 2**31 // entries):
        raise InputError(
            f"{what} is too large: 32-bit indices allow {most:,} such cells. Take a coarser mesh."
        )
    if cells * size > (memory := _memory()):
        raise InputError(
            f"{what} is too large: its {cells:,} cells need about {cells * size / 1e9:.0f} GB of"
            f" memory, and this machine has {memory / 1e9:.0f} GB. Take a coarser mesh."
        )


def _memory() -> int:
    """Return the machine's memory in bytes, or the container's share of it."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory
