"""Intervals for the true rate: normal in log-odds, from the curve's variance and the effects'."""

import math
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.fields.frame import Frame, Link
from isocal.calibration.methods.base import Fit
from isocal.calibration.methods.points import Points
from isocal.calibration.record import Floats, Record, nest, part, read_floats
from isocal.calibration.scales import mid_ranks, normal_scores, sigmoid

_PRIOR_VARIANCE = 1.2**2  # That of `auto`'s usual prior on the level.
_RANKS = sigmoid(np.linspace(-7, 7, 25))
_CHERNOFF = 0.66  # An isotonic fit's variance is this times (slope / information) ** (2 / 3).


def check_level(level: object, name: str = "level") -> float:
    if isinstance(level, Real) and 0 < float(level) < 1:
        return float(level)
    raise InvalidInputError(name, f"must be above 0 and below 1, such as 0.9, got {level!r:.40}")


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How sure the overall curve is.

    Attributes:
        variances: A map from scores to the variance of the overall curve's log-odds.
        surest: The log-odds beyond which the data can say nothing, low and high. A step with no
            clicks predicts 0, but its interval must reach above that.
    """

    variances: Curve
    link: Link
    surest: tuple[float, float] = (-700.0, 700.0)

    @classmethod
    def before_data(cls) -> Self:
        return cls(Curve(np.zeros(1), np.full(1, _PRIOR_VARIANCE)), Link())

    @classmethod
    def of(cls, fit: Fit, points: Points, frame: Frame) -> Self:
        log_odds = frame.link.log_odds_of(fit.curve, points.scores)
        counts = points.weights / frame.unit
        information = counts * sigmoid(log_odds) * sigmoid(-log_odds) + 1e-100
        ranks, variances = mid_ranks(information).clip(1e-6, 1 - 1e-6), fit.variances
        surest = (-700.0, 700.0)
        if variances is None:
            spreads, total = normal_scores(ranks), information.sum()
            nearby = total * np.exp(-(spreads**2) / 2) / math.sqrt(2 * math.pi)
            variances = _CHERNOFF * (frame.spread / nearby) ** (2 / 3) + (1 + spreads**2) / total
            low, high = (counts @ (side * log_odds > 20) for side in (-1, 1))
            surest = (-math.log1p(low) if low else -700.0, math.log1p(high) if high else 700.0)
        knots = np.unique(np.searchsorted(ranks, _RANKS).clip(0, len(points) - 1))
        return cls(
            Curve(points.scores[knots], variances[knots].clip(0, _PRIOR_VARIANCE)),
            frame.link,
            surest,
        )

    def interval(
        self, scores: Floats, predictions: Floats, variances: Floats | float, level: float
    ) -> tuple[Floats, Floats]:
        """Return the ends, given the predictions and the `variances` of their effects."""
        link = self.link
        log_odds = link.log_odds(predictions).clip(*self.surest)
        variances = variances + self.variances(scores)
        margin = -NormalDist().inv_cdf((1 - level) / 2) * np.sqrt(variances)
        # A prediction is the rate's mean, which for rare clicks lies above its median.
        skew = np.clip(variances * (sigmoid(log_odds) - 0.5), -margin / 2, margin / 2)
        lower, upper = (
            link.low + link.span * sigmoid(log_odds + skew + m) for m in (-margin, margin)
        )
        return np.minimum(lower, predictions), np.maximum(upper, predictions)

    def to_record(self) -> Record:
        scale = np.array([self.link.low, self.link.span, *self.surest])
        return {**nest("variances", self.variances.to_record()), "scale": scale}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        low, span, least, most = read_floats(record, "scale", 4).tolist()
        return cls(Curve.from_record(part("variances", record)), Link(low, span), (least, most))
