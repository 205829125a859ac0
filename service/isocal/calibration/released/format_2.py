"""Reading the state of format 2, which had a ledger for all traffic and sums for each value.

The ledger becomes retired rows of the table. A value becomes the parabola that keeps its effect
where it was. The delay becomes late clicks, as if another model had seen them.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import prefix_of
from isocal.calibration.fields.frame import Frame
from isocal.calibration.learning.core import Core
from isocal.calibration.record import (
    RESERVED,
    Floats,
    Record,
    part,
    parts_under,
    read_floats,
    read_json,
    read_sparse,
)
from isocal.calibration.scales import sigmoid, unsquash
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.grid import Grid
from isocal.calibration.sums.periods import SHORTEST, period_starts
from isocal.calibration.sums.table import Table
from isocal.calibration.table.rows import LATE, NOWHERE, RETIRED, SHOWN, Arrivals, Cohorts
from isocal.calibration.terms import basis
from isocal.calibration.terms.block import MEMORY_TIME
from isocal.calibration.terms.field import (
    CLAIMED,
    CLICKS,
    LEVEL,
    PARABOLAS,
    SINCE,
    USUAL,
    VARIANCE,
    WEIGHT,
    Field,
)
from isocal.calibration.terms.path import SPREADS
from isocal.calibration.timing.delay import AGES, Delay, place_of

# A period of the ledger had these, four sums by bin of scores, and one by bin of delays.
START, END, PERIOD_WEIGHT, COUNT, _, _, PERIOD_CLICKS, PERIOD_LATE, BY_BIN = range(9)
BINS = 64
BIN_SHOWN, BIN_RETURNED, BIN_LABELS, BIN_MOMENTS = range(4)
_OLD_AGES = 77
LEDGER_WIDTH = BY_BIN + 4 * BINS + _OLD_AGES
# A value's row had its exposure in the columns of nine periods, and ended in these.
_EXPOSURES = [1, *range(5, 27, 3)]
_WEIGHT, _CLICKS, _CLAIMED, _VARIANCE, _LEVEL = range(63, 68)
_OLD_SPREADS = np.array([0.003, 0.03, 0.06, 0.12, 0.22, 0.4, 0.7, 1.2, 2.2, 4.5])
_DELAY_CLICKS = 1000.0  # What the old delay is worth, at most.
_SLICES = 64  # A period is shared among the new ones in so many steps.
_UNDATED_PACE = 1 / 64


def ledger_of(record: Record) -> tuple[Floats, bool]:
    size, dated, _ = read_floats(record, "ledger.header", 3).tolist()
    return read_sparse(part("ledger", record), int(size), LEDGER_WIDTH), bool(dated)


def core_of(config: ModelConfig, record: Record, ledger: Floats, *, dated: bool) -> Core:
    """Make a core with the clock, the sums of all traffic, and the delay."""
    core, (now,) = Core({}, {}), read_floats(record, "clock.time").tolist() or [math.nan]
    tally, clock = core.tally, core.clock
    tally.rows, tally.weight, tally.labels, tally.squares = read_floats(
        record, "learned", 4
    ).tolist()
    tally.unit = min(tally.weight / tally.rows, 1.0) if min(tally.weight, tally.rows) > 0 else 1.0
    tally.clicks = (
        abs(tally.labels) / tally.unit if config.label_type == "probability" else tally.rows
    )
    clock.elapsed = float(read_floats(record, "clock.elapsed", 1)[0])
    if not len(ledger):
        return core
    ledger, now = ledger.copy(), float(ledger[-1, END]) if math.isnan(now) else now
    last, previous, clock.usual_step = read_floats(record, "clock.pace", 5)[:3].tolist()
    clock.last_step, clock.stride = last, min(last, previous or last)
    if not dated and config.half_life is None:
        # Only their order was known.
        ledger[:, END] = np.cumsum(ledger[:, COUNT]) * _UNDATED_PACE
        ledger[:, START], clock.offset = ledger[:, END], now - ledger[-1, END]
        now, clock.last_step, clock.stride, clock.usual_step = float(ledger[-1, END]), 0.0, 0.0, 0.0
    clock.now = clock.before = tally.frontier = now
    clock.batches, clock.rows = clock.vouching_batches, clock.vouching_rows = read_floats(
        record, "clock.witnesses", 12
    )[:2].tolist()
    core.feed.shown = np.array([[ledger[0, START] - SHORTEST, now]])
    core.rewrite(_retired_rows(config, ledger, now))
    if feed := part("feed", record):
        _restore_feed(core, feed, ledger)
    return core


def _retired_rows(config: ModelConfig, ledger: Floats, now: float) -> Cohorts:
    """Share each old period evenly among the new ones, as its clicks in flight will be."""
    pieces = []
    for period in ledger:
        moments = (
            period[START] + (period[END] - period[START]) * (np.arange(_SLICES) + 0.5) / _SLICES
        )
        _, slices, counts = np.unique(
            period_starts(moments, now), return_inverse=True, return_counts=True
        )
        times, shares = (
            np.bincount(slices, moments - period[START]) / counts + period[START],
            counts / _SLICES,
        )
        shown, returned, labels, sums = period[BY_BIN : BY_BIN + 4 * BINS].reshape(4, BINS)
        used = np.flatnonzero((shown > 0) | (labels != 0))
        positions = np.divide(
            sums, shown, out=(np.arange(BINS) - BINS / 2 + 0.5) / 2, where=shown > 0
        )[used]
        scores = positions if config.score_type == "real" else unsquash(positions)
        scores = sigmoid(scores) if config.score_type == "probability" else scores
        # The weights had been scaled by their rows' effects.
        lift = (
            shown.sum() / period[PERIOD_WEIGHT]
            if min(shown.sum(), period[PERIOD_WEIGHT]) > 0
            else 1.0
        )
        late = period[PERIOD_LATE] / period[PERIOD_CLICKS] if period[PERIOD_LATE] else 0.0
        for kind, weights, clicks in (
            (SHOWN, shown, labels * (1 - late)),
            (LATE, returned, labels * late),
        ):
            ones = np.ones(shares.size * used.size)
            weights, clicks = (
                np.outer(shares, own[used]).ravel() for own in (weights / lift, clicks)
            )
            rows = Cohorts(
                {},
                times.repeat(used.size),
                clicks,
                -ones,
                np.tile(scores, shares.size),
                weights,
                (kind + RETIRED) * ones,
                0 * ones,
                math.log(lift) * ones,
            )
            pieces.append(rows[(weights != 0) | (clicks != 0)])
    return Cohorts.joined(pieces)


def _restore_feed(core: Core, feed: Record, ledger: Floats) -> None:
    watched, previous = read_floats(feed, "numbers", 12)[:2].tolist()
    core.feed.watched = core.feed.opened = min(watched - core.clock.offset, core.clock.now)
    core.feed.gap = core.feed.youngest = max(watched - previous, 0) * (not core.clock.offset)
    shares = read_floats(feed, "delay.shares", _OLD_AGES)
    if not shares.any() or core.clock.offset:
        shares = np.eye(_OLD_AGES)[0]
    # The bins are as they were, but that the first two are one.
    shares = np.concatenate([[shares[:2].sum()], shares[2:], np.zeros(AGES + 1 - _OLD_AGES)])
    core.pooled = core.delay = Delay(np.append(0, np.cumsum(shares)))
    ages = np.flatnonzero(shares > 1e-6)
    clicks = shares[ages] * min(
        max(ledger[:, PERIOD_LATE].sum() / core.tally.unit, 1), _DELAY_CLICKS
    )
    limits = np.full(
        ages.size, max(ages.max() + 1.0, float(place_of(core.clock.now - ledger[:1, START])[0]))
    )
    core.arrivals.rewrite(
        Arrivals(
            {}, NOWHERE + 0 * clicks, clicks, ages.astype(float), ages.astype(float) + 1, limits
        )
    )


def restore_fields(core: Core, record: Record, parts: Mapping[str, Record]) -> None:
    names, core.ignored = read_json(record, "names")
    core.anchor, core.frame = Curve.from_record(part("anchor", record)), Frame.from_record(record)
    centres = read_floats(record, "centres", len(names)).tolist()
    # The ledger's lifts included a level that all values shared, which is now the drift's.
    shared, (lifted, plain, _) = (
        read_floats(record, "numbers", 8)[0],
        read_floats(record, "lifts").reshape(3, -1).sum(axis=1),
    )
    core.rewrite(replace(core.table.rows, lifts=core.table.rows.lifts - shared))
    core.tally.mix_level = (
        math.log(lifted / plain) - shared if min(lifted, plain) > 0 else sum(centres)
    )
    for (name, number), centre in zip(names.items(), centres, strict=True):
        own = core.fields[name] = Field.empty(number, shaped=name == SEGMENT)
        old = Table.load(_LEVEL + 1 + len(own.shape), parts_under(prefix_of(number), parts))
        if not len(old):
            raise ValueError("a field's stored values are missing")
        chances = read_floats(record, f"priors.{number}")[: _OLD_SPREADS.size]
        nearest = np.abs(np.log(_OLD_SPREADS[:, None] / SPREADS)).argmin(axis=1)
        own.priors.chances[0] = np.bincount(nearest, chances, SPREADS.size) / chances.sum()
        sums = old.rows[:, [_CLICKS, _WEIGHT, _CLAIMED]]
        information = np.maximum(old.rows[:, _EXPOSURES].sum(axis=1), 0) * np.exp(
            old.rows[:, _LEVEL].clip(-6, 6)
        )
        remember_values(core, own, old.names, sums, information, old.rows[:, _VARIANCE:], centre)


def remember_values(
    core: Core,
    own: Field,
    names: list[str],
    sums: Floats,
    information: Floats,
    effects: Floats,
    centre: float,
) -> None:
    """`effects` has each value's variance, level and shape; `sums` begin its memory."""
    slots, bases = own.locate(names), [basis.LEVEL, *own.shape]
    rows, own.centre = own.table.rows[slots], centre
    rows[:, VARIANCE:], rows[:, SINCE], rows[:, USUAL] = effects, core.clock.time, effects[:, 1]
    rows[:, VARIANCE], rows[:, LEVEL] = np.maximum(rows[:, VARIANCE], 1e-6), rows[:, LEVEL] - centre
    own.table.write(slots, rows)
    # The effects had been shrunk already, and will be again.
    variances = np.array([own.priors.level_variance, *basis.SCALES[own.shape] ** 2 * 0.3**2])
    precisions = np.outer(information, np.where(np.array(bases) > basis.TILT, 0.5, 1.0))
    memory = np.zeros((slots.size, PARABOLAS + 2 * own.size + 1))
    memory[:, [CLICKS, WEIGHT, CLAIMED]], memory[:, MEMORY_TIME] = sums, core.clock.time
    memory[:, PARABOLAS + np.array(bases)] = precisions
    memory[:, PARABOLAS + own.size + np.array(bases)] = (
        precisions + np.minimum(1 / variances, 10 * precisions)
    ) * effects[:, 1:]
    own.remember(slots, memory)


def piles_of(grid: Grid, parts: Mapping[str, Record]) -> list[tuple[str, Delta]]:
    """Return the data that had been left aside, were held, or waited, by the name of their pile."""
    piles = parts_under(f"{RESERVED}held:", parts)
    names = sorted(piles, key=lambda name: (name != "past", name))
    return [(name, Delta.from_record(grid, piles[name])) for name in names]
