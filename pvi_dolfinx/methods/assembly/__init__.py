"""Sparse matrices on fixed patterns: from points to elements, to a rank, and to all ranks."""
