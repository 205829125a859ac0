"""Bayesian logistic regressions that share a basis and differ in their priors."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import normal_scores
from isocal_solvers import ConvergenceWarning
from isocal_solvers._jit import kernel

MAX_OBSERVATIONS = 1e13  # With more, rounding would drown the differences in evidence.
_CLOSE_ENOUGH = 0.05  # Nats. Newton's last step then leaves an error of about the square of this.
_MAX_STEPS = 200  # A fit takes a few. One from log-odds that are far off gains a unit at each.
_MAX_HALVINGS = 60  # By then a step is below rounding, so the mode is reached.


@dataclass(frozen=True, eq=False)
class Priors:
    """Independent normal coefficients: a row for each prior, and a column for each term.

    Attributes:
        log_chances: The log of each prior's own probability.
        spreads: The standard deviations. Where one is 0, the coefficient stays at its mean.
    """

    log_chances: Floats
    means: Floats
    spreads: Floats

    @classmethod
    def of(cls, rows: Sequence[tuple[float, Floats, Floats]]) -> Self:
        """Take (chance, means, spreads). Fits are quicker if similar priors are neighbours."""
        chances, means, spreads = (np.array(column) for column in zip(*rows, strict=True))
        return cls(np.log(chances / chances.sum()), means, spreads)

    def fit(
        self,
        basis: Floats,
        offsets: Floats,
        weights: Floats,
        labels: Floats,
    ) -> tuple[Floats, Floats]:
        """Fit `offsets + coefficients @ basis` under each prior.

        Args:
            weights, labels: Each point's observations and sum of labels.

        Returns:
            Each posterior's mode, and the log of each prior's chance times its evidence: the
            probability that it gave to the labels before it saw them, by Laplace's approximation.
            That needs only the sums, so batching cannot change it.
        """
        moves = np.zeros(self.spreads.shape)
        log_evidence = np.empty(len(moves))
        starts, points = offsets + self.means @ basis, np.array([weights, labels])
        basis = np.ascontiguousarray(basis)
        if unfinished := _fit_each(basis, starts, points, self.spreads, moves, log_evidence):
            message = f"{unfinished} candidate curves were not fitted in {_MAX_STEPS} steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self.means + moves, self.log_chances + log_evidence


def posterior_shares(log_weights: Floats) -> tuple[Floats, float]:
    """Normalise log weights. Also return the log of their sum."""
    best = log_weights.max()
    shares = np.exp(log_weights - best)
    total = shares.sum()
    return shares / total, float(best + math.log(total))


def deviation_basis(ranks: Floats, waves: int) -> Floats:
    """Return a level, a tilt and ever shorter waves as rows, nearly orthonormal over ranks."""
    cosines = math.sqrt(2) * np.cos(np.outer(np.pi * np.arange(2, waves + 2), ranks))
    return np.vstack([np.ones(ranks.size), normal_scores(ranks), cosines])


@kernel
def _fit_each(
    basis: Floats,
    starts: Floats,
    points: Floats,
    spreads: Floats,
    moves: Floats,
    log_evidence: Floats,
) -> int:
    """Find each mode by Newton's method, from the mode before. Count those that were not found."""
    unfinished = 0
    size, count = basis.shape
    work, factor, step = np.empty((3, count)), np.empty((size, size)), np.empty(size)
    free = np.empty(size, dtype=np.int64)
    for prior in range(spreads.shape[0]):
        start, spread, move = starts[prior], spreads[prior], moves[prior]
        used = 0
        for term in range(size):
            if spread[term] > 0:
                move[term], free[used] = moves[max(prior - 1, 0), term], term
                used += 1
        terms = free[:used]
        height = _log_posterior(basis, start, points, spread, move, terms, work)
        unfinished += 1
        for _ in range(_MAX_STEPS):
            gain = _newton_step(basis, work, spread, move, terms, factor, step)
            for row in range(used):
                move[terms[row]] += step[row]
            if gain < _CLOSE_ENOUGH + 1e-13 * abs(height):
                unfinished -= 1
                height += gain
                break
            for _ in range(_MAX_HALVINGS):
                reached = _log_posterior(basis, start, points, spread, move, terms, work)
                if reached >= height:
                    break
                for row in range(used):
                    step[row] /= 2
                    move[terms[row]] -= step[row]
            height = reached
        for row in range(used):
            height -= math.log(factor[row, row] * spread[terms[row]])
        log_evidence[prior] = height
    return unfinished


@kernel
def _log_posterior(
    basis: Floats,
    start: Floats,
    points: Floats,
    spread: Floats,
    move: Floats,
    terms: Integers,
    work: Floats,
) -> float:
    """Also fill the rows of `work`: each point's fit, residual and curvature."""
    fit, residual, curvature = work[0], work[1], work[2]
    height = 0.0
    for point in range(fit.size):
        fit[point] = start[point]
    for term in terms:
        height -= (move[term] / spread[term]) ** 2 / 2
        for point in range(fit.size):
            fit[point] += move[term] * basis[term, point]
    for point in range(fit.size):
        at, weight, label = fit[point], points[0, point], points[1, point]
        odds = math.exp(-abs(at))
        height += label * at - weight * (max(at, 0.0) + math.log1p(odds))
        residual[point] = label - weight * (1.0 if at > 0 else odds) / (1 + odds)
        curvature[point] = weight * odds / (1 + odds) ** 2
    return height


@kernel
def _newton_step(
    basis: Floats,
    work: Floats,
    spread: Floats,
    move: Floats,
    terms: Integers,
    factor: Floats,
    step: Floats,
) -> float:
    """Fill `step` and the Hessian's Cholesky `factor`. Return the gain that the step promises."""
    scaled, residual, curvature = work[0], work[1], work[2]
    gain = 0.0
    for row in range(terms.size):
        term = terms[row]
        precision = 1 / spread[term] ** 2
        slope = _dot(residual, basis[term]) - move[term] * precision
        for point in range(scaled.size):
            scaled[point] = curvature[point] * basis[term, point]
        for column in range(row + 1):
            entry = _dot(scaled, basis[terms[column]])
            rounding = 1e-13 * abs(entry)
            for inner in range(column):
                entry -= factor[row, inner] * factor[column, inner]
            if column < row:
                factor[row, column] = entry / factor[column, column]
                slope -= factor[row, column] * step[column]
            else:
                factor[row, row] = math.sqrt(max(entry, rounding) + precision)
        step[row] = slope / factor[row, row]
        gain += step[row] ** 2 / 2
    for row in range(terms.size - 1, -1, -1):
        for column in range(row + 1, terms.size):
            step[row] -= factor[column, row] * step[column]
        step[row] /= factor[row, row]
    return gain


@kernel
def _dot(left: Floats, right: Floats) -> float:
    """Keep two sums, so that each addition need not wait for the one before."""
    even, odd = left[-1] * right[-1] * (left.size & 1), 0.0
    for pair in range(left.size // 2):
        even += left[2 * pair] * right[2 * pair]
        odd += left[2 * pair + 1] * right[2 * pair + 1]
    return float(even + odd)
