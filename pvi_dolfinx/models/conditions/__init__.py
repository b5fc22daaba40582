"""Boundary and periodic conditions on a gradient discretisation."""
