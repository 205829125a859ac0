"""Converted rows on their way to becoming observations."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.observations import Observations

# Columns by role: float64, but for segments, which are text or None.
Rows = dict[str, NDArray[Any]]

# After a refusal, rows are checked this many at a time, so that many refusals cost linear time.
_WINDOW = 256


def length(rows: Rows) -> int:
    return len(rows["score"])


def take(rows: Rows, index: slice | NDArray[Any]) -> Rows:
    return {role: column[index] for role, column in rows.items()}


def concatenate(parts: Sequence[Rows]) -> Rows:
    """Join rows. Only the segment column may be absent from the earlier parts."""
    parts = [part for part in parts if length(part)]
    return {
        role: np.concatenate([p[role] if role in p else np.full(length(p), None) for p in parts])
        for role in parts[-1]
    }


def to_observations(
    rows: Rows, config: ModelConfig, negative_sampling_rate: float | None = None
) -> Observations:
    observations = Observations.from_columns(
        rows["score"],
        rows.get("label"),
        impressions=rows.get("impressions"),
        clicks=rows.get("clicks"),
        weights=rows.get("weight"),
        timestamps=rows.get("timestamp"),
        segments=rows.get("segment"),
        negative_sampling_rate=negative_sampling_rate,
    )
    observations.check(config)
    return observations


def refused_rows(rows: Rows, config: ModelConfig) -> Iterator[tuple[int, str, str]]:
    """Yield the index, role and problem of each row that a model would refuse, in order."""
    numbers = {role: column for role, column in rows.items() if role != "segment"}
    start, window = 0, length(rows)
    while start < length(rows):
        stop, earliest = min(start + window, length(rows)), None
        # The checks go column by column, so an earlier row may fail a later check.
        while error := _refusal(take(numbers, slice(start, stop)), config):
            if error.row is None:
                raise error
            stop, earliest, window = start + error.row, error, _WINDOW
        if earliest:
            role = earliest.field if earliest.field in rows else earliest.field.removesuffix("s")
            yield stop, role, earliest.problem
        start = stop + (earliest is not None)


def _refusal(rows: Rows, config: ModelConfig) -> InvalidInputError | None:
    try:
        to_observations(rows, config)
    except InvalidInputError as error:
        return error
    return None
