"""Folding deltas into a model's state: first score the old curves on them, then learn."""

from collections.abc import Mapping, Sequence

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.fields.segments import add_to_segment
from isocal.calibration.quality.totals import (
    OVERALL_CELLS,
    SEGMENT_CELLS,
    Scored,
    prediction_grids,
    raw_predictions,
)
from isocal.calibration.record import Floats
from isocal.calibration.sums.backlog import Backlog
from isocal.calibration.sums.delta import Delta
from isocal.calibration.sums.state import State, Traffic

_DELTAS_AT_ONCE = 24


def fold(
    config: ModelConfig,
    state: State,
    segments: Mapping[str, Traffic],
    served: CurveSet | None,
    deltas: Sequence[Delta],
) -> None:
    """Add deltas to `state` and to their `segments`, and score the curves `served` on them."""
    # Short runs stay in the processor's cache, but every run pays an overhead for each segment.
    run = _DELTAS_AT_ONCE + 4 * len(segments)
    for start in range(0, len(deltas), run):
        backlog = Backlog(deltas[start : start + run], state.clock, config.half_life)
        _fold_run(config, state, segments, served, backlog)


def _fold_run(
    config: ModelConfig,
    state: State,
    segments: Mapping[str, Traffic],
    served: CurveSet | None,
    backlog: Backlog,
) -> None:
    raw_grid, calibrated_grid = prediction_grids(config)
    labels = backlog.sums, backlog.squares
    raw = Scored.of(raw_grid, raw_predictions(config, backlog.scores), *labels)
    calibrated = served and Scored.of(calibrated_grid, _predictions(served, backlog), *labels)
    counts = np.cumsum([state.count, *(delta.count for delta in backlog.deltas)])

    overall = state.traffic
    overall.catch_up(state.clock)
    overall.cells = overall.cells.merged(backlog.aged_cells(), backlog.grid.resolution)
    overall.raw = overall.raw.added(raw, OVERALL_CELLS)
    if calibrated:
        overall.calibrated = overall.calibrated.added(calibrated, OVERALL_CELLS)
    overall.lifetime = (0.0, float(counts[-1]))

    for name, rows in backlog.segments():
        segment = segments[name]
        first, last = backlog.batches[rows[[0, -1]]]
        born = segment.lifetime[0] if len(segment.raw.cells) else counts[first]
        segment.lifetime = (born, counts[last + 1])
        segment.catch_up(state.clock)
        segment.cells = add_to_segment(segment.cells, backlog.aged_cells(rows))
        segment.raw = segment.raw.added(raw.take(rows), SEGMENT_CELLS)
        if calibrated:
            segment.calibrated = segment.calibrated.added(calibrated.take(rows), SEGMENT_CELLS)

    raw_totals = backlog.totals(raw.terms)
    calibrated_totals = backlog.totals(calibrated.terms) if calibrated else 0 * raw_totals
    state.history = state.history.added(backlog.times, np.vstack([raw_totals, calibrated_totals]))
    if state.timeline:
        state.timeline.fold(backlog)


def _predictions(served: CurveSet, backlog: Backlog) -> Floats:
    predictions = served.curve()(backlog.scores)
    for name, rows in backlog.segments():
        predictions[rows] = served.curve(name)(backlog.scores[rows])
    return predictions
