"""Exposure that waits for its clicks, for owners that are too many to have a ledger each.

The share of clicks still to come is close to a sum of exponentials of age. So an owner needs only
one decaying sum for each of them, whatever the delay turns out to be.
"""

import math
from typing import NamedTuple

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal.calibration.timing.delay import EDGES, Delay
from isocal_solvers._jit import kernel

_LIFETIMES = 2.0 * 4.0 ** np.arange(12)
_SPENT = 30.0  # Lifetimes, after which a sum is dropped.
# An owner's row: the time to which its sums are decayed, and the feed's when it was last paid; the
# exposure that has fallen due since, and that is still to; and the sums.
_AS_OF, _PAID, ACCRUED, TO_COME, _SUMS = range(5)
WIDTH = _SUMS + _LIFETIMES.size

_DECAYS = np.exp(-EDGES[1:, None] / _LIFETIMES)
_FIT = np.linalg.solve(_DECAYS.T @ _DECAYS + 1e-3 * np.eye(_LIFETIMES.size), _DECAYS.T)


def mixture(delay: Delay) -> Floats:
    """Return the weights of the exponentials that best match the share still to come."""
    return np.asarray(_FIT @ (1 - delay.come_by(EDGES[1:])))


def smoothed(weights: Floats) -> Floats:
    """Drop the negative weights, so that some clicks are due at every age."""
    positive = np.maximum(weights, 0)
    return np.asarray(positive * min(weights.sum(), 1) / max(positive.sum(), 1e-100))


class Arrivals(NamedTuple):
    """How a batch's clicks relate to impressions, where clicks come late.

    Attributes:
        prompt_share: The share of clicks that comes with its impression.
        mixture: That of the rest's delay.
        now, feed_time: The clock, and the time up to which clicks have come.
        began: As in the clock's `Moment`.
        is_settled: Whether the delay is known well enough to say how many clicks are due.
        after_gap: Whether the feed has been silent for unusually long.
        clock_stopped: Whether clicks go on coming though impressions have stopped.
    """

    prompt_share: float
    mixture: Floats
    now: float
    feed_time: float
    began: float
    is_settled: bool = True
    after_gap: bool = False
    clock_stopped: bool = False

    def release(self, rows: Floats, owners: Integers, times: Floats, amounts: Floats) -> Floats:
        """Add the late share of `amounts` to their owners' `rows`, and take out what is due."""
        due = np.zeros(len(rows))
        late = (1 - self.prompt_share) * amounts
        times, owners = np.array(times), np.array(owners)
        _release(rows, owners, times, late, self.mixture, self.now, self.feed_time, due)
        return due


@kernel
def _release(
    rows: Floats,
    owners: Integers,
    times: Floats,
    amounts: Floats,
    weights: Floats,
    now: float,
    feed_time: float,
    due: Floats,
) -> None:
    for owner in range(due.size):
        # Impressions since the last flush have had no chance of a click, so they go in after.
        if rows[owner, _AS_OF] <= feed_time < now and rows[owner, _PAID] != feed_time:
            due[owner] = _pay(rows[owner], weights, feed_time)
        _decay(rows[owner], weights, now)
    for cell in range(owners.size):
        if owners[cell] >= 0 and amounts[cell] > 0:
            row = rows[owners[cell]]
            row[ACCRUED] += amounts[cell]
            age = max(row[_AS_OF] - times[cell], 0.0)
            for term in range(weights.size):
                if age < _SPENT * _LIFETIMES[term]:
                    left = amounts[cell] * math.exp(-age / _LIFETIMES[term])
                    row[_SUMS + term] += left
                    row[ACCRUED] -= weights[term] * left
    for owner in range(due.size):
        if feed_time >= now:
            due[owner] = _pay(rows[owner], weights, feed_time)
        rows[owner, TO_COME] = rows[owner, ACCRUED]
        for term in range(weights.size):
            rows[owner, TO_COME] += weights[term] * rows[owner, _SUMS + term]


@kernel
def _decay(row: Floats, weights: Floats, time: float) -> None:
    """What falls due is the flow out of the sums, so a revised delay causes no jolt."""
    for term in range(weights.size):
        if row[_SUMS + term] and time > row[_AS_OF]:
            lives = (time - row[_AS_OF]) / _LIFETIMES[term]
            gone = row[_SUMS + term] * (-math.expm1(-lives) if lives < _SPENT else 1.0)
            row[_SUMS + term] -= gone
            row[ACCRUED] += weights[term] * gone
    row[_AS_OF] = time


@kernel
def _pay(row: Floats, weights: Floats, time: float) -> float:
    _decay(row, weights, max(time, row[_AS_OF]))
    due = max(row[ACCRUED], 0.0)
    row[ACCRUED] -= due
    row[_PAID] = time
    return float(due)
