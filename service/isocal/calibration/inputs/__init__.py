"""What callers send, checked: the table of columns, and observations."""
