"""SPAV against Clarabel, and at growing sizes."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.harness import median_seconds, print_table
from benchmarks.solvers.scaling import print_scaling
from isocal_solvers import smoothed_isotonic

N = 100_000
MU = 0.02


def paper_data(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = np.sort(rng.random(n))
    return x, x + rng.normal(0, 0.3, n)


def objective(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, mu: float, fit: np.ndarray
) -> float:
    return float(weights @ (fit - y) ** 2 + mu * np.sum((np.diff(fit) / np.diff(x)) ** 2))


def clarabel(x: np.ndarray, y: np.ndarray, weights: np.ndarray, mu: float) -> tuple[float, float]:
    """Return Clarabel's own solve time and its objective.

    The scaled slopes are variables, which keeps the huge 1/gap² out of its matrices.
    """
    fit, slopes = cp.Variable(x.size), cp.Variable(x.size - 1, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(weights @ cp.square(fit) - 2 * (weights * y) @ fit + cp.sum_squares(slopes)),
        [cp.diff(fit) == cp.multiply(np.diff(x) / np.sqrt(mu), slopes)],
    )
    value = problem.solve(solver=cp.CLARABEL) + weights @ y**2
    return problem.solver_stats.solve_time, value


def run() -> None:
    rng = np.random.default_rng(0)
    x, y = paper_data(N, rng)
    ones, shuffled = np.ones(N), rng.permutation(N)
    cases = {
        f"The paper's data, mu = {MU}": (MU, ones, slice(None)),
        "Unsorted and weighted": (MU, rng.uniform(0.5, 2, N), shuffled),
        "Little smoothing, mu = 1e-6": (1e-6, ones, slice(None)),
    }
    rows = []
    for name, (mu, weights, order) in cases.items():
        theirs, their_objective = clarabel(x, y, weights, mu)
        solve = partial(smoothed_isotonic, x[order], y[order], mu=mu, weights=weights[order])
        (ours,) = median_seconds(solve)
        gap = objective(x, y, weights, mu, np.sort(solve().fitted)) / their_objective - 1
        times = f"{theirs * 1e3:,.0f} ms", f"{ours * 1e3:.1f} ms"
        rows.append([name, *times, f"{theirs / ours:.0f}×", f"{gap:+.0e}"])
    header = ["Data", "Clarabel", "isocal", "Speed-up", "Our objective, relative"]
    print_table(f"SPAV, n = {N:,}", header, rows)
    growth = {"The paper's data": lambda n: partial(smoothed_isotonic, *paper_data(n, rng), mu=MU)}
    print_scaling("SPAV, growth", growth, N // 5)
