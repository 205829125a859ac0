"""Scoring new deltas by the raw scores and by the curves that were served, before learning."""

from collections.abc import Sequence

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.quality.totals import (
    LABEL,
    PREDICTION,
    Scored,
    prediction_grids,
    raw_predictions,
)
from isocal.calibration.quality.traffic import rows_by_name
from isocal.calibration.record import Flags, Floats
from isocal.calibration.state import State
from isocal.calibration.sums.delta import SEGMENT, Delta


class Cards:
    """The scores of some deltas' cells."""

    def __init__(
        self, config: ModelConfig, deltas: Sequence[Delta], served: CurveSet | None
    ) -> None:
        self._delta = delta = Delta.joined(deltas)
        scores = np.concatenate([own.scores for own in deltas])
        labels = delta.cells.sums, delta.labels if delta.squares is None else delta.squares
        raw_grid, calibrated_grid = prediction_grids(config)
        self._raw = raw = Scored.of(raw_grid, raw_predictions(config, scores), *labels)
        self._calibrated = calibrated = None
        if served:
            fields = {name: values for name, values in delta.values.items() if name != SEGMENT}
            predictions = served.predict(scores, delta.values.get(SEGMENT), fields)
            self._calibrated = calibrated = Scored.of(calibrated_grid, predictions, *labels)
        self._terms = np.vstack([raw.terms, calibrated.terms if calibrated else 0 * raw.terms])

    def file(self, state: State, times: Floats, is_held: Flags) -> None:
        """The history shows held data, so that an incident can be found. The totals omit them."""
        delta, raw, calibrated = self._delta, self._raw, self._calibrated
        clock = state.core.clock
        state.history = state.history.added(times + clock.offset, self._terms)
        state.recent.add(
            times, self._terms[[LABEL, PREDICTION, len(raw.terms) + PREDICTION]], clock.time
        )
        if is_held.all():
            return
        if is_held.any():
            kept = np.flatnonzero(~is_held)
            delta, raw = delta.take(kept), raw.take(kept)
            calibrated = calibrated and calibrated.take(kept)
        counts = state.traffic.lifetime[1] + np.append(0, np.cumsum(delta.counts))
        state.traffic.score(raw, calibrated, (0.0, counts[-1]))
        order, segments = rows_by_name(delta.column(SEGMENT))
        raw, calibrated = raw.take(order), calibrated and calibrated.take(order)
        for name, rows in segments:
            span = counts[order[rows.start]], counts[order[rows.stop - 1] + 1]
            state.segment(name).score(raw.take(rows), calibrated and calibrated.take(rows), span)
