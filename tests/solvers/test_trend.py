"""trend_filter finds the optimum, whatever the data and the route."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from isocal_solvers import ConvergenceWarning, trend_filter
from tests.solvers import strategies
from tests.solvers.trend_references import (
    Z_RANGES,
    cvxpy_fit,
    difference_matrix,
    objective,
    precise_fit,
)

pytestmark = pytest.mark.filterwarnings("error::isocal_solvers.ConvergenceWarning")

safe_methods = st.sampled_from(["auto", "sf1", "sf2"])
lams = st.floats(-3, 2).map(lambda exponent: 10**exponent)


@st.composite
def problems(draw, orders=(1, 2, 3, 4), **kind_of_weights):
    order = draw(st.sampled_from(orders))
    y = draw(strategies.series(min_size=order + 1))
    weights = strategies.weights(y.size, **kind_of_weights)
    return y, {
        "order": order,
        "penalty": draw(st.sampled_from(list(Z_RANGES))),
        "weights": draw(weights if kind_of_weights else st.none() | weights),
        "x": draw(st.none() | strategies.positions(y.size)),
    }


def noisy_sine(n):
    return np.sin(np.linspace(0, 12, n)) + np.random.default_rng(0).normal(0, 0.3, n)


@pytest.mark.parametrize("kind_of_weights", [{}, {"zeros": True}], ids=["positive", "zeros"])
@given(st.data(), lams, safe_methods, strategies.scales)
def test_objective_is_as_low_as_cvxpys(kind_of_weights, data, lam, method, scale):
    y, options = data.draw(problems(**kind_of_weights))
    fitted = trend_filter(y * scale, lam * scale, method=method, **options).fitted / scale
    best = objective(cvxpy_fit(y, lam, **options), y, lam, **options)
    assert objective(fitted, y, lam, **options) <= best * (1 + 1e-6) + 1e-9


@settings(max_examples=150)
@given(st.data(), lams, safe_methods, st.booleans())
def test_result_meets_the_optimality_conditions(data, lam, method, zeros):
    y, options = data.draw(problems(zeros=zeros))
    result = trend_filter(y, lam, method=method, **options)
    matrix = difference_matrix(y.size, options["order"], options["x"])
    z, bends, signs = result.multipliers(), matrix @ result.fitted, result.partition
    low, high = Z_RANGES[options["penalty"]]
    assert_allclose(options["weights"] * (y - result.fitted), lam * matrix.T @ z, atol=1e-7)
    assert_allclose(z, np.clip(z, low, high), atol=1e-6)
    assert_allclose(z[signs != 0], np.where(signs > 0, high, low)[signs != 0], atol=1e-9)
    assert_allclose(np.abs(bends), signs * bends, atol=1e-8)
    assert result.optimality_residual() < 1e-8


@settings(max_examples=150)
@given(problems(extreme=True), st.floats(-8, 6), safe_methods)
def test_extreme_weights_match_high_precision(problem, exponent, method):
    y, options = problem
    options["penalty"] = "l1"
    result = trend_filter(y, 10**exponent, method=method, **options)
    expected = precise_fit(y, 10**exponent, result.partition, **options)
    # Where the penalty is flat, a pull that is lost in the rounding of lam cannot place a point.
    unresolved = options["weights"] * np.abs(result.fitted - expected) < 1e-14 * 10**exponent
    assert_allclose(result.fitted[~unresolved], expected[~unresolved], atol=1e-7)
    best = objective(expected, y, 10**exponent, **options)
    slack = 1e-6 * best + 1e-10 * (1 + 10**exponent)
    assert objective(result.fitted, y, 10**exponent, **options) <= best + slack


@given(problems(extreme=True), lams, safe_methods)
def test_extreme_weights_reach_the_best_objective_under_any_penalty(problem, lam, method):
    y, options = problem
    result = trend_filter(y, lam, method=method, **options)
    best = objective(precise_fit(y, lam, result.partition, **options), y, lam, **options)
    assert objective(result.fitted, y, lam, **options) == pytest.approx(best, rel=1e-6, abs=1e-11)


@settings(max_examples=200)
@given(problems(), lams, safe_methods, strategies.generators)
def test_any_warm_start_gives_the_cold_optimum(problem, lam, method, rng):
    y, options = problem
    start = rng.choice([-1, 0, 1], y.size - options["order"], p=rng.dirichlet([1, 1, 1]))
    warm = trend_filter(y, lam, method=method, warm_start=start, **options)
    assert_allclose(warm.fitted, trend_filter(y, lam, **options).fitted, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "order"),
    # The taut string, which "auto" runs at order 1, has no use for a start.
    [case for case in product(["auto", "pdas", "sf1", "sf2"], [1, 2, 3]) if case != ("auto", 1)],
)
@pytest.mark.parametrize("zeros", [False, True])
def test_the_optimal_partition_needs_one_iteration(method, order, zeros):
    y, weights = noisy_sine(300), np.resize([1, 2, 0 if zeros else 3], 300)
    cold = trend_filter(y, 3, order=order, weights=weights)
    warm = trend_filter(y, 3, order=order, weights=weights, method=method, warm_start=cold)
    assert warm.iterations == 1
    with pytest.warns(ConvergenceWarning, match="iteration limit"):
        trend_filter(y, 3, order=order, weights=weights, method=method, max_iter=1)


@given(problems(orders=(1, 2), zeros=True), lams)
def test_zero_weights_give_the_fit_without_those_rows(problem, lam):
    y, options = problem
    kept = options["weights"] > 0
    x = np.arange(y.size) if options["x"] is None else options["x"]
    without = {**options, "weights": options["weights"][kept], "x": x[kept]}
    fitted = trend_filter(y, lam, **options).fitted
    assert np.isfinite(fitted).all()
    assert_allclose(fitted[kept], trend_filter(y[kept], lam, **without).fitted, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("y_unit", "weight_unit", "x_unit", "offset"),
    [(1e-200, 1, 1, 0), (1e200, 1, 1, 0), (1, 1e-200, 1, 0), (1, 1e90, 1e-80, 0), (1, 1, 60, 1e8)],
)
def test_units_do_not_matter(order, y_unit, weight_unit, x_unit, offset):
    y, x = noisy_sine(200), np.arange(200.0)
    fitted = trend_filter(
        y * y_unit + offset,
        2 * y_unit * weight_unit * x_unit ** (order - 1),
        order=order,
        weights=np.full(200, float(weight_unit)),
        x=x * x_unit + offset,
    ).fitted
    assert_allclose((fitted - offset) / y_unit, trend_filter(y, 2, order=order).fitted, atol=1e-7)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_huge_lam_gives_the_least_squares_polynomial(order):
    x, y = np.arange(170_000.0), noisy_sine(170_000)
    expected = np.polynomial.Legendre.fit(x, y, order - 1)(x)
    assert_allclose(trend_filter(y, 1e300, order=order).fitted, expected, atol=1e-10)


def test_a_huge_lam_on_the_positive_part_gives_isotonic_regression():
    y = noisy_sine(5000) + np.linspace(0, 5, 5000)
    fitted = trend_filter(y, 1e300, penalty="positive").fitted
    assert_allclose(fitted, isotonic_regression(y).x, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "order", "lam", "penalty"),
    [
        pytest.param(170_000, 2, 1e7, "l1", marks=pytest.mark.slow),
        pytest.param(170_000, 3, 1e11, "l1", marks=pytest.mark.slow),
        (30_000, 2, 1e12, "positive"),
        (20_000, 4, 1e11, "negative"),
        (10_000, 2, 100, "l1"),
        (300, 6, 1e4, "l1"),
        (100, 10, 1, "positive"),
    ],
)
def test_long_pieces_and_high_orders_match_high_precision(n, order, lam, penalty):
    y = noisy_sine(n)
    result = trend_filter(y, lam, order=order, penalty=penalty)
    assert result.partition.any()
    expected = precise_fit(y, lam, result.partition, order=order, penalty=penalty)
    assert_allclose(result.fitted, expected, atol=1e-9)


@pytest.mark.parametrize("penalty", Z_RANGES)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_order_one_is_direct_on_smooth_data_too(penalty, noise):
    rng = np.random.default_rng(1)
    y = np.sin(np.linspace(0, 12, 4000)) + rng.normal(0, noise, 4000)
    options = {"penalty": penalty, "weights": rng.uniform(0.5, 2, 4000)}
    result = trend_filter(y, 30, **options)
    assert result.algorithm == "taut_string"
    assert_allclose(result.fitted, precise_fit(y, 30, result.partition, **options), atol=1e-12)


@pytest.mark.parametrize("penalty", Z_RANGES)
@pytest.mark.parametrize("lam", [0.01, 1, 30])
def test_order_one_is_direct_where_smooth_tied_and_noisy_stretches_meet(penalty, lam):
    rng, ramp = np.random.default_rng(2), np.linspace(0, 1, 150)
    stretches = [ramp**2, -ramp, np.round(4 * ramp), rng.normal(size=20), 1 - ramp**2, ramp]
    y = np.concatenate([*stretches, *reversed(stretches)])
    result = trend_filter(y, lam, penalty=penalty)
    assert (result.algorithm, result.converged) == ("taut_string", True)
    assert result.optimality_residual() < 1e-12


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("penalty", Z_RANGES)
def test_a_polynomial_of_lower_degree_is_left_alone(order, penalty):
    y = np.polyval(np.full(order, 0.3), np.linspace(-1, 1, 500))
    assert_allclose(trend_filter(y, 5, order=order, penalty=penalty).fitted, y, atol=1e-10)


@pytest.mark.parametrize(("n", "order"), [(0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (2, 5)])
def test_too_few_points_for_a_difference_come_back_unchanged(n, order):
    y = np.arange(n) + 0.5
    result = trend_filter(y, 1, order=order, x=np.arange(n), weights=np.ones(n), warm_start=[])
    assert_array_equal(result.fitted, y)
    assert result.converged
    assert result.partition.size == result.multipliers().size == 0


def test_two_points_move_together_by_lam():
    assert_allclose(trend_filter([0, 10], 2).fitted, [2, 8])
    assert_allclose(trend_filter([0, 10], 7).fitted, [5, 5])


def test_no_penalty_returns_the_data():
    result = trend_filter([3, 1, 1, 4], 0)
    assert_array_equal(result.fitted, [3, 1, 1, 4])
    assert_array_equal(result.partition, [1, 0, -1])


def test_snp500_has_its_published_objective(data_dir):
    y = np.loadtxt(data_dir / "snp500.csv", delimiter=",", skiprows=1, usecols=-1)[1:]
    fitted = trend_filter(y, 50, order=2).fitted
    assert objective(fitted, y, 50, order=2) == pytest.approx(1.4014301, rel=1e-6)
