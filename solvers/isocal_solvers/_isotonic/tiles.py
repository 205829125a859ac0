"""One pass over the data that serves both validation and the solver."""

import numpy as np
from numpy.typing import NDArray

from isocal_solvers._checks import Floats, Indices
from isocal_solvers._isotonic.inner import inner, relaxed
from isocal_solvers._jit import kernel

# The blocks of a tile of this many points fit in the first-level cache.
TILE = 512
SUMMARY = np.dtype([(name, np.float64) for name in ("total", "weight", "least", "greatest")])
Tiles = NDArray[np.void]

_ALL_BUT_SIGN = 2**63 - 1


@kernel
def summarise(
    y: Floats, weights: Floats, tiles: Tiles, first: int, stop: int
) -> tuple[float, float]:
    """Fill in the tiles of the points from `first`, where a tile starts, to `stop`.

    Return the least and the greatest value. If there is a NaN, it is one of the two.
    """
    # Integer comparisons vectorise, and those of floats do not.
    bits: Indices = y.view(np.int64)
    least_of_all = greatest_of_all = _ordered(bits[first])
    for start in range(first, stop, TILE):
        total = weight = 0.0
        least = greatest = _ordered(bits[start])
        for i in range(np.uint64(start), np.uint64(min(start + TILE, stop))):
            point_weight = weights[i] if weights.size else 1.0
            total, weight = _add(total, point_weight * y[i]), _add(weight, point_weight)
            least, greatest = min(least, _ordered(bits[i])), max(greatest, _ordered(bits[i]))
        tile = tiles[start // TILE]
        tile["total"], tile["weight"] = total, weight
        tile["least"], tile["greatest"] = _as_float(least), _as_float(greatest)
        least_of_all, greatest_of_all = min(least_of_all, least), max(greatest_of_all, greatest)
    return _as_float(least_of_all), _as_float(greatest_of_all)


@relaxed
def _add(a: float, b: float) -> float:
    """Add in any order, which lets the compiler vectorise a sum."""
    return a + b


@inner
def _ordered(bits: int) -> int:
    """Map the bits of a float to an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & _ALL_BUT_SIGN)


@inner
def _as_float(ordered: int) -> float:
    return np.int64(_ordered(ordered)).view(np.float64)
