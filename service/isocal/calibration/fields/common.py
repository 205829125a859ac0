"""The common level, which takes up what moves all values at once.

It is not published, because the model's own curve follows that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.fields import levels
from isocal.calibration.fields.field import rescale
from isocal.calibration.fields.step import News, Term
from isocal.calibration.record import Floats, Record, read_floats
from isocal.calibration.scales import sigmoid
from isocal.calibration.timing import pending

_PRIOR = (levels.SPREADS == 1.2) + 1e-9
_HAZARD = 3e-4  # Jumps for each click.
# The clicks that it remembers. A batch of the usual mix shows the level by itself. Batches of one
# value each show it only together, and about _TURNS of them make up the usual mix.
_LEAST_MEMORY, _MOST_MEMORY, _TURNS = 50.0, 600.0, 20
_UNSETTLED_MEMORY = 3.0  # Until the delay is known, each flush has its own error in what is due.
_ASTRAY = 1.2  # In log-odds from the anchor.
_TELLING_CLICKS = 10.0
_KEYED = 0.2  # The oddity from which batches are taken to come that way.


@dataclass(eq=False)
class Common:
    """The level in log-odds, its history as a value's is kept, and its exposure that waits."""

    level: float = 0.0
    history: Floats = field(default_factory=lambda: np.zeros((1, levels.WIDTH)))
    waiting: Floats = field(default_factory=lambda: np.zeros((1, pending.WIDTH)))

    def restate(self, rise: float) -> None:
        """Make up for the anchor's odds having risen by a factor."""
        rescale(self.history, rise)
        self.level -= math.log(rise)
        self.waiting[:, pending.ACCRUED :] *= rise

    def decay(self, left: float) -> None:
        """A `half_life` shrinks late clicks, so it must shrink the exposure that awaits them."""
        self.waiting[:, pending.ACCRUED :] *= left

    def is_astray(self, news: News) -> bool:
        """Whether late clicks are so far from what is due that they look like an incident."""
        return bool(news.arrivals and news.arrivals.is_settled and abs(self.level) > _ASTRAY)

    def follow(
        self, news: News, terms: Sequence[Term], log_odds: Floats, clicks_before: float
    ) -> float:
        """Return the level that explains what the values, as they were, leave unexplained."""
        # A backfill has a level of its own, which must not move the present one.
        history = np.zeros_like(self.history) if news.is_history else self.history
        if self.is_astray(news) and news.labels.sum() >= _TELLING_CLICKS:
            history[:] = 0  # It may end at any flush, so each is read anew.
        trust, level = np.ones(log_odds.size), self.level
        if news.arrivals is None and terms and not news.is_history:
            # A new value that fills the batch says nothing of the others.
            trust /= 1 + np.max([term.doubts() for term in terms], axis=0)
        rates = sigmoid(log_odds + news.in_rates(level))
        clicks_now = max(float(news.labels.sum()), float(news.matured @ rates))
        per_row = max((clicks_before + clicks_now) / news.end, 1e-6)
        oddity = max((term.oddity for term in terms), default=0.0)
        is_settled = news.arrivals is None or news.arrivals.is_settled
        memory = _LEAST_MEMORY if is_settled else _UNSETTLED_MEMORY
        memory += oddity * (_MOST_MEMORY + _TURNS * clicks_now)
        change = np.array([per_row / memory**2, per_row * _HAZARD, 0.0])
        banks, found = levels.empty_banks(1), np.empty((2, 1))
        levels.recall(history, _PRIOR, change, news.start, news.end, banks)

        due = 0.0
        if news.arrivals is not None:
            expected = news.shown * rates / math.exp(news.in_rates(level))
            owners = np.zeros(rates.size, np.int64)
            due = news.arrivals.release(self.waiting, owners, news.times, expected)[0]
            # A batch of one value brings only that value's share of the clicks that are due.
            due = terms[0].expected_late() if oddity > _KEYED else due
        for _ in range(2):  # The second turn has the chances of a click about right.
            rates = sigmoid(log_odds + news.in_rates(level))
            clicks = np.array([(trust * news.labels) @ (1 - rates)])
            misses = trust * (news.matured - news.labels)
            exposure = np.array([misses @ rates * math.exp(-level) + due])
            levels.estimate(banks, clicks, exposure, change, found)
            level = float(np.clip(found[0, 0], -30, 30))
        if not news.is_history:
            levels.record(history, clicks, exposure, news.start, news.end)
            self.level = level
        return level

    def to_record(self) -> Record:
        return {name: np.array(value).flatten() for name, value in vars(self).items()}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(
            float(read_floats(record, "level", 1)[0]),
            read_floats(record, "history", levels.WIDTH).reshape(1, -1),
            read_floats(record, "waiting", pending.WIDTH).reshape(1, -1),
        )
