"""A segment's curve: the overall curve, plus as much of a difference as its data support.

A segment is published as its data, and compared with the overall fit when its curve is first
wanted. So it follows the overall curve with no refit, however long ago it last changed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from isocal.calibration.config import ScoreType
from isocal.calibration.curve import Curve
from isocal.calibration.methods.base import Fit, Problem
from isocal.calibration.methods.points import Points
from isocal.calibration.methods.posterior import (
    MAX_OBSERVATIONS,
    Priors,
    deviation_basis,
    posterior_shares,
)
from isocal.calibration.record import Floats, Record, read_floats
from isocal.calibration.scales import SUREST, logit, mid_ranks, position, sigmoid, squash, unsquash
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.grid import LOG_ODDS_BITS, Grid, Resolution
from isocal_solvers import isotonic

_WAVES = 9
_TINY_RATE = 1e-9


def _prior(
    chance: float, level: float, stretch: float = 0.0, tilt: float = 0.0, waves: float = 0.0
) -> tuple[float, Floats, Floats]:
    """Give the spreads of a segment's difference: in log-odds, or in spreads of real labels."""
    spreads = np.array([level, stretch, tilt, *(waves / np.arange(1, _WAVES + 1))])
    return chance, np.zeros(spreads.size), spreads


_PRIORS = Priors.of(
    [
        _prior(0.3, 0.1),
        _prior(0.25, 0.5),
        _prior(0.3, 0.5, 0.15, 0.1),
        _prior(0.1, 0.6, 0.3, 0.2, 0.15),
        _prior(0.05, 2.0, 1.0, 0.7, 0.6),
    ]
)


def add_to_segment(cells: Cells, new: Cells) -> Cells:
    """Fold the model's cells into a segment's, which are coarser and never exact."""
    if new.grid != cells.grid:
        new = Cells(cells.grid, cells.grid.keys(new.mean_scores()), new.sums)
    return cells.merged(new, _resolution(cells.grid))


def _resolution(grid: Grid) -> Resolution:
    """A cell spans an eighth of a unit of log-odds or more. Many real cells go to scores near 0."""
    return Resolution(128, min_shift=LOG_ODDS_BITS - 3) if grid.by_log_odds else Resolution(256)


@dataclass(frozen=True, eq=False)
class Evidence:
    """A segment's points.

    Attributes:
        lifetime: The model's count of observations before the segment's first and after its last.
        elapsed: The clock's reading to which the weights are decayed.
    """

    positions: Floats
    weights: Floats
    means: Floats
    lifetime: tuple[float, float]
    elapsed: float

    @classmethod
    def of(
        cls, cells: Cells, lifetime: tuple[float, float], elapsed: float, *, bounded: bool
    ) -> Self:
        points = Points.of(cells, bounded=bounded)
        positions = position(points.scores, cells.grid.score_type)
        return cls(positions, points.weights, points.means, lifetime, elapsed)

    def to_record(self) -> Record:
        return {
            "points": np.concatenate([self.positions, self.weights, self.means]),
            "times": np.array([*self.lifetime, self.elapsed]),
        }

    @classmethod
    def from_record(cls, record: Record, now: float) -> Self:
        positions, weights, means = read_floats(record, "points").reshape(3, -1)
        first, last, elapsed = read_floats(record, "times", 3).tolist()
        weights = np.maximum(weights, 0) * 2.0 ** min(elapsed - now, 0)
        return cls(positions, weights, means, (first, last), now)


@dataclass(frozen=True, eq=False)
class Reference:
    """What a segment's points are compared with, and the knots that its curve gets.

    Attributes:
        cells: Three rows for the overall cells, made as coarse as a segment's: their positions, the
            fit to all the data (in log-odds if `bounded`), and their ranks by information.
        knots: Two rows: the knots in the curve's own scale, and their positions.
        exposure: As in `Fit`.
        unit: The weight of one observation; for real labels, times the variance of the noise.
        scale: The size of a large difference: 1 in log-odds, or the spread of real labels.
        elapsed: The model's clock.
    """

    curve: Curve
    cells: Floats
    knots: Floats
    exposure: Floats
    unit: float
    scale: float
    min_slope: float
    elapsed: float
    increasing: bool
    bounded: bool

    @classmethod
    def of(cls, problem: Problem, fit: Fit, elapsed: float) -> Self:
        config, points, noise = problem.config, problem.points, problem.noise
        weights, scores, levels = _coarse_fit(Grid(config.score_type), points, fit.fitted)
        if points.bounded:
            rates = levels.clip(_TINY_RATE, 1 - _TINY_RATE)
            weights, levels = weights * rates * (1 - rates), logit(rates)
        return cls(
            curve=fit.curve,
            cells=np.array([position(scores, config.score_type), levels, mid_ranks(weights)]),
            knots=_knots(fit.curve, scores, config.score_type),
            exposure=fit.exposure,
            unit=noise.dispersion if points.bounded else max(noise.variance, 1e-100),
            scale=1.0 if points.bounded else max(math.sqrt(noise.label_variance), 1e-50),
            min_slope=fit.min_slope,
            elapsed=elapsed,
            increasing=config.increasing,
            bounded=points.bounded,
        )

    def knot_values(self, segment: Evidence) -> Floats:
        """Return the segment's curve at the knots."""
        overall, ramp, shares, basis = self._at_knots
        if not segment.weights.any():
            return overall
        difference = self._difference(segment) @ basis
        in_rates = self.bounded and self.curve.output_scale == "identity"
        values = sigmoid(logit(overall) + difference) if in_rates else overall + difference
        if self.curve.output_scale == "logit":
            values = values.clip(-SUREST, SUREST)
        steps = np.diff(values - ramp)
        if (steps < 0 if self.increasing else steps > 0).any():
            values = isotonic(values - ramp, shares, increasing=self.increasing).fitted + ramp
        return values.clip(0, 1) if in_rates else values

    def curve_through(self, values: Floats) -> Curve:
        return Curve.compact(self.knots[0], values, self.curve.input_scale, self.curve.output_scale)

    def _difference(self, segment: Evidence) -> Floats:
        """Return the coefficients of the basis, averaged over the priors."""
        levels, basis = self._at(segment.positions)
        most = MAX_OBSERVATIONS / max(segment.weights.sum(), 1e-200)
        weights = segment.weights * min(self.scale**2 / self.unit, most)
        if self.bounded:
            offsets, means = levels + self._drift_during(segment.lifetime), segment.means
        else:
            offsets, means = 0 * levels, (segment.means - levels) / self.scale
        modes, log_weights = _PRIORS.fit(
            basis, offsets, weights, weights * means, logistic=self.bounded
        )
        return np.asarray(self.scale * posterior_shares(log_weights)[0] @ modes)

    def _drift_during(self, lifetime: tuple[float, float]) -> float:
        """The overall curve has this part of a young or past segment's difference already."""
        if not self.exposure.size:
            return 0.0
        before, after = np.interp(lifetime, self.exposure[0], self.exposure[1]).tolist()
        return math.log((after - before) / (lifetime[1] - lifetime[0])) if after > before else 0.0

    def _at(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the overall fit, and the basis: level, a stretch of that fit, tilt and waves."""
        nodes, node_levels, node_ranks = self.cells
        levels = np.interp(positions, nodes, node_levels)
        basis = deviation_basis(np.interp(positions, nodes, node_ranks), _WAVES)
        stretch = (levels - np.interp(0.5, node_ranks, node_levels)) / self.scale
        return levels, np.concatenate([basis[:1], [stretch.clip(-6, 6)], basis[1:]])

    @cached_property
    def _at_knots(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The overall curve, the least rise so far, the nearby information, and the basis."""
        x, positions = self.knots
        ramp = self.min_slope * (x - x[0]) * (1 if self.increasing else -1)
        ranks = np.pad(np.interp(positions, self.cells[0], self.cells[2]), 1, mode="edge")
        shares = ranks[2:] - ranks[:-2] + 1e-9
        return np.interp(x, self.curve.x, self.curve.y), ramp, shares, self._at(positions)[1]

    def to_record(self) -> Record:
        settings = [self.unit, self.scale, self.min_slope, self.elapsed]
        return {
            "cells": self.cells.ravel(),
            "knots": self.knots.ravel(),
            "exposure": self.exposure.ravel(),
            "settings": np.array([*settings, self.increasing, self.bounded], dtype=np.float64),
        }

    @classmethod
    def from_record(cls, curve: Curve, record: Record) -> Self:
        cells = read_floats(record, "cells").reshape(3, -1)
        knots = read_floats(record, "knots").reshape(2, -1)
        exposure = read_floats(record, "exposure").reshape(2, -1)
        unit, scale, min_slope, elapsed, *flags = read_floats(record, "settings", 6).tolist()
        if not (cells.size and knots.size and unit > 0 and scale > 0):
            raise ValueError("the stored reference for segments is inconsistent")
        return cls(
            curve, cells, knots, exposure, unit, scale, min_slope, elapsed, *map(bool, flags)
        )


def _coarse_fit(grid: Grid, points: Points, fitted: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the weight, mean score and mean fit of cells as coarse as a segment's."""
    groups = _resolution(grid).group(grid.keys(points.scores)).slots
    weights, scores, levels = points.sums(groups, points.scores, fitted)
    return weights, scores / weights, levels / weights


def _knots(curve: Curve, scores: Floats, score_type: ScoreType) -> Floats:
    """Add knots at `scores` to the curve's own, and return them with their positions."""
    in_scores = curve.input_scale == "identity"
    extra = scores if in_scores else unsquash(position(scores, score_type))
    extra = extra.clip(curve.x[0], curve.x[-1])
    # A knot that differs from one of the curve's by rounding alone would make a step of no height.
    nearest = curve.x[np.searchsorted(curve.x[:-1] / 2 + curve.x[1:] / 2, extra)]
    x = np.union1d(curve.x, extra[~np.isclose(extra, nearest, rtol=1e-9, atol=0)])
    return np.array([x, position(x, score_type) if in_scores else squash(x)])
