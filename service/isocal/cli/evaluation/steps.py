"""What a model sees at each step of a replay, and what it is judged on.

The two differ where clicks come late. A model sees a click in the first batch that ends after it
happened. But the click is judged with its impression, by the curve that predicted that impression.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.sums.dating import date_batch
from isocal.cli.evaluation.survey import Lateness
from isocal.cli.spool import Spool

# Goes through the log in batches, showing an activity's name.
Batches = Callable[[str], Iterable[Observations]]


@dataclass(frozen=True)
class Step:
    """`rows` counts those of the log that it covers."""

    rows: int
    learned: Observations
    judged: Observations


def steps(batches: Batches, lateness: Lateness | None) -> Iterator[Step]:
    if lateness is None:
        yield from (Step(len(batch), batch, batch) for batch in batches("Replaying"))
        return
    with ExitStack() as stack:
        # Clicks wait on disk, so that memory does not grow with the log.
        found, arriving, belonging = (stack.enter_context(closing(Spool())) for _ in range(3))
        ends = _set_clicks_aside(batches("Finding late clicks"), found)
        for index in range(ends.size):
            for clicks in found.pieces(index):
                _file(clicks, index, ends, arriving, belonging)
        if not (found.is_whole and arriving.is_whole and belonging.is_whole):
            raise OSError("the temporary folder has no room for the log's late clicks")

        for index, batch in enumerate(map(_as_counts, batches("Replaying"))):
            on_time = replace(batch, clicks=np.where(_is_timed(batch), 0, batch.label_sums))
            learned = Observations.concatenate([on_time, *arriving.pieces(index)])
            judged = batch
            if lateness.can_match:
                judged = Observations.concatenate(
                    [batch[~_is_late(batch)], *belonging.pieces(index)]
                )
                # Batches may share a time, and the first one's clicks must not count without it.
                judged = judged[_times(judged) > ends[0]] if index else judged
            yield Step(len(batch), learned, judged[_times(judged) <= lateness.settled_until])


def _set_clicks_aside(batches: Iterable[Observations], found: Spool) -> Floats:
    """Keep each batch's late and timed clicks, and return the time at which each batch ends."""
    ends = []
    for index, batch in enumerate(map(_as_counts, batches)):
        found.keep(index, batch[_is_late(batch) | _is_timed(batch)])
        shown = ~_is_late(batch)
        ends.append(date_batch(_times(batch), shown, None, math.inf)[0] if shown.any() else -np.inf)
    return np.maximum.accumulate(ends)


def _file(
    clicks: Observations, index: int, ends: Floats, arriving: Spool, belonging: Spool
) -> None:
    """Sort the clicks that the log has in batch `index` by the batches that they concern."""
    late = clicks[_is_late(clicks)]
    _keep_by(np.searchsorted(ends, _times(late)).clip(max=ends.size - 1), late, belonging)
    if clicks.label_timestamps is not None:
        timed = _is_timed(clicks)
        happened = np.maximum(clicks.label_timestamps, _times(clicks))[timed]
        # Even in a log that is out of order, no click may come before its own row is predicted.
        earliest = np.where(_is_late(clicks), 0, index)[timed]
        arrivals = np.maximum(np.searchsorted(ends, happened, "right"), earliest)
        _keep_by(arrivals, replace(clicks[timed], impressions=np.zeros(arrivals.size)), arriving)


def _keep_by(batches: Integers, clicks: Observations, spool: Spool) -> None:
    for index in np.unique(batches).tolist():
        spool.keep(index, clicks[batches == index])


def _as_counts(batch: Observations) -> Observations:
    if batch.labels is None:
        return batch
    return replace(batch, labels=None, impressions=np.ones(len(batch)), clicks=batch.labels)


def _is_late(batch: Observations) -> Flags:
    return np.asarray(batch.impressions == 0)


def _is_timed(batch: Observations) -> Flags:
    if batch.label_timestamps is None:
        return np.zeros(len(batch), dtype=np.bool_)
    # A retraction waits for its time too, or it could be learned before its click.
    has_happened = (batch.label_sums > 0) | (_is_late(batch) & (batch.label_sums < 0))
    return np.asarray(has_happened & ~np.isnan(batch.label_timestamps))


def _times(batch: Observations) -> Floats:
    assert batch.timestamps is not None
    return batch.timestamps
