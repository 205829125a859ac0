"""Argument checks that the solvers share. Kernels check no bounds, so these run first."""

import math
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


def refuse_masked(name: str, values: object) -> None:
    """Raise for a masked array with a missing value, which `np.asarray` would silently unmask."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        place = ", ".join(map(str, np.argwhere(values.mask)[0]))
        raise ValueError(f"{name} must have no missing value, but {name}[{place}] is masked")


def as_vector(name: str, values: ArrayLike, length: int | None = None) -> Floats:
    """Return a contiguous, read-only float64 view or copy, without looking at the values.

    Read-only, so that no kernel can change a caller's array and each is compiled for one type.
    """
    refuse_masked(name, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"got {array.dtype}")
        array = np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
    if length is not None and array.size != length:
        raise ValueError(f"{name} must have {length} values, got {array.size}")
    vector: Floats = np.require(array, requirements=["C", "A"]).view()
    vector.flags.writeable = False
    return vector


def require_all(name: str, values: Floats, valid: NDArray[np.bool_], rule: str) -> None:
    """Raise for the first value that is not `valid`."""
    if not valid.all():
        index = int(np.argmin(valid))
        raise ValueError(f"{name} must be {rule}, but {name}[{index}] is {values[index]}")


def finite_vector(name: str, values: ArrayLike, length: int | None = None) -> Floats:
    vector = as_vector(name, values, length)
    require_all(name, vector, np.isfinite(vector), "finite")
    return vector


def weight_vector(weights: ArrayLike | None, length: int) -> Floats:
    """Return finite, non-negative weights that are not all zero; ones by default."""
    if weights is None:
        return as_vector("weights", np.ones(length))
    vector = finite_vector("weights", weights, length)
    require_all("weights", vector, vector >= 0, "non-negative")
    if length and not vector.any():
        raise ValueError("weights must not all be zero")
    return vector


def non_negative(name: str, value: object) -> float:
    with suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf:
            return float(value)
    raise ValueError(f"{name} must be a finite number that is at least 0, got {value!r}")


def positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be an integer that is at least 1, got {value!r}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value
