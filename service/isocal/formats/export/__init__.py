"""Curves as files for other systems."""
