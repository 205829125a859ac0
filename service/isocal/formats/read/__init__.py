"""Bytes to rows: the file formats, and the reader over them."""
