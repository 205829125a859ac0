"""The learning core: one table, and one objective on it. docs/auto.md states that."""
