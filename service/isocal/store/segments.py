"""The segments that a model has acknowledged."""

from datetime import UTC, datetime

from pydantic import BaseModel, Field

from isocal.errors import UnknownModelError
from isocal.store.link import Link
from isocal.store.meta import pairs


class Segment(BaseModel):
    name: str
    last_seen: datetime = Field(description="When its last batch arrived.")
    expired: bool = Field(description="Whether it would be forgotten to make room for a new one.")


async def read_segments(link: Link, name: str, ttl: int) -> list[Segment]:
    """List them by name. One that has been unused for `ttl` seconds has expired."""
    reply = await link.script("segments", name)
    if reply == b"missing":
        raise UnknownModelError.named(name)
    now = float(reply[0]) / 1e6
    seen = {segment.decode(): float(time) / 1e6 for segment, time in pairs(reply[1]).items()}
    return [
        Segment(
            name=segment, last_seen=datetime.fromtimestamp(time, UTC), expired=time <= now - ttl
        )
        for segment, time in sorted(seen.items())
    ]
