"""Cells: the sums that stand in for all the observations near one score."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isocal.calibration.record import Floats, Integers, Record, read_floats, read_integers
from isocal.calibration.sums.grid import Grid, Resolution, distinct
from isocal_solvers._jit import kernel

_FEW, _MANY = 64, 4096
_FORGOTTEN = 1e-200  # A decayed cell is dropped before its sums lose digits to underflow.


def sum_by(groups: Integers, columns: Iterable[Floats], count: int) -> Floats:
    """Sum each column within each of `count` groups, in the order of the rows."""
    return np.array([np.bincount(groups, column, count) for column in columns], dtype=np.float64)


def check_shift(shift: int) -> int:
    if not 0 <= shift < 63:
        raise ValueError(f"the stored shift {shift} is out of range")
    return shift


@dataclass(frozen=True, eq=False)
class Cells:
    """Sums by cell.

    Attributes:
        grid: What the keys mean.
        keys: The grid's keys without their last `shift` bits; sorted and distinct once `merged`.
        sums: Three rows: weight, weighted label and weighted score. Until its impressions come,
            a cell with a late click can hold more label than weight.
    """

    grid: Grid
    keys: Integers
    sums: Floats
    shift: int = 0

    @classmethod
    def empty(cls, grid: Grid) -> Self:
        return cls(grid, np.empty(0, dtype=np.int64), np.empty((3, 0)))

    def __len__(self) -> int:
        return self.keys.size

    def take(self, rows: Integers | slice) -> "Cells":
        return Cells(self.grid, self.keys[rows], self.sums[:, rows], self.shift)

    def merged(self, new: "Cells", resolution: Resolution) -> "Cells":
        """Add `new`, whose keys may repeat, and join neighbours as `resolution` asks."""
        if len(self) and new.shift <= self.shift and len(new) <= _MANY:
            # Mostly the cells stay as wide as they are, and few are new.
            room = len(self) + _FEW
            if resolution.max_cells is not None and self.shift != resolution.max_shift:
                room = min(room, resolution.max_cells)
            keys, sums = np.empty(room + 1, dtype=np.int64), np.empty((3, room + 1))
            size = len(self)
            if size <= room:
                keys[:size], sums[:, :size] = self.keys, self.sums
                added = new.keys >> self.shift - new.shift
                size = _insert(keys, sums, size, added, new.sums.copy())
            if size <= room:
                return Cells(self.grid, keys[:size], sums[:, :size], self.shift)
        shift = max(self.shift, new.shift)
        keys = np.concatenate([part.keys >> shift - part.shift for part in (self, new)])
        keys, slots, shift = resolution.group(keys, shift)
        sums = sum_by(slots, np.concatenate([self.sums, new.sums], axis=1), keys.size)
        return Cells(self.grid, keys, sums, shift)

    def decayed(self, half_lives: float) -> "Cells":
        if half_lives <= 0:
            return self
        faded = replace(self, sums=self.sums * 2.0**-half_lives)
        return faded.take(np.flatnonzero(np.abs(faded.sums[:2]).max(axis=0) > _FORGOTTEN))

    def mean_scores(self) -> Floats:
        """Return each cell's mean score, or its middle where it has no weight."""
        weight, _, score = self.sums
        if len(self) > _MANY and self.grid.by_log_odds:  # Then they are a delta's, and repeat.
            keys, slots = distinct(self.keys)
            low, high = self.grid.bounds(keys, self.shift).take(slots, axis=1)
        else:
            low, high = self.grid.bounds(self.keys, self.shift)
        means = np.divide(score, weight, out=(low + high) / 2, where=weight != 0)
        return np.asarray(means.clip(low, high))

    def to_record(self) -> Record:
        return {
            "keys": self.keys,
            "sums": self.sums.ravel(),
            "shift": np.array([self.shift], dtype=np.int64),
        }

    @classmethod
    def from_record(cls, grid: Grid, record: Record) -> Self:
        keys = read_integers(record, "keys")
        if not (keys[1:] > keys[:-1]).all():
            raise ValueError("the stored cells are out of order")
        sums = read_floats(record, "sums", 3 * keys.size).reshape(3, -1)
        return cls(grid, keys, sums, check_shift(int(read_integers(record, "shift", 1)[0])))


@kernel
def _insert(keys: Integers, sums: Floats, size: int, new_keys: Integers, new_sums: Floats) -> int:
    """Add cells to the first `size`, in order. Return the new size, and stop once all are used."""
    for cell in range(new_keys.size):
        at, end = 0, size
        while at < end:
            middle = (at + end) >> 1
            at, end = (middle + 1, end) if keys[middle] < new_keys[cell] else (at, middle)
        if at == size or keys[at] != new_keys[cell]:
            if size + 1 == keys.size:
                return size + 1
            for later in range(size, at, -1):
                keys[later] = keys[later - 1]
                for row in range(3):
                    sums[row, later] = sums[row, later - 1]
            keys[at], sums[0, at], sums[1, at], sums[2, at] = new_keys[cell], 0.0, 0.0, 0.0
            size += 1
        for row in range(3):
            sums[row, at] += new_sums[row, cell]
    return size
