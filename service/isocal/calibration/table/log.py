"""Rows that are stored in chunks, so that a refit appends and does not rewrite."""

from collections.abc import Mapping
from typing import Generic, TypeVar

from isocal.calibration.record import RESERVED, Changes, Record, parts_under
from isocal.calibration.table.rows import Rows

_FEWEST, _MOST = 400, 20_000  # Rows. A smaller last chunk is written again with the next rows.

Own = TypeVar("Own", bound=Rows)


class Log(Generic[Own]):
    def __init__(self, kind: type[Own], name: str, parts: Mapping[str, Record]) -> None:
        self._kind, self._prefix = kind, f"{RESERVED}{name}:"
        stored = parts_under(self._prefix, parts)
        if stored.keys() != set(map(str, range(len(stored)))):
            raise ValueError(f"the stored {name} lack a part")
        self._pieces = [kind.from_record(stored[str(number)]) for number in range(len(stored))]
        self._sizes = [len(piece) for piece in self._pieces]  # Of the chunks that still hold.
        self._stored, self._size = len(stored), sum(self._sizes)

    def __len__(self) -> int:
        return self._size

    @property
    def rows(self) -> Own:
        self._pieces = [self._kind.joined(self._pieces)]
        return self._pieces[0]

    def since(self, start: int) -> Own:
        """Return the rows from `start` on, with no copy of those before."""
        first, end = len(self._pieces), self._size
        while end > start:
            first -= 1
            end -= len(self._pieces[first])
        pieces = self._pieces[first:]
        if len(pieces) > 2:
            self._pieces[first + 1 :] = pieces[1:] = [self._kind.joined(pieces[1:])]
        return self._kind.joined([own[start - end :] for own in pieces[:1]] + pieces[1:])

    def append(self, rows: Own) -> None:
        self._pieces.append(rows)
        self._size += len(rows)

    def revise(self, rows: Own) -> None:
        """Change the rows in memory alone. The caller stores what differs."""
        self._pieces = [rows]

    def rewrite(self, rows: Own) -> None:
        self._pieces, self._sizes, self._size = [rows], [], len(rows)

    def changes(self) -> Changes:
        """Return the parts that differ from those of the last call."""
        if self._sizes and self._sizes[-1] < _FEWEST and sum(self._sizes) < self._size:
            self._sizes.pop()
        changes: Changes = {
            f"{self._prefix}{number}": None for number in range(len(self._sizes), self._stored)
        }
        new = self.since(sum(self._sizes))
        for start in range(0, len(new), _MOST):
            chunk = new[start : start + _MOST]
            changes[f"{self._prefix}{len(self._sizes)}"] = chunk.to_record()
            self._sizes.append(len(chunk))
        self._stored = len(self._sizes)
        return changes
