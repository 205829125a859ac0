"""Incidents, as the status, the logs and the runbook's alerts show them."""

import operator
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from prometheus_client.parser import text_string_to_metric_families

from isocal import Calibrator
from tests.api import pipelines
from tests.api.pipelines import as_json, impressions, true_rates

RUNBOOK = (Path(__file__).parents[2] / "docs/runbook.md").read_text()
ALERTS = re.findall(r"^\| `(isocal_model.*?)` \|", RUNBOOK.partition("The service itself")[0], re.M)
HOLDING, DISAGREEING, MOVED, WAITING, _, PINNED = ALERTS
COMPARISONS = {"==": operator.eq, ">": operator.gt, "<": operator.lt}
SCORES = impressions(0, 200)["scores"]
HEALTHY_MINUTES = 20


def firing(model):
    """The alerts whose conditions hold for the model. Each is comparisons joined by `or`."""
    families = text_string_to_metric_families(model.http.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]

    def holds(comparison):
        metric, label, sign, bound = re.fullmatch(r"(\w+)({.*})? (\S+) (\S+)", comparison).groups(
            ""
        )
        labels = dict(re.findall(r'(\w+)="(\w+)"', label), model=model.name)
        return any(
            COMPARISONS[sign](sample.value, float(bound))
            for sample in samples
            if (sample.name, sample.labels) == (metric, labels)
        )

    return {alert for alert in ALERTS if any(map(holds, alert.split(" or ")))}


def play(model, first, minutes, fault=lambda columns: columns):
    for minute in range(first, first + minutes):
        model.observe(
            **as_json(fault(impressions(minute, 5000))), wait=minute == first + minutes - 1
        )
    return first + minutes


def over_true(model):
    return np.sum(model.predict(SCORES)) / true_rates(SCORES).sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "isotonic"])
@pytest.mark.parametrize(
    ("fault", "minutes"),
    [
        (pipelines.no_clicks, 10),
        (pipelines.only_clicks, 10),
        (pipelines.bots, 5),
        (pipelines.inverted, 3),
    ],
)
def test_an_incident_meets_the_alerts(service, model, method, fault, minutes):
    model.configure(method=method)
    minute = play(model, 0, HEALTHY_MINUTES)
    assert firing(model) == set()

    minute = play(model, minute, minutes, fault)
    assert DISAGREEING in firing(model)
    if method != "auto":
        assert model.status()["health"]["state"] == "ok"
        return
    assert firing(model) == {HOLDING, DISAGREEING}
    assert 0.85 < over_true(model) < 1.15
    listed = model.http.get("/v1/models", params={"limit": 1000}).json()["models"]
    assert model.status() in listed

    play(model, minute, 15)
    assert firing(model) == set()
    assert 0.85 < over_true(model) < 1.15
    changes = [e for e in service.log_entries if e.get("model") == model.name and "state" in e]
    assert [(e["state"], e["level"]) for e in changes] == [("holding", "warning"), ("ok", "info")]


@pytest.mark.slow
def test_a_stalled_click_feed_and_a_pin_meet_their_alerts(model):
    for minute, batch in enumerate(pipelines.late_clicks([3000] * 60)):
        rows = slice(3000 if minute >= 45 else None)
        model.observe(**{name: column[rows] for name, column in batch.items()}, wait=minute == 59)
    assert WAITING in firing(model)
    model.ok("PUT", "/pin", json={"version": 1})
    assert PINNED in firing(model)


def test_held_data_are_accepted_once_for_a_key_and_as_the_calibrator_does(model):
    def send(minutes, fault=lambda columns: columns):
        for minute in minutes:
            calibrator.partial_fit(**(batch := as_json(fault(impressions(minute, 3000)))))
            model.observe(**batch)

    calibrator, key = Calibrator(), {"Idempotency-Key": "it was real"}
    send(range(15))
    send(range(15, 18), pipelines.bots)
    assert model.status()["health"] == calibrator.status()["health"]
    assert model.status()["health"]["held"] == 9000

    status = model.ok("POST", "/held/accept", headers=key)
    assert (status["health"]["state"], status["health"]["held"]) == ("ok", 0)
    assert status["observations"] == 18 * 3000
    assert_allclose(model.predict(SCORES), calibrator.accept().predict(SCORES), rtol=1e-9)
    assert MOVED in firing(model)
    assert model.ok("POST", "/held/accept", headers=key)["version"] == status["version"]


def test_a_model_with_no_data_is_healthy_and_has_nothing_to_accept(model):
    status = model.configure()
    assert status["health"]["state"] == "ok"
    assert model.ok("POST", "/held/accept") == status


def test_segments_that_look_alike_are_pointed_out(model):
    model.observe(scores=[0.1] * 3, labels=[0] * 3, segments=["FR", "fr ", "de"])
    (warning,) = model.status()["warnings"]
    assert "'FR', 'fr '" in warning
