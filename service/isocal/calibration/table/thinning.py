"""Sampling rows in proportion to their sizes, with weights that keep every sum unbiased."""

import numpy as np

from isocal.calibration.record import Floats, Integers


def quantum_for(sizes: Floats, room: int) -> float:
    """Return the size from which all rows are kept, if about `room` rows are to be."""
    if np.count_nonzero(sizes) <= room:
        return 0.0
    sizes = np.sort(sizes)[::-1]
    quanta = np.cumsum(sizes[::-1])[::-1][:room] / np.arange(room, 0, -1)
    return float(quanta[np.argmax(sizes[:room] <= quanta)])


def sample(sizes: Floats, quantum: float) -> tuple[Integers, Floats]:
    """Return the rows to keep, and each one's chance of having been kept.

    The sample is systematic: any run of rows keeps its total size to within a quantum. So sums by
    period and by the values that the rows are sorted by have next to no sampling error.
    """
    chances = np.minimum(sizes / quantum, 1) if quantum > 0 else 1.0 * (sizes > 0)
    marks = np.floor(np.cumsum(np.where(chances < 1, chances, 0)) + 0.5)
    kept = np.flatnonzero((chances == 1) | (np.diff(marks, prepend=0) > 0))
    return kept, chances[kept].astype(np.float64)
