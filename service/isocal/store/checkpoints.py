"""Checkpoints: the versions whose whole state is kept, and for how long."""

import math

from isocal.errors import ConflictError, RefusedError, UnknownModelError
from isocal.settings import Settings
from isocal.store.keys import model_key
from isocal.store.link import Link

# In checkpoint intervals, which are hours unless the settings say otherwise.
_DAY = 24
_WEEK = 8 * _DAY  # A day over, so that the oldest is always a full week old.

REQUESTED_SECONDS = 30 * 86400
BRIEF_SECONDS = 86400
_MOST_CHECKPOINTS = 100


def budget(settings: Settings) -> dict[str, int]:
    return {"bytes": settings.max_checkpoint_bytes, "count": _MOST_CHECKPOINTS}


def automatic_lifetimes(
    previous: float | None, now: float, interval: float, *, has_checkpoint: bool
) -> tuple[int, int]:
    """The seconds for which to keep a version published at `previous`, and its successor.

    The first version of each hour is kept for a day, and the first of each day for a week. The
    last one before a quiet hour is kept as long, since it is the state before whatever comes next.
    """
    if previous is None or previous // (_DAY * interval) != now // (_DAY * interval):
        seconds = math.ceil(_WEEK * interval)
    elif previous // interval != now // interval or not has_checkpoint:
        seconds = math.ceil(_DAY * interval)
    else:
        return 0, 0
    keeps_previous = previous is not None and (now - previous >= interval or not has_checkpoint)
    return seconds if keeps_previous else 0, seconds


async def write_checkpoint(link: Link, name: str, seconds: int, settings: Settings) -> int:
    """Keep the newest version for at least `seconds`, and return its number."""
    outcome = await link.script(
        "checkpoint", name, replicated=True, seconds=seconds, budget=budget(settings)
    )
    if outcome == b"missing":
        raise UnknownModelError.named(name)
    if outcome == b"no_data":
        raise ConflictError("the model has no data yet, so there is nothing to keep", "no_curve")
    if outcome == b"over_budget":
        raise RefusedError(
            f"the model's state is larger than the {settings.max_checkpoint_bytes:,} bytes that "
            "its checkpoints may take; raise --max-checkpoint-bytes",
            "checkpoint_budget",
        )
    return int(outcome)


async def read_checkpoints(link: Link, name: str) -> dict[int, float]:
    """The Unix time at which each checkpoint expires, by version."""
    flat = await link.read("ZRANGE", model_key(name, "checkpoints"), 0, -1, "WITHSCORES")
    return dict(zip(map(int, flat[::2]), map(float, flat[1::2]), strict=True))
