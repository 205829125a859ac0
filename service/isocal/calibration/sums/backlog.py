"""The deltas that one refit takes, joined so that whole arrays can be folded at once."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from isocal.calibration.inputs.categories import NONE
from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.clock import Clock, Witnesses
from isocal.calibration.sums.delta import Delta


class Backlog:
    """The cells of one or more deltas, none of them empty, end to end.

    Attributes:
        sums, squares: Each cell's sums with no decay, and its sum of weighted squared labels.
        scores: Each cell's mean score.
        batches: Each cell's index in `deltas`.
        segment_codes: Each cell's index in `segment_names`, or -1.
        times: Each delta's event time.
    """

    def __init__(self, deltas: Sequence[Delta], clock: Clock, half_life: float | None) -> None:
        """Join deltas in their order of arrival, moving `clock` through them."""
        sizes = [delta.cell_count for delta in deltas]
        self.deltas = deltas
        self.grid = deltas[0].cells.grid
        self.batches = np.repeat(np.arange(len(deltas)), sizes)
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._keys = np.concatenate([delta.cells.keys for delta in deltas])
        self._shifts = np.repeat([delta.cells.shift for delta in deltas], sizes)
        self.sums = np.concatenate([delta.cells.sums for delta in deltas], axis=1, dtype=np.float64)
        self.squares = np.concatenate(
            [_either(delta.squares, delta.cells.sums[1]) for delta in deltas]
        )
        self._aged_sums = self._age(clock, half_life)
        if not all(np.isfinite(sums).all() for sums in (self.sums, self.squares, self._aged_sums)):
            raise ValueError("a stored delta is not finite")
        self.scores = self._mean_scores()
        self.segment_names, self.segment_codes = _joined_segments(deltas)
        self.times = np.array(
            [delta.received_at if math.isnan(delta.time) else delta.time for delta in deltas]
        )

    def aged_cells(self, rows: Integers | slice = slice(None)) -> Cells:
        """Return cells decayed to the clock's time, all as coarse as the coarsest of them."""
        shifts = self._shifts[rows]
        shift = int(shifts.max())
        return Cells(self.grid, self._keys[rows] >> shift - shifts, self._aged_sums[:, rows], shift)

    def totals(self, columns: Floats) -> Floats:
        """Sum the cells of each delta."""
        return np.add.reduceat(columns, self._starts, axis=-1)

    def segments(self) -> Iterator[tuple[str, Integers]]:
        """Yield each segment's name with the indices of its cells, in order."""
        if self.segment_names:
            order = np.argsort(self.segment_codes, kind="stable")
            starts = np.searchsorted(self.segment_codes[order], range(len(self.segment_names)))
            for name, rows in zip(self.segment_names, np.split(order, starts)[1:], strict=True):
                if rows.size:
                    yield name, rows

    def _age(self, clock: Clock, half_life: float | None) -> Floats:
        sums = self.sums
        if half_life is not None:
            sums = np.hstack([_either(delta.aged_sums, delta.cells.sums) for delta in self.deltas])
        weights = self.totals(np.maximum(sums[0], 0)).tolist()
        births = []
        for delta, weight in zip(self.deltas, weights, strict=True):
            witnesses = Witnesses(1, delta.witnesses, weight)
            if half_life is None:
                clock.watch(delta.time, witnesses)
            else:
                age = clock.admit(delta.time, witnesses, half_life)
                births.append(clock.elapsed - age)
        return sums * np.exp2(np.array(births) - clock.elapsed)[self.batches] if births else sums

    def _mean_scores(self) -> Floats:
        shifts = {delta.cells.shift for delta in self.deltas}
        scores = np.empty(self._keys.size)
        for shift in shifts:
            rows = self._shifts == shift if len(shifts) > 1 else slice(None)
            scores[rows] = Cells(
                self.grid, self._keys[rows], self.sums[:, rows], shift
            ).mean_scores()
        return scores


def _either(values: Floats | None, default: Floats) -> Floats:
    return default if values is None else values


def _joined_segments(deltas: Sequence[Delta]) -> tuple[list[str], Integers]:
    code_of: dict[str, int] = {}
    codes = np.full(sum(delta.cell_count for delta in deltas), NONE)
    end = 0
    for delta in deltas:
        start, end = end, end + delta.cell_count
        if delta.segment_codes is not None:
            own = [code_of.setdefault(name, len(code_of)) for name in delta.segment_names]
            codes[start:end] = np.array([*own, NONE])[delta.segment_codes]
    return list(code_of), codes
