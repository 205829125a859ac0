"""Weigh the regressions against the staircases, add the drift, and publish a strict curve."""

import math

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.methods.auto.regressions import JUMPS, fit_regressions
from isocal.calibration.methods.auto.sample import Sample, log_likelihood
from isocal.calibration.methods.auto.staircases import fit_staircases, largest_jumps
from isocal.calibration.methods.base import Fit, Problem
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.methods.posterior import posterior_shares
from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import SUREST, sigmoid, unsquash
from isocal_solvers._jit import kernel

MIN_SLOPE = 1e-3  # In log-odds: too little to cost accuracy, enough to keep the ranking.
MAX_KNOTS = 256
_TOLERANCE = 5e-4  # In log-odds: how far dropping knots may move the curve.
# Of the regressions, and of the staircases. Scorers are smooth, unless a rule overrides them.
_LOG_CHANCES = np.log([0.97, 0.03])
# The curve leaves the raw score half way once this many events have been seen or were due. With
# fewer, it would move by the priors alone.
_HALF_WAY_EVENTS = math.sqrt(2)
# The raw score is one of the candidates, with a chance of 0.12, so it can lead their average by
# ln(1 / 0.12) = 2.1 nats at most. It stands alone from a little over half of that lead, and the
# change is made within about this width.
_STANDING_LEAD, _STANDING_WIDTH = 1.2, 0.25


def fit(problem: Problem) -> Fit:
    config = problem.config
    sample = Sample.of(problem)
    # A sample's labels rise with the score; those of a decreasing model were flipped.
    sign = 1 if config.increasing else -1
    log_odds, variances = _average(sample, problem.partitions)
    if drift := problem.drift:
        log_odds = log_odds + sign * np.interp(sample.knots, drift.positions, drift.log_odds)
        variances = variances + np.interp(sample.knots, drift.positions, drift.variances)
    x, y = _strictly_increasing(sample, log_odds, problem.partitions)
    input_is_probability = config.score_type == "probability"
    curve = Curve(x, sign * y, "logit" if input_is_probability else "identity", "logit")
    return Fit(curve, variances=np.interp(sample.point_positions, sample.knots, variances))


def _average(sample: Sample, partitions: Partitions) -> tuple[Floats, Floats]:
    """Return the log-odds at the sample's knots that all the data suggest, and their variances."""
    staircase, staircase_evidence = fit_staircases(sample, partitions)
    regression = fit_regressions(sample, largest_jumps(sample, staircase, JUMPS))
    shares, evidence = posterior_shares(
        np.array([regression.evidence, staircase_evidence]) + _LOG_CHANCES
    )
    # Beyond the data, a staircase keeps its last distance from the regressions.
    distance = staircase - regression.log_odds[sample.rows]
    distance = np.interp(sample.knots, sample.positions, distance)
    departure = regression.log_odds + shares[1] * distance - sample.knots
    return (
        sample.knots + _willingness(sample, evidence) * departure,
        regression.variances + shares.prod() * distance**2,
    )


def _willingness(sample: Sample, evidence: float) -> float:
    """Say from 0 to 1 how far the data justify leaving the raw score."""
    total, clicks = sample.weights.sum(), sample.labels.sum()
    claimed = sample.weights @ sigmoid(sample.positions)
    events = min(max(clicks, claimed), total - min(clicks, claimed))
    lead = log_likelihood(sample.positions, sample.weights, sample.labels) - evidence
    is_beaten = sigmoid(np.array((_STANDING_LEAD - lead) / _STANDING_WIDTH))
    return float(events**2 / (events**2 + _HALF_WAY_EVENTS**2) * is_beaten)


def _strictly_increasing(
    sample: Sample, log_odds: Floats, partitions: Partitions
) -> tuple[Floats, Floats]:
    """Project onto the curves of at least the least slope, and keep only the knots that matter."""
    x = unsquash(sample.knots)
    ramp = MIN_SLOPE * x
    log_odds = log_odds.clip(-SUREST, SUREST)
    rates = sigmoid(log_odds[sample.rows])
    information = sample.weights * rates * (1 - rates)
    weights = np.full(x.size, 1e-9)  # Knots with no data give way to those with data.
    weights[sample.rows] += information / max(information.sum(), 1e-300)
    result = partitions.isotonic("monotone", sample.knot_keys, log_odds - ramp, weights)
    y = result.fitted + ramp

    kept = np.empty(x.size, dtype=np.int64)
    tolerance = _TOLERANCE
    while (count := _simplify(x, y, tolerance, kept)) > MAX_KNOTS:
        tolerance *= 2
    return x[kept[:count]], y[kept[:count]]


@kernel
def _simplify(x: Floats, y: Floats, tolerance: float, kept: Integers) -> int:
    """Fill `kept` with knots whose chords pass within `tolerance` of the rest; return how many."""
    kept[0] = 0
    count = 1
    low, high = -math.inf, math.inf  # The slopes from the last kept knot that fit those since.
    for knot in range(1, x.size):
        start = kept[count - 1]
        if not low <= (y[knot] - y[start]) / (x[knot] - x[start]) <= high:
            start = kept[count] = knot - 1
            count += 1
            low, high = -math.inf, math.inf
        rise, run = y[knot] - y[start], x[knot] - x[start]
        low, high = max(low, (rise - tolerance) / run), min(high, (rise + tolerance) / run)
    kept[count] = x.size - 1
    return count + 1
