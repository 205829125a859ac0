"""A field's published effects, by value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Self

import numpy as np

from isocal.calibration.inputs.categories import Categories, usual_spelling
from isocal.calibration.record import Floats, Integers, Record
from isocal.calibration.sums.table import Contents, in_order


@dataclass(frozen=True, eq=False)
class Lookup:
    """Attributes:
    names, slot_of: Shared with later versions, which add to them. Only the first `size` are ours.
    rows: A row for each value, and a last one for any other.
    """

    names: list[str]
    slot_of: dict[str, int]
    rows: Floats
    _read: Sequence[tuple[Record, Contents]] = field(default=(), repr=False)

    @property
    def size(self) -> int:
        return len(self.rows) - 1

    @classmethod
    def load(cls, patches: Mapping[str, Record], unknown: Floats, earlier: "Lookup | None") -> Self:
        """Read only the patches that `earlier` has not, and keep its names if they hold."""
        known = {id(record): contents for record, contents in earlier._read} if earlier else {}
        names, slot_of = (earlier.names, earlier.slot_of) if earlier else ([], {})
        read, size = [], 0
        for _, record in in_order(patches):
            contents = known.get(id(record))
            if contents is None:
                contents = Contents.of(record, unknown.size, size)
                shared = names[size : size + len(contents.names)]
                if shared != contents.names[: len(shared)]:
                    return cls.load(patches, unknown, None)
                new = contents.names[len(shared) :]
                slot_of.update(zip(new, range(len(names), len(names) + len(new)), strict=True))
                names += new
            read.append((record, contents))
            size += len(contents.names)
        rows = np.empty((size + 1, unknown.size))
        for _, contents in read:
            count = contents.slots.size
            is_base = count and contents.slots[-1] == count - 1  # Then a plain copy does it.
            rows[slice(count) if is_base else contents.slots] = contents.rows
        rows[size] = unknown
        return cls(names, slot_of, rows, read)

    def slots(self, values: Categories) -> Integers:
        """Return each row's slot, or -1. Files spell some values in one way of several."""
        found = list(map(self.slot_of.get, values.names, repeat(-1)))
        if -1 in found:
            found = [
                slot if slot >= 0 else self.slot_of.get(usual_spelling(name), -1)
                for slot, name in zip(found, values.names, strict=True)
            ]
        slots = np.array([*found, -1])
        if len(self.names) > self.size:
            slots[slots >= self.size] = -1
        return slots.take(values.codes)
