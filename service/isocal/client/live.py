"""Curves that are evaluated locally and follow the service in the background."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from isocal.client.calls import Call
from isocal.client.errors import InvalidRequestError, IsocalError, checking_input
from isocal.errors import DamagedRecordError

_log = logging.getLogger("isocal.client")


class _Follower:
    """The part with no I/O. A refresh swaps in a whole copy, so a call needs no lock."""

    def __init__(self, model: str, refresh_seconds: float) -> None:
        # Curves bring in Numba, which a client that only sends observations need not load.
        from isocal.client.copies import Copy

        if not 0 < refresh_seconds < float("inf"):
            raise InvalidRequestError(f"refresh_seconds: {refresh_seconds} must be above 0")
        self._model = model
        self._refresh_seconds = refresh_seconds
        self._copy = Copy.blank()
        self.error: Exception | None = None
        """Why the last refresh failed, or None. The last good curve serves meanwhile."""

    @property
    def version(self) -> int:
        return self._copy.version

    def __call__(
        self, scores: ArrayLike, segments: Any = None, *, fields: Any = None
    ) -> NDArray[np.float64]:
        """Calibrate scores with no network call.

        `segments` and each of `fields` (a mapping or a data frame) take one value or one per score.
        """
        with checking_input():
            return self._copy.predict(scores, segments, fields)

    def predict_interval(
        self, scores: ArrayLike, segments: Any = None, *, fields: Any = None, level: float = 0.9
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Lower and upper bounds that hold each score's true rate with the probability `level`."""
        with checking_input():
            return self._copy.interval(scores, segments, fields, level)

    def _ask(self) -> Call[httpx.Response]:
        return (yield self._copy.request(self._model))

    def _adopt(self, response: httpx.Response) -> None:
        self._copy = self._copy.updated(response)

    def _fetch(self) -> Call[None]:
        self._adopt((yield from self._ask()))

    @contextmanager
    def _keeping_the_last(self) -> Iterator[None]:
        try:
            yield
        except (IsocalError, DamagedRecordError, KeyError, TypeError, ValueError) as error:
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
                with self._keeping_the_last():
                    run(self._fetch())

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

    def _start(self, run: Callable[[Call[httpx.Response]], Awaitable[httpx.Response]]) -> None:
        async def follow() -> None:
            while True:
                await asyncio.sleep(self._refresh_seconds)
                with self._keeping_the_last():
                    response = await run(self._ask())
                    if response.status_code != httpx.codes.NOT_MODIFIED:
                        await asyncio.to_thread(self._adopt, response)

        self._task = asyncio.create_task(follow())

    async def aclose(self) -> None:
        """Stop refreshing. The last curve can still be called."""
        self._task.cancel()
        await asyncio.wait([self._task])

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()
