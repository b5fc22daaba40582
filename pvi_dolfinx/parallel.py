"""`Layout` under the name by which methods written for version 0.2 import it."""

from pvi_dolfinx.support.layout import Layout

__all__ = ["Layout"]
