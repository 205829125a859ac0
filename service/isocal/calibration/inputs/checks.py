"""Turn what callers send into checked arrays of numbers, or say which row is wrong."""

import math
import reprlib
import struct
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.config import ScoreType
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.record import Floats

MAX_SCORE = 1e100
_NESTED = (list, tuple, np.ndarray)
_SHORT = 16  # Up to this length, Python's own loops beat the overhead of NumPy's.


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
    items = items_of(field, values, rows)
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
    return np.array([number(field, item, row, booleans) for row, item in enumerate(items)])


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


def is_single(values: object) -> bool:
    """Whether this is one value for all rows."""
    return isinstance(values, str | bytes) or not hasattr(values, "__len__")


def is_missing(item: object) -> bool:
    """Whether this is None, a NaN, or NumPy's or pandas' mark for a missing value."""
    if isinstance(item, float | np.floating | np.datetime64):
        return bool(item != item)
    return item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")


def items_of(field: str, values: object, rows: int | None) -> Sequence[Any] | NDArray[Any]:
    """One item a row, from a list, an array, a column vector or a data frame's column."""
    items: Sequence[Any] | NDArray[Any]
    if isinstance(values, list | tuple | range):
        items = values
        if items and type(items[0]) in _NESTED and all(map(_is_one_item, items)):
            items = [item for (item,) in cast(Sequence[Any], items)]
    else:
        items = _array(field, values)
        if items.dtype.kind == "c":
            raise InvalidInputError(field, "must be real, not complex")
    if rows is not None and len(items) != rows:
        raise InvalidInputError(
            field,
            f"has length {len(items)}, but scores has length {rows}; send one for each score",
        )
    return items


def _is_one_item(item: Any) -> bool:
    return (
        item.shape == (1,) if type(item) is np.ndarray else type(item) in _NESTED and len(item) == 1
    )


def with_nulls_kept(values: Any) -> Any:
    """A column of Arrow, Polars or pandas that has nulls, as a list. Anything else stays as it is.

    As an array, its ids would be floats, and a null in Arrow's dictionary would be some other name.
    """
    if hasattr(values, "to_series") and getattr(values, "width", None) == 1:
        values = values.to_series()
    nulls = getattr(values, "null_count", 0)
    nulls = nulls() if callable(nulls) else nulls
    is_nullable = hasattr(getattr(values, "dtype", None), "na_value")
    if (type(nulls) is int and nulls) or (is_nullable and values.isna().any()):
        listed = getattr(values, "to_pylist", None) or getattr(values, "to_list", None)
        return listed() if listed else list(values)
    return values


def _array(field: str, values: Any) -> NDArray[Any]:
    if hasattr(values, "detach"):  # NumPy takes no tensor with a gradient, nor any of bfloat16.
        values = values.detach().cpu()
        values = values.float() if "bfloat16" in str(values.dtype) else values
    array = np.asarray(values)
    if array.ndim == 0:
        raise InvalidInputError(field, f"must be a list, got {reprlib.repr(values)}")
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        # Under the mask lies whatever was in memory.
        array = array.astype(array.dtype if array.dtype.kind in "fM" else object)
        array[np.ma.getmaskarray(values)] = None
    if array.shape[1:] == (1,):
        return array[:, 0]
    if array.ndim > 1:
        is_pair = field == "scores" and array.shape[1:] == (2,)
        fix = "; of predict_proba's two columns, send [:, 1]" * is_pair
        raise InvalidInputError(field, f"must be one-dimensional, got shape {array.shape}{fix}")
    return array


def number(field: str, item: object, row: int | None, booleans: bool = False) -> float:
    is_boolean = isinstance(item, bool | np.bool_)
    if isinstance(item, Real | Decimal | np.bool_) and (booleans or not is_boolean):
        with suppress(OverflowError, TypeError, ValueError):
            return float(item)
    raise InvalidInputError(field, f"must be a number, got {reprlib.repr(item)}", row)
