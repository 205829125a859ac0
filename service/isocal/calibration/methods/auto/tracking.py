"""Following drift: how the truth now differs from its average over all time.

Observed: the ledger's clicks and matured weight, by period and bin of scores. The log-odds in a bin
are its own average over all time, plus a level, a tilt and a few waves that change by period.
`filters` forecasts each of these terms.
"""

from typing import NamedTuple

import numpy as np

from isocal.calibration.methods.auto.filters import WAVES, forecast
from isocal.calibration.methods.auto.sample import Sample
from isocal.calibration.methods.base import Past
from isocal.calibration.methods.posterior import MAX_OBSERVATIONS, deviation_basis
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.scales import mid_ranks, squash
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.timing import ledger

_ENOUGH_CLICKS = 6.0  # A parabola suits the likelihood of a period with this much information.
_UNMIXING_TURNS = 20
# Slices of a sorted log lie over this many of their joint spreads apart, several times running.
_APART, _SORTED_STEPS = 0.7, 3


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

    basis = deviation_basis(mid_ranks(weights.sum(axis=0) * per_weight + 1e-300), WAVES)
    periods = _periods(past, starts, weights @ per_weight)
    sums = np.array([offsets, np.maximum(weights, labels), labels])
    terms = forecast(sums, periods, basis)
    # A bin that filled mostly in some periods has their level in its own past already.
    expected, seen = weights * per_weight, labels * misses / (clicks + misses)
    unmixed = terms.chances[0] * _unmixing(expected, seen)
    if expected.sum() * np.average(unmixed**2, weights=clicks) > 1:
        sums[0] += unmixed
        terms = forecast(sums, periods, basis)
    else:
        unmixed[:] = 0
    return Drift(
        np.interp(sample.knots, centres, unmixed + terms.means @ basis),
        np.interp(sample.knots, centres, terms.variances @ basis**2),
    )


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


def _coarse_curve(sample: Sample, log_odds: Floats) -> tuple[Floats, Floats]:
    weights = sample.weights
    columns = [weights, weights * sample.positions, weights * log_odds[sample.rows]]
    sums = sum_by(ledger.bin_of(sample.positions), columns, ledger.BINS)
    totals, moments, levels = sums[:, sums[0] > 0]
    return moments / totals, levels / totals
