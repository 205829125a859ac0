"""What a file format hands to the reader."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from isocal.formats.values.convert import Entries, as_python
from isocal.formats.values.nested import Steps, follow

# What a column holds is judged by this many of its first rows.
SAMPLE_ROWS = 1000
# Roles that only help to make a time.
TIME_PARTS = ("time_of_day", "time_zone")


class BadRow(NamedTuple):
    line: int
    problem: str
    role: str | None = None


@dataclass(frozen=True)
class Pick:
    """Where a role's entries are.

    They are `steps` inside the column at `position`, or those of `parts` with `joint` between
    them, or else `constant`.
    """

    header: str
    position: int | None
    steps: Steps = ()
    constant: str | None = None
    parts: tuple["Pick", ...] = ()
    joint: str = "-"

    @property
    def sources(self) -> tuple["Pick", ...]:
        return self.parts or (self,)

    def joined(self, entries: Sequence[object]) -> str:
        """Of a date's or a time's parts, which are numbers of two digits or more."""
        return self.joint.join(str(e).strip().removesuffix(".0").zfill(2) for e in entries)


# By role: "score", "label", "fields.campaign" and so on.
Layout = Mapping[str, Pick]


def positions_in(layout: Layout) -> list[int]:
    picks = (part for pick in layout.values() for part in pick.sources)
    return sorted({pick.position for pick in picks if pick.position is not None})


@dataclass(frozen=True)
class Chunk:
    """Some rows of a file.

    Attributes:
        columns: By position, the columns that `layout` picks.
        lines: Each row's place in the file, in the unit that users call `unit`.
        whole_row: Gives all that was read of a row, used or not.
        delimiter: None unless the file is delimited text, whose entries have no types.
        quotes_text: Whether the writer quotes all text, as R does, and a bare NA is no name.
    """

    layout: Layout
    columns: Mapping[int, Entries]
    lines: Sequence[int]
    unit: str
    whole_row: Callable[[int], Sequence[object]]
    bad_rows: Sequence[BadRow] = ()
    delimiter: str | None = None
    quotes_text: bool = False

    def entries(self, role: str) -> Entries:
        return self._entries(self.layout[role])

    def _entries(self, pick: Pick) -> Entries:
        if any(part.position is not None for part in pick.parts):
            columns = (as_python(self._entries(part)) for part in pick.parts)
            return list(map(pick.joined, zip(*columns, strict=True)))
        if pick.position is None:
            text = pick.joined([p.constant for p in pick.parts]) if pick.parts else pick.constant
            return pa.repeat(text, len(self.lines))
        return follow(self.columns[pick.position], pick.steps)


@dataclass(frozen=True)
class Format:
    """A file format, which is known by the first bytes of a file."""

    recognises: Callable[[bytes, ReadOptions], bool]
    chunks: Callable[[Source, Reading], Iterator[Chunk]]
