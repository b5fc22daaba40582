"""The predictor's inner loops, compiled from the C files in this folder."""

from pvi_dolfinx.support.compiler import loader

_SOURCES = "shared", "aggregation", "conjugate", "correction", "multigrid", "ordering", "sell"

kernels = loader(__file__, "kernels", _SOURCES)
