"""Turning vertices and cells into a repaired, checked and conforming mesh, on one rank."""
