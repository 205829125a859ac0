"""Late clicks, surges, backfills and incidents, replayed minute by minute."""
