"""The guard: a mask on the table, over clicks that are too few or too many to be true."""
