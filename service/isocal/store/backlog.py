"""The deltas that wait to be folded, and the portion of them that one refit takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from isocal.calibration.record import Record
from isocal.errors import DamagedRecordError
from isocal.store.encoding import decode
from isocal.store.keys import model_key
from isocal.store.link import Command, Link
from isocal.store.meta import Meta
from isocal.store.states import Claim, SupersededError

# Each is seconds of folding at worst, and enough to outweigh the fit that ends every refit.
MOST_DELTAS = 2000
MOST_BYTES = 2**24


class _Arrival(NamedTuple):
    """What one batch added to the model's counters."""

    time: int
    observations: int
    size: int
    cells: int


@dataclass(frozen=True)
class Portion:
    """The oldest `count` deltas.

    Attributes:
        last_arrival: When the last of them came, in Unix microseconds.
        observations: The model's count of observations, up to and with the last of them.
        size, cells: Their share of the backlog's bytes and exact cells.
    """

    count: int
    last_arrival: int
    observations: int
    size: int
    cells: int

    @classmethod
    def whole(cls, meta: Meta) -> Self:
        count = meta.appended - meta.folded
        return cls(
            count, meta.appended_at, meta.observations, meta.pending_bytes, meta.pending_cells
        )

    def plus(self, arrival: _Arrival) -> "Portion":
        return Portion(
            self.count + 1,
            max(self.last_arrival, arrival.time),
            self.observations + arrival.observations,
            self.size + arrival.size,
            self.cells + arrival.cells,
        )


async def choose_portion(link: Link, claim: Claim) -> Portion:
    """As many deltas as the bounds allow, and at least one if any wait."""
    meta = claim.meta
    whole, most = Portion.whole(meta), meta.allowance or MOST_DELTAS
    if whole.count <= 1 or (whole.count <= most and whole.size <= MOST_BYTES):
        return whole

    numbers = range(meta.folded + 1, meta.folded + 1 + min(most, whole.count))
    arrivals = await _read_arrivals(link, claim, numbers)
    portion = Portion(0, meta.folded_at, meta.folded_observations, 0, 0)
    for position, number in enumerate(numbers):
        arrival = arrivals.get(number) or await _infer_arrival(link, claim, position)
        if portion.count and portion.size + arrival.size > MOST_BYTES:
            break
        portion = portion.plus(arrival)
    return portion


def next_allowance(meta: Meta, portion: Portion, share_of_time_limit: float) -> int:
    """The most deltas for the next refit, or 0 for the usual number.

    A refit that is stopped leaves an allowance of one delta. That doubles while there is time to
    spare, and then grows by one, since the time may be the fit's and not the deltas'.
    """
    earned = 2 * portion.count if share_of_time_limit < 1 / 3 else portion.count + 1
    allowance = max(meta.allowance, earned)
    return allowance if meta.allowance and allowance < MOST_DELTAS else 0


async def read_deltas(link: Link, claim: Claim, portion: Portion) -> list[Record]:
    if not portion.count:
        return []
    return [decode(delta) for delta in await _read_stored(link, claim, 0, portion.count)]


async def _read_arrivals(link: Link, claim: Claim, numbers: range) -> dict[int, _Arrival]:
    key = model_key(claim.name, "arrivals")
    entries = await _read(link, claim, ("ZRANGEBYSCORE", key, numbers[0], numbers[-1]))
    try:
        rows = [list(map(int, entry.split())) for entry in entries]
        return {number: _Arrival(*amounts) for number, *amounts in rows}
    except (ValueError, TypeError):
        raise DamagedRecordError("the stored arrivals are corrupt") from None


async def _infer_arrival(link: Link, claim: Claim, position: int) -> _Arrival:
    """Earlier releases noted no arrivals, so their deltas have to speak for themselves.

    They tell neither their time, nor their exact cells, nor of rows with no weight. The first
    portion that is the whole backlog makes up for those.
    """
    (stored,) = await _read_stored(link, claim, position, 1)
    record = decode(stored)
    is_format_1 = "kind" not in record
    counts = record["header"][1:2] if is_format_1 else record.get("counts")
    return _Arrival(0, 0 if counts is None else int(counts.sum()), len(stored), 0)


async def _read_stored(link: Link, claim: Claim, first: int, count: int) -> list[bytes]:
    key = model_key(claim.name, "deltas")
    stored: list[bytes] = await _read(link, claim, ("LRANGE", key, first, first + count - 1))
    if len(stored) != count:
        raise DamagedRecordError("some stored deltas are missing")
    return stored


async def _read(link: Link, claim: Claim, command: Command) -> Any:
    """The claim is checked on the server that gives the data: another may lag behind it."""
    check = ("HGET", model_key(claim.name, "claims"), claim.replica)
    reply, token = await link.read_all([command, check])
    if token != claim.token.encode():
        raise SupersededError
    return reply
