import inspect
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

from isocal import Client, IsocalError
from isocal.client import InvalidRequestError, NotFoundError
from tests.client.proxy import Proxy
from tests.servers import Service

rng = np.random.default_rng(0)
SCORES = rng.random(1000)
LABELS = rng.random(1000) < SCORES**2
EXPECTED = IsotonicRegression(out_of_bounds="clip").fit(SCORES, LABELS).predict(SCORES)
EXACT = {"method": "isotonic", "binning": "exact"}


@pytest.mark.parametrize(
    "column",
    [np.ndarray.tolist, lambda a: np.repeat(a, 2)[::2], lambda a: pd.Series(a, range(5, 1005))],
    ids=["list", "strided array", "pandas"],
)
def test_observed_columns_give_scikit_learns_predictions(client, model_name, column):
    client.configure(model_name, **EXACT)
    receipt = client.observe(model_name, column(SCORES), column(LABELS), wait=True)
    assert receipt == {"accepted": 1000, "duplicate": False, "version": 1}
    assert_allclose(client.predict(model_name, column(SCORES)), EXPECTED, atol=1e-9)
    assert_allclose(client.curve(model_name)(column(SCORES)), EXPECTED, atol=1e-9)


def test_a_data_frames_optional_columns_arrive(client, model_name):
    frame = pd.DataFrame(
        {
            "impressions": pd.array([100, 50, 50], "Int64"),
            "clicks": [10, 5, 5],
            "timestamps": pd.date_range("2024-03-14", periods=3, tz="Europe/Paris"),
            "segments": pd.Categorical(["FR", None, "DE"]),
            "weights": np.ones(3, np.float32),
        }
    )
    client.configure(model_name, **EXACT)
    client.observe(model_name, [0.5] * 3, **frame, negative_sampling_rate=0.5, wait=True)
    status = client.status(model_name)
    assert (status["observations"], status["segments"]) == (200, 2)
    assert client.predict(model_name, [0.5]) == pytest.approx(20 / 380)


def test_large_calls_are_split_and_put_together_again(connect, service, model_name):
    with Proxy(service) as proxy:
        client = connect(proxy.url)
        client.configure(model_name, **EXACT)
        assert client.observe(model_name, SCORES, LABELS, wait=True, batch_size=300)["version"]
        assert proxy.statuses("POST") == [202, 202, 202, 200]
        predictions = client.predict(model_name, SCORES, segments=["new"] * 1000, batch_size=400)
        assert len(proxy.statuses("POST")) == 7
    assert_allclose(predictions, EXPECTED, atol=1e-9)


def test_a_bad_row_in_a_late_batch_sends_nothing(client, model_name):
    client.configure(model_name)
    with pytest.raises(InvalidRequestError, match=r"1\.5") as caught:
        client.observe(model_name, [0.1] * 9 + [1.5], [0] * 10, batch_size=3)
    assert (caught.value.field, caught.value.row) == ("scores", 9)
    assert client.status(model_name)["observations"] == 0


def test_errors_carry_the_services_detail(client, service, model_name):
    with pytest.raises(NotFoundError) as caught:
        client.status(model_name)
    assert str(caught.value) == service.http.get(f"/v1/models/{model_name}").json()["detail"]
    client.configure(model_name)
    with pytest.raises(InvalidRequestError) as caught:
        client.predict(model_name, [0.1, 0.2, 0.3, 7], batch_size=2)
    assert (caught.value.status, caught.value.field, caught.value.row) == (422, "scores", 3)
    with pytest.raises(InvalidRequestError, match="colour"):
        client.configure(model_name, colour="red")
    with pytest.raises(InvalidRequestError, match="nan"):
        client.predict(model_name, [np.nan])


@pytest.mark.parametrize("name", ["", "..", "other/pin", "a b", "a?b", "a#b"])
def test_a_bad_name_never_reaches_another_route(client, name):
    with pytest.raises(InvalidRequestError, match="name"):
        client.delete(name)


def test_a_models_life(client, model_name):
    client.configure(model_name, **EXACT)
    assert client.predict(model_name, []).size == 0
    client.observe(model_name, [0.5], [0], wait=True)
    client.observe(model_name, [0.5], [1], wait=True)
    assert client.predict(model_name, [0.5], version=1) == [0]
    client.pin(model_name, 1)
    assert client.versions(model_name)["pinned_version"] == 1
    assert json.loads(client.export(model_name))["y"] == [0]
    client.release(model_name)
    assert client.predict(model_name, [0.5]) == [0.5]
    assert client.curve(model_name, version=1)([0.5]) == [0]
    assert client.partition(model_name)["blocks"][0]["weight"] == 2
    assert client.quality(model_name)["raw"]["brier"] == pytest.approx(0.25)
    client.delete(model_name)
    assert model_name not in [status["name"] for status in client.models()]


@pytest.fixture(scope="module")
def strict_service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("strict"), api_keys="secret", max_rows=300) as running:
        yield running


def test_the_address_and_key_come_from_the_environment(connect, strict_service, monkeypatch):
    monkeypatch.setenv("ISOCAL_URL", strict_service.url)
    monkeypatch.setenv("ISOCAL_API_KEY", "secret")
    names = [f"paged-{number:03}" for number in range(101)]
    client = connect()
    for name in names:
        client.configure(name)
    assert [s["name"] for s in client.models() if s["name"].startswith("paged")] == names
    with pytest.raises(IsocalError) as caught:
        connect(api_key="wrong").models()
    assert caught.value.status == 401


def test_batches_shrink_to_the_services_limit(connect, strict_service, model_name):
    client = connect(strict_service.url, api_key="secret")
    client.configure(model_name, **EXACT)
    for duplicate in (False, True):
        receipt = client.observe(model_name, SCORES, LABELS, wait=True, idempotency_key="monday")
        assert (receipt["accepted"], receipt["duplicate"]) == (1000, duplicate)
    assert client.status(model_name)["observations"] == 1000
    assert_allclose(client.predict(model_name, SCORES), EXPECTED, atol=1e-9)


def test_loopback_is_not_sent_through_a_proxy(connect, service, monkeypatch):
    with Proxy(service, lambda method, number: 403) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        connect(service.url).models()
    assert proxy.exchanges == []


def test_methods_show_their_own_help():
    assert list(inspect.signature(Client.pin).parameters) == ["self", "model", "version"]
    assert "release" in Client.pin.__doc__


def test_a_service_that_refuses_binary_columns_gets_json(service, model_name):
    def refuse_the_first(method, number):
        return 415 if (method, number) == ("POST", 0) else None

    with Proxy(service, refuse_the_first) as proxy, Client(proxy.url) as client:
        receipt = client.observe(model_name, [0.1] * 3, [0, 1, 0], segments=7, batch_size=2)
        assert receipt == {"accepted": 3, "duplicate": False}
        assert proxy.statuses("POST") == [415, 202, 202]
