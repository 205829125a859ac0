"""The Lua files, each joined to the library that they share."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from isocal.store.keys import CHANNEL, MODEL_PARTS, SHARD_PARTS

_LIBRARY = ("prelude", "parts", "versions", "receipts", "migrate")  # Each may use those before it.
_MOST_ARGUMENTS = 1000  # Some hosts refuse a command with 4,000.


@dataclass(frozen=True)
class Script:
    source: str
    sha: str


@cache
def load_script(name: str, *, when_full: bool = False) -> Script:
    """`when_full` gives the variant that Redis runs even when it is out of memory."""
    folder = files("isocal.store") / "lua"
    flags, body = (folder / f"{name}.lua").read_text("utf-8").split("\n", 1)
    if when_full and flags == "#!lua":
        flags += " flags=allow-oom"
    keys = ", ".join(f"{part} = KEYS[{i}]" for i, part in enumerate(SHARD_PARTS + MODEL_PARTS, 1))
    constants = f"local key, channel, shard_keys = {{{keys}}}, '{CHANNEL}', {len(SHARD_PARTS)}"
    library = [(folder / "lib" / f"{file}.lua").read_text("utf-8") for file in _LIBRARY]
    source = "\n".join([flags, constants, *library, body])
    return Script(source, hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest())


def pack(blobs: Sequence[bytes]) -> tuple[list[bytes], list[list[int]]]:
    """Join any number of blobs into few arguments. Returns those, and a script's `blob_sizes`."""
    step = math.ceil(len(blobs) / _MOST_ARGUMENTS) or 1
    groups = [blobs[start : start + step] for start in range(0, len(blobs), step)]
    return [b"".join(group) for group in groups], [list(map(len, group)) for group in groups]
