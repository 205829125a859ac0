"""The versions that a worker holds in memory, and keeping them fresh."""
