"""What a batch's timestamps say of when it is."""

import math

import numpy as np

from isocal.calibration.record import Flags, Floats
from isocal.calibration.sums.periods import SHORTEST

FUTURE_SECONDS = 86_400.0  # Time zones explain being this far ahead of the wall clock; no more.
SHORT_STEP = 30.0  # Seconds. Any row may move the clock this far.
ENOUGH_ROWS, MINORITY = 20, 0.1  # A longer step takes so many rows, or this share of them all.
_LEAP_HALF_LIVES = 10.0  # A step that would erase a model's memory is never a usual one.
MAX_SPANS = 32


def date_batch(
    times: Floats, is_impression: Flags, half_life: float | None, received_at: float
) -> tuple[float, int]:
    """Return a batch's latest believable time, or NaN, and how many impressions vouch for it."""
    believable = times <= received_at + FUTURE_SECONDS
    shown = np.sort(times[believable & is_impression])
    if not shown.size:
        return float(times[believable].max()) if believable.any() else math.nan, 0
    spacing = float(shown[shown.size // 2] - shown[shown.size // 4]) / max(shown.size // 4, 1)
    leap = longest_step(max(SHORT_STEP, 100 * spacing), half_life)
    end = shown.size
    for gap in np.flatnonzero(np.diff(shown[-ENOUGH_ROWS:]) > leap)[::-1]:
        before = max(shown.size - ENOUGH_ROWS, 0) + int(gap) + 1
        if shown.size - before >= MINORITY * before:
            break
        end = before
    # Rows behind a wide gap say nothing for those beyond it.
    gaps = np.flatnonzero(np.diff(shown[:end][-ENOUGH_ROWS:]) > leap)
    witnesses = min(end, ENOUGH_ROWS) - 1 - int(gaps[-1]) if gaps.size else end
    return float(shown[end - 1]), witnesses


def longest_step(seconds: float, half_life: float | None) -> float:
    return seconds if half_life is None else min(seconds, _LEAP_HALF_LIVES * half_life)


def spans_of(starts: Floats, ends: Floats) -> Floats:
    """Cover some spans of time by a few, as rows of start and end, that leave the widest gaps."""
    if not starts.size:
        return np.empty((0, 2))
    starts, ends = np.sort(starts), np.sort(ends)
    gaps = starts[1:] - ends[:-1]
    # A gap that the spacing of the rows explains is no gap: a sampled-out row may lie in it.
    usual = (ends[-1] - starts[0]) / starts.size if starts.size > 2 * MAX_SPANS else 0.0
    breaks = np.flatnonzero(gaps > max(2 * SHORTEST, 20 * usual))
    breaks = np.sort(breaks[np.argsort(-gaps[breaks], kind="stable")[: MAX_SPANS - 1]])
    return np.column_stack([starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)]])
