"""Isotonic regression against SciPy: cold, warm, with threads, and at growing sizes."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from hashlib import pbkdf2_hmac
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from benchmarks.harness import median_seconds, print_table
from benchmarks.solvers.scaling import print_scaling
from isocal_solvers import isotonic

N = 330_000
THREADED_N = 10_000_000
ROUNDS = 25

Generator = np.random.Generator


def paper_data(n: int, rng: Generator, noise: float = 2.0) -> np.ndarray:
    return np.arange(n) + rng.normal(0, noise, n)


def perturbed(y: np.ndarray, rng: Generator) -> np.ndarray:
    return y + rng.normal(0, 0.1, y.size)


def clicks(n: int, rng: Generator, rate: float = 0.001) -> np.ndarray:
    """Labels in order of score, with a click rate that rises from 0 to twice the mean `rate`."""
    return (rng.random(n) < np.linspace(0, 2 * rate, n)).astype(float)


def more_clicks(y: np.ndarray, rng: Generator) -> np.ndarray:
    changed = y.copy()
    changed[rng.choice(np.flatnonzero(y == 0), round(y.sum() / 100), replace=False)] = 1
    return changed


def ramp_with_outlier(n: int, _: Generator) -> np.ndarray:
    return np.append(np.arange(n - 1.0), -float(n) * n)


def noisy_trend(n: int, rng: Generator) -> np.ndarray:
    return np.linspace(0, 1, n) + rng.normal(size=n)


class Case(NamedTuple):
    make: Callable[[int, Generator], np.ndarray]
    change: Callable[[np.ndarray, Generator], np.ndarray]

    def solves(self, weights: np.ndarray | None = None) -> tuple[Callable, Callable, Callable]:
        """Return SciPy's solve of the changed values, then ours cold, and ours from the old fit."""
        rng = np.random.default_rng(0)
        before = self.make(N, rng)
        y = self.change(before, rng)
        cold = partial(isotonic, y, weights)
        # Lazy, so that a process which times SciPy alone makes no call of ours.
        start = cache(partial(isotonic, before, weights))
        return (
            partial(isotonic_regression, y, weights=weights),
            cold,
            lambda: cold(warm_start=start()),
        )


CASES = {
    "The paper's data": Case(paper_data, perturbed),
    "Clicks, 0.1%": Case(clicks, more_clicks),
    "Clicks, 1%": Case(partial(clicks, rate=0.01), more_clicks),
    "A trend in heavy noise": Case(noisy_trend, perturbed),
    "Ramp, outlier": Case(ramp_with_outlier, perturbed),
    "Nearly sorted": Case(partial(paper_data, noise=0.4), perturbed),
}
AT_SCALE = ["The paper's data", "Clicks, 0.1%", "Ramp, outlier"]


def race(case: Case, weights: np.ndarray | None = None) -> tuple[float, float, float]:
    """Return SciPy's seconds, and ours cold and warm, once the three are seen to agree."""
    theirs, cold, warm = case.solves(weights)
    for ours in (cold, warm):
        np.testing.assert_allclose(ours().fitted, theirs().x, rtol=1e-10, atol=1e-12)
    # Each of ours follows SciPy's, so that both find the caches in the same state.
    seconds = median_seconds(theirs, cold, theirs, warm, rounds=ROUNDS)
    return (seconds[0] + seconds[2]) / 2, seconds[1], seconds[3]


def time_each_case(contender: int) -> list[float]:
    return [median_seconds(case.solves()[contender], rounds=ROUNDS)[0] for case in CASES.values()]


def speed_ups_apart() -> np.ndarray:
    """Time each cold solve in a new process, as a script that used only one of them would see it.

    There glibc returns SciPy's arrays to the system after each call, and faulting them in again
    is a large part of its time. Side by side, our own large allocation stops that.
    """
    seconds = []
    for contender in range(2):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds.append(process.submit(time_each_case, contender).result())
    return np.divide(*seconds)


def print_races() -> None:
    weights, rows = np.random.default_rng(1).uniform(0.5, 2, N), []
    for (name, case), apart in zip(CASES.items(), speed_ups_apart(), strict=True):
        plain, weighted = race(case), race(case, weights)
        ratios = [
            f"{theirs / cold:.2f}×, {theirs / warm:.2f}×"
            for theirs, cold, warm in (plain, weighted)
        ]
        rows.append([name, *(f"{s * 1e3:.2f} ms" for s in plain), *ratios, f"{apart:.1f}×"])
    header = [
        "Data",
        "SciPy",
        "Cold",
        "Warm",
        "Speed-up: cold, warm",
        "With weights",
        "Processes apart",
    ]
    print_table(f"Isotonic, n = {N:,}", header, rows)


def solve_of_size(case: Case, rng: Generator, n: int) -> Callable:
    return partial(isotonic, case.make(n, rng))


def hash_halves(threads: int = 1) -> None:
    """Do work that splits perfectly, to show how much of a second core the machine really has."""
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda salt: pbkdf2_hmac("sha256", b"", salt, 100_000), [b"a", b"b"]))


def print_threads(rng: Generator) -> None:
    solves = {name: solve_of_size(CASES[name], rng, THREADED_N) for name in AT_SCALE}
    rows = []
    for name, solve in (solves | {"Control: hashing": hash_halves}).items():
        one, two = median_seconds(solve, partial(solve, threads=2), rounds=9)
        rows.append([name, f"{one * 1e3:.1f} ms", f"{two * 1e3:.1f} ms", f"{one / two:.2f}×"])
    header = ["Data", "1 thread", "2 threads", "Speed-up"]
    print_table(f"Isotonic, n = {THREADED_N:,}", header, rows)


def run() -> None:
    rng = np.random.default_rng(0)
    print_races()
    print_threads(rng)
    growth = {name: partial(solve_of_size, CASES[name], rng) for name in AT_SCALE}
    print_scaling("Isotonic, growth", growth, 100_000)
