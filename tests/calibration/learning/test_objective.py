"""The warm-started solution against SciPy's, of the objective as docs/auto.md states it."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from isocal.calibration.learning.sweep import sweep
from isocal.calibration.terms import path
from tests.calibration.feed import EFFECTS, HOUR, MINUTE, Feed


def swing_covariance(slots, size, life):
    """That of a Markov chain whose neighbours are like an Ornstein-Uhlenbeck process's means."""
    lives = np.maximum(slots[:, path.SPAN] / life, 1e-4)
    reach = -np.expm1(-lives) / lives
    variances = 2 * (1 - reach) / lives
    spans = (slots[1:, path.SPAN] + slots[:-1, path.SPAN]) / 2
    gaps = np.maximum(np.diff(slots[:, path.TIME]) - spans, 0)
    shared = reach[1:] * reach[:-1] * np.exp(-gaps / life)
    kept = np.minimum(shared / variances[:-1], 1)
    fresh = np.append(variances[0], np.maximum(variances[1:] - kept * shared, 0))
    factor = np.diag(np.sqrt(size * fresh))
    for slot in range(1, len(slots)):
        factor[slot, :slot] = kept[slot - 1] * factor[slot - 1, :slot]
    return factor @ factor.T


def columns_of(block, rows):
    """Return a term's design in standard normal unknowns, and the prior mean of its effects."""
    columns, means, change = [], np.zeros(rows.size), block.priors.change
    size, bases = block.means.shape[1], block.rows.bases[block.rows.places[rows]]
    for value, (first, last) in enumerate(zip(block.firsts[:-1], block.firsts[1:], strict=True)):
        slots, is_own = block.slots[first:last], block.values[rows] == value
        steps = np.cumsum(slots[:, path.STEP_VARIANCE])
        sizes = slots[:, path.SIZE]
        covariance = np.minimum.outer(steps, steps)
        covariance += swing_covariance(slots, change[path.SWING], change[path.LIFE])
        covariance += np.diag(np.log1p(change[path.CLUMPING] / (sizes + 1e-100)) * (sizes > 0))
        variances, directions = np.linalg.eigh(covariance)
        factor = (directions * np.sqrt(variances.clip(0)))[:, variances > 1e-12]
        own = np.where(is_own, block.slot_of[rows] - first, 0)
        lead = bases[:, 0] * is_own
        means += lead * np.cumsum(slots[:, path.STEP_MEAN])[own]
        spreads = np.sqrt(block.coefficients[value, path.VARIANCE])
        columns += [lead[:, None] * factor[own], bases[:, :size] * spreads * is_own[:, None]]
    return sparse.hstack([sparse.csr_array(own) for own in columns]), means


def scipy_solution(objective):
    rows, drift = objective.rows, objective.drift
    every = np.arange(rows.trials.size)
    terms = [columns_of(block, rows.places) for block in (drift.level, drift.tilt)]
    terms += [columns_of(term.block, every) for term in objective.terms.values()]
    design = sparse.hstack([own for own, _ in terms]).tocsr()
    offsets = objective.base + sum(means for _, means in terms)

    def loss(unknowns):
        log_odds = offsets + design @ unknowns
        value = rows.trials @ np.logaddexp(0, log_odds) - rows.clicks @ log_odds
        slope = design.T @ (rows.trials * expit(log_odds) - rows.clicks)
        return value + unknowns @ unknowns / 2, slope + unknowns

    def curvature(unknowns):
        rates = expit(offsets + design @ unknowns)
        scaled = design * (rows.trials * rates * (1 - rates))[:, None]
        return (design.T @ scaled).toarray() + np.eye(unknowns.size)

    found = minimize(
        loss, np.zeros(design.shape[1]), jac=True, hess=curvature, method="trust-exact"
    )
    assert np.abs(found.jac).max() < 1e-3
    return offsets + design @ found.x


def jumping(rows):
    rows["rate"] *= np.where(rows.segment == "fr", 2.5, 1)


def swinging(rows):
    rows["rate"] *= np.exp(0.5 * np.sin(rows.time / 400) * (1 + (rows.device == "ios")))


@pytest.mark.parametrize("delay", [0, 4 * MINUTE])
@pytest.mark.parametrize("change", [jumping, swinging])
def test_a_warm_sweep_finds_the_minimum(delay, change):
    effects = EFFECTS | {"segment": {"fr": 0.0, "de": 0.3, "uk": -0.3}}
    feed = Feed(0, rows=4000, effects=effects, delay=delay)
    model = feed.run(HOUR / 2).run(HOUR, change=change).calibrator._model
    state = model._model._state
    objective = sweep(model.config, state.core, state.traffic.cells, tolerance=1e-4)
    counted = objective.rows.trials > 0
    expected = scipy_solution(objective)
    assert np.std((expected - objective.base)[counted]) > 0.3
    np.testing.assert_allclose(objective.rows.log_odds[counted], expected[counted], atol=0.01)


def test_a_cohort_counts_for_the_share_of_its_clicks_that_is_due_and_once_more():
    model = Feed(0, effects={}).run(HOUR).calibrator._model
    state = model._model._state
    objective = sweep(model.config, state.core, state.traffic.cells)
    survey, rows = objective.survey, objective.survey.rows
    age = survey.now - rows.times
    at_the_median = survey.is_shown & (np.abs(age - 4 * MINUTE) < 20)
    rates = expit(objective.base)
    expected = rows.weights * 0.5**2 * (1 - rates) / (1 - 0.5 * rates)
    trials = objective.rows.trials[at_the_median].sum()
    assert trials == pytest.approx(expected[at_the_median].sum(), rel=0.2)
