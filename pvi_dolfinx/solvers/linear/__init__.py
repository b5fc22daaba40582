"""The linear complementarity problem, its matrix, and what solvers do with that matrix."""
