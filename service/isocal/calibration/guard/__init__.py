"""The guard, which holds implausible data aside."""
