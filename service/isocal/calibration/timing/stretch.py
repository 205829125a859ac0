"""Telling a change of the delay from a change of the rate. At first both look like fewer clicks.

Observed: for each recent period, its weight, and its late clicks by age. From some period on, the
rate may have changed, or the delay, or both. A changed delay is the learned one times exp(s * z),
where z is the normal score of an age's rank. For a log-normal delay, that stretches all ages alike.
The clicks are Poisson, and all the hypotheses are averaged by their evidence.
"""

from typing import NamedTuple

import numpy as np

from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.scales import mid_ranks, normal_scores
from isocal.calibration.timing.feed import Feed
from isocal.calibration.timing.ledger import END, LATE, WEIGHT, Ledger

_SIZES = np.array([0.15, 0.3, 0.5, 0.7, 0.9, 1.2, 1.7])
_STRETCHES = np.concatenate([-_SIZES[::-1], [0], _SIZES])
_NONE = _STRETCHES.size // 2
# That the delay has changed within the recent periods. It is generous, since a needless doubt only
# costs a few minutes, and a missed change moves every bid.
_CHANCE = 0.25
# The learned delay is by then a blend of the old and the new, so both may differ from it.
_OLD_SPREAD, _CHANGE_SPREAD = 0.2, 0.7
# The spreads of a change in the log of the rate, and their prior chances.
_RATE_SPREADS = np.array([0.01, 0.1, 0.6, 2.5])
_RATE_CHANCES = np.array([0.79, 0.15, 0.05, 0.01])
_RECENT_DELAYS = 4.0  # Periods are recent for so many times the delay's 90th percentile,
_RECENT_CLICKS = 1000.0  # and until this many clicks are newer.
_LEAST_CLICKS = 100.0
_FAR, _CLEAR_CLICKS = 4.0, 15.0
_FARTHEST_RANK = 0.01


def _prior() -> Floats:
    """Return the chances of each pair of stretches, before the change and after it."""
    widths, change = np.gradient(_STRETCHES), _STRETCHES - _STRETCHES[:, None]
    distance = (_STRETCHES[:, None] / _OLD_SPREAD) ** 2 + (change / _CHANGE_SPREAD) ** 2
    prior = np.outer(widths, widths) * np.exp(-distance / 2) * (change != 0)
    prior *= _CHANCE / prior.sum()
    prior[_NONE, _NONE] = 1 - _CHANCE
    return np.asarray(prior)


_PAIRS = np.nonzero(_prior() > 1e-6)
_LOG_PRIOR = np.log(_prior()[_PAIRS])


class Stretch(NamedTuple):
    """The factor on the share of each period's late clicks that has come, and its spread."""

    factors: Floats
    doubts: Floats


def stretch_of(
    ledger: Ledger, feed: Feed, lived: Floats, weights: Floats, is_sound: Flags
) -> Stretch:
    """For each period: the share of each bin of ages that it has `lived`, and its final weight."""
    found = Stretch(np.ones(len(ledger)), np.zeros(len(ledger)))
    periods = _recent(ledger, feed, is_sound)
    is_used = ~_spoilt(ledger, weights, lived @ feed.delay.shares, feed.unit)[periods]
    by_age = is_used[:, None] * ledger.by_age[periods] / feed.unit
    if periods.size < 2 or by_age.sum() < _LEAST_CLICKS:
        return found
    shares = feed.delay.shares
    ranks = mid_ranks(shares).clip(_FARTHEST_RANK, 1 - _FARTHEST_RANK)
    gains = np.exp(np.outer(normal_scores(ranks), _STRETCHES))
    gains /= shares @ gains
    come = lived[periods] @ (shares[:, None] * gains) + 1e-9

    # Each of these has a row for each period after which the change may be, and a column a pair.
    def split(amounts: Floats) -> tuple[Floats, Floats]:
        before, after = np.cumsum(amounts, 0)[:-1], np.cumsum(amounts[::-1], 0)[-2::-1]
        return before[:, _PAIRS[0]], after[:, _PAIRS[1]]

    weights = is_used * weights[periods] / weights[periods].sum() + 1e-9
    clicks = split(by_age.sum(axis=1, keepdims=True) + 0 * come)
    evidence = np.add(*split(by_age @ np.log(gains))) + _LOG_PRIOR
    evidence += _count_evidence(clicks, split(weights[:, None] * come))
    chances = np.exp(evidence - evidence.max()) * (weights[1:] + weights[:-1])[:, None]
    chances /= chances.sum()

    # The chance of each stretch in each period.
    old, new = (chances @ np.eye(_STRETCHES.size)[side] for side in _PAIRS)
    by_period = np.zeros(come.shape)
    by_period[:-1] += np.cumsum(old[::-1], 0)[::-1]
    by_period[1:] += np.cumsum(new, 0)
    logs = np.log(come / come[:, _NONE, None])
    means = (by_period * logs).sum(axis=1)
    found.factors[periods] = np.exp(means)
    found.doubts[periods] = np.sqrt((by_period * (logs - means[:, None]) ** 2).sum(axis=1))
    return found


def _spoilt(ledger: Ledger, weights: Floats, come: Floats, unit: float) -> Flags:
    """Mark periods too old, and too far from the median rate, for any delay to explain."""
    exposure, is_telling = weights * come, (come > 0.5) & (weights > 0)
    if not is_telling.any():
        return is_telling
    rates = ledger[LATE][is_telling] / exposure[is_telling]
    usual = np.quantile(rates, 0.5, weights=exposure[is_telling], method="inverted_cdf")
    due, clicks = usual * exposure, ledger[LATE]
    is_far = (_FAR * clicks < due) | (clicks > _FAR * due)
    is_clear = np.maximum(clicks, due) > _CLEAR_CLICKS * unit
    return np.asarray(np.convolve(is_telling & is_far & is_clear, np.ones(3))[1:-1] > 0)


def _recent(ledger: Ledger, feed: Feed, is_sound: Flags) -> Integers:
    late = ledger[LATE] / feed.unit
    is_recent = np.cumsum(late[::-1])[::-1] - late < _RECENT_CLICKS
    is_recent |= feed.time - ledger[END] < _RECENT_DELAYS * feed.delay.quantile(0.9)
    is_filed = ledger.by_age.sum(axis=1) >= 0.97 * ledger[LATE]
    return np.flatnonzero(is_recent & is_sound & is_filed & (ledger[WEIGHT] > 0))


def _count_evidence(clicks: tuple[Floats, Floats], exposures: tuple[Floats, Floats]) -> Floats:
    """Return the log evidence of the counts before and after, by Laplace's approximation."""
    counts = [own + 0.5 for own in clicks]
    old, new = (np.log(count / own) for count, own in zip(counts, exposures, strict=True))
    noise = 1 / counts[0] + 1 / counts[1]
    variances = noise + _RATE_SPREADS[:, None, None] ** 2
    densities = np.exp(-np.minimum((new - old) ** 2 / variances, 1000) / 2) / np.sqrt(variances)
    mixed = np.tensordot(_RATE_CHANCES, densities, 1) * np.sqrt(noise)
    return np.asarray(clicks[0] * old + clicks[1] * new + np.log(mixed))
