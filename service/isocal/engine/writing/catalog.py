"""Changing models: create, reconfigure, pin and delete."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

from isocal.calibration.config import ModelConfig
from isocal.engine.pool.pool import Pool
from isocal.engine.serving.cache import CurveCache, Served
from isocal.engine.writing.scheduler import Scheduler
from isocal.errors import ConflictError, OverloadedError, RefusedError, UnknownModelError
from isocal.settings import Settings
from isocal.store import models
from isocal.store.link import Link
from isocal.store.meta import Meta
from isocal.store.versions import write_pin

logger = logging.getLogger(__name__)

ATTEMPTS = 8  # At a change that others keep getting in ahead of.
_COMPILE_SECONDS = 600


class Catalog:
    def __init__(
        self, link: Link, cache: CurveCache, scheduler: Scheduler, pool: Pool, settings: Settings
    ) -> None:
        self._link, self._cache, self._scheduler = link, cache, scheduler
        self._refit_pool, self._settings = pool, settings
        self._model_count, self._counted_at = 0, -math.inf

    async def configure(self, name: str, config: ModelConfig) -> tuple[bool, Served]:
        """Returns whether the model is new, and the model once its curve follows `config`."""
        created = await self.write_config(name, config)
        served = await self.changed(name)
        if served.meta.appended and served.meta.fitted_id != served.meta.config_id:
            refitted = await self.wait_for_refit(
                name, lambda meta: meta.fitted_id == meta.config_id or bool(meta.error)
            )
            served = refitted or served
        return created, served

    async def create(self, name: str, config: ModelConfig) -> bool:
        """Create the model, unless it exists."""
        await self._check_room()
        if await models.write_config(self._link, name, config, replaces=None) != "done":
            return False
        self._model_count += 1
        logger.info("Created a model", extra={"model": name})
        return True

    async def pin(self, name: str, version: int | None) -> Served:
        await write_pin(self._link, name, version)
        logger.info("Changed a pin", extra={"model": name, "version": version})
        return await self.changed(name)

    async def delete(self, name: str) -> None:
        await models.delete_model(self._link, name)
        logger.info("Deleted a model", extra={"model": name})
        with suppress(UnknownModelError):
            await self.changed(name)

    async def changed(self, name: str) -> Served:
        """The model as the store has it now, which this whole replica then serves."""
        self._cache.tell_siblings(name)
        return await self._cache.reload(name)

    async def wait_for_refit(self, name: str, condition: Callable[[Meta], bool]) -> Served | None:
        """The model once it meets `condition` and this whole replica serves it, if that is soon."""
        self._scheduler.request(name, hurry=True)
        seconds = self._settings.wait_seconds
        if not self._refit_pool.warm.is_set():
            seconds += _COMPILE_SECONDS
        served = await self._cache.wait_until(name, lambda seen: condition(seen.meta), seconds)
        self._cache.tell_siblings(name)
        return served

    async def write_config(self, name: str, config: ModelConfig) -> bool:
        """Create the model or replace its config, with no wait. Returns whether it is new."""
        for _ in range(ATTEMPTS):
            try:
                meta = await models.read_meta(self._link, name)
            except UnknownModelError:
                if await self.create(name, config):
                    return True
                continue
            conflict = config.cell_conflict(meta.config)
            outcome = await models.write_config(
                self._link, name, config, replaces=meta, only_if_empty=bool(conflict)
            )
            if outcome == "has_cells":
                raise ConflictError(conflict or "", "config_conflict")
            if outcome == "done":
                if config != meta.config:
                    logger.info("Reconfigured a model", extra={"model": name})
                return False
        raise OverloadedError("the model is being changed by others; retry shortly")

    async def _check_room(self) -> None:
        """A count asks every shard, so one is reused for a second while there is room."""
        limit = self._settings.max_models
        if self._model_count >= limit // 2 or time.monotonic() > self._counted_at + 1:
            self._model_count = await models.count_models(self._link)
            self._counted_at = time.monotonic()
        if self._model_count >= limit:
            raise RefusedError(
                f"name: there are already {limit} models; delete one, or raise --max-models",
                "too_many_models",
            )
