"""Handing jobs to a pool's processes."""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

Job = TypeVar("Job")

_TOPICS_REMEMBERED = 10_000


class Dispatcher(Generic[Job]):
    """A queue that gives a job to the worker that last had its topic, if that one is idle.

    A job never waits for a certain worker: any other that is idle takes it.
    """

    def __init__(self) -> None:
        self._waiting: deque[tuple[Job, str]] = deque()
        self._idle: dict[Hashable, asyncio.Future[tuple[Job, str]]] = {}
        self._last_worker: OrderedDict[str, Hashable] = OrderedDict()

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, job: Job, topic: str = "") -> None:
        idle = [worker for worker, turn in self._idle.items() if not turn.done()]
        if not idle:
            self._waiting.append((job, topic))
            return
        last = self._last_worker.get(topic)
        self._idle[last if last in idle else idle[0]].set_result((job, topic))

    async def get(self, worker: Hashable) -> Job:
        job, topic = self._waiting.popleft() if self._waiting else await self._wait(worker)
        if topic:
            self._last_worker[topic] = worker
            self._last_worker.move_to_end(topic)
            if len(self._last_worker) > _TOPICS_REMEMBERED:
                self._last_worker.popitem(last=False)
        return job

    async def _wait(self, worker: Hashable) -> tuple[Job, str]:
        turn: asyncio.Future[tuple[Job, str]] = asyncio.get_running_loop().create_future()
        self._idle[worker] = turn
        try:
            return await turn
        except asyncio.CancelledError:
            if not turn.cancelled():  # The worker died just as it was given a job.
                self.put(*turn.result())
            raise
        finally:
            del self._idle[worker]
