import pytest
from numpy.testing import assert_allclose

from isocal.store.keys import model_key
from tests.api.model import Model, clicks, problem
from tests.servers import Service

SCORES = [0.01, 0.1, 0.3]


def names(model, **wanted):
    listed = model.ok("GET", "/segments")["segments"]
    return [each["name"] for each in listed if wanted.items() <= each.items()]


def test_a_deleted_segment_is_as_unseen_until_a_rewind_brings_it_back(model):
    odd = "a/b ..\n東京"
    model.observe(**clicks(3000), segments="fr")
    model.observe(**clicks(3000, 1), segments=odd)
    kept, own = model.ok("POST", "/checkpoints"), model.predict(SCORES, segments=odd)
    assert own != model.predict(SCORES, segments="unseen")

    request = {"params": {"segment": odd}, "headers": {"Idempotency-Key": "k"}}
    for _ in range(2):
        assert model.request("DELETE", "/segments", **request).status_code == 204
    assert model.predict(SCORES, segments=odd) == model.predict(SCORES, segments="unseen")
    assert (names(model), model.status()["segments"]) == (["fr"], 1)
    assert list(model.ok("GET", "/quality")["segments"]) == ["fr"]
    assert "no data" in problem(model.request("DELETE", "/segments", params={"segment": odd}), 404)

    model.ok("POST", "/rewind", json=kept)
    assert (names(model), model.status()["segments"]) == ([odd, "fr"], 2)
    assert_allclose(model.predict(SCORES, segments=odd), own, rtol=1e-12)


@pytest.mark.slow
def test_in_a_full_model_unused_segments_make_room_stalest_first(tmp_path):
    def send(*segments):
        rows = clicks(len(segments)) | {"segments": segments}
        return model.request("POST", "/observations?wait=true", json=rows)

    with Service(tmp_path, max_segments=4) as service:
        model = Model(service, "m")
        send(*"abcd")
        assert send("e").json()["code"] == "too_many_segments"

        # As if their last batches had come in 1970.
        service.redis().zadd(model_key("m", "segments"), {"a": 1, "b": 3, "c": 2})
        assert names(model, expired=True) == list("abc")
        assert send(*"aefg").json()["code"] == "too_many_segments"
        assert names(model) == list("abcd")

        assert send("a", "e").status_code == 200
        assert names(model) == sorted(model.ok("GET", "/quality")["segments"]) == list("abde")
        assert (names(model, expired=True), model.status()["segments"]) == (["b"], 4)
