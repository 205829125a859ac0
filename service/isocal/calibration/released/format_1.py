"""Migrating a state, or a delta that was waiting, from format 1."""

import math
from collections.abc import Mapping

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.quality.recent import Recent
from isocal.calibration.quality.totals import LABEL, SQUARE, WEIGHT
from isocal.calibration.record import (
    OVERALL,
    Kind,
    Record,
    nest,
    part,
    read_floats,
    read_integers,
    read_json,
)
from isocal.calibration.released.segments import Reference
from isocal.calibration.sums.cells import Cells, check_shift
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.grid import Grid
from isocal.calibration.sums.summary import model_grid
from isocal.calibration.sums.traffic import Traffic
from isocal.calibration.timing import ledger as columns
from isocal.calibration.timing.clock import TICK
from isocal.calibration.timing.ledger import BINS, Ledger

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
        slots=np.zeros(keys.size, dtype=np.int64),
        time=time,
        witnesses=witnesses,
        dated=time != received_at,
        values=values,
        squares=record.get("squares"),
        aged_sums=record["aged_sums"].reshape(3, -1) if "aged_sums" in record else None,
    )
    return Delta.from_record(grid, delta.to_record())


def upgraded_overall(config: ModelConfig, record: Record) -> Record:
    """Cells, scorecards, partitions and the curve stay as they are."""
    traffic = Traffic.from_record(config, record, overall=True)
    (now,) = read_floats(record, "clock.time").tolist() or [0.0]
    totals, count = traffic.raw.totals, traffic.lifetime[1]
    return {
        **record,
        **Kind.STATE.tag,
        "clock.pace": np.zeros(5),
        "learned": np.array([count, *totals[[WEIGHT, LABEL, SQUARE]]]),
        **nest("ledger", _ledger(config, traffic, part("timeline", record), now).to_record()),
        **nest("recent", Recent().to_record()),
    }


def _ledger(config: ModelConfig, traffic: Traffic, timeline: Record, now: float) -> Ledger:
    """The timeline's periods had an order but no times, so they all end at the clock's time."""
    if not timeline:
        ledger = Ledger()
        if len(traffic.cells):
            delta = _at(now, traffic.cells, traffic.lifetime[1])
            ledger.add(config, delta, np.zeros(len(delta), dtype=np.bool_), None)
        return ledger
    used = read_integers(timeline, "columns")
    if used.min() < 0 or used.max() >= _PERIOD_WIDTH:
        raise ValueError("the stored timeline is inconsistent")
    stored = read_floats(timeline, "periods").reshape(-1, used.size)
    old = np.zeros((len(stored), _PERIOD_WIDTH))
    old[:, used] = stored
    old = old[old[:, _PERIOD_WEIGHT] > 0]
    weights, labels, moments = old[:, : 3 * BINS].reshape(-1, 3, BINS).transpose(1, 0, 2)

    ledger = Ledger(np.zeros((len(old), columns.WIDTH)))
    ledger[columns.START][:] = ledger[columns.END][:] = now - TICK * np.arange(len(old))[::-1]
    ledger[columns.WEIGHT][:], ledger[columns.COUNT][:] = old[:, [_PERIOD_WEIGHT, _PERIOD_COUNT]].T
    ledger[columns.CLICKS][:] = ledger[columns.CLAIMED][:] = labels.sum(axis=1)
    ledger.bins[[columns.SHOWN, columns.LABELS, columns.MOMENTS]] = weights, labels, moments
    return ledger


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
        slots=np.zeros(len(cells), dtype=np.int64),
        time=time,
        witnesses=0,
        dated=False,
        values=values or {},
        born=born,
    )
