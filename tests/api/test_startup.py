import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest

from isocal.settings import Settings
from tests.api.model import Model, problem
from tests.servers import RedisServer, Service, clean_environment, eventually, free_port


def refusal(*flags, cwd, **variables):
    """The one line with which `isocal serve` declines to start."""
    run = subprocess.run(
        [sys.executable, "-m", "isocal", "serve", "--port", "0", *map(str, flags)],
        env=clean_environment(**variables),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert run.returncode == 1
    (line,) = run.stderr.splitlines()
    return line


def test_a_busy_port(service, tmp_path):
    assert "already in use" in refusal("--port", service.settings["port"], cwd=tmp_path)


def test_a_data_folder_in_use(service, tmp_path):
    assert "in use by another" in refusal("--data-dir", service.data_dir, cwd=tmp_path)
    assert service.redis().ping()


def test_a_data_folder_that_is_a_file(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot use the data folder" in refusal("--data-dir", "file", cwd=tmp_path)


def test_a_store_that_cannot_load_its_files(tmp_path):
    (tmp_path / "appendonly.aof").write_bytes(b"REDIS0011 not what it claims")
    assert "store.log" in refusal("--data-dir", tmp_path, cwd=tmp_path)


@pytest.mark.parametrize("form", ["redis://{}", "redis+cluster://{}", "redis+sentinel://{}/main"])
def test_an_unreachable_redis(tmp_path, form):
    url = form.format(f":hunter2@127.0.0.1:{free_port()}")
    line = refusal(cwd=tmp_path, ISOCAL_REDIS_URL=url)
    assert "cannot reach Redis" in line
    assert "hunter2" not in line


def test_a_wrong_redis_password(tmp_path):
    with RedisServer(tmp_path, requirepass="right") as redis:
        line = refusal("--redis-url", f"redis://:wrong@127.0.0.1:{redis.port}", cwd=tmp_path)
    assert "refused the user or password" in line


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--host", "0.0.0.0"], "no API key"),
        (["--api-keys", "k:root"], "API key number 1"),
        (["--workers", "0"], "--workers"),
        (["--data-dir", "d", "--redis-url", "redis://127.0.0.1"], "not both"),
    ],
)
def test_bad_settings(tmp_path, flags, expected):
    assert expected in refusal(*flags, cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_redis_that_can_lose_data_gets_warnings(tmp_path):
    risky = RedisServer(tmp_path / "redis", appendonly="no", maxmemory_policy="allkeys-lru")
    with risky, ExitStack() as stack:
        service = stack.push(Service(tmp_path, redis_url=risky.url).launch())
        eventually(lambda: "Serving on" in service.log, 60)  # They come first; kernels need not.
        warnings = [
            entry["message"] for entry in service.log_entries if entry["level"] == "warning"
        ]
    assert len(warnings) == 2
    assert "evict" in warnings[0]
    assert "persist" in warnings[1]


def test_a_data_folder_too_deep_for_a_socket(tmp_path):
    with Service(tmp_path, data_dir=tmp_path / ("deep " * 30)) as service:
        assert service.http.put("/v1/models/m").status_code == 201


def test_the_variables_that_kubernetes_sets_for_a_service_named_isocal_are_ignored(monkeypatch):
    for name in ("PORT", "PORT_80_TCP"):
        monkeypatch.setenv(f"ISOCAL_{name}", "tcp://127.0.0.1:80")
    monkeypatch.setenv("ISOCAL_SERVICE_PORT", "80")
    assert (Settings().port, Settings(port=9000).port) == (8000, 9000)
    monkeypatch.setenv("ISOCAL_PORT", "8001")
    assert Settings().port == 8001
    with pytest.raises(ValueError, match="port"):
        Settings(port="tcp://127.0.0.1:80")


def test_a_bad_variable_is_named(tmp_path):
    assert "ISOCAL_WORKERS" in refusal(cwd=tmp_path, ISOCAL_WORKERS="many")


def test_an_idle_connection_is_closed_as_the_setting_says(tmp_path):
    service = Service(tmp_path, keep_alive_seconds=1)
    with ExitStack() as stack:
        stack.push(service.launch())
        eventually(lambda: service.http.get("/healthz"), 60, httpx.TransportError)
        # By default it would stay open for longer than this waits.
        address = ("127.0.0.1", service.settings["port"])
        connection = stack.enter_context(socket.create_connection(address, timeout=60))
        connection.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        answer = b"".join(iter(lambda: connection.recv(4096), b""))
    assert answer.startswith(b"HTTP/1.1 200")
    assert answer.endswith(b"\r\n\r\n")


PROBES = ("/healthz", "/readyz", "/v2/health/live", "/v2/health/ready")
# Makes the first compilation, or load from the cache, last until a file appears.
SLOW_COMPILER = """
import os, time
from numba.core.caching import Cache
from isocal.cli import main

def load_slowly(*arguments, load=Cache.load_overload):
    while not os.path.exists("compiled"):
        time.sleep(0.05)
    return load(*arguments)

Cache.load_overload = load_slowly
main()
"""


def test_probes_are_answered_while_kernels_compile_and_other_requests_wait(tmp_path):
    service = Service(tmp_path, command=[sys.executable, "-c", SLOW_COMPILER])
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        stack.push(service.launch())
        stack.callback((tmp_path / "compiled").touch)
        eventually(lambda: service.http.get("/healthz", timeout=5), 60, httpx.TransportError)
        early = threads.submit(Model(service, "m").observe, scores=[0.5], labels=[1])
        for _ in range(20):
            health = service.http.get("/healthz", timeout=20)
            assert (health.status_code, health.json()["status"]) == (200, "ok")
            assert "compiling" in health.json()["detail"]
            assert "compiling" in problem(service.http.get("/readyz"), 503)
        assert not early.done()
        assert [service.http.head(probe).status_code for probe in PROBES] == [200, 503] * 2

        (tmp_path / "compiled").touch()
        service.start()
        assert early.result()["version"] == 1
        assert service.http.get("/healthz").json() == {"status": "ok"}
        for probe in PROBES:
            head, get = service.http.head(probe), service.http.get(probe)
            assert (head.status_code, head.content) == (200, b"")
            assert head.headers["content-length"] == get.headers["content-length"]
