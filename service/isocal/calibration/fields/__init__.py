"""How the values of fields, and segments, move the curve."""
