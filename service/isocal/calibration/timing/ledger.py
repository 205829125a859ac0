"""The ledger: coarse sums by period of event time, short for the recent past and long before it."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.record import (
    Flags,
    Floats,
    Integers,
    Record,
    read_floats,
    read_sparse,
    sparse,
)
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import Delta
from isocal.calibration.sums.grid import EDGE_OFFSET
from isocal.calibration.timing.delay import AGES
from isocal_solvers._jit import kernel

MAX_PERIODS = 40
BINS = 64  # Each spans half a unit of log-odds.
_FEW_CLICKS = 4.0  # A period that expects fewer is not worth keeping apart,
_FEW_SECONDS = 10.0  # nor is a shorter one.

# A period is one row. Its impressions lie from START to END. Then come their WEIGHT and COUNT, the
# clicks that their scores CLAIMED, the weight that is FRESH since late clicks last came, all
# CLICKS, and those that were LATE. Last are four sums for each bin of scores, and the late
# clicks for each bin of ages.
START, END, WEIGHT, COUNT, CLAIMED, FRESH, CLICKS, LATE, _BY_BIN = range(9)
# By bin: the impressions' weight, scaled by their effects; the weight that late clicks took back
# from downsampled impressions; the labels; and the first of these times the position.
SHOWN, RETURNED, LABELS, MOMENTS = range(4)
_BY_AGE = _BY_BIN + 4 * BINS
WIDTH = _BY_AGE + AGES
# A cell on its way in has its WEIGHT, COUNT and CLICKS, whether it is LATE, and these.
_TIME, _POSITION, _LIFTED = START, END, _BY_BIN


def bin_of(positions: Floats) -> Integers:
    bins = np.empty(positions.size, dtype=np.int64)
    _bins_of(np.array(positions), bins)
    return bins


@dataclass
class Ledger:
    """Periods from oldest to newest.

    Attributes:
        dated: Whether any row had a timestamp. Until then only the order of periods counts, so
            that the curve does not depend on how quickly batches came.
        last_count: The impressions in the newest batch.
    """

    periods: Floats = field(default_factory=lambda: np.empty((0, WIDTH)))
    dated: bool = False
    last_count: float = 0.0
    _room: Floats = field(default_factory=lambda: np.empty((MAX_PERIODS + 1, WIDTH)), init=False)

    def __len__(self) -> int:
        return len(self.periods)

    def __getitem__(self, column: int) -> Floats:
        return self.periods[:, column]

    @property
    def bins(self) -> Floats:
        """A view of the sums by kind, period and bin."""
        return self.periods[:, _BY_BIN:_BY_AGE].reshape(-1, 4, BINS).transpose(1, 0, 2)

    @property
    def by_age(self) -> Floats:
        """A view of the late clicks by period and bin of ages."""
        return self.periods[:, _BY_AGE:]

    def add(self, config: ModelConfig, delta: Delta, late: Flags, lifts: Floats | None) -> None:
        """File cells by their times. `late` marks the clicks that the delay was learned from.

        `lifts` is how much each cell's effects raise its rate. Scaling weights by it keeps a
        change in the mix of traffic from passing for drift.
        """
        cells = np.empty((_LIFTED + 1, len(delta)))
        cells[_TIME], cells[_POSITION] = delta.times, delta.positions
        cells[WEIGHT], cells[COUNT], cells[CLICKS] = delta.weights, delta.counts, delta.labels
        cells[LATE], cells[_LIFTED] = (
            late,
            delta.weights if lifts is None else delta.weights * lifts,
        )
        sense = config.scores_are_predictions * (1 if config.increasing else -1)
        self.dated |= delta.dated
        self.last_count = float(delta.counts.sum()) or self.last_count
        if self.periods.base is not self._room:
            self._room[: len(self)] = self.periods
        size = _file(self._room, len(self), cells, delta.slots.copy(), self.dated, sense)
        self.periods = self._room[:size]

    def spread(self, clicks: Delta) -> None:
        """Share late clicks that have no timestamps among the impressions that awaited them."""
        bins = bin_of(clicks.positions)
        returned, labels = sum_by(bins, [clicks.weights, clicks.labels], BINS)
        waiting = self[FRESH] / np.maximum(self[WEIGHT], 1e-300)
        # Where a bin has no such impressions, its newest ones stand in.
        recency = 1e-9 * 0.1 ** np.arange(len(self))[::-1]
        shares = (waiting + recency)[:, None] * np.maximum(self.bins[SHOWN], 1e-100)
        shares /= shares.sum(axis=0)
        self.bins[RETURNED] += shares * returned
        self.bins[LABELS] += shares * labels
        self.periods[:, [CLICKS, LATE]] += (shares @ labels)[:, None]

    def lift(self, factor: float) -> None:
        self.bins[[SHOWN, RETURNED, MOMENTS]] *= factor

    def pull_back(self, now: float) -> None:
        """Redate what a wrong clock filed in the future."""
        self.periods[:, [START, END]] = np.minimum(self.periods[:, [START, END]], now)

    def decay(self, now: float, half_life: float | None) -> Floats:
        """Return the share of each period's weight that is left in the cells."""
        if half_life is None:
            return np.ones(len(self))
        age = np.maximum(now - self[END], 0) / half_life
        span = np.maximum((self[END] - self[START]) * math.log(2) / half_life, 1e-9)
        return np.asarray(np.exp2(-age) * -np.expm1(-span) / span)

    def to_record(self) -> Record:
        header = np.array([len(self), self.dated, self.last_count], dtype=np.float64)
        return {"header": header, **sparse(self.periods)}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        size, dated, last_count = read_floats(record, "header", 3).tolist()
        if not 0 <= size <= MAX_PERIODS:
            raise ValueError("the stored ledger is inconsistent")
        return cls(read_sparse(record, int(size), WIDTH), bool(dated), last_count)


@kernel
def _bin(position: float) -> int:
    """Bins are made of whole cells, so that a late click is in the bin of its impression."""
    return math.floor(min(max(2 * (position + EDGE_OFFSET), -BINS // 2), BINS // 2 - 1)) + BINS // 2


@kernel
def _bins_of(positions: Floats, bins: Integers) -> None:
    for index in range(bins.size):
        bins[index] = _bin(positions[index])


@kernel
def _file(
    periods: Floats, size: int, cells: Floats, slots: Integers, dated: bool, sense: int
) -> int:
    """Add cells a slot at a time, and return the number of periods. A slot opens one at most.

    The scores claim log-odds of `sense` times their position, or nothing if that is 0.
    """
    first = 0
    while first < slots.size:
        last = first
        while last < slots.size and slots[last] == slots[first]:
            last += 1
        size = _open(periods, size, cells, first, last)
        at = size - 1
        for cell in range(first, last):
            time = cells[_TIME, cell]
            if not periods[at, START] <= time <= periods[at, END]:
                at = _nearest(periods, size, time)
            clicks, position = cells[CLICKS, cell], cells[_POSITION, cell]
            by_bin, weight = _BY_BIN + _bin(position), cells[_LIFTED, cell]
            periods[at, CLICKS] += clicks
            periods[at, LATE] += clicks * cells[LATE, cell]
            periods[at, by_bin + LABELS * BINS] += clicks
            if cells[COUNT, cell] > 0:
                periods[at, START] = min(periods[at, START], time)
                periods[at, END] = max(periods[at, END], time)
                periods[at, COUNT] += cells[COUNT, cell]
                periods[at, WEIGHT] += cells[WEIGHT, cell]
                periods[at, FRESH] += cells[WEIGHT, cell]
                if sense:
                    periods[at, CLAIMED] += cells[WEIGHT, cell] / (1 + math.exp(-sense * position))
                periods[at, by_bin + SHOWN * BINS] += weight
                periods[at, by_bin + MOMENTS * BINS] += weight * position
            else:
                periods[at, by_bin + RETURNED * BINS] += weight
        if size > MAX_PERIODS:
            _merge_two(periods, size, dated)
            size -= 1
        first = last
    return size


@kernel
def _after(periods: Floats, size: int, time: float) -> int:
    """Find the first period that does not end before `time`."""
    at = size
    while at and periods[at - 1, END] >= time:
        at -= 1
    return at


@kernel
def _nearest(periods: Floats, size: int, time: float) -> int:
    at = _after(periods, size, time)
    if at == size or (at and time - periods[at - 1, END] < periods[at, START] - time):
        return at - 1
    return at


@kernel
def _open(periods: Floats, size: int, cells: Floats, first: int, last: int) -> int:
    """Open a period for those of a slot's cells that lie in a gap between the periods."""
    gap, start, end = -1, math.inf, -math.inf
    for cell in range(first, last):
        time = cells[_TIME, cell]
        at = _after(periods, size, time)
        if at < size and periods[at, START] <= time:
            continue
        # A click between two periods belongs to one of them, whose cells had mean times.
        if (cells[COUNT, cell] > 0 or at == size or at == 0) and (gap < 0 or gap == at):
            gap, start, end = at, min(start, time), max(end, time)
    if gap < 0:
        return size
    for row in range(size, gap, -1):
        for column in range(WIDTH):
            periods[row, column] = periods[row - 1, column]
    periods[gap] = 0
    periods[gap, START], periods[gap, END] = start, end
    return size + 1


@kernel
def _merge_two(periods: Floats, size: int, dated: bool) -> None:
    """Merge the neighbours that are smallest for their age, in weight and in time."""
    weight = clicks = count = 1e-300
    for row in range(size):
        weight += periods[row, WEIGHT]
        clicks += periods[row, CLICKS]
        count += periods[row, COUNT]
    rarer = max(min(clicks, weight - clicks), 0.0) * max(count / weight, 1.0)
    newer = _FEW_CLICKS * weight / (rarer + 1)
    best, least = size - 2, math.inf
    for older in range(size - 2, -1, -1):
        cost = (periods[older, WEIGHT] + periods[older + 1, WEIGHT]) / newer
        if dated:
            age = periods[size - 1, END] - periods[older + 1, END] + _FEW_SECONDS
            cost += (periods[older + 1, END] - periods[older, START]) / age
        if cost < least * (1 - 1e-6):
            best, least = older, cost
        newer += periods[older + 1, WEIGHT]
    periods[best, END] = periods[best + 1, END]
    for column in range(WEIGHT, WIDTH):
        periods[best, column] += periods[best + 1, column]
    for row in range(best + 1, size - 1):
        for column in range(WIDTH):
            periods[row, column] = periods[row + 1, column]
