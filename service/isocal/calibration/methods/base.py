"""What a method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.methods.points import Noise, Points
from isocal.calibration.record import Floats
from isocal.calibration.sums.drift import Timeline


@dataclass(frozen=True)
class Problem:
    """One or more points to fit. Only a method that `follows_drift` gets a timeline."""

    config: ModelConfig
    points: Points
    noise: Noise
    partitions: Partitions
    timeline: Timeline | None


@dataclass(frozen=True)
class Fit:
    """A monotone curve.

    Attributes:
        fitted: The fit at each point to all the data, which is the curve unless that follows drift.
        min_slope: The least slope between knots, which the segments' curves keep too.
        exposure: Two rows: the model's count of observations, and the same count with each scaled
            by the drift in the odds at its time. Empty if the curve does not follow drift.
    """

    curve: Curve
    fitted: Floats
    min_slope: float = 0.0
    exposure: Floats = field(default_factory=lambda: np.empty((2, 0)))

    @classmethod
    def through(cls, points: Points, fitted: Floats, min_slope: float = 0.0) -> "Fit":
        if points.bounded:
            fitted = np.clip(fitted, 0, 1)
        return cls(Curve.compact(points.scores, fitted), fitted, min_slope)


@dataclass(frozen=True)
class Method:
    algorithm: str
    fit: Callable[[Problem], Fit]
    follows_drift: bool = False
