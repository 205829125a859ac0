"""The timeline: coarse cells by period of arrival, from which `auto` sees drift."""

import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np

from isocal.calibration.config import ScoreType
from isocal.calibration.record import Floats, Integers, Record, read_floats, read_integers
from isocal.calibration.scales import position
from isocal.calibration.sums.backlog import Backlog
from isocal.calibration.sums.cells import Cells, sum_by
from isocal.calibration.sums.grid import LOG_ODDS_BITS, position_keys

MAX_PERIODS = 24
BINS = 64  # Each spans half a unit of log-odds.
_SKETCH = 16
_FULL = 8  # A period ends once it has this many clicks, and as many misses.

# A period is one row of sums: by bin, then in all, then a sketch of its mix of segments.
_WEIGHTS, _LABELS, _POSITIONS = (slice(part * BINS, (part + 1) * BINS) for part in range(3))
_WEIGHT, _COUNT, _CLICKS, _MISSES = range(3 * BINS, 3 * BINS + 4)
_MIX = slice(3 * BINS + 4, 3 * BINS + 4 + _SKETCH)
_WIDTH = _MIX.stop


def bin_of(positions: Floats) -> Integers:
    """Bins are made of whole cells, so that a late click is in the bin of its impression."""
    return ((position_keys(positions) >> LOG_ODDS_BITS - 1) + BINS // 2).clip(0, BINS - 1)


@dataclass
class Timeline:
    """Periods from oldest to newest; the last is still open. The older, the longer they are.

    Attributes:
        waiting: The weight that arrived between the last two runs of late clicks, or since.
        answered: Whether the last batch was of late clicks.
    """

    periods: list[Floats]
    waiting: float = 0.0
    answered: bool = False

    @classmethod
    def starting_from(cls, cells: Cells, count: float) -> Self:
        """Begin with all that has been seen so far as one period."""
        batches = np.zeros(len(cells), dtype=np.int64)
        (period,) = _periods(cells.sums, cells.mean_scores(), cells.grid.score_type, batches, 1)
        timeline = cls([np.zeros(_WIDTH)])
        timeline._add(period, count, sizes=[])
        return timeline

    def fold(self, backlog: Backlog) -> None:
        score_type, count = backlog.grid.score_type, len(backlog.deltas)
        periods = _periods(backlog.sums, backlog.scores, score_type, backlog.batches, count)
        if backlog.segment_names:
            signs = _sketches(backlog.segment_names)[:, backlog.segment_codes]
            periods[:, _MIX] = backlog.totals(signs * backlog.sums[0]).T
        sizes = [_size(period) for period in self.periods[:-1]]
        for delta, period in zip(backlog.deltas, periods, strict=True):
            self._add(period, delta.count, sizes)

    def closed(self) -> Floats:
        """Return the weights, labels and weighted positions of the closed periods, by bin."""
        table = np.array(self.periods)[:-1]
        return np.array([table[:, _WEIGHTS], table[:, _LABELS], table[:, _POSITIONS]])

    def counts(self) -> Floats:
        """Return each period's count of observations, the open one's too."""
        return np.array([period[_COUNT] for period in self.periods])

    def mix_change(self) -> float:
        """Estimate the squared distance of the newest segment mix from the usual, beyond chance."""
        newest, whole = self.periods[-2], np.sum(self.periods[:-1], axis=0)
        difference = newest[_MIX] / newest[_WEIGHT] - whole[_MIX] / whole[_WEIGHT]
        return max(float(np.mean(difference**2)) - 2 / max(newest[_COUNT], 1), 0.0)

    def _add(self, batch: Floats, count: float, sizes: list[float]) -> None:
        weight = float(batch[_WEIGHT])
        self.periods[-1][_COUNT] += count
        if count > 0 and weight > 0:
            if weight < count:  # Light weights must not make clicks count for less than one.
                batch[_CLICKS : _MISSES + 1] *= count / weight
            self.waiting = weight + (0.0 if self.answered else self.waiting)
            self.answered = False
            self.periods[-1] += batch
        else:
            self._add_late_clicks(batch)
            sizes[:] = [_size(period) for period in self.periods[:-1]]
        if (size := _size(self.periods[-1])) >= _FULL:
            sizes.append(size)
            self.periods.append(np.zeros(_WIDTH))
            if len(sizes) > MAX_PERIODS:
                self._merge_two(sizes)

    def _add_late_clicks(self, batch: Floats) -> None:
        """Share them among the impressions that were waiting, lest they look like a surge."""
        self.answered = True
        table = np.array(self.periods)
        weights = np.maximum(table[:, _WEIGHT], 1e-300)
        newer = np.cumsum(weights[::-1])[::-1] - weights
        waiting = np.clip(self.waiting - newer, 0, weights) / weights
        shares = waiting[:, None] * np.maximum(table[:, _WEIGHTS], 0)
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        for part in (_WEIGHTS, _LABELS, _POSITIONS):
            table[:, part] += shares * batch[part]
        table[:, _CLICKS] += shares @ batch[_LABELS]
        self.periods = list(table)

    def _merge_two(self, sizes: list[float]) -> None:
        """Merge the neighbours that are shortest for their age."""
        age, best, least = 0.0, 0, np.inf
        for older in range(len(sizes) - 2, -1, -1):
            age += sizes[older + 1]
            if (length := (sizes[older] + sizes[older + 1]) / age) < least * (1 - 1e-6):
                best, least = older, length
        self.periods[best] += self.periods.pop(best + 1)
        sizes[best : best + 2] = [_size(self.periods[best])]

    def to_record(self) -> Record:
        """Store only the columns that are in use."""
        table = np.array(self.periods)
        used = np.union1d(np.flatnonzero(table.any(axis=0)), [_WEIGHT])
        return {
            "columns": used,
            "periods": table[:, used].ravel(),
            "late_clicks": np.array([self.waiting, self.answered], dtype=np.float64),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        columns = read_integers(record, "columns")
        stored = read_floats(record, "periods").reshape(-1, columns.size)
        if not stored.size or columns.min() < 0 or columns.max() >= _WIDTH:
            raise ValueError("the stored timeline is inconsistent")
        table = np.zeros((len(stored), _WIDTH))
        table[:, columns] = stored
        waiting, answered = read_floats(record, "late_clicks", 2).tolist()
        return cls(list(table), waiting, bool(answered))


def _size(period: Floats) -> float:
    return float(min(period[_CLICKS], period[_MISSES]))


def _periods(
    sums: Floats, scores: Floats, score_type: ScoreType, batches: Integers, count: int
) -> Floats:
    positions = position(scores, score_type)
    columns = [sums[0], sums[1], sums[0] * positions]
    binned = sum_by(batches * BINS + bin_of(positions), columns, count * BINS)
    periods = np.zeros((count, _WIDTH))
    periods[:, : 3 * BINS] = np.hstack(list(binned.reshape(3, count, BINS)))
    periods[:, _WEIGHT] = periods[:, _WEIGHTS].sum(axis=1)
    periods[:, _CLICKS] = periods[:, _LABELS].sum(axis=1)
    periods[:, _MISSES] = periods[:, _WEIGHT] - periods[:, _CLICKS]
    return periods


def _sketches(names: list[str]) -> Floats:
    """Give each name, and last "no segment", a column of signs. Their sums keep distances."""
    digests = b"".join(hashlib.sha256(name.encode()).digest()[: _SKETCH // 8] for name in names)
    bits = np.unpackbits(np.frombuffer(digests, dtype=np.uint8)).reshape(-1, _SKETCH)
    return np.vstack([2.0 * bits - 1, np.zeros(_SKETCH)]).T
