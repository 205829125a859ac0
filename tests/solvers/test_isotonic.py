import doctest
import pickle
from dataclasses import FrozenInstanceError, replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

from isocal_solvers import isotonic
from tests.solvers import strategies
from tests.solvers.strategies import ARRAY_KINDS, SHAPES, generators, scales, series

methods = st.sampled_from(["pdas", "pav"])
# Long enough for the paths that work a tile at a time.
short_or_long = series() | series(500, 6000)


@given(series(min_size=2), scales, st.booleans(), st.booleans(), methods, st.data())
def test_objective_and_multipliers_match_cvxpy(y, scale, increasing, bounded, method, data):
    weights = data.draw(strategies.weights(y.size, zeros=data.draw(st.booleans())))
    fit = cp.Variable(y.size)
    order = (1 if increasing else -1) * cp.diff(fit) >= 0
    ends = (fit[0], fit[-1]) if increasing else (fit[-1], fit[0])
    limits = [ends[0] >= -0.2, ends[1] <= 0.4] if bounded else []
    problem = cp.Problem(cp.Minimize(weights @ cp.square(y - fit) / 2), [order, *limits])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)

    bounds = (-0.2 * scale, 0.4 * scale) if bounded else None
    result = isotonic(y * scale, weights, increasing=increasing, bounds=bounds, method=method)

    objective = weights @ (y - result.fitted / scale) ** 2 / 2
    assert objective == pytest.approx(problem.value, rel=1e-6, abs=1e-9)
    assert_allclose(result.multipliers() / scale, order.dual_value, atol=1e-3)
    assert result.optimality_residual() < 1e-13
    assert result.converged


@given(short_or_long, scales, st.booleans(), methods, st.data())
def test_fit_matches_scipy_even_with_extreme_weights(y, scale, increasing, method, data):
    weights = data.draw(
        st.none() | strategies.weights(y.size) | strategies.weights(y.size, extreme=True)
    )
    result = isotonic(y * scale, weights, increasing=increasing, method=method)
    expected = isotonic_regression(y, weights=weights, increasing=increasing).x
    assert_allclose(result.fitted / scale, expected, rtol=0, atol=1e-12)
    assert ((1 if increasing else -1) * np.diff(result.fitted) >= 0).all()
    assert result.optimality_residual() < 1e-12


@pytest.mark.parametrize("extreme", [False, True])
@given(short_or_long, scales, st.booleans(), st.data())
def test_any_warm_start_gives_the_cold_optimum(extreme, y, scale, zeros, data):
    weights = data.draw(st.none() | strategies.weights(y.size, zeros=zeros, extreme=extreme))
    nearby = isotonic(y + data.draw(generators).normal(0, 0.01, y.size), weights)
    cold = isotonic(y * scale, weights)
    for start in (data.draw(strategies.block_starts(y.size)), nearby, cold, [0]):
        warm = isotonic(y * scale, weights, warm_start=start)
        assert_allclose(warm.fitted, cold.fitted, rtol=0, atol=1e-12 * scale)


@pytest.mark.parametrize("copies", [1, 2000])
def test_warm_start_frees_a_point_too_light_to_move_its_block(copies):
    y = np.repeat([0.3, 0.9], copies)
    result = isotonic(y, np.repeat([1e9, 1e-12], copies), warm_start=[0])
    assert_allclose(result.fitted, y, rtol=1e-12)


LONG = {
    "short blocks": lambda rng, n: (np.arange(n) + rng.normal(0, 2, n)) / n,
    "middling blocks": lambda rng, n: (np.arange(n) + rng.normal(0, 300, n)) / n,
    "long blocks": lambda rng, n: np.linspace(0, 1, n) + rng.normal(size=n),
    "rare clicks": lambda rng, n: (rng.random(n) < np.linspace(0, 0.02, n)).astype(float),
    "level runs": lambda rng, n: np.repeat(rng.integers(0, 4, n) / 10, 37)[:n],
}


@pytest.mark.parametrize("shape", ["short blocks", "middling blocks", "long blocks"])
@pytest.mark.parametrize("threads", [1, 2])
def test_warm_start_from_the_optimum_needs_no_merge_round(shape, threads):
    y = LONG[shape](np.random.default_rng(0), 140_000)
    cold = isotonic(y, threads=threads)
    assert cold.iterations > isotonic(y, warm_start=cold, threads=threads).iterations == 1


@pytest.mark.parametrize("shape", LONG)
@pytest.mark.parametrize("decades", [0, 1, 10])
def test_fresh_and_stale_starts_on_long_data_match_scipy(shape, decades):
    rng, n = np.random.default_rng(1), 40_001
    y, other = LONG[shape](rng, n), LONG[shape](rng, n)
    weights = 10 ** rng.uniform(-decades, decades, n) if decades else None
    expected = isotonic_regression(y, weights=weights).x
    earlier = [isotonic(values, weights) for values in (y + (other - y) / 20, other)]
    for start in (None, *earlier, *(np.arange(0, n, step) for step in (1, 2, 512, 513, 3000))):
        assert np.abs(isotonic(y, weights, warm_start=start).fitted - expected).max() < 1e-12


def test_a_partition_still_saves_rounds_after_points_are_appended():
    y = LONG["middling blocks"](np.random.default_rng(0), 3000)
    warm = isotonic(y, warm_start=isotonic(y[:2990]).partition.tolist())
    assert_allclose(warm.fitted, isotonic_regression(y).x, atol=1e-12)
    assert warm.iterations < isotonic(y).iterations


def test_a_warm_start_keeps_equal_rates_in_one_block():
    rng = np.random.default_rng(0)
    for _ in range(200):
        y = (rng.random(2000) < np.linspace(0, 1, 2000)).astype(float)
        earlier = isotonic(np.where(rng.random(y.size) < 0.002, 1, y))
        warm = isotonic(y, warm_start=earlier)
        assert np.diff(warm.fitted[warm.partition]).min() > 1e-12


def test_a_stale_start_gives_way_to_merge_rounds():
    y = LONG["short blocks"](np.random.default_rng(0), 20_000)
    assert isotonic(y, warm_start=np.arange(0, y.size, 2)).iterations > 2


@pytest.mark.parametrize("method", ["pdas", "pav"])
def test_figure_1_of_the_paper(method):
    result = isotonic([6, 4, 2, 9, 11, 4], method=method)
    assert_array_equal(result.fitted, [4, 4, 4, 8, 8, 8])
    assert_array_equal(result.partition, [0, 3])
    assert_array_equal(result.multipliers(), [2, 2, 0, 1, 4])


@given(series(), st.data())
def test_whole_weights_equal_repeats(y, data):
    repeats = data.draw(generators).integers(1, 4, y.size)
    repeated = isotonic(np.repeat(y, repeats)).fitted
    assert_allclose(np.repeat(isotonic(y, repeats).fitted, repeats), repeated, atol=1e-13)


@given(short_or_long, st.data())
def test_zero_weights_give_the_fit_without_those_rows(y, data):
    weights = data.draw(strategies.weights(y.size, zeros=True))
    kept = weights > 0
    fitted = isotonic(np.where(kept, y, 1e300), weights).fitted
    assert_allclose(fitted[kept], isotonic_regression(y[kept], weights=weights[kept]).x, atol=1e-12)
    assert (np.diff(fitted) >= 0).all()
    assert np.isin(fitted, fitted[kept]).all()


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, 1), [1 / 3, 1 / 3, 1 / 3, 1]),
        ([None, 1], [1 / 3, 1 / 3, 1 / 3, 1]),
        ((1, np.inf), [1, 1, 1, 4]),
        ((2, 2), [2, 2, 2, 2]),
        ((7, 9), [7, 7, 7, 7]),
    ],
)
def test_bounds_clip_the_fit_and_not_the_data(bounds, expected):
    result = isotonic([3, -1, -1, 4], bounds=bounds)
    assert_allclose(result.fitted, expected)
    assert result.optimality_residual() < 1e-15


@pytest.mark.parametrize("method", ["pdas", "pav"])
@pytest.mark.parametrize(
    ("y", "fitted", "partition"),
    [([], [], []), ([5], [5], [0]), ([1, 2], [1, 2], [0, 1]), ([2, 1], [1.5, 1.5], [0])],
)
def test_the_shortest_inputs(method, y, fitted, partition):
    result = isotonic(y, np.ones(len(y)), method=method, warm_start=isotonic(y))
    assert_array_equal(result.fitted, fitted)
    assert_array_equal(result.partition, partition)
    assert result.multipliers().size == max(len(y) - 1, 0)
    assert result.optimality_residual() == 0


def test_constant_data_comes_back_exactly():
    weights = np.random.default_rng(0).random(3000)
    assert_array_equal(isotonic(np.full(3000, 0.1), weights).fitted, 0.1)


@pytest.mark.parametrize("y_scale", [1e-300, 1, 4e307])
@pytest.mark.parametrize("weight_scale", [5e-324, 1, 4e307])
def test_sums_neither_overflow_nor_underflow(y_scale, weight_scale):
    y, weights = np.array([-4, 4, 3, 2]) * y_scale, np.array([1, 1, 1, 2]) * weight_scale
    result = isotonic(y, weights, warm_start=[0])
    assert_allclose(result.fitted / y_scale, [-4, 2.75, 2.75, 2.75])
    assert result.optimality_residual() < 1e-15


@pytest.mark.parametrize("start", [None, np.arange(1_000_000)], ids=["cold", "single points"])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_cascade_of_merges_takes_few_rounds(start, mirrored):
    y = np.append(np.arange(999_999.0), -1e11)
    y = -y[::-1] if mirrored else y
    result = isotonic(y, warm_start=start)
    assert result.iterations < 5
    assert_allclose(result.fitted, isotonic_regression(y).x)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_do_not_change_the_fit(shape, threads):
    rng = np.random.default_rng(0)
    y, weights = SHAPES[shape](rng, 400_001), rng.uniform(0.5, 2, 400_001)
    expected = isotonic_regression(y, weights=weights).x
    for options in ({}, {"method": "pav"}, {"warm_start": np.arange(0, y.size, 7)}):
        result = isotonic(y, weights, threads=threads, **options)
        assert np.abs(result.fitted - expected).max() < 1e-11
        lengths = np.diff(result.partition, append=y.size)
        assert (lengths > 0).all()
        assert_array_equal(np.repeat(result.fitted[result.partition], lengths), result.fitted)


def test_real_clicks_match_scipy(data_dir):
    log = pd.read_csv(data_dir / "ipinyou_1458.csv.gz").sort_values("score", kind="stable")
    assert_allclose(isotonic(log["label"]).fitted, isotonic_regression(log["label"]).x, atol=1e-12)


@pytest.mark.parametrize("kind", ARRAY_KINDS.values(), ids=ARRAY_KINDS)
def test_every_kind_of_array_works(kind):
    result = isotonic(kind([1, 5, 2, 7]), kind([1, 1, 2, 1]))
    assert_array_equal(result.fitted, [1, 3, 3, 7])
    assert result.fitted.dtype == np.float64


@pytest.mark.parametrize("options", [{}, {"increasing": False}, {"method": "pav"}])
def test_inputs_are_never_changed(options):
    inputs = np.array([3.0, 1, 2]), np.array([1.0, 2, 3]), np.array([0, 2])
    result = isotonic(inputs[0], inputs[1], warm_start=inputs[2], **options)
    assert [array.tolist() for array in inputs] == [[3, 1, 2], [1, 2, 3], [0, 2]]
    assert all(array.flags.writeable for array in inputs)
    assert not np.shares_memory(result.fitted, inputs[0])


@pytest.mark.parametrize("wrong", [[1, 3, 2, 4], [2.5] * 4, [1, 2, 2, 4], [1, 2.5, 2.5, 3]])
def test_optimality_residual_exposes_a_wrong_fit(wrong):
    result = replace(isotonic([1, 3, 2, 4]), fitted=np.array(wrong, dtype=float))
    assert result.optimality_residual() > 0.01


def test_result_is_frozen_and_picklable():
    result = pickle.loads(pickle.dumps(isotonic([2, 1, 3])))
    assert_array_equal(result.multipliers(), [0.5, 0])
    with pytest.raises(FrozenInstanceError):
        result.iterations = 0


BAD_ARGUMENTS = {
    "y": [[1, np.nan, 3], [1, -np.nan, 3], [np.inf, 2, 3], [1, 2, -np.inf], [[1, 2, 3]], "abc", 3],
    "weights": [[1, np.nan, 1], [1, np.inf, 1], [1, -1, 1], [0, 0, 0], [1, 1], [1j, 1, 1]],
    "increasing": ["no", None, 0],
    "bounds": [(1, 0), (np.nan, 1), (np.inf, None), (0,), 1, "01", (0, 10**400), {"a": 1, "b": 2}],
    "method": ["quick", None],
    "warm_start": [[1], [0, 3], [0, 2, 1], [0, 0], [-1, 0], [0.0], [[0]], [0, [1]], [0, 2**63], 0],
    "threads": [0, 1.5, True],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, bad in BAD_ARGUMENTS.items() for value in bad]
)
def test_bad_input_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        isotonic(**{"y": [1, 2, 3], name: value})


@pytest.mark.parametrize("weights", [None, np.arange(200_000) % 2], ids=["ones", "zero there"])
def test_a_nan_is_found_wherever_it_is(weights):
    y = np.zeros(200_000)
    y[150_000] = np.nan
    with pytest.raises(ValueError, match=r"y\[150000\] is nan"):
        isotonic(y, weights, threads=2)


def test_docstring_example_runs():
    (example,) = doctest.DocTestFinder().find(isotonic)
    assert doctest.DocTestRunner().run(example) == (0, 3)
