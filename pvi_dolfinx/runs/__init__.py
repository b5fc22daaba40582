"""Whole runs: one solve with its files, a study of many, and the paper."""
