"""Pools of processes whose jobs have time limits."""
