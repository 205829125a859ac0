"""Correct data that come late, in surges, or from the past."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.pipelines.simulation import MINUTE, START, Traffic, lognormal
from isocal import Calibrator
from tests.calibration.streams import LATE, PROMPT, batches, follow, joined, learn, within
from tests.calibration.support import METHODS

HALF = np.log(0.5)
UNTIDY = {
    "surge": replace(LATE, volume=lambda minute: 20_000 if 45 <= minute < 60 else 5000),
    "half-life": replace(LATE, config={"half_life": 600.0}),
    "stall": replace(LATE, delivery=lambda m: np.where((m >= 42) & (m < 62), 62, m)),
    "flushes": replace(LATE, delivery=lambda m: 5 * np.ceil(m / 5)),
    "backfill": replace(LATE, backfill=range(45, 50)),
    "longer delays": replace(LATE, delay=lognormal(lambda m, c: np.where(m < 45, 2, 4))),
    "lagging producers": replace(LATE, lag=lambda campaigns: 3 * (campaigns % 3)),
    "shared batches": replace(LATE, together=True),
    "a set delay": replace(LATE, delay=lambda random, minutes, campaigns: 10 + 0 * minutes),
}
UNTIDY["stall, lagging producers"] = replace(UNTIDY["stall"], lag=UNTIDY["lagging producers"].lag)


def ratio(calibrator, pipeline, segment=None):
    scores, _, rates = Traffic(replace(pipeline, minutes=1), 0).probes(pipeline.minutes - 1)
    return calibrator.predict(scores, segment).sum() / rates.sum()


@pytest.mark.parametrize("name", UNTIDY)
def test_predictions_stay_right_and_nothing_is_held(name):
    ratios, states = follow(UNTIDY[name])
    assert within(ratios[40:], 0.12)
    assert "holding" not in states
    assert ("waiting_for_clicks" in states) == name.startswith("stall")


@pytest.mark.parametrize(
    "pipeline",
    [
        UNTIDY["half-life"],
        UNTIDY["a set delay"],
        replace(LATE, delivery=lambda m: 15 * np.ceil(m / 15)),
    ],
    ids=["half-life", "a set delay", "a long first flush"],
)
def test_effects_stay_in_step_with_late_clicks_from_a_cold_start(pipeline):
    ratios = follow(replace(pipeline, segmented=True))[0].mean(axis=1)
    assert ratios.max() < 1.25
    assert within(ratios[50:], 0.1)


def test_effects_do_not_take_up_the_return_of_clicks_that_had_died_away():
    def mislabel(labels, minutes, random):
        return labels & ((minutes < 30) | (minutes > 55))

    ratios = follow(replace(LATE, segmented=True, together=True, mislabel=mislabel))[0]
    assert within(ratios[30:].mean(axis=1), 0.15)


def test_a_label_window_keeps_the_first_flush_from_passing_for_a_fall():
    flushed = replace(LATE, minutes=30, delivery=lambda m: 15 * np.ceil(m / 15))
    assert within(follow(replace(flushed, config={"label_window": 3600.0}))[0], 0.15)


@pytest.mark.parametrize(("pipeline", "minutes"), [(PROMPT, 10), (LATE, 20)])
def test_a_real_change_is_followed(pipeline, minutes):
    ratios, _ = follow(replace(pipeline, shift=lambda m, c: HALF * (m >= 40)))
    assert within(ratios[40 + minutes :], 0.1)


def test_one_campaign_follows_its_own_change():
    halving = replace(
        PROMPT,
        segmented=True,
        volume=lambda minute: 15_000,
        shift=lambda m, c: HALF * (m >= 40) * (c == 0),
    )
    assert within(follow(halving)[0][-5:], 0.13)


@pytest.mark.slow
@pytest.mark.parametrize("pipeline", [PROMPT, replace(LATE, together=True)])
def test_a_change_is_followed_though_each_batch_holds_one_campaign(pipeline):
    keyed = replace(pipeline, segmented=True, keyed=True, shift=lambda m, c: HALF * (m >= 40))
    ratios, states = follow(keyed)
    assert within(ratios[60:].mean(axis=1), 0.1)
    assert "holding" not in states


@pytest.mark.parametrize("method", METHODS[1:])
def test_other_methods_allow_for_delay_only_with_a_label_window(method):
    slow = replace(LATE, delay=lognormal(10, 0.5))
    stream = batches(slow)
    assert ratio(learn(Calibrator(method), stream), slow) < 0.9
    corrected = learn(Calibrator(method, label_window=3600), stream)
    assert ratio(corrected, slow) == pytest.approx(1, abs=0.07)


def test_a_label_window_keeps_a_cold_start_near_the_raw_scores():
    slow = replace(LATE, minutes=30, delay=lognormal(30))
    assert follow(slow)[0][10].max() < 0.5
    assert within(follow(slow, Calibrator(label_window=6 * 3600))[0], 0.3)


def test_status_reports_the_delay():
    delay = learn(Calibrator(), batches(LATE)).status()["delay"]
    assert delay["median_seconds"] == pytest.approx(120, rel=0.15)
    assert delay["p90_seconds"] == pytest.approx(120 * np.exp(1.2816), rel=0.15)
    assert delay["pending_share"] == pytest.approx(2 * np.exp(0.5) / 60, rel=0.3)
    assert learn(Calibrator(), batches(replace(PROMPT, minutes=3))).status()["delay"] is None


def test_status_warns_of_late_clicks_without_timestamps():
    for dated in (True, False):
        stream = batches(replace(LATE, minutes=3, dated=dated))
        warnings = learn(Calibrator(), stream).status()["warnings"]
        assert any("without timestamps" in warning for warning in warnings) != dated


def test_quality_allows_for_clicks_still_to_come():
    slow = replace(LATE, delay=lognormal(10, 0.5))
    late, prompt = (learn(Calibrator(), batches(own)).quality()["raw"] for own in (slow, PROMPT))
    for figure in ("predicted_over_observed", "log_loss"):
        assert late[figure] == pytest.approx(prompt[figure], rel=0.04)


def test_a_finished_log_teaches_the_delay_by_its_click_times():
    slow = replace(LATE, delay=lognormal(10, 0.5))
    traffic = Traffic(slow, 3)
    happened = np.full(traffic.scores.size, np.nan)
    happened[traffic.clicked] = traffic.click_sent_at
    happened[happened > slow.minutes] = np.nan
    calibrator = Calibrator().fit(
        traffic.scores,
        ~np.isnan(happened),
        timestamps=START + MINUTE * traffic.minutes,
        label_timestamps=START + MINUTE * happened,
    )
    assert calibrator.status()["delay"]["median_seconds"] == pytest.approx(600, rel=0.1)
    assert ratio(calibrator, slow) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("segmented", [False, True])
def test_a_log_sent_whole_ends_where_live_traffic_would(segmented):
    pipeline = replace(PROMPT, segmented=segmented, shift=lambda m, c: HALF * (m >= 45) * (c < 5))
    stream = batches(pipeline)
    live, whole = learn(Calibrator(), stream), Calibrator().fit(**joined(stream))
    for segment in (None, "c0", "c9"):
        expected = pytest.approx(ratio(live, pipeline, segment), rel=0.1 if segment else 0.05)
        assert ratio(whole, pipeline, segment) == expected


def test_live_late_clicks_may_follow_a_log_with_labels():
    history = joined(batches(PROMPT, seed=4))
    calibrator = Calibrator().fit(**history | {"timestamps": history["timestamps"] - 86_400})
    ratios, _ = follow(LATE, calibrator)
    assert within(ratios, 0.15)
    assert calibrator.status()["health"]["held"] == 0


def test_a_timed_click_may_be_the_first_row_of_all():
    times = {"timestamps": START, "label_timestamps": START + 5}
    assert 0 < Calibrator().fit([0.5], impressions=[0], clicks=[1], **times).predict([0.5])[0] < 1


def test_an_impression_among_late_clicks_is_no_surge(random):
    calibrator, scores = Calibrator(), np.full(5000, 0.02)
    for _ in range(30):
        count = random.binomial(scores.size, 0.02)
        calibrator.partial_fit(scores, 0 * scores)
        shown = np.arange(count + 1) == 0
        calibrator.partial_fit(scores[: count + 1], impressions=1 * shown, clicks=1 * ~shown)
    assert calibrator.predict([0.02])[0] == pytest.approx(0.02, rel=0.1)


def test_one_row_from_nine_hours_ahead_wipes_nothing():
    calibrator = learn(Calibrator(half_life=3600), batches(replace(PROMPT, minutes=10)))
    before = calibrator.predict([0.01, 0.05])
    calibrator.partial_fit([0.01], [1], timestamps=START + 9 * 3600)
    np.testing.assert_allclose(calibrator.predict([0.01, 0.05]), before, rtol=0.02)


@pytest.mark.parametrize("way", ["negative_sampling_rate", "impression_sampling_rate"])
def test_both_ways_of_downsampling_work_with_late_clicks(random, way):
    calibrator, rate = Calibrator(), 0.02
    for minute in range(20):
        scores = expit(random.normal(-4, 0.8, 50_000))
        clicked = random.random(scores.size) < scores
        kept = (random.random(scores.size) < rate) | (clicked & (way == "negative_sampling_rate"))
        columns = {way: rate, "timestamps": START + MINUTE * minute}
        calibrator.partial_fit(scores[kept], np.zeros(kept.sum()), **columns)
        ones = np.ones(clicked.sum())
        calibrator.partial_fit(scores[clicked], impressions=0 * ones, clicks=ones, **columns)
    probes = [0.01, 0.02, 0.05]
    np.testing.assert_allclose(calibrator.predict(probes), probes, rtol=0.12)
