"""How large the error is, and the meshes and steps that keep it within a tolerance."""
