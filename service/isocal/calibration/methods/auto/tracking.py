"""Following drift: how the truth now differs from its average over all time.

Observed: the ledger's clicks and matured weight, by period and bin of scores. The log-odds in a bin
are its own average over all time, plus a level, a tilt and a few waves that change by period. Each
of these terms has a bank of Kalman filters, whose priors differ (see `_banks`). Every filter
predicts each period before it learns from it, and they are mixed by that record. The likelihood of
a period is replaced by a parabola in each term (see `_measure`), and the terms are updated in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from isocal.calibration.methods.auto.sample import Sample
from isocal.calibration.methods.base import Past
from isocal.calibration.methods.posterior import MAX_OBSERVATIONS, deviation_basis
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.scales import mid_ranks, squash
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.timing import ledger
from isocal_solvers._jit import kernel

_WAVES = 5
# For the level, the tilt and each wave: the prior chance that it moves, and the size of a jump.
# Base rates move often; a change of shape takes a new scorer.
_RESTLESSNESS = np.array([[0.4, 0.6], [0.15, 0.3], *[[0.03, 0.2]] * _WAVES])
_MEMORIES = 30.0 * 3.0 ** np.arange(10)  # A wandering filter remembers about so many clicks.
# Weather and news move a level for a while, and then it comes back. These are the sizes of such
# swings, how long they last as shares of all history, and the prior chance that there are any.
_SWINGS = (0.15, 0.4, 1.0)
_SWING_LIVES = 4.0 ** -np.arange(1, 6)
_SWING_CHANCE = 0.02
_ENOUGH_CLICKS = 6.0  # A parabola suits the likelihood of a period with this much information.
_UNMIXING_TURNS = 20
# Slices of a sorted log lie over this many of their joint spreads apart, several times running.
_APART, _SORTED_STEPS = 0.7, 3
_NEGLIGIBLE = 1e-12  # A filter that jumped is dropped once its share is this small.

# The rows of a bank, whose columns are filters. A filter's state is a lasting part and a swing.
# The pace is the variance that each click adds to the lasting part.
_LASTING, _SWING, _LASTING_VAR, _SWING_VAR, _COVARIANCE, _PACE, _SIZE, _LIFE, _SHARE = range(9)
# The rows that describe periods. Times are shares of all history.
_INFORMATION, _START, _END, _HAZARD = range(4)


class Drift(NamedTuple):
    """What to add to the pooled log-odds at a sample's knots, and the variance of that."""

    log_odds: Floats
    variances: Floats


def forecast_drift(past: Past, sample: Sample, pooled: Floats, dispersion: float) -> Drift:
    none = Drift(np.zeros(pooled.size), np.zeros(pooled.size))
    bins, weights = past.maturity.ledger.bins, past.maturity.weights()
    used = weights.sum(axis=0) > 0
    if len(weights) < 2 or not used.any():
        return none
    shown, moments = bins[ledger.SHOWN][:, used], bins[ledger.MOMENTS][:, used]
    unit = max(dispersion, weights.sum() / MAX_OBSERVATIONS)
    weights, labels = weights[:, used] / unit, bins[ledger.LABELS][:, used] / unit
    totals = np.maximum(shown.sum(axis=0), 1e-300)
    centres = np.maximum.accumulate(moments.sum(axis=0) / totals)

    # Each bin is compared with its own past, so that a misfit of the curve is not taken for drift.
    # The curve lends only half a click, and its slope within the bin.
    nodes, coarse = _coarse_curve(sample, squash(pooled))
    at_centres = np.interp(centres, nodes, coarse)
    clicks = labels.sum(axis=0) + (1 + np.exp(at_centres)) / 2
    misses = np.maximum((weights - labels).sum(axis=0), 0) + (1 + np.exp(-at_centres)) / 2
    per_weight = clicks * misses / (clicks + misses) ** 2

    # A period's share of clicks is itself uncertain, which bounds what the period can tell.
    surprise = np.maximum(weights @ per_weight, labels @ (misses / (clicks + misses)))
    trust = 1 / (1 + surprise * past.maturity.doubts**2)
    weights, labels = trust[:, None] * weights, trust[:, None] * labels
    starts = _groups(weights @ per_weight)
    if starts.size < 2:
        return none
    weights, labels, shown, moments = np.add.reduceat([weights, labels, shown, moments], starts, 1)
    positions = np.divide(moments, shown, out=centres + 0 * shown, where=shown > 0)
    is_mixed = ~_sorted_by_score(shown, positions)
    if is_mixed.sum() < 2:
        return none
    weights, labels = is_mixed[:, None] * weights, is_mixed[:, None] * labels
    offsets = np.log(clicks / misses) + np.interp(positions, nodes, coarse) - at_centres

    basis = deviation_basis(mid_ranks(weights.sum(axis=0) * per_weight + 1e-300), _WAVES)
    periods = _periods(past, starts, weights @ per_weight)
    sums = np.array([offsets, np.maximum(weights, labels), labels])
    banks, forecast = _run(sums, periods, basis)
    # A bin that filled mostly in some periods has their level in its own past already.
    unmixed = (1 - banks[0, _SHARE, 0]) * _unmixing(
        weights * per_weight, labels * misses / (clicks + misses)
    )
    if periods[_INFORMATION].sum() * np.average(unmixed**2, weights=clicks) > 1:
        sums[0] += unmixed
        banks, forecast = _run(sums, periods, basis)
    else:
        unmixed[:] = 0

    # The still filter has found only the pooled fit's own error, which is not to be undone.
    still = banks[:, _SHARE, 0]
    means = forecast[0] - still * banks[:, _LASTING, 0]
    variances = np.maximum(forecast[1] - still * banks[:, _LASTING_VAR, 0], 0)
    return Drift(
        np.interp(sample.knots, centres, unmixed + means @ basis),
        np.interp(sample.knots, centres, variances @ basis**2),
    )


def _run(sums: Floats, periods: Floats, basis: Floats) -> tuple[Floats, Floats]:
    banks, counts = _banks(sums.shape[1], periods[_INFORMATION].sum())
    forecast = np.zeros((2, len(basis)))
    _track(sums, periods, basis, _RESTLESSNESS, banks, counts, forecast)
    return banks, forecast


def _unmixing(expected: Floats, clicks: Floats) -> Floats:
    """Return what to add to each bin's log-odds, had every period had the same mix of scores.

    It fits a factor for each period and each bin by turns. Any number of turns is an improvement.
    """
    by_bin = np.ones(expected.shape[1])
    for _ in range(_UNMIXING_TURNS):
        by_period = (clicks.sum(axis=1) + 1) / (expected @ by_bin + 1)
        mean = by_period @ expected.sum(axis=1) / expected.sum()
        by_bin = (mean * expected.sum(axis=0) + 1e-9) / (by_period @ expected + 1e-9)
    return np.asarray(np.log(by_bin))


def _sorted_by_score(shown: Floats, positions: Floats) -> Flags:
    """Mark runs of periods whose scores each lie beyond the last's. There, time is only score."""
    shares = shown / np.maximum(shown.sum(axis=1, keepdims=True), 1e-300)
    means = (shares * positions).sum(axis=1)
    spreads = np.sqrt((shares * (positions - means[:, None]) ** 2).sum(axis=1))
    steps = np.diff(means)
    turns = np.sign(steps) * (np.abs(steps) > _APART * (spreads[1:] + spreads[:-1]) + 1e-6)
    if turns.size < _SORTED_STEPS:
        return np.zeros(means.size, dtype=np.bool_)
    runs = np.abs(np.convolve(turns, np.ones(_SORTED_STEPS), "valid")) == _SORTED_STEPS
    return np.asarray(np.convolve(runs, np.ones(_SORTED_STEPS + 1)) > 0)


def _groups(information: Floats) -> Integers:
    """Join thin periods, from the newest back, and return the first period of each group."""
    starts, gathered = [], 0.0
    for period, own in reversed(list(enumerate(information.tolist()))):
        gathered += own
        if gathered >= _ENOUGH_CLICKS * (1 - 1e-9):
            starts.append(period)
            gathered = 0.0
    return np.array([0, *starts[-2::-1]], dtype=np.int64)


def _periods(past: Past, starts: Integers, information: Floats) -> Floats:
    """Describe the groups and, last, the span of time for which the curve will be used."""
    table = past.maturity.ledger
    if table.dated:
        first, last, horizon = table[ledger.START], table[ledger.END], past.stride
    else:
        last = np.cumsum(table[ledger.COUNT])
        first, horizon = last - table[ledger.COUNT], table.last_count
    first = np.append(first[starts], last[-1])
    last = np.append(last[np.append(starts[1:], 0) - 1], last[-1] + horizon)
    first, last = (np.array([first, last]) - first[0]) / max(last[-2] - first[0], 1e-9)

    information = np.append(information, 0)
    between = np.append(0, information[1:] + information[:-1]) / 2
    # A jump is as likely in a quiet night as in a busy hour.
    hazards = np.maximum(between / information.sum(), np.diff((first + last) / 2, prepend=0))
    return np.array([information, first, last, hazards])


def _banks(periods: int, information: float) -> tuple[Floats, Integers]:
    """Make the filters, with room for one that jumps in each period. Also count each bank's.

    The first filter of a bank never moves, and the next wander. The level has some that swing too.
    """
    swings = [
        (pace, size, life)
        for pace in (0.0, 0.1 / information)
        for size in _SWINGS
        for life in _SWING_LIVES
    ]
    wandering, swinging = slice(1, 1 + _MEMORIES.size), slice(1 + _MEMORIES.size, -periods)
    banks = np.zeros((len(_RESTLESSNESS), 9, wandering.stop + len(swings) + periods))
    chances, jumps = _RESTLESSNESS[:, :1], _RESTLESSNESS[:, 1:]
    banks[:, _LASTING_VAR] = jumps**2
    banks[:, _PACE, wandering] = 1 / _MEMORIES**2
    banks[:, _SHARE, 0], banks[:, _SHARE, wandering] = 1, chances / _MEMORIES.size
    banks[0, _PACE : _LIFE + 1, swinging] = np.transpose(swings)
    banks[0, _SHARE, swinging] = _SWING_CHANCE / len(swings)
    counts = np.full(len(banks), wandering.stop)
    counts[0] += len(swings)
    return banks, counts


def _coarse_curve(sample: Sample, log_odds: Floats) -> tuple[Floats, Floats]:
    weights = sample.weights
    columns = [weights, weights * sample.positions, weights * log_odds[sample.rows]]
    sums = sum_by(ledger.bin_of(sample.positions), columns, ledger.BINS)
    totals, moments, levels = sums[:, sums[0] > 0]
    return moments / totals, levels / totals


@kernel
def _track(
    sums: Floats,
    periods: Floats,
    basis: Floats,
    restlessness: Floats,
    banks: Floats,
    counts: Integers,
    forecast: Floats,
) -> None:
    """Run every term's bank through the periods. Fill `forecast` with means and variances."""
    terms, bins = basis.shape
    log_odds = np.empty(bins)
    for period in range(periods.shape[1]):
        for term in range(terms):
            bank = banks[term]
            if 0 < period < sums.shape[1]:
                hazard = restlessness[term, 0] * periods[_HAZARD, period]
                counts[term] = _start_jump(bank, counts[term], hazard, restlessness[term, 1])
            _let_time_pass(bank, counts[term], periods, period)
            forecast[0, term], forecast[1, term] = _moments(bank, counts[term])
        if period == sums.shape[1]:
            return
        for index in range(bins):
            log_odds[index] = sums[0, period, index]
            for term in range(terms):
                log_odds[index] += forecast[0, term] * basis[term, index]
        for term in range(terms):
            expected = forecast[0, term]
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
