"""Curves that are evaluated locally and follow the service in the background."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isocal.calibration.inputs.observations import score_column, segment_column
from isocal.client.calls import Call, Request, json_of, model_path
from isocal.client.errors import InvalidRequestError, IsocalError, checking_input

if TYPE_CHECKING:
    from isocal.calibration.curve import Curve

_log = logging.getLogger("isocal.client")


class _Snapshot(NamedTuple):
    etag: str
    version: int
    overall: "Curve"
    segments: dict[str, "Curve"]


class _Follower:
    """The part with no I/O. A refresh swaps in a whole snapshot, so a call needs no lock."""

    _snapshot: _Snapshot

    def __init__(self, model: str, refresh_seconds: float) -> None:
        if not 0 < refresh_seconds < float("inf"):
            raise InvalidRequestError(f"refresh_seconds: {refresh_seconds} must be above 0")
        self._model = model
        self._refresh_seconds = refresh_seconds
        self.error: Exception | None = None
        """Why the last refresh failed, or None. The last good curve serves meanwhile."""

    @property
    def version(self) -> int:
        return self._snapshot.version

    def __call__(self, scores: ArrayLike, segments: Any = None) -> NDArray[np.float64]:
        """Calibrate scores with no network call. `segments` takes one name or one per score."""
        _, _, overall, curves = self._snapshot
        with checking_input():
            if segments is None or isinstance(segments, str):
                return curves.get(segments or "", overall)(scores)
            values = score_column(scores, "real")
            predictions = overall(values)
            if (named := segment_column(segments, len(values))) is not None:
                for code, name in enumerate(named.names):
                    if name in curves:
                        rows = named.codes == code
                        predictions[rows] = curves[name](values[rows])
            return predictions

    def _fetch(self, etag: str | None = None) -> Call[None]:
        from isocal.calibration.curve import Curve

        response = yield Request(
            "GET",
            model_path(self._model, "/curve"),
            {"all_segments": True},
            headers={"If-None-Match": etag} if etag else {},
        )
        if response.status_code != 304:
            body = json_of(response)
            overall = Curve.from_dict(body)
            segments = {name: Curve.from_dict(curve) for name, curve in body["segments"].items()}
            # The first call loads the kernel, which a bid must not wait for.
            overall(np.array([0.5]))
            etag = response.headers.get("ETag", "")
            self._snapshot = _Snapshot(etag, body["version"], overall, segments)

    def _refresh(self) -> Call[None]:
        try:
            yield from self._fetch(self._snapshot.etag)
        except (IsocalError, KeyError, TypeError, ValueError) as error:
            if self.error is None:
                _log.warning("keeping version %d of %r: %s", self.version, self._model, error)
            self.error = error
        else:
            self.error = None


class LiveCurve(_Follower):
    """A model's curves, kept fresh by a thread. Make one with `Client.live_curve`."""

    def _start(self, run: Callable[[Call[None]], None]) -> None:
        self._closed = threading.Event()

        def follow() -> None:
            while not self._closed.wait(self._refresh_seconds):
                run(self._refresh())

        self._thread = threading.Thread(target=follow, name="isocal-live-curve", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop refreshing. The last curve can still be called."""
        self._closed.set()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncLiveCurve(_Follower):
    """A model's curves, kept fresh by a task. Make one with `AsyncClient.live_curve`."""

    def _start(self, run: Callable[[Call[None]], Awaitable[None]]) -> None:
        async def follow() -> None:
            while True:
                await asyncio.sleep(self._refresh_seconds)
                await run(self._refresh())

        self._task = asyncio.create_task(follow())

    async def aclose(self) -> None:
        """Stop refreshing. The last curve can still be called."""
        self._task.cancel()
        await asyncio.wait([self._task])

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()
