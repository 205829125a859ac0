"""Keeping up with what other replicas do, and with what they leave undone."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from isocal import metrics
from isocal.engine.serving.cache import CurveCache
from isocal.engine.writing.scheduler import Scheduler
from isocal.errors import ServiceError
from isocal.settings import Settings
from isocal.store.changes import announcements, read_due, read_stamps
from isocal.store.link import Link
from isocal.store.tidying import tidy_some_models

logger = logging.getLogger(__name__)

_RESUBSCRIBE_SECONDS = 0.25
_TIDY_SECONDS = 60


class Follower:
    def __init__(self, link: Link, cache: CurveCache, scheduler: Scheduler) -> None:
        self.store_trouble: str | None = None
        self._link, self._cache, self._scheduler = link, cache, scheduler

    async def listen(self) -> None:
        while True:
            with _surviving_errors(), suppress(ServiceError):
                async for name, stamp in announcements(self._link):
                    self._cache.hear(name, stamp)
            await asyncio.sleep(_RESUBSCRIBE_SECONDS)

    async def poll(self, seconds: float) -> None:
        """Pub/sub drops messages, and a replica can die before it folds what it acknowledged."""
        while True:
            with _surviving_errors():
                await self._check()
            metrics.CURVE_CACHE_BYTES.set(self._cache.size)
            await asyncio.sleep(seconds)

    async def tidy(self, settings: Settings) -> None:
        while True:
            await asyncio.sleep(min(_TIDY_SECONDS, settings.idempotency_ttl))
            with _surviving_errors(), suppress(ServiceError):
                await tidy_some_models(self._link, settings)

    async def _check(self) -> None:
        # A store that takes no writes is down, but can still have news.
        outcomes = await asyncio.gather(
            self._link.check_writable(), self._catch_up(), return_exceptions=True
        )
        error = next((outcome for outcome in outcomes if outcome is not None), None)
        if error is not None and not isinstance(error, ServiceError):
            raise error
        if error is not None and self.store_trouble is None:
            logger.error("The store is down", extra={"reason": str(error)})
        elif error is None and self.store_trouble is not None:
            logger.info("The store is back")
        self.store_trouble = None if error is None else str(error)

    async def _catch_up(self) -> None:
        for name in await read_due(self._link):
            self._scheduler.request(name)
        for name, stamp in (await read_stamps(self._link, self._cache.names)).items():
            self._cache.hear(name, stamp)


@contextmanager
def _surviving_errors() -> Iterator[None]:
    """If a loop ended, the replica would go on serving ever older curves without a word."""
    try:
        yield
    except Exception:
        logger.exception("Could not follow the store")
