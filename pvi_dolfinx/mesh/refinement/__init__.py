"""Refining a given mesh, and coarsening by refining that mesh again from the start.

The first rank keeps the tree of cells in an order independent of the partition. Each new mesh is
partitioned afresh, so the ranks stay balanced, and a checkpoint suits any number of ranks.
"""
