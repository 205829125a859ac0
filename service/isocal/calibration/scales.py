"""Probabilities, log-odds, and the bounded positions on which cells are laid out."""

import numpy as np

from isocal.calibration.config import ScoreType
from isocal.calibration.record import Floats

MAX_LOG_ODDS = 745.0  # Just past those of the smallest positive float.
SUREST = 22.0  # Past these log-odds, floats near 1 could not keep close predictions apart.
_LINEAR_RANGE = 20.0


def logit(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(probabilities / (1 - probabilities))


def sigmoid(log_odds: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-log_odds)))


def squash(log_odds: Floats) -> Floats:
    """Leave log-odds within ±20 alone, and draw the rest in, smoothly, to within ±27."""
    size = np.abs(log_odds)
    if not size.size or size[size.argmax()] <= _LINEAR_RANGE:
        return log_odds
    excess = np.clip(size, _LINEAR_RANGE, MAX_LOG_ODDS) - _LINEAR_RANGE
    return np.asarray(np.copysign(np.minimum(size, _LINEAR_RANGE) + np.log1p(excess), log_odds))


def unsquash(positions: Floats) -> Floats:
    size = np.abs(positions)
    excess = np.expm1(np.maximum(size - _LINEAR_RANGE, 0))
    return np.asarray(np.copysign(np.minimum(size, _LINEAR_RANGE) + excess, positions))


def position(scores: Floats, score_type: ScoreType) -> Floats:
    """Place scores on the axis along which calibration curves are smooth."""
    if score_type == "real":
        return scores
    return squash(logit(np.clip(scores, 0, 1)) if score_type == "probability" else scores)


def mid_ranks(weights: Floats) -> Floats:
    """Give each point the share of all weight that lies before its middle."""
    running = np.cumsum(weights)
    return np.asarray((running - weights / 2) / running[-1])


def normal_scores(ranks: Floats) -> Floats:
    """Approximate the normal quantiles by Tukey's lambda distribution, which is bounded."""
    return np.asarray(4.91 * (ranks**0.14 - (1 - ranks) ** 0.14))
