"""A log's rows, kept on disk by one pass so that the next need not parse them again."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress

from isocal.calibration.inputs.observations import Observations
from isocal.formats.binary import read_columns, write_columns

# The folder may be held in memory. A log that needs more is parsed again instead.
_MAX_BYTES = 1 << 30
_MAX_SHARE_OF_FREE_SPACE = 0.25


class Spool:
    """`is_whole` says that it has all that it was given."""

    def __init__(self) -> None:
        self.is_whole = False
        self._room = 0
        # For each part, each piece's offset, bytes and rows.
        self._pieces: dict[int, list[tuple[int, int, int]]] = {}
        with suppress(OSError):
            self._file = tempfile.TemporaryFile(prefix="isocal-", buffering=0)  # noqa: SIM115
            free = shutil.disk_usage(tempfile.gettempdir()).free
            self._room = min(_MAX_BYTES, int(_MAX_SHARE_OF_FREE_SPACE * free))
            self.is_whole = True

    def keep(self, part: int, piece: Observations) -> None:
        if not self.is_whole:
            return
        data, offset = write_columns(piece), self._file.tell()
        with suppress(OSError):
            if offset + len(data) <= self._room and self._file.write(data) == len(data):
                self._pieces.setdefault(part, []).append((offset, len(data), len(piece)))
                return
        self.close()

    def pieces(self, part: int) -> Iterator[Observations]:
        for offset, size, rows in self._pieces.get(part, ()):
            yield read_columns(os.pread(self._file.fileno(), size, offset), rows)

    def close(self) -> None:
        if self.is_whole:
            self.is_whole = False
            self._file.close()
