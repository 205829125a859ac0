import asyncio
import threading

import httpx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from isocal import AsyncClient, Client
from isocal.client import InvalidRequestError, IsocalError, NotFoundError
from isocal.store.parts import FORMAT_2_BUNDLE, HELD_PARTS, curves_of, held_digests, read_bundle
from tests.bids import bids, requests
from tests.client.proxy import Proxy
from tests.servers import eventually

SCORES = [0.1, 0.2, 0.3, 0.4]
SEGMENTS = ["a", "b", None, "unseen"]


@pytest.fixture
def writer(service, model_name):
    with Client(service.url) as client:
        client.observe(
            model_name,
            [0.2, 0.2],
            impressions=[9000, 9000],
            clicks=[900, 3000],
            segments=["a", "b"],
            wait=True,
        )
        yield client


def test_a_live_curve_predicts_like_the_service_with_no_request(service, writer, model_name):
    with Proxy(service) as proxy, Client(proxy.url) as client:
        curve = client.live_curve(model_name, refresh_seconds=3600)
        for segments in (None, "b", "unseen", SEGMENTS):
            served = writer.predict(model_name, SCORES, segments=segments)
            assert_array_equal(curve(SCORES, segments), served)
        assert curve(0.2, "a") < curve(0.2) < curve(0.2, "b")
        assert len(proxy.exchanges) == 1
    assert "isocal-live-curve" not in [thread.name for thread in threading.enumerate()]


def test_it_refreshes_by_etag_and_outlasts_an_outage(service, writer, model_name):
    with Proxy(service) as proxy, Client(proxy.url) as client:
        curve = client.live_curve(model_name, refresh_seconds=0.01)
        before = curve(SCORES)
        eventually(lambda: len(proxy.exchanges) >= 3)
        assert proxy.statuses("GET")[:3] == [200, 304, 304]

        proxy.fault = lambda *_: 503
        assert eventually(lambda: curve.error).status == 503
        version = writer.observe(model_name, [0.2] * 500, [1] * 500, wait=True)["version"]
        assert_array_equal(curve(SCORES), before)

        proxy.fault = lambda *_: None
        eventually(lambda: curve.version == version and curve.error is None)
        assert_array_equal(curve(SCORES), writer.predict(model_name, SCORES))


def test_an_asyncio_live_curve_follows_the_service(service, writer, model_name):
    async def follow():
        async with AsyncClient(service.url) as client, asyncio.timeout(60):
            curve = await client.live_curve(model_name, refresh_seconds=0.01)
            receipt = await client.observe(model_name, [0.2] * 500, [1] * 500, wait=True)
            while curve.version != receipt["version"]:
                await asyncio.sleep(0.01)
        assert len(asyncio.all_tasks()) == 1
        return curve(SCORES, SEGMENTS)

    assert_array_equal(asyncio.run(follow()), writer.predict(model_name, SCORES, segments=SEGMENTS))


def test_an_unknown_model_fails_at_once(client, model_name):
    with pytest.raises(NotFoundError):
        client.live_curve(model_name)


class Recorder(Proxy):
    """Notes the size of each body. `alter` may change a request's headers, or its reply's body."""

    def __init__(self, service, *, alter_headers=dict, alter_body=bytes):
        super().__init__(service)
        self.sizes, self.alter_headers, self.alter_body = [], alter_headers, alter_body

    def answer(self, method, path, headers, body):
        response = super().answer(method, path, self.alter_headers(headers), body)
        if response.status_code != 200:
            return response
        self.sizes.append(len(response.content))
        return httpx.Response(
            200, headers=response.headers, content=self.alter_body(response.content)
        )


def test_it_takes_fields_and_gives_intervals(writer, model_name):
    writer.observe(model_name, **bids(2000), wait=True)
    curve = writer.live_curve(model_name, refresh_seconds=3600)
    scores, segments, fields = requests(50)
    given = {"segments": segments, "fields": fields}
    assert_array_equal(curve(scores, **given), writer.predict(model_name, scores, **given))
    assert_array_equal(
        curve.predict_interval(scores, **given, level=0.5),
        writer.predict_interval(model_name, scores, **given, level=0.5),
    )
    one = {"campaign": 101}
    assert curve(0.2, fields=one) == writer.predict(model_name, [0.2], fields=one)[0]
    assert curve([[0.2, np.nan]], "fr").shape == (1, 2)
    with pytest.raises(InvalidRequestError, match=r"fields.campaign\[1\]"):
        curve([0.1, 0.2], fields={"campaign": ["101", 0.5]})


def test_it_fetches_only_what_changed(service, writer, model_name):
    def observe(sites):
        batch = {"scores": [0.2] * len(sites), "labels": np.arange(len(sites)) % 5 == 0}
        return writer.observe(model_name, **batch, fields={"site": sites}, wait=True)["version"]

    observe([f"site-{number}" for number in range(20_000)])
    with Recorder(service) as proxy, Client(proxy.url) as client:
        curve = client.live_curve(model_name, refresh_seconds=0.01)
        for number in range(4):
            version = observe(sites := [f"new-{number}", "site-5"])
            eventually(lambda version=version: curve.version == version)
            served = writer.predict(model_name, [0.2] * 3, fields={"site": [*sites, "site-6"]})
            assert_array_equal(curve([0.2] * 3, fields={"site": [*sites, "site-6"]}), served)
    assert np.median(proxy.sizes[1:]) < proxy.sizes[0] / 20


def test_it_follows_a_pin_and_a_model_that_is_made_again(writer, model_name):
    def is_current():
        fields = {"site": ["x", "y", "z", None]}
        served = writer.predict(model_name, SCORES, segments=SEGMENTS, fields=fields)
        return np.array_equal(curve(SCORES, SEGMENTS, fields=fields), served)

    def observe(*sites):
        batch = {"impressions": [900] * 2, "clicks": [90, 400], "fields": {"site": list(sites)}}
        return writer.observe(model_name, [0.2] * 2, **batch, wait=True)["version"]

    curve = writer.live_curve(model_name, refresh_seconds=0.01)
    first = observe("y", "z")
    for change in (
        lambda: observe("x", "y"),
        lambda: writer.pin(model_name, first),
        lambda: (writer.delete(model_name), observe("z", "x")),
    ):
        change()
        eventually(is_current)


def test_a_damaged_reply_keeps_the_last_curve(service, writer, model_name):
    with Recorder(service) as proxy, Client(proxy.url) as client:
        curve = client.live_curve(model_name, refresh_seconds=0.01)
        before = curve(SCORES, SEGMENTS)
        proxy.alter_body = lambda body: body[:-9] + b"?" * 9
        version = writer.observe(model_name, [0.2] * 500, [1, 0] * 250, wait=True)["version"]
        assert "corrupt" in str(eventually(lambda: curve.error))
        assert_array_equal(curve(SCORES, SEGMENTS), before)
        proxy.alter_body = bytes
        eventually(lambda: curve.version == version)


def test_it_works_with_a_service_that_sends_only_json(service, writer, model_name):
    as_released = Recorder(service, alter_headers=lambda headers: headers | {"Accept": "*/*"})
    with as_released as proxy, Client(proxy.url) as client:
        curve = client.live_curve(model_name, refresh_seconds=3600)
        served = writer.predict(model_name, SCORES, segments=SEGMENTS)
        assert_array_equal(curve(SCORES, SEGMENTS), served)
        with pytest.raises(IsocalError, match="upgrade"):
            curve.predict_interval(SCORES)


def test_a_client_of_format_2_gets_parts_that_it_can_read(service, model_name):
    def fetch(held):
        headers = {"Accept": f"{FORMAT_2_BUNDLE}, application/json;q=0.5"}
        reply = service.http.get(
            f"/v1/models/{model_name}/curve", headers=headers | {HELD_PARTS: held_digests(held)}
        )
        assert reply.headers["Content-Type"] == FORMAT_2_BUNDLE
        return read_bundle(reply.content, held)[1], len(reply.content)

    with Client(service.url) as client:
        client.observe(model_name, **bids(3000, 0) | {"fields": {"ad": np.arange(3000) % 200}})
        client.observe(model_name, [], [], wait=True)
        served = client.predict(model_name, SCORES, fields={"ad": 7})
    parts, size = fetch({})
    for part in parts.values():
        assert part.blob[6] == 2
        assert len(part.blob) > sum(array.nbytes for array in part.record.values())
    curves = curves_of(parts)
    assert_array_equal(
        curves.predict(np.array(SCORES), *curves.columns(4, None, {"ad": 7})), served
    )
    assert fetch(parts)[1] < size / 10
