import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.isotonic import IsotonicRegression

from isocal.calibration.calibrator import Calibrator
from isocal.calibration.config import ModelConfig
from tests.calibration.support import PROBES, Store, clicks, delta, excess_loss, in_batches

TRUTHS = {
    "calibrated": lambda x: x,
    "tilted": lambda x: -3 + 0.6 * (x + 3),
    "wavy": lambda x: x + 0.4 * np.sin(2 * x),
    "capped": lambda x: np.minimum(x, -2.5),
    "no skill": lambda x: -3 + 0 * x,
    "step": lambda x: np.where(x > -2.6, -1.5, -4.0),
    "slope and jump": lambda x: x + 1.0 * (x > -2.6),
}


def shifted(by):
    return lambda x: x + by


@pytest.mark.parametrize(
    "truth", [*TRUTHS.values(), lambda x: -x, lambda x: 99 * (x + 3), shifted(-99), shifted(99)]
)
def test_scores_one_percent_apart_in_odds_keep_their_order(random, truth):
    segments = random.choice(["a", "b"], 20_000)
    calibrator = in_batches(Calibrator(), 4, *clicks(random, 20_000, truth), segments=segments)
    scores = np.concatenate([[0], expit(np.arange(-40, 25, np.log(1.01))), [1]])
    for segment in (None, "a"):
        predictions = calibrator.predict(scores, segment)
        assert (np.diff(predictions) > 0).all()
        assert 0 < predictions[0] < predictions[-1] < 1
    assert calibrator.curve().x.size <= 256


def test_rows_with_no_click_lower_predictions_but_not_to_zero(random):
    predictions = Calibrator().fit(clicks(random, 1000)[0], np.zeros(1000)).predict(PROBES)
    assert (predictions > 1e-6).all()
    assert (predictions < PROBES / 5).all()


def test_low_click_rates_are_not_flattened(random):
    scores = np.repeat([0.001, 0.009], 100_000)
    calibrator = Calibrator().fit(scores, random.random(scores.size) < scores)
    np.testing.assert_allclose(calibrator.predict([0.001, 0.009]), [0.001, 0.009], rtol=0.1)


def test_the_score_stands_until_the_data_say_otherwise(random):
    np.testing.assert_allclose(
        Calibrator().fit([0.01, 0.03], [0, 0]).predict(PROBES), PROBES, rtol=0.01
    )
    at_one_score = Calibrator().fit([0.3], impressions=[10_000], clicks=[3000])
    np.testing.assert_allclose(at_one_score.predict(PROBES), PROBES, rtol=0.1)


@pytest.mark.parametrize("name", TRUTHS)
def test_it_beats_isotonic_regression(random, name):
    ours = theirs = 0
    for _ in range(4):
        scores, labels = clicks(random, 30_000, TRUTHS[name])
        peer = IsotonicRegression(y_min=1e-3, y_max=0.9, out_of_bounds="clip").fit(scores, labels)
        ours += excess_loss(in_batches(Calibrator(), 5, scores, labels).predict, TRUTHS[name])
        theirs += excess_loss(peer.predict, TRUTHS[name])
    assert ours < (1 if name == "step" else 0.6) * theirs


@pytest.mark.parametrize("truth", [*TRUTHS.values(), lambda x: np.floor(3 * x) / 3])
def test_with_enough_data_it_follows_any_monotone_truth(random, truth):
    x = np.linspace(-8, 2, 4000)
    shown = np.full(x.size, 10**7)
    calibrator = Calibrator().fit(
        expit(x), impressions=shown, clicks=random.binomial(shown, expit(truth(x)))
    )
    assert np.quantile(np.abs(logit(calibrator.predict(expit(x))) - truth(x)), 0.9) < 0.02


def test_thousands_of_tiny_batches_are_about_as_good_as_one(random):
    config, truth = ModelConfig(), TRUTHS["wavy"]
    scores, labels = clicks(random, 20_000, truth)
    store = Store()
    store.refit(
        config,
        [delta(config, scores[at : at + 5], labels[at : at + 5]) for at in range(0, 20_000, 5)],
    )
    assert excess_loss(store.curves.curve(), truth) < 1.3 * excess_loss(
        Calibrator().fit(scores, labels).predict, truth
    )


@pytest.mark.parametrize("name", ["wavy", "step"])
def test_data_sorted_by_score_are_not_taken_for_drift(random, name):
    scores, labels = clicks(random, 100_000, TRUTHS[name])
    order = np.argsort(scores)
    streamed = in_batches(Calibrator(), 30, scores[order], labels[order])
    np.testing.assert_allclose(
        streamed.predict(PROBES), Calibrator().fit(scores, labels).predict(PROBES), rtol=0.03
    )


@pytest.mark.parametrize("weight", [1e-5, 1e4])
def test_weights_that_are_not_counts_do_no_harm(random, weight):
    truth = TRUTHS["tilted"]
    scores, labels = clicks(random, 30_000, truth)
    weighted = in_batches(Calibrator(), 10, scores, labels, weights=np.full(scores.size, weight))
    assert excess_loss(weighted.predict, truth) < 1e-4


@pytest.mark.parametrize("after", [shifted(0.7), shifted(-1.5), shifted(4), TRUTHS["no skill"]])
def test_a_sudden_change_is_followed_with_no_setting(random, after):
    calibrator = in_batches(Calibrator(), 40, *clicks(random, 200_000))
    stale = excess_loss(calibrator.predict, after)
    in_batches(calibrator, 4, *clicks(random, 20_000, after))
    if after(0) == 4:  # Odds that rise 55 times are held.
        calibrator.accept()
    assert excess_loss(calibrator.predict, after) < 0.05 * stale


def test_a_shift_does_not_cost_the_shape(random):
    step = TRUTHS["step"]
    calibrator = in_batches(Calibrator(), 20, *clicks(random, 200_000, step))
    in_batches(calibrator, 2, *clicks(random, 5000, lambda x: step(x) + 0.7))
    np.testing.assert_allclose(
        logit(calibrator.predict(expit([-2.65, -2.55]))), [-3.3, -0.8], atol=0.2
    )
