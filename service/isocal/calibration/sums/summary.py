"""Summing a batch of observations into a delta."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.cells import Cells, sum_by
from isocal.calibration.sums.dating import FUTURE_SECONDS, date_batch, spans_of
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.grid import Grid, distinct
from isocal.calibration.sums.periods import day_parts, period_starts, phase_of

_FARTHEST = 1e13  # Seconds from 1970. Times beyond are nonsense, and would overflow.


def model_grid(config: ModelConfig) -> Grid:
    return Grid(config.score_type, exact=config.binning == "exact")


def summarize(config: ModelConfig, observations: Observations, received_at: float) -> Delta:
    """Sum a batch that has passed `observations.check(config)`.

    Rows with no timestamp are of the time `received_at`, in Unix seconds.
    """
    rows = _with_weight(observations)
    if config.label_type == "probability":
        rows = _with_timed_clicks_apart(rows)
    counts = np.ones(len(rows)) if rows.impressions is None else rows.impressions
    weight, label, square = _weighted_columns(rows, counts)
    columns = (weight, label, weight * rows.scores)
    values = {SEGMENT: rows.segments, **rows.fields} if rows.segments else dict(rows.fields)
    values = {name: column for name, column in values.items() if column.names}

    time, witnesses, spans = received_at, len(rows), np.full((1, 2), received_at)
    times = click_times = None
    is_late = counts == 0
    traits = [is_late * np.where(label < 0, 2, 1)] if is_late.any() else []
    if rows.timestamps is not None and len(rows):
        times = rows.timestamps.clip(-_FARTHEST, _FARTHEST)
        time, witnesses = date_batch(times, ~is_late, config.half_life, received_at)
        spans = spans_of(times[~is_late], times[~is_late])
        # A late click keeps its own time, since its delay is measured from that.
        starts = np.where(is_late, times, period_starts(times, np.nan_to_num(time)))
        traits = [_ranks(starts), day_parts(phase_of(times)).astype(np.int64), *traits]
    if rows.label_timestamps is not None and times is not None:
        is_known = is_late & (rows.label_timestamps <= received_at + FUTURE_SECONDS)
        click_times = np.where(is_known, np.maximum(rows.label_timestamps, times), np.nan)
        traits.append(_ranks(np.nan_to_num(click_times)))

    grid = model_grid(config)
    keys, key_of, shift = grid.resolution.group(grid.keys(rows.scores))
    traits += [column.codes + 1 for column in values.values()]
    groups, size = group_rows(traits, key_of, keys.size)
    some_row = np.empty(size, dtype=np.int64)
    some_row[groups] = np.arange(len(rows))

    def mean(column: Floats) -> Floats:
        # Measured from one of the cell's own rows, so that equal times stay exactly equal.
        offsets = np.bincount(groups, column - column[some_row][groups], size)
        return np.asarray(column[some_row] + offsets / np.bincount(groups, minlength=size))

    aged_sums = None
    if config.half_life is not None and times is not None and (times < time).any():
        kept = np.exp2(np.minimum(times - time, 0) / config.half_life)
        aged_sums = sum_by(groups, columns * kept, size)
    return Delta(
        cells=Cells(grid, keys[key_of[some_row]], sum_by(groups, columns, size), shift),
        counts=sum_by(groups, [counts], size)[0],
        times=np.full(size, received_at) if times is None else mean(times),
        spans=spans,
        received_at=received_at,
        time=time,
        witnesses=witnesses,
        dated=times is not None,
        unit=_unit(rows.weights),
        values={name: Categories(c.names, c.codes[some_row]) for name, c in values.items()},
        squares=None if square is None else sum_by(groups, [square], size)[0],
        aged_sums=aged_sums,
        click_times=None if click_times is None else click_times[some_row],
    )


def _with_weight(rows: Observations) -> Observations:
    """Drop the rows that count for nothing, so that they make no cells and date no batch."""
    if rows.weights is not None and not rows.weights.all():
        rows = rows[np.flatnonzero(rows.weights)]
    if rows.impressions is not None and not rows.impressions.all():
        rows = rows[np.flatnonzero(rows.impressions + rows.label_sums)]
    return rows


def _with_timed_clicks_apart(rows: Observations) -> Observations:
    """Turn each click that says when it happened into a late click, as it came in life."""
    if rows.label_timestamps is None:
        return rows
    shown = np.ones(len(rows)) if rows.impressions is None else rows.impressions
    clicks = rows.label_sums
    timed = (clicks > 0) & (shown > 0) & ~np.isnan(rows.label_timestamps)
    return replace(
        rows[np.concatenate([np.arange(len(rows)), np.flatnonzero(timed)])],
        labels=None,
        impressions=np.concatenate([shown, 0 * shown[timed]]),
        clicks=np.concatenate([np.where(timed, 0, clicks), clicks[timed]]),
    )


def _weighted_columns(rows: Observations, counts: Floats) -> tuple[Floats, Floats, Floats | None]:
    """Return each row's weight, weighted label and, if that differs, weighted squared label."""
    weight, label, square = counts, rows.label_sums, None
    if rows.negative_sampling_rate != 1:
        # Linear in the counts, so a late click takes back the weight that its impression got.
        weight = label + (counts - label) / rows.negative_sampling_rate
    elif rows.impression_sampling_rate != 1:
        weight = counts / rows.impression_sampling_rate
    elif rows.impressions is None and (label * label != label).any():
        square = label * label
    if rows.weights is None:
        return weight, label, square
    return (
        weight * rows.weights,
        label * rows.weights,
        None if square is None else square * rows.weights,
    )


def _unit(weights: Floats | None) -> float:
    """Return the weight of the row to which a random bit of weight belongs, on average.

    The heaviest hundredth is left out, so that one absurd weight does not set the scale.
    """
    if weights is None or not weights.size:
        return 1.0
    weights = np.sort(weights)[: weights.size - weights.size // 100]
    shares = weights / weights[-1]
    return max(float(weights[-1] * (shares @ shares) / shares.sum()), 1e-100)


def _ranks(values: Floats) -> Integers:
    """Number distinct values in order, with no sort if they are in order already."""
    steps = np.diff(values, prepend=values[0])
    return np.cumsum(steps > 0) if (steps >= 0).all() else np.unique(values, return_inverse=True)[1]


def group_rows(traits: Iterable[Integers], keys: Integers, key_count: int) -> tuple[Integers, int]:
    """Number the rows' distinct combinations of traits and key, in order of the first trait."""
    combined, size = keys, key_count
    if not (traits := list(traits)) or not size:
        return combined, size
    for trait in reversed(traits):
        span = int(trait.max()) + 1
        if size * span >= 2**62:
            used, combined = distinct(combined)
            size = used.size
        combined, size = trait * size + combined, size * span
    used, combined = distinct(combined)
    return combined, used.size
