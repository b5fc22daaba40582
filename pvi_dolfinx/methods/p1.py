"""Conforming P1."""

from pvi_dolfinx.methods.element import FiniteElement


class P1(FiniteElement):
    """Continuous piecewise affine functions, with consistent mass and the obstacle at the nodes.

    On polygons and polyhedra it lives on the simplices of the cones. On DOLFINx's own
    quadrilaterals and hexahedra it is their Lagrange element of degree 1.
    """

    name = "p1"
    element = ("Lagrange", 1)
