import pytest

from tests.calibration.cases import STREAMS

LOW, HIGH = 0.8, 1.25


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def assert_right(feed):
    (lowest, *where_low), (highest, *where_high) = min(feed.judged()), max(feed.judged())
    assert lowest >= LOW, where_low
    assert highest <= HIGH, where_high


def states(steps):
    return set().union(*(step.states for step in steps))


def assert_nothing_held(feed):
    assert "holding" not in states(feed.steps)
    assert feed.calibrator.status()["health"]["held"] == 0


def assert_fault_reported(feed):
    assert not any(step.is_flagged for step in feed.during("before"))
    assert any(step.is_flagged for step in feed.during("fault"))


@pytest.mark.parametrize(
    "name",
    [
        "true_click_times",
        slow("daily_cycles"),
        slow("delays_by_advertiser"),
        "log_with_delays_by_advertiser:whole",
        "log_with_delays_by_advertiser:by_day",
        slow("new_slow_advertiser"),
        "log_out_of_order:newest_first",
        "log_out_of_order:shuffled",
        "log_out_of_order:grouped",
        "clicks_before_impressions",
        slow("timestamps_rounded_to_the_day:late"),
        "timestamps_rounded_to_the_day:prompt",
    ],
)
def test_correct_data_are_learned(name):
    feed = STREAMS[name]()
    assert_right(feed)
    assert_nothing_held(feed)


@pytest.mark.parametrize("seed", range(3))
def test_a_new_scorer_is_followed_without_overshoot(seed):
    feed = STREAMS["new_scorer"](seed)
    assert_right(feed)
    assert_nothing_held(feed)


@pytest.mark.parametrize("labels", ["late", "prompt"])
def test_accepting_one_segments_rise_leaves_the_others_alone(labels):
    feed = STREAMS[f"segment_rises_and_is_accepted:{labels}"]()
    assert_right(feed)
    assert "holding" not in states(feed.during("before"))
    assert "holding" in feed.during("risen")[-1].states
    assert states(feed.during("accepted")) == {"ok"}


@pytest.mark.parametrize(
    "name",
    [
        "field_on_impressions_first",
        "request_id_as_a_field",
        "one_click_an_hour_ahead:label_timestamp",
        "one_click_an_hour_ahead:timestamp",
        "impressions_missing:lost",
        "impressions_missing:rewound",
        "impressions_missing:sent_again",
        "one_huge_weight",
    ],
)
def test_a_mishap_is_reported_and_does_no_harm(name):
    feed = STREAMS[name]()
    assert_right(feed)
    assert_fault_reported(feed)


@pytest.mark.parametrize("how", ["ahead", "missing"])
def test_drift_and_the_guard_outlive_batches_with_wrong_times(how):
    feed = STREAMS[f"batches_with_wrong_times:{how}"]()
    assert_right(feed)
    assert_fault_reported(feed)
    assert "holding" not in states(feed.during("halved"))
    assert "holding" in states(feed.during("bots"))


@pytest.mark.parametrize("traffic", ["stops", "goes_on"])
def test_clicks_in_flight_do_not_inflate_a_deleted_segment(traffic):
    assert_right(STREAMS[f"segment_deleted:{traffic}"]())


@pytest.mark.parametrize(
    "name", ["inverted_backfill:late", "inverted_backfill:prompt", "inverted_with_first_late_click"]
)
def test_inverted_labels_are_held_on_every_path(name):
    feed = STREAMS[name]()
    assert_right(feed)
    assert_fault_reported(feed)
    assert "holding" in states(feed.during("fault"))
    assert feed.during("fault")[0].most_held > 0


@pytest.mark.slow
@pytest.mark.parametrize("role", ["field", "segment"])
def test_an_advertisers_outage_is_held_and_its_mended_data_are_not(role):
    feed = STREAMS[f"conversions_stop:{role}"]()
    assert_right(feed)
    assert_fault_reported(feed)
    assert states(feed.during("mended")) == {"ok"}


def test_a_stall_is_seen_whatever_the_scale_of_the_weights():
    feed = STREAMS["small_weights_and_a_stall"]()
    assert_right(feed)
    assert_fault_reported(feed)
    assert "waiting_for_clicks" in states(feed.during("fault"))
    assert feed.steps[-1].states == {"ok"}


def test_a_score_of_one_is_not_predicted_as_certain():
    feed = STREAMS["score_of_one"]()
    assert_right(feed)
    # With no data yet, the prediction is the score.
    assert max(step.highest_prediction for step in feed.steps[1:]) < 1
