"""The table of cohorts: its rows, how they are stored, and how they are kept few."""
