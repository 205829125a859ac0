"""Letting the HTTP workers of one replica act as one.

A replica that has answered a waited write, a pin or a release must already serve the result, but
the caller's next request may reach another worker before Redis's announcement does. So the worker
that answers first changes the model's mark in shared memory, and a worker that sees a changed
mark reloads before it predicts.
"""

import mmap
import random
import zlib
from pathlib import Path

_SLOTS = 2**16  # Models that share a slot only cost each other a reload.


class Marks:
    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            file.truncate(8 * _SLOTS)
            self._marks = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")

    def read(self, name: str) -> int:
        return self._marks[zlib.crc32(name.encode()) % _SLOTS]

    def change(self, name: str) -> None:
        # Random rather than counted, so that two writers need no lock.
        self._marks[zlib.crc32(name.encode()) % _SLOTS] = random.getrandbits(64)
