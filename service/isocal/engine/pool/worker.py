"""A pool process: runs the jobs that come down its standard input, one at a time.

Jobs talk to Redis themselves, so a model's state never passes through the HTTP event loop.
Pickle is used only on this private pipe.
"""

import asyncio
import gc
import logging
import os
import pickle
import select
import signal
import struct
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, BinaryIO

from numba.core import event

from isocal.engine.allocator import keep_freed_memory, release_freed_memory
from isocal.errors import ServiceError
from isocal.formats import MissingExtraError, TooLargeError
from isocal.frames import release_frames
from isocal.logs import configure_logging
from isocal.orphans import exit_with_parent
from isocal.settings import Settings
from isocal.store.address import Address
from isocal.store.link import Link

logger = logging.getLogger(__name__)

# Between jobs a worker keeps the memory that large batches need, until it has been idle this long.
_SPARE_BYTES, _IDLE_SECONDS = 2**28, 1
FRAME_SIZE = struct.Struct("<Q")

# These go to the caller as an answer. Any other error is a bug, and is logged.
_REFUSALS = (ServiceError, ValueError, TooLargeError, MissingExtraError)


@dataclass(frozen=True)
class Context:
    """The first argument of every job."""

    link: Link
    settings: Settings


class _TimeLimit(event.Listener):  # type: ignore[misc]
    """Ends the process when a job runs too long, which alone can stop a kernel.

    The clock stops while Numba compiles: that happens once, and is no fault of the job's.
    """

    _depth = 0
    _remaining = 0.0

    def on_start(self, _: object) -> None:
        if not self._depth:
            self._remaining, _ = signal.setitimer(signal.ITIMER_REAL, 0)
        self._depth += 1

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if not self._depth:
            signal.setitimer(signal.ITIMER_REAL, self._remaining)


def _receive(requests: BinaryIO) -> Any:
    header = requests.read(FRAME_SIZE.size)
    if not header:
        sys.exit()
    return pickle.loads(requests.read(*FRAME_SIZE.unpack(header)))


def _reply(replies: BinaryIO, reply: bytes) -> None:
    replies.writelines([FRAME_SIZE.pack(len(reply)), reply])
    replies.flush()


async def _answer(
    context: Context,
    job: Callable[..., Awaitable[object]],
    arguments: Any,
    seconds: float,
    generation: int,
) -> bytes:
    """An error that left this coroutine would form a cycle with its task, and keep a whole body."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        # The HTTP worker saw a failover. Jobs that only read would not, and would read old data.
        if generation > context.link.generation:
            await context.link.reconnect()
            context.link.generation = generation
        return pickle.dumps((await job(context, *arguments), None))
    except Exception as error:
        if not isinstance(error, _REFUSALS):
            logger.exception("A job failed", extra={"job": job.__name__})
        release_frames(error)
        return pickle.dumps((None, error))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def main() -> None:
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A stray print must not corrupt a reply.

    address: Address
    settings: Settings
    parent, niceness, address, settings = _receive(requests)
    exit_with_parent(parent)
    os.nice(niceness)
    keep_freed_memory(_SPARE_BYTES)
    configure_logging(settings.log_level)
    event.register("numba:compiler_lock", _TimeLimit())

    context = Context(Link(address, settings), settings)
    gc.freeze()
    gc.enable()
    with asyncio.Runner() as runner:
        while True:
            _reply(replies, runner.run(_answer(context, *_receive(requests))))
            if not select.select([requests], [], [], _IDLE_SECONDS)[0]:
                release_freed_memory()
