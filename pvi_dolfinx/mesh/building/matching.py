"""Matching sides into faces, and testing surfaces for closure, by 64-bit fingerprints.

Each vertex gets a pseudo-random word, and a set is known by the sum of its words modulo 2⁶⁴.
Looking up sums replaces sorting rows of any length. Two different faces among ten million agree
by chance in about one mesh in 400,000, which is then refused, as its cells do not close.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pvi_dolfinx.support.arrays import Array, Ragged
from pvi_dolfinx.support.compiler import load_files

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio; being odd, it loses no bit


def scramble(numbers: Array) -> Array:
    """Return a pseudo-random 64-bit word for each number. Distinct numbers get distinct words."""
    words = numbers.astype(np.uint64)
    words += np.uint64(1)
    for shift in (32, 29, 32):
        words *= _GOLDEN
        words ^= words >> np.uint64(shift)
    return words


def _words(rows: Ragged) -> Array:
    return scramble(np.arange(rows.values.max(initial=0) + 1))


def fingerprints(rows: Ragged) -> Array:
    """Return a word for each row, which is equal for rows with the same set of vertices."""
    return rows.sum(_words(rows)[rows.values])


def match(sides: Ragged) -> tuple[Array, Array]:
    """Return each side's face and each face's first side, numbering faces as they appear."""
    keys = fingerprints(sides).view(np.long)
    bits = (2 * len(keys) + 1).bit_length()  # so that the table stays more than half empty
    table = np.zeros(1 << bits, dtype=np.int32)
    faces, first = np.empty(len(keys), dtype=np.int32), np.empty(len(keys), dtype=np.long)
    kernels = load_files(*(Path(__file__).with_suffix(suffix) for suffix in (".h", ".c")))
    return faces, first[: kernels.number_keys(len(keys), keys, bits, table, faces, first)]


def ridges(faces: Ragged, dim: int) -> tuple[Array, Array]:
    """Return the ridges of the faces (end points in 2D, edges in 3D), one per listed vertex.

    Returns:
        A word that identifies each, and whether the face runs along it forwards.
    """
    words = _words(faces)
    if dim < 3:
        return words[faces.values], np.arange(len(faces.values)) % 2 == 0
    following = faces.successors()
    return scramble(words[faces.values] + words[following]), faces.values < following


def rims(faces: Ragged, dim: int) -> Array:
    """Return a word for each face, such that their exclusive or over a closed surface is zero."""
    return np.bitwise_xor.reduceat(ridges(faces, dim)[0], faces.offsets[:-1])


def circulations(faces: Ragged, dim: int) -> Array:
    """Return a number for each face. They sum to zero over a closed, oriented surface."""
    if dim == 1:
        return np.ones(len(faces), dtype=np.int64)
    words, forward = ridges(faces, dim)
    return faces.sum(np.where(forward, words, -words)).view(np.int64)


def components(count: int, a: Array, b: Array) -> Array:
    """Return the lowest node in each node's connected component, given the links (a, b)."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(count, count))
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels].astype(np.int32)
