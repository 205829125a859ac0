"""Predict each batch, then learn from it, as the service would have."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import NotFittedError
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats
from isocal.calibration.scales import sigmoid
from isocal.cli.evaluation.outcomes import Outcomes
from isocal.cli.evaluation.scorecard import Scorecard


class Replay:
    """Scores each config's method against a baseline. The first batch is only learned from."""

    def __init__(self, configs: Sequence[ModelConfig], group_edges: Floats) -> None:
        self.config = configs[0]
        is_rate = self.config.label_type == "probability"
        # A real score says nothing of its own about a click, so the rate so far stands in.
        self.baseline = "average" if is_rate and self.config.score_type == "real" else "raw"
        self.calibrators = {config.method: Calibrator(**config.model_dump()) for config in configs}
        self.cards = {
            name: Scorecard(group_edges.size + 1, labels_are_probabilities=is_rate)
            for name in (self.baseline, *self.calibrators)
        }
        self.rows = 0
        # After each batch that was scored: the rows replayed, the first batch's included.
        self.rows_so_far: list[int] = []
        self.scored_rows = 0
        self._group_edges = group_edges
        self._weight = self._label_sum = 0.0

    def run(self, batches: Iterable[Observations]) -> None:
        for batch in batches:
            outcomes = Outcomes.of(batch)
            self.rows += len(batch)
            if self._weight > 0:
                with suppress(NotFittedError):
                    self._score(batch, outcomes)
            for calibrator in self.calibrators.values():
                calibrator.partial_fit_observations(batch)
            self._weight += float(outcomes.mass.sum())
            self._label_sum += float(outcomes.mass @ outcomes.labels)

    def _score(self, batch: Observations, outcomes: Outcomes) -> None:
        segments = None if batch.segments is None else batch.segments.to_list()
        baseline = self._baseline_predictions(batch.scores)
        predictions = {self.baseline: baseline}
        for method, calibrator in self.calibrators.items():
            predictions[method] = calibrator.predict(batch.scores, segments=segments)
        groups = np.searchsorted(self._group_edges, batch.scores)
        for name, card in self.cards.items():
            card.add(outcomes, groups, predictions[name], baseline)
        self.scored_rows += len(batch)
        self.rows_so_far.append(self.rows)

    def _baseline_predictions(self, scores: Floats) -> Floats:
        if self.baseline == "average":
            return np.full(scores.size, self._label_sum / self._weight)
        if self.config.score_type == "logit" and self.config.label_type == "probability":
            return sigmoid(scores)
        return scores
