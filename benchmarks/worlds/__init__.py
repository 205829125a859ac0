"""Random worlds of correct data, in which a calibrator must never be far worse than the score."""
