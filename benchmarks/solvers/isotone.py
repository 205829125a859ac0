"""`isotone` against Clarabel on a grid, and its growth with n."""

import statistics
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.harness import median_seconds, print_table
from benchmarks.solvers.isotone_problems import chain, grid, solved_program, tree
from benchmarks.solvers.scaling import print_scaling
from isocal_solvers import isotone

SIDE = 100


def grid_data(rng):
    trend = np.add.outer(np.linspace(0, 1, SIDE), np.linspace(0, 1, SIDE)).ravel()
    return {
        "pure noise": rng.normal(size=trend.size),
        "trend + N(0, 1)": rng.normal(trend),
        "trend + N(0, 0.01)": rng.normal(trend, 0.1),
        "0/1, rate 0 to 1": (rng.random(trend.size) < trend / 2).astype(float),
        "0/1, rate 0 to 0.04": (rng.random(trend.size) < trend / 50).astype(float),
    }


def against_clarabel(name, y, edges):
    x, ours, theirs = cp.Variable(y.size), [], []
    for _ in range(3):
        # Expanded, the square needs no extra variables, which is Clarabel's quickest form.
        program = solved_program(x, edges, cp.sum_squares(x) - 2 * y @ x)
        theirs.append(program.solver_stats.solve_time)
        ours += median_seconds(partial(isotone, y, edges), rounds=3)
    our_time, their_time = statistics.median(ours), statistics.median(theirs)
    difference = isotone(y, edges).objective / (program.value + y @ y) - 1
    ratio = their_time / our_time
    return [
        name,
        f"{their_time * 1e3:.0f} ms",
        f"{our_time * 1e3:.0f} ms",
        f"{ratio:.1f}×",
        f"{difference:+.0e}",
    ]


def noisy_trend(make_edges):
    def problem(n):
        rng = np.random.default_rng(0)
        return partial(isotone, rng.normal(np.linspace(0, 2, n)), make_edges(rng, n))

    return problem


def run():
    edges = grid(SIDE**2, SIDE)
    print_table(
        f"Isotone, squared loss, {SIDE} × {SIDE} grid, against Clarabel's own solve time",
        ["Data", "Clarabel", "isocal", "Speed-up", "Our objective, relative"],
        [against_clarabel(*case, edges) for case in grid_data(np.random.default_rng(0)).items()],
    )
    orders = {
        "Chain": lambda rng, n: chain(n),
        "Random tree": tree,
        "Grid, 10 columns": lambda rng, n: grid(n, 10),
        "Square grid": lambda rng, n: grid(n, round(n**0.5)),
    }
    problems = {name: noisy_trend(make_edges) for name, make_edges in orders.items()}
    print_scaling("Isotone, squared loss, trend + N(0, 1)", problems, SIDE**2)
