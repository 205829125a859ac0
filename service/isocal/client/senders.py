"""Idempotency keys that cost the service constant space.

A key names a sender and a sequence number, and the service remembers only each sender's latest.
That is enough if a sender has one call in flight, so each call borrows a sender from a pool, which
grows to the most calls that this process has made at once.
"""

import os
import secrets
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

# The name and last sequence number of each, by process: a fork must not use its parent's.
_idle_senders: defaultdict[int, list[tuple[str, int]]] = defaultdict(list)


@contextmanager
def key_for_call(given: str | None) -> Iterator[str]:
    """The caller's own key, or else the next of an idle sender.

    A sender whose call fails is not used again, so that its key can still finish that call.
    """
    if given is not None:
        yield given
        return
    idle = _idle_senders[os.getpid()]
    try:
        name, sequence = idle.pop()
    except IndexError:
        name, sequence = secrets.token_hex(16), 0
    yield f"isocal-sender:{name}:{sequence + 1}"
    idle.append((name, sequence + 1))
