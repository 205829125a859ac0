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
# An owner's row: the time to which its sums are decayed, the exposure not yet due, and the sums.
_AS_OF, OWED, _SUMS = range(3)
WIDTH = _SUMS + _LIFETIMES.size

_DECAYS = np.exp(-EDGES[1:, None] / _LIFETIMES)
_FIT = np.linalg.solve(_DECAYS.T @ _DECAYS + 1e-3 * np.eye(_LIFETIMES.size), _DECAYS.T)


def mixture(delay: Delay) -> Floats:
    """Return the weights of the exponentials that best match the share still to come."""
    return np.asarray(_FIT @ (1 - delay.come_by(EDGES[1:])))


class Arrivals(NamedTuple):
    """How a batch's clicks relate to impressions, where clicks come late.

    Attributes:
        prompt_share: The share of clicks that comes with its impression.
        mixture: That of the rest's delay.
        now, feed_time: The clock, and the time up to which clicks have come.
        after_gap: Whether the feed has been silent for unusually long.
        clock_stopped: Whether clicks go on coming though impressions have stopped.
    """

    prompt_share: float
    mixture: Floats
    now: float
    feed_time: float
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
        if rows[owner, _AS_OF] <= feed_time < now:
            due[owner] = _settle(rows[owner], weights, feed_time)
        _decay(rows[owner], now)
    for cell in range(owners.size):
        if owners[cell] >= 0 and amounts[cell] > 0:
            row = rows[owners[cell]]
            row[OWED] += amounts[cell]
            age = max(row[_AS_OF] - times[cell], 0.0)
            for term in range(weights.size):
                if age < 30 * _LIFETIMES[term]:
                    row[_SUMS + term] += amounts[cell] * math.exp(-age / _LIFETIMES[term])
    if feed_time >= now:
        for owner in range(due.size):
            due[owner] = _settle(rows[owner], weights, feed_time)


@kernel
def _decay(row: Floats, time: float) -> None:
    for term in range(_LIFETIMES.size):
        if row[_SUMS + term] and time > row[_AS_OF]:
            lives = (time - row[_AS_OF]) / _LIFETIMES[term]
            row[_SUMS + term] *= math.exp(-lives) if lives < 30 else 0.0
    row[_AS_OF] = time


@kernel
def _settle(row: Floats, weights: Floats, time: float) -> float:
    _decay(row, max(time, row[_AS_OF]))
    to_come = 0.0
    for term in range(weights.size):
        to_come += weights[term] * row[_SUMS + term]
    due = max(row[OWED] - max(to_come, 0.0), 0.0)
    row[OWED] -= due
    return float(due)
