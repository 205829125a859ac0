"""A value's level: the factor by which it multiplies the odds, and how that changes.

Observed: by period, the value's clicks, and the clicks expected of it with no effect of its own.
The clicks are Poisson with that exposure times the level. At first the level has a mixture of gamma
priors of mean 1, from very narrow to very wide. Between periods it wanders, and may jump; in each
period it is also off by a passing error. All of that is a bank of gamma hypotheses: one for each
prior, and one for a jump at the start of each period. Time is the model's count of rows.
"""

import math

import numpy as np

from isocal.calibration.record import Floats
from isocal_solvers._jit import kernel

SPREADS = np.array([0.003, 0.03, 0.06, 0.12, 0.22, 0.4, 0.7, 1.2, 2.2, 4.5])  # Of the priors.
PERIODS = 8
_JUMP_SPREAD = 0.6
_FULL = 4.0  # A period ends once it has, or expects, this many clicks.
_BACKFILL_HAZARD = 0.3  # The chance that a level has jumped since the rows that came as history.
_NEGLIGIBLE = 1e-14
_MOST_CLICKS = 1e9  # With more, rounding would drown the differences in evidence.

# A value's history: clicks and exposure that came as history, the time of its last row, and for
# each period its start, clicks and exposure. A period whose start is 0 is not in use.
OLD_CLICKS, OLD_EXPOSURE, SEEN, FIRST = range(4)
_START, CLICKS, EXPOSURE = range(3)
WIDTH = FIRST + 3 * PERIODS

# How levels change, for each row of time: the variance gained, and the chance of a jump. The
# passing error's variance is its own figure over the length of the period.
PACE, HAZARD, PASSING = range(3)

# A bank's rows, whose columns are hypotheses. Its last column holds what is known of the newest
# period, which is still open: its clicks, its exposure and its length.
_SHAPE, _MEAN, _SHARE = range(3)
HYPOTHESES = SPREADS.size + PERIODS + 1
_OPEN = HYPOTHESES


def empty_banks(count: int) -> Floats:
    return np.zeros((count, 3, HYPOTHESES + 1))


@kernel
def recall(
    histories: Floats, prior: Floats, change: Floats, start: float, end: float, banks: Floats
) -> float:
    """Fill `banks` with what each value's closed periods say of the rows from `start` to `end`.

    Returns the log evidence of those periods.
    """
    evidence = 0.0
    for value in range(len(histories)):
        history, bank = histories[value], banks[value]
        for index in range(SPREADS.size):
            bank[_SHAPE, index], bank[_MEAN, index] = 1 / SPREADS[index] ** 2, 1.0
            bank[_SHARE, index] = prior[index]
        used = _periods_used(history)
        closed = used if used and _is_full(history, used - 1) else max(used - 1, 0)
        if history[OLD_EXPOSURE] > 0:
            _absorb(bank, history[OLD_CLICKS], history[OLD_EXPOSURE], 0.0)
            _let_time_pass(bank, SPREADS.size + PERIODS, 0.0, _BACKFILL_HAZARD)
        opened = history[FIRST + 3 * closed] if closed < used else start
        for period in range(closed):
            at = FIRST + 3 * period
            ends = history[at + 3] if period + 1 < used else history[SEEN]
            length = max(ends - history[at], 1.0)
            passing = change[PASSING] / length
            evidence += _absorb(bank, history[at + CLICKS], history[at + EXPOSURE], passing)
            if period + 1 < closed:
                later = history[at + 6] if period + 2 < used else history[SEEN]
                gone = (later - history[at]) / 2
            else:
                gone = max(opened + end - ends - history[at], 0.0) / 2
            _let_time_pass(bank, SPREADS.size + period, change[PACE] * gone, change[HAZARD] * gone)
        if closed < used:
            bank[0, _OPEN] = history[FIRST + 3 * closed + CLICKS]
            bank[1, _OPEN] = history[FIRST + 3 * closed + EXPOSURE]
        bank[2, _OPEN] = max(end - opened, 1.0)
    return evidence


@kernel
def estimate(
    banks: Floats, clicks: Floats, exposure: Floats, change: Floats, found: Floats
) -> None:
    """Fill `found` with the log of each level's mean, and its variance in logs, given new rows."""
    bank = np.empty(banks.shape[1:])
    for value in range(len(banks)):
        for row in range(3):
            for index in range(HYPOTHESES + 1):
                bank[row, index] = banks[value, row, index]
        length = bank[2, _OPEN]
        own_clicks, own_exposure = bank[0, _OPEN] + clicks[value], bank[1, _OPEN] + exposure[value]
        _absorb(bank, own_clicks, own_exposure, change[PASSING] / length)
        mean = spread = 0.0
        for index in range(HYPOTHESES):
            mean += bank[_SHARE, index] * bank[_MEAN, index]
        # The mean of the spreads, so that an unlikely, wide hypothesis does not set the interval.
        for index in range(HYPOTHESES):
            if bank[_SHARE, index] > 0:
                apart = math.log(bank[_MEAN, index] / mean)
                variance = math.log1p(1 / bank[_SHAPE, index]) + apart**2
                spread += bank[_SHARE, index] * math.sqrt(variance)
        # The level goes on changing after the middle of its newest period.
        ahead = (change[PACE] + change[HAZARD] * _JUMP_SPREAD**2) * length / 2
        found[0, value] = math.log(mean)
        found[1, value] = spread**2 + min(ahead, 1.0)


@kernel
def record(histories: Floats, clicks: Floats, exposure: Floats, start: float, end: float) -> None:
    """Add new rows to each value's open period, or open one."""
    for value in range(len(histories)):
        history = histories[value]
        used = _periods_used(history)
        if not used or _is_full(history, used - 1):
            if used == PERIODS:
                _merge_two(history)
                used -= 1
            history[FIRST + 3 * used] = start
            used += 1
        history[FIRST + 3 * (used - 1) + CLICKS] += clicks[value]
        history[FIRST + 3 * (used - 1) + EXPOSURE] += exposure[value]
        history[SEEN] = end


@kernel
def evidence_by_prior(clicks: Floats, exposure: Floats, evidence: Floats) -> None:
    """Fill in the log evidence of each value's totals under each prior, as if it never changed."""
    for value in range(clicks.size):
        for index in range(SPREADS.size):
            shape = 1 / SPREADS[index] ** 2
            scale = min(_MOST_CLICKS / max(clicks[value], exposure[value], 1.0), 1.0)
            evidence[value, index] = _log_chance(
                shape, 1.0, scale * clicks[value], scale * exposure[value]
            )


@kernel
def _periods_used(history: Floats) -> int:
    used = 0
    while used < PERIODS and history[FIRST + 3 * used + _START] > 0:
        used += 1
    return used


@kernel
def _is_full(history: Floats, period: int) -> bool:
    at = FIRST + 3 * period
    # A late click can come ahead of its exposure, and the two must share a period.
    clicks, exposure = history[at + CLICKS], history[at + EXPOSURE]
    return bool(exposure >= _FULL or (clicks >= 2 * _FULL and exposure > clicks / 50))


@kernel
def _log_chance(shape: float, mean: float, clicks: float, exposure: float) -> float:
    """The negative binomial's log probability, without the terms that every hypothesis shares."""
    chance = -shape * math.log1p(mean * exposure / shape)
    if clicks > 0:
        chance += math.lgamma(shape + clicks) - math.lgamma(shape)
        chance += clicks * math.log(mean / (shape + mean * exposure))
    return chance


@kernel
def _absorb(bank: Floats, clicks: float, exposure: float, passing: float) -> float:
    """Score and update the hypotheses, and return the log evidence."""
    scale = min(_MOST_CLICKS / max(clicks, exposure, 1.0), 1.0)
    clicks, exposure = scale * max(clicks, 0.0), scale * max(exposure, 0.0)
    best = -math.inf
    for index in range(HYPOTHESES):
        if bank[_SHARE, index] > 0:
            shape, mean = bank[_SHAPE, index], bank[_MEAN, index]
            trust = 1 / (1 + passing * max(clicks, mean * exposure))
            chance = _log_chance(shape / (1 + shape * passing), mean, clicks, exposure)
            bank[_SHAPE, index] = shape + trust * clicks
            bank[_MEAN, index] = (shape + trust * clicks) / (shape / mean + trust * exposure)
            bank[_SHARE, index] = math.log(bank[_SHARE, index]) + chance
            best = max(best, bank[_SHARE, index])
        else:
            bank[_SHARE, index] = -math.inf
    total = 0.0
    for index in range(HYPOTHESES):
        behind = bank[_SHARE, index] - best
        bank[_SHARE, index] = math.exp(behind) if behind > math.log(_NEGLIGIBLE) else 0.0
        total += bank[_SHARE, index]
    for index in range(HYPOTHESES):
        bank[_SHARE, index] /= total
    return best + math.log(total)


@kernel
def _let_time_pass(bank: Floats, new: int, variance: float, hazard: float) -> None:
    """Widen each hypothesis, and start one that jumps."""
    hazard = min(hazard, 0.5)
    mean = 0.0
    for index in range(HYPOTHESES):
        if bank[_SHARE, index] > 0:
            mean += bank[_SHARE, index] * bank[_MEAN, index]
            bank[_SHAPE, index] /= 1 + bank[_SHAPE, index] * min(variance, 1.0)
            bank[_SHARE, index] *= 1 - hazard
    bank[_SHAPE, new], bank[_MEAN, new], bank[_SHARE, new] = 1 / _JUMP_SPREAD**2, mean, hazard


@kernel
def _merge_two(history: Floats) -> None:
    """Merge the neighbours that are smallest for their age, unless a jump lies between them."""
    best, least, newer = 0, math.inf, _FULL
    for older in range(PERIODS - 2, -1, -1):
        at = FIRST + 3 * older
        first, second = max(history[at + EXPOSURE], 1e-9), max(history[at + 3 + EXPOSURE], 1e-9)
        clicks = history[at + CLICKS] + history[at + 3 + CLICKS]
        share = first / (first + second)
        surprise = (history[at + CLICKS] - share * clicks) ** 2 / (share * (1 - share) * clicks + 1)
        cost = (first + second) / newer * (1 + (surprise / 9) ** 2)
        if cost < least:
            best, least = older, cost
        newer += second
    at = FIRST + 3 * best
    history[at + CLICKS] += history[at + 3 + CLICKS]
    history[at + EXPOSURE] += history[at + 3 + EXPOSURE]
    for column in range(at + 3, WIDTH):
        history[column] = history[column + 3] if column + 3 < WIDTH else 0.0
