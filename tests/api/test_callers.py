"""Callers that are not Python, and what they put on the wire."""

import http.client
import json
import re
import socket
import subprocess
from pathlib import Path

import pytest

from tests.api.model import EXACT
from tests.faults.processes import system_binary

CALLERS = Path(__file__).with_name("callers")
OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"


@pytest.mark.parametrize(
    ("needed", "runner", "program"),
    [("javac", "java", "Caller.java"), ("node", "node", "caller.mjs"), ("curl", "sh", "caller.sh")],
)
def test_a_client_with_its_defaults_configures_observes_and_predicts(
    service, model, needed, runner, program
):
    system_binary(needed)
    bodies = [EXACT, {"scores": [0.1] * 4000, "labels": [0, 0, 0, 1] * 1000}, {"scores": [0.1]}]
    command = [runner, CALLERS / program, service.url + model.path, *map(json.dumps, bodies)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    _, observed, predicted = map(json.loads, output.splitlines())
    assert (observed.get("accepted"), predicted.get("predictions")) == (4000, [0.25]), output


@pytest.fixture
def connection(service):
    with socket.create_connection(("127.0.0.1", service.settings["port"]), timeout=60) as caller:
        caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield caller


def predict(model, score, headers):
    body = b'{"scores": [%g]}' % score
    start = b"POST %s/predict HTTP/1.1\r\nHost: localhost\r\n" % model.path.encode()
    return start + headers + b"Content-Length: %d\r\n\r\n" % len(body), body


def predictions(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return json.load(response)["predictions"]


@pytest.mark.parametrize("offer", [OFFER, b"Connection: upgrade\r\nUpgrade: websocket\r\n"])
def test_an_offer_to_upgrade_is_declined_however_the_request_is_split(model, connection, offer):
    model.configure()
    request = b"".join(predict(model, 0.5, offer))
    for piece in (len(request), 7, 1):
        for start in range(0, len(request), piece):
            connection.sendall(request[start : start + piece])
        assert predictions(connection) == [0.5]


def test_a_caller_that_offers_to_upgrade_can_wait_to_continue(model, connection):
    model.configure()
    head, body = predict(model, 0.5, OFFER + b"Expect: 100-continue\r\n")
    connection.sendall(head)
    assert connection.recv(1024).startswith(b"HTTP/1.1 100")
    connection.sendall(body)
    assert predictions(connection) == [0.5]


def test_pipelined_offers_are_each_answered_once_and_in_order(model, connection):
    model.configure()
    requests = [(0.25, OFFER), (0.5, b""), (0.75, OFFER + b"Connection: close\r\n")]
    connection.sendall(b"".join(b"".join(predict(model, *request)) for request in requests))
    replies = connection.makefile("rb").read()
    answers = re.findall(rb'"predictions":\[(.*?)\]', replies)
    assert list(map(float, answers)) == pytest.approx([0.25, 0.5, 0.75])


@pytest.mark.parametrize("headers", [b"", OFFER])
def test_connect_is_refused(connection, headers):
    connection.sendall(b"CONNECT localhost:1 HTTP/1.1\r\nHost: localhost\r\n" + headers + b"\r\n")
    assert connection.recv(1024).startswith(b"HTTP/1.1 400")


def test_the_inference_protocols_root_may_end_in_a_slash(service):
    assert service.http.get("/v2/").json() == service.http.get("/v2").raise_for_status().json()
