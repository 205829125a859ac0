"""A version's parts in their stored form, and the bundles that carry them to live curves.

A bundle is a line of JSON, and then the bytes of the parts that its reader lacks. The line has the
version's number, and each part's name, digest and length, which is null if it is not sent. Parts
are known by their digests alone, so any replica can answer, whatever became of the model meanwhile.
"""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import orjson

from isocal.calibration.curve_set import CurveSet
from isocal.calibration.record import Record
from isocal.errors import DamagedRecordError
from isocal.store.encoding import FORMAT_VERSION, decode, encode

BUNDLE = f"application/vnd.isocal.parts.v{FORMAT_VERSION}"
# The curves of format 2 have the same arrays, but its clients cannot read a narrowed one.
FORMAT_2_BUNDLE = "application/vnd.isocal.parts.v2"
BUNDLES = (BUNDLE, FORMAT_2_BUNDLE)
HELD_PARTS = "Isocal-Held-Parts"  # A request's header: digests, with spaces between them.

_MOST_HELD = 200  # So that the header fits any proxy's limit.


@dataclass(frozen=True, eq=False)
class Part:
    """`is_stand_in` marks one that is not stored: the curve that serves until there are data."""

    blob: bytes
    is_stand_in: bool = False

    @cached_property
    def record(self) -> Record:
        return decode(self.blob)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.blob).hexdigest()[:16]

    @cached_property
    def in_format_2(self) -> "Part":
        return Part(encode(self.record, version=2), self.is_stand_in)

    def __reduce__(self) -> tuple[type["Part"], tuple[bytes, bool]]:
        return Part, (self.blob, self.is_stand_in)


def curves_of(parts: Mapping[str, Part], earlier: CurveSet | None = None) -> CurveSet:
    try:
        return CurveSet({name: part.record for name, part in parts.items()}, earlier)
    except (ValueError, KeyError) as error:
        raise DamagedRecordError(f"a stored curve is corrupt: {error}") from None


def held_digests(parts: Mapping[str, Part]) -> str:
    largest = sorted(parts.values(), key=lambda part: -len(part.blob))[:_MOST_HELD]
    return " ".join(part.digest for part in largest)


def write_bundle(
    version: int, parts: Mapping[str, Part], held: Collection[str], media_type: str
) -> bytes:
    if media_type == FORMAT_2_BUNDLE:
        parts = {name: part.in_format_2 for name, part in parts.items()}
    listed = [
        (name, part.digest, None if part.digest in held else len(part.blob))
        for name, part in parts.items()
    ]
    sent = (part.blob for part in parts.values() if part.digest not in held)
    return b"".join([orjson.dumps({"version": version, "parts": listed}), b"\n", *sent])


def read_bundle(bundle: bytes, held: Mapping[str, Part]) -> tuple[int, dict[str, Part]]:
    """Return the version's number and all its parts."""
    start = bundle.index(b"\n") + 1
    contents = orjson.loads(bundle[:start])
    by_digest = {part.digest: part for part in held.values()}
    parts = {}
    for name, digest, length in contents["parts"]:
        parts[name] = by_digest[digest] if length is None else Part(bundle[start : start + length])
        start += length or 0
    return contents["version"], parts
