"""What trend_filter accepts, refuses and returns."""

import dataclasses
import doctest
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from isocal_solvers import trend_filter
from tests.solvers.strategies import ARRAY_KINDS

ARRAYS = {
    "y": [3, 9, 4, 4, 0, 7, 8, 2],
    "weights": [1, 2, 1, 3, 1, 1, 2, 1],
    "x": [0, 1, 3, 4, 8, 9, 11, 12],
}


@pytest.mark.parametrize("kind", ARRAY_KINDS)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_any_kind_of_array_gives_the_same_fit(kind, order):
    arrays = {**ARRAYS, "warm_start": [1, 0, -1, 0, 0, 1, 1][: 8 - order]}
    converted = {name: ARRAY_KINDS[kind](values) for name, values in arrays.items()}
    expected = trend_filter(lam=2, order=order, **arrays).fitted
    assert_array_equal(trend_filter(lam=2, order=order, **converted).fitted, expected)


@pytest.mark.parametrize("lam", [0, 2])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_inputs_are_neither_changed_nor_shared(lam, order):
    arrays = {name: np.array(values, dtype=float) for name, values in ARRAYS.items()}
    start = np.ones(8 - order, np.int8)
    result = trend_filter(lam=lam, order=order, warm_start=start, **arrays)
    result.fitted[:], result.partition[:] = -1, -1
    assert {name: array.tolist() for name, array in arrays.items()} == ARRAYS
    assert (start == 1).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("y", bad) for bad in ([1, np.nan, 2], [1, np.inf, 2], [[1, 2, 3]], "abc", None, 3)),
        *(("lam", bad) for bad in (-1, np.nan, np.inf, "1", None, [1])),
        *(("order", bad) for bad in (0, 1.5, True, "2", 17, 10**30)),
        *(("penalty", bad) for bad in ("l2", None, ["l1"])),
        *(("method", bad) for bad in ("admm", None, {})),
        *(("weights", bad) for bad in ([1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1])),
        *(("x", bad) for bad in ([0, 1, 1], [2, 1, 0], [0, np.nan, 2], [0, 1])),
        *(("warm_start", bad) for bad in ([0], [0, 2], [0, 0.5], [0, 256], [None, 0], "ab", {})),
        *(("warm_start", np.int8(bad)) for bad in ([0, 2], [-128, 0], [0], [[0, 0]])),
        *(("max_iter", bad) for bad in (0, -1, 2.5, "3")),
    ],
)
def test_bad_input_names_the_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        trend_filter(**{"y": [1, 3, 2], "lam": 1, name: value})


def test_a_result_is_frozen_and_survives_pickle_and_json():
    result = trend_filter(ARRAYS["y"], 2, order=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False
    assert result.partition.dtype == np.int8
    assert_array_equal(pickle.loads(pickle.dumps(result)).multipliers(), result.multipliers())
    start = json.loads(json.dumps(result.partition.tolist()))
    assert trend_filter(ARRAYS["y"], 2, order=2, warm_start=start).iterations == 1
    assert trend_filter(ARRAYS["y"], 2, order=2).iterations > 1


def test_the_docstring_example_runs():
    (example,) = doctest.DocTestFinder().find(trend_filter)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed
