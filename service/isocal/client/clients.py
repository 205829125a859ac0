"""The blocking and the asyncio client: two drivers of the same calls."""

import asyncio
import inspect
import os
import ssl
import time
import weakref
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar, get_args

import httpx

from isocal.client import batches, exports, models
from isocal.client.calls import Call, Outcome, with_retries
from isocal.client.errors import InvalidRequestError
from isocal.client.live import AsyncLiveCurve, LiveCurve
from isocal.settings import is_loopback

DEFAULT_URL = "http://127.0.0.1:8000"

P = ParamSpec("P")
T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])
Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)


class _BaseClient(Generic[Http]):
    _http_class: type[Http]

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 60.0,
        retries: int = 5,
        verify: ssl.SSLContext | bool = True,
    ) -> None:
        """`url` and `api_key` default to ISOCAL_URL and ISOCAL_API_KEY.

        `timeout` is the seconds that one attempt may stay silent. A request that gets no answer,
        or 429, 502, 503 or 504, is sent again up to `retries` times.
        """
        address = _address(url or os.environ.get("ISOCAL_URL") or DEFAULT_URL)
        key = (os.environ.get("ISOCAL_API_KEY", "") if api_key is None else api_key).strip()
        if not (key.isascii() and key.isprintable()):
            raise InvalidRequestError("the API key must be printable ASCII")
        self.url = str(address).rstrip("/")
        self._retries = retries
        self._live_curves: weakref.WeakSet[Any] = weakref.WeakSet()
        self._http: Http = self._http_class(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else None,
            timeout=httpx.Timeout(timeout, connect=min(timeout, 5.0)),
            verify=verify,
            # A proxy from the environment cannot reach this machine's loopback.
            mounts={f"all://{address.netloc.decode()}": None}
            if is_loopback(address.host)
            else None,
        )


def _described_as(call: Callable[..., Any], method: Method) -> Method:
    """Give a method its call's name, docstring and signature, for `help` and notebooks."""
    signature = inspect.signature(call)
    self = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    method.__name__ = method.__qualname__ = call.__name__
    method.__doc__ = call.__doc__
    vars(method)["__signature__"] = signature.replace(
        parameters=[self, *signature.parameters.values()],
        return_annotation=get_args(signature.return_annotation)[-1],
    )
    return method


def _blocking(call: Callable[P, Call[T]]) -> Callable[Concatenate["Client", P], T]:
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(call(*args, **kwargs))

    return _described_as(call, method)


def _awaitable(
    call: Callable[P, Call[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(call(*args, **kwargs))

    return _described_as(call, method)


class Client(_BaseClient[httpx.Client]):
    """A client of a running service. Threads may share one."""

    _http_class = httpx.Client

    observe = _blocking(batches.observe)
    predict = _blocking(batches.predict)
    predict_interval = _blocking(batches.predict_interval)
    configure = _blocking(models.configure)
    status = _blocking(models.status)
    delete = _blocking(models.delete)
    curve = _blocking(exports.curve)
    export = _blocking(exports.export)
    quality = _blocking(models.quality)
    fields = _blocking(models.fields)
    partition = _blocking(models.partition)
    versions = _blocking(models.versions)
    pin = _blocking(models.pin)
    release = _blocking(models.release)
    accept = _blocking(models.accept)
    checkpoint = _blocking(models.checkpoint)
    rewind = _blocking(models.rewind)
    segments = _blocking(models.segments)
    delete_segment = _blocking(models.delete_segment)
    delete_field = _blocking(models.delete_field)
    inherit = _blocking(models.inherit)
    limits = _blocking(models.limits)
    models = _blocking(models.models)

    def live_curve(self, model: str, *, refresh_seconds: float = 1.0) -> LiveCurve:
        """Fetch a model's curves, and keep them fresh in a thread until either is closed."""
        curve = LiveCurve(model, refresh_seconds)
        self._run(curve._fetch())
        # The next refresh is the retry.
        curve._start(partial(self._run, retries=0))
        self._live_curves.add(curve)
        return curve

    def close(self) -> None:
        for curve in list(self._live_curves):
            curve.close()
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self, call: Call[T], retries: int | None = None) -> T:
        exchange = with_retries(call, self._retries if retries is None else retries)
        try:
            request = next(exchange)
            while True:
                if request.delay:
                    time.sleep(request.delay)
                try:
                    outcome: Outcome = self._http.send(request.build(self._http))
                except httpx.RequestError as error:
                    outcome = error
                request = exchange.send(outcome)
        except StopIteration as done:
            result: T = done.value
            return result


class AsyncClient(_BaseClient[httpx.AsyncClient]):
    """`Client` for asyncio: the same methods, awaited."""

    _http_class = httpx.AsyncClient

    observe = _awaitable(batches.observe)
    predict = _awaitable(batches.predict)
    predict_interval = _awaitable(batches.predict_interval)
    configure = _awaitable(models.configure)
    status = _awaitable(models.status)
    delete = _awaitable(models.delete)
    curve = _awaitable(exports.curve)
    export = _awaitable(exports.export)
    quality = _awaitable(models.quality)
    fields = _awaitable(models.fields)
    partition = _awaitable(models.partition)
    versions = _awaitable(models.versions)
    pin = _awaitable(models.pin)
    release = _awaitable(models.release)
    accept = _awaitable(models.accept)
    checkpoint = _awaitable(models.checkpoint)
    rewind = _awaitable(models.rewind)
    segments = _awaitable(models.segments)
    delete_segment = _awaitable(models.delete_segment)
    delete_field = _awaitable(models.delete_field)
    inherit = _awaitable(models.inherit)
    limits = _awaitable(models.limits)
    models = _awaitable(models.models)

    async def live_curve(self, model: str, *, refresh_seconds: float = 1.0) -> AsyncLiveCurve:
        """Fetch a model's curves, and keep them fresh in a task until either is closed."""
        curve = AsyncLiveCurve(model, refresh_seconds)
        await self._run(curve._fetch())
        curve._start(partial(self._run, retries=0))
        self._live_curves.add(curve)
        return curve

    async def aclose(self) -> None:
        for curve in list(self._live_curves):
            await curve.aclose()
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    async def _run(self, call: Call[T], retries: int | None = None) -> T:
        exchange = with_retries(call, self._retries if retries is None else retries)
        try:
            request = next(exchange)
            while True:
                await asyncio.sleep(request.delay)
                try:
                    outcome: Outcome = await self._http.send(request.build(self._http))
                except httpx.RequestError as error:
                    outcome = error
                request = exchange.send(outcome)
        except StopIteration as done:
            result: T = done.value
            return result


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address
    except httpx.InvalidURL:
        pass
    raise InvalidRequestError(f"{url!r} is not an address such as {DEFAULT_URL}")
