"""The overall curve as effects move it. For any values, the result is a curve on the same knots.

At a knot whose log-odds are z, with c and s the frame's centre and spread:

    u = z + max(tilt / s, LEAST_SLOPE - 1) * clip(z - c, -3 s, 3 s)
    v = u + clip(level, -MOST_SHIFT, MOST_SHIFT) + the segment's effect at (u - c) / s

Each line keeps order, so the result is monotone. The knot's value is v where the curve is in
log-odds. Otherwise it is low + span * sigmoid(v) + the knot's carry, clipped to `bounds`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.fields.frame import NODES, Frame, Link
from isocal.calibration.methods.base import Fit
from isocal.calibration.record import Floats, Integers, Record, read_floats
from isocal.calibration.scales import sigmoid
from isocal_solvers._jit import kernel

LEAST_SLOPE = 0.02  # Effects may flatten the curve to this share of its slope.
MOST_SHIFT = 6.0  # So that no sum of effects can make a prediction 0 or 1.
_REACH, _STEP = float(NODES[-1]), float(NODES[1] - NODES[0])
# A row of totals: the sums over a prediction's values. KNOWN counts those that have an effect.
VARIANCE, LEVEL, TILT, KNOWN = range(4)
_CENTRE, _SPREAD, _LOW, _SPAN, _LEAST, _MOST, _LOGIT_IN, _LOGIT_OUT = range(8)


@dataclass(frozen=True, eq=False)
class Backbone:
    """A curve, ready to be moved.

    Attributes:
        x, log_odds: The curve's knots, with more where effects may bend it.
        carry: What of each knot's value effects do not move, such as a least slope.
        level, tilt: Added to those of every prediction that has a known value.
        bounded: Whether predictions are probabilities.
    """

    curve: Curve
    frame: Frame
    x: Floats
    log_odds: Floats
    carry: Floats
    level: float
    tilt: float
    bounded: bool

    @classmethod
    def of(cls, fit: Fit, frame: Frame, offset: tuple[float, float], *, bounded: bool) -> Self:
        curve, link = fit.curve, frame.link
        sign = 1 if curve.y[-1] >= curve.y[0] else -1
        bends = frame.centre + frame.spread * np.linspace(NODES[0], NODES[-1], 2 * NODES.size - 1)
        in_logits = curve.output_scale == "logit"
        bends = bends if in_logits else link.low + link.span * sigmoid(bends)
        extra = np.interp(sign * bends, sign * curve.y, curve.x)
        # A knot that differs from another by rounding alone would make a step of no height.
        nearest = curve.x[np.searchsorted(curve.x[:-1] / 2 + curve.x[1:] / 2, extra)]
        x = np.union1d(curve.x, extra[~np.isclose(extra, nearest, rtol=1e-6, atol=1e-300)])
        y = Curve(curve.x, curve.y)(x)
        if in_logits:
            return cls(curve, frame, x, y, 0 * y, *offset, bounded)
        middle = x[np.abs(link.log_odds(y) - frame.centre).argmin()]
        log_odds = link.log_odds(y - sign * fit.min_slope * (x - middle))
        log_odds = sign * np.maximum.accumulate(sign * log_odds)
        carry = y - (link.low + link.span * sigmoid(log_odds))
        carry[np.abs(carry) < 1e-12 * (link.span + abs(link.low))] = 0
        return cls(curve, frame, x, log_odds, carry, *offset, bounded)

    @property
    def bounds(self) -> tuple[float, float]:
        return (0.0, 1.0) if self.bounded else (-math.inf, math.inf)

    @cached_property
    def _settings(self) -> Floats:
        frame, curve = self.frame, self.curve
        scales = [curve.input_scale == "logit", curve.output_scale == "logit"]
        return np.array(
            [frame.centre, frame.spread, frame.link.low, frame.link.span, *self.bounds, *scales]
        )

    def monotone(self, nodes: Floats) -> Floats:
        """Limit segments' effects, outward from the centre, so that they keep order."""
        ramp = (1 - LEAST_SLOPE) * self.frame.spread * NODES
        moved, middle = nodes.clip(-MOST_SHIFT, MOST_SHIFT) + ramp, NODES.size // 2
        moved[:, middle:] = np.maximum.accumulate(moved[:, middle:], axis=1)
        moved[:, middle::-1] = np.minimum.accumulate(moved[:, middle::-1], axis=1)
        return np.asarray(moved - ramp)

    def curve_for(self, totals: Floats, nodes: Floats) -> Curve:
        """Return the curve for one row of totals, and one segment's effects at the nodes."""
        y = np.empty(self.x.size)
        level, tilt = totals[LEVEL] + self.level, totals[TILT] + self.tilt
        _move_knots(self.log_odds, self.carry, self._settings, level, tilt, nodes, y)
        return Curve.compact(self.x, y, self.curve.input_scale, self.curve.output_scale)

    def predict(self, scores: Floats, totals: Floats, segments: Integers, nodes: Floats) -> Floats:
        """`segments` holds each score's row of `nodes`, whose last row is of zeros."""
        values = np.array(scores, dtype=np.float64)
        knots = (self.x, self.log_odds, self.carry, self._settings, self.level, self.tilt)
        if _predict_in_place(*knots, totals, segments, nodes, values):
            np.copyto(values, self.curve(scores), where=totals[:, KNOWN] == 0)
        return values

    def to_record(self) -> Record:
        return {
            "knots": np.concatenate([self.x, self.log_odds, self.carry]),
            "offset": np.array([self.level, self.tilt, self.bounded], dtype=np.float64),
            **self.frame.to_record(),
        }

    @classmethod
    def from_record(cls, curve: Curve, record: Record) -> Self:
        x, log_odds, carry = read_floats(record, "knots").reshape(3, -1)
        level, tilt, bounded = read_floats(record, "offset", 3).tolist()
        if not x.size or not (x[1:] > x[:-1]).all():
            raise ValueError("the stored knots for effects are inconsistent")
        return cls(curve, Frame.from_record(record), x, log_odds, carry, level, tilt, bool(bounded))


def warm_up() -> None:
    """Compile or load the kernels of a curve and its effects."""
    line = np.array([0.1, 0.9])
    backbone = Backbone.of(Fit(Curve(line, line)), Frame(Link(), 0, 1, 1), (0.0, 0.0), bounded=True)
    totals, nodes = np.ones((2, KNOWN + 1)), np.zeros((1, NODES.size))
    slots = np.zeros(2, dtype=np.int64)
    add_effects(totals, totals.copy(), slots)
    backbone.curve(line)
    backbone.predict(line, totals, slots, nodes)
    backbone.curve_for(totals[0], nodes[0])


@kernel
def add_effects(totals: Floats, effects: Floats, slots: Integers) -> None:
    """`totals += effects[slots]`, in half the time for a bid's few rows."""
    if slots.size != len(totals):
        raise ValueError("a field must have a value for each score")
    for row in range(slots.size):
        for column in range(KNOWN + 1):
            totals[row, column] += effects[slots[row], column]


@kernel
def _moved(
    log_odds: float, carry: float, settings: Floats, level: float, tilt: float, nodes: Floats
) -> float:
    centre, spread = settings[_CENTRE], settings[_SPREAD]
    distance = min(max(log_odds - centre, -_REACH * spread), _REACH * spread)
    moved = log_odds + max(tilt / spread, LEAST_SLOPE - 1) * distance
    place = (min(max((moved - centre) / spread, -_REACH), _REACH) + _REACH) / _STEP
    below = min(int(place), nodes.size - 2)
    moved += nodes[below] + (place - below) * (nodes[below + 1] - nodes[below])
    moved += min(max(level, -MOST_SHIFT), MOST_SHIFT)
    if settings[_LOGIT_OUT]:
        return float(moved)
    value = settings[_LOW] + settings[_SPAN] / (1 + math.exp(-moved)) + carry
    return float(min(max(value, settings[_LEAST]), settings[_MOST]))


@kernel
def _move_knots(
    log_odds: Floats,
    carry: Floats,
    settings: Floats,
    level: float,
    tilt: float,
    nodes: Floats,
    y: Floats,
) -> None:
    for knot in range(y.size):
        y[knot] = _moved(log_odds[knot], carry[knot], settings, level, tilt, nodes)


@kernel
def _predict_in_place(
    x: Floats,
    log_odds: Floats,
    carry: Floats,
    settings: Floats,
    common_level: float,
    common_tilt: float,
    totals: Floats,
    segments: Integers,
    nodes: Floats,
    values: Floats,
) -> int:
    """For each score with a known value, move its two knots and interpolate as `Curve` does.

    Return how many scores are left as they were.
    """
    last, skipped = x.size - 1, 0
    for row in range(values.size):
        at = values[row]
        if not totals[row, KNOWN] or math.isnan(at):
            skipped += 1
            continue
        if settings[_LOGIT_IN]:
            at = -math.inf if at <= 0 else math.inf if at >= 1 else math.log(at / (1 - at))
        left, span = 0, last + 1
        while span > 1:
            half = span >> 1
            left += half * (x[left + half] <= at)
            span -= half
        level, tilt = totals[row, LEVEL] + common_level, totals[row, TILT] + common_tilt
        own = nodes[segments[row]]
        value = start = _moved(log_odds[left], carry[left], settings, level, tilt, own)
        if x[0] < at < x[last]:
            end = _moved(log_odds[left + 1], carry[left + 1], settings, level, tilt, own)
            value = start + (at - x[left]) / (x[left + 1] - x[left]) * (end - start)
            if (value > end) == (end > start):
                value = end
        values[row] = 1 / (1 + math.exp(-value)) if settings[_LOGIT_OUT] else value
    return skipped
