"""The candidates that start from the raw score, and shift, tilt or bend its log-odds."""

from typing import NamedTuple

import numpy as np

from isocal.calibration.methods.auto.sample import Sample, log_likelihood, warp
from isocal.calibration.methods.posterior import Priors, posterior_shares
from isocal.calibration.record import Floats
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.grid import distinct

JUMPS = 3
_BINS = 80
_BENDS = np.arange(-1.5, 2.1, 0.5)[:, None]  # Where a bend may be, in spreads from the centre.
_BEND_WIDTH = 0.4
_WAVES = 28
_LEADERS = 4  # The likeliest candidates stand for all in the variance.

# The rows of the basis.
_SHIFT, _TILT, _FIRST_BEND = range(3)
_FIRST_JUMP = _FIRST_BEND + _BENDS.size
_FIRST_WAVE = _FIRST_JUMP + JUMPS


def _candidate(
    chance: float,
    *,
    shift: float = 1.2,
    slope: tuple[float, float] = (0.75, 0.4),
    bend: int | None = None,
    jumps: tuple[int, ...] = (),
    waves: int = 0,
    height: float = 0.0,
) -> tuple[float, Floats, Floats]:
    """Describe a prior. The usual slope is below 1, because scorers overfit more often than not."""
    means, spreads = np.zeros((2, _FIRST_WAVE + _WAVES))
    spreads[_SHIFT] = shift
    means[_TILT], spreads[_TILT] = slope[0] - 1, slope[1]
    if bend is not None:
        spreads[_FIRST_BEND + bend] = 0.7
    for jump in jumps:
        means[_FIRST_JUMP + jump] = spreads[_FIRST_JUMP + jump] = 0.5
    if waves:
        fading = np.exp(-2.5 * (np.arange(1, waves + 1) / waves) ** 2)
        spreads[_FIRST_WAVE : _FIRST_WAVE + waves] = height * fading / np.linalg.norm(fading)
    return chance, means, spreads


# Each has its prior chance, and the spreads of its terms in log-odds. docs/auto.md has the model.
_PRIORS = Priors.of(
    [
        _candidate(0.12, shift=0, slope=(1, 0)),  # The raw score.
        _candidate(0.03, shift=0.3, slope=(1, 0)),  # A base rate that is a little wrong,
        _candidate(0.05, shift=1.5, slope=(1, 0)),  # or very wrong.
        _candidate(0.04, shift=0.3, slope=(1, 0.15)),  # Nearly right.
        _candidate(0.08, shift=1.5, slope=(0, 0)),  # No skill.
        _candidate(0.02, shift=4.0, slope=(1, 2.0)),  # Scores that are no probabilities,
        _candidate(0.002, shift=4.0, slope=(1, 30.0)),  # or lie in a narrow band.
        _candidate(0.24),  # The usual overfitted scorer.
        *[_candidate(0.025, bend=bend) for bend in range(_BENDS.size)],
        # A jump's chance is small because its place was chosen by looking at the data.
        *[_candidate(0.001, jumps=(jump,)) for jump in range(JUMPS)],
        _candidate(1e-6, jumps=tuple(range(JUMPS)), waves=12, height=0.4),
        *[
            _candidate(0.02, waves=waves, height=height)
            for waves in (7, 12, 19, _WAVES)
            for height in (0.15, 0.4, 1.2)
        ],
    ]
)


class Regression(NamedTuple):
    """The candidates' average at a sample's knots, its variances, and their log evidence."""

    log_odds: Floats
    variances: Floats
    evidence: float


def fit_regressions(sample: Sample, jumps: Floats) -> Regression:
    """`jumps` holds the positions at which some of the candidates may jump."""
    weights, labels = sample.weights, sample.labels
    keys = warp(sample.standardize(sample.positions)) * _BINS
    _, bins = distinct(keys.astype(np.int64) + (sample.positions > jumps[:, None]).sum(axis=0))
    bin_weights, bin_labels, moments = sum_by(
        bins, [weights, labels, weights * sample.positions], 0
    )
    positions = moments / bin_weights

    basis = _basis(sample, positions, jumps)
    modes, log_weights = _PRIORS.fit(basis, positions, bin_weights, bin_labels)
    shares, evidence = posterior_shares(log_weights)
    likely = shares > 1e-12
    shares, modes = shares[likely], modes[likely]
    log_odds = _mixture(shares, sample.knots + modes @ _basis(sample, sample.knots, jumps))
    # The staircases are judged on the cells, so add what the bins hid.
    evidence += log_likelihood(log_odds[sample.rows], weights, labels)
    fits = positions + modes @ basis
    average = _mixture(shares, fits)
    evidence -= log_likelihood(average, bin_weights, bin_labels)

    information = bin_weights * sigmoid(average) * sigmoid(-average)
    variances = shares @ (fits - average) ** 2
    for index in np.argsort(-shares)[:_LEADERS]:
        own = _variances(basis, information, _PRIORS.spreads[likely][index])
        variances += own * shares[index] / np.sort(shares)[-_LEADERS:].sum()
    return Regression(log_odds, np.interp(sample.knots, positions, variances), evidence)


def _variances(basis: Floats, information: Floats, spreads: Floats) -> Floats:
    """Return a candidate's posterior variance in each bin, by Laplace's approximation."""
    scaled = basis[spreads > 0] * spreads[spreads > 0, None]
    precision = (scaled * information) @ scaled.T
    precision += (1 + 1e-12 * np.trace(precision)) * np.eye(len(scaled))
    return np.asarray((scaled * np.linalg.solve(precision, scaled)).sum(axis=0))


def _mixture(shares: Floats, log_odds: Floats) -> Floats:
    """Average the rows as probabilities, and return log-odds."""
    odds = np.exp(np.clip(log_odds, -300, 300))
    misses = 1 / (1 + odds)
    return np.asarray(np.log((shares @ (odds * misses)) / (shares @ misses)))


def _basis(sample: Sample, positions: Floats, jumps: Floats) -> Floats:
    at = sample.standardize(positions)
    # Each bend changes the slope by 1, and leaves the centre about where it is.
    bends = np.sqrt((at - _BENDS) ** 2 + _BEND_WIDTH**2) - np.hypot(_BENDS, _BEND_WIDTH)
    bends = (bends + np.clip(_BENDS, -1, 1) * at) * sample.spread / 2
    steps = 1.0 * (positions > jumps[:, None]) - (sample.centre > jumps[:, None])
    waves = np.sqrt(2) * np.cos(np.outer(np.pi * np.arange(1, _WAVES + 1), warp(at)))
    return np.vstack([np.ones(at.size), positions - sample.centre, bends, steps, waves])
