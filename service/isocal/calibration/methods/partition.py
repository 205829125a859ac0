"""Solver calls that start from the last refit's partition, and leave theirs for the next."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.record import Floats, Integers, Record, read_integers
from isocal_solvers import Result, isotonic


@dataclass
class Partitions:
    """The partitions of a refit's solver calls, by cell key so that they survive new cells.

    Attributes:
        stored: The last refit's.
        found: This refit's. `blocks` holds the first key of each block of the main solver, or
            `knots` and `signs` its non-zero differences; `monotone` the blocks of a last pass.
    """

    stored: Record
    found: Record = field(default_factory=dict)
    iterations: int = 0
    warm_started: bool = False

    def block_starts(self, name: str, keys: Integers) -> Integers | None:
        if name not in self.stored:
            return None
        self.warm_started |= not self.found
        return np.union1d(locate(read_integers(self.stored, name), keys), [0])

    def keep_blocks(self, name: str, keys: Integers, result: Result) -> None:
        self.iterations += result.iterations
        self.found[name] = keys[result.partition]

    def signs(self, keys: Integers) -> NDArray[np.int8] | None:
        """Recall a sign for each row of the difference matrix, which `keys` name."""
        if "knots" not in self.stored:
            return None
        self.warm_started = True
        knots = read_integers(self.stored, "knots")
        signs = np.zeros(keys.size, dtype=np.int8)
        if keys.size:
            signs[locate(knots, keys)] = np.sign(read_integers(self.stored, "signs", knots.size))
        return signs

    def keep_signs(self, keys: Integers, result: Result) -> None:
        self.iterations += result.iterations
        active = result.partition != 0
        self.found |= {"knots": keys[active], "signs": result.partition[active].astype(np.int64)}

    def isotonic(
        self, name: str, keys: Integers, values: Floats, weights: Floats, *, increasing: bool = True
    ) -> Result:
        """Run PDAS-IR."""
        start = self.block_starts(name, keys)
        result = isotonic(values, weights, increasing=increasing, warm_start=start)
        self.keep_blocks(name, keys, result)
        return result


def locate(stored: Integers, keys: Integers) -> Integers:
    """Find the cell that now holds each stored key."""
    return np.maximum(np.searchsorted(keys, stored, side="right") - 1, 0)
