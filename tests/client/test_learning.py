"""The calls that change what a model has learned, and retractions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isocal import Calibrator
from isocal.client import IsocalError
from tests.api.pipelines import START, late_clicks, two_holds

SCORES = np.geomspace(0.003, 0.2, 6)


def test_holds_are_accepted_one_at_a_time(client, model_name):
    for batch in two_holds():
        client.observe(model_name, **batch)
    health = client.accept(model_name, field="campaign", value="small")["health"]
    assert (health["segments"], health["values"]) == (["it"], [])
    with pytest.raises(IsocalError, match="go together"):
        client.accept(model_name, field="campaign")
    assert client.accept(model_name, np.int64(7))["health"]["segments"] == ["it"]
    assert client.accept(model_name, "it")["health"]["state"] == "ok"


def test_an_heir_and_a_forgotten_field_equal_the_calibrators(client, model_name):
    old, heir = Calibrator(half_life=9000), f"{model_name}-heir"
    client.configure(model_name, half_life=9000)
    *batches, last = late_clicks([1000] * 15, has_fields=True)
    for batch in batches:
        client.observe(model_name, **batch)
        old.partial_fit(**batch)
    assert client.inherit(heir, model_name)["config"]["half_life"] == 9000
    client.observe(heir, **last)
    assert client.delete_field(heir, "campaign") is None
    new = Calibrator().inherit(old).partial_fit(**last).delete_field("campaign")
    asked = {"segments": "fr", "fields": {"campaign": "c1"}}
    assert_allclose(client.predict(heir, SCORES, **asked), new.predict(SCORES, **asked), rtol=1e-9)
    with pytest.raises(IsocalError, match="no data for 'campaign'"):
        client.delete_field(heir, "campaign")


def test_a_retraction_takes_its_click_back(client, model_name):
    client.configure(model_name, method="isotonic", binning="exact")
    shown = {"timestamps": START, "fields": {"campaign": "c1"}}
    client.observe(model_name, [0.5], impressions=[10], clicks=[4], **shown)
    client.observe(model_name, [0.5], impressions=[0], clicks=[-1], **shown, wait=True)
    assert client.predict(model_name, [0.5]) == pytest.approx([0.3])
    assert client.status(model_name)["observations"] == 10
    assert client.fields(model_name)["fields"][0]["values"][0]["clicks"] == 3
