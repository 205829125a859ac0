"""A table's columns and their first rows, by which their roles are judged."""

import re
from collections.abc import Callable, Sequence
from functools import cache

from isocal.calibration.record import Floats
from isocal.formats.read.source import Source
from isocal.formats.read.table import SAMPLE_ROWS, Layout, Pick
from isocal.formats.values.numbers import rough_numbers

# The first entries of the column at a position.
Sample = Callable[[int], Sequence[object]]


class Sampled:
    """The columns of a file, and those that its folders give it. Each is sampled when asked for."""

    def __init__(self, names: Sequence[str], sample: Sample, source: Source, title: str) -> None:
        self.source, self.title = source, title
        self.picks = [Pick(name, position) for position, name in enumerate(names)]
        self.picks += [
            Pick(name, None, constant=value)
            for name, value in source.partition.items()
            if name not in names
        ]
        self._numbers: dict[Pick, Floats] = {}
        self._sample = cache(lambda position: sample(position)[:SAMPLE_ROWS])

    def spare(self, layout: Layout) -> list[Pick]:
        used = {(part.position, part.header) for pick in layout.values() for part in pick.sources}
        positions = {position for position, _ in used} - {None}
        unused = (pick for pick in self.picks if pick.position not in positions)
        return [pick for pick in unused if (None, pick.header) not in used]

    def entries(self, pick: Pick) -> Sequence[object]:
        if pick.parts:
            columns = [self.entries(part) for part in pick.parts]
            rows = range(max(map(len, columns)))
            return [pick.joined([c[row % len(c)] for c in columns if c]) for row in rows]
        if pick.position is None:
            return [pick.constant]
        return () if pick.steps else self._sample(pick.position)

    def numbers(self, pick: Pick) -> Floats:
        """NaN where an entry is no number."""
        if pick not in self._numbers:
            self._numbers[pick] = rough_numbers(self.entries(pick), in_percent="%" in pick.header)
        return self._numbers[pick]


def words_of(name: str) -> list[str]:
    """The same for hourOfDay and Hour of day."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:400]).casefold())
