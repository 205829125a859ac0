"""How the last few hundred clicks compare with their predictions, held or not."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.methods.points import Points
from isocal.calibration.record import Floats, Record, read_floats
from isocal.calibration.scales import mid_ranks
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.periods import period_starts

_MEMORY = 300.0  # Clicks, seen or predicted.
_PROBES = (np.arange(9) + 0.5) / 9  # The ranks of the scores at which the curve is watched.
_SNAPSHOT_SECONDS = 1800.0


@dataclass
class Recent:
    """What a model's status says of the present.

    Attributes:
        sums: Rows of time, labels, and raw and calibrated predictions, for the newest periods.
        snapshots: Up to two of the curve, oldest first: a time, scores and their predictions.
    """

    sums: Floats = field(default_factory=lambda: np.empty((4, 0)))
    snapshots: Floats = field(default_factory=lambda: np.empty((0, 1 + 2 * _PROBES.size)))

    def add(self, times: Floats, sums: Floats, now: float) -> None:
        """`sums` has the other three rows. Each period keeps the mean time of its predictions."""
        times, sums = (
            np.append(self.sums[0], np.minimum(times, now)),
            np.hstack([self.sums[1:], sums]),
        )
        starts, periods = np.unique(period_starts(times, now), return_inverse=True)
        sizes = np.abs(sums[1]) + 1e-100
        totals, moments = sum_by(periods, [sizes, sizes * (times - starts[periods])], starts.size)
        self.sums = np.vstack([starts + moments / totals, sum_by(periods, sums, starts.size)])

    def ratios(self, due: Floats, unit: float) -> tuple[float | None, float | None, float]:
        """Return raw and calibrated predictions over labels, and the clicks that they rest on.

        `due` is the share of clicks that has come for each period. Labels have a floor.
        """
        sums = self.sums[1:] * [np.ones(due.size), due, due]
        clicks = np.abs(sums[[0, 2]]).max(axis=0) / unit
        newer = np.cumsum(clicks[::-1])[::-1] - clicks
        labels, *predicted = (sums @ np.exp(-newer / _MEMORY)).tolist()
        count = max(abs(labels), abs(predicted[1])) / unit
        labels = labels if labels < 0 else max(labels, min(0.5, predicted[1] / 100))
        raw, calibrated = (own / labels if labels and own else np.nan for own in predicted)
        return (
            raw if np.isfinite(raw) else None,
            calibrated if np.isfinite(calibrated) else None,
            count,
        )

    def moved(self, curve: Curve, points: Points, now: float) -> float | None:
        """Return mean predictions over those of half an hour to an hour ago, or of the start."""
        if not self.snapshots.size or abs(now - self.snapshots[-1, 0]) >= _SNAPSHOT_SECONDS:
            scores = np.interp(_PROBES, mid_ranks(points.weights), points.scores)
            self.snapshots = np.vstack([self.snapshots[-1:], [now, *scores, *curve(scores)]])
        scores, then = self.snapshots[0, 1:].reshape(2, -1)
        ratio = float(curve(scores).sum()) / float(then.sum()) if then.sum() else np.nan
        return ratio if np.isfinite(ratio) else None

    def forget_curves(self) -> None:
        """While the delay is being learned, a curve that moves is no news."""
        self.snapshots = self.snapshots[:0]

    def to_record(self) -> Record:
        return {name: array.flatten() for name, array in vars(self).items()}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(
            read_floats(record, "sums").reshape(4, -1),
            read_floats(record, "snapshots").reshape(-1, 1 + 2 * _PROBES.size),
        )
