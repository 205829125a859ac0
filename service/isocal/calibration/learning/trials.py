"""Scoring the track record's trials on the table."""

import numpy as np

from isocal.calibration.learning.objective import Objective
from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.terms import path
from isocal.calibration.terms.track import (
    DRIFT,
    FAST_LEVEL,
    FAST_TILT,
    SLOT,
    SLOW_LEVEL,
    SLOW_TILT,
    Trial,
)

_MOST_TRIALS = 16
_RIPE = 0.9
_FARTHEST = 2.0  # From the present trust, that one trial can call for.


def score_trials(objective: Objective) -> None:
    survey, track = objective.survey, objective.survey.core.track
    times, scores, closed = survey.rows.times, {}, set()
    is_judged = survey.counts & ~survey.is_bare
    for number, trial in track.trials.items():
        end = track.ends.setdefault(number, survey.now)
        rows = np.flatnonzero((trial.start < times) & (times <= end) & is_judged)
        shown = survey.shown[rows]
        if (
            shown @ survey.due[rows] >= _RIPE * shown.sum()
            or number <= max(track.trials) - _MOST_TRIALS
        ):
            closed.add(number)
        if objective.rows.trials[rows].sum() > 0:
            scores[number] = _score_fields(objective, trial, rows)
            if DRIFT in trial.forecasts:
                scores[number][DRIFT] = _score_drift(
                    objective, trial, rows[times[rows] <= trial.start + trial.horizon]
                )
    track.settle(scores, closed)


def is_trial_due(objective: Objective) -> bool:
    """Spread the trials over the time that clicks take, so that they can close."""
    core = objective.survey.core
    last = max((trial.start for trial in core.track.trials.values()), default=-np.inf)
    wait = (
        core.delay.mixed(np.zeros(1), np.ones(1), objective.survey.config.label_window).quantile(
            _RIPE
        )
        if core.delay
        else 0.0
    )
    return bool(objective.survey.now - last >= wait / _MOST_TRIALS)


def _parts(objective: Objective, forecasts: Floats, owners: Integers, rows: Integers) -> Floats:
    own, tilts = (
        np.column_stack([forecasts, np.zeros(5)])[:, owners],
        objective.shapes[objective.survey.bins[rows], 0],
    )
    return np.asarray(own[[SLOW_LEVEL, FAST_LEVEL]] + own[[SLOW_TILT, FAST_TILT]] * tilts)


def _score_fields(objective: Objective, trial: Trial, rows: Integers) -> dict[int, Floats]:
    """The level of the trial's rows as a whole is the drift's affair, so it is fitted."""
    survey, parts, owners = objective.survey, {}, {}
    for name, own in survey.core.fields.items():
        if (forecasts := trial.forecasts.get(own.number)) is not None:
            index = np.full(len(own) + 1, -1)
            index[forecasts[SLOT].astype(np.int64)] = np.arange(forecasts.shape[1])
            owners[own.number] = index[survey.codes(name)[rows]]
            parts[own.number] = _parts(objective, forecasts, owners[own.number], rows)
    if not parts:
        return {}
    trusts = {number: survey.core.track.trust(number) for number in parts}
    log_odds = (
        objective.rows.log_odds[rows]
        - objective.lifts[rows]
        + sum(trusts[n] @ own for n, own in parts.items())
    )
    for _ in range(3):
        slopes, curvatures = _likelihood(objective, rows, log_odds)
        log_odds += np.clip(slopes.sum() / (curvatures.sum() + 1), -1, 1)
    slopes, curvatures = _likelihood(objective, rows, log_odds)
    shares = curvatures / (curvatures.sum() + 1e-100)
    scores = {}
    for number, both in parts.items():
        both -= (both @ shares)[:, None]
        # Surprises that the term neither foresaw nor caused make a trial worth less.
        without = _likelihood(objective, rows, log_odds - trusts[number] @ both)
        dispersion = min(
            _dispersion(owners[number], *sums) for sums in (without, (slopes, curvatures))
        )
        scores[number] = _parabola(both, trusts[number], slopes, curvatures) / max(dispersion, 1)
    return scores


def _dispersion(owners: Integers, slopes: Floats, curvatures: Floats) -> float:
    """Return how far the values' clicks stray, over how far they would by chance."""
    slopes, curvatures = sum_by(owners + 1, [slopes, curvatures], 0)
    return float(
        ((slopes**2 / (curvatures + 1)).sum() + 1) / ((curvatures / (curvatures + 1)).sum() + 1)
    )


def _score_drift(objective: Objective, trial: Trial, rows: Integers) -> Floats:
    parts, trust = (
        _parts(objective, trial.forecasts[DRIFT], 0 * rows, rows),
        objective.survey.core.track.trust(DRIFT),
    )
    steady = objective.rows.log_odds[rows] - objective.passing[objective.rows.places[rows]]
    # The forecast was measured from the level that had been usual until then.
    slots = objective.drift.level.slots
    is_earlier = slots[:, path.TIME] + objective.rows.timeline.now <= trial.start
    steady += np.average(
        objective.drift.level.departures, weights=slots[:, path.CURVATURE] * is_earlier + 1e-100
    )
    return _parabola(parts, trust, *_likelihood(objective, rows, steady + trust @ parts))


def _likelihood(objective: Objective, rows: Integers, log_odds: Floats) -> tuple[Floats, Floats]:
    rates, trials = sigmoid(log_odds), objective.rows.trials[rows]
    return objective.rows.clicks[rows] - trials * rates, np.maximum(trials, 0) * rates * (1 - rates)


def _parabola(parts: Floats, trust: Floats, slopes: Floats, curvatures: Floats) -> Floats:
    curvature = parts**2 @ curvatures
    slope = (parts @ slopes).clip(-_FARTHEST * curvature, _FARTHEST * curvature)
    return np.array([curvature, slope + curvature * trust])
