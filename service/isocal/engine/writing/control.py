"""The commands that must look at a model's state before they are queued."""

import logging
from dataclasses import replace

from isocal.engine.jobs.lookups import has_field, read_inheritance
from isocal.engine.pool.pool import Pool
from isocal.engine.serving.cache import Served
from isocal.engine.writing import commands
from isocal.engine.writing.catalog import Catalog
from isocal.engine.writing.history import History
from isocal.engine.writing.ingestion import Ingestion
from isocal.errors import RefusedError, UnknownFieldError, UnknownModelError
from isocal.store.deltas import Batch
from isocal.store.link import Link
from isocal.store.models import read_meta
from isocal.store.receipts import is_spent

logger = logging.getLogger(__name__)


class Control:
    """A retry skips the look, since the first attempt may have changed what it would find."""

    def __init__(
        self, link: Link, catalog: Catalog, ingestion: Ingestion, history: History, pool: Pool
    ) -> None:
        self._link, self._catalog, self._ingestion = link, catalog, ingestion
        self._history, self._pool = history, pool

    async def delete_field(self, name: str, field: str, key: bytes) -> None:
        batch = commands.delete_field(field, key)
        if not await self._is_retry(name, batch):
            await self._require_field(name, field)
        await self._ingestion.command(name, batch)
        logger.info("Deleted a field", extra={"model": name, "field": field})

    async def inherit(self, name: str, source: str, key: bytes) -> Served:
        """Give the model, which is made if need be, the config, delays and priors of `source`."""
        if source == name:
            raise RefusedError("from: a model cannot inherit from itself; name the old model")
        batch = commands.inherit(source, key)
        if not await self._is_retry(name, batch):
            try:
                await self._history.catch_up(source, await read_meta(self._link, source))
                config, delta = await self._pool.run_on(source, read_inheritance, source)
            except UnknownModelError:
                raise UnknownModelError(f"from: there is no model {source!r}") from None
            await self._catalog.write_config(name, config)
            batch = replace(batch, delta=delta)
        served = await self._ingestion.command(name, batch, needs_data=False)
        logger.info("Inherited from a model", extra={"model": name, "from": source})
        return served

    async def _require_field(self, name: str, field: str) -> None:
        meta = await read_meta(self._link, name)
        if field in meta.vitals["field_values"]:
            return
        # It may be in a batch that waits, or be one that the model had no room for.
        await self._history.catch_up(name, meta)
        if not await self._pool.run_on(name, has_field, name, field):
            raise UnknownFieldError.named(field)

    async def _is_retry(self, name: str, batch: Batch) -> bool:
        return batch.receipt is not None and await is_spent(self._link, name, batch.receipt)
