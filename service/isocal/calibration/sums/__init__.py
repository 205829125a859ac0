"""Sums of rows: grids, cells, periods, deltas, and tables by name."""
