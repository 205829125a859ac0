"""The outermost ASGI app: counts every request, bounds its body, and runs the two hot routes.

FastAPI's middleware, routing and dependencies cost several times what a prediction does. So a
plain request to predict or observe goes straight to the function that its FastAPI route calls.
"""

import logging
import re
import time
from functools import cache

from fastapi import FastAPI
from prometheus_client import Counter, Histogram
from starlette.types import Message, Receive, Scope, Send

from isocal import metrics
from isocal.api.access import Access, Headers
from isocal.api.bodies import JSON, BodyBudget
from isocal.api.problems import problem_response
from isocal.api.routes.observations import answer_observations
from isocal.api.routes.predictions import answer_predict
from isocal.engine.engine import Engine
from isocal.frames import release_frames
from isocal.store.keys import MODEL_NAME_PATTERN

logger = logging.getLogger(__name__)

_HOT_PATH = re.compile(f"/v1/models/({MODEL_NAME_PATTERN})/(predict|observations)")
_NEEDS_KERNELS = ("/v1/", "/v2/models/")
_JSON_HEADER = (b"content-type", JSON.encode())
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE"}


class Gateway:
    def __init__(self, app: FastAPI, engine: Engine, access: Access) -> None:
        self._app, self._engine, self._access = app, engine, access
        self._bodies = BodyBudget(engine.settings.max_body_bytes)
        self._logs_requests = logger.isEnabledFor(logging.DEBUG)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        start = time.perf_counter()
        headers = dict(scope["headers"])
        if self._bodies.is_small(headers):
            route, status = await self._route(scope, headers, receive, send)
        else:
            with self._bodies.metered(receive, headers) as metered:
                route, status = await self._route(scope, headers, metered, send)

        seconds = time.perf_counter() - start
        method = scope["method"] if scope["method"] in _METHODS else "other"
        requests, latency = _series(method, route, status)
        requests.inc()
        latency.observe(seconds)
        if self._logs_requests:
            details = {"method": method, "path": scope["path"], "status": status}
            logger.debug("Answered a request", extra=details | {"seconds": seconds})

    async def _route(
        self, scope: Scope, headers: Headers, receive: Receive, send: Send
    ) -> tuple[str, int]:
        """Answer, and return the route's template and the status."""
        kernels = self._engine.kernels
        if not kernels.loaded and scope["path"].startswith(_NEEDS_KERNELS):
            await kernels.wait()
        plain = scope["method"] == "POST" and not scope["query_string"]
        hot = _HOT_PATH.fullmatch(scope["path"]) if plain else None
        if hot is None:
            return await self._route_by_fastapi(scope, receive, send)

        name, action = hot.groups()
        route = "/v1/models/{name}/" + action
        try:
            if action == "predict":
                self._access.authorize(headers, "predict")
                status, body = 200, await answer_predict(self._engine, name, headers, receive)
            else:
                self._access.authorize(headers, "observe")
                status, body = await answer_observations(self._engine, name, headers, receive)
        except Exception as error:
            response = problem_response(error)
            release_frames(error)
            await response(scope, receive, send)
            return route, response.status_code
        reply_headers = [_JSON_HEADER, (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": status, "headers": reply_headers})
        await send({"type": "http.response.body", "body": body})
        return route, status

    async def _route_by_fastapi(
        self, scope: Scope, receive: Receive, send: Send
    ) -> tuple[str, int]:
        status = 0

        async def send_and_note_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, send_and_note_status)
        except Exception:
            # Starlette raises an error again after its handler has logged and answered it.
            if not status:
                raise
        return getattr(scope.get("route"), "path", "other"), status


@cache
def _series(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    """Labels come from fixed sets and never from a caller's text, so their number is bounded."""
    return (
        metrics.REQUESTS.labels(method, route, status),
        metrics.REQUEST_SECONDS.labels(method, route),
    )
