"""Accepting one hold, forgetting a field, inheriting and retracting, beside `Calibrator`."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from isocal import Calibrator
from isocal.calibration.inputs.observations import Observations
from isocal.formats.binary import BINARY_COLUMNS, write_columns
from isocal.store.keys import model_key
from tests.api.model import Model, clicks, problem
from tests.api.pipelines import as_json, impressions, late_clicks, two_holds
from tests.servers import RedisServer, Service

SCORES = np.geomspace(0.003, 0.2, 6)
ASKED = {"segments": ["fr", "de"] * 3, "fields": {"campaign": ["c1", "c2", "c3"] * 2}}
KEY = {"Idempotency-Key": "once"}


def feed(model, calibrator, batches):
    *first, last = batches
    for batch in (*first, last):
        model.observe(**batch, wait=batch is last)
        calibrator.partial_fit(**batch)
    return calibrator


def assert_agree(model, calibrator):
    assert_allclose(model.predict(SCORES, **ASKED), calibrator.predict(SCORES, **ASKED), rtol=1e-9)
    status, own = model.status(), calibrator.status()
    for name in ("health", "field_values"):
        assert status[name] == own[name]
    assert status["delay"] == pytest.approx(own["delay"])


@pytest.fixture
def heir(service, model_name):
    return Model(service, f"{model_name}-heir")


def test_one_hold_is_accepted_and_the_other_stays(service, model):
    calibrator = feed(model, Calibrator(), two_holds())
    value = {"field": "campaign", "value": "small"}
    health = model.status()["health"]
    assert (health["segments"], health["values"]) == (["it"], [value])

    health = model.ok("POST", "/held/accept", json={"segment": "fr"})["health"]
    assert (health["segments"], health["values"]) == (["it"], [value])
    calibrator.accept("fr")
    health = model.ok("POST", "/held/accept", json={"segment": "it"}, headers=KEY)["health"]
    assert (health["state"], health["segments"], health["values"]) == ("holding", [], [value])
    assert_agree(model, calibrator.accept("it"))
    assert "other data" in problem(
        model.request("POST", "/held/accept", json=value, headers=KEY), 422
    )

    health = model.ok("POST", "/held/accept", json=value)["health"]
    assert (health["state"], health["held"], health["values"]) == ("ok", 0, [])
    assert_agree(model, calibrator.accept(**value))
    logged = [e for e in service.log_entries if e.get("model") == model.name and "state" in e]
    assert [(e["segments"], e["values"]) for e in logged[-2:]] == [([], [value]), ([], [])]


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"segment": ""}, "segment"),
        ({"segment": ["fr"]}, "segment"),
        ({"segments": "fr"}, "unknown field"),
        ({"field": "campaign"}, "value"),
        ({"value": "c1"}, "field"),
        ({"field": "", "value": "c1"}, "field"),
        ({"field": "campaign", "value": ""}, "value"),
        ({"field": "campaign", "value": 0.5}, "campaign"),
        ({"segment": "fr", "field": "campaign", "value": "c1"}, "not both"),
    ],
)
def test_a_bad_acceptance_is_named_and_changes_nothing(model, body, named):
    model.observe(**clicks(10))
    assert named in problem(model.request("POST", "/held/accept", json=body), 422)
    assert model.status()["version"] == 1


def test_a_field_is_forgotten_once_for_a_key(model):
    batches = [as_json(impressions(minute, 5000, has_fields=True)) for minute in range(4)]
    calibrator = feed(model, Calibrator(), batches[:3])
    assert model.predict(SCORES, fields=ASKED["fields"]) != model.predict(SCORES)
    for _ in range(2):
        model.ok("DELETE", "/fields?field=campaign", headers=KEY)
    assert model.predict(SCORES, fields=ASKED["fields"]) == model.predict(SCORES)
    assert_agree(model, calibrator.delete_field("campaign"))
    gone = model.request("DELETE", "/fields?field=campaign")
    assert ("'campaign'" in problem(gone, 404), gone.json()["code"]) == (True, "unknown_field")

    feed(model, calibrator, batches[3:])
    model.ok("DELETE", "/fields?field=campaign", headers=KEY)
    assert model.status()["field_values"] == {"campaign": 3}
    assert_agree(model, calibrator)


def test_a_field_to_forget_must_be_named_and_known(model):
    assert "no model" in problem(model.request("DELETE", "/fields?field=site"), 404)
    model.configure()
    assert "'site'" in problem(model.request("DELETE", "/fields?field=site"), 404)
    for query in ("", "?field="):
        assert "field" in problem(model.request("DELETE", f"/fields{query}"), 422)
    assert model.status()["version"] == 0


def test_a_field_that_is_only_in_a_waiting_batch_is_forgotten(tmp_path):
    with RedisServer(tmp_path / "redis") as redis, Service(tmp_path, redis_url=redis.url) as own:
        model = Model(own, "m")
        model.observe(**clicks(10))
        redis.client.set(model_key("m", "lease"), "another replica", px=1000)
        model.observe(**clicks(10), fields={"site": "a"}, wait=False)
        model.ok("DELETE", "/fields?field=site")
        status = model.status()
        assert (status["pending_batches"], status["field_values"]) == (0, {})


def test_an_heir_has_the_config_and_delays_but_not_the_curve(model, heir):
    batches = list(late_clicks([2000] * 36, has_fields=True))
    model.configure(label_window=7200)
    old = feed(model, Calibrator(label_window=7200), batches[:30])

    status = heir.ok("POST", "/inherit", json={"from": model.name})
    assert (status["config"], status["observations"]) == (model.status()["config"], 0)
    assert_allclose(heir.predict(SCORES, **ASKED), SCORES)
    new = feed(heir, Calibrator().inherit(old), batches[30:31])
    assert heir.status()["delay"]["median_seconds"] == pytest.approx(
        model.status()["delay"]["median_seconds"], rel=0.1
    )
    assert_agree(heir, feed(heir, new, batches[31:]))


def test_a_repeated_inheritance_changes_nothing_unless_it_was_rewound(model, heir):
    def inherit():
        return heir.ok("POST", "/inherit", json={"from": model.name}, headers=KEY)

    model.configure(half_life=600)
    heir.observe(**clicks(100))
    kept = heir.ok("POST", "/checkpoints")
    assert inherit()["config"]["half_life"] == 600
    heir.ok("POST", "/rewind", json=kept)
    assert heir.status()["config"]["half_life"] is None
    assert inherit()["config"]["half_life"] == 600

    status = heir.configure(half_life=60)
    model.ok("DELETE")
    assert inherit() == status
    reused = heir.request("POST", "/inherit", json={"from": "another"}, headers=KEY)
    assert "other data" in problem(reused, 422)


def test_an_heir_whose_scores_are_no_probabilities_has_no_curve_until_it_has_data(model, heir):
    model.configure(score_type="real")
    model.observe(**clicks(100))
    heir.ok("POST", "/inherit", json={"from": model.name})
    assert "no data" in problem(heir.request("POST", "/predict", json={"scores": [1]}), 409)
    assert heir.ok("GET", "/quality")["raw"]["weight"] == 0
    heir.observe(**clicks(100))
    assert 0 < heir.predict([0.1])[0] < 1


def test_an_inheritance_that_cannot_be_is_explained_and_changes_nothing(model, heir):
    def refusal(body, status):
        return problem(heir.request("POST", "/inherit", json=body), status)

    assert refusal({"from": model.name}, 404) == f"from: there is no model {model.name!r}"
    assert "itself" in refusal({"from": heir.name}, 422)
    for body in ({}, {"from": "a/b"}, {"from": 1}):
        assert "from" in refusal(body, 422)
    problem(heir.request("GET"), 404)

    model.configure(score_type="logit")
    heir.observe(**clicks(10))
    before = heir.status()
    assert "score_type cannot change" in refusal({"from": model.name}, 409)
    assert heir.status() == before


def test_values_whose_clicks_are_slower_report_delays_of_their_own(model):
    medians = {"c1": 60, "c2": 600, "c3": 60}
    batches = late_clicks([4000] * 60, has_fields=True, medians=medians)
    calibrator = feed(model, Calibrator(), batches)
    report = model.ok("GET", "/fields?field=campaign")["fields"][0]["values"]
    delays = {value["value"]: value["delay"] for value in report}
    assert delays["c2"]["median_seconds"] > 4 * delays["c1"]["median_seconds"]
    for value in calibrator.fields("campaign")["fields"][0]["values"]:
        assert delays[value["value"]] == pytest.approx(value["delay"])


@pytest.mark.parametrize("kind", ["json", "binary", "csv", "parquet"])
def test_retractions_in_any_form_take_their_clicks_back(model, kind):
    shown = pd.DataFrame(impressions(0, 20_000, has_fields=True))
    taken = shown[shown.labels][::2]
    log = taken.drop(columns="labels").assign(impressions=0, clicks=-1)
    retractions = as_json({name: log[name].to_numpy() for name in log})
    first = as_json({name: shown[name].to_numpy() for name in shown})
    calibrator = feed(model, Calibrator(), [first])
    before = np.sum(model.predict(shown.scores))

    media_type, body = {
        "json": ("application/json", json.dumps(retractions)),
        "binary": (BINARY_COLUMNS, write_columns(Observations.from_columns(**retractions))),
        "csv": ("text/csv", log.to_csv(index=False)),
        "parquet": ("application/vnd.apache.parquet", log.to_parquet(index=False)),
    }[kind]
    query = {"wait": True} | ({"field_column": "campaign"} if kind in ("csv", "parquet") else {})
    headers = {"Content-Type": media_type}
    model.ok("POST", "/observations", params=query, content=body, headers=headers)
    assert_agree(model, calibrator.partial_fit(**retractions))
    assert np.sum(model.predict(shown.scores)) == pytest.approx(before / 2, rel=0.1)
    assert model.status()["observations"] == len(shown)
