"""The terms of the equation, and their integrals on a gradient discretisation."""
