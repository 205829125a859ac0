"""The versions that a model keeps, and the pin."""

from collections.abc import Mapping

from pydantic import BaseModel, ValidationError

from isocal.errors import DamagedRecordError, UnknownModelError, UnknownVersionError
from isocal.store.keys import model_key
from isocal.store.link import Link

# A busy model uses up its newest versions within a second. So that there is something to go back
# to, it also keeps the first version of each of its latest periods: (seconds, how many).
_PERIODS = ((60, 5), (600, 6), (3600, 24))


class Summary(BaseModel):
    token: str
    created_at: float
    observations: int
    method: str


async def read_versions(link: Link, name: str) -> dict[int, Summary]:
    stored = await link.read("HGETALL", model_key(name, "versions"))
    try:
        return {int(version): Summary.model_validate_json(text) for version, text in stored.items()}
    except (ValueError, ValidationError):
        raise DamagedRecordError("the stored list of versions is corrupt") from None


def expired_versions(versions: Mapping[int, Summary], keep: int) -> list[int]:
    """The versions that can go when one more is published and the newest `keep` stay."""
    newest_first = sorted(versions, reverse=True)
    kept = set(newest_first[: keep - 1])
    for seconds, count in _PERIODS:
        firsts = {versions[version].created_at // seconds: version for version in newest_first}
        kept.update(list(firsts.values())[:count])
    return sorted(versions.keys() - kept)


async def write_pin(link: Link, name: str, version: int | None) -> None:
    outcome = await link.script("pin", name, replicated=True, version=version or 0)
    if outcome == b"missing":
        raise UnknownModelError.named(name)
    if outcome == b"not_kept":
        raise UnknownVersionError.of(name, version or 0)
