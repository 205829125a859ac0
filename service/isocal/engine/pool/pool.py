"""A pool of spawned processes.

Unlike `ProcessPoolExecutor`, it survives the death of a worker, can stop one job at a time limit,
and needs no thread that would compete with the event loop for the GIL.
"""

import asyncio
import logging
import os
import pickle
import signal
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

from isocal.engine.pool.dispatcher import Dispatcher
from isocal.engine.pool.worker import FRAME_SIZE, Context
from isocal.errors import OverloadedError, RefusedError, UnavailableError
from isocal.settings import Settings
from isocal.store.link import Link

logger = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

# What must not wait for the imports. A signal to stop can reach the whole process group, but
# requests in flight still need the pool. And uvloop lets a child inherit the listening socket.
# Imports make no garbage, so the collector is off until `main` has frozen what they made.
_PROGRAM = (
    "import gc, os, signal as s; s.signal(s.SIGINT, s.SIG_IGN); s.signal(s.SIGTERM, s.SIG_IGN); "
    "os.closerange(3, 1024); gc.disable(); from isocal.engine.pool.worker import main; main()"
)
_COMMAND = (sys.executable, "-P", "-c", _PROGRAM)
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class WorkerLostError(UnavailableError):
    """The process died while it ran the job."""

    code = "worker_lost"


class TimeLimitError(RefusedError):
    """The job ran past the pool's time limit."""

    code = "time_limit"


@dataclass(frozen=True)
class PoolPlan:
    name: str
    size: int
    niceness: int  # Predictions come first when cores are short.
    seconds: float
    max_waiting: int = 0  # 0 for no limit.
    warm_up: Callable[[Context], Awaitable[None]] | None = None


@dataclass(frozen=True)
class _Job:
    request: object
    reply: asyncio.Future[bytes]


class Pool:
    """Starts its processes on `start()`, or with the first job."""

    def __init__(self, plan: PoolPlan, link: Link, settings: Settings) -> None:
        self.warm = asyncio.Event()
        self._plan, self._link = plan, link
        self._greeting = (os.getpid(), plan.niceness, link.address, settings)
        self._jobs: Dispatcher[_Job] = Dispatcher()
        self._keepers: list[asyncio.Task[None]] = []
        self._running: dict[Process, _Job] = {}

    def start(self) -> None:
        while len(self._keepers) < self._plan.size:
            self._keepers.append(asyncio.create_task(self._keep(first=not self._keepers)))

    async def run(
        self,
        job: Callable[Concatenate[Context, Arguments], Awaitable[Outcome]],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Outcome:
        """Run `job`, and once more if its process is killed: every job is safe to repeat."""
        return await self.run_on("", job, *arguments, **_)

    async def run_on(
        self,
        topic: str,
        job: Callable[Concatenate[Context, Arguments], Awaitable[Outcome]],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Outcome:
        """As `run`, by choice in the process that last had `topic`, and may still hold its data."""
        self.start()
        request = (job, arguments, self._plan.seconds, self._link.generation)
        try:
            reply = await self._submit(request, topic)
        except WorkerLostError:
            reply = await self._submit(request, topic)
        outcome: Outcome
        outcome, error = pickle.loads(reply)
        if error is None:
            return outcome
        try:
            raise error
        finally:
            del error  # Or it and this frame would keep each other, and the job's arguments.

    async def close(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)

    def _submit(self, request: object, topic: str) -> asyncio.Future[bytes]:
        if 0 < self._plan.max_waiting <= len(self._jobs):
            raise OverloadedError(f"too many {self._plan.name} jobs are waiting; retry shortly")
        job = _Job(request, asyncio.get_running_loop().create_future())
        self._jobs.put(job, topic)
        return job.reply

    async def _keep(self, *, first: bool) -> None:
        """Keep one process alive."""
        if not first:
            await self.warm.wait()  # Load the first one's kernels, rather than compile them too.
        while True:
            try:
                status = await self._live()
            except OSError:
                logger.exception("Could not start a pool worker", extra={"pool": self._plan.name})
                status = 1
            if status != -signal.SIGALRM:
                details = {"pool": self._plan.name, "code": status}
                logger.warning("A pool worker died; replacing it", extra=details)
            await asyncio.sleep(1 if status > 0 else 0)

    async def _live(self) -> int:
        command = (*_COMMAND, self._plan.name)  # The name is for whoever lists the processes.
        process = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, env=_ONE_THREAD | dict(os.environ), limit=2**22
        )
        feeding = asyncio.create_task(self._feed(process))
        try:
            status = await process.wait()
        finally:
            feeding.cancel()
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
        job = self._running.pop(process, None)
        if job is not None and not job.reply.done():
            job.reply.set_exception(self._explain_death(status))
        return status

    async def _feed(self, process: Process) -> None:
        with suppress(asyncio.IncompleteReadError, OSError, RuntimeError):  # `_live` sees it die.
            _send(process, self._greeting)
            if self._plan.warm_up is not None:
                _, error = pickle.loads(await _exchange(process, (self._plan.warm_up, (), 0, 0)))
                if error is not None:
                    logger.error("A pool worker could not warm up", extra={"reason": repr(error)})
                    await asyncio.sleep(1)
                    process.kill()
                    return
            self.warm.set()
            while True:
                await self._hand_over(process, await self._jobs.get(process.pid))

    async def _hand_over(self, process: Process, job: _Job) -> None:
        if job.reply.done():
            return
        self._running[process] = job
        reply = await _exchange(process, job.request)
        del self._running[process]
        if not job.reply.done():
            job.reply.set_result(reply)

    def _explain_death(self, status: int) -> Exception:
        name, seconds = self._plan.name, self._plan.seconds
        if status == -signal.SIGALRM:
            return TimeLimitError(f"the {name} job ran past its time limit of {seconds:g} s")
        return WorkerLostError(f"the {name} worker died with status {status}; retry shortly")


def _send(process: Process, message: object) -> None:
    assert process.stdin is not None
    frame = pickle.dumps(message)
    process.stdin.writelines([FRAME_SIZE.pack(len(frame)), frame])


async def _exchange(process: Process, request: Any) -> bytes:
    assert process.stdout is not None
    _send(process, request)
    header = await process.stdout.readexactly(FRAME_SIZE.size)
    return await process.stdout.readexactly(*FRAME_SIZE.unpack(header))
