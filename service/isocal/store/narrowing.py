"""Storing an array in fewer bytes, with no loss of any bit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# What an array's elements may be stored as. The positions, from 1, are part of the stored format.
NARROW_TYPES = tuple(map(np.dtype, ("u1", "i1", "<u2", "<i2", "<u4", "<i4", "<f4")))
AS_IT_IS, CONSTANT = 0, len(NARROW_TYPES) + 1
# Bounds the memory that a few corrupt bytes can ask for.
LONGEST_CONSTANT = 2**20

_SHORTEST = 64  # A shorter array would save too few bytes to be worth the time.
_PROBES = 8
_FLOAT32 = len(NARROW_TYPES)
_RANGES = [(np.iinfo(dtype).min, np.iinfo(dtype).max) for dtype in NARROW_TYPES[:-1]]


def narrow(array: NDArray[Any]) -> tuple[int, NDArray[Any]]:
    """Return the code of the array's smallest form, and the elements to store."""
    if array.size < _SHORTEST or array.itemsize != 8:
        return AS_IT_IS, array
    array = array.ravel()
    bits, step = array.view("<i8"), array.size // _PROBES
    # A few elements rule out most forms, so an array that cannot shrink is never read whole.
    probes = bits[::step].tolist()
    if len(set(probes)) == 1 and array.size <= LONGEST_CONSTANT and (bits == bits[0]).all():
        return CONSTANT, array[:1]
    if array.dtype.kind == "i":
        code = _integer_code(min(probes), max(probes)) and _integer_code(array.min(), array.max())
        return (code, array.astype(NARROW_TYPES[code - 1])) if code else (AS_IT_IS, array)

    codes = []
    if all(map(float.is_integer, array[::step].tolist())):
        codes.append(_integer_code(array.min(), array.max()))
    if not any(probe & (2**29 - 1) for probe in probes):  # The bits that a float32 lacks.
        codes.append(_FLOAT32)
    for code in filter(None, codes):
        with np.errstate(all="ignore"):
            narrowed = array.astype(NARROW_TYPES[code - 1])
        # By bits, since -0.0 equals 0 and a NaN equals nothing.
        if (narrowed.astype(array.dtype).view("<i8") == bits).all():
            return code, narrowed
    return AS_IT_IS, array


def _integer_code(least: float, most: float) -> int:
    fits = (code for code, (low, high) in enumerate(_RANGES, 1) if low <= least and most <= high)
    return next(fits, AS_IT_IS)
