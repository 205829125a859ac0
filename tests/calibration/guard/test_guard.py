from dataclasses import replace

import numpy as np
import pytest

from benchmarks.pipelines import incidents
from benchmarks.pipelines.simulation import MINUTE, START
from isocal import Calibrator
from isocal.calibration.learning import tidying
from tests.calibration.streams import LATE, PROMPT, batches, follow, joined, learn, within
from tests.calibration.support import PROBES, clicks, exact, in_batches

BEGINS = incidents.BEGINS
HEALTHY, SLOW = replace(PROMPT, minutes=BEGINS + 25), replace(LATE, minutes=BEGINS + 25)
SPOILERS = [incidents.no_clicks, incidents.only_clicked, incidents.bots, incidents.inverted]


def health(calibrator):
    return calibrator.status()["health"]


def established(random, **config):
    scores, labels = clicks(random, 50_000)
    return in_batches(Calibrator(**config), 5, scores, labels, timestamps=np.full(50_000, START))


def inverted(random, rows=5000):
    scores, labels = clicks(random, rows)
    return scores, 1 - labels


@pytest.mark.parametrize("spoil", SPOILERS)
def test_an_incident_is_held_and_the_hold_ends_by_itself(spoil):
    ratios, states = follow(replace(HEALTHY, tamper=incidents.during(10, spoil)))
    assert within(ratios[BEGINS:], 0.1)
    assert states[BEGINS - 1 : BEGINS + 12] == ["ok", *["holding"] * 10, "ok", "ok"]


@pytest.mark.parametrize("spoil", [incidents.no_clicks, incidents.late_bots])
@pytest.mark.parametrize("together", [False, True])
def test_so_is_one_in_a_feed_of_late_clicks(spoil, together):
    pipeline = replace(SLOW, together=together, tamper=incidents.during(10, spoil))
    ratios, states = follow(pipeline)
    assert within(ratios[BEGINS:], 0.15)
    assert (states[BEGINS + 8] != "ok", states[-1]) == (True, "ok")


@pytest.mark.parametrize("rate", [0, 0.25])
def test_so_is_one_whose_clicks_come_with_the_usual_delays(rate):
    ratios, states = follow(replace(SLOW, mislabel=incidents.clicked_at(rate, 8)))
    assert within(ratios[BEGINS:], 0.15)
    assert ("holding" in states[BEGINS : BEGINS + 4], states[-1]) == (True, "ok")


def test_a_person_can_accept_a_change_in_a_feed_of_late_clicks():
    risen = replace(SLOW, shift=lambda minutes, campaigns: 3.0 * (minutes >= 40))
    stream = batches(replace(risen, minutes=60))
    calibrator = learn(Calibrator(), stream[:-20])
    assert health(calibrator)["state"] == "holding"
    learn(calibrator.accept(), stream[-20:])
    assert health(calibrator)["state"] == "ok"
    assert calibrator.predict([0.015])[0] == pytest.approx(0.246, rel=0.15)


@pytest.mark.parametrize(
    ("pipeline", "spoil"),
    [(HEALTHY, incidents.bots), (HEALTHY, incidents.no_clicks), (SLOW, incidents.late_bots)],
)
def test_an_incident_in_one_segment_holds_that_one(pipeline, spoil):
    pipeline = replace(pipeline, segmented=True, tamper=incidents.during(15, spoil, "c0"))
    calibrator = learn(Calibrator(), batches(replace(pipeline, minutes=BEGINS + 10)))
    assert health(calibrator)["segments"] == ["c0"]
    assert "'c0'" in health(calibrator)["reason"]
    assert within(follow(pipeline)[0][BEGINS:, 0], 0.15)


def test_a_new_segment_is_held_only_if_it_is_absurd(random):
    calibrator = established(random)
    calibrator.partial_fit(*clicks(random, 5000, lambda x: x + 3), segments="strong")
    assert health(calibrator)["state"] == "ok"
    calibrator.partial_fit(*inverted(random), segments="broken")
    assert health(calibrator)["segments"] == ["broken"]


@pytest.mark.parametrize(
    ("name", "minutes"), [("Rates double", 5), ("Rates halve", 5), ("A new scorer", 10)]
)
def test_real_change_gets_through(name, minutes):
    (change,) = (own for title, own in incidents.CHANGES.items() if title.startswith(name))
    ratios, states = follow(replace(change, minutes=BEGINS + 15, batches_a_minute=1))
    assert within(ratios[BEGINS + minutes :], 0.15)
    assert "holding" not in states


def test_accepting_learns_exactly_what_was_held(random):
    guarded, plain = exact(guard=True), exact()
    for batch in [clicks(random, 5000), clicks(random, 5000), inverted(random), inverted(random)]:
        for calibrator in (guarded, plain):
            calibrator.partial_fit(*batch)
    assert health(guarded)["held"] == 10_000
    assert guarded.predict(PROBES).max() < 0.5
    np.testing.assert_allclose(guarded.accept().predict(PROBES), plain.predict(PROBES), atol=1e-12)
    assert (health(guarded)["state"], health(guarded)["held"]) == ("ok", 0)
    assert health(guarded.partial_fit(*inverted(random)))["state"] == "ok"


@pytest.mark.parametrize(("shift", "hours"), [(-2.1, 2), (2.1, 2), (-9, 24), (5, 24)])
def test_a_change_that_lasts_is_accepted_in_time(random, shift, hours):
    calibrator, states = established(random), []
    for step in range(1, 9):
        batch = clicks(random, 8000, lambda x: x + shift)
        calibrator.partial_fit(*batch, timestamps=START + step * hours * 600)
        states.append(health(calibrator)["state"])
    assert states == ["holding"] * 6 + ["ok"] * 2


def test_a_model_that_began_on_bad_data_cannot_lock_itself_out(random):
    calibrator = in_batches(Calibrator(), 2, *inverted(random, 10_000))
    in_batches(calibrator, 30, *clicks(random, 150_000))
    assert health(calibrator)["state"] == "ok"
    np.testing.assert_allclose(calibrator.predict(PROBES[10:30]), PROBES[10:30], rtol=0.3)


def test_one_broken_producer_among_sound_ones_is_one_hold_which_cannot_last_for_ever(random):
    calibrator, states = established(random), []
    for step in range(60):
        batch = clicks(random, 3000, lambda x, step=step: x - 2.1 * (step % 3 == 0))
        calibrator.partial_fit(*batch, timestamps=START + 200 * step)
        states.append(health(calibrator)["state"])
    assert states[6:36] == ["holding"] * 30
    assert states[37:] == ["ok"] * 23


def test_young_and_thin_models_are_not_judged(random):
    young = Calibrator().fit([0.1, 0.2], [0, 0]).partial_fit(*inverted(random))
    assert health(young)["held"] == 0
    thin = replace(PROMPT, minutes=300, volume=lambda minute: 60)
    assert set(follow(thin)[1]) == {"ok"}


def test_an_incident_inside_one_large_log_is_set_aside():
    pipeline = replace(HEALTHY, tamper=incidents.during(10, incidents.inverted))
    calibrator = Calibrator().fit(**joined(batches(pipeline)))
    assert health(calibrator)["held"] >= 50_000
    assert calibrator.predict([0.015])[0] == pytest.approx(0.016, rel=0.15)


def test_held_data_stay_bounded_and_lose_no_weight(random, monkeypatch):
    monkeypatch.setattr(tidying, "BUDGET", 8000)
    guarded, plain = (
        established(np.random.default_rng(0), method="isotonic", guard=on) for on in (True, False)
    )
    for minute in range(20):
        columns = {"timestamps": START + MINUTE * minute, "fields": {"id": np.arange(1000) % 70}}
        batch = inverted(random, 1000)
        for calibrator in (guarded, plain):
            calibrator.partial_fit(*batch, **columns)
    assert len(guarded._model._model._state.core.table) <= 8000
    assert health(guarded)["held"] == pytest.approx(20_000, rel=0.1)  # They have been sampled.
    np.testing.assert_allclose(guarded.accept().predict(PROBES), plain.predict(PROBES), rtol=1e-6)


def test_status_tells_of_an_incident_and_the_totals_omit_it(random):
    calibrator = established(random)
    assert calibrator.status()["recent"]["calibrated"] == pytest.approx(1, abs=0.15)
    before = calibrator.quality()["raw"]["log_loss"]
    status = calibrator.partial_fit(*inverted(random), timestamps=START + MINUTE).status()
    assert status["recent"]["calibrated"] < 0.2
    assert status["health"]["since"] == "2023-11-14T22:14:20Z"
    assert calibrator.quality()["raw"]["log_loss"] == before


def test_with_the_guard_off_nothing_is_held(random):
    calibrator = established(random, guard=False).partial_fit(*inverted(random))
    assert health(calibrator)["held"] == 0
    assert calibrator.predict([0.05])[0] > 0.5
