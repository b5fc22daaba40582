"""Readers for the plain formats of polygonal and polyhedral meshes."""
