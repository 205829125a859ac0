"""Calibration by many fields at once, against peers that refit on all history."""
