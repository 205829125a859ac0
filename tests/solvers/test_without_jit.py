"""With NUMBA_DISABLE_JIT=1, kernels run as plain Python and give the same answers."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isocal import Calibrator
from isocal.calibration.config import Method
from isocal_solvers import isotone, isotonic, smoothed_isotonic, trend_filter
from tests.solvers.strategies import SHAPES

INTERPRET = """
import pickle, sys
from numba.core import event

with event.install_recorder("numba:compiler_lock") as compiler:
    from tests.solvers import test_without_jit
    fits = dict(test_without_jit.{name}())
assert not compiler.buffer, "a kernel was compiled or loaded"
pickle.dump(fits, sys.stdout.buffer)
"""


def solver_fits():
    rng = np.random.default_rng(0)
    for shape, make in SHAPES.items():
        y = make(rng, 1500)
        for weights in (None, rng.uniform(0.5, 2, y.size)):
            for start in ("cold", "one block", "short blocks"):
                starts = {"one block": [0], "short blocks": np.arange(0, y.size, 3)}.get(start)
                yield (
                    (shape, start, weights is None),
                    isotonic(y, weights, warm_start=starts).fitted,
                )
        yield (shape, "pav"), isotonic(y, method="pav").fitted

        x, y = np.cumsum(rng.uniform(0.1, 2, 24)), make(rng, 24)
        for mu in (0, 0.5):
            yield (shape, "smooth", mu), smoothed_isotonic(x, y, mu=mu, warm_start=[0, 9]).fitted
        for order in (1, 2, 3):
            for method in ("auto", "sf2"):
                for spacing in (None, x):
                    fit = trend_filter(y, 0.3, order=order, method=method, x=spacing)
                    yield (shape, order, method, spacing is None), fit.fitted
        edges = rng.integers(y.size, size=(30, 2))
        for loss in ("squared", "absolute", "chebyshev"):
            for method in ("auto", "active_set"):
                fit = isotone(y, edges, loss=loss, method=method)
                yield (shape, loss, method), [fit.objective, fit.optimality_residual()]
    yield "threads", isotonic(np.arange(2**17) // 50_000 % 2, threads=2).fitted[::1000]


def calibrator_fits():
    rng = np.random.default_rng(0)
    scores = rng.choice(np.linspace(0.05, 0.6, 12), (2, 400))
    labels, segments = rng.random(scores.shape) < scores, rng.choice(["a", "b"], scores.shape)
    for method in get_args(Method):
        calibrator = Calibrator(method=method)
        for batch in range(2):
            calibrator.partial_fit(scores[batch], labels[batch], segments=segments[batch])
        yield method, calibrator.predict([0, 0.1, 0.33, 1])
        yield (method, "segments"), calibrator.predict([0.1, 0.33], segments=["a", "b"])


@pytest.mark.parametrize(
    "fits", [pytest.param(solver_fits, marks=pytest.mark.slow), calibrator_fits]
)
def test_interpreted_kernels_agree_with_compiled_ones(fits):
    output = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", INTERPRET.format(name=fits.__name__)],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[2],
    )
    interpreted = pickle.loads(output)
    for case, compiled in fits():
        assert_allclose(interpreted[case], compiled, rtol=1e-6, atol=1e-10, err_msg=str(case))
