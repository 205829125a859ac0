"""A delta: one batch, summed into cells."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats, Integers, Record, json_array, read_json
from isocal.calibration.sums.cells import Cells, check_shift, sum_by
from isocal.calibration.sums.clock import FUTURE_SECONDS, LEAP_HALF_LIVES, date_batch
from isocal.calibration.sums.grid import Grid, distinct


@dataclass(frozen=True, eq=False)
class Delta:
    """One cell for each segment and key in a batch.

    Attributes:
        cells: The sums, with no decay.
        squares: Each cell's sum of weighted squared labels; None where that is its label sum.
        aged_sums: The cells' sums decayed to `time`; None where the rows are all of that time.
        segment_codes: Each cell's index in `segment_names`, or -1; None if there are no segments.
        count: The rows, or impressions, that have weight.
        time: The batch's event time, or NaN if it has no believable one.
        witnesses: The number of rows that vouch for `time`.
    """

    cells: Cells
    squares: Floats | None
    aged_sums: Floats | None
    segment_names: tuple[str, ...]
    segment_codes: Integers | None
    count: float
    time: float
    witnesses: float
    received_at: float

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    def to_record(self) -> Record:
        header = [self.cells.shift, self.count, self.time, self.witnesses, self.received_at]
        record: Record = {
            "header": np.array(header, dtype=np.float64),
            "keys": self.cells.keys,
            "sums": self.cells.sums.ravel(),
        }
        if self.squares is not None:
            record["squares"] = self.squares
        if self.aged_sums is not None:
            record["aged_sums"] = self.aged_sums.ravel()
        if self.segment_codes is not None:
            record["segment_names"] = json_array(self.segment_names)
            record["segment_codes"] = self.segment_codes
        return record

    @classmethod
    def from_record(cls, grid: Grid, record: Record) -> Self:
        """Check the shapes. The values are checked once, when deltas are joined."""
        shift, count, time, witnesses, received_at = record["header"].tolist()
        keys, aged_sums = record["keys"], record.get("aged_sums")
        squares, codes = record.get("squares"), record.get("segment_codes")
        names = () if codes is None else tuple(read_json(record, "segment_names"))
        if (
            not math.isfinite(shift + count + witnesses + received_at)
            or math.isinf(time)
            or keys.dtype != np.int64
            or (squares is not None and squares.size != keys.size)
            or (codes is not None and (codes.size != keys.size or codes.dtype != np.int64))
            or (codes is not None and ((codes < -1) | (codes >= len(names))).any())
        ):
            raise ValueError("the stored delta is inconsistent")
        cells = Cells(grid, keys, record["sums"].reshape(3, keys.size), check_shift(int(shift)))
        aged_sums = None if aged_sums is None else aged_sums.reshape(3, keys.size)
        return cls(cells, squares, aged_sums, names, codes, count, time, witnesses, received_at)


def model_grid(config: ModelConfig) -> Grid:
    return Grid(config.score_type, exact=config.binning == "exact")


def summarize(config: ModelConfig, observations: Observations, received_at: float) -> Delta:
    """Sum a batch that has passed `observations.check(config)`.

    Rows with no timestamp are of the time `received_at`, in Unix seconds.
    """
    rows = _with_weight(observations)
    weight, label, square = _weighted_columns(rows)
    columns = (weight, label, weight * rows.scores)

    grid = model_grid(config)
    keys, slots, shift = grid.resolution.group(grid.keys(rows.scores))
    codes = None
    if rows.segments is not None and keys.size:
        pairs, slots = distinct(rows.segments.codes * keys.size + slots)
        codes, keys = pairs // keys.size, keys[pairs % keys.size]

    time, ages = _date(rows.timestamps, config.half_life, received_at)
    return Delta(
        cells=Cells(grid, keys, sum_by(slots, columns, keys.size), shift),
        squares=None if square is None else sum_by(slots, [square], keys.size)[0],
        aged_sums=None if ages is None else sum_by(slots, columns * np.exp2(-ages), keys.size),
        segment_names=() if codes is None or rows.segments is None else rows.segments.names,
        segment_codes=codes,
        count=rows.count,
        time=time,
        witnesses=len(rows) if ages is None else int((ages <= LEAP_HALF_LIVES).sum()),
        received_at=received_at,
    )


def _with_weight(rows: Observations) -> Observations:
    """Drop the rows that count for nothing, so that they make no cells and date no batch."""
    if rows.weights is not None and not rows.weights.all():
        rows = rows[np.flatnonzero(rows.weights)]
    if rows.impressions is not None and not rows.impressions.all():
        rows = rows[np.flatnonzero(rows.impressions + rows.label_sums)]
    return rows


def _weighted_columns(rows: Observations) -> tuple[Floats, Floats, Floats | None]:
    """Return each row's weight, weighted label and, if that differs, weighted squared label."""
    label = rows.label_sums
    weight = np.ones(len(rows)) if rows.impressions is None else rows.impressions
    square = None
    if rows.negative_sampling_rate != 1:
        # Linear in the counts, so a late click takes back the weight that its impression got.
        weight = label + (weight - label) / rows.negative_sampling_rate
    elif rows.impressions is None and (label * label != label).any():
        square = label * label
    if rows.weights is None:
        return weight, label, square
    return (
        weight * rows.weights,
        label * rows.weights,
        None if square is None else square * rows.weights,
    )


def _date(
    timestamps: Floats | None, half_life: float | None, received_at: float
) -> tuple[float, Floats | None]:
    if timestamps is None or not timestamps.size:
        return received_at, None
    if half_life is None:
        # The median, because `half_life` may yet be set, and must not start from a stray row.
        time = float(np.partition(timestamps, timestamps.size // 2)[timestamps.size // 2])
        return time if time <= received_at + FUTURE_SECONDS else math.nan, None
    time, ages = date_batch(timestamps, half_life, received_at)
    return time, ages if ages.any() else None
