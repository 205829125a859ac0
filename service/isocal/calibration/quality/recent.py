"""How the last few hundred clicks compare with their predictions, held or not."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.methods.points import Points
from isocal.calibration.record import Floats, Integers, Record, read_floats
from isocal.calibration.scales import mid_ranks
from isocal.calibration.sums.delta import Delta
from isocal.calibration.timing import pending
from isocal.calibration.timing.pending import Arrivals
from isocal_solvers._jit import kernel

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
        sums, slots = np.vstack([delta.labels, predicted]), delta.slots.copy()
        if arrivals is not None:
            shown = np.where(delta.late, 0, predicted)
            owners, times = np.repeat([0, 1], len(delta)), np.tile(delta.times, 2)
            due = arrivals.release(self.waiting, owners, times, shown.ravel())
            sums[1:, 0] += due - (1 - arrivals.prompt_share) * shown.sum(axis=1)
            slots[:] = 0
        _fade_in(self.sums, np.ascontiguousarray(sums), slots, delta.unit)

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


@kernel
def _fade_in(sums: Floats, cells: Floats, slots: Integers, unit: float) -> None:
    """Add cells a slot at a time. What came before a slot fades by that slot's clicks."""
    labels = raw = calibrated = 0.0
    for cell in range(slots.size):
        labels, raw = labels + cells[0, cell], raw + cells[1, cell]
        calibrated += cells[2, cell]
        if cell + 1 == slots.size or slots[cell + 1] != slots[cell]:
            kept = math.exp(-max(abs(labels), abs(calibrated)) / unit / _MEMORY)
            for index, own in enumerate(
                (labels, raw, calibrated, labels / unit, calibrated / unit)
            ):
                sums[index] = kept * sums[index] + own
            labels = raw = calibrated = 0.0
