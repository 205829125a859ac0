"""The track record: each term's slow and fast parts count as far as they helped on new rows.

Real rows are not independent, as when an order has twenty lines, so priors alone are overconfident.
A trial freezes the forecasts for the rows shown until the next sweep. Impressions and clicks are
scored by the same frozen numbers, so it needs no join, and it stays open until its clicks are in.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.record import RESERVED, Changes, Floats, Record, parts_under, read_floats

DRIFT = 0  # Fields are numbered from 1.
SLOW, FAST = range(2)
# A frozen forecast's rows: the value's slot, its slow part's level and tilt, and its fast part's.
SLOT, SLOW_LEVEL, SLOW_TILT, FAST_LEVEL, FAST_TILT = range(5)
_PREFIX = f"{RESERVED}trial:"
_STEPS = 64  # Forecasts are frozen in these steps of log-odds.
_PRIOR = 1 / 0.3**2  # The precision with which a part is first trusted in full.
_DOUBT = 0.5  # A part has the benefit of so many standard errors.
_KEPT = 0.98  # Of the record, when a trial closes.


@dataclass(frozen=True, eq=False)
class Trial:
    """Forecasts by term's number, for the rows after `start`. The drift's last for a `horizon`."""

    start: float
    horizon: float
    forecasts: Mapping[int, Floats]

    def to_record(self) -> Record:
        record = {"times": np.array([self.start, self.horizon])}
        for number, own in self.forecasts.items():
            record |= {
                f"slots.{number}": own[SLOT],
                f"parts.{number}": own[SLOT + 1 :].ravel() * _STEPS,
            }
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        numbers = [int(name.partition(".")[2]) for name in record if name.startswith("slots.")]
        forecasts = {
            number: np.vstack(
                [
                    read_floats(record, f"slots.{number}"),
                    read_floats(record, f"parts.{number}").reshape(4, -1) / _STEPS,
                ]
            )
            for number in numbers
        }
        start, horizon = read_floats(record, "times", 2).tolist()
        return cls(start, horizon, forecasts)


@dataclass
class Track:
    """Open trials, and what the closed ones showed.

    Attributes:
        ends: By each open trial's number, the time until which it judges rows. The newest has none.
        sums: By term's number and part: the loss's curvature in the trust, its slope at no trust,
            and the trust that these and the open trials give.
    """

    trials: dict[int, Trial] = field(default_factory=dict)
    ends: dict[int, float] = field(default_factory=dict)
    sums: dict[int, Floats] = field(default_factory=dict)
    _stored: set[int] = field(default_factory=set)
    _written: set[int] = field(default_factory=set)

    def trust(self, number: int) -> Floats:
        return self.sums[number][2] if number in self.sums else np.ones(2)

    @property
    def edges(self) -> Floats:
        """The times at which rows must not be merged, lest a trial see some that it knew."""
        times = [
            (own.start, own.start + own.horizon, self.ends.get(n, own.start))
            for n, own in self.trials.items()
        ]
        return np.asarray(np.nextafter(np.array(times).ravel(), np.inf))

    def open(self, start: float, horizon: float, forecasts: Mapping[int, Floats]) -> None:
        frozen = {}
        for number, own in forecasts.items():
            own = np.vstack([own[SLOT], np.rint(own[SLOT + 1 :].clip(-8, 8) * _STEPS) / _STEPS])
            if (own := own[:, own[SLOT + 1 :].any(axis=0)]).size:
                frozen[number] = own
        if frozen:
            self._written.add(number := max(self.trials, default=0) + 1)
            self.trials[number] = Trial(start, horizon, frozen)

    def settle(self, scores: Mapping[int, Mapping[int, Floats]], closed: set[int]) -> None:
        """Take each trial's curvatures and slopes by term, and close some of the trials."""
        pending: dict[int, Floats] = {}
        for number, by_term in scores.items():
            for term, own in by_term.items():
                sums = self.sums.setdefault(term, np.zeros((3, 2)))
                if number in closed:
                    sums[:2] = _KEPT * sums[:2] + own
                else:
                    pending[term] = pending.get(term, 0) + own
        for term, sums in self.sums.items():
            curvature, slope = sums[:2] + pending.get(term, 0)
            precision = curvature + _PRIOR
            sums[2] = ((slope + _PRIOR) / precision + _DOUBT / np.sqrt(precision)).clip(0, 1)
        for number in closed:
            del self.trials[number], self.ends[number]

    def changes(self) -> Changes:
        changes: Changes = {
            f"{_PREFIX}{number}": None for number in self._stored - self.trials.keys()
        }
        changes |= {
            f"{_PREFIX}{n}": self.trials[n].to_record() for n in self._written & self.trials.keys()
        }
        self._stored, self._written = set(self.trials), set()
        return changes

    def to_record(self) -> Record:
        sums = [[number, *own.ravel()] for number, own in self.sums.items()]
        return {
            "ends": np.array(list(self.ends.items()), dtype=np.float64).ravel(),
            "sums": np.array(sums, dtype=np.float64).ravel(),
        }

    @classmethod
    def load(cls, record: Record, parts: Mapping[str, Record]) -> Self:
        stored = parts_under(_PREFIX, parts)
        trials = {
            number: Trial.from_record(stored[str(number)]) for number in sorted(map(int, stored))
        }
        ends = {
            int(number): end for number, end in read_floats(record, "ends").reshape(-1, 2).tolist()
        }
        sums = {
            int(own[0]): own[1:].reshape(3, 2) for own in read_floats(record, "sums").reshape(-1, 7)
        }
        return cls(trials, ends, sums, set(trials))
