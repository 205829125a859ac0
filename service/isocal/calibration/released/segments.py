"""The segments' curves of a version that format 1 published. Such a version may stay pinned.

A segment was published as its points, and compared with the overall fit when first wanted. The
numbers here are therefore part of that format, and must not change.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.methods.posterior import (
    MAX_OBSERVATIONS,
    Priors,
    deviation_basis,
    posterior_shares,
)
from isocal.calibration.record import OVERALL, Floats, Record, part, read_floats
from isocal.calibration.scales import SUREST, logit, sigmoid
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
        exposure: Two rows: the model's count of observations, and the same scaled by drift.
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
            offsets = levels + self.drift_during(segment.lifetime)
            modes, log_weights = _PRIORS.fit(basis, offsets, weights, weights * segment.means)
        else:
            modes, log_weights = _fit_normal(basis, weights, (segment.means - levels) / self.scale)
        return np.asarray(self.scale * posterior_shares(log_weights)[0] @ modes)

    def drift_during(self, lifetime: tuple[float, float]) -> float:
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


def _fit_normal(basis: Floats, weights: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Do for real labels what `Priors.fit` does for clicks."""
    scaled = _PRIORS.spreads[:, :, None] * basis
    precisions = (scaled * weights) @ scaled.transpose(0, 2, 1) + np.eye(len(basis))
    slopes = scaled @ (weights * means)
    modes = np.linalg.solve(precisions, slopes[:, :, None])[:, :, 0]
    evidence = ((modes * slopes).sum(axis=1) - np.linalg.slogdet(precisions)[1]) / 2
    return modes * _PRIORS.spreads, _PRIORS.log_chances + evidence


class ReleasedSegments:
    def __init__(self, parts: Mapping[str, Record]) -> None:
        self._parts, self._overall = parts, Curve.from_record(parts[OVERALL])
        stored = part("reference", parts[OVERALL])
        self._reference = Reference.from_record(self._overall, stored) if stored else None
        self._derived: dict[str, Curve] = {}

    @property
    def names(self) -> Collection[str]:
        return self._parts.keys() - {OVERALL}

    def curve(self, segment: str) -> Curve:
        if segment not in self._parts:
            return self._overall
        if segment not in self._derived:
            self._derived[segment] = self._derive(self._parts[segment])
        return self._derived[segment]

    def predict(self, scores: Floats, segments: Categories) -> Floats:
        predictions = self._overall(scores)
        order = np.argsort(segments.codes)
        starts = np.searchsorted(segments.codes[order], range(len(segments.names)))
        for name, rows in zip(segments.names, np.split(order, starts)[1:], strict=True):
            predictions[rows] = self.curve(name)(scores[rows])
        return predictions

    def _derive(self, record: Record) -> Curve:
        # Format 1 did not say what a record is. A segment in `segment_order` had no points.
        if "points" not in record:
            return Curve.from_record(record)
        if (reference := self._reference) is None:
            return self._overall
        evidence = Evidence.from_record(record, reference.elapsed)
        return reference.curve_through(reference.knot_values(evidence))
