"""The problems that the benchmarks solve."""

from dataclasses import replace

import pvi_dolfinx as pvi

CIRCLE = pvi.load_problem("oscillating-circle")
# Test 1 with a ball for the disc, which adds one 2 g to the Laplacian.
SPHERE = replace(
    CIRCLE,
    box=[[-1] * 3, [1] * 3],
    source=f"{CIRCLE.source} - 2*max(g, 0)",
    define={**CIRCLE.define, "r2": CIRCLE.define["r2"] + " + z^2"},
)
