"""A delta: one batch, summed into cells."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from isocal.calibration.inputs.categories import NONE, Categories
from isocal.calibration.record import (
    Flags,
    Floats,
    Integers,
    Kind,
    Record,
    json_array,
    read_json,
)
from isocal.calibration.sums.cells import Cells, check_shift
from isocal.calibration.sums.grid import Grid

SEGMENT = ""  # The name of the field whose values are the segments.
_SUMS = ("weights", "labels", "scores")  # Apart, so that whole numbers are stored small.
_SLACK = 60.0  # Seconds.


@dataclass(frozen=True, eq=False)
class Delta:
    """One cell for each key, period and combination of values in a batch.

    Attributes:
        cells: The sums, with no decay.
        counts: Each cell's rows or impressions. A cell with none holds late clicks.
        times: Each cell's mean event time.
        spans: Rows of start and end, which cover the times of the impressions.
        received_at: When the batch came, by the wall clock.
        time: The batch's event time, or NaN if it has no believable one.
        witnesses: The number of rows that vouch for `time`.
        dated: Whether the rows had timestamps. If not, they are of the time when they arrived.
        unit: The weight of a typical row.
        values: Each field's value in each cell.
        squares: Each cell's sum of weighted squared labels; None where that is its label sum.
        aged_sums: The cells' sums decayed to `time`; None where the rows are all of that time.
        click_times: When each cell's late clicks happened, or NaN; None where no row said.
        born: The half-lives that the model's clock had counted at `time`, once it has placed this.
    """

    cells: Cells
    counts: Floats
    times: Floats
    spans: Floats
    received_at: float
    time: float
    witnesses: float
    dated: bool
    unit: float = 1.0
    values: Mapping[str, Categories] = field(default_factory=dict)
    squares: Floats | None = None
    aged_sums: Floats | None = None
    click_times: Floats | None = None
    born: float = 0.0

    def __len__(self) -> int:
        return self.counts.size

    @property
    def cell_count(self) -> int:
        """The number of distinct keys."""
        return int(np.unique(self.cells.keys).size)

    @property
    def segment_names(self) -> tuple[str, ...]:
        return self.values[SEGMENT].names if SEGMENT in self.values else ()

    @property
    def weights(self) -> Floats:
        return np.asarray(self.cells.sums[0])

    @property
    def labels(self) -> Floats:
        return np.asarray(self.cells.sums[1])

    @cached_property
    def scores(self) -> Floats:
        return self.cells.mean_scores()

    @staticmethod
    def find_scores(deltas: Sequence["Delta"]) -> None:
        """Find many deltas' `scores` at once, which is quicker than in turn."""
        for shift in {delta.cells.shift for delta in deltas}:
            alike = [delta for delta in deltas if delta.cells.shift == shift]
            keys = np.concatenate([delta.cells.keys for delta in alike])
            sums = np.concatenate([delta.cells.sums for delta in alike], axis=1)
            scores, end = Cells(alike[0].cells.grid, keys, sums, shift).mean_scores(), 0
            for delta in alike:
                vars(delta).update(scores=scores[end : (end := end + len(delta))])

    @cached_property
    def late(self) -> Flags:
        return np.asarray(self.counts == 0)

    def aged_cells(self, elapsed: float) -> Cells:
        """Return the cells decayed to when the clock has counted `elapsed` half-lives."""
        sums = self.cells.sums if self.aged_sums is None else self.aged_sums
        cells = self.cells
        return Cells(cells.grid, cells.keys, sums * 2.0 ** min(self.born - elapsed, 0), cells.shift)

    def take(self, chosen: Flags | Integers) -> "Delta":
        if chosen.dtype == np.bool_ and chosen.all():
            return self
        rows = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else np.asarray(chosen, np.int64)
        return replace(
            self,
            cells=self.cells.take(rows),
            counts=self.counts[rows],
            times=self.times[rows],
            values={name: column[rows] for name, column in self.values.items()},
            squares=None if self.squares is None else self.squares[rows],
            aged_sums=None if self.aged_sums is None else self.aged_sums[:, rows],
            click_times=None if self.click_times is None else self.click_times[rows],
        )

    @classmethod
    def joined(cls, deltas: Sequence["Delta"], fields: Collection[str] | None = None) -> "Delta":
        """Put deltas end to end, with cells as coarse as the coarsest. None may be empty.

        Given `fields`, it may leave out the others.
        """
        if len(deltas) == 1:
            return deltas[0]
        shift = max(delta.cells.shift for delta in deltas)
        keys = np.concatenate([d.cells.keys >> shift - d.cells.shift for d in deltas])
        sums = np.hstack([delta.cells.sums for delta in deltas])
        born = max(delta.born for delta in deltas)
        names = dict.fromkeys(name for delta in deltas for name in delta.values)
        names = {name: None for name in names if fields is None or name in fields}
        aged_sums = squares = click_times = None
        if any(delta.aged_sums is not None or delta.born != born for delta in deltas):
            aged_sums = np.hstack([delta.aged_cells(born).sums for delta in deltas])
        if any(delta.squares is not None for delta in deltas):
            squares = np.concatenate([d.labels if d.squares is None else d.squares for d in deltas])
        if any(delta.click_times is not None for delta in deltas):
            click_times = np.concatenate(
                [d.times * np.nan if d.click_times is None else d.click_times for d in deltas]
            )
        return replace(
            deltas[-1],
            cells=Cells(deltas[0].cells.grid, keys, sums, shift),
            counts=np.concatenate([delta.counts for delta in deltas]),
            times=np.concatenate([delta.times for delta in deltas]),
            values={
                name: Categories.concatenate([d.column(name) for d in deltas]) for name in names
            },
            squares=squares,
            aged_sums=aged_sums,
            click_times=click_times,
            born=born,
        )

    def column(self, name: str) -> Categories:
        """Return a field's values, which are all unknown if the batch lacks that field."""
        return self.values.get(name) or Categories((), np.full(len(self), NONE))

    def to_record(self) -> Record:
        header = [self.cells.shift, self.time, self.witnesses, self.dated, self.unit, self.born]
        optional = {
            "times": None if (self.times == self.time).all() else self.times,
            "squares": self.squares,
            "aged_sums": self.aged_sums,
            "click_times": self.click_times,
        }
        record: Record = Kind.DELTA.tag | {
            "header": np.array(header, dtype=np.float64),
            "keys": self.cells.keys,
            **dict(zip(_SUMS, self.cells.sums, strict=True)),
            "counts": self.counts,
            "spans": np.append(self.received_at, self.spans),
        }
        record |= {name: array.ravel() for name, array in optional.items() if array is not None}
        if self.values:
            codes = np.concatenate([column.codes for column in self.values.values()])
            record["values"] = json_array({name: c.names for name, c in self.values.items()})
            record["codes"] = codes
        return record

    @classmethod
    def from_record(cls, grid: Grid, record: Record) -> Self:
        shift, time, witnesses, dated, unit, born = record["header"].tolist()
        keys, aged_sums = record["keys"], record.get("aged_sums")
        size = keys.size
        times = record["times"].reshape(size) if "times" in record else np.full(size, time)
        sums = record["sums"] if "sums" in record else np.concatenate([record[n] for n in _SUMS])
        if "spans" not in record:  # Format 2 kept only each cell's mean time.
            shown = times[record["counts"].reshape(size) > 0]
            ends = [shown.min() - _SLACK, shown.max() + _SLACK] if shown.size else []
            record = record | {"spans": np.array([np.nan_to_num(time), *ends])}
        delta = cls(
            cells=Cells(grid, keys, sums.reshape(3, size), check_shift(int(shift))),
            counts=record["counts"].reshape(size),
            times=times,
            spans=record["spans"][1:].reshape(-1, 2),
            received_at=float(record["spans"][0]),
            time=time,
            witnesses=witnesses,
            dated=bool(dated),
            unit=unit,
            values=_read_values(record, size) if "values" in record else {},
            squares=record["squares"].reshape(size) if "squares" in record else None,
            aged_sums=None if aged_sums is None else aged_sums.reshape(3, size),
            click_times=record["click_times"].reshape(size) if "click_times" in record else None,
            born=born,
        )
        arrays = (delta.cells.sums, delta.counts, times, record["spans"], delta.squares, aged_sums)
        total = sum(float(array.sum()) for array in arrays if array is not None)
        is_whole = keys.dtype == np.int64 and not math.isinf(time)
        if not (is_whole and unit > 0 and math.isfinite(total + witnesses + unit + born)):
            raise ValueError("the stored delta is inconsistent")
        return delta


def _read_values(record: Record, size: int) -> dict[str, Categories]:
    names = read_json(record, "values")
    codes = record["codes"].view("<i4") if record["codes"].dtype == np.uint8 else record["codes"]
    table = codes.reshape(len(names), size).astype(np.int64)
    values = {
        name: Categories(tuple(own), codes)
        for (name, own), codes in zip(names.items(), table, strict=True)
    }
    if size and any(c.codes.min() < NONE or c.codes.max() >= len(c.names) for c in values.values()):
        raise ValueError("the stored delta is inconsistent")
    return values
