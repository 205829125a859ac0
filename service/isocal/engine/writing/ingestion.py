"""From a batch of observations to an acknowledged delta."""

import logging
from collections.abc import Awaitable, Callable

from isocal import metrics
from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.engine.coalescer import Coalescer
from isocal.engine.serving.cache import CurveCache, Served
from isocal.engine.writing.catalog import ATTEMPTS, Catalog
from isocal.engine.writing.commands import ANY_CONFIG, expire_segments
from isocal.engine.writing.scheduler import Scheduler
from isocal.errors import (
    ConflictError,
    OverloadedError,
    RefusedError,
    UnavailableError,
    UnknownModelError,
    UnknownSegmentError,
)
from isocal.settings import Settings
from isocal.store.deltas import Appended, Appender, Batch
from isocal.store.link import Link
from isocal.store.meta import Meta

logger = logging.getLogger(__name__)

Prepare = Callable[[ModelConfig], Awaitable[Batch]]


class Ingestion:
    def __init__(
        self,
        link: Link,
        cache: CurveCache,
        catalog: Catalog,
        scheduler: Scheduler,
        settings: Settings,
    ) -> None:
        self._cache, self._catalog, self._scheduler = cache, catalog, scheduler
        self._settings = settings
        # Batches that arrive together share one script call and one sync of Redis's log.
        self._appends = Coalescer(Appender(link, settings).append)
        self._commands = Coalescer(Appender(link, settings, when_full=True).append)

    async def observe(self, name: str, prepare: Prepare) -> tuple[Batch, Appended]:
        """Store the batch that `prepare` makes for the model's config."""
        for _ in range(ATTEMPTS):
            meta = await self._known(name)
            config = meta.config if meta else ModelConfig()
            try:
                batch = await prepare(config)
            except InvalidInputError:
                if meta and await self._is_outdated(name, meta):
                    continue
                raise
            if meta is None:
                await self._catalog.create(name, config)
                meta = await self._known(name)
                if meta is None or meta.config != config:
                    continue

            try:
                appended = await self._append(name, batch, meta.config_id)
            except UnknownModelError:
                await self._is_outdated(name, meta)
                continue
            if appended.outcome == "stale":
                await self._is_outdated(name, meta)
                continue
            if appended.outcome == "stored":
                metrics.OBSERVATIONS.inc(batch.count)
                self._scheduler.request(name)
            elif appended.outcome != "duplicate":
                raise self._refusal(appended.outcome)
            return batch, appended
        raise OverloadedError("the model is being changed by others; retry shortly")

    async def command(self, name: str, batch: Batch, *, needs_data: bool = True) -> Served:
        """Queue a command, and return the model once this whole replica serves its result."""
        served = await self._cache.reload(name)
        if needs_data and not served.meta.appended and not batch.forgets:
            return served  # There is nothing to act on, and a model with no data stays so.
        appended = await self._commands.submit(name, (batch, ANY_CONFIG))
        if appended.outcome == "unknown_segment":
            raise UnknownSegmentError.named(batch.forgets[0])
        if appended.outcome not in ("stored", "duplicate"):
            raise self._refusal(appended.outcome)
        version = await self.wait_for_version(name, appended)
        served = await self._cache.get(name)
        if version is not None:
            return served
        if error := served.meta.error:
            raise ConflictError(
                f"this is stored, but takes effect only once a refit succeeds: {error}",
                "refit_failed",
            )
        raise UnavailableError(
            "this is stored, but not yet served; retry with the same Idempotency-Key",
            "refit_pending",
        )

    async def wait_for_version(self, name: str, appended: Appended) -> int | None:
        """A version that includes the batch; `None` if the refit fails or takes too long."""

        def is_settled(meta: Meta) -> bool:
            failed = bool(meta.error) and meta.failed_through >= appended.number
            gone = meta.incarnation != appended.incarnation
            return meta.folded >= appended.number or failed or gone

        served = await self._catalog.wait_for_refit(name, is_settled)
        if served is None:
            return None
        if served.meta.incarnation != appended.incarnation:
            raise ConflictError("the model was deleted, and this batch with it", "model_deleted")
        if served.meta.is_undone(appended.number):
            return served.meta.undo_version
        return served.meta.version if served.meta.folded >= appended.number else None

    async def _append(self, name: str, batch: Batch, config_id: str) -> Appended:
        """Where the model is full of segments, let those that have expired make room."""
        for _ in range(ATTEMPTS):
            appended = await self._appends.submit(name, (batch, config_id))
            if not (expired := appended.expired_segments):
                return appended
            # This does nothing if another batch has used or removed one of them meanwhile.
            removal = await self._appends.submit(name, (expire_segments(expired), ANY_CONFIG))
            if removal.outcome == "stored":
                logger.info("Expired segments", extra={"model": name, "count": len(expired)})
                self._scheduler.request(name)
        raise OverloadedError("the model is being changed by others; retry shortly")

    async def _known(self, name: str) -> Meta | None:
        try:
            return (await self._cache.get(name)).meta
        except UnknownModelError:
            if not self._settings.auto_create:
                raise
            return None

    async def _is_outdated(self, name: str, meta: Meta) -> bool:
        """Reload the model, and say whether its config is no longer the one in `meta`."""
        try:
            return (await self._cache.reload(name)).meta.config_id != meta.config_id
        except UnknownModelError:
            return True

    def _refusal(self, outcome: str) -> Exception:
        settings = self._settings
        if outcome == "backlog":
            return OverloadedError(
                "too many batches are waiting to be folded; retry shortly", "backlog_full"
            )
        if outcome == "stale_sequence":
            return ConflictError(
                "Idempotency-Key: this sender has since sent a later sequence number; "
                "let each sender have one batch in flight",
                outcome,
            )
        reasons = {
            "key_reused": "Idempotency-Key: this key was used for other data; send a new key",
            "too_many_segments": f"segments: a model has at most {settings.max_segments}; "
            "use fields in their place, delete some, or raise --max-segments",
            "too_many_cells": f"scores: exact binning keeps at most {settings.max_exact_cells} "
            'distinct scores; use a model with "binning": "auto", or raise --max-exact-cells',
        }
        return RefusedError(reasons[outcome], outcome)
