"""Losses that are not sums over the points: a matrix of weights, or the caller's own functions."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from benchmarks.solvers.isotone_problems import (
    METHODS,
    chain,
    grid,
)
from isocal_solvers import ConvergenceWarning, Loss, isotone
from isocal_solvers._isotone import coupled
from tests.solvers import strategies
from tests.solvers.isotone_cases import assert_feasible, assert_optimal, problems

each_method = pytest.mark.parametrize("method", METHODS)
few = settings(max_examples=15)

# Each gives a matrix A, for the weights AᵀA.
FACTORS = {
    "definite": lambda rng, n: rng.normal(size=(n + 3, n)),
    "ill-conditioned": lambda rng, n: 10 ** rng.uniform(-3, 0, (n, 1)) * rng.normal(size=(n, n)),
    "low rank": lambda rng, n: rng.normal(size=(n // 2 + 1, n)),
    "blind to a shift": lambda rng, n: np.diff(np.eye(n), axis=0) if n > 1 else np.eye(1),
    "zero rows": lambda rng, n: rng.normal(size=(n, n)) * (np.arange(n) % 3 == 0),
}


def cold_and_warm(y, edges, rng, **options):
    starts = None, rng.integers(2, size=y.size)
    return [isotone(y, edges, method=m, warm_start=s, **options) for m in METHODS for s in starts]


@pytest.mark.parametrize("kind", FACTORS)
@few
@given(problem=problems(max_size=20), rng=strategies.generators)
def test_a_matrix_of_weights_matches_cvxpy(kind, problem, rng):
    y, edges, _ = problem
    factor = FACTORS[kind](rng, y.size)
    results = cold_and_warm(y, edges, rng, weights=factor.T @ factor)
    assert_optimal(results, edges, lambda x: cp.sum_squares(factor @ (x - y)))


@each_method
@few
@given(problem=problems(extreme=True), scale=strategies.scales)
def test_a_diagonal_matrix_acts_as_its_diagonal(method, problem, scale):
    y, edges, weights = problem
    full = isotone(scale * y, edges, weights=np.diag(weights), method=method)
    expected = isotone(y, edges, weights=weights).fitted
    assert_allclose(full.fitted[weights > 0] / scale, expected[weights > 0], atol=1e-8)


@each_method
def test_an_earlier_result_saves_iterations(method):
    y, lags = np.random.default_rng(0).normal(np.arange(60) / 15), np.arange(60)
    options = {"weights": 0.5 ** np.abs(lags - lags[:, None]), "method": method}
    cold = isotone(y, chain(60), **options)
    assert cold.iterations > isotone(y, chain(60), warm_start=cold, **options).iterations == 1


def test_an_empty_matrix_suits_empty_data():
    assert isotone([], [], weights=np.empty((0, 0))).fitted.size == 0


@few
@given(problem=problems(max_size=20), rng=strategies.generators)
def test_a_loss_that_is_not_separable_matches_cvxpy(problem, rng):
    y, edges, _ = problem
    mix = rng.normal(size=(3, y.size))
    loss = Loss(
        lambda x: np.logaddexp.reduce(mix @ x) + (x - y) @ (x - y),
        lambda x: np.exp(mix @ x - np.logaddexp.reduce(mix @ x)) @ mix + 2 * (x - y),
    )
    results = cold_and_warm(y, edges, rng, loss=loss)
    assert_optimal(results, edges, lambda x: cp.log_sum_exp(mix @ x) + cp.sum_squares(x - y))


@each_method
@few
@given(problem=problems(max_size=20), scale=strategies.scales)
def test_a_plain_pair_of_functions_matches_the_named_loss(method, problem, scale):
    unit, edges, weights = problem
    y = scale * unit
    pair = (lambda x: weights @ np.abs(x - y) ** 3, lambda x: 3 * weights * (x - y) * abs(x - y))
    result = isotone(y, edges, loss=pair, method=method)
    named = isotone(y, edges, loss="power", p=3, weights=weights)
    assert result.objective / scale**3 == pytest.approx(named.objective / scale**3, abs=1e-12)


@each_method
@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_loss_may_have_a_domain_or_a_scale_of_its_own(method, link):
    y, edges = 1.0 + np.random.default_rng(0).poisson(np.linspace(0, 400, 30)), grid(30, 5)
    y[[7, 22]] = 0.5
    loss, mean = {
        "identity": (Loss(lambda x: np.sum(x - y * np.log(x)), lambda x: 1 - y / x), np.asarray),
        "log": (Loss(lambda x: np.sum(np.exp(x) - y * x), lambda x: np.exp(x) - y), np.exp),
    }[link]
    result = isotone(y, edges, loss=loss, method=method)
    assert_allclose(mean(result.fitted), isotone(y, edges).fitted, rtol=1e-6)


@each_method
def test_only_the_constrained_problem_needs_a_minimum(method):
    y = np.array([1.0, 0, 0, 1, 1, 0])
    logistic = Loss(lambda x: np.sum(np.logaddexp(0, x) - y * x), lambda x: _expit(x) - y)
    result = isotone(y, chain(6), loss=logistic, method=method)
    assert_allclose(_expit(result.fitted), np.repeat([1 / 3, 2 / 3], 3))


def _expit(x):
    return (1 + np.tanh(x / 2)) / 2


def test_the_active_set_method_finishes_what_projections_leave(monkeypatch):
    monkeypatch.setattr(coupled, "_ROUNDS", 1)
    rng, edges = np.random.default_rng(1), grid(25, 5)
    y, factor = rng.normal(np.arange(25) / 10), rng.normal(size=(25, 25))
    result = isotone(y, edges, weights=factor.T @ factor)
    assert result.iterations > 1
    assert_optimal([result], edges, lambda x: cp.sum_squares(factor @ (x - y)))


@each_method
@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(Loss(np.sum, np.ones_like), id="no minimum"),
        pytest.param(Loss(lambda x: x @ x, lambda x: np.sign(x - 2.1) + 0.5), id="wrong gradient"),
    ],
)
def test_a_loss_that_cannot_be_minimised_warns(method, loss):
    with pytest.warns(ConvergenceWarning):
        result = isotone([3, 1, 2], chain(3), loss=loss, method=method)
    assert not result.converged
    assert_feasible(result, chain(3))


def test_the_functions_may_overwrite_their_argument_and_need_not_be_picklable():
    y = np.array([3.0, 1.0, 5.0])
    loss = Loss(lambda x: np.sum(np.subtract(x, y, out=x) ** 2), lambda x: 2 * np.subtract(x, y, x))
    result = pickle.loads(pickle.dumps(isotone(y, chain(3), loss=loss)))
    assert_allclose(result.fitted, [2, 2, 5])
    assert_allclose(result.multipliers(), [2, 0], atol=1e-9)
