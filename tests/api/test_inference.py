import gzip
import json
import struct
import zlib

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from tests.api.model import Model, clicks
from tests.servers import RedisServer, Service

SCORES = np.linspace(0, 1, 500)
JSON_LENGTH = "Inference-Header-Content-Length"


def connect(service):
    return triton.InferenceServerClient(service.url.removeprefix("http://"))


@pytest.fixture
def client(service):
    with connect(service) as connected:
        yield connected


@pytest.fixture(scope="module")
def trained(service):
    """Version 1 knows the segment "fr", and version 2 "日本" too."""
    model = Model(service, "inference")
    model.observe(**clicks(3000), segments="fr")
    model.observe(scores=[0.05, 0.2], impressions=[9000, 9000], clicks=[20, 90], segments="日本")
    return model


def tensor(name, values, binary=True):
    described = triton.InferInput(name, list(values.shape), np_to_triton_dtype(values.dtype))
    return described.set_data_from_numpy(values, binary_data=binary)


def infer(client, name, scores=SCORES, **options):
    return client.infer(name, [tensor("score", scores)], **options)


def score(**changes):
    return {"name": "score", "shape": [2], "datatype": "FP64", "data": [0.1, 0.2]} | changes


def segment(**changes):
    return score(name="segment", datatype="BYTES", data=["fr", "de"]) | changes


def binary(described, size):
    return described | {"data": None, "parameters": {"binary_data_size": size}}


def post(model, **options):
    return model.http.post(f"/v2/models/{model.name}/infer", **options)


def error(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/json"
    assert response.json().keys() == {"error", "code"}
    return response.json()["error"]


def test_health_and_metadata(client, trained):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.get_server_metadata()["extensions"] == ["binary_tensor_data"]
    metadata = client.get_model_metadata(trained.name)
    assert metadata == client.get_model_metadata(trained.name, "1")
    assert metadata["versions"] == ["1", "2"]
    tensors = [(t["name"], t["datatype"]) for t in metadata["inputs"] + metadata["outputs"]]
    assert tensors == [("score", "FP64"), ("segment", "BYTES"), ("prediction", "FP64")]


def test_a_model_is_ready_when_it_can_predict(client, model):
    assert not client.is_model_ready(model.name)
    model.configure(score_type="real")
    assert not client.is_model_ready(model.name)
    model.observe(scores=[-3, 8], labels=[0, 1])
    assert client.is_model_ready(model.name)
    assert client.is_model_ready(model.name, "1")
    assert not client.is_model_ready(model.name, "2")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(500,), (500, 1), (1,), (0,)])
@pytest.mark.parametrize("binary_in", [True, False])
@pytest.mark.parametrize("binary_out", [True, False])
def test_predictions_are_the_predict_routes(client, trained, dtype, shape, binary_in, binary_out):
    scores = SCORES[: shape[0]].astype(dtype)
    result = client.infer(
        trained.name,
        [tensor("score", scores.reshape(shape), binary_in)],
        outputs=[triton.InferRequestedOutput("prediction", binary_data=binary_out)],
    )
    assert ("data" in result.get_output("prediction")) != binary_out
    assert result.as_numpy("prediction").shape == shape
    assert result.as_numpy("prediction").ravel().tolist() == trained.predict(scores.tolist())


@pytest.mark.parametrize("as_binary", [True, False])
@pytest.mark.parametrize("names", [["fr", "日本", "", "unseen"], ["日本"]])
def test_segments_choose_the_curve(client, trained, as_binary, names):
    inputs = [
        tensor("segment", np.array(names, dtype=object), as_binary),
        tensor("score", np.full(4, 0.1)),
    ]
    predictions = client.infer(trained.name, inputs).as_numpy("prediction").tolist()
    per_row = [name or None for name in names] * (4 // len(names))
    assert predictions == trained.predict([0.1] * 4, segments=per_row)
    assert predictions != trained.predict([0.1] * 4)


def test_a_version_and_a_request_id_come_back(client, trained):
    result = infer(client, trained.name, model_version="1", request_id="bid-7")
    assert result.get_response().items() >= {"id": "bid-7", "model_version": "1"}.items()
    assert result.as_numpy("prediction").tolist() == trained.predict(SCORES, version=1)
    assert infer(client, trained.name).get_response()["model_version"] == "2"


def test_json_data_may_be_nested_and_clients_may_add_fields(trained):
    body = {"inputs": [score(shape=[2, 1], data=[[0.1], [0.2]])], "model_name": "inference"}
    reply = post(trained, json=body | {"parameters": {"priority": 1}}).json()
    assert reply["outputs"][0]["data"] == trained.predict([0.1, 0.2])


@pytest.mark.parametrize("encoding", ["gzip", "deflate"])
def test_both_bodies_can_be_compressed(client, trained, encoding):
    options = {f"{way}_compression_algorithm": encoding for way in ("request", "response")}
    predictions = infer(client, trained.name, **options).as_numpy("prediction")
    assert predictions.tolist() == trained.predict(SCORES)

    body = {"inputs": [score(shape=[500], data=SCORES.tolist())]}
    for accepted, used in [(f"br, {encoding};q=0.5", encoding), (f"{encoding};q=0", None)]:
        response = post(trained, json=body, headers={"Accept-Encoding": accepted})
        assert response.headers.get("content-encoding") == used


def test_the_client_shows_what_went_wrong(client, trained):
    with pytest.raises(InferenceServerException, match=r"\[422\] score\[1\].*from 0 to 1, got 7"):
        infer(client, trained.name, np.array([0.5, 7]))
    with pytest.raises(InferenceServerException, match=r"score\[0\].*finite"):
        infer(client, trained.name, np.array([np.nan]))
    with pytest.raises(InferenceServerException, match=r"\[404\].*no model 'absent'"):
        infer(client, "absent")
    with pytest.raises(InferenceServerException, match=r"\[404\] version: 9 is not kept"):
        infer(client, trained.name, model_version="9")
    with pytest.raises(InferenceServerException, match=r"\[422\] version"):
        infer(client, trained.name, model_version="latest")
    with pytest.raises(InferenceServerException, match=r"\[404\] Not Found"):
        client.get_model_repository_index()
    with pytest.raises(InferenceServerException, match="classification is not supported"):
        infer(client, trained.name, outputs=[triton.InferRequestedOutput("prediction", True, 2)])


@pytest.mark.parametrize(
    ("inputs", "tail", "status", "words"),
    [
        ([score(name="x")], b"", 422, "'score' or 'segment'"),
        ([segment()], b"", 422, "one 'score' tensor"),
        ([score(), score()], b"", 422, "one 'score' tensor"),
        ([score(datatype="BYTES")], b"", 422, "FP64 or FP32"),
        ([score(shape=[1, 2])], b"", 422, "[n] or [n, 1]"),
        ([score(shape=[3])], b"", 422, "fits the shape [3]"),
        ([score(data="ab")], b"", 422, "must be a list"),
        ([score(data=None)], b"", 422, "either data or"),
        ([score(data=[0.1, "0.2"])], b"", 422, "score[1]"),
        ([score(shape=[2, 1], data=[[0.1], [0.2, 0.3]])], b"", 422, "score[1]"),
        ([score(), segment(data=["fr", 3.5])], b"", 422, "segment[1]"),
        ([score(), segment(shape=[1], data=[["a", "b"]])], b"", 422, "segment"),
        ([score(), segment(shape=[3], data=["a", "b", "c"])], b"", 422, "one for each score"),
        ([score()], b"extra", 400, "declare 0 bytes, but 5"),
        ([binary(score(), 16)], bytes(15), 400, "declare 16 bytes, but 15"),
        ([binary(score(), 8)], bytes(8), 400, "do not hold FP64 of shape [2]"),
        ([score(), binary(segment(), 6)], struct.pack("<I2s", 99, b"fr"), 400, "do not hold"),
        ([score(), binary(segment(), 9)], struct.pack("<IIc", 0, 1, b"\xff"), 422, "segment[1]"),
    ],
)
def test_a_bad_tensor_is_explained(trained, inputs, tail, status, words):
    text = json.dumps({"inputs": inputs}).encode()
    response = post(trained, content=text + tail, headers={JSON_LENGTH: str(len(text))})
    assert words in error(response, status)


@pytest.mark.parametrize(
    ("body", "headers", "status", "words"),
    [
        (b"{", {}, 400, "JSON"),
        (b"{}", {JSON_LENGTH: "3"}, 400, "at most 2"),
        (b"{}", {JSON_LENGTH: "-1"}, 400, JSON_LENGTH),
        (b"{}", {"Content-Encoding": "br"}, 415, "gzip, deflate"),
        (b"{}", {"Content-Encoding": "deflate"}, 400, "damaged"),
        (zlib.compress(b"{}")[:-2], {"Content-Encoding": "deflate"}, 400, "cut short"),
    ],
)
def test_a_bad_body_is_explained(trained, body, headers, status, words):
    assert words in error(post(trained, content=body, headers=headers), status)


def test_scopes_and_limits_are_the_predict_routes_and_the_store_is_not_needed(tmp_path):
    keys = {"api_keys": "owner,bidder:predict,logger:observe"}
    limits = {"max_rows": 500, "max_body_bytes": 20_000}
    with (
        RedisServer(tmp_path / "redis") as store,
        Service(tmp_path, redis_url=store.url, **keys, **limits) as service,
        connect(service) as client,
    ):
        model = Model(service, "ctr")
        assert client.is_server_live()
        assert client.is_server_ready()
        assert post(model).headers["WWW-Authenticate"] == "Bearer"
        service.http.headers["Authorization"] = "Bearer owner"
        model.observe(**clicks(100))
        with pytest.raises(InferenceServerException, match=r"\[403\].*predict scope"):
            infer(client, "ctr", headers={"Authorization": "Bearer logger"})

        bidder = {"Authorization": "Bearer bidder"}
        with pytest.raises(InferenceServerException, match=r"\[413\].*more than 500 rows"):
            infer(client, "ctr", np.zeros(501), headers=bidder)
        for encoding, pack in {
            "identity": bytes,
            "gzip": gzip.compress,
            "deflate": zlib.compress,
        }.items():
            response = post(
                model, content=pack(b" " * 20_001), headers={"Content-Encoding": encoding}
            )
            assert "20000 bytes" in error(response, 413).replace(",", "")

        expected = model.predict(SCORES)
        store.kill()
        assert infer(client, "ctr", headers=bidder).as_numpy("prediction").tolist() == expected
        assert client.get_model_metadata("ctr", headers=bidder)["versions"] == ["1"]
