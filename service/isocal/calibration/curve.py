"""A curve: the published map from scores to predictions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from isocal.calibration.record import Floats, Record, read_floats, read_integers
from isocal_solvers._jit import kernel

Scale = Literal["identity", "logit"]
_SCALES: tuple[Scale, ...] = ("identity", "logit")

RULE = (
    "u = ln(score / (1 - score)) if input_scale is 'logit', else score; "
    "v = the linear interpolation of the knots (x, y) at u, constant beyond the ends; "
    "prediction = 1 / (1 + exp(-v)) if output_scale is 'logit', else v"
)


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear interpolation between knots, constant beyond them. Call it on scores.

    Attributes:
        x: The knots' scores, strictly increasing.
        y: The knots' predictions.
        input_scale: "logit" if `x` holds the log-odds of the scores.
        output_scale: "logit" if `y` holds the log-odds of the predictions.
    """

    x: Floats
    y: Floats
    input_scale: Scale = "identity"
    output_scale: Scale = "identity"

    def __post_init__(self) -> None:
        for name in ("x", "y"):
            knots = np.array(getattr(self, name), dtype=np.float64)
            if knots.ndim != 1 or not knots.size or not np.isfinite(knots).all():
                raise ValueError(f"a curve's {name} must be a list of one or more finite numbers")
            knots.flags.writeable = False
            object.__setattr__(self, name, knots)
        if self.x.size != self.y.size or not (self.x[1:] > self.x[:-1]).all():
            raise ValueError("a curve's x must be strictly increasing, and as long as its y")
        if self.input_scale not in _SCALES or self.output_scale not in _SCALES:
            raise ValueError(f"a curve's scales must be among {_SCALES}")

    def __call__(self, scores: ArrayLike) -> Floats:
        """Predict. The result has the shape of `scores`, and NaN or a mask gives NaN."""
        values = as_scores(scores)
        logit_in, logit_out = self.input_scale == "logit", self.output_scale == "logit"
        _predict_in_place(values.ravel(), self.x, self.y, logit_in, logit_out)
        return values

    def __reduce__(self) -> tuple[type[Self], tuple[Floats, Floats, Scale, Scale]]:
        return type(self), (self.x, self.y, self.input_scale, self.output_scale)

    @classmethod
    def compact(
        cls, x: Floats, y: Floats, input_scale: Scale = "identity", output_scale: Scale = "identity"
    ) -> Self:
        """Make a curve without the knots that lie inside a flat run."""
        keep = np.ones(x.size, dtype=np.bool_)
        keep[1:-1] = (y[1:-1] != y[:-2]) | (y[1:-1] != y[2:])
        return cls(x[keep], y[keep], input_scale, output_scale)

    def to_dict(self) -> dict[str, Any]:
        return {
            "x": self.x.tolist(),
            "y": self.y.tolist(),
            "input_scale": self.input_scale,
            "output_scale": self.output_scale,
            "interpolation": "linear",
            "extrapolation": "clip",
            "rule": RULE,
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        return cls(fields["x"], fields["y"], fields["input_scale"], fields["output_scale"])

    def to_record(self) -> Record:
        """Store `x`, `y`, and `scales`: input then output, 0 for identity and 1 for logit."""
        scales = [_SCALES.index(self.input_scale), _SCALES.index(self.output_scale)]
        return {"x": self.x, "y": self.y, "scales": np.array(scales, dtype=np.int64)}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        scale_of = dict(enumerate(_SCALES))
        scale_in, scale_out = (
            scale_of[code] for code in read_integers(record, "scales", 2).tolist()
        )
        return cls(read_floats(record, "x"), read_floats(record, "y"), scale_in, scale_out)


def as_scores(scores: ArrayLike) -> Floats:
    """A copy, with no checks. What lies under a mask is no score, and becomes NaN."""
    values = np.array(scores, dtype=np.float64, order="C")
    if type(scores) is not np.ndarray and isinstance(scores, np.ma.MaskedArray):
        values[np.ma.getmaskarray(scores)] = np.nan
    return values


@kernel
def _predict_in_place(
    values: Floats, x: Floats, y: Floats, logit_in: bool, logit_out: bool
) -> None:
    last = x.size - 1
    for row in range(values.size):
        at = values[row]
        if math.isnan(at):
            continue
        if logit_in:
            at = -math.inf if at <= 0 else math.inf if at >= 1 else math.log(at / (1 - at))
        if at <= x[0]:
            value = y[0]
        elif at >= x[last]:
            value = y[last]
        else:
            left, span = 0, last
            while span > 1:
                half = span >> 1
                left += half * (x[left + half] <= at)
                span -= half
            # A share of the gap cannot overflow between close knots, as a slope can.
            share = (at - x[left]) / (x[left + 1] - x[left])
            start, end = y[left], y[left + 1]
            value = start + share * (end - start)
            if (value > end) == (end > start):  # Rounding must not carry it past the next knot.
                value = end
        values[row] = 1 / (1 + math.exp(-value)) if logit_out else value
