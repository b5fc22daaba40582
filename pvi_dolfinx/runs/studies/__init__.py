"""Convergence studies, and the tests of the paper."""
