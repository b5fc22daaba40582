"""Parabolic obstacle problems with FEniCSx."""

__version__ = "0.1.0"
