"""Delay is censoring: a period that has seen a share of its clicks counts for that share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isocal.calibration.record import Flags, Floats
from isocal.calibration.timing.clock import NEVER
from isocal.calibration.timing.delay import AGES, Delay, place_of
from isocal.calibration.timing.feed import Feed

_RECENT_CLICKS = 500.0  # The share of clicks that is prompt is measured on so many.
_FEW_CLICKS = 3.0  # Left out, lest one early click pass for a flood of late ones.
_FEW_LAGGING = 0.03  # A smaller share of impressions is not worth allowing for.
_CLEARLY = 30.0  # So many clicks cannot be missing by chance.
_LONG_GAP = 3.0  # Times the watermark's usual step.
_ACROSS = np.array([-0.375, -0.125, 0.125, 0.375])  # Where a period is sampled, in spans.


class Periods(NamedTuple):
    """By period, in clicks of the usual weight where that applies.

    Attributes:
        times, spans: The mean and the range of the impressions' times.
        claimed: The clicks that their scores claim.
        prompt, late: The clicks that came with them, and after them.
    """

    times: Floats
    spans: Floats
    claimed: Floats
    prompt: Floats
    late: Floats


@dataclass(frozen=True, eq=False)
class Maturity:
    """How much of each period's clicks is due.

    Attributes:
        prompt_shares: The share of each period's clicks that comes with its impressions.
        change: The time from which all delays have had another stretch, and that stretch.
    """

    periods: Periods
    prompt_shares: Floats
    feed: Feed
    delay: Delay
    window: float | None
    now: float
    change: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(
        cls, periods: Periods, feed: Feed, delay: Delay, window: float | None, now: float
    ) -> "Maturity":
        fed = cls(periods, np.zeros(periods.times.size), feed, delay, window, now)
        if feed.has_begun and periods.late.any():
            shares = _prompt_shares(periods, fed.due(np.zeros(1))[0])
        else:
            # With a window and no click at all so far, the clicks are taken to be on their way.
            shares = np.full(periods.times.size, 1.0 * (window is None or periods.prompt.any()))
        return cls(periods, shares, feed, delay, window, now)

    @property
    def is_prompt(self) -> bool:
        return bool((self.prompt_shares == 1).all())

    def due(self, stretches: Floats, until: float | None = None) -> Floats:
        """Return the share that is due, for each stretch and period."""
        if self.is_prompt:
            return np.ones((stretches.size, self.prompt_shares.size))
        times = self.periods.times[:, None] + self.periods.spans[:, None] * _ACROSS
        if not self.feed.has_begun:
            come = np.tile(self.now - times > (self.window or 0), (stretches.size, 1, 1)) * 1.0
        else:
            ages = (self.feed.until if until is None else until) - times
            changed = self.change[1] * (self.periods.times[:, None] >= self.change[0])
            come = self.delay.come_by(ages, stretches[:, None, None] + changed, self.window)
            come = come / self._sent(self.now - times)
        shares = self.prompt_shares + (1 - self.prompt_shares) * come.mean(axis=2)
        return np.where(np.abs(shares - 1) < 1e-4, 1.0, shares)

    def _sent(self, ages: Floats) -> Floats | float:
        """Where producers lag, so do their clicks. Return the share of impressions sent by then."""
        lags = self.feed.lags
        if lags[1:].sum() <= _FEW_LAGGING * lags.sum():
            return 1.0
        sent = np.interp(place_of(ages), np.arange(1, AGES + 1), np.cumsum(lags) / lags.sum())
        return np.asarray(np.maximum(sent, _FEW_LAGGING))

    @property
    def intact(self) -> Floats:
        """The share of each period's clicks that cannot have been lost in the feed's hole."""
        if (start := float(self.feed.hole[0])) == NEVER:
            return np.ones(self.prompt_shares.size)
        before, after = (self.due(np.zeros(1), own)[0] for own in (start, float(self.feed.hole[1])))
        return np.asarray((1 - after + before).clip(0, 1))

    @property
    def is_overdue(self) -> bool:
        """Whether the feed has been silent for so long that many clicks are missing."""
        feed, periods = self.feed, self.periods
        if not feed.gap or self.now - feed.watched <= _LONG_GAP * feed.gap:
            return False
        come, by_now = (self.due(np.zeros(1), own)[0] @ periods.claimed for own in (None, self.now))
        return bool((by_now - come) * (periods.prompt + periods.late).sum() > _CLEARLY * come > 0)


def _prompt_shares(periods: Periods, come: Floats) -> Floats:
    """Periods with late clicks share one share. A run of others may have come fully labelled."""
    _, _, claimed, prompt, late = periods
    if not prompt.any():
        return np.zeros(prompt.size)
    is_fed = late > 0
    recent = is_fed & (np.cumsum(late[::-1])[::-1] - late < _RECENT_CLICKS)
    prompt_rate = prompt @ recent / (claimed @ recent + 1e-100)
    late_clicks = max(float(late @ recent) - _FEW_CLICKS, 0.01)
    rate = prompt_rate + late_clicks / ((come * claimed) @ recent + _FEW_CLICKS)
    share = float(prompt_rate / rate)
    # A run's prompt clicks show it to be labelled if they are far more than the feed's share.
    runs = np.cumsum(is_fed)
    usual, seen = (np.bincount(runs, own * ~is_fed) for own in (prompt_rate * claimed, prompt))
    is_labelled: Flags = seen > np.maximum(
        usual + 3 * np.sqrt(usual), usual * min(share + 1e-9, 1) ** -0.5 * (share > 0.1)
    )
    is_labelled = is_labelled[runs] & ~is_fed
    # Where the feed takes over, the labels end with the last prompt click.
    has_later = np.cumsum(prompt[::-1] * is_labelled[::-1])[::-1] > 0
    return np.where(is_labelled & (has_later | (runs == runs[-1])), 1.0, share)
