"""Deciding when each model is refitted."""

import asyncio
import logging
from contextlib import suppress

from isocal import metrics
from isocal.engine.jobs.refit import RefitOutcome, refit_model
from isocal.engine.pool.pool import Pool, TimeLimitError, WorkerLostError
from isocal.errors import DamagedRecordError, ServiceError, UnavailableError
from isocal.settings import Settings
from isocal.store.keys import new_token
from isocal.store.link import Link
from isocal.store.refits import report_failure

logger = logging.getLogger(__name__)

_SECONDS_AFTER_FAILURE = 5


class Scheduler:
    """Runs at most one refit of a model at a time. The next takes what came meanwhile."""

    def __init__(self, link: Link, pool: Pool, settings: Settings) -> None:
        self._link, self._pool, self._interval = link, pool, settings.refit_interval
        self._replica = new_token()
        self._wanted: set[str] = set()
        self._hurry: dict[str, asyncio.Event] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def request(self, name: str, *, hurry: bool = False) -> None:
        """`hurry` cuts short the pause between refits, for a caller that is waiting."""
        self._wanted.add(name)
        if name not in self._hurry:
            self._hurry[name] = asyncio.Event()
            task = asyncio.create_task(self._refit_while_wanted(name))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        if hurry:
            self._hurry[name].set()

    async def close(self, seconds: float = 2) -> None:
        """Let refits that are under way finish, so that their leases are not left to expire."""
        self._interval = 0
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds if self._pool.warm.is_set() else 0)
        for task in self._tasks:
            task.cancel()

    async def _refit_while_wanted(self, name: str) -> None:
        hurry = self._hurry[name]
        try:
            while name in self._wanted:
                self._wanted.remove(name)
                hurry.clear()
                outcome = await self._refit(name)
                metrics.count_refit(outcome.status, outcome.seconds, outcome.solver)
                if outcome.status in ("more", "superseded"):
                    self._wanted.add(name)
                if outcome.is_behind:
                    continue  # The pause is for deltas to gather, and they have.
                pause = _SECONDS_AFTER_FAILURE if outcome.status == "failed" else self._interval
                with suppress(TimeoutError):
                    await asyncio.wait_for(hurry.wait(), pause)
        finally:
            del self._hurry[name]

    async def _refit(self, name: str) -> RefitOutcome:
        try:
            return await self._pool.run_on(name, refit_model, name, self._replica)
        except (TimeLimitError, WorkerLostError, DamagedRecordError) as error:
            logger.error("A refit failed", extra={"model": name, "reason": str(error)})
            # A worker that dies twice on one job was most likely killed for its memory.
            overran = not isinstance(error, DamagedRecordError)
            with suppress(ServiceError):
                await report_failure(self._link, name, self._replica, str(error), overran=overran)
            return RefitOutcome("failed")
        except UnavailableError:
            return RefitOutcome("skipped")  # The sweep asks again once the store is back.
