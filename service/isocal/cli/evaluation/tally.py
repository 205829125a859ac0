"""Several predictors' totals on the same rows, with the spreads that margins need.

A model's scorecard is made of cells, which cannot say how a gain varies from row to row.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.quality.statistics import (
    Effect,
    effect_of,
    gain_with_margin,
    mean_interval,
)
from isocal.calibration.quality.totals import (
    LABEL,
    LOG_LOSS,
    PREDICTION,
    SQUARED_ERROR,
    TOTALS,
    WEIGHT,
    log_losses,
)
from isocal.calibration.record import Floats, Integers
from isocal.calibration.reports.quality import Losses, losses_of
from isocal.calibration.sums.cells import sum_by
from isocal.cli.evaluation.outcomes import Outcomes

# One wrong prediction of exactly 0 or 1 must not decide a comparison.
LOG_LOSS_CLIP = 1e-7


@dataclass(frozen=True)
class Group:
    """Rows with similar scores. `low` and `high` bound the observed mean at 95%."""

    predicted: float
    observed: float
    low: float
    high: float
    weight: float


def row_losses(config: ModelConfig, predictions: Floats, labels: Floats) -> Floats:
    """Log loss, or squared error where labels are not probabilities."""
    if config.label_type == "real":
        return (predictions - labels) ** 2
    return log_losses(predictions, labels, certain=LOG_LOSS_CLIP)


class Tally:
    """Each predictor is compared with `baseline`, which is one of them."""

    def __init__(
        self, config: ModelConfig, names: Iterable[str], baseline: str, groups: int = 1
    ) -> None:
        self._config, self._baseline = config, baseline
        self._loss = SQUARED_ERROR if config.label_type == "real" else LOG_LOSS
        self.observations = 0
        # By group: Σw, Σw·label, and Σw², Σw²·label, Σw²·label².
        self._observed = np.zeros((5, groups))
        self._predicted = {name: np.zeros(groups) for name in names}
        self._totals = {name: np.zeros(len(TOTALS)) for name in self._predicted}
        self._gain_variances = dict.fromkeys(self._predicted, 0.0)

    def add(self, outcomes: Outcomes, groups: Integers, predictions: Mapping[str, Floats]) -> None:
        """`groups` and `predictions` have an entry for each row of the batch."""
        mass, labels, squared = outcomes.mass, outcomes.labels, outcomes.squared_mass
        self.observations += groups.size
        groups, size = groups[outcomes.rows], self._observed.shape[1]
        columns = (mass, mass * labels, squared, squared * labels, squared * labels**2)
        self._observed += sum_by(groups, columns, size)
        baseline = row_losses(self._config, predictions[self._baseline][outcomes.rows], labels)
        for name, totals in self._totals.items():
            own = predictions[name][outcomes.rows]
            losses = baseline if name == self._baseline else row_losses(self._config, own, labels)
            self._predicted[name] += np.bincount(groups, mass * own, size)
            totals[[WEIGHT, LABEL]] = self._observed[:2].sum(axis=1)
            totals[PREDICTION] = self._predicted[name].sum()
            totals[LOG_LOSS] += _dot(mass, losses)
            totals[SQUARED_ERROR] += _dot(mass, (own - labels) ** 2)
            # Each prediction was made before its label was seen, so the gains are uncorrelated.
            self._gain_variances[name] += _dot(squared, (baseline - losses) ** 2)

    @property
    def weight(self) -> float:
        return float(self._observed[0].sum())

    @property
    def mean_label(self) -> float:
        return float(self._observed[1].sum()) / self.weight

    def figures(self, name: str) -> Losses:
        return losses_of(self._config, self._totals[name])

    def loss(self, name: str) -> float:
        return float(self._totals[name][self._loss]) / self.weight

    def gain(self, name: str) -> tuple[float, float]:
        """The share of the baseline's loss that was saved, and half of its 95% interval."""
        loss, baseline = (float(self._totals[n][self._loss]) for n in (name, self._baseline))
        return gain_with_margin(loss, baseline, max(self._gain_variances[name], 0))

    def effect(self, name: str) -> Effect:
        return effect_of(*self.gain(name), self.observations)

    def calibration_error(self, name: str) -> float:
        return float(np.abs(self._predicted[name] - self._observed[1]).sum()) / self.weight

    def groups(self, name: str) -> list[Group]:
        by_group = np.vstack([self._predicted[name], self._observed]).T.tolist()
        return [self._group(*sums) for sums in by_group if sums[1] > 0]

    def trend(self) -> float:
        """How clearly labels rise from group to group, in standard errors."""
        weights, labels, w2, w2y, w2y2 = self._observed
        ranks = np.arange(weights.size) - np.arange(weights.size) @ weights / self.weight
        mean = self.mean_label
        variance = ranks**2 @ (w2y2 - 2 * mean * w2y + mean**2 * w2)
        return float(ranks @ labels / math.sqrt(variance)) if variance > 0 else 0.0

    @property
    def rarer_outcomes(self) -> float:
        """About how many clicks there are, or rows without one if those are fewer."""
        if self._config.label_type == "real":
            return self.observations
        counts = []
        for mass, squared in (
            self._observed[[1, 3]],
            self._observed[[0, 2]] - self._observed[[1, 3]],
        ):
            counts.append(mass.sum() ** 2 / squared.sum() if squared.sum() > 0 else 0.0)
        return float(min(counts))

    def _group(
        self, predicted: float, weight: float, observed: float, w2: float, w2y: float, w2y2: float
    ) -> Group:
        mean, is_rate = observed / weight, self._config.label_type == "probability"
        variance = max(w2y2 - 2 * mean * w2y + mean**2 * w2, 0) / weight / weight
        count = weight / w2 * weight if w2 > 0 else 1.0
        if is_rate and 0 < mean < 1 and variance > 0:
            count = mean * (1 - mean) / variance  # So many equal rows would say as much.
        centre = min(max(mean, 0), 1) if is_rate else mean
        interval = mean_interval(centre, count, variance * count, is_rate=is_rate)
        return Group(predicted / weight, mean, *interval, weight)


def _dot(a: Floats, b: Floats) -> float:
    """BLAS would start threads, which spin on the cores that the models are learning on."""
    return float(np.einsum("i,i", a, b))
