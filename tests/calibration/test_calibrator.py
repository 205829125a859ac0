import copy
import doctest
import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from isocal.calibration import calibrator as module
from isocal.calibration.calibrator import Calibrator
from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import NotFittedError
from tests.calibration.support import PROBES, clicks


def test_the_docstring_example_runs():
    assert doctest.testmod(module) == (0, 2)


def test_its_arguments_and_defaults_are_those_of_the_config():
    assert inspect.signature(Calibrator).parameters.keys() == ModelConfig.model_fields.keys()
    assert ModelConfig(**Calibrator().get_params()) == ModelConfig()


def test_a_clone_has_the_parameters_but_not_the_data(random):
    fitted = Calibrator("trend", segment_order=[["a", "b"]]).fit(
        *clicks(random, 2000, lambda x: x + 1)
    )
    assert repr(clone(fitted)) == "Calibrator(method='trend', segment_order=[['a', 'b']])"
    np.testing.assert_allclose(clone(fitted).predict(PROBES), PROBES)


def test_it_works_in_a_grid_search(random):
    scores, labels = clicks(random, 6000)
    grid = {"lam": np.array([0.0, 1e3]), "order": np.array([2])}
    search = GridSearchCV(
        Calibrator("trend"), grid, scoring="neg_mean_squared_error", error_score="raise"
    )
    assert search.fit(scores[:, None], labels).best_params_["lam"] == 1e3


@pytest.mark.parametrize(
    "duplicate", [copy.copy, lambda original: pickle.loads(pickle.dumps(original))]
)
def test_a_copy_goes_on_learning_by_itself(random, duplicate):
    original = Calibrator().fit(*clicks(random, 3000), segments="a")
    before, more = original.predict(PROBES, "a"), clicks(random, 3000, lambda x: x + 1)
    after = duplicate(original).partial_fit(*more, segments="a").predict(PROBES, "a")
    np.testing.assert_array_equal(original.predict(PROBES, "a"), before)
    np.testing.assert_array_equal(
        original.partial_fit(*more, segments="a").predict(PROBES, "a"), after
    )


def test_a_pickle_of_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer"):
        Calibrator().__setstate__(Calibrator().__getstate__() | {"format": 4})


def test_fit_forgets_and_a_refused_batch_changes_nothing(random):
    batch = clicks(random, 2000)
    calibrator = Calibrator().fit(*clicks(random, 2000, lambda x: x + 2)).fit(*batch)
    for learn in (calibrator.fit, calibrator.partial_fit):
        with pytest.raises(ValueError, match="row 1"):
            learn([0.1, 0.2], [0, 2])
    np.testing.assert_array_equal(
        calibrator.predict(PROBES), Calibrator().fit(*batch).predict(PROBES)
    )


def test_a_change_that_the_cells_cannot_follow_is_refused():
    with pytest.raises(ValueError, match="binning cannot change"):
        Calibrator().fit([0.1], [0]).set_params(binning="exact").partial_fit([0.1], [0])


def test_real_scores_cannot_be_predicted_before_any_data():
    with pytest.raises(NotFittedError):
        Calibrator(score_type="real").predict([3.0])


def test_it_needs_neither_scikit_learn_nor_scipy():
    script = (
        "import sys; sys.modules.update(sklearn=None, scipy=None)\n"
        "from isocal.calibration.calibrator import Calibrator\n"
        "print(Calibrator('isotonic').fit([0.1, 0.9], [0, 1]).predict([0.9]))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[1.]"
