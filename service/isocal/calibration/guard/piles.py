"""The data that the guard has set aside, as sums in bounded space."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from isocal.calibration.record import RESERVED, Changes, Record, parts_under
from isocal.calibration.sums.cells import Cells, sum_by
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.grid import Grid, distinct
from isocal.calibration.sums.summary import group_rows

MAX_CELLS = 40_000  # In a pile; about 3 MB.
_SLOTS = 24
_PREFIX = f"{RESERVED}held:"


class Piles:
    """Deltas by the name of their pile."""

    def __init__(self, grid: Grid, parts: Mapping[str, Record]) -> None:
        stored = parts_under(_PREFIX, parts)
        self._piles = {name: Delta.from_record(grid, stored[name]) for name in sorted(stored)}
        self._changed: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._piles

    def get(self, name: str) -> Delta | None:
        return self._piles.get(name)

    def put(self, name: str, delta: Delta | None) -> None:
        if delta:
            pile = Delta.joined([self._piles[name], delta]) if name in self else delta
            self._piles[name] = pile if len(pile) <= MAX_CELLS else _compacted(pile)
            self._changed.add(name)

    def pop(self, name: str, segments: Collection[str] | None = None) -> Delta | None:
        """Take out a pile, or its cells of some `segments`."""
        if (pile := self._piles.get(name)) is None:
            return None
        column = pile.column(SEGMENT)
        is_chosen = [segments is None or own in segments for own in (*column.names, None)]
        chosen = np.array(is_chosen)[column.codes]
        if not chosen.any():
            return None
        self._changed.add(name)
        if chosen.all():
            return self._piles.pop(name)
        self._piles[name] = pile.take(~chosen)
        return pile.take(chosen)

    def changes(self) -> Changes:
        changed, self._changed = self._changed, set()
        return {_PREFIX + n: self._piles[n].to_record() if n in self else None for n in changed}


def _compacted(pile: Delta) -> Delta:
    """Halve a pile: blur its times and, if need be, its fields. Cells and segments stay exact."""
    _, ranks = distinct(pile.slots)
    slots = ranks * _SLOTS // (ranks.max() + 1)
    segments = [name for name in pile.values if name == SEGMENT]
    for own_slots, names in ((slots, list(pile.values)), (slots, segments), (0 * slots, segments)):
        compact = _summed(replace(pile, slots=own_slots), names)
        if len(compact) <= MAX_CELLS // 2:
            break
    return compact


def _summed(pile: Delta, fields: Collection[str]) -> Delta:
    keys, key_of = distinct(pile.cells.keys)
    traits = [pile.slots, pile.late.astype(np.int64), *(pile.values[n].codes + 1 for n in fields)]
    groups, size = group_rows(traits, key_of, keys.size)
    some_cell = np.empty(size, dtype=np.int64)
    some_cell[groups] = np.arange(len(pile))
    shares = np.maximum(pile.counts, 1)
    times, totals = sum_by(groups, [shares * (pile.times - pile.times[0]), shares], size)
    one = replace(pile, values={name: pile.values[name] for name in fields}).take(some_cell)
    sums = sum_by(groups, pile.cells.sums, size)
    return replace(
        one,
        cells=Cells(pile.cells.grid, one.cells.keys, sums, pile.cells.shift),
        counts=sum_by(groups, [pile.counts], size)[0],
        times=pile.times[0] + times / totals,
        squares=None if pile.squares is None else sum_by(groups, [pile.squares], size)[0],
        aged_sums=None if pile.aged_sums is None else sum_by(groups, pile.aged_sums, size),
        click_times=None,
    )
