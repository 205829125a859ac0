"""Periods: the one way in which event time is cut.

A period is a power of two long and starts at a multiple of its length. The newest are the shortest,
and each length is used for a few periods. So periods depend only on the present, and as it moves
on they only ever join: sums made earlier, or by a batch for itself, still fit inside them.
"""

import math

import numpy as np

from isocal.calibration.record import Floats
from isocal_solvers._jit import kernel

SHORTEST = 8.0  # Seconds.
DAY = 86_400.0
_RUN = 8  # So many lengths lie between a period and the present, at most.
_DAY_PARTS = 8  # Rows of a long period stay apart by time of day, so that a cycle can be seen.


def period_starts(times: Floats, now: float) -> Floats:
    """Return the start of each time's period. Beyond `now`, all periods are the shortest."""
    starts = np.empty(times.size)
    _find_starts(np.array(times, dtype=np.float64), float(now), starts)
    return starts


def day_parts(phases: Floats) -> Floats:
    """Number the parts of the day from 1. A phase is a share of the day, or -1 if unknown."""
    return np.asarray(np.maximum(np.floor(phases * _DAY_PARTS) + 1, 0))


def phase_of(times: Floats) -> Floats:
    return np.asarray(times / DAY - np.floor(times / DAY))


@kernel
def _find_starts(times: Floats, now: float, starts: Floats) -> None:
    length, low, high = SHORTEST, math.inf, math.inf  # Times from low to high have this length.
    for row in range(times.size):
        time = times[row]
        if not low <= time < high:
            length, high = SHORTEST, math.inf
            low = (np.floor(now / length) - (_RUN - 1)) * length
            while time < low:
                length, high = 2 * length, low
                low = (np.floor(now / length) - (_RUN - 1)) * length
        starts[row] = np.floor(time / length) * length
