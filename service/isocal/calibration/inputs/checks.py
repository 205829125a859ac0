"""Turn what callers send into checked arrays, or say which row is wrong."""

import math
import reprlib
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.config import MAX_SEGMENT_NAME, ScoreType
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.record import Floats, Integers

MAX_SCORE = 1e100
NO_SEGMENT = -1
_SHORT = 16  # Up to this length, Python's own loops beat the overhead of NumPy's.


@dataclass(frozen=True, eq=False)
class Segments:
    """The segment of each row: `names[codes[row]]`, or none where the code is -1."""

    names: tuple[str, ...]
    codes: Integers

    def __getitem__(self, rows: slice | Integers) -> "Segments":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        names = tuple(self.names[code] for code in used if code != NO_SEGMENT)
        return Segments(names, codes - (used.size - len(names)))

    def to_list(self) -> list[str | None]:
        names = (*self.names, None)
        return [names[code] for code in self.codes.tolist()]


def score_column(values: object, score_type: ScoreType) -> Floats:
    """Copy and check scores."""
    # The usual case, in few steps: what lies strictly between 0 and 1 is no boolean, and fits
    # every score type.
    scores = _packed(values) if type(values) is list and values else None
    if scores is not None and scores[scores.argmin()] > 0 and scores[scores.argmax()] < 1:
        return scores
    scores = number_column("scores", values)
    check_scores(scores, score_type)
    return scores


def check_scores(scores: Floats, score_type: ScoreType) -> None:
    if score_type == "probability":
        require_range("scores", scores, 0, 1, "; other scores need score_type 'logit' or 'real'")
    else:
        require_range("scores", scores, -MAX_SCORE, MAX_SCORE)


def require_range(field: str, values: Floats, low: float, high: float, fix: str = "") -> None:
    if values.size <= _SHORT:
        if all(low <= value <= high for value in values.tolist()):
            return
    elif low <= values[values.argmin()] and values[values.argmax()] <= high:  # Both find a NaN.
        return
    row = int(np.argmin((values >= low) & (values <= high)))
    if not math.isfinite(values[row]):
        raise InvalidInputError(field, f"must be a finite number, got {values[row]}", row)
    raise InvalidInputError(field, f"must be from {low:g} to {high:g}, got {values[row]}{fix}", row)


def number_column(
    field: str, values: object, rows: int | None = None, *, booleans: bool = False
) -> Floats:
    """Copy a list or an array of numbers, without looking at their range."""
    items = _items(field, values, rows)
    if isinstance(items, np.ndarray):
        if items.dtype.kind in ("fiub" if booleans else "fiu"):
            return items.astype(np.float64)
        items = list(items)
    if booleans:
        with suppress(TypeError, ValueError):  # Labels are nearly always 0 and 1, which fit bytes.
            return np.frombuffer(bytearray(items), np.uint8).astype(np.float64)
    if (column := _packed(items)) is not None:
        may_be_boolean = not booleans and (len(items) <= _SHORT or _has_whole(column))
        if not may_be_boolean or {bool, np.bool_}.isdisjoint(map(type, items)):
            return column
    return np.array([_number(field, item, row, booleans) for row, item in enumerate(items)])


def timestamp_column(values: object, rows: int) -> Floats:
    """Return Unix seconds for each row. A time with no zone is in UTC."""
    if _is_single(values):
        seconds = np.full(rows, _seconds(values, None))
    else:
        items = _items("timestamps", values, rows)
        if isinstance(items, np.ndarray) and items.dtype.kind == "M":
            seconds = _since_epoch(items)
        else:
            try:
                seconds = number_column("timestamps", items)
            except InvalidInputError:
                seconds = np.array([_seconds(item, row) for row, item in enumerate(items)])
    require_range("timestamps", seconds, -MAX_SCORE, MAX_SCORE)
    return seconds


def segment_column(values: object, rows: int) -> Segments | None:
    """Check one segment name for all rows, or one for each. None stands for no segment."""
    if values is None:
        return None
    if _is_single(values):
        return Segments((_segment_name(values, None),), np.zeros(rows, dtype=np.int64))
    items = _items("segments", values, rows)
    if isinstance(items, np.ndarray):
        items = items.tolist()
    try:
        names = tuple(
            _segment_name(item, None) for item in dict.fromkeys(items) if item is not None
        )
    except (TypeError, InvalidInputError):
        # pandas marks missing text with NaN. Anything else is an error, whose row is wanted.
        return segment_column(
            [
                None if _is_missing(item) else _segment_name(item, row)
                for row, item in enumerate(items)
            ],
            rows,
        )
    code_of = {None: NO_SEGMENT} | {name: code for code, name in enumerate(names)}
    codes = np.fromiter(map(code_of.__getitem__, items), dtype=np.int64, count=rows)
    return Segments(names, codes) if names else None


def _packed(items: Sequence[Any]) -> Floats | None:
    """Three times as quick as np.array, and it takes neither text nor None for a number."""
    column = np.empty(len(items))
    try:
        struct.Struct(f"{len(items)}d").pack_into(column.data, 0, *items)
    except (struct.error, TypeError, OverflowError):
        return None
    return column


def _has_whole(column: Floats) -> bool:
    return bool((column == np.rint(column)).any())


def _is_single(values: object) -> bool:
    return isinstance(values, str | bytes) or not hasattr(values, "__len__")


def _is_missing(item: object) -> bool:
    return item is None or (isinstance(item, float) and math.isnan(item))


def _items(field: str, values: object, rows: int | None) -> Sequence[Any] | NDArray[Any]:
    items: Sequence[Any] | NDArray[Any]
    if isinstance(values, list | tuple | range):
        items = values
    else:
        items = np.asarray(values)
        if items.ndim == 0:
            raise InvalidInputError(field, f"must be a list, got {reprlib.repr(values)}")
        if items.ndim > 1:
            raise InvalidInputError(field, f"must be one-dimensional, got shape {items.shape}")
    if rows is not None and len(items) != rows:
        raise InvalidInputError(
            field,
            f"has length {len(items)}, but scores has length {rows}; send one for each score",
        )
    return items


def _number(field: str, item: object, row: int | None, booleans: bool = False) -> float:
    is_boolean = isinstance(item, bool | np.bool_)
    if isinstance(item, Real | Decimal | np.bool_) and (booleans or not is_boolean):
        with suppress(OverflowError, TypeError, ValueError):
            return float(item)
    raise InvalidInputError(field, f"must be a number, got {reprlib.repr(item)}", row)


def _since_epoch(times: NDArray[np.datetime64]) -> Floats:
    return np.asarray((times - np.datetime64(0, "s")) / np.timedelta64(1, "s"), dtype=np.float64)


def _seconds(item: object, row: int | None) -> float:
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(item) if isinstance(item, str) else item
        if isinstance(time, datetime):
            return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        if isinstance(time, date | np.datetime64):
            return float(_since_epoch(np.array(time, dtype="datetime64[us]")))
        return _number("timestamps", time, row)
    raise InvalidInputError(
        "timestamps",
        f"must be Unix seconds or ISO 8601 such as 2025-01-31T12:00:00Z, got {reprlib.repr(item)}",
        row,
    )


def _segment_name(item: object, row: int | None) -> str:
    if isinstance(item, str) and 0 < len(item) <= MAX_SEGMENT_NAME:
        with suppress(UnicodeEncodeError):
            return item.encode().decode()
    raise InvalidInputError(
        "segments",
        f"must be text of 1 to {MAX_SEGMENT_NAME} characters, or null, got {reprlib.repr(item)}",
        row,
    )
