"""Going back: checkpoints and rewinds."""

import logging

from isocal.engine.writing.catalog import Catalog
from isocal.errors import ConflictError, UnavailableError
from isocal.settings import Settings
from isocal.store.checkpoints import BRIEF_SECONDS, REQUESTED_SECONDS, write_checkpoint
from isocal.store.link import Link
from isocal.store.meta import Meta
from isocal.store.models import read_meta
from isocal.store.rewinds import Rewound, Target, find_checkpoint, read_rewind, write_rewind

logger = logging.getLogger(__name__)


class History:
    def __init__(self, link: Link, catalog: Catalog, settings: Settings) -> None:
        self._link, self._catalog, self._settings = link, catalog, settings

    async def checkpoint(self, name: str, *, brief: bool) -> int:
        """Keep a version that includes every batch acknowledged so far."""
        if failure := await self.catch_up(name, await read_meta(self._link, name)):
            raise ConflictError(
                f"the latest batches are in no version that could be kept: {failure}",
                "refit_failed",
            )
        seconds = BRIEF_SECONDS if brief else REQUESTED_SECONDS
        version = await write_checkpoint(self._link, name, seconds, self._settings)
        logger.info("Made a checkpoint", extra={"model": name, "version": version})
        return version

    async def rewind(self, name: str, target: Target, key: bytes) -> Rewound:
        """Rewind, once for each `key`, and return when this whole replica serves the result."""
        link = self._link
        meta = await read_meta(link, name)
        rewound = await read_rewind(link, name, key, target)
        if rewound is None:
            checkpoint = await find_checkpoint(link, name, target)
            # A failing refit does not stop a rewind, which may be its remedy.
            await self.catch_up(name, meta)
            rewound = await write_rewind(
                link, name, key, target, checkpoint, meta.appended, self._settings
            )
            logger.warning("Rewound a model", extra={"model": name, **rewound.model_dump()})
        await self._catalog.changed(name)
        return rewound

    async def catch_up(self, name: str, before: Meta) -> str:
        """Wait for a version with the batches and config of `before`. Returns why there is none."""

        def is_fitted(meta: Meta) -> bool:
            has_config = meta.fitted_id == meta.config_id or meta.config_id != before.config_id
            return not meta.appended or (meta.folded >= before.appended and has_config)

        def has_failed(meta: Meta) -> bool:
            return bool(meta.error) and meta.failed_through >= before.appended

        if is_fitted(before):
            return ""
        served = await self._catalog.wait_for_refit(
            name, lambda meta: is_fitted(meta) or has_failed(meta)
        )
        if served is None:
            raise UnavailableError(
                "earlier batches are still being folded, and nothing was changed; retry shortly",
                "refit_pending",
            )
        return "" if is_fitted(served.meta) else served.meta.error
