"""What a file format hands to the reader."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from isocal.formats.values.convert import Entries
from isocal.formats.values.nested import Steps, follow

# What a column holds is judged by this many of its first rows.
SAMPLE_ROWS = 1000


class BadRow(NamedTuple):
    line: int
    problem: str
    role: str | None = None


@dataclass(frozen=True)
class Pick:
    """Where a role's entries are: `steps` inside the column at `position`, or else `constant`."""

    header: str
    position: int | None
    steps: Steps = ()
    constant: str | None = None


# By role: "score", "label", "fields.campaign" and so on.
Layout = Mapping[str, Pick]


def positions_in(layout: Layout) -> list[int]:
    return sorted({pick.position for pick in layout.values() if pick.position is not None})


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
        pick = self.layout[role]
        if pick.position is None:
            return pa.repeat(pick.constant, len(self.lines))
        return follow(self.columns[pick.position], pick.steps)


@dataclass(frozen=True)
class Format:
    """A file format, which is known by the first bytes of a file."""

    recognises: Callable[[bytes, ReadOptions], bool]
    chunks: Callable[[Source, Reading], Iterator[Chunk]]
