"""Time: how far impressions and clicks have come, and how long clicks take."""
