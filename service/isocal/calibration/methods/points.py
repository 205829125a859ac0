"""Points: cells as the solvers see them, and how noisy they are."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.cells import Cells, sum_by

_NEGLIGIBLE = 1e-200
_ENOUGH_PAIRS = 32  # Fewer neighbours than this say too little about the noise.


@dataclass(frozen=True, eq=False)
class Points:
    """Strictly increasing scores, each with a positive weight and a mean label.

    Attributes:
        keys: The first key of each point's cell, on the finest grid.
        bounded: Whether labels are probabilities.
    """

    keys: Integers
    scores: Floats
    weights: Floats
    means: Floats
    bounded: bool

    @classmethod
    def of(cls, cells: Cells, *, bounded: bool) -> Self:
        weights, labels, _ = cells.sums
        if bounded:
            labels = np.maximum(labels, 0)  # A retraction may come before its click.
            weights = np.maximum(weights, labels)  # A late click implies its impression.
        kept = weights > _NEGLIGIBLE
        keys, scores = cells.keys[kept] << cells.shift, cells.mean_scores()[kept]
        points = cls(keys, scores, weights[kept], labels[kept] / weights[kept], bounded)
        return points.pooled(np.diff(scores, prepend=-np.inf) > 0)

    def __len__(self) -> int:
        return self.keys.size

    def sums(self, groups: Integers, *columns: Floats) -> Floats:
        """Return each group's weight, and then its weighted sum of each column."""
        return sum_by(groups, [self.weights, *(self.weights * column for column in columns)], 0)

    def pooled(self, starts: NDArray[np.bool_]) -> Self:
        """Join each point that `starts` does not mark to the one before it."""
        if starts.all():
            return self
        weights, labels = self.sums(np.cumsum(starts) - 1, self.means)
        return type(self)(
            self.keys[starts], self.scores[starts], weights, labels / weights, self.bounded
        )


@dataclass(frozen=True)
class Noise:
    """How far a mean label strays from its expectation.

    Attributes:
        dispersion: The weight that is worth one observation; 1 where weights count observations.
        label_variance: The variance of all labels.
    """

    dispersion: float
    label_variance: float

    @property
    def variance(self) -> float:
        """The variance of a mean label, times its weight."""
        return self.dispersion * self.label_variance

    @classmethod
    def estimate(
        cls, points: Points, mean_weight: float, label_variance: float, *, increasing: bool
    ) -> Self:
        """Take weights for counts, unless they are below 1 or neighbouring points disagree more.

        Only the cells are consulted, so a weight of 2 and a repeated row are the same thing.
        """
        shares = points.weights / points.weights.sum()
        # Sums of squares lose the variance of labels that are far from 0; the points keep some.
        label_variance = max(label_variance, shares @ (points.means - shares @ points.means) ** 2)
        dispersion = min(mean_weight, 1.0)
        if len(points) <= _ENOUGH_PAIRS or label_variance <= 0:
            return cls(dispersion, label_variance)
        before, after = points.means[:-1], points.means[1:]
        pair_weights = 1 / (1 / points.weights[:-1] + 1 / points.weights[1:])
        pair_weights /= (heaviest := pair_weights.max())
        # The truth is monotone, so steps the wrong way are noise alone, and are half of it.
        wrong_way = np.maximum(before - after if increasing else after - before, 0)
        seen = 2 * heaviest * float(pair_weights**2 @ wrong_way**2)
        if not points.bounded:
            return cls(
                max(seen / pair_weights.sum() / label_variance, 1e-6 * dispersion), label_variance
            )
        expected = float(pair_weights @ (before + after - 2 * before * after)) / 2
        if seen > 2 * dispersion * expected > 0:
            dispersion = seen / expected
        return cls(dispersion, label_variance)
