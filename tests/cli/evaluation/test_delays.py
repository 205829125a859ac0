import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

from isocal import Calibrator

ROWS, BATCH, START = 30_000, 1500, 1_700_000_000
FLAGS = ("--method", "auto", "--batches", ROWS // BATCH)
TIMED = (*FLAGS, "--label-timestamp-column", "click_time")


@pytest.fixture
def finished(click_log):
    """A row a second, with each click's time. Clicks take half an hour, on average."""
    log = click_log(ROWS).assign(timestamp=START + np.arange(ROWS))
    delays = np.random.default_rng(1).exponential(1800, ROWS).round() + 0.5
    return log.assign(click_time=(log.timestamp + delays).where(log.click == 1))


def as_events(finished):
    """The same log as a stream: each click is a row of its own, at the place where it came."""
    shown = finished.assign(impressions=1, clicks=0, came=finished.timestamp, click_time=np.nan)
    late = finished.dropna().assign(impressions=0, clicks=1, came=finished.click_time)
    return pd.concat([shown, late]).sort_values("came").drop(columns=["came", "click"])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "window"), [("auto", None), ("isotonic", 20_000.0)])
def test_a_click_is_learned_when_it_happened_and_judged_at_once(evaluate, finished, method, window):
    calibrator, predictions, before = Calibrator(method, label_window=window), [], 0
    for batch in (finished[start : start + BATCH] for start in range(0, ROWS, BATCH)):
        predictions += calibrator.predict(batch.pctr).tolist()
        late = finished[finished.click_time.between(before, now := batch.timestamp.max())]
        rows = pd.concat([batch.assign(click=0, click_time=np.nan), late])
        times = {"timestamps": rows.timestamp, "label_timestamps": rows.click_time}
        calibrator.partial_fit(rows.pctr, impressions=1 - rows.click, clicks=rows.click, **times)
        before = now
    flags = ["--label-window", window] if window else []
    found = evaluate(finished, "--method", method, *TIMED, *flags)
    judged = slice(BATCH, BATCH + found["scored_rows"])
    assert found["scored_rows"] > 0.9 * ROWS
    expected = log_loss(finished.click[judged], np.clip(predictions[judged], 1e-7, 1 - 1e-7))
    assert found["results"][method]["log_loss"] == pytest.approx(expected)
    assert found["delay"]["median_seconds"] == pytest.approx(1800 * np.log(2), rel=0.1)
    assert found["warnings"] == []


def test_a_method_that_ignores_the_delay_is_seen_to_run_low(evaluate, finished):
    def ratio(*flags):
        found = evaluate(finished, "--method", "isotonic", "--half-life", 3600, *flags)
        return found["results"]["isotonic"]["predicted_over_observed"]

    assert ratio(*TIMED) < 0.75
    assert ratio(*FLAGS) == pytest.approx(1, abs=0.1)
    # It starts near the raw scores, which are twice the truth.
    assert 0.95 < ratio(*TIMED, "--label-window", 20_000) < 1.3


@pytest.mark.parametrize("flags", [FLAGS, TIMED])
def test_rows_of_late_clicks_are_judged_with_their_impressions(evaluate, finished, flags):
    events = as_events(finished)
    found = evaluate(events, *flags)
    # The first batch is not judged: neither its impressions, nor their clicks that come later.
    first = events[: -(-len(events) // (ROWS // BATCH))].impressions.sum()
    judged = finished[first:]
    judged = judged[: round(sum(g["weight"] for g in found["results"]["raw"]["reliability"]))]
    assert len(judged) > 0.75 * ROWS
    assert found["results"]["raw"]["log_loss"] == pytest.approx(log_loss(judged.click, judged.pctr))
    assert found["results"]["auto"]["predicted_over_observed"] == pytest.approx(1, abs=0.15)
    assert found["delay"]["median_seconds"] == pytest.approx(1800 * np.log(2), rel=0.1)


def test_a_file_of_timed_clicks_may_follow_the_impressions(evaluate, finished):
    events = as_events(finished).sort_values("impressions", ascending=False, kind="stable")
    found = evaluate(events, *TIMED)
    assert found["effect"] == "helps"
    assert found["results"]["auto"]["predicted_over_observed"] == pytest.approx(1, abs=0.15)


def test_rows_whose_clicks_the_log_ends_too_soon_to_hold_are_not_judged(evaluate, finished):
    is_lost = finished.click_time > finished.timestamp.max()
    cut = finished.assign(click=finished.click * ~is_lost)
    found = evaluate(cut.assign(click_time=finished.click_time.mask(is_lost)), *TIMED)
    assert ROWS - BATCH - found["scored_rows"] == pytest.approx(1800 * np.log(20), rel=0.15)
    assert "minutes may still lack clicks, and were not judged" in found["notes"][0]


def test_what_spoils_a_replay_of_delays_is_pointed_out(evaluate, isocal, save, finished):
    def warning(log, *flags):
        return " ".join(evaluate(log, *flags)["warnings"])

    assert "not in order of timestamps" in warning(finished.sample(5000, random_state=0), *TIMED)
    undated = as_events(finished[:5000]).drop(columns=["timestamp", "click_time"])
    assert "where its row stands" in warning(undated, *FLAGS)
    assert "longer than --label-window" in warning(finished, *TIMED, "--label-window", 600)
    brief = finished[:3000].assign(click_time=finished.click_time.clip(upper=START + 3000))
    assert "short for clicks that take so long" in warning(brief, *TIMED)
    refused = isocal("evaluate", save(brief), *TIMED, "--batches", 2, status=1)
    assert "give more --batches" in refused.stderr


def test_a_retraction_is_learned_when_it_happened_and_judged_with_its_impression(
    evaluate, finished
):
    taken = finished.dropna()[::4]
    retractions = taken.assign(impressions=0, clicks=-1, click_time=taken.click_time + 600)
    events = pd.concat([as_events(finished), retractions.drop(columns="click")])
    found = evaluate(events, *TIMED)
    first = events[: -(-len(events) // (ROWS // BATCH))].impressions.sum()
    weight = round(sum(group["weight"] for group in found["results"]["raw"]["reliability"]))
    judged = finished.assign(click=finished.click.mask(finished.index.isin(taken.index), 0))
    judged = judged[first : first + weight]
    assert found["results"]["raw"]["log_loss"] == pytest.approx(log_loss(judged.click, judged.pctr))
    # They are last in the log. Learned there, they would leave predictions a third too high.
    assert found["results"]["auto"]["predicted_over_observed"] == pytest.approx(1, abs=0.15)
