"""The intervals and the rule of significance that every report shares."""

import math
from statistics import NormalDist
from typing import Literal

CONFIDENCE = 0.95
# Margins rest on a normal approximation, which a handful of observations cannot carry.
FEWEST_OBSERVATIONS = 30
# Predictions that barely move can win or lose by a sure margin that is of no use to anyone.
LEAST_GAIN = 0.0005

Effect = Literal["helps", "hurts", "unclear"]


def normal_quantile(comparisons: int = 1) -> float:
    """Return the standard errors that a 95% interval spans each way, by Bonferroni if many."""
    return NormalDist().inv_cdf(1 - (1 - CONFIDENCE) / 2 / max(comparisons, 1))


def mean_interval(
    mean: float, count: float, variance: float, *, is_rate: bool
) -> tuple[float, float]:
    """Return a 95% interval for the mean of `count` labels, each with that `variance`.

    A rate implies its variance, and gets Wilson's interval, which stays useful with few clicks.
    """
    z = normal_quantile()
    if not is_rate:
        margin = z * math.sqrt(variance) / math.sqrt(count)
        return mean - margin, mean + margin
    centre = (count * mean + z**2 / 2) / (count + z**2)
    margin = z * math.sqrt(max(count * mean * (1 - mean), 0) + z**2 / 4) / (count + z**2)
    return min(max(centre - margin, 0.0), mean), max(min(centre + margin, 1.0), mean)


def gain_with_margin(
    loss: float, baseline: float, variance: float, comparisons: int = 1
) -> tuple[float, float]:
    """Return the share of the baseline's loss that is saved, and half of its 95% interval.

    `variance` is that of the difference between the two losses.
    """
    if baseline <= 0:
        return 0.0, 0.0
    return 1 - loss / baseline, normal_quantile(comparisons) * math.sqrt(variance) / baseline


def effect_of(gain: float, margin: float, observations: float) -> Effect:
    if observations < FEWEST_OBSERVATIONS or abs(gain) <= max(margin, LEAST_GAIN):
        return "unclear"
    return "helps" if gain > 0 else "hurts"
