"""The share of clicks that has come, for reports that read no table."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.record import Floats, Record, read_floats


@dataclass(frozen=True, eq=False)
class Ripeness:
    """Rows of each period's first and last time, its count of impressions, and its share."""

    periods: Floats = field(default_factory=lambda: np.empty((4, 0)))

    @property
    def is_complete(self) -> bool:
        return bool((self.periods[3] == 1).all())

    @property
    def share_of_all(self) -> float:
        return self.share_between(-np.inf, np.inf)

    def shares_at(self, times: Floats) -> Floats:
        if self.is_complete:
            return np.ones(times.size)
        return np.asarray(np.interp(times, self.periods[:2].mean(axis=0), self.periods[3]))

    def share_between(self, start: float, end: float) -> float:
        """Return the share for the impressions of a span of time."""
        first, last = self.periods[:2]
        return self._share(first, np.maximum(last, first + 1e-3), start, end)

    def share_of_counts(self, start: float, end: float) -> float:
        """Do likewise for a span of the count of observations, which is 0 after the newest."""
        last = np.cumsum(self.periods[2]) - self.periods[2].sum()
        return self._share(last - self.periods[2], last, start, end)

    def _share(self, first: Floats, last: Floats, start: float, end: float) -> float:
        overlap = (np.minimum(last, end) - np.maximum(first, start)).clip(0)
        counts = overlap / np.maximum(last - first, 1e-3) * self.periods[2]
        is_known = counts.sum() > 0 and not self.is_complete
        return float(counts @ self.periods[3] / counts.sum()) if is_known else 1.0

    def to_record(self) -> Record:
        return {"ripeness": self.periods.ravel()}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(read_floats(record, "ripeness").reshape(4, -1))
