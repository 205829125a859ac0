"""Following drift: how the truth now differs from its average over all time.

The difference is a level, a tilt and a few waves. Each has a bank of Kalman filters: one holds
that it never moves, some that it wanders at their own pace, and one for each period that it
jumped there. Every filter predicts each period before it learns from it, and they are mixed by
that record.
"""

import math

import numpy as np

from isocal.calibration.methods.auto.sample import Sample
from isocal.calibration.methods.posterior import MAX_OBSERVATIONS, deviation_basis
from isocal.calibration.record import Floats
from isocal.calibration.scales import mid_ranks, squash
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.drift import BINS, Timeline, bin_of
from isocal_solvers._jit import kernel

_WAVES = 5
# For the level, the tilt and each wave: the prior chance that it moves, and the size of a jump.
_RESTLESSNESS = np.array([[0.4, 0.6], [0.15, 0.3], *[[0.03, 0.2]] * _WAVES])
# A wandering filter remembers about this many clicks.
_MEMORIES = 30.0 * 3.0 ** np.arange(10)
_MIX_TOLERANCE = 0.02

# The rows of a bank, whose columns are filters. The pace is the variance that each click adds.
_MEAN, _VARIANCE, _PACE, _SHARE = range(4)


def forecast_drift(
    timeline: Timeline, sample: Sample, pooled: Floats, dispersion: float
) -> tuple[Floats, Floats]:
    """Return what to add to the `pooled` log-odds at the sample's knots, and a Fit's `exposure`."""
    sums = timeline.closed()
    weights, labels, moments = sums[:, :, sums[0].sum(axis=0) > 0]
    if len(weights) < 2 or not weights.size:
        return np.zeros(pooled.size), np.empty((2, 0))
    centres = np.maximum.accumulate(moments.sum(axis=0) / weights.sum(axis=0))
    positions = np.divide(moments, weights, out=centres + 0 * weights, where=weights > 0)
    unit = max(dispersion, weights.sum() / MAX_OBSERVATIONS)
    weights, labels = np.maximum(weights, labels) / unit, labels / unit

    # Each bin is compared with its own past, so that a misfit of the curve is not taken for drift.
    # The curve lends only half a click, and its slope within the bin.
    nodes, coarse = _coarse_curve(sample, squash(pooled))
    at_centres = np.interp(centres, nodes, coarse)
    clicks = labels.sum(axis=0) + (1 + np.exp(at_centres)) / 2
    misses = (weights - labels).sum(axis=0) + (1 + np.exp(-at_centres)) / 2
    offsets = np.log(clicks / misses) + np.interp(positions, nodes, coarse) - at_centres

    information = weights * clicks * misses / (clicks + misses) ** 2
    basis = deviation_basis(mid_ranks(information.sum(axis=0) + 1e-300), _WAVES)
    periods, lengths = np.array([offsets, weights, labels]), information.sum(axis=1)
    banks = _starting_banks(lengths.size)
    paths = np.zeros((lengths.size, len(basis)))
    _track(periods, lengths, basis, _RESTLESSNESS, banks, paths)

    # Other segments bring other click rates. That is not drift, and must not move every curve.
    trust = math.exp(-timeline.mix_change() / _MIX_TOLERANCE)
    # The still filter has found only the pooled fit's own error, which is not to be undone.
    still = banks[:, _SHARE, 0]
    forecast = trust * (paths[-1] - still * banks[:, _MEAN, 0])
    levels = np.append(trust * (1 - still[0]) * paths[:, 0], forecast[0])
    return np.interp(sample.knots, centres, forecast @ basis), _exposure(timeline.counts(), levels)


def _starting_banks(periods: int) -> Floats:
    """Make each term's still and wandering filters, and room for one that jumps in each period."""
    banks = np.zeros((len(_RESTLESSNESS), 4, _MEMORIES.size + periods))
    chances, jumps = _RESTLESSNESS[:, :1], _RESTLESSNESS[:, 1:]
    wandering = slice(1, _MEMORIES.size + 1)
    banks[:, _VARIANCE] = jumps**2
    banks[:, _PACE, wandering] = 1 / _MEMORIES**2
    banks[:, _SHARE, 0], banks[:, _SHARE, wandering] = 1, chances / _MEMORIES.size
    return banks


def _exposure(counts: Floats, levels: Floats) -> Floats:
    scaled = counts * np.exp(levels.clip(-20, 20))
    scaled *= counts.sum() / scaled.sum()
    return np.pad([np.cumsum(counts), np.cumsum(scaled)], ((0, 0), (1, 0)))


def _coarse_curve(sample: Sample, log_odds: Floats) -> tuple[Floats, Floats]:
    weights = sample.weights
    columns = [weights, weights * sample.positions, weights * log_odds[sample.rows]]
    sums = sum_by(bin_of(sample.positions), columns, BINS)
    totals, moments, levels = sums[:, sums[0] > 0]
    return moments / totals, levels / totals


@kernel
def _track(
    periods: Floats,
    lengths: Floats,
    basis: Floats,
    restlessness: Floats,
    banks: Floats,
    paths: Floats,
) -> None:
    """Run every term's bank through the periods, and fill `paths` with its mean after each."""
    terms, bins = basis.shape
    total = 1e-300
    for length in lengths:
        total += length
    log_odds = np.empty(bins)
    for period in range(lengths.size):
        before = max(period - 1, 0)
        for index in range(bins):
            log_odds[index] = periods[0, period, index]
            for term in range(terms):
                log_odds[index] += paths[before, term] * basis[term, index]
        filters = banks.shape[2] - lengths.size + period + 1
        span = (lengths[before] + lengths[period]) / 2
        for term in range(terms):
            bank, expected = banks[term], paths[before, term]
            if period:
                _let_time_pass(
                    bank, filters - 1, span, expected, restlessness[term, 0] * span / total
                )
            slope, precision = _measure(
                log_odds, periods[1, period], periods[2, period], basis[term]
            )
            paths[period, term] = _learn(bank, filters, expected, slope, precision)
            for index in range(bins):
                log_odds[index] += (paths[period, term] - expected) * basis[term, index]


@kernel
def _let_time_pass(bank: Floats, new: int, span: float, mean: float, hazard: float) -> None:
    """Widen each filter, and start one that jumps now and then wanders as the leader does."""
    leader = 0
    for index in range(new):
        bank[_VARIANCE, index] += bank[_PACE, index] * span
        if bank[_SHARE, index] > bank[_SHARE, leader]:
            leader = index
    bank[_MEAN, new], bank[_PACE, new], bank[_SHARE, new] = mean, bank[_PACE, leader], hazard


@kernel
def _measure(
    log_odds: Floats, weights: Floats, labels: Floats, direction: Floats
) -> tuple[float, float]:
    """Return the slope and curvature of a parabola like the log likelihood along `direction`.

    It has the true slope where it starts and near the likelihood's peak, so that it stays true to
    a large change.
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
        if abs(step) < 0.02 or attempt == 11:
            break
        moved += min(max(step, -0.7), 0.7)
    return start, (start - slope) / moved if abs(moved) > 1e-3 else curvature


@kernel
def _learn(bank: Floats, count: int, origin: float, slope: float, precision: float) -> float:
    """Score and update the first `count` filters, and return their mixed mean."""
    best = -math.inf
    for index in range(count):
        ahead, variance = bank[_MEAN, index] - origin, bank[_VARIANCE, index]
        surprise = slope - precision * ahead
        shrink = 1 / (1 + precision * variance)
        score = ahead * (slope + surprise) + surprise**2 * variance * shrink + math.log(shrink)
        bank[_MEAN, index] += surprise * variance * shrink
        bank[_VARIANCE, index] *= shrink
        bank[_SHARE, index] = math.log(bank[_SHARE, index] + 1e-300) + score / 2
        best = max(best, bank[_SHARE, index])
    total = mean = 0.0
    for index in range(count):
        bank[_SHARE, index] = math.exp(bank[_SHARE, index] - best)
        total += bank[_SHARE, index]
    for index in range(count):
        bank[_SHARE, index] /= total
        mean += bank[_SHARE, index] * bank[_MEAN, index]
    return mean
