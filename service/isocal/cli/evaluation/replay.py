"""Predict each batch, then learn from it, as the service would have."""

import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.quality.status import Health, HeldValue
from isocal.calibration.quality.totals import raw_predictions
from isocal.calibration.record import Floats
from isocal.calibration.sums.summary import summarize
from isocal.cli.evaluation.learner import Learner
from isocal.cli.evaluation.outcomes import Outcomes
from isocal.cli.evaluation.steps import Step
from isocal.cli.evaluation.tally import Tally
from isocal.formats.read.ahead import one_ahead

AVERAGE = "average"


@dataclass
class Hold:
    """A run of batches in which the guard held data aside. Rows count from 1."""

    first_row: int
    last_row: int
    reason: str
    segments: list[str]
    values: list[HeldValue]


class Replay:
    """Scores each config's method against a baseline. The first batch is only learned from."""

    def __init__(self, configs: Sequence[ModelConfig], group_edges: Floats) -> None:
        self.config = config = configs[0]
        # A real score says nothing of its own about a click, so the rate so far stands in.
        is_rank = config.label_type == "probability" and config.score_type == "real"
        self.baseline = AVERAGE if is_rank else "raw"
        self.methods = [own.method for own in configs]
        guards = dict.fromkeys(own.guard for own in configs)
        # The first learner has the first config.
        self.learners = [Learner([c for c in configs if c.guard == guard]) for guard in guards]
        names = dict.fromkeys([self.baseline, AVERAGE, *self.methods])
        self.tally = Tally(config, names, self.baseline, group_edges.size + 1)
        self.holds: list[Hold] = []
        self.rows = self.held = 0
        # After each batch that was scored: the rows replayed, and each method's gain until then.
        self.progress: list[tuple[int, dict[str, float]]] = []
        self._group_edges = group_edges
        self._weight = self._label_sum = 0.0

    @property
    def curves(self) -> dict[str, CurveSet]:
        """Those of the methods that have one, in the order of the configs."""
        every = {name: own for each in self.learners for name, own in each.curves.items()}
        return {name: own for name in self.methods if (own := every[name])}

    def run(self, steps: Iterable[Step]) -> None:
        """Curves never change, so a batch is scored by the old ones while models learn from it."""
        prepared = one_ahead(
            (step, summarize(self.config, step.learned, time.time()).to_record()) for step in steps
        )
        with ThreadPoolExecutor(len(self.learners)) as threads:
            for step, delta in prepared:
                curves, first_row = self.curves, self.rows + 1
                self.rows += step.rows
                learning = [threads.submit(learner.learn, delta) for learner in self.learners]
                self._score(step.judged, curves)
                for learned in learning:
                    learned.result()
                for learner in self.learners:
                    if learner.configs[0].guard and learner.status:
                        self._follow_guard(learner.status["health"], first_row)

    def _score(self, batch: Observations, curves: Mapping[str, CurveSet]) -> None:
        batch = batch[np.argsort(batch.scores)]  # Each method then finds its knots much sooner.
        outcomes = Outcomes.of(batch)
        if len(batch) and self._weight > 0 and len(curves) == len(self.methods):
            predictions = {
                "raw": raw_predictions(self.config, batch.scores),
                AVERAGE: np.full(len(batch), self._label_sum / self._weight),
            }
            for method, own in curves.items():
                predictions[method] = own.predict(batch.scores, batch.segments, batch.fields)
            self.tally.add(outcomes, np.searchsorted(self._group_edges, batch.scores), predictions)
            self.progress.append((self.rows, {name: self.tally.gain(name)[0] for name in curves}))
        self._weight += float(outcomes.mass.sum())
        self._label_sum += float((outcomes.mass * outcomes.labels).sum())

    def _follow_guard(self, health: Health, first_row: int) -> None:
        """A short hold can begin and end within a batch, and then shows only in what is held."""
        is_holding = health["state"] == "holding"
        if is_holding or health["held"] > self.held:
            if not self.holds or self.holds[-1].last_row < first_row - 1:
                self.holds.append(Hold(first_row, self.rows, "", [], []))
            hold = self.holds[-1]
            hold.last_row = self.rows
            hold.reason = hold.reason or (health["reason"] if is_holding else "")
            hold.segments = sorted({*hold.segments, *health["segments"]})
            hold.values += [own for own in health.get("values", []) if own not in hold.values]
        self.held = health["held"]
