"""A checked batch of observations."""

import hashlib
import json
import reprlib
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, cast

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.checks import (
    Segments,
    check_scores,
    number_column,
    require_range,
    score_column,
    segment_column,
    timestamp_column,
)
from isocal.calibration.record import Floats, Integers

__all__ = ["Observations", "Segments", "score_column", "segment_column"]

# Far above real use, and so far below the largest float that no sum of products can overflow.
MAX_LABEL = 1e50
MAX_WEIGHT = 1e30
MAX_COUNT = 1e12
MIN_SAMPLING_RATE = 1e-12

_NUMBER_COLUMNS = ("scores", "labels", "impressions", "clicks", "weights", "timestamps")


@dataclass(frozen=True, eq=False)
class Observations:
    """Scores with either labels, or impressions and clicks. Make one with `from_columns`."""

    scores: Floats
    labels: Floats | None = None
    impressions: Floats | None = None
    clicks: Floats | None = None
    weights: Floats | None = None
    timestamps: Floats | None = None
    segments: Segments | None = None
    negative_sampling_rate: float = 1.0

    @classmethod
    def from_columns(
        cls,
        scores: object,
        labels: object = None,
        *,
        impressions: object = None,
        clicks: object = None,
        weights: object = None,
        timestamps: object = None,
        segments: object = None,
        negative_sampling_rate: object = None,
    ) -> Self:
        """Copy and check lists, arrays or data frame columns.

        Raises:
            InvalidInputError: For the first value that no model could take.
        """
        score_values = score_column(scores, "real")
        rows = score_values.size
        impression_counts = click_counts = None
        if labels is None:
            impression_counts, click_counts = _counts(impressions, clicks, rows)
        elif impressions is not None or clicks is not None:
            raise InvalidInputError("labels", "send labels, or impressions and clicks, not both")
        return cls(
            scores=score_values,
            labels=_bounded("labels", labels, rows, -MAX_LABEL, MAX_LABEL),
            impressions=impression_counts,
            clicks=click_counts,
            weights=_bounded("weights", weights, rows, 0, MAX_WEIGHT),
            timestamps=None if timestamps is None else timestamp_column(timestamps, rows),
            segments=segment_column(segments, rows) if rows else None,
            negative_sampling_rate=_sampling_rate(negative_sampling_rate),
        )

    def check(self, config: ModelConfig) -> None:
        """Raise InvalidInputError unless the scores and labels are of the config's types."""
        if config.score_type == "probability":
            check_scores(self.scores, config.score_type)
        if config.label_type == "probability":
            if self.labels is not None:
                require_range("labels", self.labels, 0, 1, "; other labels need label_type 'real'")
        elif self.negative_sampling_rate != 1:
            raise InvalidInputError(
                "negative_sampling_rate", "needs label_type 'probability'; send weights instead"
            )

    @property
    def count(self) -> int:
        """The number of rows or, in the counts form, of impressions."""
        return len(self) if self.impressions is None else int(self.impressions.sum())

    @property
    def label_sums(self) -> Floats:
        """Each row's label or, in the counts form, its clicks."""
        return cast(Floats, self.clicks if self.labels is None else self.labels)

    def __len__(self) -> int:
        return self.scores.size

    def __getitem__(self, rows: slice | Integers) -> Self:
        columns: dict[str, Any] = {name: values[rows] for name, values in self._numbers().items()}
        return replace(self, **columns, segments=self.segments and self.segments[rows])

    def to_columns(self) -> dict[str, Any]:
        """Return the arguments of `from_columns`, which are the observations route's JSON too."""
        columns: dict[str, Any] = self._numbers()
        if self.segments is not None:
            columns["segments"] = self.segments.to_list()
        if self.negative_sampling_rate != 1:
            columns["negative_sampling_rate"] = self.negative_sampling_rate
        return columns

    def fingerprint(self) -> bytes:
        """Digest the content, whichever format it came in."""
        numbers = self._numbers()
        segments = self.segments.to_list() if self.segments and self.segments.names else None
        header = [len(self), list(numbers), self.negative_sampling_rate, segments]
        digest = hashlib.sha256(json.dumps(header).encode())
        for values in numbers.values():
            digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        return digest.digest()[:16]

    def _numbers(self) -> dict[str, Floats]:
        columns = ((name, getattr(self, name)) for name in _NUMBER_COLUMNS)
        return {name: values for name, values in columns if values is not None}


def _bounded(field: str, values: object, rows: int, low: float, high: float) -> Floats | None:
    if values is None:
        return None
    column = number_column(field, values, rows, booleans=field in ("labels", "clicks"))
    require_range(field, column, low, high)
    return column


def _counts(impressions: object, clicks: object, rows: int) -> tuple[Floats, Floats]:
    shown = _bounded("impressions", impressions, rows, 0, MAX_COUNT)
    clicked = _bounded("clicks", clicks, rows, 0, MAX_COUNT)
    if shown is None or clicked is None:
        missing = "labels" if shown is clicked else "impressions" if shown is None else "clicks"
        raise InvalidInputError(missing, "is missing; send labels, or impressions and clicks")
    if (fractional := shown != np.rint(shown)).any():
        row = int(fractional.argmax())
        raise InvalidInputError(
            "impressions", f"must be a whole number, got {shown[row]}; use weights to scale", row
        )
    if (excess := (clicked > shown) & (shown > 0)).any():
        row = int(excess.argmax())
        raise InvalidInputError(
            "clicks",
            f"must be at most the {shown[row]:.0f} impressions, got {clicked[row]:g}; "
            "send a late click with 0 impressions",
            row,
        )
    return shown, clicked


def _sampling_rate(rate: object) -> float:
    if rate is None:
        return 1.0
    if (
        isinstance(rate, Real)
        and not isinstance(rate, bool)
        and rate <= 1
        and not rate < MIN_SAMPLING_RATE
    ):
        return float(rate)
    raise InvalidInputError(
        "negative_sampling_rate",
        f"must be the share of negatives that was kept, from {MIN_SAMPLING_RATE:g} to 1, "
        f"got {reprlib.repr(rate)}",
    )
