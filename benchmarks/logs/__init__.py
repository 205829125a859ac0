"""Real logs with fields and real delays, against the raw score and Vowpal Wabbit."""
