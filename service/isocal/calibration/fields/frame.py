"""The scale on which effects are measured: a curve's log-odds, their centre and their spread."""

import math
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.methods.points import Noise, Points
from isocal.calibration.record import Floats, Record, read_floats
from isocal.calibration.scales import logit, sigmoid

# An effect is linear between these nodes, in spreads from the centre, and constant beyond them.
NODES = np.linspace(-3.0, 3.0, 9)
_SUREST_RATE = 1e-9
_LEAST_SPREAD = 0.1  # A flat curve still needs a scale.
# Real labels are read as rates near a half, where log-odds are nearly linear. The rates from 0 to 1
# then span this many standard deviations of the labels.
_LABEL_SPAN = 16.0


@dataclass(frozen=True)
class Link:
    """Labels as rates: `(label - low) / span`. For probabilities, they are rates already."""

    low: float = 0.0
    span: float = 1.0

    @classmethod
    def of(cls, points: Points, noise: Noise, last: "Link | None") -> "Link":
        """Keep the `last` link while it suits the labels, since effects are stored on its scale."""
        if points.bounded:
            return cls()
        mean = float(np.average(points.means, weights=points.weights))
        span = _LABEL_SPAN * max(math.sqrt(noise.label_variance), 1e-6 * abs(mean), 1e-50)
        suits = last and 0.5 < span / last.span < 2 and abs(last.rates(mean) - 0.5) < 0.1
        return last if last and suits else cls(mean - span / 2, span)

    def rates(self, labels: float) -> float:
        return (labels - self.low) / self.span

    def log_odds(self, predictions: Floats) -> Floats:
        return logit(((predictions - self.low) / self.span).clip(_SUREST_RATE, 1 - _SUREST_RATE))

    def log_odds_of(self, curve: Curve, scores: Floats) -> Floats:
        if curve.output_scale == "logit":
            return Curve(curve.x, curve.y, curve.input_scale)(scores)
        return self.log_odds(curve(scores))


@dataclass(frozen=True)
class Frame:
    """Where a curve's log-odds lie, giving each point its share of the information.

    Attributes:
        unit: The weight that is worth one observation of a rate.
    """

    link: Link
    centre: float
    spread: float
    unit: float

    @classmethod
    def of(cls, curve: Curve, points: Points, noise: Noise, link: Link) -> Self:
        log_odds = link.log_odds_of(curve, points.scores)
        shares = points.weights / points.weights.sum() * sigmoid(log_odds) * sigmoid(-log_odds)
        shares = (shares + 1e-300) / (shares + 1e-300).sum()
        centre = float(shares @ log_odds)
        spread = math.sqrt(shares @ (log_odds - centre) ** 2)
        # A rate near a half has a variance of a quarter.
        unit = noise.dispersion if points.bounded else 4 * noise.variance / link.span**2
        least_spread = _LEAST_SPREAD if points.bounded else _LEAST_SPREAD / 10
        return cls(link, centre, max(spread, least_spread), max(unit, 1e-100))

    def places(self, log_odds: Floats) -> Floats:
        """Return where log-odds lie among the nodes: from 0 at the first to 8 at the last."""
        spreads = ((log_odds - self.centre) / self.spread).clip(NODES[0], NODES[-1])
        return np.asarray((spreads - NODES[0]) / (NODES[1] - NODES[0]))

    def to_record(self) -> Record:
        return {"frame": np.array([*astuple(self.link), self.centre, self.spread, self.unit])}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        low, span, centre, spread, unit = read_floats(record, "frame", 5).tolist()
        if min(span, spread, unit) <= 0:
            raise ValueError("the stored frame is inconsistent")
        return cls(Link(low, span), centre, spread, unit)
