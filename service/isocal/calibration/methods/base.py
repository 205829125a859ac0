"""What a method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.methods.points import Noise, Points
from isocal.calibration.record import Floats


class Drift(NamedTuple):
    """At some positions: what to add to the log-odds of all the data for now, and its variance."""

    positions: Floats
    log_odds: Floats
    variances: Floats


@dataclass(frozen=True)
class Problem:
    """One or more points to fit. Only `auto` follows a `drift`."""

    config: ModelConfig
    points: Points
    noise: Noise
    partitions: Partitions
    drift: Drift | None = None


@dataclass(frozen=True)
class Fit:
    """A monotone curve.

    Attributes:
        min_slope: The least slope between knots in rates, which effects keep too.
        variances: That of the curve's log-odds at each point, if the method can tell.
    """

    curve: Curve
    min_slope: float = 0.0
    variances: Floats | None = None

    @classmethod
    def through(cls, points: Points, fitted: Floats, min_slope: float = 0.0) -> "Fit":
        if points.bounded:
            fitted = np.clip(fitted, 0, 1)
        return cls(Curve.compact(points.scores, fitted), min_slope)


@dataclass(frozen=True)
class Method:
    algorithm: str
    fit: Callable[[Problem], Fit]
