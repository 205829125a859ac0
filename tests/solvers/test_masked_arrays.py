"""A masked value is missing, whatever number lies under the mask."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from isocal_solvers import isotone, isotonic, smoothed_isotonic, trend_filter

DATA = {"y": [3.0, 1, 2], "weights": [1.0, 2, 1]}
CALLS = [
    (isotonic, DATA | {"warm_start": [0, 1]}, {}),
    (trend_filter, DATA | {"x": [0, 1, 3], "warm_start": np.int8([0, 1])}, {"lam": 1}),
    (smoothed_isotonic, DATA | {"x": [0, 1, 3], "warm_start": [0, 1]}, {"mu": 1}),
    (isotone, DATA | {"edges": [(0, 1), (1, 2)], "warm_start": [0, 0, 1]}, {}),
    (isotone, {"weights": np.eye(3)}, {"y": DATA["y"], "edges": [(0, 1)]}),
]


@pytest.mark.parametrize(("solve", "arrays", "options"), CALLS)
def test_a_masked_value_is_refused_and_an_empty_mask_is_not(solve, arrays, options):
    for name, values in arrays.items():
        masked = np.ma.array(values, mask=False, copy=True)
        fitted = solve(**arrays | {name: masked}, **options).fitted
        assert_array_equal(fitted, solve(**arrays, **options).fitted)
        masked[1] = np.ma.masked
        with pytest.raises(ValueError, match=rf"^{name} must .* {name}\[1.*is masked"):
            solve(**arrays | {name: masked}, **options)


def test_a_masked_point_is_not_predicted_at():
    with pytest.raises(ValueError, match="is masked"):
        smoothed_isotonic([0, 1], [0, 1], mu=1).predict(np.ma.array([0, 1], mask=[0, 1]))
