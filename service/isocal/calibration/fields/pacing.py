"""Cutting a batch that spans a long time into the steps in which effects learn it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from isocal.calibration.record import Integers
from isocal.calibration.sums.delta import SEGMENT, Delta

_STEP_CLICKS = 150.0  # A step with fewer would show no change.
# Among many values, some always end a log on a passing high or low. So a first batch with fields is
# taken to be in use for this share of its span.
_FIRST_USE = 1 / 3
_STEP_CELLS = 100_000


def steps_of(delta: Delta, stride: float, unit: float) -> Iterator[Integers]:
    """Yield the cells of steps that double in length from the newest back.

    A step is no shorter than the `stride` for which the curve will be used:
    finer changes would not last.
    """
    cuts = [len(delta)]
    if delta.slots[-1] > delta.slots[0] and not delta.late.any():
        starts = np.flatnonzero(np.diff(delta.slots, prepend=-1))[::-1]
        newer = np.cumsum(np.abs(delta.labels[::-1]))[::-1][starts] / unit
        ages = delta.times[starts[0] :].max() - delta.times[starts]
        guess = _FIRST_USE * ages.max() if delta.values.keys() - {SEGMENT} else 0.0
        least_clicks, least_age = _STEP_CLICKS, stride or guess
        for start, clicks, age in zip(starts.tolist(), newer, ages, strict=True):
            if least_clicks <= clicks <= newer[-1] * 2 / 3 and age >= least_age:
                cuts.append(start)
                least_clicks = 2 * clicks
    for start, end in pairwise([0, *cuts[::-1]]):
        # Cells are in order of score, so each piece takes an even sample of them.
        pieces = -(-(end - start) // _STEP_CELLS)
        yield from (np.arange(start + piece, end, pieces) for piece in range(pieces))
