"""What pool processes run."""
