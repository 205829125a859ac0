"""isotonic, trend and smooth, and what every method promises."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression
from scipy.special import expit, logit
from sklearn.isotonic import IsotonicRegression

from isocal.calibration.calibrator import Calibrator
from isocal_solvers import smoothed_isotonic, trend_filter
from tests.calibration.support import METHODS, PROBES, clicks, exact, in_batches


def test_tied_scores_add_their_weights():
    scores = [0, 0.1, 0.1, 0.2, 0.3]
    np.testing.assert_allclose(
        exact().fit(scores, [0, 0, 1, 0, 1]).predict(scores), [0, 1 / 3, 1 / 3, 1 / 3, 1]
    )


def test_a_score_beyond_those_seen_gets_the_nearest_prediction():
    assert exact().fit([0, 0.1, 0.3, 0.4], [0, 0, 1, 1]).predict([0.5]).tolist() == [1]


def test_interpolation_between_very_close_scores_stays_in_range():
    scores = [0, 1e-320, 1e-314, 1]
    predictions = exact().fit(scores, [0.42, 0.42, 0.44, 0.44]).predict([0, 5e-321, 1e-317, 0.5, 1])
    assert (np.diff(predictions) >= 0).all()
    assert 0.42 <= predictions[0] <= predictions[-1] <= 0.44


@pytest.mark.parametrize("method", METHODS)
def test_rows_of_zero_weight_change_nothing(random, method):
    scores, labels = clicks(random, 3000)
    kept = scores < np.quantile(scores, 0.8)
    weighted = Calibrator(method).fit(scores, labels, sample_weight=1.0 * kept)
    np.testing.assert_array_equal(
        weighted.predict(scores), Calibrator(method).fit(scores[kept], labels[kept]).predict(scores)
    )


@pytest.mark.parametrize("method", METHODS)
def test_empty_and_weightless_batches_leave_the_score_as_it_is(method):
    calibrator = Calibrator(method).fit([], []).partial_fit([0.3], [1], [0], segments="a")
    assert calibrator.predict([]).size == 0
    np.testing.assert_allclose(calibrator.predict(PROBES, "a"), PROBES)


@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("score_type", ["probability", "logit", "real"])
def test_exact_isotonic_equals_scikit_learn_however_batched(random, increasing, score_type):
    scores = np.append(random.random(2000).round(3), [0.3, 0.1 + 0.2, 0, 1])
    labels, weights = (
        random.normal(scores if increasing else -scores),
        random.exponential(size=scores.size),
    )
    scores = scores if score_type == "probability" else 8 * scores - 4
    probes = np.append(scores, random.uniform(scores.min(), scores.max(), 500))
    peer = IsotonicRegression(increasing=increasing, out_of_bounds="clip").fit(
        scores, labels, weights
    )
    for batches in (1, 17):
        order = random.permutation(scores.size)
        ours = exact(increasing=increasing, score_type=score_type, label_type="real")
        in_batches(ours, batches, scores[order], labels[order], weights=weights[order])
        np.testing.assert_allclose(ours.predict(probes), peer.predict(probes), atol=1e-9)


def test_exact_isotonic_equals_scikit_learn_on_a_real_click_log(data_dir):
    scores, labels = pd.read_csv(data_dir / "ipinyou_1458.csv.gz").to_numpy().T
    expected = IsotonicRegression(out_of_bounds="clip").fit(scores, labels).predict(scores)
    np.testing.assert_allclose(
        in_batches(exact(), 30, scores, labels).predict(scores), expected, atol=1e-9
    )


@pytest.mark.filterwarnings("error::isocal_solvers.ConvergenceWarning")
@pytest.mark.parametrize("binning", ["auto", "exact"])
@pytest.mark.parametrize("order", [1, 2])
def test_trend_converges_at_every_refit_of_a_real_click_log(data_dir, binning, order):
    scores, labels = pd.read_csv(data_dir / "ipinyou_1458.csv.gz").to_numpy().T
    calibrator = in_batches(Calibrator("trend", binning=binning, order=order), 30, scores, labels)
    assert calibrator.predict(scores).sum() == pytest.approx(labels.sum(), rel=0.1)


def test_explicit_parameters_mean_what_they_mean_to_the_solvers(random):
    x = np.sort(random.random(80))
    y = random.normal(x, 0.2)
    config = {"binning": "exact", "label_type": "real"}
    trend = Calibrator("trend", lam=0.05, **config).fit(x, y).predict(x)
    np.testing.assert_allclose(
        trend, isotonic_regression(trend_filter(y, 0.05, order=2, x=x).fitted).x, atol=1e-8
    )
    smooth = Calibrator("smooth", mu=1e-3, min_slope=0.1, **config).fit(x, y).predict(x)
    np.testing.assert_allclose(
        smooth, smoothed_isotonic(x, y, mu=1e-3, min_slope=0.1).fitted, atol=1e-8
    )


@pytest.mark.parametrize("mu", [None, "cv"])
def test_min_slope_holds_for_segments_too(random, mu):
    x, segments = random.normal(size=2000), random.choice(["a", "b"], 2000)
    y = random.normal(np.where(segments == "a", np.maximum(x, 0), 0))
    calibrator = Calibrator(score_type="real", label_type="real", mu=mu, min_slope=0.1).fit(
        x, y, segments=segments
    )
    for curve in (calibrator.curve(), calibrator.curve("b")):
        assert (np.diff(curve.y) >= 0.1 * np.diff(curve.x) - 1e-12).all()


@pytest.mark.parametrize("method", ["trend", "smooth"])
def test_default_smoothing_beats_isotonic_on_click_rates(random, method):
    errors = {method: 0, "isotonic": 0}
    for _ in range(6):
        scores, labels = clicks(random, 50_000, lambda x: x + 0.4, centre=-4.5)
        for name in errors:
            fitted = Calibrator(name).fit(scores, labels).predict(scores)
            errors[name] += np.mean((fitted - expit(logit(scores) + 0.4)) ** 2)
    assert errors[method] < errors["isotonic"]


@pytest.mark.parametrize("method", ["isotonic", "trend", "smooth"])
def test_defaults_do_not_depend_on_units(random, method):
    x = random.normal(size=5000)
    y = random.normal(np.tanh(x))

    def fitted(score_unit, label_unit, weight):
        calibrator = Calibrator(method, score_type="real", label_type="real")
        calibrator.fit(score_unit * x, label_unit * y, np.full(x.size, weight))
        return calibrator.predict(score_unit * x) / label_unit

    np.testing.assert_allclose(fitted(2.0**30, 1e-6, 1e4), fitted(1, 1, 1), atol=1e-6)


def test_real_scores_far_from_zero_are_told_apart(random):
    x = 1e9 + random.random(20_000)
    calibrator = Calibrator(score_type="real", label_type="real").fit(
        x, random.normal(x - 1e9, 0.1)
    )
    np.testing.assert_allclose(
        calibrator.predict(1e9 + np.array([0.2, 0.8])), [0.2, 0.8], atol=0.02
    )


@pytest.mark.parametrize("method", METHODS)
def test_logits_and_decreasing_scores_learn_the_same_truth(random, method):
    scores, labels = clicks(random, 200_000, lambda x: x + 0.5)
    truth = expit(logit(PROBES) + 0.5)
    by_logit = (
        Calibrator(method, score_type="logit").fit(logit(scores), labels).predict(logit(PROBES))
    )
    falling = Calibrator(method, increasing=False).fit(1 - scores, labels).predict(1 - PROBES)
    np.testing.assert_allclose([by_logit, falling], [truth, truth], rtol=0.2, atol=0.004)


@pytest.mark.parametrize("method", METHODS)
def test_weights_and_counts_equal_repeated_rows(random, method):
    scores = clicks(random, 1500)[0]
    shown = random.integers(1, 4, scores.size)
    clicked = random.binomial(shown, scores)
    both, outcomes, repeats = (
        np.tile(scores, 2),
        np.repeat([1, 0], scores.size),
        np.append(clicked, shown - clicked),
    )
    rows = (
        Calibrator(method)
        .fit(np.repeat(both, repeats), np.repeat(outcomes, repeats))
        .predict(PROBES)
    )
    np.testing.assert_allclose(
        Calibrator(method).fit(both, outcomes, repeats).predict(PROBES), rows, atol=1e-9
    )
    np.testing.assert_allclose(
        Calibrator(method).fit(scores, impressions=shown, clicks=clicked).predict(PROBES),
        rows,
        atol=1e-9,
    )


@pytest.mark.parametrize("method", METHODS)
def test_negative_downsampling_gives_true_rates(random, method):
    scores, labels = clicks(random, 400_000)
    kept = (labels == 1) | (random.random(labels.size) < 0.1)
    calibrator = Calibrator(method)
    for rows in np.array_split(np.flatnonzero(kept), 5):
        calibrator.partial_fit(scores[rows], labels[rows], negative_sampling_rate=0.1)
    assert calibrator.predict(scores).mean() == pytest.approx(labels.mean(), rel=0.03)


@st.composite
def awkward_streams(draw):
    score_type = draw(st.sampled_from(["probability", "logit", "real"]))
    label_type = draw(st.sampled_from(["probability", "probability", "real"]))
    config = {
        "method": draw(st.sampled_from(METHODS["real" in (score_type, label_type) :])),
        "score_type": score_type,
        "label_type": label_type,
        "increasing": draw(st.booleans()),
        "binning": draw(st.sampled_from(["auto", "exact"])),
        "half_life": draw(st.sampled_from([None, None, 1e-6, 100.0])),
        "segment_order": draw(st.sampled_from([(), [["a", "b"], ["b", "c"]]])),
        "order": draw(st.integers(1, 3)),
    }
    if label_type == "probability":
        config |= {"guard": draw(st.booleans()), "label_window": draw(st.sampled_from([None, 60]))}
    scores = (
        st.floats(0, 1)
        if score_type == "probability"
        else st.floats(-9, 9)
        | (st.floats(-745, 745) if score_type == "logit" else st.floats(-1e100, 1e100))
    )
    labels = st.floats(0, 1) if label_type == "probability" else st.floats(-1e50, 1e50)
    counts = st.sampled_from([0, 0, 1, 30, 10**12])
    batches = []
    for rows in draw(st.lists(st.sampled_from([0, 1, 2, 5, 40]), min_size=1, max_size=4)):

        def column(values, rows=rows):
            return draw(st.lists(values, min_size=rows, max_size=rows))

        batch = {"scores": column(scores)}
        if draw(st.booleans()):
            batch["labels"] = column(labels)
        else:
            batch["impressions"] = column(counts)
            batch["clicks"] = [
                min(k, n or k) for k, n in zip(column(counts), batch["impressions"], strict=True)
            ]
        optional = {
            "weights": st.floats(0, 1e30),
            "timestamps": st.floats(-1e100, 1e100),
            "segments": st.sampled_from(["a", "b", None]),
        }
        batch |= {name: column(values) for name, values in optional.items() if draw(st.booleans())}
        if draw(st.booleans()):
            batch["fields"] = {"site": column(st.sampled_from([1, 2, None]))}
        if label_type == "probability":
            batch["negative_sampling_rate"] = draw(st.sampled_from([None, 0.1, 1e-12]))
        batches.append(batch)
    return config, batches


@pytest.mark.filterwarnings("ignore::isocal_solvers.ConvergenceWarning")
@settings(max_examples=80)
@given(awkward_streams())
def test_no_accepted_batch_can_break_a_model(stream):
    config, batches = stream
    calibrator = Calibrator(**config)
    for batch in batches:
        calibrator.partial_fit(**batch)
    calibrator.partial_fit([0.5], [1])
    json.dumps(calibrator.quality(), allow_nan=False)
    scores = np.unique([0, 0.3, 1, *(score for batch in batches for score in batch["scores"])])
    for segment in (None, "a", "b", "c"):
        predictions = calibrator.predict(scores, segment, fields={"site": 1 if segment else None})
        assert np.isfinite(predictions).all()
        assert (np.diff(predictions) * (1 if config["increasing"] else -1) >= 0).all()
        if config["method"] == "auto":
            assert 0 < predictions.min() <= predictions.max() < 1
        elif config["label_type"] == "probability":
            assert 0 <= predictions.min() <= predictions.max() <= 1
