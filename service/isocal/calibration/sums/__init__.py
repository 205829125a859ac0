"""What a model remembers: sums by score and by time, never rows."""
