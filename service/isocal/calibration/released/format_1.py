"""Migrating a state, or a delta that was waiting, from format 1."""

import math
from collections.abc import Mapping

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.quality.totals import LABEL, SQUARE, WEIGHT
from isocal.calibration.quality.traffic import Traffic
from isocal.calibration.record import (
    OVERALL,
    Floats,
    Record,
    part,
    read_floats,
    read_integers,
    read_json,
)
from isocal.calibration.released import format_2
from isocal.calibration.released.format_2 import BINS
from isocal.calibration.released.segments import Reference
from isocal.calibration.scales import position
from isocal.calibration.sums.cells import Cells, check_shift, sum_by
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.grid import Grid
from isocal.calibration.sums.summary import model_grid

# A period of the timeline was a row: weights, labels and weighted positions by bin, then these.
_PERIOD_WEIGHT, _PERIOD_COUNT, _PERIOD_WIDTH = 3 * BINS, 3 * BINS + 1, 3 * BINS + 20


def upgraded_delta(grid: Grid, record: Record) -> Delta:
    """A delta was one moment, and had one count for all its cells."""
    shift, count, time, witnesses, received_at = record["header"].tolist()
    keys = read_integers(record, "keys")
    sums = read_floats(record, "sums", 3 * keys.size).reshape(3, -1)
    weights = np.maximum(sums[0], 0)
    values = {}
    if "segment_codes" in record:
        codes = read_integers(record, "segment_codes", keys.size)
        values[SEGMENT] = Categories.of(read_json(record, "segment_names"), codes)
    delta = Delta(
        cells=Cells(grid, keys, sums, check_shift(int(shift))),
        counts=count * weights / max(weights.sum(), 1e-300),
        times=np.full(keys.size, received_at if math.isnan(time) else time),
        spans=np.full((1, 2), received_at if math.isnan(time) else time),
        received_at=received_at,
        time=time,
        witnesses=witnesses,
        dated=time != received_at,
        values=values,
        squares=record.get("squares"),
        aged_sums=record["aged_sums"].reshape(3, -1) if "aged_sums" in record else None,
    )
    return Delta.from_record(grid, delta.to_record())


def as_format_2(config: ModelConfig, record: Record) -> Record:
    """Add the clock's pace and the sums of all that was learned, which format 2 kept."""
    traffic = Traffic.from_record(config, record, overall=True)
    learned = np.array([traffic.lifetime[1], *traffic.raw.totals[[WEIGHT, LABEL, SQUARE]]])
    return record | {"clock.pace": np.zeros(5), "learned": learned}


def ledger_of(traffic: Traffic, record: Record) -> Floats:
    """Return a ledger of format 2. The periods had no times, so all end at the clock's."""
    (now,) = read_floats(record, "clock.time").tolist() or [0.0]
    if timeline := part("timeline", record):
        old = _periods_of(timeline)
    else:
        positions = position(traffic.cells.mean_scores(), traffic.cells.grid.score_type)
        weights, labels, _ = traffic.cells.sums
        bins = np.floor(2 * positions).clip(-BINS // 2, BINS // 2 - 1).astype(np.int64) + BINS // 2
        sums = sum_by(bins, [weights, labels, weights * positions], BINS)
        old = np.array([[*sums.ravel(), weights.sum(), traffic.lifetime[1]]])
    old = old[old[:, _PERIOD_WEIGHT] > 0]
    weights, labels, moments = old[:, : 3 * BINS].reshape(-1, 3, BINS).transpose(1, 0, 2)
    ledger = np.zeros((len(old), format_2.LEDGER_WIDTH))
    ledger[:, [format_2.START, format_2.END]] = now
    ledger[:, [format_2.PERIOD_WEIGHT, format_2.COUNT]] = old[:, [_PERIOD_WEIGHT, _PERIOD_COUNT]]
    by_bin = np.hstack([weights, 0 * weights, labels, moments])
    ledger[:, format_2.BY_BIN : format_2.BY_BIN + 4 * BINS] = by_bin
    return ledger


def _periods_of(timeline: Record) -> Floats:
    used = read_integers(timeline, "columns")
    if used.min() < 0 or used.max() >= _PERIOD_WIDTH:
        raise ValueError("the stored timeline is inconsistent")
    stored = read_floats(timeline, "periods").reshape(-1, used.size)
    old = np.zeros((len(stored), _PERIOD_WIDTH))
    old[:, used] = stored
    return old


def segments_as_delta(config: ModelConfig, parts: Mapping[str, Record]) -> Delta | None:
    """Return all segments' cells, with the drift of each one's lifetime put in its weights."""
    overall = parts[OVERALL]
    curve, reference = part("curve", overall), None
    if stored := part("reference", curve):
        reference = Reference.from_record(Curve.from_record(curve), stored)
    now = float(read_floats(overall, "clock.elapsed", 1)[0])
    grid, deltas = model_grid(config), []
    for name in sorted(parts.keys() - {OVERALL}):
        traffic = Traffic.from_record(config, parts[name], overall=False)
        if not len(cells := traffic.cells.decayed(now - traffic.elapsed)):
            continue
        drift = math.exp(reference.drift_during(traffic.lifetime)) if reference else 1.0
        sums = cells.sums * np.array([[drift], [1], [drift]])
        keys = grid.keys(cells.mean_scores())
        names = Categories((name,), np.zeros(len(cells), dtype=np.int64))
        deltas.append(_at(0.0, Cells(grid, keys, sums), cells.sums[0].sum(), {SEGMENT: names}, now))
    return Delta.joined(deltas) if deltas else None


def _at(
    time: float,
    cells: Cells,
    count: float,
    values: Mapping[str, Categories] | None = None,
    born: float = 0.0,
) -> Delta:
    weights = np.maximum(cells.sums[0], 1e-100)
    return Delta(
        cells=cells,
        counts=max(count, 1) * weights / weights.sum(),
        times=np.full(len(cells), time),
        spans=np.full((1, 2), time),
        received_at=time,
        time=time,
        witnesses=0,
        dated=False,
        values=values or {},
        born=born,
    )
