"""`isotone` reaches the optimum of every named loss, on any order, by either method."""

import doctest
import pickle
from fractions import Fraction
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from benchmarks.solvers.isotone_problems import (
    METHODS,
    PARAMETERS,
    chain,
    expression,
    grid,
    tree,
)
from isocal_solvers import ConvergenceWarning, isotone
from isocal_solvers._isotone import active_set, solve, user_loss
from isocal_solvers._isotone.losses import POINTWISE
from tests.solvers import strategies
from tests.solvers.isotone_cases import assert_feasible, assert_optimal, problems

each_loss = pytest.mark.parametrize("loss", PARAMETERS)
each_method = pytest.mark.parametrize("method", METHODS)
few = settings(max_examples=15)


def fit(y, edges, loss, **options):
    return isotone(y, edges, loss=loss, **PARAMETERS[loss], **options)


def test_every_registered_loss_is_under_test():
    assert {*POINTWISE, "chebyshev"} == set(PARAMETERS)


@each_loss
@settings(max_examples=30)
@given(data=st.data())
def test_both_methods_match_cvxpy(loss, data):
    y, edges, weights = data.draw(problems(loss))
    results = [fit(y, edges, loss, weights=weights, method=method) for method in METHODS]
    objective = partial(expression, loss, y=y, weights=weights, **PARAMETERS[loss])
    assert_optimal(results, edges, objective, non_negative=loss == "poisson")


@pytest.mark.parametrize("loss", ["absolute", "quantile", "chebyshev"])
@pytest.mark.parametrize("bland", [False, True])
@few
@given(rng=strategies.generators, values=st.integers(2, 4))
def test_ties_do_not_stop_a_non_smooth_loss_short_of_the_linear_program(loss, bland, rng, values):
    y, edges = rng.integers(values, size=64).astype(float), grid(64, 8)
    with pytest.MonkeyPatch.context() as patch:
        if bland:
            patch.setattr(active_set, "_STALLS_PER_POINT", 0)
        results = [
            fit(y, edges, loss, method=method, warm_start=start)
            for method in METHODS
            for start in (None, np.zeros(64, int))
        ]
    objective = partial(expression, loss, y=y, weights=np.ones(64), **PARAMETERS[loss])
    assert_optimal(results, edges, objective)


@each_loss
@few
@given(data=st.data(), rng=strategies.generators, blocks=st.sampled_from([1, 3, 100]))
def test_any_warm_start_gives_the_cold_optimum(loss, data, rng, blocks):
    y, edges, weights = data.draw(problems(loss, extreme=data.draw(st.booleans())))
    cold = fit(y, edges, loss, weights=weights)
    labels = rng.integers(-blocks, 0, y.size) * 10**9
    for method in METHODS:
        warm = fit(y, edges, loss, weights=weights, method=method, warm_start=labels.tolist())
        assert_feasible(warm, edges)
        assert warm.objective == pytest.approx(cold.objective, rel=1e-8, abs=1e-20)
        assert warm.optimality_residual() < 1e-10


@each_method
@each_loss
def test_an_earlier_result_saves_iterations(loss, method):
    y, edges = np.abs(np.random.default_rng(0).normal(np.arange(200) / 40)), chain(200)
    cold = fit(y, edges, loss, method=method)
    warm = fit(y, edges, loss, method=method, warm_start=pickle.loads(pickle.dumps(cold)))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-12)
    if loss == "squared":
        assert_allclose(warm.fitted, cold.fitted, atol=1e-14)
        assert warm.iterations < cold.iterations / 2
    # Newton's method on the largest error has no use for a start.
    assert warm.iterations < cold.iterations or (loss, method) == ("chebyshev", "auto")


@each_method
@pytest.mark.parametrize("loss", ["squared", "absolute", "quantile", "chebyshev", "power"])
@few
@given(problem=problems(), scale=strategies.scales, weight_scale=strategies.scales)
def test_the_optimum_scales_with_the_data(method, loss, problem, scale, weight_scale):
    y, edges, weights = problem
    unit = fit(y, edges, loss, weights=weights)
    scaled = fit(scale * y, edges, loss, weights=weight_scale * weights, method=method)
    degree = {"squared": 2, "power": PARAMETERS["power"]["p"]}.get(loss, 1)
    assert scaled.objective / scale**degree / weight_scale == pytest.approx(unit.objective)
    assert scaled.optimality_residual() < 1e-10


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("options", [{}, {"loss": "power", "p": 300}, {"loss": "chebyshev"}])
@each_method
def test_a_loss_that_overflows_or_vanishes_still_gives_the_fit(scale, options, method):
    y = scale * np.array([3, 1, 4, 4.01])
    result = isotone(y, chain(4), weights=np.full(4, scale), method=method, **options)
    assert_allclose(result.fitted / scale, [2, 2, 4, 4.01])


def exact_squared_fit(y, edges, weights):
    """Peel off the upper set with the largest mean, trying every set, in rational numbers."""
    y, weights = [Fraction(v) for v in y], [Fraction(w) for w in weights]
    fitted, left = np.empty(len(y)), set(range(len(y)))
    while left:
        mean, top = max(
            (sum(weights[i] * y[i] for i in top) / sum(weights[i] for i in top), top)
            for size in range(1, len(left) + 1)
            for top in combinations(left, size)
            if all(j in top or j not in left for i, j in edges if i in top)
        )
        fitted[list(top)] = mean
        left -= set(top)
    return fitted


@each_method
@given(problem=problems(max_size=9), rng=strategies.generators)
def test_light_points_are_exact_beside_heavy_ones(method, problem, rng):
    y, edges, _ = problem
    weights = rng.choice([1e-12, 1e9], y.size) * rng.uniform(1, 2, y.size)
    result = isotone(y, edges, weights=weights, method=method)
    assert_allclose(result.fitted, exact_squared_fit(y, edges.tolist(), weights), atol=1e-9)


@each_method
@pytest.mark.parametrize("loss", ["squared", "power", "expectile", "poisson", "smooth_absolute"])
def test_zero_weights_give_the_fit_without_those_rows(method, loss):
    rng = np.random.default_rng(1)
    kept = rng.random(40) < 0.5
    y = np.where(kept, rng.poisson(np.linspace(0, 4, 40)), 1e200)
    result = fit(y, chain(40), loss, weights=kept, method=method)
    assert_feasible(result, chain(40))
    assert_allclose(result.fitted[kept], fit(y[kept], chain(kept.sum()), loss).fitted, atol=1e-12)


@each_loss
@each_method
@pytest.mark.parametrize(
    ("y", "edges"),
    [
        ([], []),
        ([2.5], [(0, 0)]),
        ([1.0, 2.0], [(0, 1), (0, 1)]),
        ([3.0, 0.0, 2.0], []),
        ([0.1] * 7, chain(7)),
        ([0.0] * 4, grid(4, 2)),
    ],
)
def test_data_that_keeps_the_order_is_its_own_fit(loss, method, y, edges):
    result = fit(y, edges, loss, method=method)
    tolerance = 0.2 if loss == "silf" else 0.0  # Its loss is 0 for small residuals.
    assert_allclose(result.fitted, y, rtol=0, atol=tolerance + 1e-15)
    assert result.multipliers().shape == (len(edges),)
    assert result.optimality_residual() < 1e-12


@each_method
def test_a_cycle_means_equality(method):
    result = isotone([1, 2, 6, 9, 0], [(0, 1), (1, 2), (2, 0), (2, 3)], method=method)
    assert_array_equal(result.fitted, [3, 3, 3, 9, 0])
    assert_array_equal(result.partition, [0, 0, 0, 1, 2])


@each_method
@pytest.mark.parametrize("loss", ["squared", "absolute", "chebyshev"])
@few
@given(problem=problems())
def test_the_multipliers_meet_the_kuhn_tucker_conditions(method, loss, problem):
    y, edges, weights = problem
    result = isotone(y, edges, loss=loss, weights=weights, method=method)
    x, multipliers = result.fitted, result.multipliers()
    assert (multipliers >= 0).all()
    assert_allclose(multipliers * (x[edges[:, 1]] - x[edges[:, 0]]), 0, atol=1e-12)
    slopes = np.zeros(y.size)
    np.add.at(slopes, edges, np.outer(multipliers, [-1, 1]))
    if loss == "squared":
        assert_allclose(slopes, 2 * weights * (x - y), atol=1e-10)
    else:
        # A subgradient of a norm attains the norm, and is at most 1 in the dual norm.
        assert slopes @ (x - y) == pytest.approx(result.objective, abs=1e-10)
        shares = np.abs(slopes) / np.maximum(weights, 1e-3)
        assert (shares.max() if loss == "absolute" else shares.sum()) <= 1 + 1e-9


@each_loss
def test_stopping_short_warns_and_shows_in_the_residual(loss, monkeypatch):
    monkeypatch.setattr(active_set, "_ITERATIONS_PER_ITEM", 0)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        result = fit([0, 3, 2, 9], chain(4), loss, method="active_set", weights=[1, 2, 1, 1])
    assert not result.converged
    assert result.optimality_residual() > 0.01
    assert_feasible(result, chain(4))


@pytest.mark.parametrize("shape", strategies.SHAPES)
def test_a_long_chain_matches_scipy_in_few_rounds(shape):
    rng, n = np.random.default_rng(2), 50_000
    y, weights = strategies.SHAPES[shape](rng, n), rng.uniform(0.1, 10, n)
    result = isotone(y, chain(n), weights=weights)
    assert_allclose(result.fitted, isotonic_regression(y, weights=weights).x, atol=1e-10)
    assert result.iterations < 40


@pytest.mark.parametrize("order", ["tree", "grid", "ladder"])
def test_large_orders_are_solved_to_rounding(order):
    rng, n = np.random.default_rng(3), 10_000
    edges = {"tree": tree(rng, n), "grid": grid(n, 100), "ladder": grid(n, 2)}[order]
    y = rng.random(n) < np.linspace(0, 0.3, n)
    result = isotone(y, edges, weights=10 ** rng.uniform(-12, 9, n))
    assert_feasible(result, edges)
    assert result.optimality_residual() < 1e-12


def test_an_extreme_quantile_does_not_take_a_round_for_each_point():
    y = np.random.default_rng(4).normal(np.arange(3000), 2)
    result = isotone(y, chain(y.size), loss="quantile", q=1e-6)
    assert_array_equal(result.fitted, np.minimum.accumulate(y[::-1])[::-1])
    assert result.iterations < 100


@pytest.mark.parametrize("module", [solve, user_loss])
def test_the_docstring_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
