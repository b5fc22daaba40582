"""Solvers for one step: find lower ≤ u ≤ upper, complementary to A u − b."""
