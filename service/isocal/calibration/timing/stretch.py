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

STRETCHES = np.arange(-30.0, 31.0)  # Up to a thousand times, either way.
_NONE = STRETCHES.size // 2
_SPREADS = np.array([0.01, 0.7, 1.5, 3.0, 6.0, 12.0])  # In bins.
_SPREAD_CHANCES = np.log([0.9, 0.02, 0.02, 0.02, 0.02, 0.02])
_FAR = 0.002  # The share of values that may have any stretch at all.
_NORMALS = np.exp(-((STRETCHES / _SPREADS[:, None]) ** 2) / 2)
_PRIORS = (1 - _FAR) * _NORMALS / _NORMALS.sum(axis=1, keepdims=True) + _FAR / STRETCHES.size
_MISFIT = 0.01  # The share of a value's clicks that may come at any age.
_MOST_CLICKS = 300.0  # No value has just the pooled shape, so more than this tell no more.
# A value's level has a gamma prior at the fields' own spread or, by this chance, a wide one.
_WIDE_SHAPE, _WIDE_CHANCE = 1.0, 0.02
_STEADY_SHAPE = 200.0  # That of a rate that has not changed.
_CHANGE_CHANCES = -4.0 - (STRETCHES / 4) ** 2 / 2  # Logs, against there being no change.


class Stretches(NamedTuple):
    """Each value's stretch; the log evidence; and what that would be if there were none."""

    values: Floats
    evidence: float
    without: float


def timing_table(delay: Delay, places: Floats) -> Floats:
    """For clicks as in `Delay.refitted`: the log chance of each one's interval, by stretch."""
    middle = (places[0] + places[1]) / 2
    least, most = np.minimum(places[0], middle - 0.5), np.maximum(places[1], middle + 0.5)
    ends = (np.maximum(least, 0), most, np.maximum(places[2], most))
    come = delay.at(np.arange(2 * AGES + 3)[:, None] / 2 - STRETCHES)
    come[0] = 0
    low, high, watched = (come[np.rint(2 * own).astype(np.int64)] for own in ends)
    anywhere = _MISFIT * (ends[1] - ends[0]) / ends[2]
    return np.asarray(np.log((high - low) / (watched + 1e-100) + anywhere[:, None]))


def timing_by_value(
    table: Floats,
    kinds: Integers,
    clicks: Floats,
    owners: Integers,
    count: int,
    *,
    capped: bool = True,
) -> Floats:
    """Sum the rows `kinds` of a timing table for each of `count` values. -1 is nobody's."""
    sums = np.zeros((count, STRETCHES.size))
    _add_rows(table, kinds, clicks, owners, sums)
    totals = np.bincount(owners + 1, clicks, count + 1)[1:] * capped
    return np.asarray(sums * np.minimum(1, _MOST_CLICKS / (totals + 1e-100))[:, None])


def fit_stretches(timing: Floats, clicks: Floats, due: Floats, level_variance: float) -> Stretches:
    """Find each value's mean stretch.

    Args:
        timing, due: By value and stretch: the log chance of its delays, and the clicks due.
        clicks: Each value's late clicks.
    """
    log_chances = timing.copy()
    _add_counts(clicks, due, 1 / (level_variance + 0.02), log_chances)
    best = log_chances.max(axis=1, keepdims=True)
    chances = np.exp(log_chances - best)
    shares, evidence = posterior_shares(np.log(chances @ _PRIORS.T).sum(axis=0) + _SPREAD_CHANCES)
    posterior = chances * (shares @ _PRIORS)
    stretches = np.rint(posterior @ STRETCHES / posterior.sum(axis=1))
    return Stretches(stretches, evidence + float(best.sum()), float(log_chances[:, _NONE].sum()))


def find_change(timing: Floats, clicks: Floats, due: Floats) -> tuple[int, float]:
    """Return the period from which all delays have had another stretch, and that stretch or 0.

    The arguments are as for `fit_stretches`, but by period. A longer delay and a lower rate both
    look like fewer clicks at first, so the rate may have changed instead, or as well.
    """
    # The rate that would have gone on is that of the clicks just before.
    since = np.cumsum(clicks) - clicks
    before = np.tril(np.exp(np.minimum(since + clicks - since[:, None], 0) / _MOST_CLICKS), -1)
    rates = (before @ clicks + 1) / (before @ due[:, _NONE] + 1)
    timing, clicks, due = (np.cumsum(own[::-1], axis=0)[::-1] for own in (timing, clicks, due))
    timing = timing * np.minimum(1, _MOST_CLICKS / (clicks + 1e-100))[:, None]
    _add_counts(clicks.copy(), due * rates[:, None], _STEADY_SHAPE, timing)
    heights = timing - timing[:, _NONE, None] + _CHANGE_CHANCES
    heights[since < _MOST_CLICKS] = 0
    period, stretch = np.unravel_index(heights.argmax(), heights.shape)
    return int(period), float(STRETCHES[stretch]) if heights.max() > 0 else 0.0


@kernel
def _add_counts(clicks: Floats, due: Floats, shape: float, log_chances: Floats) -> None:
    """Add the log of a mixture of two negative binomials, less the terms that have only clicks."""
    for value in range(clicks.size):
        seen = clicks[value]
        usual = math.lgamma(seen + shape) - math.lgamma(shape) + shape * math.log(shape)
        wide = math.lgamma(seen + _WIDE_SHAPE) + math.log(_WIDE_CHANCE)
        last = chance = -1.0
        for stretch in range(due.shape[1]):
            own = max(due[value, stretch], 0.0) + 1e-9
            if abs(own - last) > 1e-3 * own:  # Most stretches leave a ripe value's due as it is.
                first = usual - (seen + shape) * math.log(own + shape)
                second = wide - (seen + _WIDE_SHAPE) * math.log(own + _WIDE_SHAPE)
                chance = max(first, second) + math.log1p(math.exp(-abs(first - second)))
                last, chance = own, chance + seen * math.log(own)
            log_chances[value, stretch] += chance


@kernel
def _add_rows(
    table: Floats, kinds: Integers, clicks: Floats, owners: Integers, sums: Floats
) -> None:
    for row in range(owners.size):
        if owners[row] >= 0:
            own, chances, weight = sums[owners[row]], table[kinds[row]], clicks[row]
            for stretch in range(own.size):
                own[stretch] += weight * chances[stretch]
