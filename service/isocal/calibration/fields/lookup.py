"""A field's published effects, by value."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from operator import itemgetter
from typing import Any

import numpy as np

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import NONE, Categories, Naming, usual_spelling
from isocal.calibration.record import Floats, Integers, Record
from isocal.calibration.sums.table import Contents, in_order

Column = Categories | Integers
"""Each row's value: by name, or as the slots that `Lookup.find` gave."""

_ABSENT = sys.maxsize  # Past every version's slots, so one comparison finds all that are not ours.
_SHORT = 256  # In longer columns it pays to find the distinct values first.
_NAMES_AT_ONCE = 4096  # Other threads wait while one call adds names.


@dataclass(frozen=True, eq=False)
class Lookup:
    """One version of a field's effects.

    Attributes:
        names, slot_of: Shared with later versions, which add to them, perhaps from another thread.
            Only the first `size` are ours.
        rows: A row for each value, which ends in 1, and a last one for any other, which ends in 0.
    """

    names: list[str]
    slot_of: dict[str, int]
    size: int
    rows: Floats
    _read: Sequence[tuple[Record, Contents]] = field(default=(), repr=False)

    @classmethod
    def load(
        cls, patches: Mapping[str, Record], unknown: Floats, earlier: "Lookup | None"
    ) -> "Lookup":
        """Read only the patches that `earlier` has not, and keep its names if they hold."""
        known = {id(record): contents for record, contents in earlier._read} if earlier else {}
        has_same_patches = known.keys() == set(map(id, patches.values()))
        if earlier and has_same_patches and np.array_equal(earlier.rows[-1, :-1], unknown):
            return earlier
        names, slot_of = (earlier.names, earlier.slot_of) if earlier else ([], {})
        read, size = [], 0
        for _, record in in_order(patches):
            contents = known.get(id(record))
            if contents is None:
                slots, rows, own = Contents.of(record, unknown.size, size)
                shared = names[size : size + len(own)]
                if shared != own[: len(shared)]:
                    return cls.load(patches, unknown, None)
                for start in range(len(shared), len(own), _NAMES_AT_ONCE):
                    new = own[start : start + _NAMES_AT_ONCE]
                    slot_of.update(zip(new, range(len(names), len(names) + len(new)), strict=True))
                    names += new
                rows = np.column_stack([rows, np.ones(len(rows))])
                contents = Contents(slots, rows, names[size : size + len(own)])
            read.append((record, contents))
            size += len(contents.names)
        rows = np.empty((size + 1, unknown.size + 1))
        whole_row = np.dtype((np.void, rows.strides[0]))  # Several times as quick to scatter.
        for _, contents in read:
            count = contents.slots.size
            is_base = count and contents.slots[-1] == count - 1  # Then a plain copy does it.
            places = slice(count) if is_base else contents.slots
            rows.view(whole_row)[:, 0][places] = contents.rows.view(whole_row)[:, 0]
        rows[size, :-1], rows[size, -1] = unknown, 0
        return cls(names, slot_of, size, rows, read)

    def slots(self, values: Column) -> Integers:
        """Return each row's slot, or -1."""
        if not isinstance(values, Categories):
            return values
        found = list(map(self.slot_of.get, values.names, repeat(_ABSENT)))
        if max(found, default=NONE) >= self.size:
            pairs = zip(found, values.names, strict=True)
            found = [slot if slot < self.size else self._slot(name) for slot, name in pairs]
        return np.array([*found, NONE]).take(values.codes)

    def find(self, values: object, rows: int, naming: Naming) -> Integers | None:
        """Go straight from one unchecked value, or a short list, to each row's slot.

        A name that is here was checked when it was observed, so only the others are checked now.
        None leaves the column to `naming`: it is of another kind, is bad, or has no known value.
        """
        if type(values) is list and len(values) == rows <= _SHORT:
            items = values
        elif type(values) in (str, int, bool):
            items = [values]
        else:
            return None
        try:
            if len(items) > 1 and (slots := self._find_all(items)) is not None:
                return slots
            found = list(map(self.slot_of.get, items, repeat(_ABSENT)))
            if not found or max(found) >= self.size:
                pairs = zip(found, items, strict=True)
                found = [s if s < self.size else self._checked(item, naming) for s, item in pairs]
                if found.count(NONE) == len(found):
                    return None
        except (TypeError, InvalidInputError):
            return None
        slots = np.fromiter(found, np.int64, len(found))
        return slots if items is values else slots.repeat(rows)

    def _find_all(self, items: list[Any]) -> Integers | None:
        """The usual case, in two calls: all are known, and no later version has added names."""
        try:
            found = itemgetter(*items)(self.slot_of)
        except KeyError:
            return None
        return np.fromiter(found, np.int64, len(found)) if len(self.slot_of) == self.size else None

    def _checked(self, item: Any, naming: Naming) -> int:
        is_id = type(item) is int and abs(item) < _ABSENT
        name = str(item) if is_id else naming.name("", item)
        return NONE if name is None else self._slot(name)

    def _slot(self, name: str) -> int:
        """Files spell some values in one way of several."""
        slot = self.slot_of.get(name, _ABSENT)
        if slot >= self.size:
            slot = self.slot_of.get(usual_spelling(name), _ABSENT)
        return slot if slot < self.size else NONE
