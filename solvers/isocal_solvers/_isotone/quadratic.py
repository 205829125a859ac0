"""The squared loss with a full matrix of weights."""

import numpy as np
from numpy.typing import ArrayLike

from isocal_solvers._checks import Floats, as_vector, refuse_masked
from isocal_solvers._isotone.blocks import Blocks
from isocal_solvers._isotone.coupled import Coupled
from isocal_solvers._isotone.levels import EPSILON
from isocal_solvers._isotone.optimality import Subgradients
from isocal_solvers._isotone.order import Order

# A computed matrix, such as an inverse, is symmetric and semi-definite only to about this.
_MATRIX_ROUNDING = 1e-7


class Quadratic(Coupled):
    """`rᵀ W r` for a positive semi-definite `W`."""

    def __init__(self, order: Order, y: Floats, weights: ArrayLike) -> None:
        self.order, self.y = order, y
        self.matrix, self._definite = _read_matrix(weights, y.size)
        self._magnitudes = np.abs(self.matrix)
        if not self._magnitudes.sum() * np.abs(y).max(initial=1.0) ** 2 < 1e300:
            raise ValueError("y and weights are so large that the loss overflows: rescale them")

    def value(self, x: Floats) -> float:
        return float((x - self.y) @ self.matrix @ (x - self.y))

    def gradient(self, x: Floats) -> Floats:
        return 2 * (self.matrix @ (x - self.y))

    def start(self) -> Floats:
        return np.full(self.y.size, self.y[self.matrix.diagonal().argmax()])

    def metric(self) -> Floats:
        diagonal = self.matrix.diagonal()
        return np.where(diagonal > 0, diagonal, diagonal[diagonal > 0].min())

    def subgradients(self, x: Floats) -> Subgradients:
        gradient = self.gradient(x)
        sizes = self._magnitudes @ (np.abs(x) + np.abs(self.y))
        rounding = 8 * EPSILON * sizes
        return Subgradients(gradient - rounding, gradient + rounding, float(sizes.max()))

    def levels(self, blocks: Blocks, x: Floats) -> Floats:
        """Take Newton's step from `x`: the shortest one, where the matrix is singular."""
        rows = np.add.reduceat(self.matrix[blocks.points], blocks.starts)
        pooled = np.add.reduceat(rows[:, blocks.points], blocks.starts, axis=1)
        unit = 1 / np.sqrt(blocks.sum(self.metric()[blocks.points]))
        pooled *= np.outer(unit, unit)
        levels = x[blocks.points[blocks.starts]]
        downhill = unit * (rows @ (self.y - x))
        if self._definite:
            step = np.linalg.solve(pooled, downhill)
        else:
            values, vectors = np.linalg.eigh(pooled)
            kept = values > 8 * EPSILON * max(values[-1], x.size)
            step = vectors[:, kept] @ (downhill @ vectors[:, kept] / values[kept])
        moved: Floats = levels + unit * step
        return moved


def _read_matrix(weights: ArrayLike, size: int) -> tuple[Floats, bool]:
    """Check a matrix of weights, and tell whether it is safely far from singular."""
    refuse_masked("weights", weights)
    given = np.asarray(weights)
    if given.shape != (size, size):
        raise ValueError(f"a matrix of weights must have shape {(size, size)}, got {given.shape}")
    matrix = as_vector("weights", given.ravel()).reshape(size, size)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"weights must be finite, but weights[{row}, {column}] is not")
    if not matrix.any():
        raise ValueError("weights must not all be zero")
    # With a unit diagonal, the checks treat light and heavy points alike.
    diagonal = np.abs(matrix.diagonal())
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.abs(matrix).max()))
    scaled = np.clip(matrix * unit * unit[:, None], -2.0, 2.0)
    if np.abs(scaled - scaled.T).max() > _MATRIX_ROUNDING:
        raise ValueError("a matrix of weights must be symmetric")
    values = np.linalg.eigvalsh(scaled)
    if values[0] < -_MATRIX_ROUNDING * values[-1] or not (matrix.diagonal() > 0).any():
        raise ValueError("a matrix of weights must be positive semi-definite")
    return matrix / 2 + matrix.T / 2, bool(values[0] > 1e-10 * values[-1])
