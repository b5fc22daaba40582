"""Numbers for the distinct pairs in a long list, in linear time. Nothing here communicates."""

from __future__ import annotations

import numpy as np

from pvi_dolfinx.support.arrays import Array
from pvi_dolfinx.support.compiler import Library, ints, load

# Pairs with the same first member form a chain, from `heads` through `links`, that ends with −1.
_HEADER = """
int find(long n, const int *a, const int *b, int count, int *heads, int *links, int *firsts,
         int *seconds, int *numbers);
"""
_LOOP = """
int find(long n, const int *a, const int *b, int count, int *heads, int *links, int *firsts,
         int *seconds, int *numbers) {
  for (long i = 0; i < n; i++) {
    int k = heads[a[i]];
    while (k >= 0 && seconds[k] != b[i]) k = links[k];
    if (k < 0 && firsts) {
      k = count++;
      firsts[k] = a[i], seconds[k] = b[i], links[k] = heads[a[i]];
      heads[a[i]] = k;
    }
    numbers[i] = k;
  }
  return count;
}
"""


def kernels() -> Library:
    return load(_HEADER, _LOOP)


class Pairs:
    """Pairs of indices, numbered in order of first use. Few may share their first member.

    Args:
        firsts: The first member of each pair in the list.
        seconds: The second member of each pair in the list.
        bound: A number above all first members.

    Attributes:
        numbers: The number of each pair in the list.
        firsts: The first member of each distinct pair.
        seconds: The second member of each distinct pair.
    """

    def __init__(self, firsts: Array, seconds: Array, bound: int) -> None:
        self._heads = np.full(bound, -1, dtype=np.int32)
        self.numbers = np.empty(firsts.shape, dtype=np.int32)
        found = np.empty((3, firsts.size), dtype=np.int32)
        listed = firsts.size, *ints(firsts, seconds)
        count = kernels().find(*listed, 0, self._heads, *found, self.numbers)
        self._links, self.firsts, self.seconds = found[:, :count].copy()

    def __len__(self) -> int:
        return len(self.firsts)

    def find(self, firsts: Array, seconds: Array) -> Array:
        """Return the numbers of the given pairs, or −1 for those that were not listed."""
        numbers = np.empty(len(firsts), dtype=np.int32)
        chains = self._heads, self._links, None, self.seconds
        kernels().find(len(firsts), *ints(firsts, seconds), len(self), *chains, numbers)
        return numbers
