"""Holds, and the spans that were accepted."""

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from isocal.calibration.record import Floats, Record, json_array, read_json

OPEN = 1e300  # The end of a hold that still takes in new data.
_MOST_EDGES, _MOST_ACCEPTED = 48, 32
_RECURRING, _RESPITE = 3, 5.0  # So many holds, within so many of their lengths of each other.
# A change that lasts is accepted after so many seconds, or so many times all the data before it:
# soon if its odds are within a factor of ten, and in the end whatever they are. One value cannot
# lock a model out, so it can wait over a weekend.
_COULD_BE_REAL = 10.0
_SOON, _IN_THE_END, _IN_THE_END_FOR_A_VALUE = (7200.0, 3.0), (86_400.0, 10.0), (259_200.0, math.inf)


class Scope(NamedTuple):
    """A value of a field. The segments' field has the empty name."""

    field: str
    value: str


class Hold(NamedTuple):
    """A span of event time in which a scope's rows are masked. With no scope, all rows are.

    Attributes:
        since: When it began, in Unix seconds.
        share: Its weight over that of the data that show what is usual.
        is_sure: If not, its rows only wait for more clicks to decide.
        raised: When it was first ruled, in Unix seconds. One long batch must not use up the wait.
    """

    scope: Scope | None
    start: float
    end: float
    since: float = 0.0
    rate: float = 0.0
    usual_rate: float = 0.0
    share: float = 0.0
    is_sure: bool = True
    raised: float = OPEN

    @property
    def is_present(self) -> bool:
        return self.is_sure and self.end == OPEN

    @property
    def outweighs(self) -> bool:
        return self.scope is None and self.share >= _IN_THE_END[1]

    def has_lasted(self, now: float) -> bool:
        rates = np.clip([self.rate, self.usual_rate], 1e-12, 1 - 1e-12)
        could_be_real = np.ptp(np.log(rates / (1 - rates))) < math.log(_COULD_BE_REAL)
        in_the_end = _IN_THE_END if self.scope is None else _IN_THE_END_FOR_A_VALUE
        seconds, share = _SOON if could_be_real else in_the_end
        return self.is_present and (now - self.raised >= seconds or self.share >= share)


@dataclass(frozen=True)
class Rulings:
    """The holds as last judged, and the spans that are never to be held."""

    holds: Sequence[Hold] = field(default_factory=tuple)
    accepted: Sequence[Hold] = field(default_factory=tuple)

    @property
    def edges(self) -> Floats:
        """The times at which periods must not join, lest an incident be diluted."""
        spans = [hold for hold in (*self.holds, *self.accepted) if hold.is_sure]
        edges = np.unique([edge for hold in spans for edge in hold[1:3] if edge != OPEN])
        return edges[-_MOST_EDGES:].astype(np.float64)

    def present(self, now: float) -> list[Hold]:
        """Return the holds in force. Those that keep coming back, as from one producer, are one."""
        by_scope: dict[Scope | None, list[Hold]] = {}
        for hold in sorted((own for own in self.holds if own.is_sure), key=lambda own: own.start):
            by_scope.setdefault(hold.scope, []).append(hold)
        present = []
        for holds in by_scope.values():
            last, first = holds[-1], len(holds) - 1
            respite = _RESPITE * max(min(last.end, now) - last.start, 0)
            respite = max([respite, *(_RESPITE * (own.end - own.start) for own in holds[:-1][-1:])])
            while first and holds[first].start - holds[first - 1].end <= respite:
                first -= 1
            if len(holds) - first >= _RECURRING and now - last.end <= respite:
                present.append(
                    last._replace(
                        start=holds[first].start,
                        end=OPEN,
                        since=holds[first].since,
                        raised=holds[first].raised,
                    )
                )
            elif last.is_present:
                present.append(last)
        return present

    def accepting(self, holds: Iterable[Hold], now: float) -> Self:
        """An accepted hold that was present says what is usual from then on."""
        end = math.nextafter(now, math.inf)
        spans = [
            Hold(own.scope, own.start, min(own.end, end), share=own.end == OPEN) for own in holds
        ]
        return replace(self, accepted=[*self.accepted, *spans][-max(_MOST_ACCEPTED, len(spans)) :])

    def without(self, field: str, values: Container[str]) -> Self:
        def kept(holds: Sequence[Hold]) -> list[Hold]:
            return [
                hold
                for hold in holds
                if not hold.scope or hold.scope.field != field or hold.scope.value not in values
            ]

        return type(self)(kept(self.holds), kept(self.accepted))

    def to_record(self) -> Record:
        return {"spans": json_array([self.holds, self.accepted])}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        lists = read_json(record, "spans")
        return cls(
            *([Hold(scope and Scope(*scope), *rest) for scope, *rest in own] for own in lists)
        )
