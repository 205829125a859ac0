"""Grids give each score the integer key of its cell. Keys are in the order of the scores.

Keys are very fine. Dropping their last `shift` bits joins neighbours, as far as is needed to bound
the number of cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isocal.calibration.config import ScoreType
from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import position, sigmoid, unsquash

LOG_ODDS_BITS = 26  # A unit of log-odds holds 2 ** 26 keys.
_WIDEST_BITS = 6  # A model's cells are at most 1/64 of a unit wide.
EDGE_OFFSET = 2.0 ** -(_WIDEST_BITS + 1)  # Round log-odds, such as 0, are not on an edge.


class Grouping(NamedTuple):
    """Sorted, distinct keys without `shift` bits, and the index among them of each original."""

    keys: Integers
    slots: Integers
    shift: int


@dataclass(frozen=True)
class Resolution:
    """The finest cells of which there are at most `max_cells`, within bounds on the shift.

    They depend only on the set of keys, so order and batching cannot change them.
    """

    max_cells: int | None
    min_shift: int = 0
    max_shift: int | None = None

    def group(self, keys: Integers, shift: int = 0) -> Grouping:
        """Group keys that have lost `shift` bits already."""
        if self.max_shift is not None and self.max_cells is not None:
            widest = Grouping(*distinct(keys >> self.max_shift - shift), self.max_shift)
            if widest.keys.size > self.max_cells or shift == self.max_shift:
                return widest
        least = max(shift, self.min_shift)
        keys, slots = distinct(keys >> least - shift)
        if self.max_cells is None or keys.size <= self.max_cells:
            return Grouping(keys, slots, least)
        differing_bits = (keys[1:] ^ keys[:-1]).view(np.uint64)
        extra = int(np.partition(differing_bits, -self.max_cells)[-self.max_cells]).bit_length()
        keys, joined = distinct(keys >> extra)
        return Grouping(keys, joined[slots], least + extra)


@dataclass(frozen=True)
class Grid:
    """Probabilities and logits are keyed by log-odds; real and exact scores by their own bits."""

    score_type: ScoreType
    exact: bool = False

    @property
    def by_log_odds(self) -> bool:
        return self.score_type != "real" and not self.exact

    @property
    def resolution(self) -> Resolution:
        """That of a model's cells. Positions are bounded, so there are under 3,500 by log-odds."""
        if self.by_log_odds:
            return Resolution(128, max_shift=LOG_ODDS_BITS - _WIDEST_BITS)
        return Resolution(None if self.exact else 2048)

    def keys(self, scores: Floats) -> Integers:
        if self.by_log_odds:
            return position_keys(position(scores, self.score_type))
        magnitudes = np.abs(scores).view(np.int64)
        return np.where(scores < 0, -magnitudes, magnitudes)

    def bounds(self, keys: Integers, shift: int) -> Floats:
        """Return two rows: the lowest and the highest score of each cell."""
        ends = np.array([keys << shift, ((keys + 1) << shift) - 1])
        if not self.by_log_odds:
            return np.asarray(np.copysign(np.abs(ends).view(np.float64), ends))
        ends[1] += 1
        log_odds = unsquash((ends / 2**LOG_ODDS_BITS - EDGE_OFFSET).clip(-27, 27))
        return sigmoid(log_odds) if self.score_type == "probability" else log_odds


def position_keys(positions: Floats) -> Integers:
    return np.asarray(np.floor((positions + EDGE_OFFSET) * 2**LOG_ODDS_BITS), dtype=np.int64)


def distinct(keys: Integers) -> tuple[Integers, Integers]:
    """Do what `np.unique(keys, return_inverse=True)` does, with no sort where keys are dense."""
    if keys.size:
        lowest = int(keys[keys.argmin()])
        span = int(keys[keys.argmax()]) - lowest + 1
        if span <= 16 * keys.size + 4096:
            slots = keys - lowest
            seen = np.zeros(span, dtype=np.bool_)
            seen[slots] = True
            used = seen.nonzero()[0]
            rank = np.empty(span, dtype=np.int64)
            rank[used] = np.arange(used.size)
            return used + lowest, rank[slots]
    return np.unique(keys, return_inverse=True)
