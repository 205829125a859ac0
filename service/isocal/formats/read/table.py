"""What a file format hands to the reader."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Source

# One column of a chunk: text or JSON values, or float64 or datetime64 where the format is typed.
Cells = Sequence[Any] | NDArray[Any]


class BadRow(NamedTuple):
    line: int
    problem: str
    column: str | None = None


@dataclass(frozen=True)
class Chunk:
    """Some rows of a file. `headers` and `columns` are keyed by role: "score", "label"…"""

    headers: Mapping[str, str]
    columns: Mapping[str, Cells]
    lines: Sequence[int]
    bad_rows: Sequence[BadRow] = field(default_factory=tuple)
    delimiter: str | None = None


@dataclass(frozen=True)
class Format:
    """A file format. `position` is what its users call a place in it: "line" or "row"."""

    media_types: tuple[str, ...]
    position: str
    recognises: Callable[[bytes, ReadOptions], bool]
    chunks: Callable[[Source, ReadOptions], Iterator[Chunk]]
