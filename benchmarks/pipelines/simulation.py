"""An ad system's impressions and clicks, and the batches in which a pipeline delivers them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import expit

START = 1.7e9
MINUTE = 60.0
CENTRE, SPREAD = -4.2, 0.9  # Of the scores' log-odds.
CAMPAIGNS = np.array([f"c{number}" for number in range(10)])
_CAMPAIGN_SHIFTS = np.linspace(-0.4, 0.4, CAMPAIGNS.size)[[4, 9, 0, 7, 2, 5, 1, 8, 3, 6]]


def lognormal(median, spread=1.0):
    """A delay. The median, in minutes, may be a function of the minute and the campaign."""

    def draw(random, minutes, campaigns):
        medians = median(minutes, campaigns) if callable(median) else median
        return medians * np.exp(spread * random.normal(size=minutes.size))

    return draw


@dataclass(frozen=True)
class Pipeline:
    """Times are minutes. The truth is about 2%; the scores are too low, and too confident.

    Attributes:
        shift: What is added to the true log-odds, by minute and campaign.
        inflation: What is added to the scores' log-odds, by minute.
        delivery: When a click that happened at some minute is sent.
        lag: How long after their minute a campaign's impressions and clicks are sent.
        keyed: Whether each batch holds one campaign.
        together: Whether late clicks share a batch with impressions.
        tamper: Rewrites a batch's columns, given its minute.
        mislabel: Rewrites the labels, given their minutes, before any click is delayed.
        backfill: Minutes during which last month's log, at twice the rate, is sent as well.
        judged_from: The minute by which delays have been learned.
        grace: The minutes in which a real change is still being followed.
    """

    minutes: int = 240
    volume: Callable = lambda minute: 5000
    shift: Callable = lambda minutes, campaigns: 0.0
    inflation: Callable = lambda minutes: 0.0
    delay: Callable | None = None
    delivery: Callable = lambda minutes: minutes
    lag: Callable = lambda campaigns: 0 * campaigns
    segmented: bool = False
    keyed: bool = False
    together: bool = False
    dated: bool = True
    batches_a_minute: int = 1
    tamper: Callable | None = None
    mislabel: Callable = lambda labels, minutes, random: labels
    backfill: range = range(0)
    config: dict = field(default_factory=dict)
    judged_from: int = 120
    grace: range = range(0)

    def true_rates(self, x, minutes, campaigns):
        own = _CAMPAIGN_SHIFTS[campaigns] if self.segmented else 0
        return expit(CENTRE + 0.8 * (x - CENTRE) + 0.08 + own + self.shift(minutes, campaigns))


class Traffic:
    """One run of a pipeline. `sent_at` and `click_sent_at` are in minutes."""

    def __init__(self, pipeline: Pipeline, seed: int) -> None:
        self.pipeline, self._random = pipeline, np.random.default_rng(seed)
        random = self._random
        counts = [int(pipeline.volume(minute)) for minute in range(pipeline.minutes)]
        self.minutes = np.sort(
            np.repeat(np.arange(len(counts)), counts) + random.random(sum(counts))
        )
        self.campaigns = random.integers(0, CAMPAIGNS.size, self.minutes.size)
        x = random.normal(CENTRE, SPREAD, self.minutes.size)
        self.scores = expit(x + pipeline.inflation(self.minutes))
        self.labels = random.random(x.size) < pipeline.true_rates(x, self.minutes, self.campaigns)
        self.labels = pipeline.mislabel(self.labels, self.minutes, random)
        self.sent_at = self.minutes + pipeline.lag(self.campaigns)
        self.clicked = clicked = np.flatnonzero(self.labels)
        self.click_sent_at = self.sent_at[clicked]
        if pipeline.delay:
            delays = pipeline.delay(random, self.minutes[clicked], self.campaigns[clicked])
            self.click_sent_at = pipeline.delivery(self.sent_at[clicked] + delays)
        self._order = np.argsort(self.sent_at, kind="stable")
        self._sorted_sent_at = self.sent_at[self._order]

    def probes(self, minute):
        """Return scores, segments and true rates that stand for the traffic after `minute`."""
        x = np.tile(np.sort(np.random.default_rng(0).normal(CENTRE, SPREAD, 200)), CAMPAIGNS.size)
        campaigns, minutes = (
            np.repeat(np.arange(CAMPAIGNS.size), 200),
            np.full(x.size, minute + 0.99),
        )
        segments = CAMPAIGNS[campaigns] if self.pipeline.segmented else None
        scores = expit(x + self.pipeline.inflation(minutes))
        return scores, segments, self.pipeline.true_rates(x, minutes, campaigns)

    def batches(self, minute: int) -> Iterator[dict]:
        """Yield the columns of each batch that is sent during a minute."""
        pipeline = self.pipeline
        edges = minute + np.arange(pipeline.batches_a_minute + 1) / pipeline.batches_a_minute
        for start, end in pairwise(edges):
            shown = self._order[slice(*np.searchsorted(self._sorted_sent_at, [start, end]))]
            is_sent = (start <= self.click_sent_at) & (self.click_sent_at < end)
            late = self.clicked[is_sent] if pipeline.delay else shown[:0]
            groups = (
                [(shown, late)] if pipeline.together else [(shown, late[:0]), (shown[:0], late)]
            )
            for group in groups:
                for key in range(CAMPAIGNS.size) if pipeline.keyed else [None]:
                    own = [
                        rows if key is None else rows[self.campaigns[rows] == key] for rows in group
                    ]
                    batch = self._columns(*own)
                    batch = (
                        pipeline.tamper(batch, start, self._random) if pipeline.tamper else batch
                    )
                    if batch["scores"].size:
                        yield batch
        if minute in pipeline.backfill:
            yield self._last_month(minute - pipeline.backfill.start, len(pipeline.backfill))

    def _columns(self, shown, late):
        pipeline, rows = self.pipeline, np.concatenate([shown, late])
        impressions = 1.0 * (np.arange(rows.size) < shown.size)
        clicks = 1 - impressions if pipeline.delay else 1.0 * self.labels[rows]
        columns = {"scores": self.scores[rows], "impressions": impressions, "clicks": clicks}
        if pipeline.dated:
            columns["timestamps"] = START + MINUTE * self.minutes[rows]
        if pipeline.segmented:
            columns["segments"] = CAMPAIGNS[self.campaigns[rows]]
        return columns

    def _last_month(self, part, parts, rows=50_000):
        random, days = self._random, (part + np.sort(self._random.random(rows))) * 30 / parts - 31
        x, campaigns = random.normal(CENTRE, SPREAD, rows), random.integers(0, CAMPAIGNS.size, rows)
        # The campaigns were other than they are now.
        rates = 2 * self.pipeline.true_rates(x, 0 * x, CAMPAIGNS.size - 1 - campaigns)
        columns = {
            "scores": expit(x),
            "labels": 1.0 * (random.random(rows) < rates),
            "timestamps": START + 86_400 * days,
        }
        return columns | ({"segments": CAMPAIGNS[campaigns]} if self.pipeline.segmented else {})


def play(traffic: Traffic, calibrator) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """After each minute, yield it with predictions and true rates, a row for each campaign."""
    for minute in range(traffic.pipeline.minutes):
        for batch in traffic.batches(minute):
            calibrator.partial_fit(**batch)
        scores, segments, rates = traffic.probes(minute)
        predictions = calibrator.predict(scores, segments)
        yield minute, predictions.reshape(CAMPAIGNS.size, -1), rates.reshape(CAMPAIGNS.size, -1)
