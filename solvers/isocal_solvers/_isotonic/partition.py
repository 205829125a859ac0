"""Partitions of a chain, held as the index at which each block starts."""

import numpy as np
from numpy.typing import ArrayLike

from isocal_solvers._checks import Indices, refuse_masked
from isocal_solvers._isotonic.result import IsotonicResult
from isocal_solvers._isotonic.tiles import TILE
from isocal_solvers._jit import kernel
from isocal_solvers._result import Result

# No starts at all stand for a cold start.
COLD: Indices = np.empty(0, np.int64)
COLD.flags.writeable = False
_LEAST_MEAN_LENGTH = 1.5  # Shorter blocks than this are quicker to merge afresh than to check.


def checked_starts(warm_start: ArrayLike | Result | None, length: int) -> Indices:
    """Return the block starts that `warm_start` holds, read-only, or none if they cannot help."""
    if warm_start is None:
        return COLD
    is_ours = isinstance(warm_start, IsotonicResult) and warm_start.fitted.size <= length
    if isinstance(warm_start, Result):
        warm_start = warm_start.partition
    refuse_masked("warm_start", warm_start)
    try:
        given = np.asarray(warm_start)
    except ValueError as error:
        raise ValueError(f"warm_start must be a sequence of integers: {error}") from None
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise ValueError(
            f"warm_start must be a sequence of integers, got {given.dtype} of shape {given.shape}"
        )
    starts: Indices = np.ascontiguousarray(given, np.int64).view()
    starts.flags.writeable = False
    is_useless = (starts.size - TILE) * _LEAST_MEAN_LENGTH > length
    if starts.size and not (is_ours and is_useless) and not _is_partition(starts, length):
        raise ValueError(
            "warm_start must give the index at which each block starts: "
            f"0 first, strictly increasing, and below {length}"
        )
    return COLD if is_useless else starts


def restrict(starts: Indices, kept: Indices) -> Indices:
    """Turn a partition of all points into one of the points at the sorted indices `kept`."""
    moved = np.searchsorted(kept, starts)
    restricted = moved[np.diff(moved, append=kept.size) > 0]
    restricted.flags.writeable = False
    return restricted


def extend(starts: Indices, kept: Indices) -> Indices:
    """Undo `restrict`. A point that was left out joins the block before it, or the first."""
    extended = kept[starts]
    extended[:1] = 0
    return extended


@kernel
def _is_partition(starts: Indices, length: int) -> bool:
    valid: bool = starts[0] == 0 and starts[-1] < length
    for j in range(starts.size - 1):
        valid &= starts[j] < starts[j + 1]
    return valid
