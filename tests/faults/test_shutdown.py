"""SIGTERM and Ctrl-C."""

import http.client
import json
import os
import signal
import socket
from contextlib import suppress

import psutil
import pytest

from isocal.store.keys import model_key
from tests.faults.processes import refit_workers, wait_until_gone
from tests.servers import RedisServer, Service, eventually

BODY = b"score,label\n0.1,0\n0.2,1\n"  # A file needs a pool, and waiting for its curve another.
HEAD = (
    b"POST /v1/models/m/observations?wait=true HTTP/1.1\r\nHost: localhost\r\n"
    b"Content-Type: text/csv\r\nContent-Length: %d\r\nExpect: 100-continue\r\n\r\n" % len(BODY)
)


def refuses_connections(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) != 0


def members(group):
    """A process group, which has the processes that were started after the signal too."""
    for process in psutil.process_iter():
        with suppress(ProcessLookupError, PermissionError):
            if os.getpgid(process.pid) == group:
                yield process


@pytest.mark.parametrize(
    ("send", "number", "workers"),
    [
        (os.kill, signal.SIGTERM, 1),
        (os.killpg, signal.SIGINT, 1),
        (os.killpg, signal.SIGTERM, 2),
        (os.killpg, signal.SIGINT, 2),
    ],
)
def test_a_request_in_flight_is_finished_and_nothing_is_left(tmp_path, send, number, workers):
    temporary = tmp_path / "tmp"
    temporary.mkdir()
    options = {"own_group": True, "variables": {"TMPDIR": str(temporary)}}
    with Service(tmp_path, workers=workers, refit_workers=1, **options) as service:
        eventually(lambda: len(refit_workers(service)) == workers, 60)
        address = ("127.0.0.1", service.settings["port"])
        with socket.create_connection(address, timeout=60) as caller:
            caller.sendall(HEAD)
            assert caller.recv(1024).startswith(b"HTTP/1.1 100")
            children = service.children()
            assert list(temporary.iterdir())

            send(service.process.pid, number)
            eventually(lambda: refuses_connections(address))
            caller.sendall(BODY)
            response = http.client.HTTPResponse(caller)
            response.begin()
            reply = json.load(response)
            assert (reply["accepted"], reply["duplicate"], reply["version"]) == (2, False, 1)

        assert service.process.wait(60) == 0
        wait_until_gone([*children, *members(service.process.pid)])
    assert not list(temporary.iterdir())
    assert {entry["level"] for entry in service.log_entries} == {"info"}
    with RedisServer(service.data_dir) as store:
        assert store.client.hget(model_key("m", "meta"), "observations") == b"2"
