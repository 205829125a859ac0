"""Banks of Kalman filters, one bank for each term of the drift.

A bank's filters differ in their priors (see `_banks`). Every filter predicts each period before it
learns from it, and they are mixed by that record. The likelihood of a period is replaced by a
parabola in each term (see `_measure`), and the terms are updated in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal_solvers._jit import kernel

WAVES = 5
# For the level, the tilt and each wave: the prior chance that it moves, and the size of a jump.
# Base rates move often; a change of shape takes a new scorer.
_RESTLESSNESS = np.array([[0.4, 0.6], [0.15, 0.3], *[[0.03, 0.2]] * WAVES])
_MEMORIES = 30.0 * 3.0 ** np.arange(10)  # A wandering filter remembers about so many clicks.
# Weather and news move a level for a while, and then it comes back. These are the sizes of such
# swings, how long they last as shares of all history, and the prior chance that there are any.
_SWINGS = (0.15, 0.4, 1.0)
_SWING_LIVES = 4.0 ** -np.arange(1, 6)
_SWING_CHANCE = 0.02
_NEGLIGIBLE = 1e-12  # A filter that jumped is dropped once its share is this small.

# The rows of a bank, whose columns are filters. A filter's state is a lasting part and a swing.
# The pace is the variance that each click adds to the lasting part.
_LASTING, _SWING, _LASTING_VAR, _SWING_VAR, _COVARIANCE, _PACE, _SIZE, _LIFE, _SHARE = range(9)
# The rows that describe periods. Times are shares of all history.
_INFORMATION, _START, _END, _HAZARD = range(4)


class Forecast(NamedTuple):
    """Each term's change from its average, the variance of that, and the chance that it moves."""

    means: Floats
    variances: Floats
    chances: Floats


def forecast(sums: Floats, periods: Floats, basis: Floats) -> Forecast:
    """`sums` has base log-odds, weights and labels, by period and bin. `periods` has one more."""
    banks, counts = _banks(sums.shape[1], periods[_INFORMATION].sum())
    found = np.zeros((2, len(basis)))
    _track(sums, periods, basis, _RESTLESSNESS, banks, counts, found)
    # The still filter has found only the pooled fit's own error, which is not to be undone.
    still = banks[:, _SHARE, 0]
    variances = np.maximum(found[1] - still * banks[:, _LASTING_VAR, 0], 0)
    return Forecast(found[0] - still * banks[:, _LASTING, 0], variances, 1 - still)


def _banks(periods: int, information: float) -> tuple[Floats, Integers]:
    """Make the filters, with room for two that start in each period. Also count each bank's.

    The first filter of a bank never moves, and the next wander. The level has some that swing too.
    """
    swings = [
        (pace, size, life)
        for pace in (0.0, 0.1 / information)
        for size in _SWINGS
        for life in _SWING_LIVES
    ]
    wandering, swinging = slice(1, 1 + _MEMORIES.size), slice(1 + _MEMORIES.size, -2 * periods)
    banks = np.zeros((len(_RESTLESSNESS), 9, wandering.stop + len(swings) + 2 * periods))
    chances, jumps = _RESTLESSNESS[:, :1], _RESTLESSNESS[:, 1:]
    banks[:, _LASTING_VAR] = jumps**2
    banks[:, _PACE, wandering] = 1 / _MEMORIES**2
    banks[:, _SHARE, 0], banks[:, _SHARE, wandering] = 1, chances / _MEMORIES.size
    banks[0, _PACE : _LIFE + 1, swinging] = np.transpose(swings)
    banks[0, _SHARE, swinging] = _SWING_CHANCE / len(swings)
    counts = np.full(len(banks), wandering.stop)
    counts[0] += len(swings)
    return banks, counts


@kernel
def _track(
    sums: Floats,
    periods: Floats,
    basis: Floats,
    restlessness: Floats,
    banks: Floats,
    counts: Integers,
    found: Floats,
) -> None:
    """Run every term's bank through the periods. Fill `found` with means and variances."""
    terms, bins = basis.shape
    log_odds = np.empty(bins)
    for period in range(periods.shape[1]):
        for term in range(terms):
            bank = banks[term]
            if 0 < period < sums.shape[1]:
                hazard = restlessness[term, 0] * periods[_HAZARD, period]
                counts[term] = _start_jump(bank, counts[term], hazard, restlessness[term, 1])
                if term == 0:
                    counts[term] = _start_calm(bank, counts[term], hazard)
            _let_time_pass(bank, counts[term], periods, period)
            found[0, term], found[1, term] = _moments(bank, counts[term])
        if period == sums.shape[1]:
            return
        for index in range(bins):
            log_odds[index] = sums[0, period, index]
            for term in range(terms):
                log_odds[index] += found[0, term] * basis[term, index]
        for term in range(terms):
            expected = found[0, term]
            slope, precision = _measure(log_odds, sums[1, period], sums[2, period], basis[term])
            _learn(banks[term], counts[term], expected, slope, precision)
            moved = _moments(banks[term], counts[term])[0] - expected
            for index in range(bins):
                log_odds[index] += moved * basis[term, index]


@kernel
def _start_jump(bank: Floats, count: int, hazard: float, size: float) -> int:
    """Start a filter that jumps now, and then goes on as the leader does. Return the new count."""
    leader, slot, lasting = 0, count, 0.0
    for index in range(count):
        lasting += bank[_SHARE, index] * bank[_LASTING, index]
        if bank[_SHARE, index] > bank[_SHARE, leader]:
            leader = index
        if index and bank[_SHARE, index] < _NEGLIGIBLE:
            slot = index
    for row in range(_SHARE):
        bank[row, slot] = bank[row, leader]
    bank[_LASTING, slot] = lasting / _total_share(bank, count)
    bank[_LASTING_VAR, slot] += size**2
    bank[_SHARE, slot] = hazard
    return max(count, slot + 1)


@kernel
def _start_calm(bank: Floats, count: int, hazard: float) -> int:
    """Start a filter that stays where the leader has wandered to, as after a gradual roll-out."""
    leader = int(bank[_SHARE, :count].argmax())
    if not bank[_PACE, leader]:
        return count
    for row in range(_SHARE):
        bank[row, count] = bank[row, leader]
    bank[_PACE, count], bank[_SHARE, count] = 0.0, hazard * bank[_SHARE, leader]
    return count + 1


@kernel
def _let_time_pass(bank: Floats, count: int, periods: Floats, period: int) -> None:
    """Widen each lasting part. A swing is the period's mean of an Ornstein-Uhlenbeck process."""
    before = max(period - 1, 0)
    clicks = (periods[_INFORMATION, before] + periods[_INFORMATION, period]) / 2 if period else 0.0
    gap = max(periods[_START, period] - periods[_END, before], 0.0)
    for index in range(count):
        bank[_LASTING_VAR, index] += bank[_PACE, index] * clicks
        if bank[_SIZE, index] > 0:
            life = bank[_LIFE, index]
            reach, variance = _swing_over((periods[_END, period] - periods[_START, period]) / life)
            reach_before, variance_before = _swing_over(
                (periods[_END, before] - periods[_START, before]) / life
            )
            covariance = reach * reach_before * math.exp(-gap / life) if period else 0.0
            kept = covariance / variance_before
            bank[_SWING, index] *= kept
            bank[_COVARIANCE, index] *= kept
            fresh = bank[_SIZE, index] ** 2 * max(variance - kept * covariance, 0.0)
            bank[_SWING_VAR, index] = kept**2 * bank[_SWING_VAR, index] + fresh


@kernel
def _swing_over(lives: float) -> tuple[float, float]:
    """Return the covariance of a unit swing's mean over a span with its end, and its variance."""
    if lives < 1e-4:
        return 1.0, 1.0
    reach = -math.expm1(-lives) / lives
    return reach, 2 * (1 - reach) / lives


@kernel
def _total_share(bank: Floats, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += bank[_SHARE, index]
    return total


@kernel
def _moments(bank: Floats, count: int) -> tuple[float, float]:
    """Return the mean and variance of the filters' mixture."""
    mean = square = 0.0
    for index in range(count):
        own = bank[_LASTING, index] + bank[_SWING, index]
        spread = bank[_LASTING_VAR, index] + bank[_SWING_VAR, index] + 2 * bank[_COVARIANCE, index]
        mean += bank[_SHARE, index] * own
        square += bank[_SHARE, index] * (own**2 + spread)
    total = _total_share(bank, count)
    return mean / total, square / total - (mean / total) ** 2


@kernel
def _measure(
    log_odds: Floats, weights: Floats, labels: Floats, direction: Floats
) -> tuple[float, float]:
    """Return the slope and curvature of a parabola like the log likelihood along `direction`.

    It has the true slope where it starts and near the likelihood's peak, so that it stays true to
    a large change. Any point on the way to the peak would do, so the search may end before it.
    """
    start = moved = slope = curvature = 0.0
    for attempt in range(12):
        slope = curvature = 0.0
        for index in range(log_odds.size):
            rate = 1 / (1 + math.exp(-log_odds[index] - moved * direction[index]))
            slope += (labels[index] - weights[index] * rate) * direction[index]
            curvature += weights[index] * rate * (1 - rate) * direction[index] ** 2
        if attempt == 0:
            start = slope
        step = (slope - moved) / (curvature + 1)
        if abs(step) < 0.05 or attempt == 11:
            break
        moved += min(max(step, -0.7), 0.7)
    return start, (start - slope) / moved if abs(moved) > 1e-3 else curvature


@kernel
def _learn(bank: Floats, count: int, origin: float, slope: float, precision: float) -> None:
    """Score and update the first `count` filters."""
    best = -math.inf
    for index in range(count):
        with_lasting = bank[_LASTING_VAR, index] + bank[_COVARIANCE, index]
        with_swing = bank[_SWING_VAR, index] + bank[_COVARIANCE, index]
        variance = max(with_lasting + with_swing, 0.0)
        ahead = bank[_LASTING, index] + bank[_SWING, index] - origin
        surprise = slope - precision * ahead
        shrink = 1 / (1 + precision * variance)
        bank[_LASTING, index] += surprise * shrink * with_lasting
        bank[_SWING, index] += surprise * shrink * with_swing
        bank[_LASTING_VAR, index] -= precision * shrink * with_lasting**2
        bank[_SWING_VAR, index] -= precision * shrink * with_swing**2
        bank[_COVARIANCE, index] -= precision * shrink * with_lasting * with_swing
        score = (ahead * (slope + surprise) + surprise**2 * variance * shrink) / 2
        bank[_SHARE, index] = math.log(bank[_SHARE, index] * math.sqrt(shrink) + 1e-300) + score
        best = max(best, bank[_SHARE, index])
    for index in range(count):
        bank[_SHARE, index] = math.exp(bank[_SHARE, index] - best)
    total = _total_share(bank, count)
    for index in range(count):
        bank[_SHARE, index] /= total
