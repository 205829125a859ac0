"""The public function: checks in, a result out."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from isocal_solvers._checks import (
    Floats,
    finite_vector,
    non_negative,
    one_of,
    positive_integer,
    require_all,
    weight_vector,
)
from isocal_solvers._result import ConvergenceWarning, Result
from isocal_solvers._trend.problem import Signs, difference_signs
from isocal_solvers._trend.routes import METHODS, solve
from isocal_solvers._trend.standard_form import PENALTIES, StandardForm

# Beyond this, rounding θ to float64 leaves too little of Dθ to tell a knot from noise.
MAX_ORDER = 16


@dataclass(frozen=True, eq=False)
class TrendResult(Result):
    """The result of `trend_filter`.

    Attributes:
        partition: One int8 for each row of D: -1, 0 or 1 where Dθ is negative, held at zero, or
            positive. These are the paper's sets N, A and P.
        iterations: The number of subspace minimisations, over all the algorithms that ran.
        algorithm: What produced `fitted`: "pdas", "sf1", "sf2", "taut_string", "exchange" or
            "descent"; "none" if lam is 0 or D has no rows, so that `fitted` is `y`.
    """

    algorithm: str
    _forces: Floats = field(repr=False)
    _lam: float = field(repr=False)
    _residual: float = field(repr=False)

    def multipliers(self) -> Floats:
        """Return the paper's z, one for each row of D, for which w(y − θ) = lam·Dᵀz."""
        return self._forces / self._lam

    def optimality_residual(self) -> float:
        """Return the largest violation of the optimality conditions, relative to the data."""
        return self._residual


def trend_filter(
    y: ArrayLike,
    lam: float,
    *,
    order: int = 1,
    penalty: str = "l1",
    weights: ArrayLike | None = None,
    x: ArrayLike | None = None,
    method: str = "auto",
    warm_start: ArrayLike | TrendResult | None = None,
    max_iter: int | None = None,
) -> TrendResult:
    """Fit a piecewise polynomial: minimise ½ Σ w(y − θ)² + lam·g(Dθ) over θ.

    D₁ has rows [1, −1], and Dₖ₊₁ = D₁ · diag(k / (x[i+k] − x[i])) · Dₖ. So D₂θ is the change of
    slope at each inner point, and x = 0, 1, 2, … gives the rows [1, −2, 1], [1, −3, 3, −1], …

    Args:
        y: The data, shape (n,).
        lam: The weight of the penalty, at least 0.
        order: That of the difference, from 1 to 16: 1 fits steps, 2 lines, 3 parabolas.
        penalty: g sums the absolute values ("l1"), the positive parts ("positive") or the negative
            parts ("negative"). "positive" is nearly increasing at order 1 and nearly concave at 2.
        weights: Non-negative, shape (n,). Ones by default.
        x: Strictly increasing positions, shape (n,). 0, 1, 2, … by default.
        method: "auto" takes the quickest route to the optimum. "pdas", "sf1" and "sf2" are the
            paper's Algorithms 3, 4 and 5. "pdas" may cycle, and then says so. "sf1" and "sf2" hand
            over to the algorithms of "auto" after 800 iterations.
        warm_start: An earlier result or any partition: -1, 0 or 1 for each of D's n − order rows.
        max_iter: The most iterations to make. By default 800 for "pdas", else 10,000 + 10 for
            each row of D.

    Returns:
        A `TrendResult`. Its optimality conditions have been checked: if they do not hold,
        `converged` is false and a `ConvergenceWarning` gives the reason.

    Raises:
        ValueError: An argument is invalid. The message names it.

    Notes:
        An iteration takes O(n) time, and memory is O(n). At order 1, "auto" takes O(n) time in all.

    References:
        Z. Han and F. E. Curtis, "Primal-Dual Active-Set Methods for Isotonic Regression and Trend
        Filtering", section 4.

    Examples:
        >>> from isocal_solvers import trend_filter
        >>> result = trend_filter([603, 996, 502, 19, 56, 139], 100, order=2)
        >>> result.fitted.round(1).tolist()
        [703.0, 806.9, 480.3, 153.7, 108.3, 62.9]
        >>> result.partition.tolist()
        [-1, 0, 1, 0]
    """
    y = finite_vector("y", y)
    lam = non_negative("lam", lam)
    order = positive_integer("order", order)
    if order > MAX_ORDER:
        raise ValueError(f"order must be at most {MAX_ORDER}, got {order}")
    penalty = one_of("penalty", penalty, PENALTIES)
    method = one_of("method", method, METHODS)
    weights = None if weights is None else weight_vector(weights, y.size)
    x = None if x is None else _positions(x, y.size)
    start = None if warm_start is None else _partition(warm_start, max(y.size - order, 0))
    max_iter = None if max_iter is None else positive_integer("max_iter", max_iter)

    with np.errstate(all="ignore"):  # The optimality check catches whatever overflows.
        if lam == 0 or y.size <= order:
            return _unpenalised(y, x, order, penalty)
        form = StandardForm(y, weights, x, order, lam, penalty)
        outcome = solve(
            form.problem, method, None if start is None else form.reduce(start), max_iter
        )
        fitted, forces, partition = form.restore(outcome.fit)
    if outcome.failure:
        warnings.warn(
            f"trend_filter stopped short of the optimum after {outcome.iterations} iterations "
            f"of {outcome.algorithm}: {outcome.failure}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return TrendResult(
        fitted=fitted,
        partition=partition,
        iterations=outcome.iterations,
        converged=not outcome.failure,
        algorithm=outcome.algorithm,
        _forces=forces,
        _lam=form.lam,
        _residual=outcome.residual,
    )


def _positions(x: ArrayLike, size: int) -> Floats:
    positions = finite_vector("x", x, size)
    rising = np.concatenate(([True], positions[1:] > positions[:-1]))
    require_all("x", positions, rising, "strictly increasing")
    return positions


def _partition(warm_start: ArrayLike | TrendResult, rows: int) -> Signs:
    given = warm_start.partition if isinstance(warm_start, TrendResult) else warm_start
    ours = type(given) is np.ndarray and given.dtype == np.int8 and given.shape == (rows,)
    if ours and np.min(given, initial=0) >= -1 and np.max(given, initial=0) <= 1:
        return np.asarray(given)
    signs = finite_vector("warm_start", given, rows)
    require_all("warm_start", signs, (signs == 0) | (np.abs(signs) == 1), "-1, 0 or 1 in each row")
    return signs.astype(np.int8)


def _unpenalised(y: Floats, x: Floats | None, order: int, penalty: str) -> TrendResult:
    partition = difference_signs(y, np.arange(float(y.size)) if x is None else x, order)
    z = np.clip(partition.astype(np.float64), *PENALTIES[penalty])
    return TrendResult(y.copy(), partition, 0, True, "none", z, 1.0, 0.0)
