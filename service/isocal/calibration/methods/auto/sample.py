"""The data as `auto` sees them: counts of observations along the log-odds of the score."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from isocal.calibration.methods.base import Problem
from isocal.calibration.methods.posterior import MAX_OBSERVATIONS
from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import MAX_LOG_ODDS, position, squash
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.grid import Grid, position_keys

_EDGE = float(squash(np.array([MAX_LOG_ODDS]))[0])
_FRAME = np.concatenate([[-_EDGE], np.arange(-24.0, 25.0), [_EDGE]])


@dataclass(frozen=True, eq=False)
class Sample:
    """Cells on the log-odds grid, and the knots at which every candidate is evaluated.

    Attributes:
        keys: Each cell's key in the model's own grid.
        positions, weights, labels: Each cell's place, observations and sum of labels.
        knots: The cells' positions, and beyond them a frame that spans every possible score.
        rows: Where the cells are among the knots.
        knot_keys: Each knot's key on the log-odds grid.
        point_positions: The position of each of the problem's points.
        centre, spread: Those of the positions.
    """

    keys: Integers
    positions: Floats
    weights: Floats
    labels: Floats
    knots: Floats
    rows: slice
    knot_keys: Integers
    point_positions: Floats
    centre: float
    spread: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        points = problem.points
        point_positions = position(points.scores, problem.config.score_type)
        slots = Grid("logit").resolution.group(position_keys(point_positions)).slots
        unit = max(problem.noise.dispersion, points.weights.sum() / MAX_OBSERVATIONS)
        counts = np.maximum(points.weights / unit, 1e-100)
        means = points.means if problem.config.increasing else 1 - points.means
        weights, labels, moments = sum_by(
            slots, [counts, counts * means, counts * point_positions], 0
        )
        # The nudge keeps apart two means that meet at the edge between their cells.
        positions = moments / weights + 1e-12 * np.arange(weights.size)

        below, above = _FRAME[positions[0] - 0.1 > _FRAME], _FRAME[positions[-1] + 0.1 < _FRAME]
        knots = np.concatenate([below, positions, above])
        centre, spread = _centre_and_spread(positions, weights, labels)
        return cls(
            keys=points.keys[np.diff(slots, prepend=-1) > 0],
            positions=positions,
            weights=weights,
            labels=labels,
            knots=knots,
            rows=slice(below.size, below.size + positions.size),
            knot_keys=position_keys(knots),
            point_positions=point_positions,
            centre=centre,
            spread=spread,
        )

    def standardize(self, positions: Floats) -> Floats:
        return (positions - self.centre) / self.spread


def warp(standardized: Floats) -> Floats:
    """Map into (0, 1), with most of the room where the data are."""
    return np.asarray(0.5 + np.arctan(standardized / 2) / np.pi)


def log_likelihood(log_odds: Floats, weights: Floats, labels: Floats) -> float:
    return float(labels @ log_odds - weights @ np.logaddexp(0, log_odds))


def _centre_and_spread(positions: Floats, weights: Floats, labels: Floats) -> tuple[float, float]:
    """Give clicks and misses an equal say, since it is the rarer of them that carries the news."""
    misses = np.maximum(weights - labels, 0)
    shares = labels / (labels.sum() + 1) + misses / (misses.sum() + 1)
    shares /= shares.sum()
    centre = float(shares @ positions)
    # Outliers sway the mean deviation less than the standard one, which is 1.25 times it if normal.
    return centre, max(1.25 * float(shares @ np.abs(positions - centre)), 0.01)
