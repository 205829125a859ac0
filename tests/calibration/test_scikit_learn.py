from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression
from sklearn.metrics import log_loss, make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from isocal.calibration.calibrator import Calibrator
from tests.calibration.support import clicks

WORDING = "The input is refused with a ValueError, but in isocal's words."
ONE_FEATURE = "It takes one feature, as a vector or a column, and says so of any more."
CANNOT_APPLY = {
    "check_fit_score_takes_y": "The arguments are scores and labels; X and y are keywords too.",
    "check_estimators_unfitted": "NotFittedError is isocal's own, as it needs no scikit-learn.",
    "check_all_zero_sample_weights_error": "As in the service, such a batch teaches nothing.",
    "check_supervised_y_2d": "A column of labels is taken with no warning.",
    "check_requires_y_none": WORDING,
    "check_complex_data": "NumPy warns of complex numbers, and keeps their real parts.",
    "check_dtype_object": WORDING,
    "check_estimators_nan_inf": WORDING,
    "check_estimators_empty_data_messages": "An empty batch is valid.",
    "check_estimator_sparse_tag": WORDING,
    "check_estimator_sparse_array": WORDING,
    "check_estimator_sparse_matrix": WORDING,
    "check_fit1d": ONE_FEATURE,
    "check_fit2d_predict1d": ONE_FEATURE,
    "check_n_features_in": ONE_FEATURE,
    "check_n_features_in_after_fitting": ONE_FEATURE,
    "check_estimators_partial_fit_n_features": ONE_FEATURE,
}


def first_column(table):
    array = np.asarray(table)
    return array[:, :1] if array.ndim == 2 else table


class OfFirstColumn(Calibrator):
    """The checks' data have many features, and many checks break on an estimator of one."""

    def fit(self, X, y=None, sample_weight=None):  # noqa: N803
        return super().fit(first_column(X), y, sample_weight)

    def partial_fit(self, X, y=None, sample_weight=None):  # noqa: N803
        return super().partial_fit(first_column(X), y, sample_weight)

    def predict(self, scores, *others, **keywords):
        return super().predict(first_column(scores), *others, **keywords)

    def score(self, X, y):  # noqa: N803
        return super().score(first_column(X), y)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        return replace(tags, input_tags=replace(tags.input_tags, one_d_array=False))


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_checks_that_can_apply():
    # The checks' data are any real numbers.
    estimator = OfFirstColumn("isotonic", score_type="real", label_type="real", binning="exact")
    results = check_estimator(estimator, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert {name: failed[name] for name in failed.keys() - CANNOT_APPLY.keys()} == {}
    assert sum(result["status"] == "passed" for result in results) > 30


def test_cross_validation_gives_what_scikit_learns_own_regression_does(random):
    scores, labels = clicks(random, 3000)
    table, weights = pd.DataFrame({"pctr": scores}), random.exponential(size=3000)
    ours, theirs = Calibrator("isotonic", binning="exact"), IsotonicRegression(out_of_bounds="clip")
    for tool in (cross_val_score, cross_val_predict):
        found, expected = (
            tool(each, table, labels, params={"sample_weight": weights}) for each in (ours, theirs)
        )
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_search_and_a_pipeline_work(random):
    scores, labels = clicks(random, 3000, lambda x: x + 1)
    scoring = make_scorer(log_loss, greater_is_better=False)
    search = GridSearchCV(Calibrator(), {"increasing": [False, True]}, scoring=scoring, cv=2)
    assert search.fit(X=scores, y=labels).best_params_ == {"increasing": True}
    assert search.n_features_in_ == 1
    assert not hasattr(Calibrator(), "n_features_in_")
    pipeline = make_pipeline(StandardScaler(), Calibrator(score_type="real"))
    assert pipeline.fit(scores[:, None], labels).score(scores[:, None], labels) > 0


def test_score_is_r_squared_with_segments_and_fields(random):
    sites = random.choice(["a", "b"], 3000)
    scores, labels = clicks(random, 3000, lambda x: x + 2 * (sites == "a"))
    weights, fields = random.exponential(size=3000), {"site": sites}
    fitted = Calibrator().fit(X=scores, y=labels, fields=fields)
    expected = r2_score(labels, fitted.predict(scores, fields=fields), sample_weight=weights)
    assert fitted.score(scores, labels, weights, fields=fields) == pytest.approx(expected)
    assert fitted.predict([[0.1]]) == fitted.predict(X=[0.1])


@pytest.mark.parametrize(
    ("labels", "weights"), [([0, np.nan], None), ([0, 1], [0, 0]), ([0, 1], [2, -1]), ([0], None)]
)
def test_score_refuses_what_has_no_score(labels, weights):
    with pytest.raises(ValueError, match=r"labels|weight"):
        Calibrator().score([0.1, 0.2], labels, weights)


def test_weights_reach_the_fit_when_metadata_is_routed(random):
    scores = random.uniform(0.1, 0.9, (2000, 1))
    labels = 1.0 * (random.random(2000) < scores[:, 0])
    weights = 1 + 2 * labels
    expected = Calibrator().fit(scores, labels, weights).predict(scores)
    with config_context(enable_metadata_routing=True):
        for calibrator in (Calibrator(), clone(Calibrator().set_fit_request(sample_weight=True))):
            pipeline = make_pipeline(calibrator).fit(scores, labels, sample_weight=weights)
            np.testing.assert_allclose(pipeline.predict(scores), expected)
