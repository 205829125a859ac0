"""half_life, stray timestamps and late clicks."""

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.isotonic import IsotonicRegression

from isocal.calibration.calibrator import Calibrator
from tests.calibration.support import METHODS, PROBES, clicks, exact, in_batches

HOUR = 3600.0
START = 1.4e9  # A replay of 2014, so that a stray time can be later without being in the future.
STRAYS = [0.0, -1e18, 1.7e9, 1000 * START, "9999-01-01", 1e99]


def feed(calibrator, rate, time, rows=1000, **columns):
    return calibrator.partial_fit(
        np.full(rows, 0.5), np.full(rows, rate), timestamps=time, **columns
    )


def level(calibrator, segment=None):
    return calibrator.predict([0.5], segment)[0]


@pytest.mark.parametrize("shuffled", [False, True])
def test_decay_equals_explicit_weights_in_any_order(random, shuffled):
    scores, labels = clicks(random, 6000)
    times = START + np.linspace(0, 30 * HOUR, scores.size)
    peer = IsotonicRegression(out_of_bounds="clip").fit(
        scores, labels, 2 ** ((times - times[-1]) / HOUR)
    )
    batches = np.arange(scores.size).reshape(30, -1)
    calibrator = exact(half_life=HOUR)
    for rows in random.permutation(batches) if shuffled else batches:
        calibrator.partial_fit(scores[rows], labels[rows], timestamps=times[rows])
    np.testing.assert_allclose(calibrator.predict(scores), peer.predict(scores), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_with_a_half_life_the_order_of_batches_does_not_matter(random, method):
    batches = [
        (*clicks(random, 3000, lambda x, hour=hour: x + hour / 8), START + hour * HOUR)
        for hour in range(8)
    ]
    forward, backward = (
        Calibrator(method, half_life=2 * HOUR),
        Calibrator(method, half_life=2 * HOUR),
    )
    for calibrator, order in ((forward, batches), (backward, batches[::-1])):
        for scores, labels, time in order:
            calibrator.partial_fit(scores, labels, timestamps=time)
    np.testing.assert_allclose(forward.predict(PROBES), backward.predict(PROBES), atol=1e-8)


@pytest.mark.parametrize("stray", STRAYS)
@pytest.mark.parametrize("place", ["first", "alone", "in a batch"])
def test_one_stray_timestamp_neither_wipes_nor_freezes_memory(stray, place):
    calibrator = exact(half_life=HOUR)
    if place == "first":
        feed(calibrator, 1, stray, rows=1)
    feed(calibrator, 0.2, START)
    if place == "alone":
        feed(calibrator, 1, stray, rows=1)
    if place == "in a batch":
        calibrator.partial_fit([0.5] * 50, [1] + [0.2] * 49, timestamps=[stray] + [START] * 49)
    assert level(calibrator) == pytest.approx(0.2, abs=0.002)
    feed(calibrator, 0.8, START + HOUR)
    assert level(calibrator) == pytest.approx(0.6, abs=0.01)


def test_a_whole_batch_in_milliseconds_counts_as_current():
    calibrator = feed(feed(exact(half_life=HOUR), 0.2, START), 0.4, 1000 * START)
    assert level(calibrator) == pytest.approx(0.3)
    assert level(feed(calibrator, 0.9, START + HOUR)) == pytest.approx(0.6)


def test_a_replay_recovers_from_one_batch_with_no_timestamps():
    calibrator = feed(feed(exact(half_life=HOUR), 0.2, START), 0.5, None)
    for hour in range(30):
        feed(calibrator, 0.8, START + hour * HOUR)
    assert level(calibrator) == pytest.approx(0.8, abs=0.001)


@pytest.mark.parametrize("rows", [1, 1000])
@pytest.mark.parametrize("gap", [50 * HOUR, 5000 * HOUR])
def test_a_real_gap_forgets_what_came_before(rows, gap):
    calibrator = feed(exact(half_life=HOUR), 0.2, START, rows=100_000)
    for _ in range(25):
        feed(calibrator, 0.8, START + gap, rows)
    assert level(calibrator) == pytest.approx(0.8)


def test_a_large_old_batch_does_not_take_over():
    calibrator = feed(exact(half_life=HOUR), 0.8, START + 50 * HOUR, rows=100)
    assert level(feed(calibrator, 0.2, START, rows=100_000)) == pytest.approx(0.8)


def test_a_half_life_set_later_applies_from_then_on():
    calibrator = feed(feed(exact(), 0.1, START - 9 * HOUR), 0.3, START)
    calibrator.set_params(half_life=HOUR)
    assert level(feed(calibrator, 0.8, START + HOUR)) == pytest.approx(0.5)


def test_a_silent_segment_fades_into_the_overall_curve():
    calibrator = Calibrator(half_life=HOUR)
    feed(feed(calibrator, 0.9, START, segments="quiet"), 0.3, START, segments="busy")
    assert level(calibrator, "quiet") == pytest.approx(0.9, abs=0.02)
    feed(calibrator, 0.3, START + 30 * HOUR, segments="busy")
    assert level(calibrator, "quiet") == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("half_life", [None, HOUR])
@pytest.mark.parametrize("clicks_first", [False, True])
def test_late_clicks_end_as_if_they_had_been_on_time(random, method, half_life, clicks_first):
    scores = clicks(random, 600)[0]
    shown, none = random.integers(1, 30, 600), np.zeros(600)
    clicked = random.binomial(shown, scores)
    columns = {
        "segments": random.choice(["a", "b"], 600),
        "timestamps": START + random.uniform(0, HOUR, 600),
        "negative_sampling_rate": 0.5,
    }
    on_time = Calibrator(method, half_life=half_life).fit(
        scores, impressions=shown, clicks=clicked, **columns
    )
    late = Calibrator(method, half_life=half_life)
    for impressions, hits in [(shown, none), (none, clicked)][:: -1 if clicks_first else 1]:
        meanwhile = late.partial_fit(
            scores, impressions=impressions, clicks=hits, **columns
        ).predict(PROBES, "a")
        assert (np.diff([0, *meanwhile, 1]) >= 0).all()
    # Sums are exact. What `auto` makes of time, and the segments' effects, are estimates.
    for segment, tolerance in {None: 0.03 * (method == "auto"), "a": 0.05}.items():
        expected = on_time.predict(PROBES, segment)
        np.testing.assert_allclose(late.predict(PROBES, segment), expected, tolerance, 1e-8)
    for figure in ("log_loss", "brier", "predicted_over_observed", "uncertainty", "discrimination"):
        assert late.quality()["raw"][figure] == pytest.approx(
            on_time.quality()["raw"][figure], rel=1e-3
        )


def test_a_burst_of_late_clicks_is_not_taken_for_drift(random):
    scores, labels = clicks(random, 100_000)
    delayed = labels * (random.random(labels.size) < 0.5)
    calibrator = in_batches(Calibrator(), 20, scores, labels - delayed)
    calibrator.partial_fit(scores, impressions=0 * labels, clicks=delayed)
    np.testing.assert_allclose(calibrator.predict(PROBES), PROBES, rtol=0.1)


def test_drift_is_followed_when_every_click_is_late(random):
    calibrator = Calibrator()
    for batch in range(24):
        scores, labels = clicks(random, 5000, lambda x, batch=batch: x + (batch >= 20))
        calibrator.partial_fit(scores, 0 * labels).partial_fit(
            scores, impressions=0 * labels, clicks=labels
        )
    np.testing.assert_allclose(calibrator.predict(PROBES), expit(logit(PROBES) + 1), rtol=0.15)
