"""How the values of a field depart from the pooled delay: each takes so many times as long.

A stretch is a whole number of bins of ages. Observed, for each value: when its late clicks came,
given that they have; and how many have come, given how many would be due at each stretch. So a new
value with no clicks yet may be slow or may be poor, and the priors of its stretch and of its level
decide. The stretches share a prior whose spread is learned, with a wide tail.
"""

import math
from typing import NamedTuple

import numpy as np

from isocal.calibration.methods.posterior import posterior_shares
from isocal.calibration.record import Floats, Integers
from isocal.calibration.timing.delay import AGES, Delay
from isocal_solvers._jit import kernel

STRETCHES = np.arange(-33.0, 34.0)  # Up to 2,000 times, either way.
_NONE = STRETCHES.size // 2
SPREADS = np.array([0.01, 0.7, 1.5, 3.0, 6.0, 12.0])  # In bins.
_SPREAD_CHANCES = np.log([0.9, 0.02, 0.02, 0.02, 0.02, 0.02])
_FAR = 0.002  # The share of values that may have any stretch at all.
_MISFIT = 0.002  # The share of a value's clicks that may come at any age.
_MOST_CLICKS = 2000.0  # No value has just the pooled shape, so more than this tell no more.
# The shapes of gamma priors on a value's level: at the field's own spread, and at a far wider one.
_WIDE_SHAPE, _WIDE_CHANCE = 1.0, 0.02


class Stretches(NamedTuple):
    """Each value's stretch, and the log evidence that there are any."""

    values: Floats
    evidence: float


def timing_table(delay: Delay, places: Floats) -> Floats:
    """For clicks as in `Delay.refitted`: the log chance of each one's interval, by stretch."""
    middle = (places[0] + places[1]) / 2
    least, most = np.minimum(places[0], middle - 0.5), np.maximum(places[1], middle + 0.5)
    ends = (np.maximum(least, 0), most, np.maximum(places[2], most))
    come = delay.at(np.arange(2 * AGES + 3)[:, None] / 2 - STRETCHES)
    come[0] = 0
    low, high, watched = (come[np.rint(2 * own).astype(np.int64)] for own in ends)
    anywhere = _MISFIT * (ends[1] - ends[0]) / ends[2]
    return np.log((high - low) / (watched + 1e-100) + anywhere[:, None]).astype(np.float64)


def timing_by_value(
    table: Floats, kinds: Integers, clicks: Floats, owners: Integers, count: int
) -> Floats:
    """Sum the rows `kinds` of a timing table for each of `count` values. -1 is nobody's."""
    sums = np.zeros((count, STRETCHES.size))
    _add_rows(table, kinds, clicks, owners, sums)
    totals = np.bincount(owners + 1, clicks, count + 1)[1:]
    return np.asarray(sums * np.minimum(1, _MOST_CLICKS / (totals + 1e-100))[:, None])


def fit_stretches(timing: Floats, clicks: Floats, due: Floats, level_variance: float) -> Stretches:
    """Find each value's mean stretch.

    Args:
        timing, due: By value and stretch: the log chance of its delays, and the clicks due.
        clicks: Each value's late clicks.
    """
    due, clicks = due + 1e-9, clicks[:, None]
    counts = [
        np.log(chance) + _log_count(clicks, due, shape)
        for shape, chance in ((1 / (level_variance + 0.02), 1.0), (_WIDE_SHAPE, _WIDE_CHANCE))
    ]
    log_chances = timing + np.logaddexp(*counts)
    best = log_chances.max(axis=1, keepdims=True)
    chances = np.exp(log_chances - best)
    priors = np.exp(-((STRETCHES / SPREADS[:, None]) ** 2) / 2)
    priors = (1 - _FAR) * priors / priors.sum(axis=1, keepdims=True) + _FAR / STRETCHES.size
    shares, evidence = posterior_shares(np.log(chances @ priors.T).sum(axis=0) + _SPREAD_CHANCES)
    posterior = chances * (shares @ priors)
    return Stretches(
        np.rint(posterior @ STRETCHES / posterior.sum(axis=1)),
        evidence - float((log_chances[:, _NONE] - best[:, 0]).sum()),
    )


def _log_count(clicks: Floats, due: Floats, shape: float) -> Floats:
    """The negative binomial's log chance, less the terms that have only the clicks."""
    scale = np.empty(clicks.size)
    _log_rising(clicks.ravel(), shape, scale)
    return np.asarray(
        scale[:, None] + clicks * np.log(due) - (clicks + shape) * np.log(due + shape)
    )


@kernel
def _log_rising(clicks: Floats, shape: float, found: Floats) -> None:
    for row in range(clicks.size):
        found[row] = math.lgamma(clicks[row] + shape) - math.lgamma(shape) + shape * math.log(shape)


@kernel
def _add_rows(
    table: Floats, kinds: Integers, clicks: Floats, owners: Integers, sums: Floats
) -> None:
    for row in range(owners.size):
        if owners[row] >= 0:
            for stretch in range(table.shape[1]):
                sums[owners[row], stretch] += clicks[row] * table[kinds[row], stretch]
