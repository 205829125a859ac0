"""The public function: it checks its arguments and hands them to a method."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isocal_solvers._checks import (
    Floats,
    Indices,
    finite_vector,
    non_negative,
    one_of,
    refuse_masked,
    require_all,
    weight_vector,
)
from isocal_solvers._isotone.active_set import active_set
from isocal_solvers._isotone.chebyshev import Chebyshev
from isocal_solvers._isotone.losses import POINTWISE, Squared
from isocal_solvers._isotone.order import Order, read_order
from isocal_solvers._isotone.problem import Problem, Solution
from isocal_solvers._isotone.quadratic import Quadratic
from isocal_solvers._isotone.result import IsotoneResult
from isocal_solvers._isotone.separable import Separable
from isocal_solvers._isotone.user_loss import Loss, UserDefined
from isocal_solvers._result import ConvergenceWarning, Result


def isotone(
    y: ArrayLike,
    edges: ArrayLike | Iterable[tuple[int, int]],
    *,
    loss: str | tuple[Callable[[Floats], float], Callable[[Floats], ArrayLike]] = "squared",
    weights: ArrayLike | None = None,
    method: str = "auto",
    warm_start: ArrayLike | Result | None = None,
    **loss_parameters: float,
) -> IsotoneResult:
    """Fit values that keep a partial order, under a convex loss.

    Minimises `Σ weights[i] · loss(x[i] − y[i])` subject to `x[i] <= x[j]` for each edge `(i, j)`.
    With `r = x − y`, the losses and their required parameters are:

    - `"squared"`: `r²`, or `rᵀ W r` if `weights` is a matrix `W`.
    - `"absolute"`: `|r|`.
    - `"quantile"`, with `0 < q < 1`: `q·|r|` where `r < 0`, else `(1 − q)·r`.
    - `"chebyshev"`: the largest `weights[i]·|r[i]|`, instead of a sum.
    - `"power"`, with `p > 1`: `|r|^p`.
    - `"expectile"`, with `0 < q < 1`: `q·r²` where `r < 0`, else `(1 − q)·r²`.
    - `"smooth_absolute"`, with `eps > 0`: `sqrt(r² + eps)`.
    - `"poisson"`, for `y >= 0`: `x − y·log(x)`.
    - `"huber"`, with `eps > 0`: `r²/(4·eps)` where `|r| < 2·eps`, else `|r| − eps`.
    - `"silf"`, with `eps > 0` and `0 < beta <= 1`: 0 up to `|r| = (1 − beta)·eps`, then
      `(|r| − (1 − beta)·eps)²/(4·beta·eps)` up to `(1 + beta)·eps`, then `|r| − eps`.

    Args:
        y: The data, of shape (n,).
        edges: Pairs of indices into `y`, of shape (m, 2). The points on a cycle get one value.
            Repeated edges and self-loops are allowed.
        loss: One of the names above, or a `Loss` or plain pair `(value, gradient)`.
        weights: Non-negative, of shape (n,); ones by default. The squared loss also takes a
            positive semi-definite matrix of shape (n, n). A `Loss` takes none.
        method: `"auto"` divides the points by minimum cuts, typically in 10 to 20 rounds.
            `"active_set"` is de Leeuw's method, with about n iterations of O(n + m) each.
            Both use O(n + m) memory, apart from a matrix of weights.
        warm_start: An earlier result, or an integer block label for each point. Any labels give
            the optimum; where that is not unique, they may give another fit with the same loss.
        **loss_parameters: `q`, `p`, `eps` and `beta`, as the loss requires.

    Returns:
        The fit, its blocks and its loss, with multipliers and an optimality check on request.

    Raises:
        ValueError: If an argument is invalid. The message names it.

    References:
        J. de Leeuw, "Active Set Methods for Isotone Optimization", 2008. His pair `(i, j)` means
        `x[i] >= x[j]`, the reverse of an edge here.

    Examples:
        >>> from isocal_solvers import isotone
        >>> diamond = [(0, 1), (0, 2), (1, 3), (2, 3)]
        >>> result = isotone([2, 1, 5, 3], diamond)
        >>> result.fitted
        array([1.5, 1.5, 4. , 4. ])
        >>> result.multipliers().round(9)
        array([1., 0., 0., 2.])
        >>> isotone([2, 1, 5, 3], diamond, loss="quantile", q=0.9).fitted
        array([2., 2., 5., 5.])
    """
    y = finite_vector("y", y)
    require_all("y", y, np.abs(y) <= 1e290, "at most 1e290 in size, so that its sums are finite")
    order = read_order(edges, y.size)
    method = one_of("method", method, ("auto", "active_set"))
    labels = _read_labels(warm_start, y.size)
    # Searches probe outside a loss's domain, and zero weights divide. Both are dealt with in place.
    with np.errstate(all="ignore"):
        problem = _bind(loss, loss_parameters, order, y, weights)
        if not y.size:
            problem, solution = Separable(Squared(), order, y, y), Solution(np.empty(0), 0)
        else:
            solution = problem.solve(labels) if method == "auto" else active_set(problem, labels)
        fitted, iterations, converged = solution
        objective, slopes = problem.value(fitted), problem.subgradients(fitted)
    if not converged:
        warnings.warn(
            f"isotone stopped short of the optimum after {iterations} iterations",
            ConvergenceWarning,
            stacklevel=2,
        )
    partition = order.blocks(fitted).labels()
    return IsotoneResult(
        fitted, partition, iterations, converged, objective, (order.lower, order.upper), slopes
    )


def _bind(
    loss: object, given: Mapping[str, object], order: Order, y: Floats, weights: ArrayLike | None
) -> Problem:
    """Check the loss, its parameters and the weights, and join them to the data."""
    if isinstance(loss, Sequence) and len(loss) == 2 and all(map(callable, loss)):
        _read_parameters("user-defined", given, [])
        if weights is not None:
            raise ValueError("weights do not apply to a user-defined loss: put them inside it")
        return UserDefined(Loss(*loss), order, y)
    name = one_of("loss", loss, [*POINTWISE, "chebyshev"])
    if name == "chebyshev":
        _read_parameters(name, given, [])
        return Chebyshev(order, y, weight_vector(weights, y.size))
    kind: Any = POINTWISE[name]
    wanted = [field.name for field in dataclasses.fields(kind)]
    pointwise = kind(**_read_parameters(name, given, wanted))
    pointwise.check(y)
    if name == "squared" and weights is not None and _is_matrix(weights):
        if y.size or np.size(weights):
            return Quadratic(order, y, weights)
        weights = None
    return Separable(pointwise, order, y, weight_vector(weights, y.size))


def _read_parameters(loss: str, given: Mapping[str, object], wanted: list[str]) -> dict[str, float]:
    if unknown := sorted(given.keys() - wanted):
        takes = " and ".join(wanted) or "no parameters"
        raise ValueError(f"unknown argument {unknown[0]}: the {loss} loss takes {takes}")
    if missing := [name for name in wanted if name not in given]:
        raise ValueError(f"the {loss} loss needs {' and '.join(missing)}")
    return {name: non_negative(name, given[name]) for name in wanted}


def _is_matrix(weights: ArrayLike) -> bool:
    try:
        return np.ndim(weights) == 2
    except ValueError:
        raise ValueError("weights must be a vector, or a matrix with rows of one length") from None


def _read_labels(warm_start: ArrayLike | Result | None, size: int) -> Indices | None:
    if warm_start is None:
        return None
    refuse_masked("warm_start", warm_start)
    rule = f"warm_start must be an integer block label for each of the {size} points"
    try:
        labels = np.asarray(warm_start.partition if isinstance(warm_start, Result) else warm_start)
    except ValueError as error:
        raise ValueError(f"{rule}: {error}") from None
    if labels.shape != (size,) or (size and labels.dtype.kind not in "iu"):
        raise ValueError(f"{rule}, got shape {labels.shape} and type {labels.dtype}")
    return labels.astype(np.int64)
