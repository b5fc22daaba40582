"""The model of an obstacle problem on a gradient discretisation."""
