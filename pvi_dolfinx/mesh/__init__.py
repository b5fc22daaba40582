"""Polytopal meshes: built and checked on one rank, then distributed."""
