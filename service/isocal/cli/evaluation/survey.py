"""A first pass over a log: its size, its order, the spread of its scores, and its delays."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats
from isocal.calibration.sums.dating import FUTURE_SECONDS

_SAMPLE_SIZE = 20_000
_MAX_GROUPS = 12
_ROWS_PER_GROUP = 15
# Fewer rows are often in order by chance.
_ROWS_TO_TELL_ORDER = 20
# Rows are in time order, near enough, if their places and their times' ranks agree this well.
_ORDERLY = 0.95
# A row's label counts as final once the log has run on for as long as this share of clicks take.
_SETTLED_SHARE = 0.95


@dataclass(frozen=True)
class Lateness:
    """How late a log's clicks are.

    Attributes:
        delays: A sample, in seconds.
        settled_until: Later impressions may have clicks that the log ends too soon to hold.
        unsettled_seconds: How much of the log lies beyond that time.
        can_match: Whether there are rows of late clicks, and times tell their impressions' batches.
    """

    delays: Floats
    settled_until: float
    unsettled_seconds: float
    can_match: bool


@dataclass(frozen=True)
class Survey:
    """`scores` is a sample. `lateness` is None unless the log says when its clicks came."""

    rows: int
    scores: Floats
    lateness: Lateness | None
    warnings: list[str]

    def group_edges(self, config: ModelConfig) -> Floats:
        """Edges of score groups. Rare high scores hold many of the clicks, so they count more."""
        scores = np.sort(self.scores)
        mass = np.ones(scores.size)
        if config.score_type == "probability":
            mass = np.sqrt(scores + (scores.mean() or 1) / 100)
        groups = int(np.clip(self.rows // _ROWS_PER_GROUP, 1, _MAX_GROUPS))
        shares = np.arange(1, groups) / groups
        return np.unique(scores[np.searchsorted(np.cumsum(mass), shares * mass.sum())])


def survey(batches: Iterable[Observations], config: ModelConfig) -> Survey:
    scores, clicks = _Sample(), _Clicks()
    orders = {"scores": _Order(), "labels": _Order(), "timestamps": _Order()}
    for batch in filter(len, batches):
        scores.follow(batch.scores)
        clicks.follow(batch)
        for name, order in orders.items():
            if (column := getattr(batch, name)) is not None:
                order.follow(column)
    lateness, warnings = clicks.lateness(config)
    if scores.count >= _ROWS_TO_TELL_ORDER:
        warnings = _order_warnings(orders) + warnings
    return Survey(scores.count, scores.values, lateness, warnings)


class _Sample:
    """Values evenly spaced through a column, in its order."""

    def __init__(self) -> None:
        self.count, self._stride, self.values = 0, 1, np.empty(0)

    def follow(self, column: Floats) -> None:
        self.values = np.append(self.values, column[-self.count % self._stride :: self._stride])
        self.count += column.size
        while self.values.size > _SAMPLE_SIZE:
            self.values, self._stride = self.values[::2], 2 * self._stride


class _Clicks:
    def __init__(self) -> None:
        self._has_late_rows = self._has_click_times = False
        self._times, self._delays = _Sample(), _Sample()
        self._last_shown = self._end = -math.inf

    def follow(self, batch: Observations) -> None:
        is_late = None if batch.impressions is None else batch.impressions == 0
        if is_late is not None:
            self._has_late_rows |= bool(batch.label_sums[is_late].any())
        if (times := batch.timestamps) is None:
            return
        self._times.follow(times if is_late is None else times[~is_late])
        if is_late is None and batch.label_timestamps is None:
            return
        came = times
        if is_late is not None:
            # A late click came at about the time of the impression above it.
            above = np.maximum.accumulate(np.where(is_late, 0, np.arange(1, len(batch) + 1)))
            came = np.append(self._last_shown, times)[above]
            self._last_shown = float(came[-1])
        is_click = batch.label_sums > 0
        if batch.label_timestamps is not None:
            is_timed = is_click & ~np.isnan(batch.label_timestamps)
            self._has_click_times |= bool(is_timed.any())
            came = np.where(is_timed, batch.label_timestamps, came)
        self._delays.follow(np.maximum(came - times, 0)[is_click])
        self._end = float(came[came <= time.time() + FUTURE_SECONDS].max(initial=self._end))

    def lateness(self, config: ModelConfig) -> tuple[Lateness | None, list[str]]:
        """Return it with any warnings."""
        if not (self._has_late_rows or self._has_click_times):
            return None, []
        if config.label_type == "real":
            return None, ["Delays are replayed only for labels from 0 to 1, so these were not."]
        times, delays = self._times.values, self._delays.values
        if not _is_in_time_order(times):
            return None, [
                "The log has late clicks, but its impressions are not in order of timestamps that "
                "move on. So each click is learned and judged where its row stands, which is not "
                "what a live model would meet."
            ]
        warnings = []
        if config.label_window and (beyond := np.mean(delays > config.label_window)):
            warnings.append(f"{100 * beyond:.2g}% of the clicks took longer than --label-window.")
        middle = float(np.median(times))
        settled_until = self._end - float(np.quantile(delays, _SETTLED_SHARE))
        if settled_until < middle:
            settled_until = middle
            warnings.append(
                "The log is short for clicks that take so long. Even its first half, which alone "
                "was judged, may lack clicks; that favours predictions that are too low."
            )
        unsettled = max(float(times[-1]) - settled_until, 0)
        return Lateness(delays, settled_until, unsettled, self._has_late_rows), warnings


def _is_in_time_order(times: Floats) -> bool:
    if times.size < 2 or np.median(times) <= times[0]:
        return False
    ranks = np.argsort(times, kind="stable")
    return bool(np.corrcoef(ranks, np.arange(times.size))[0, 1] > _ORDERLY)


class _Order:
    def __init__(self) -> None:
        self.rises = self.falls = False
        self._last = np.empty(0)

    def follow(self, column: Floats) -> None:
        if not (self.rises and self.falls):
            steps = np.diff(np.concatenate([self._last, column]))
            self.rises |= bool((steps > 0).any())
            self.falls |= bool((steps < 0).any())
            self._last = column[-1:]


def _order_warnings(orders: dict[str, _Order]) -> list[str]:
    for name in ("scores", "labels"):
        if orders[name].rises != orders[name].falls:
            return [
                f"The rows are sorted by their {name}, so this replay says little about live "
                "traffic. Put them in time order, or shuffle them."
            ]
    if orders["timestamps"].falls and not orders["timestamps"].rises:
        return ["The newest rows come first, so this replay runs backwards in time."]
    return []
