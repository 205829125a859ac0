"""Rows of sums, by column."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.inputs.categories import NONE
from isocal.calibration.record import Floats, Integers, Record, part, read_floats, read_integers
from isocal.calibration.scales import logit, sigmoid
from isocal.calibration.sums.summary import group_rows

# A cohort holds impressions, with the clicks that came with them; or late clicks; or late clicks
# whose impressions had not come when the table was last tidied. RETIRED is added to these once its
# values have been handed over to their terms.
SHOWN, LATE, STRAY, RETIRED = 0, 1, 2, 4
NOWHERE = -2e13  # The time of rows that a wrong clock stamped. They are kept, and never count.


class _Groups(NamedTuple):
    """Each row's group and size, and one row of each group."""

    groups: Integers
    sizes: Floats
    some_row: Integers

    def sum(self, column: Floats) -> Floats:
        return np.bincount(self.groups, column).astype(np.float64, copy=False)

    def mean(self, column: Floats) -> Floats:
        # Measured from one of the group's own rows, so that equal values stay exactly equal.
        base = column[self.some_row]
        return base + self.sum(self.sizes * (column - base[self.groups])) / self.sum(self.sizes)


@dataclass(frozen=True, eq=False)
class Rows:
    """Columns of floats, and for each field's number the slot of each row's value, or -1."""

    codes: Mapping[int, Integers]
    times: Floats
    clicks: Floats

    def __len__(self) -> int:
        return self.times.size

    @classmethod
    def _names(cls) -> list[str]:
        return [own.name for own in fields(cls)[1:]]

    @classmethod
    def empty(cls) -> Self:
        return cls({}, *(np.empty(0) for _ in cls._names()))

    def values(self, number: int) -> Integers:
        return self.codes[number] if number in self.codes else np.full(len(self), NONE)

    def _mapped(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        codes = {number: change(own) for number, own in self.codes.items()}
        return type(self)(codes, *(change(getattr(self, name)) for name in self._names()))

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        return self._mapped(lambda column: column[rows])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        parts = [own for own in parts if len(own)]
        if len(parts) < 2:
            return parts[0] if parts else cls.empty()
        numbers = sorted({number for own in parts for number in own.codes})
        codes = {n: np.concatenate([own.values(n) for own in parts]) for n in numbers}
        return cls(codes, *(np.concatenate([getattr(o, n) for o in parts]) for n in cls._names()))

    def recoded(self, number: int, slots: Integers | None) -> Self:
        """Give a field's values new slots, or with None drop the field."""
        codes = {own: column for own, column in self.codes.items() if own != number}
        if slots is not None and number in self.codes:
            codes[number] = np.append(slots, NONE)[self.codes[number]]
        return replace(self, codes=dict(sorted(codes.items())))

    def _grouped(self, traits: Iterable[Integers], last: Integers, sizes: Floats) -> _Groups:
        """Group rows that agree in traits, values and `last`, and sort the groups so."""
        values = sorted(self.codes.values(), key=lambda codes: -int(codes.max(initial=0)))
        groups, count = group_rows([*traits, *(own + 1 for own in values)], last, last.max() + 1)
        some_row = np.empty(count, dtype=np.int64)
        some_row[groups] = np.arange(len(self))
        return _Groups(groups, sizes + 1e-100, some_row)

    def to_record(self) -> Record:
        columns = {name: getattr(self, name) for name in self._names()}
        return columns | {f"codes.{number}": own for number, own in self.codes.items()}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        size, stored = record["times"].size, part("codes", record)
        codes = {int(number): read_integers(stored, number, size) for number in stored}
        return cls(codes, *(read_floats(record, name, size) for name in cls._names()))


@dataclass(frozen=True, eq=False)
class Cohorts(Rows):
    """Rows that agree in period, score and values.

    Attributes:
        times, phases, scores: Means: of event time, of the share of the day or -1, and of scores.
        weights: Those of the impressions. A late click takes some back if they were downsampled.
        kinds: SHOWN, LATE or STRAY, perhaps with RETIRED.
        noises: The variance that sampling has added, for each click that is expected.
        lifts: The sum of the values' effects, as last fitted.
    """

    phases: Floats
    scores: Floats
    weights: Floats
    kinds: Floats
    noises: Floats
    lifts: Floats

    def merged(self, traits: Iterable[Integers], bins: Integers, log_odds: Floats) -> "Cohorts":
        """`log_odds` are the rows' own, roughly, before their lifts."""
        if not len(self):
            return self
        sizes = np.abs(np.where(self.kinds % RETIRED == SHOWN, self.weights, self.clicks))
        own = self._grouped([*traits, self.kinds.astype(np.int64)], bins, sizes)
        lifts = self.lifts[own.some_row]
        if self.lifts.any():
            rates = own.mean(sigmoid(log_odds.clip(-15, 15) + self.lifts)).clip(1e-15, 1 - 1e-15)
            lifts = rounded(logit(rates) - own.mean(log_odds.clip(-15, 15)))
        return replace(
            self[own.some_row],
            clicks=own.sum(self.clicks),
            weights=own.sum(self.weights),
            lifts=lifts,
            noises=rounded(own.mean(self.noises)),
            phases=own.mean(self.phases).astype(np.float32).astype(np.float64),
            times=own.mean(self.times),
            scores=own.mean(self.scores),
        )


@dataclass(frozen=True, eq=False)
class Arrivals(Rows):
    """Late clicks, whose delays lie from `least` to `most` on the scale of `timing.delay`.

    Attributes:
        limits: If another model saw them, how long it had watched their impressions; or else 0.
    """

    least: Floats
    most: Floats
    limits: Floats

    def merged(self, periods: Integers) -> "Arrivals":
        if not len(self):
            return self
        ages = (
            np.unique(own, return_inverse=True)[1] for own in (self.limits, self.least, self.most)
        )
        own = self._grouped([periods, *ages], 0 * periods, self.clicks)
        return replace(self[own.some_row], clicks=own.sum(self.clicks), times=own.mean(self.times))


def rounded(values: Floats) -> Floats:
    """Keep steps of 1/1024, in which log-odds are stored in half the bytes or fewer."""
    return np.asarray(np.rint(values * 1024) / 1024)
