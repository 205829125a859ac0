"""Running the service: its socket, its store and its HTTP workers."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.supervisors import Multiprocess

from isocal.api.access import Access
from isocal.api.protocol import HttpProtocol
from isocal.engine.allocator import keep_freed_memory
from isocal.errors import StartupError
from isocal.logs import configure_logging
from isocal.orphans import exit_with_parent
from isocal.settings import Settings
from isocal.store.address import Address, parse_address
from isocal.store.embedded import embedded_store
from isocal.store.preflight import check_store

logger = logging.getLogger(__name__)

_SPARE_BYTES = 2**26  # A few copies of a large body, and no more than glibc may keep by itself.
_SHARED_MEMORY = "/dev/shm"

UVICORN_OPTIONS: dict[str, Any] = {
    "loop": "uvloop",
    "http": HttpProtocol,
    "ws": "none",
    "access_log": False,
    "log_config": None,
    "proxy_headers": False,
    "server_header": False,
    "timeout_graceful_shutdown": 60,
    "timeout_worker_healthcheck": 30,
}


def serve(settings: Settings) -> None:
    """Serve until a signal says to stop. Raises `StartupError` if that cannot begin."""
    configure_logging(settings.log_level)
    Access(settings)  # Refuses bad keys, or an open address, before anything has started.
    if settings.wait_for_replicas and settings.redis_url is None:
        raise StartupError("the embedded store has no replicas to wait for; give --redis-url")
    # uvicorn raises a signal again once it has stopped; unwinding then stops the store too.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: sys.exit())

    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings.host, settings.port))
        runtime_dir = Path(stack.enter_context(_temporary_folder()))
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(runtime_dir)
        if settings.redis_url is None:
            address = stack.enter_context(embedded_store(settings.data_dir, runtime_dir))
        else:
            address = parse_address(settings.redis_url.get_secret_value())
            address = asyncio.run(check_store(address, settings))

        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        url = f"http://{host}:{listener.getsockname()[1]}"
        logger.info("Serving on %s", url, extra={"url": url, "store": str(address)})
        load_app = partial(_load_app, settings, address, runtime_dir, os.getpid())
        config = uvicorn.Config(
            load_app,
            factory=True,
            workers=settings.workers,
            lifespan="on",
            timeout_keep_alive=settings.keep_alive_seconds,
            **UVICORN_OPTIONS,
        )
        if settings.workers == 1:
            uvicorn.Server(config).run([listener])
        else:
            _Workers(config, [listener]).run()


class _Workers(Multiprocess):
    _seen: frozenset[int | None] = frozenset()

    def keep_subprocess_alive(self) -> None:
        """Also drop the gauges of workers that have ended. Their counters stay in the totals."""
        from prometheus_client.multiprocess import mark_process_dead  # Late, as in `_load_app`.

        seen = self._seen | {process.pid for process in self.processes}
        super().keep_subprocess_alive()
        self._seen = frozenset(process.pid for process in self.processes)
        for pid in seen - self._seen:
            mark_process_dead(pid)  # type: ignore[no-untyped-call]

    def terminate_all(self) -> None:
        """Free the port at once. Left open, it would queue callers that no worker will answer."""
        for listener in self.sockets:
            listener.close()
        super().terminate_all()


def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """A container with a read-only root may have no writable folder but its shared memory."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        if not os.access(_SHARED_MEMORY, os.W_OK):
            raise StartupError("no temporary folder is writable; set TMPDIR to one") from None
        os.environ["TMPDIR"] = _SHARED_MEMORY  # For the workers too.
    return tempfile.TemporaryDirectory(prefix="isocal-")


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise StartupError(
            f"cannot listen on {host} port {port}: {reason.lower()}; change --port or --host"
        ) from None


def _load_app(settings: Settings, address: Address, runtime_dir: Path, parent: int) -> ASGIApp:
    if os.getpid() != parent:
        exit_with_parent(parent)
        configure_logging(settings.log_level)
    # Imports make no garbage, and a request's objects die with it, so look for cycles seldom.
    gc.set_threshold(20_000)
    keep_freed_memory(_SPARE_BYTES)
    # Imported only now: prometheus_client looks for its folder when it is first imported.
    from isocal.api.app import create_app

    return create_app(settings, address, runtime_dir)
