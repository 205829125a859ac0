"""A batch in the one form that losses are summed over, whichever form it came in."""

from dataclasses import dataclass

import numpy as np

from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats, Integers

# A prediction of exactly 0 or 1 that is wrong would have an infinite log loss.
LOG_LOSS_CLIP = 1e-7


@dataclass(frozen=True)
class Outcomes:
    """Each is `repeats` independent events with this label and weight, at the score of `rows`."""

    rows: Integers
    labels: Floats
    weights: Floats
    repeats: Floats

    @classmethod
    def of(cls, batch: Observations) -> "Outcomes":
        rows, rate = np.arange(len(batch)), batch.negative_sampling_rate
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        if batch.impressions is not None and batch.clicks is not None:
            return cls(
                np.tile(rows, 2),
                np.repeat([1.0, 0.0], len(batch)),
                np.concatenate([weights, weights / rate]),
                np.concatenate([batch.clicks, batch.impressions - batch.clicks]),
            )
        assert batch.labels is not None
        restored = 1.0 if rate == 1 else batch.labels + (1 - batch.labels) / rate
        return cls(rows, batch.labels / restored, weights * restored, np.ones(len(batch)))

    @property
    def mass(self) -> Floats:
        return self.weights * self.repeats

    def log_losses(self, predictions: Floats) -> Floats:
        clipped = np.clip(predictions[self.rows], LOG_LOSS_CLIP, 1 - LOG_LOSS_CLIP)
        return -(self.labels * np.log(clipped) + (1 - self.labels) * np.log1p(-clipped))

    def squared_errors(self, predictions: Floats) -> Floats:
        return (predictions[self.rows] - self.labels) ** 2
