"""Loading a version's curves."""

from dataclasses import dataclass

from isocal.errors import UnknownModelError, UnknownVersionError
from isocal.store.link import Link
from isocal.store.meta import Meta, pairs, parse_meta


@dataclass(frozen=True)
class Snapshot:
    """A model and one of its versions, read in one step."""

    meta: Meta
    stamp: bytes
    kept_versions: set[bytes]
    version: int  # 0 before the first refit.
    token: str  # Tells this version from any other with the same number.
    incremental: bool  # Whether `curves` has only those that differ from the version held.
    curves: dict[str, bytes]  # By part. An empty record stands for a part that is gone.


async def load_snapshot(
    link: Link, name: str, *, version: int | None = None, held: tuple[int, str] | None = None
) -> Snapshot:
    """Load `version`, or the one being served. `held` is the number and token of one in memory."""
    reply = await link.script(
        "load", name, version=version, held=held and {"version": held[0], "token": held[1]}
    )
    if reply == b"missing":
        raise UnknownModelError.named(name)
    if reply == b"not_kept":
        raise UnknownVersionError.of(name, version or 0)
    meta, stamp, kept, loaded, token, since, curves = reply
    return Snapshot(
        meta=parse_meta(pairs(meta)),
        stamp=stamp,
        kept_versions=set(kept),
        version=loaded,
        token=token.decode(),
        incremental=since > 0,
        curves={segment.decode(errors="replace"): blob for segment, blob in pairs(curves).items()},
    )
