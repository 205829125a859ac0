"""A table with a row for each of many names, stored as a base and a few patches.

A refit writes one patch of the rows that it changed. Patches of like size are merged, so that there
are only about log(rows) of them, and each row is rewritten about that often.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np

from isocal.calibration.record import (
    Changes,
    Flags,
    Floats,
    Integers,
    Record,
    json_array,
    read_integers,
    read_json,
    read_sparse,
    sparse,
)


class Patch(NamedTuple):
    """The rows at `slots`. It also names the slots from `first_name` on."""

    number: int
    slots: Integers
    first_name: int


class Revision(NamedTuple):
    """The patch to write, and the numbers of those that it replaces."""

    written: Patch | None
    replaced: Sequence[int]


class Table:
    """Rows by name. A new name gets a row of zeros."""

    def __init__(self, width: int) -> None:
        self.names: list[str] = []
        self.slot_of: dict[str, int] = {}
        self._rows = np.zeros((0, width))
        self._patches: list[Patch] = []
        self._changed: list[Integers] = []
        self._stored_names = 0
        self._renumbered = False

    def __len__(self) -> int:
        return len(self.names)

    @property
    def rows(self) -> Floats:
        return self._rows[: len(self)]

    def find(self, names: Collection[str]) -> Integers:
        """Return each name's slot, or -1."""
        return np.fromiter(map(self.slot_of.get, names, repeat(-1)), np.int64, len(names))

    def locate(self, names: Sequence[str]) -> Integers:
        """Return the slots of distinct names, adding those that are new."""
        slots = self.find(names)
        if (new := (slots < 0).nonzero()[0]).size:
            # In order of name, so that slots do not depend on how a batch listed its values.
            order = sorted(new.tolist(), key=names.__getitem__)
            slots[order] = np.arange(len(self), len(self) + new.size)
            self._append([names[index] for index in order])
        return slots

    def write(self, slots: Integers, rows: Floats) -> None:
        self._rows[slots] = rows
        self._changed.append(slots)

    def keep(self, kept: Flags) -> None:
        """Drop the other rows."""
        if not kept.all():
            self._rows = self.rows[kept]
            self.names = [self.names[slot] for slot in np.flatnonzero(kept).tolist()]
            self.slot_of = dict(zip(self.names, range(len(self)), strict=True))
            self._renumbered = True

    def drop(self, names: Collection[str]) -> None:
        self.keep(~np.isin(np.arange(len(self)), self.find(names)))

    def _append(self, names: Sequence[str]) -> None:
        size = len(self) + len(names)
        if size > len(self._rows):
            grown = np.zeros((size + size // 4, self._rows.shape[1]))
            grown[: len(self)] = self.rows
            self._rows = grown
        self.slot_of.update(zip(names, range(len(self), size), strict=True))
        self.names += names

    def revise(self) -> Revision:
        """Plan the patch that stores all changes since the last call."""
        if not (self._changed or self._renumbered):
            return Revision(None, [])
        number = self._patches[-1].number + 1 if self._patches else 0
        is_changed = np.full(len(self), self._renumbered)
        for slots in [] if self._renumbered else self._changed:
            is_changed[slots] = True
        first_name, replaced = self._stored_names, []
        while self._patches and self._patches[-1].slots.size <= 2 * np.count_nonzero(is_changed):
            replaced.append(self._patches.pop())
            if not self._renumbered:
                is_changed[replaced[-1].slots] = True
            first_name = replaced[-1].first_name
        if self._renumbered:
            first_name, replaced, self._patches = 0, [*replaced, *self._patches], []
        patch = Patch(number, np.flatnonzero(is_changed), first_name)
        self._patches += [patch] if len(self) else []
        self._changed, self._stored_names, self._renumbered = [], len(self), False
        return Revision(patch if len(self) else None, [old.number for old in replaced])

    def changes(
        self, prefix: str, revision: Revision, view: Callable[[Floats], Floats] | None = None
    ) -> Changes:
        """Return the parts for a revision: of the whole rows, or of a `view` of them."""
        changes: Changes = {f"{prefix}{number}": None for number in revision.replaced}
        if patch := revision.written:
            changes[f"{prefix}{patch.number}"] = self._record(patch, len(self), view)
        return changes

    def stored(self, prefix: str, view: Callable[[Floats], Floats]) -> Changes:
        """Return parts that hold a view of all the rows, named as the stored patches are."""
        ends = [*(patch.first_name for patch in self._patches[1:]), self._stored_names]
        return {
            f"{prefix}{patch.number}": self._record(patch, end, view)
            for patch, end in zip(self._patches, ends, strict=False)
        }

    def _record(self, patch: Patch, end: int, view: Callable[[Floats], Floats] | None) -> Record:
        rows = self._rows[patch.slots]
        return {
            "slots": patch.slots,
            "first_name": np.array([patch.first_name]),
            "names": json_array(self.names[patch.first_name : end]),
            **sparse(rows if view is None else view(rows)),
        }

    @classmethod
    def load(cls, width: int, patches: Mapping[str, Record]) -> Self:
        table = cls(width)
        for number, record in in_order(patches):
            contents = Contents.of(record, width, len(table))
            table._append(contents.names)
            table._patches.append(Patch(number, contents.slots, len(table) - len(contents.names)))
            table._rows[contents.slots] = contents.rows
        table._stored_names = len(table)
        return table


class Contents(NamedTuple):
    """A patch as read: its rows, their slots, and the names that it adds."""

    slots: Integers
    rows: Floats
    names: list[str]

    @classmethod
    def of(cls, record: Record, width: int, names_before: int) -> Self:
        slots, names = read_integers(record, "slots"), read_json(record, "names")
        follows = read_integers(record, "first_name", 1)[0] == names_before
        if not follows or ((slots < 0) | (slots >= names_before + len(names))).any():
            raise ValueError("a stored table is inconsistent, or lacks a part")
        return cls(slots, read_sparse(record, slots.size, width), names)


def in_order(patches: Mapping[str, Record]) -> Iterable[tuple[int, Record]]:
    return sorted(((int(number), record) for number, record in patches.items()), key=lambda p: p[0])
