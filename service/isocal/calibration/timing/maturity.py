"""Delay is censoring: a period that has seen a share of its clicks counts for that share.

Where the share is in doubt, a period is taken to have the usual rate, as far as the doubt allows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.record import Flags, Floats
from isocal.calibration.scales import position
from isocal.calibration.sums.cells import Cells
from isocal.calibration.timing.delay import lived_through
from isocal.calibration.timing.feed import Feed
from isocal.calibration.timing.ledger import (
    CLAIMED,
    CLICKS,
    COUNT,
    END,
    FRESH,
    LATE,
    RETURNED,
    SHOWN,
    START,
    WEIGHT,
    Ledger,
    bin_of,
)
from isocal.calibration.timing.stretch import stretch_of

_USUAL_CLICKS = 1000.0  # The usual rate is that of the last so many clicks,
_LEAST_CLICKS = 20.0  # and needs this many.
_LONGEST_DELAY = 30 * 86_400.0  # With no `label_window`.
_SLIGHT = 0.03  # A smaller share of clicks is not worth doubting.
_MOST_AHEAD = 1.3  # How far a lagging producer's clicks may outrun its impressions.
_FIRST_FLUSH_DOUBT = 10.0  # One flush cannot tell clicks that are to come from a fall in the rate.
_DELAY_DRIFT = 0.25  # How wrong the share still to come may be, since delays change.


@dataclass(frozen=True, eq=False)
class Maturity:
    """How complete each period of a ledger is.

    Attributes:
        shares: The share of the period's clicks that has come.
        doubts: The standard deviation of each share, relative to it.
        blurs: The most that each share may be off because delays are known only by their bins.
    """

    ledger: Ledger
    shares: Floats
    doubts: Floats
    blurs: Floats

    @classmethod
    def of(cls, config: ModelConfig, ledger: Ledger, feed: Feed | None, now: float) -> Self:
        whole = np.ones(len(ledger))
        window = config.label_window
        if feed is None:
            # Until the first click, a window says that there may be many to come.
            is_blank = window is not None and not ledger[CLICKS].any()
            young = _share_younger(ledger, now, window) if window and is_blank else 0
            return cls(ledger, whole - young, 0 * whole, 0 * whole)

        awaiting = feed.awaiting(ledger)
        open_ = awaiting * (_share_younger(ledger, feed.time, window) if window else 1)
        lost = feed.lost(ledger, feed.time)
        lived = lived_through(feed.time - ledger[END], feed.time - ledger[START])
        present = feed.present(ledger, now)
        come, unsure = _come(ledger, feed, lived, present, window, awaiting & (lost < _SLIGHT))
        blurs = awaiting * (1 - feed.prompt_share) * feed.delay.blur(lived)
        most = np.where(awaiting, feed.prompt_share + (1 - feed.prompt_share) * come, 1)
        doubts = _DELAY_DRIFT * np.abs(1 - most) / np.maximum(most, 1e-6) ** 0.5
        doubts = np.hypot(doubts, (1 - feed.prompt_share) * unsure)
        doubts = np.hypot(doubts, blurs / np.maximum(most, 1e-6))
        least = most - awaiting * (1 - feed.prompt_share) * lost
        doubts = np.hypot(doubts, (most - least) / np.maximum(least, 1e-3))
        shares = _allow_for_holes(ledger, np.maximum(least, 0), most)
        if ledger.dated and open_.any() and feed.prompt_share < 1 - _SLIGHT:
            shares *= 1 - open_ * (1 - _share_seen(config, ledger, feed, shares, open_ > 0))
        return cls(ledger, shares, doubts, blurs)

    @property
    def is_complete(self) -> bool:
        return bool((self.shares == 1).all())

    @property
    def share_of_all(self) -> float:
        return self.share_of_counts(-np.inf, 0)

    def weights(self) -> Floats:
        """Return the weight that has had its chance of clicks, by period and bin."""
        bins = self.ledger.bins
        return np.asarray(np.maximum(self.shares[:, None] * bins[SHOWN] + bins[RETURNED], 0))

    def applied(self, cells: Cells, now: float, half_life: float | None) -> Cells:
        """Scale down the weights of cells, so that their rates are those that they will end at."""
        if self.is_complete:
            return cells
        bins, left = self.ledger.bins, self.ledger.decay(now, half_life)
        whole = left @ np.maximum(bins[SHOWN] + bins[RETURNED], 0)
        factors = np.divide(left @ self.weights(), whole, out=np.ones(whole.size), where=whole > 0)
        scores = cells.mean_scores()
        weights = cells.sums[0] * factors[bin_of(position(scores, cells.grid.score_type))]
        sums = np.array([weights, cells.sums[1], weights * scores])
        return Cells(cells.grid, cells.keys, sums, cells.shift)

    def share_between(self, start: float, end: float) -> float:
        """Return the share of clicks that has come for the impressions of a span of time."""
        return self._share(self.ledger[START], self.ledger[END] + 1e-3, start, end)

    def share_of_counts(self, start: float, end: float) -> float:
        """Do likewise for a span of the count of observations, which is 0 after the newest."""
        if self.is_complete:
            return 1.0
        last = np.cumsum(self.ledger[COUNT]) - self.ledger[COUNT].sum()
        return self._share(last - self.ledger[COUNT] - 1e-3, last, start, end)

    def _share(self, first: Floats, last: Floats, start: float, end: float) -> float:
        overlap = (np.minimum(last, end) - np.maximum(first, start)).clip(0) / np.maximum(
            last - first, 1e-3
        )
        weights = overlap * self.ledger[WEIGHT]
        return float(weights @ self.shares / weights.sum()) if weights.sum() > 0 else 1.0


def _share_younger(ledger: Ledger, now: float, age: float) -> Floats:
    span = np.maximum(ledger[END] - ledger[START], 1e-6)
    return np.asarray(((ledger[END] - (now - age)) / span).clip(0, 1))


def _come(
    ledger: Ledger,
    feed: Feed,
    lived: Floats,
    present: Floats,
    window: float | None,
    is_sound: Flags,
) -> tuple[Floats, Floats]:
    """Return the share of late clicks that has come, over that of impressions, and its doubt."""
    if not feed.delay.is_known:
        waiting = ledger[FRESH] / np.maximum(ledger[WEIGHT], 1e-300)
        unsure = np.where(is_sound & (feed.previous >= feed.time), _FIRST_FLUSH_DOUBT, 0.0)
        return np.where(ledger[END] > feed.time, 1 - waiting, 1).clip(0, 1), unsure
    stretch = stretch_of(ledger, feed, lived, ledger[WEIGHT] / present, is_sound)
    come = lived @ feed.delay.shares * stretch.factors
    if window is not None:
        come /= max(float(feed.delay.come_by(np.array([window]))[0]), 1e-6)
    come = np.where(come > 1 - 1e-9, 1, come)
    return np.minimum(come / present, _MOST_AHEAD), stretch.doubts


def _usual_rate(ledger: Ledger, shares: Floats, chosen: Flags) -> float | None:
    """Return the rate of the newest of the chosen periods, if they have enough clicks."""
    clicks = chosen * ledger[CLICKS]
    recent = chosen & (np.cumsum(clicks[::-1])[::-1] - clicks < _USUAL_CLICKS)
    exposure = float((shares * ledger[WEIGHT]) @ recent)
    enough = clicks.sum() >= _LEAST_CLICKS and exposure > 0
    return float(clicks @ recent) / exposure if enough else None


def _allow_for_holes(ledger: Ledger, least: Floats, most: Floats) -> Floats:
    """A period whose clicks may be lost or held can show a fall, but not the size of a rise."""
    is_doubted = most - least > _SLIGHT * most
    shares = np.where(is_doubted, most, least)
    for period in np.flatnonzero(is_doubted):
        rate = _usual_rate(ledger, shares, ~is_doubted & (np.arange(len(ledger)) < period))
        if rate is not None:
            usual = max(rate * ledger[WEIGHT][period], 1e-300)
            shares[period] = max(ledger[CLICKS][period] / usual, least[period])
    return shares


def _share_seen(
    config: ModelConfig, ledger: Ledger, feed: Feed, shares: Floats, is_open: Flags
) -> float:
    """Estimate the share of clicks whose delays are short enough to have been seen at all.

    The rest are as many as bring the rate up to that of the finished periods or, with a
    `label_window`, to that of the scores, unless the delays seen so far rule that out.
    """
    if (rate := _usual_rate(ledger, shares, ~is_open)) is not None:
        expected = rate * ledger[WEIGHT]
    elif config.label_window is not None and config.scores_are_predictions:
        expected = ledger[CLAIMED]
    else:
        return 1.0
    if not ledger[LATE].any() or (total := float((shares * expected) @ is_open)) <= 0:
        return 1.0
    tail = (1 - feed.prompt_share) * feed.delay.unseen_tail(config.label_window or _LONGEST_DELAY)
    return float(np.clip(ledger[CLICKS] @ is_open / total, 1 / (1 + tail), 1))
