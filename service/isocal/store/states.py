"""Loading the state of a model's newest version."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from isocal.calibration.record import Record
from isocal.errors import DamagedRecordError, UnknownModelError
from isocal.store.encoding import decode
from isocal.store.keys import OVERALL
from isocal.store.link import Link
from isocal.store.meta import Meta, pairs, parse_meta


class SupersededError(Exception):
    """Since the claim, another version was published or the model was deleted."""


@dataclass(frozen=True)
class Claim:
    """The right to publish the version after `meta.version`, if no one else does so first."""

    name: str
    replica: str
    token: str
    meta: Meta


class State(Mapping[str, Record]):
    """The parts of one version's state, by name. Each is decoded only when it is asked for."""

    def __init__(self, version: int = 0, token: str = "", blobs: Mapping[str, bytes] = {}) -> None:
        self.version, self.token = version, token
        self._blobs = {name: blob for name, blob in blobs.items() if blob}
        self.size = sum(map(len, self._blobs.values()))

    def changed(self, version: int, token: str, blobs: Mapping[str, bytes]) -> "State":
        """The state of a later version. An empty blob removes its part."""
        return State(version, token, {**self._blobs, **blobs})

    def __getitem__(self, name: str) -> Record:
        return decode(self._blobs[name])

    def __contains__(self, name: object) -> bool:
        return name in self._blobs

    def __iter__(self) -> Iterator[str]:
        return iter(self._blobs)

    def __len__(self) -> int:
        return len(self._blobs)


async def load_state(
    link: Link, name: str, held: State | None = None, claim: Claim | None = None
) -> tuple[Meta, State]:
    """Fetch only what has changed since `held`, and return `held` itself if nothing has."""
    reply = await link.script(
        "state",
        name,
        held=None if held is None else {"version": held.version, "token": held.token},
        claim=claim and claim.token,
        replica=claim and claim.replica,
    )
    if reply == b"superseded":
        raise SupersededError
    if reply == b"missing":
        raise UnknownModelError.named(name)
    fields, token, since, parts = reply
    meta = parse_meta(pairs(fields))
    base = held if held is not None and since else State()
    if base.version == meta.version:
        return meta, base
    blobs = {part.decode(errors="replace"): blob for part, blob in pairs(parts).items()}
    state = base.changed(meta.version, token.decode(), blobs)
    if OVERALL not in state:
        raise DamagedRecordError("the stored cells are missing")
    return meta, state
