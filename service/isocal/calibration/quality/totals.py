"""Running sums of how well raw and calibrated scores predicted labels that came after them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.record import Floats, Integers, Record, read_floats, read_integers
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import Cells, check_shift, sum_by
from isocal.calibration.sums.grid import Grid, Resolution

_INTERVALS = Resolution(48)
_CERTAIN = 1e-15  # Predictions are kept this far from 0 and 1 for the log loss.

TOTALS = WEIGHT, LABEL, PREDICTION, SQUARE, LOG_LOSS, SQUARED_ERROR = range(6)


def raw_predictions(config: ModelConfig, scores: Floats) -> Floats:
    return (
        sigmoid(scores)
        if config.score_type == "logit" and config.scores_are_predictions
        else scores
    )


def prediction_grids(config: ModelConfig) -> tuple[Grid, Grid]:
    """Return the grids of the raw and of the calibrated predictions."""
    return Grid("probability" if config.scores_are_predictions else "real"), Grid(config.label_type)


def log_losses(
    predictions: Floats, labels: Floats, weights: Floats | float = 1.0, certain: float = _CERTAIN
) -> Floats:
    """`labels` are weighted already. Predictions are kept `certain` away from 0 and 1."""
    rates = predictions.clip(certain, 1 - certain)
    return np.asarray((labels - weights) * np.log(1 - rates) - labels * np.log(rates))


@dataclass(frozen=True, eq=False)
class Scored:
    """Cells with the predictions that were made for them, and their terms of each total.

    Every term is linear in a cell's sums, so a late click mends what its impression added.
    """

    cells: Cells
    terms: Floats

    @classmethod
    def of(cls, grid: Grid, predictions: Floats, sums: Floats, squares: Floats) -> Self:
        weights, labels = sums[:2]
        terms = np.empty((len(TOTALS), predictions.size))
        terms[WEIGHT], terms[LABEL], terms[SQUARE] = weights, labels, squares
        terms[PREDICTION] = weights * predictions
        terms[SQUARED_ERROR] = squares + predictions * (terms[PREDICTION] - 2 * labels)
        terms[LOG_LOSS] = 0
        if grid.by_log_odds:
            terms[LOG_LOSS] = log_losses(predictions, labels, weights)
        return cls(Cells(grid, grid.keys(predictions), terms[: PREDICTION + 1]), terms)

    def take(self, rows: Integers | slice) -> "Scored":
        return Scored(self.cells.take(rows), self.terms[:, rows])


@dataclass(frozen=True, eq=False)
class Scorecard:
    """The totals of one kind of prediction, and its cells by prediction. Nothing here decays."""

    totals: Floats
    cells: Cells

    @classmethod
    def empty(cls, grid: Grid) -> Self:
        return cls(np.zeros(len(TOTALS)), Cells.empty(grid))

    def added(self, scored: Scored, resolution: Resolution) -> "Scorecard":
        return Scorecard(
            self.totals + scored.terms.sum(axis=1), self.cells.merged(scored.cells, resolution)
        )

    def matured(self, share: float) -> "Scorecard":
        """Count only the `share` of the impressions that has had its clicks."""
        if share == 1:
            return self
        sums = self.cells.sums * np.array([[share], [1], [share]])
        return Scorecard(self.matured_totals(self.totals, share), replace(self.cells, sums=sums))

    def matured_totals(self, totals: Floats, share: float) -> Floats:
        """Do so for some of the totals, whose predictions are taken to be spread as all are."""
        weights, rates = np.maximum(self.cells.sums[0], 0), self.cells.mean_scores()
        predicted = float(weights @ rates)
        if share == 1 or predicted <= 0 or not self.cells.grid.by_log_odds:
            return totals
        of_impressions = np.zeros(len(TOTALS))
        of_impressions[[WEIGHT, PREDICTION]] = totals[[WEIGHT, PREDICTION]]
        losses = np.array([-np.log1p(-rates.clip(0, 1 - _CERTAIN)), rates**2])
        of_impressions[[LOG_LOSS, SQUARED_ERROR]] = (
            losses @ weights * totals[PREDICTION] / predicted
        )
        return totals - (1 - share) * of_impressions

    @property
    def label_variance(self) -> float:
        weight, label, square = self.totals[[WEIGHT, LABEL, SQUARE]].tolist()
        if weight <= 1e-100 * abs(label):  # Late clicks alone have come.
            return 0.0
        return max(square / weight - (label / weight) ** 2, 0.0)

    def to_record(self) -> Record:
        return {"totals": self.totals, **self.cells.to_record()}

    @classmethod
    def from_record(cls, grid: Grid, record: Record) -> Self:
        return cls(read_floats(record, "totals", len(TOTALS)), Cells.from_record(grid, record))


@dataclass(frozen=True, eq=False)
class History:
    """The raw and calibrated totals by interval of event time.

    Attributes:
        keys: Each interval's start in Unix seconds, over its length of 2 ** `shift` seconds.
        totals: The raw totals, then the calibrated, with a column for each interval.
    """

    keys: Integers
    totals: Floats
    shift: int = 0

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, dtype=np.int64), np.empty((2 * len(TOTALS), 0)))

    def added(self, times: Floats, totals: Floats) -> "History":
        seconds = np.floor(np.clip(times, -1e15, 1e15)).astype(np.int64)
        keys = np.concatenate([self.keys, seconds >> self.shift])
        keys, slots, shift = _INTERVALS.group(keys, self.shift)
        return History(keys, sum_by(slots, np.hstack([self.totals, totals]), keys.size), shift)

    def to_record(self) -> Record:
        return {"keys": self.keys, "totals": self.totals.ravel(), "shift": np.array([self.shift])}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        keys = read_integers(record, "keys")
        totals = read_floats(record, "totals").reshape(2 * len(TOTALS), keys.size)
        return cls(keys, totals, check_shift(int(read_integers(record, "shift", 1)[0])))
