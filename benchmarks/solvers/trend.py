"""Trend filtering against Condat's C code at order 1, and against Clarabel at order 2."""

from functools import partial

import cvxpy as cp
import numpy as np
import TVDCondat2013

from benchmarks.harness import median_seconds, print_table
from benchmarks.solvers.scaling import print_scaling
from isocal_solvers import trend_filter

N = 170_000
LAM = 10.0


def papers_data(n, seed=0):
    return np.random.default_rng(seed).uniform(0, 10, n)


def perturbed(y):
    """The paper's test of warm starts: noise of variance 0.01."""
    return y + np.random.default_rng(y.size).normal(0, 0.1, y.size)


def _milliseconds(*seconds):
    return [f"{each * 1e3:,.1f} ms" for each in seconds]


def _order_one():
    rng, y = np.random.default_rng(1), papers_data(N)
    noise = rng.normal(0, 0.3, N)
    sine = np.sin(np.linspace(0, 12, N)) + noise
    for name, data, lam in [
        ("The paper's data", y, LAM),
        ("The paper's data", y, 1.0),
        ("The paper's data", y, 100.0),
        ("Noisy steps", np.repeat(rng.normal(size=N // 200), 200) + noise, 2.0),
        ("Noisy sine", sine, 1.0),
        ("Noisy sine", sine, 100.0),
    ]:
        ours = partial(trend_filter, data, lam)
        peers = [partial(f, data, lam) for f in (TVDCondat2013.tvd_2013, TVDCondat2013.tvd_2017)]
        np.testing.assert_allclose(ours().fitted, peers[0](), atol=1e-9)
        seconds, *peer_seconds = median_seconds(ours, *peers)
        peer = min(peer_seconds)
        yield [f"{name}, lam = {lam:g}", *_milliseconds(peer, seconds), f"{peer / seconds:.2f}×"]


def _clarabel_seconds(y, penalty, ours):
    """Return Clarabel's own solve time, having checked that `ours` is as good a fit."""
    fitted = cp.Variable(y.size)
    parts = (cp.abs if penalty == "l1" else cp.pos)(cp.diff(fitted, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - fitted) / 2 + LAM * cp.sum(parts)))
    best = problem.solve(solver=cp.CLARABEL)
    fitted.value = ours
    np.testing.assert_allclose(problem.objective.value, best, rtol=1e-6)
    return problem.solver_stats.solve_time


def _order_two():
    earlier = papers_data(N)
    y = perturbed(earlier)
    for penalty in ("l1", "positive"):
        solve = partial(trend_filter, lam=LAM, order=2, penalty=penalty)
        start = solve(earlier).partition
        clarabel = _clarabel_seconds(y, penalty, solve(y).fitted)
        for method, rounds in [("auto", 9), ("sf2", 3)]:
            afresh = partial(solve, y, method=method)
            cold, warm = median_seconds(afresh, partial(afresh, warm_start=start), rounds=rounds)
            ratios = f"{clarabel / cold:.0f}×", f"{cold / warm:.1f}×"
            yield [penalty, method, *_milliseconds(clarabel, cold, warm), *ratios]


def _sized(order):
    return lambda n: partial(trend_filter, papers_data(n), LAM, order=order)


def run():
    title = f"Trend filter, order 1, n = {N:,}, against the quicker of Condat's two algorithms"
    print_table(title, ["Data", "Condat", "isocal", "Speed-up"], _order_one())
    header = ["Penalty", "Method", "Clarabel", "Cold", "Warm", "Clarabel ÷ cold", "Cold ÷ warm"]
    print_table(f"Trend filter, order 2, n = {N:,}, the paper's data", header, _order_two())
    problems = {f"Order {order}": _sized(order) for order in (1, 2, 3)}
    print_scaling("Trend filter, growth with n", problems, N // 10, rounds=1)
