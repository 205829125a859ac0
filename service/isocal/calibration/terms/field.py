"""A field: its values' effects as served, and what they remember of rows that left the table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.curve_set import prefix_of
from isocal.calibration.record import (
    RESERVED,
    Changes,
    Flags,
    Floats,
    Integers,
    Record,
    parts_under,
    read_floats,
    read_integers,
    read_sparse,
    sparse,
)
from isocal.calibration.sums.table import Table
from isocal.calibration.terms import basis
from isocal.calibration.terms.priors import Priors

# A value's row. Its first impression was SINCE then, and its delays have a STRETCH. USUAL is its
# level over all history, and then come its daily cycle's two coefficients. What is served has a
# VARIANCE, a LEVEL measured from the field's centre, and then the coefficients of its shape.
SINCE, STRETCH, USUAL, _COSINE, _SINE, VARIANCE, LEVEL = range(7)
CYCLE = slice(_COSINE, VARIANCE)
UNSEEN = 2.0**100
# Its memory begins with the CLICKS and the WEIGHT of its rows, and the clicks that they CLAIMED.
CLICKS, WEIGHT, CLAIMED, PARABOLAS = range(4)
_KNOTS = ("slots", "times", "heights")
_MATERIAL = 0.08  # An effect is served anew once it has moved by so many standard errors.


@dataclass(eq=False)
class Field:
    """The segments are one such field.

    Attributes:
        number: Names its parts in the store, and its column of the table.
        size: How many bases it has.
        centre: The level of its traffic as a whole, which a row with no value is taken to have.
        knots: The last solution's paths, as `Block.knots` sketches them.
    """

    number: int
    size: int
    table: Table
    priors: Priors = field(default_factory=Priors.initial)
    centre: float = 0.0
    knots: Floats = field(default_factory=lambda: np.empty((3, 0)))
    _memory: Floats | None = None
    _is_memory_stored: bool = True
    _stored_knots: Floats = field(default_factory=lambda: np.empty((3, 0)))

    @classmethod
    def empty(cls, number: int, *, shaped: bool) -> Self:
        size = basis.SHAPED if shaped else basis.PLAIN
        return cls(number, size, Table(LEVEL + size - len(basis.CYCLE)))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def shape(self) -> list[int]:
        """The bases whose coefficients follow the level in a value's row."""
        return basis.SHAPE[: self.size - 1 - len(basis.CYCLE)]

    def locate(self, names: tuple[str, ...] | list[str]) -> Integers:
        """Return the slots of distinct names. One that is new starts as a value never seen."""
        known = len(self)
        slots = self.table.locate(names)
        if len(self) > known:
            rows = self.table.rows[known:]
            rows[:, [SINCE, VARIANCE]] = UNSEEN, np.float32(self.priors.new_variance)
            self.table.write(np.arange(known, len(self)), rows)
        return slots

    def memory(self, slots: Integers) -> Floats:
        """Return what some values remember. A slot past the last, or -1, remembers nothing."""
        memory = np.zeros((slots.size, PARABOLAS + 2 * self.size + 1))
        if self._memory is not None:
            known = (slots >= 0) & (slots < len(self._memory))
            memory[known] = self._memory[slots[known]]
        return memory

    @property
    def retired(self) -> Floats:
        """The sums that begin each value's memory. Values that came since may have no row."""
        return np.empty((0, PARABOLAS)) if self._memory is None else self._memory[:, :PARABOLAS]

    def remember(self, slots: Integers, memory: Floats) -> None:
        whole = self.memory(np.arange(len(self)))
        whole[slots] = memory.astype(np.float32).clip(-1e38, 1e38)
        self._memory, self._is_memory_stored = whole, False

    def keep(self, kept: Flags) -> Integers:
        """Forget the other values. Return the new slot of each old one, or -1."""
        if self._memory is not None:
            self._memory, self._is_memory_stored = self.memory(np.flatnonzero(kept)), False
        self.table.keep(kept)
        slots = np.where(kept, np.cumsum(kept) - 1, -1)
        self.knots = self.knots_among(slots)
        return slots

    def knots_among(self, slots: Integers) -> Floats:
        """Return the knots with each old slot's new one, less those for which that is -1."""
        owners = slots[self.knots[0].astype(np.int64)]
        return np.vstack([owners, self.knots[1:]])[:, owners >= 0]

    def serve(self, slots: Integers, rows: Floats) -> None:
        """Write those of the new `rows` that differ enough to be worth a replica's loading them."""
        old = self.table.rows[slots]
        moved = np.abs(rows[:, USUAL:] - old[:, USUAL:])
        moved[:, VARIANCE - USUAL] = np.abs(np.sqrt(rows[:, VARIANCE]) - np.sqrt(old[:, VARIANCE]))
        changed = moved.max(axis=1) > _MATERIAL * np.sqrt(rows[:, VARIANCE]) + 1e-4
        changed |= (old[:, USUAL] == 0) & (rows[:, USUAL] != 0)
        if changed.any():
            rows[:, USUAL:] = rows[:, USUAL:].clip(-100, 100).astype(np.float32)
            self.table.write(slots[changed], rows[changed])

    def recentre(self, centre: float) -> None:
        rows = self.table.rows
        rows[:, LEVEL] = (rows[:, LEVEL] + self.centre - centre).astype(np.float32)
        self.table.write(np.arange(len(self)), rows)
        self.centre = centre

    def at_nodes(self, rows: Floats) -> Floats:
        return np.asarray(rows[:, LEVEL, None] + rows[:, LEVEL + 1 :] @ basis.AT_NODES)

    def published(self, rows: Floats) -> Floats:
        """Return each value's variance, then its level and tilt or its effect at every node."""
        if self.size == basis.PLAIN:
            return rows[:, VARIANCE:]
        return np.column_stack([rows[:, VARIANCE], self.at_nodes(rows)])

    def changes(self) -> tuple[Changes, Changes]:
        """Return the parts of the state, and of the curves, that changed since the last call."""
        prefix, revision = prefix_of(self.number), self.table.revise()
        states = self.table.changes(prefix, revision)
        if not self._is_memory_stored and self._memory is not None:
            record = {"size": np.array([len(self._memory)]), **sparse(self._memory)}
            states[self._memory_name] = record if len(self._memory) else None
            self._is_memory_stored = True
        if not np.array_equal(self.knots, self._stored_knots):
            record = dict(zip(_KNOTS, self.knots, strict=True))
            states[self._knots_name] = record if self.knots.size else None
            self._stored_knots = self.knots
        return states, self.table.changes(prefix, revision, self.published)

    @property
    def _knots_name(self) -> str:
        return f"{RESERVED}knots:{self.number}"

    @property
    def _memory_name(self) -> str:
        return f"{RESERVED}memory:{self.number}"

    def to_record(self) -> Record:
        return {"numbers": np.array([len(self), self.centre, *self.priors.to_array()])}

    @classmethod
    def load(
        cls, number: int, record: Record, parts: Mapping[str, Record], *, shaped: bool
    ) -> Self:
        own, numbers = cls.empty(number, shaped=shaped), read_floats(record, "numbers")
        own.table = Table.load(own.table.rows.shape[1], parts_under(prefix_of(number), parts))
        own.centre, own.priors = float(numbers[1]), Priors.from_array(numbers[2:])
        if len(own) != numbers[0]:
            raise ValueError("a field's stored values are missing")
        if stored := parts.get(own._memory_name):
            size = int(read_integers(stored, "size", 1)[0])
            own._memory = read_sparse(stored, size, PARABOLAS + 2 * own.size + 1)
        if stored := parts.get(own._knots_name):
            own.knots = own._stored_knots = np.array([read_floats(stored, name) for name in _KNOTS])
            if not 0 <= own.knots[0].min() <= own.knots[0].max() < len(own):
                raise ValueError("a field's stored paths are inconsistent")
        return own
