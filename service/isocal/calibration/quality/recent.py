"""How the last few hundred clicks compare with their predictions, held or not."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.methods.points import Points
from isocal.calibration.record import Floats, Record, read_floats
from isocal.calibration.scales import mid_ranks
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import Delta
from isocal.calibration.timing import pending
from isocal.calibration.timing.pending import Arrivals

_MEMORY = 300.0  # Clicks, seen or predicted.
_PROBES = (np.arange(9) + 0.5) / 9  # The ranks of the scores at which the curve is watched.
_SNAPSHOT_SECONDS = 1800.0


@dataclass
class Recent:
    """What a model's status says of the present.

    Attributes:
        sums: Fading sums of labels and of raw and calibrated predictions; then the first and
            the last again, in clicks.
        waiting: The two kinds of prediction whose clicks are not yet due.
        snapshots: Up to two of the curve, oldest first: a time, scores and their predictions.
    """

    sums: Floats = field(default_factory=lambda: np.zeros(5))
    waiting: Floats = field(default_factory=lambda: np.zeros((2, pending.WIDTH)))
    snapshots: Floats = field(default_factory=lambda: np.empty((0, 1 + 2 * _PROBES.size)))

    def add(self, delta: Delta, predicted: Floats, arrivals: Arrivals | None) -> None:
        """`predicted` has each cell's weight times its raw, and its calibrated, prediction."""
        by_slot = sum_by(delta.slots, [delta.labels, *predicted], 0)
        if arrivals is not None:
            shown = np.where(delta.late, 0, predicted)
            owners, times = np.repeat([0, 1], len(delta)), np.tile(delta.times, 2)
            due = arrivals.release(self.waiting, owners, times, shown.ravel())
            by_slot = by_slot.sum(axis=1, keepdims=True)
            by_slot[1:, 0] += due - (1 - arrivals.prompt_share) * shown.sum(axis=1)
        sizes = np.abs(by_slot[[0, 2]]).max(axis=0) / delta.unit / _MEMORY
        newer = np.cumsum(sizes[::-1])[::-1] - sizes
        new = by_slot @ np.exp(-newer)
        self.sums = self.sums * np.exp(-sizes.sum()) + np.append(new, new[[0, 2]] / delta.unit)

    @property
    def clicks(self) -> float:
        return float(np.abs(self.sums[3:]).max())

    def ratios(self) -> tuple[float | None, float | None]:
        """Return raw and calibrated predictions over labels, which are at least half a click."""
        labels, *predicted = self.sums[:3].tolist()
        labels = labels if labels < 0 else max(labels, min(0.5, predicted[1] / 100))
        raw, calibrated = (own / labels if labels and own else np.nan for own in predicted)
        return (raw if np.isfinite(raw) else None, calibrated if np.isfinite(calibrated) else None)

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
            read_floats(record, "sums", 5),
            read_floats(record, "waiting").reshape(2, pending.WIDTH),
            read_floats(record, "snapshots").reshape(-1, 1 + 2 * _PROBES.size),
        )
