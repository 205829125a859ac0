"""What a file holds in one column, as numbers, times or names."""
