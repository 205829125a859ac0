"""A batch in the one form that losses are summed over, whichever form it came in."""

from dataclasses import dataclass

import numpy as np

from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats, Integers


@dataclass(frozen=True)
class Outcomes:
    """Sets of independent events that share a label.

    Attributes:
        rows: Indexes any column of the batch, to give each set's entry.
        mass: The sum of a set's weights. A late click takes back its impression's, so it may be
            negative.
        squared_mass: The sum of their squares.
    """

    rows: Integers | slice
    labels: Floats
    mass: Floats
    squared_mass: Floats

    @classmethod
    def of(cls, batch: Observations) -> "Outcomes":
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        clicks, rate = batch.label_sums, batch.negative_sampling_rate
        if batch.impressions is None and batch.impression_sampling_rate == 1:
            if rate != 1:
                restored = clicks + (1 - clicks) / rate
                clicks, weights = clicks / restored, weights * restored
            return cls(slice(None), clicks, weights, weights**2)
        shown = 1.0 if batch.impressions is None else batch.impressions
        weights = np.concatenate([weights, weights / (rate * batch.impression_sampling_rate)])
        events = np.concatenate([clicks, shown - clicks * batch.impression_sampling_rate])
        rows, labels = np.tile(np.arange(len(batch)), 2), np.repeat([1.0, 0.0], len(batch))
        return cls(rows, labels, weights * events, weights**2 * events)
