"""The intervals and the rule of significance that every report shares."""

import math
from statistics import NormalDist

CONFIDENCE = 0.95


def normal_quantile(comparisons: int = 1) -> float:
    """Return the standard errors that a 95% interval spans each way, by Bonferroni if many."""
    return NormalDist().inv_cdf(1 - (1 - CONFIDENCE) / 2 / max(comparisons, 1))


def wilson(rate: float, count: float) -> tuple[float, float]:
    """Return Wilson's 95% interval for a rate."""
    z = normal_quantile()
    centre = (count * rate + z**2 / 2) / (count + z**2)
    margin = z * math.sqrt(max(count * rate * (1 - rate), 0) + z**2 / 4) / (count + z**2)
    return min(max(centre - margin, 0.0), rate), max(min(centre + margin, 1.0), rate)
