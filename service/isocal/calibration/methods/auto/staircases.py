"""The candidates that can jump: every way to merge the blocks of the isotonic fit."""

import math

import numpy as np

from isocal.calibration.methods.auto.sample import Sample, warp
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.record import Floats
from isocal.calibration.scales import sigmoid
from isocal_solvers._jit import kernel

_EXPECTED_JUMPS = 4.0  # A scorer that jumps at all does so at a few thresholds.
_LEAST_GAP = 0.01  # Added to the room for a jump, since thresholds also fall between close scores.
_FIRST_STEP = -1.0  # The log prior of the first step, which stands for the normalising constant.
_PRIOR_CLICKS = 1.0  # The strength of the prior on each step's rate.
_HOPELESS = 40.0  # In nats: a path this far behind adds nothing that a float can hold.


def fit_staircases(sample: Sample, partitions: Partitions) -> tuple[Floats, float]:
    """Return the staircases' average in each cell, and their log evidence.

    The best monotone staircase with any number of steps jumps only where the isotonic fit does,
    so those are the places considered.
    """
    weights, labels = sample.weights, sample.labels
    starts = partitions.isotonic("blocks", sample.keys, labels / weights, weights).partition
    clicks = np.add.reduceat(labels, starts)
    misses = np.add.reduceat(np.maximum(weights - labels, 0), starts)

    claimed = np.clip(np.average(sigmoid(sample.positions), weights=weights), 1e-9, 1 - 1e-9)
    prior = np.array([1 / (1 - claimed) + clicks.sum(), 1 / claimed + misses.sum()])
    prior *= _PRIOR_CLICKS * prior.sum() / prior.prod()

    gaps = np.diff(warp(sample.standardize(sample.positions)), prepend=0.0)[starts]
    jump_priors = np.log(_EXPECTED_JUMPS * (gaps + _LEAST_GAP))
    jump_priors[0] = _FIRST_STEP
    rises = np.zeros(starts.size + 1)
    evidence = _average_steps(clicks, misses, jump_priors, prior[0], prior[1], rises)

    return np.repeat(np.cumsum(rises[:-1]), np.diff(starts, append=weights.size)), evidence


def largest_jumps(sample: Sample, staircase: Floats, count: int) -> Floats:
    """Return the positions of the largest rises. Where there are too few, some repeat."""
    middles = (sample.positions + np.append(sample.positions[1:], sample.positions[-1])) / 2
    rises = np.diff(staircase, append=staircase[-1]).round(6)  # Rounding noise must not choose.
    return middles[np.resize(np.argsort(-rises, kind="stable"), count)]


@kernel
def _average_steps(
    clicks: Floats, misses: Floats, jump_priors: Floats, alpha: float, beta: float, rises: Floats
) -> float:
    """Sum over all staircases by the forward-backward algorithm, and return the log evidence.

    Each step's rate has the prior Beta(alpha, beta). `rises` gets the differences of the blocks'
    posterior log-odds.
    """
    count = clicks.size
    before = np.zeros(count + 1)  # The evidence of the blocks before a jump, and from it on.
    after = np.zeros(count + 1)
    first = np.zeros(count + 1, dtype=np.int64)  # No likely step that ends here starts earlier.
    base = _log_beta(alpha, beta)
    for end in range(1, count + 1):
        hit, missed, total = alpha, beta, -math.inf
        for start in range(end - 1, first[end - 1] - 1, -1):
            hit += clicks[start]
            missed += misses[start]
            path = before[start] + jump_priors[start] + _log_beta(hit, missed) - base
            if path < total - _HOPELESS:
                break
            total = _log_add(total, path)
            first[end] = start
        before[end] = total

    for end in range(count):
        after[end] = -math.inf
    for end in range(count, 0, -1):
        hit, missed = alpha, beta
        for start in range(end - 1, first[end] - 1, -1):
            hit += clicks[start]
            missed += misses[start]
            path = jump_priors[start] + _log_beta(hit, missed) - base + after[end]
            after[start] = _log_add(after[start], path)
            level = math.exp(before[start] + path - before[count]) * math.log(hit / missed)
            rises[start] += level
            rises[end] -= level
    return float(before[count])


@kernel
def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@kernel
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if a != b else a + math.log(2)
