"""A value's shape: how its effect varies along the curve. Any value tilts; a segment also waves.

Observed: the value's clicks and exposure at each node. Given their total, the clicks fall on the
nodes in proportion to exposure times exp(shape), so the shape needs neither the level nor the
share of clicks that has come. The likelihood is replaced by a parabola at its mode under the widest
of a mixture of normal priors, and the shape is the posterior's mean.
"""

import math

import numpy as np

from isocal.calibration.fields.frame import NODES
from isocal.calibration.record import Floats
from isocal_solvers._jit import kernel

_WAVES = 5
_ALONG = (NODES - NODES[0]) / (NODES[-1] - NODES[0])
BASIS = np.vstack([NODES, np.cos(np.outer(np.pi * np.arange(2, _WAVES + 2), _ALONG))])


def _priors(tilts: tuple[float, ...], waves: tuple[float, ...] = ()) -> Floats:
    """Return a row of standard deviations for each prior: of the tilt, then of each wave."""
    return np.column_stack(
        [tilts, *(np.array(waves) / (1 + k) for k in range(_WAVES * any(waves)))]
    )


_TILTS = (0.001, 0.02, 0.04, 0.08, 0.15, 0.3, 0.6)  # In log-odds for each spread.
TILTED = _priors(_TILTS)
SHAPED = _priors((*_TILTS, 0.4, 0.8), (1e-3, 1e-3, 1e-3, 0.01, 0.02, 0.04, 0.08, 0.3, 1.0))

WIDTH = 2 * NODES.size  # A value's profile: its clicks at each node, then its exposure.
_STEPS = 8  # The parabola need only be near the mode, so Newton's method may end before it.
_CLOSE = 0.05
_MOST_LEVEL = 30.0  # Clicks beyond this many times the exposure have come without their rows.


@kernel
def estimate(
    profiles: Floats,
    basis: Floats,
    priors: Floats,
    chances: Floats,
    found: Floats,
    evidence: Floats,
) -> None:
    """Fill a row of `found` for each value, and one of `evidence` with each prior's, in logs.

    The row holds the variance that the shape adds, the shift that leaves the value's mean odds as
    they were, and the shape's coefficients.
    """
    size = priors.shape[1]
    mode, slope, solved = np.empty(size), np.empty(size), np.empty((len(priors), size))
    curvature, factor = np.empty((size, size)), np.empty((size, size))
    shares, variances = np.empty(basis.shape[1]), np.empty(len(priors))
    mixture = np.empty(len(priors))
    for value in range(len(profiles)):
        profile = profiles[value]
        mode[:] = 0
        for _ in range(_STEPS):
            _parabola(profile, basis, mode, shares, slope, curvature)
            _solve(curvature, slope, priors[-1], factor, solved[0])
            farthest = 0.0
            for term in range(size):
                farthest = max(farthest, abs(solved[0, term] - mode[term]))
            if farthest < _CLOSE:
                break
            for term in range(size):
                mode[term] += (solved[0, term] - mode[term]) * min(1.0, 0.7 / farthest)
        best = -math.inf
        for prior in range(len(priors)):
            evidence[value, prior] = _solve(curvature, slope, priors[prior], factor, solved[prior])
            variances[prior] = 1 / factor[0, 0] ** 2
            best = max(best, evidence[value, prior])
        mode[:] = 0
        total = spread = 0.0
        for prior in range(len(priors)):
            share = mixture[prior] = chances[prior] * math.exp(evidence[value, prior] - best)
            total += share
            for term in range(size):
                mode[term] += share * solved[prior, term]
        for term in range(size):
            mode[term] /= total
            found[value, 2 + term] = mode[term]
        for prior in range(len(priors)):
            spread += mixture[prior] * math.sqrt(
                variances[prior] + (solved[prior, 0] - mode[0]) ** 2
            )
        found[value, 0] = (spread / total) ** 2
        found[value, 1] = -_share_out(profile, basis, mode, shares)


@kernel
def _share_out(profile: Floats, basis: Floats, shape: Floats, shares: Floats) -> float:
    """Fill in each node's share of the clicks, and return the log of the mean of exp(shape)."""
    total = plain = 0.0
    for node in range(shares.size):
        exposure = max(profile[shares.size + node], 1e-200)
        height = 0.0
        for term in range(shape.size):
            height += shape[term] * basis[term, node]
        shares[node] = exposure * math.exp(min(max(height, -60), 60)) if height else exposure
        total += shares[node]
        plain += exposure
    for node in range(shares.size):
        shares[node] /= total
    return math.log(total / plain)


@kernel
def _parabola(
    profile: Floats, basis: Floats, at: Floats, shares: Floats, slope: Floats, curvature: Floats
) -> None:
    """Fill in the log likelihood's parabola about `at`: its slope at 0, and its curvature."""
    _share_out(profile, basis, at, shares)
    clicks = exposure = size = 0.0
    for node in range(shares.size):
        clicks += profile[node]
        size += abs(profile[node])
        exposure += profile[shares.size + node]
    information = max(min(clicks, _MOST_LEVEL * exposure), 0.0)
    for term in range(at.size):
        mean = seen = 0.0
        for node in range(shares.size):
            mean += shares[node] * basis[term, node]
            seen += profile[node] * basis[term, node]
        slope[term] = (seen - clicks * mean) * information / max(size, 1e-200)
        for other in range(at.size):
            covariance = 0.0
            for node in range(shares.size):
                covariance += shares[node] * (basis[term, node] - mean) * basis[other, node]
            curvature[term, other] = information * covariance
            slope[term] += curvature[term, other] * at[other]


@kernel
def _solve(
    curvature: Floats, slope: Floats, spreads: Floats, factor: Floats, mean: Floats
) -> float:
    """Fill in the posterior's `mean` and Cholesky `factor`, and return the log evidence."""
    evidence, ratio = 0.0, 1.0
    for row in range(slope.size):
        rest = slope[row]
        for column in range(row + 1):
            entry = curvature[row, column]
            for inner in range(column):
                entry -= factor[row, inner] * factor[column, inner]
            if column < row:
                factor[row, column] = entry / factor[column, column]
                rest -= factor[row, column] * mean[column]
            else:
                floor = 1e-9 * abs(curvature[row, row])
                factor[row, row] = math.sqrt(max(entry, floor) + 1 / spreads[row] ** 2)
        mean[row] = rest / factor[row, row]
        evidence += mean[row] ** 2 / 2
        ratio *= factor[row, row] * spreads[row]
    for row in range(slope.size - 1, -1, -1):
        for column in range(row + 1, slope.size):
            mean[row] -= factor[column, row] * mean[column]
        mean[row] /= factor[row, row]
    return evidence - math.log(ratio)
