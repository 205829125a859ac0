"""The parts of one HTTP worker, wired together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from isocal.engine.jobs.refit import warm_up
from isocal.engine.pool.pool import Pool, PoolPlan
from isocal.engine.serving.cache import CurveCache
from isocal.engine.serving.follower import Follower
from isocal.engine.serving.siblings import Marks
from isocal.engine.serving.warm import ServingKernels
from isocal.engine.writing.catalog import Catalog
from isocal.engine.writing.control import Control
from isocal.engine.writing.history import History
from isocal.engine.writing.ingestion import Ingestion
from isocal.engine.writing.scheduler import Scheduler
from isocal.settings import Settings
from isocal.store.address import Address
from isocal.store.link import Link

_TASK_SECONDS = 120


class Engine:
    def __init__(self, settings: Settings, address: Address, runtime_dir: Path) -> None:
        self.settings = settings
        self.link = link = Link(address, settings)

        # Three pools, so that neither an upload nor a long solve can hold up a refit.
        self.refits, self.tasks, self.solves = (
            Pool(plan, link, settings)
            for plan in (
                PoolPlan(
                    "refit", settings.refit_workers, 5, settings.max_refit_seconds, 0, warm_up
                ),
                PoolPlan("task", settings.refit_workers, 10, _TASK_SECONDS, max_waiting=256),
                PoolPlan("solve", 1, 15, settings.max_solve_seconds, max_waiting=16),
            )
        )
        marks = Marks(runtime_dir / "marks") if settings.workers > 1 else None
        self.cache = CurveCache(link, settings.curve_cache_bytes, marks)
        self._scheduler = Scheduler(link, self.refits, settings)
        self.catalog = Catalog(link, self.cache, self._scheduler, self.refits, settings)
        self.ingestion = Ingestion(link, self.cache, self.catalog, self._scheduler, settings)
        self.history = History(link, self.catalog, settings)
        self.control = Control(link, self.catalog, self.ingestion, self.history, self.tasks)
        self.follower = Follower(link, self.cache, self._scheduler)
        self.kernels = ServingKernels()

    @property
    def is_warm(self) -> bool:
        """Whether this process and the refit pool have their kernels."""
        return self.kernels.loaded and self.refits.warm.is_set()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.refits.start()
        loops = [
            asyncio.create_task(self.kernels.load()),
            asyncio.create_task(self.follower.listen()),
            asyncio.create_task(self.follower.poll(self.settings.poll_seconds)),
            asyncio.create_task(self.follower.tidy(self.settings)),
        ]
        try:
            yield
        finally:
            for loop in loops:
                loop.cancel()
            await asyncio.gather(*loops, return_exceptions=True)
            await self._scheduler.close()
            await asyncio.gather(self.refits.close(), self.tasks.close(), self.solves.close())
            await self.link.close()
