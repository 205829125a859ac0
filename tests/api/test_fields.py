"""Predicting with fields, and with intervals."""

import numpy as np
import pytest
import tritonclient.http as triton
from numpy.testing import assert_allclose, assert_array_equal

from isocal import Calibrator, Client
from tests.api.model import Model, problem
from tests.api.test_inference import tensor
from tests.bids import VALUES, bids, requests

NAME = "with-fields"


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture(scope="module")
def calibrator(client):
    """One that has had the same batches as the model."""
    calibrator = Calibrator()
    for seed in range(6):
        batch = bids(1000, seed) | {"timestamps": 1.7e9 + 60 * seed}
        client.observe(NAME, **batch, wait=seed % 3 == 2)
        calibrator.partial_fit(**batch)
    return calibrator


@pytest.fixture
def model(service, calibrator):
    return Model(service, NAME)


@pytest.mark.parametrize("rows", [20, 1000])
def test_the_service_equals_the_calibrator(client, calibrator, rows):
    scores, segments, fields = requests(rows)
    for given in ({"segments": segments, "fields": fields}, {"fields": fields}, {}):
        served = client.predict(NAME, scores, **given)
        assert_allclose(served, calibrator.predict(scores, **given), rtol=1e-9)
        bounds = client.predict_interval(NAME, scores, **given, level=0.8)
        assert_allclose(bounds, calibrator.predict_interval(scores, **given, level=0.8), rtol=1e-9)


@pytest.mark.parametrize("spelling", [101, 101.0, "101.0", [101, "101"], [[101], [101]]])
def test_a_value_is_found_however_it_is_spelt(model, spelling):
    known = model.predict([0.1, 0.2], fields={"campaign": ["101", "101"]})
    assert known != model.predict([0.1, 0.2])
    assert model.predict([0.1, 0.2], fields={"campaign": spelling, "stranger": "x"}) == known


@pytest.mark.parametrize("fields", [None, {}, {"campaign": None}, {"campaign": ""}, {"other": 1}])
def test_with_no_known_value_the_curve_is_the_overall_one(model, fields):
    assert model.predict([0.1], fields=fields) == model.predict([0.1])
    assert model.predict([], fields=fields) == []


def test_a_new_value_has_a_wider_interval_than_a_known_one(model):
    body = {"scores": [0.1, 0.1], "fields": {"campaign": ["101", "new"]}, "interval": 0.9}
    reply = model.ok("POST", "/predict", json=body)
    lower, middle, upper = (np.array(reply[key]) for key in ("lower", "predictions", "upper"))
    assert ((lower < middle) & (middle < upper)).all()
    assert upper[1] / lower[1] > upper[0] / lower[0]


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        ({"fields": ["campaign"]}, "fields"),
        ({"fields": {"": "a"}}, "fields"),
        ({"fields": {str(number): "a" for number in range(33)}}, "at most 32"),
        ({"fields": {"campaign": ["101"]}}, "fields.campaign"),
        ({"fields": {"campaign": ["101", 0.5]}}, "fields.campaign[1]"),
        ({"fields": {"campaign": ["101", {}]}}, "fields.campaign[1]"),
        ({"fields": {"campaign": ["101", "x" * 513]}}, "fields.campaign[1]"),
        ({"fields": {"stranger": ["a", 0.5]}}, "fields.stranger[1]"),
        ({"segments": ["fr", ""]}, "segments[1]"),
        *(({"interval": level}, "interval") for level in (0, 1, 90, True, "0.9")),
    ],
)
def test_bad_input_is_named(model, extra, named):
    response = model.request("POST", "/predict", json={"scores": [0.1, 0.2]} | extra)
    assert named in problem(response, 422)


@pytest.mark.parametrize("fields", ["ios", "[1]", '{"campaign": 0.5}'])
def test_bad_fields_for_a_curve_are_named(model, fields):
    assert "fields" in problem(model.request("GET", "/curve", params={"fields": fields}), 422)


@pytest.mark.parametrize("as_binary", [False, True])
def test_the_open_inference_protocol_takes_fields(service, client, calibrator, as_binary):
    campaign, is_new, device = VALUES
    scores, ids, devices = np.array([0.1, 0.2, 0.3]), [101, 102, 5], ["ios", "", "android"]
    inputs = [
        tensor("score", scores, as_binary),
        tensor(campaign, np.array(ids), as_binary),
        tensor(is_new, np.array([True]), as_binary),
        tensor(f"fields.{device}", np.array(devices, object), as_binary),
    ]
    with triton.InferenceServerClient(service.url.removeprefix("http://")) as caller:
        listed = {each["name"] for each in caller.get_model_metadata(NAME)["inputs"]}
        result = caller.infer(NAME, inputs, parameters={"interval": 0.9})
    assert listed == {"segment", *(each.name() for each in inputs)}
    fields = {campaign: ids, is_new: True, device: devices}
    assert_array_equal(result.as_numpy("prediction"), client.predict(NAME, scores, fields=fields))
    bounds = [result.as_numpy("lower"), result.as_numpy("upper")]
    assert_array_equal(bounds, client.predict_interval(NAME, scores, fields=fields))
