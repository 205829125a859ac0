"""From a minimised objective to the effects that are served until the next sweep."""

import numpy as np

from isocal.calibration.learning.cells import mean_shifts, straightened
from isocal.calibration.learning.intake import served_effects
from isocal.calibration.learning.objective import Objective, Term
from isocal.calibration.record import Floats
from isocal.calibration.table.rows import rounded
from isocal.calibration.terms import basis, path
from isocal.calibration.terms.field import CYCLE, LEVEL, USUAL, VARIANCE

_CENTRE_MOVED = 0.01
_MOST_FOR_A_CLICK = 15.0
_FEW_ROWS, _MOST_ROWS = 5000, 40_000  # That stand for all traffic.
_MOST_FROZEN = 5000  # Of a field's values in a trial: those with most information.


def serve(objective: Objective, *, recentres: bool) -> dict[int, Floats]:
    """Return the fields' whole forecasts by their numbers, for a trial."""
    survey, core = objective.survey, objective.survey.core
    core.tally.level = float(objective.drift.level.usual_levels[0])
    lifts = survey.rows.lifts * survey.is_bare
    forecasts = {
        term.field.number: _serve_term(objective, term, lifts) for term in objective.terms.values()
    }
    if core.fields:
        core.relift(rounded(lifts.clip(-30, 30)))
        _centre(objective, recentres=recentres)
    return forecasts


def _serve_term(objective: Objective, term: Term, lifts: Floats) -> Floats:
    """Write each value's forecast, and add to the rows' lifts, as far as the term is trusted.

    Returns the whole forecast, for a trial.
    """
    own, slots, block = term
    slow_trust, fast_trust = objective.survey.core.track.trust(own.number)
    usual, information = block.usual_levels, block.information
    fast = block.next_levels - usual + block.means[:, basis.CYCLE] @ objective.cycle
    mean = np.average(usual, weights=information + 1e-100)
    posterior = 1 / (
        1 / block.coefficients[:, path.VARIANCE] + block.coefficients[:, path.PRECISION]
    )
    of_shape = posterior[:, basis.TILT] + posterior[:, basis.FIRST_WAVE :].sum(axis=1) / 2

    # A forecast's precision is about its clicks, and each vouches for only so large an effect.
    limits = np.log1p(_MOST_FOR_A_CLICK / (block.results[:, path.FORECAST_VARIANCE] + 1e-100))
    slow = (usual - mean).clip(-limits, limits)
    fast = (slow + fast).clip(-limits, limits) - slow
    trusted = slow_trust * block.means
    trusted[:, 0], trusted[:, basis.CYCLE] = (
        mean + slow_trust * slow,
        fast_trust * block.means[:, basis.CYCLE],
    )
    # The shape that all traffic has is the overall curve's.
    trusted[:, own.shape] -= (
        np.average(trusted[:, own.shape], 0, information + 1e-100) * (block.values >= 0).all()
    )
    block.add_to(lifts, fast_trust * block.departures, trusted)

    rows = own.table.rows[slots]
    rows[:, USUAL], rows[:, CYCLE] = usual, block.means[:, basis.CYCLE]
    rows[:, LEVEL] = trusted[:, 0] + fast_trust * fast - own.centre
    rows[:, LEVEL + 1 :] = trusted[:, own.shape]
    rows[:, VARIANCE] = block.results[:, path.FORECAST_VARIANCE] + of_shape
    own.serve(slots, rows)
    own.priors, own.knots = block.priors, block.knots()
    own.knots = own.knots_among(slots)
    frozen = np.sort(block.busiest[:_MOST_FROZEN])
    return np.array([slots, slow, block.means[:, basis.TILT], fast, 0 * fast])[:, frozen]


def _centre(objective: Objective, *, recentres: bool) -> None:
    """Find the level of each field's traffic, and what all the effects add to the curve."""
    survey, core = objective.survey, objective.survey.core
    weights = survey.shown * survey.counts * ~survey.is_bare * survey.fading(survey.rows.times)
    rows = np.flatnonzero(weights)
    rows = rows[:: 1 + rows.size // _MOST_ROWS]
    weights, bins, base = weights[rows], survey.bins[rows], objective.base[rows] + core.tally.level
    shapes, total = objective.shapes[bins], np.zeros(rows.size)
    # A few rows do not stand for all traffic, if the rest has retired.
    say = weights.sum() / (
        weights.sum() + _FEW_ROWS * core.tally.unit * survey.is_retired.any() + 1e-300
    )
    for name, (own, _, _) in objective.terms.items():
        codes = survey.codes(name)[rows]
        effects = served_effects(own, codes, shapes) * (codes >= 0)
        centre = own.centre + say * (
            mean_shifts(0 * codes, weights, base, effects, 1)[0] - own.centre
        )
        if recentres and abs(centre - own.centre) > _CENTRE_MOVED:
            own.recentre(float(centre))
        total += effects
    if rows.size:
        shifts = mean_shifts(bins, weights, base, total, len(objective.shapes))
        level, tilt = straightened(objective, shifts)
        core.tally.mix_level += say * (level - core.tally.mix_level)
        core.tally.mix_tilt += say * (tilt - core.tally.mix_tilt)
