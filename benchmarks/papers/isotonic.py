"""Han and Curtis's Figures 3 and 4: PAV against PDAS-IR, cold and warm."""

from functools import partial

import numpy as np

from benchmarks.harness import median_seconds, print_table
from benchmarks.plotting import DATA, picture
from benchmarks.solvers.isotonic import paper_data, perturbed
from isocal_solvers import isotonic

SIZES = (10_000, 170_000, 330_000)
INSTANCES = 10


def count_splits(y: np.ndarray, starts: np.ndarray) -> int:
    """Count the cuts of step 4: the points inside a block whose multiplier z is negative."""
    lengths = np.diff(starts, append=y.size)
    z = np.cumsum(y - np.repeat(np.add.reduceat(y, starts) / lengths, lengths))
    return int(np.sum(np.delete(z, starts + lengths - 1) < 0))


def measure(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return PAV's time over PDAS-IR's, then cold merges, warm splits and warm merges."""
    base = paper_data(n, rng)
    starts = isotonic(base).partition
    samples = []
    for _ in range(INSTANCES):
        y = perturbed(base, rng)
        solve = partial(isotonic, y)
        pav, pdas = median_seconds(partial(solve, method="pav"), solve, rounds=3)
        # Every merge removes one block, in whatever order the merges are made.
        blocks, splits = solve().partition.size, count_splits(y, starts)
        samples.append([pav / pdas, n - blocks, splits, starts.size + splits - blocks])
    return np.median(samples, axis=0)


def run() -> None:
    rng = np.random.default_rng(0)
    figures = np.array([measure(n, rng) for n in SIZES])
    rows = [
        [f"{n:,}", f"{ratio:.1f}×", *(f"{count:,.0f}" for count in counts)]
        for n, (ratio, *counts) in zip(SIZES, figures, strict=True)
    ]
    header = ["n", "PAV's time ÷ PDAS-IR's", "Merges, PAV or cold", "Splits, warm", "Merges, warm"]
    print_table("PAV against PDAS-IR", header, rows)

    with picture("isotonic") as (panel,):
        y = np.log1p(np.arange(80)) + rng.normal(0, 0.5, 80)
        panel.plot(y, **DATA)
        panel.plot(isotonic(y).fitted, drawstyle="steps-mid", label="isotonic(y)")
        bounded = isotonic(y, bounds=(2, 3.8)).fitted
        panel.plot(bounded, drawstyle="steps-mid", linestyle=":", label="bounds=(2, 3.8)")
        panel.legend()
