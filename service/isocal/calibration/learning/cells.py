"""From the cells and the table to the problem that a method fits.

The cells have every row, finely by score. The table knows, for each bin of scores, which of them
count, what is due, and what the other terms did to them. So the cells are corrected bin by bin.
"""

from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.learning.objective import Objective
from isocal.calibration.learning.survey import Survey
from isocal.calibration.methods.base import Problem
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.methods.points import Noise, Points
from isocal.calibration.record import Floats, Integers, Record
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import Cells, sum_by


def problem_of(
    config: ModelConfig, survey: Survey, partitions: Record, shifts: Floats | None = None
) -> Problem | None:
    """Return None while there is nothing to fit. `shifts` are taken off each bin's log-odds."""
    cells = _corrected(config, survey)
    points = Points.of(
        cells if shifts is None else _shifted(survey, cells, shifts),
        bounded=config.label_type == "probability",
    )
    if not len(points):
        return None
    tally = survey.core.tally
    # Late clicks alone have no weight.
    is_weighed = tally.weight > 1e-100 * abs(tally.labels)
    variance = (
        max(tally.squares / tally.weight - (tally.labels / tally.weight) ** 2, 0.0)
        if is_weighed
        else 0.0
    )
    mean_weight = tally.weight / tally.rows if tally.weight > 0 and tally.rows else 1.0
    noise = Noise.estimate(points, mean_weight, variance, increasing=config.increasing)
    return Problem(config, points, noise, Partitions(partitions))


def _corrected(config: ModelConfig, survey: Survey) -> Cells:
    cells, rows = survey.cells, survey.rows
    counts = survey.counts if config.allows_for_delay else ~survey.is_held
    is_ripe = not config.allows_for_delay or survey.maturity.is_prompt
    if not len(cells) or (is_ripe and counts.all()):
        return cells
    scores = cells.mean_scores()
    bins, size = np.searchsorted(survey.bin_edges, scores, "right"), survey.bin_edges.size + 1
    fading = counts * survey.fading(rows.times)
    kept = sum_by(survey.bins, [fading * rows.weights, fading * rows.clicks], size)
    weights, labels = cells.sums[:2]
    if not counts.all():
        # Held rows cannot be told apart within a bin, so its detail gives way to them.
        fading_now = survey.fading(rows.times, survey.now)
        every = sum_by(survey.bins, [fading_now * rows.weights, fading_now * rows.clicks], size)
        is_touched = np.bincount(survey.bins, ~counts, size) > 0
        shares = np.divide(kept, every, out=np.ones_like(kept), where=every > 0).clip(0, 1)
        detail = np.where(is_touched, shares.min(axis=0) ** 2, 1.0)
        rest = np.where(is_touched, kept - detail * every, 0).clip(0) / np.maximum(
            np.bincount(bins, None, size), 1
        )
        weights, labels = detail[bins] * cells.sums[:2] + rest[:, bins]
    if not is_ripe:
        fading *= survey.says
        ripe = sum_by(survey.bins, [fading * survey.trials, fading * rows.clicks], size)
        shares = np.divide(ripe, kept, out=np.ones_like(kept), where=kept > 0).clip(0)
        weights, labels = shares[:, bins] * [weights, labels]
    return Cells(cells.grid, cells.keys, np.array([weights, labels, weights * scores]), cells.shift)


def _shifted(survey: Survey, cells: Cells, shifts: Floats) -> Cells:
    """Scale the commoner outcome, so that the odds move and the information stays."""
    scores, size = cells.mean_scores(), shifts.size
    bins, (weights, clicks) = np.searchsorted(survey.bin_edges, scores, "right"), cells.sums[:2]
    if (
        survey.config.label_type == "real"
    ):  # They are read as rates near a half, where log-odds are linear.
        labels = clicks - weights * shifts[bins] * survey.core.frame.link.span / 4
        return replace(cells, sums=np.array([weights, labels, cells.sums[2]]))
    totals, hits = sum_by(bins, [np.maximum(weights, clicks), clicks], size)
    rates = ((hits + 1e-100) / (totals + 2e-100)).clip(0, 1)[bins]
    misses = np.maximum(weights - clicks, 0) * np.exp(shifts[bins] * (1 - rates))
    clicks = clicks * np.exp(-shifts[bins] * rates)
    return Cells(
        cells.grid,
        cells.keys,
        np.array([clicks + misses, clicks, (clicks + misses) * scores]),
        cells.shift,
    )


def mean_shifts(
    groups: Integers, weights: Floats, log_odds: Floats, effects: Floats, count: int
) -> Floats:
    """Return how far some rows' effects move the odds of each group, by Mantel and Haenszel."""
    plain, moved = sigmoid(log_odds), sigmoid(log_odds + effects)
    weights = np.maximum(weights, 0)
    totals, plain, moved = sum_by(groups, [weights, weights * plain, weights * moved], count)
    up, down = moved * np.maximum(totals - plain, 0), plain * np.maximum(totals - moved, 0)
    return np.asarray(
        (np.log(up + 1e-300) - np.log(down + 1e-300)).clip(-20, 20) * (np.minimum(up, down) > 0)
    )


def straightened(objective: Objective, shifts: Floats) -> tuple[float, float]:
    """Return the level and the tilt that come nearest to a shift for each bin."""
    shares = np.bincount(objective.survey.bins, objective.rows.sizes, shifts.size) + 1e-100
    shares /= shares.sum()
    tilts = objective.shapes[:, 0]
    centred = tilts - shares @ tilts
    tilt = float(shares @ (centred * shifts) / (shares @ centred**2 + 0.01))
    return float(shares @ (shifts - tilt * tilts)), tilt


def steadied(
    config: ModelConfig, objective: Objective, partitions: Record
) -> tuple[Problem | None, float]:
    """Pose the rows as they would have been with no effects, and with no drift but its mean.

    Their mean level stays, and is returned too: it is how far they lie above such rows.
    """
    survey = objective.survey
    passing = objective.passing[objective.rows.places] + survey.rows.lifts
    weights = survey.trials * survey.counts * survey.fading(survey.rows.times)
    shifts = mean_shifts(
        survey.bins, weights, objective.rows.log_odds - passing, passing, len(objective.shapes)
    )
    level = straightened(objective, shifts)[0]
    return problem_of(config, survey, partitions, shifts - level), level
