"""Taking a delta into the table, and the cheap step that its values make at once."""

import math
from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import NONE
from isocal.calibration.learning.core import Core
from isocal.calibration.record import Flags, Floats, Integers
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.dating import FUTURE_SECONDS
from isocal.calibration.sums.delta import Delta
from isocal.calibration.sums.periods import phase_of
from isocal.calibration.table.rows import LATE, NOWHERE, SHOWN, STRAY, Arrivals, Cohorts, rounded
from isocal.calibration.terms import basis
from isocal.calibration.terms.field import LEVEL, SINCE, UNSEEN, USUAL, VARIANCE, Field
from isocal.calibration.terms.track import SLOW
from isocal.calibration.timing.clock import NEVER
from isocal.calibration.timing.delay import place_of

_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly from 0 to 1.
_AHEAD_SECONDS = 1500.0  # A wrong time zone is at least half an hour.
_LARGEST_CLUMP = 12.0
_HEAVY = 1e4  # Times the usual weight.
_ASTONISHING = 10.0  # Nats by which a batch, or one value in it, must be far off to force a sweep.
_FAR_OFF = math.log(1.6)


def take(config: ModelConfig, core: Core, delta: Delta) -> tuple[Delta, Cohorts]:
    """Move the watermarks. Return the delta with its age, and its rows, not yet filed."""
    clock, feed = core.clock, core.feed
    scores, delta = delta.scores, replace(delta, born=clock.place(delta, config.half_life))
    if clock.now < clock.before:
        feed.go_back(clock.now)
    elif (
        clock.before < clock.refuted <= clock.now + clock.leap
        and clock.now - clock.before <= clock.leap
    ):
        _void_future(core)
    is_late = delta.late if config.label_type == "probability" else np.zeros(len(delta), np.bool_)
    _count(config, core, delta)

    times, spans = _placed(core, delta, is_late)
    if not delta.dated and clock.pace and not is_late.all():
        core.tally.undated_rows_at = core.tally.rows
    if delta.dated and _is_ahead(core, delta):
        core.tally.ahead_at = core.tally.rows
    if len(spans):
        awaiting = np.where(is_late | delta.labels[~is_late].any(), 0, delta.weights)
        feed.note_impressions(clock, spans, times, awaiting)
    codes = _codes(core, delta, is_late, float(spans[0, 0]) if len(spans) else UNSEEN)
    kinds = np.full(len(delta), float(SHOWN))
    if is_late.any():
        if not delta.dated:
            times[is_late] = _times_of_undated(
                core, times[~is_late], delta.weights[~is_late], int(is_late.sum())
            )
        kinds[is_late] = np.where(feed.covers(times[is_late]), LATE, STRAY)
        _note_arrivals(config, core, delta, times, codes, is_late & (delta.labels > 0))
    # Where a row stands for many impressions, the clicks that it expects are a sample too.
    sampled = np.where(is_late, 0, delta.weights / np.maximum(delta.counts, 1) / delta.unit - 1)
    noises = np.zeros(len(delta))
    if config.scores_are_predictions and sampled.max() > 0:
        noises = rounded(np.maximum(sampled, 0) * core.tally.labels / core.tally.weight).clip(
            0, 1e6
        )
    phases = (
        phase_of(times).astype(np.float32).astype(np.float64)
        if delta.dated
        else -np.ones(len(delta))
    )
    rows = Cohorts(
        codes,
        times,
        delta.labels,
        phases,
        scores,
        delta.weights,
        kinds,
        noises,
        np.zeros(len(delta)),
    )
    return delta, rows


def _is_ahead(core: Core, delta: Delta) -> bool:
    """Whether a few rows lie far beyond both watermarks, and the rest of their batch."""
    times = delta.times if delta.click_times is None else np.fmax(delta.times, delta.click_times)
    reached = max(core.clock.time, core.feed.watched) + max(_AHEAD_SECONDS, 3 * core.clock.stride)
    if times.max() <= reached or (
        delta.click_times is not None and core.feed.watched > core.clock.time + _AHEAD_SECONDS
    ):
        return False
    return bool(
        np.count_nonzero(times > reached) < 8 or times.max() > delta.received_at + FUTURE_SECONDS
    )


def _void_future(core: Core) -> None:
    """The stream is about to reach the rows that a wrong clock stamped. They are not its own."""
    rows = core.table.rows
    core.rewrite(
        replace(
            rows,
            times=np.where(rows.times > core.clock.before + core.clock.stride, NOWHERE, rows.times),
        )
    )
    core.arrivals.rewrite(core.arrivals.rows[core.arrivals.rows.times <= core.clock.now])
    core.clock.refuted = NEVER


def _count(config: ModelConfig, core: Core, delta: Delta) -> None:
    tally, rows = core.tally, float(delta.counts.sum())
    if rows:
        say = rows / (rows + min(tally.rows, 100_000))
        tally.unit *= (delta.unit / tally.unit) ** say
        usual = (tally.weight / tally.rows if tally.rows else tally.unit) * _HEAVY
        if (delta.weights > np.maximum(delta.counts, 1) * max(usual, _HEAVY * delta.unit)).any():
            tally.heavy_at = tally.rows + rows
    tally.rows += rows
    tally.weight += float(delta.weights.sum())
    tally.labels += float(delta.labels.sum())
    tally.squares += float((delta.labels if delta.squares is None else delta.squares).sum())
    is_click = config.label_type == "probability"
    tally.clicks += float(np.abs(delta.labels).sum()) / delta.unit if is_click else rows


def _placed(core: Core, delta: Delta, is_late: Flags) -> tuple[Floats, Floats]:
    """Return the cells' times, and spans that cover the impressions. Rows ahead count as now."""
    clock, now = core.clock, core.clock.time
    if delta.dated:
        ahead = np.where(is_late & (delta.times <= delta.received_at + FUTURE_SECONDS), np.inf, now)
        times = np.minimum(delta.times, ahead)
        if now > clock.before and not core.feed.has_begun and delta.labels[~is_late].any():
            # Rows that tie with the last batch's end stay with their own, should it be held.
            times[times == clock.before] = np.nextafter(clock.before, np.inf)
        return times, np.minimum(delta.spans, now)
    if is_late.all():
        return np.full(len(delta), now), np.empty((0, 2))
    start = (
        now if clock.before == NEVER or clock.before > now else max(clock.before, now - clock.leap)
    )
    # In a stream that has had timestamps, late clicks may have them, and be of any moment since.
    shares = np.arange(len(delta)) * _GOLDEN % 1 * bool(clock.pace and core.feed.has_begun)
    return now - (now - start) * shares, np.array([[start, now]])


def _times_of_undated(core: Core, times: Floats, weights: Floats, count: int) -> Floats:
    """Share clicks out by their delay or, if that is unknown, among those since the last flush."""
    shares, now = (np.arange(count) + 0.5) * _GOLDEN % 1, core.clock.time
    core.tally.undated_clicks_at = core.tally.rows
    if core.delay and core.clock.pace and core.delay.quantile(0.5):
        return np.array([now - core.delay.quantile(share) for share in shares.tolist()])
    rows = core.table.rows
    awaiting = rows[(rows.times > core.feed.watched) & (rows.times <= now) & (rows.kinds == SHOWN)]
    times, ends = (
        np.append(awaiting.times, times),
        np.cumsum(np.append(awaiting.weights, weights).clip(0)),
    )
    if not ends[-1:].any():
        return np.full(count, now)
    return np.asarray(times[np.searchsorted(ends, shares * ends[-1]).clip(0, ends.size - 1)])


def _codes(core: Core, delta: Delta, is_late: Flags, since: float) -> dict[int, Integers]:
    codes = {}
    for name, column in sorted(delta.values.items()):
        if column.names and (own := core.field(name)) is not None:
            codes[own.number] = np.append(own.locate(column.names), NONE)[column.codes]
            slots = codes[own.number][~is_late]
            slots = slots[slots >= 0]
            if (slots := slots[own.table.rows[slots, SINCE] > since]).size:
                rows = own.table.rows[slots]
                rows[:, SINCE] = since
                own.table.write(slots, rows)
    return dict(sorted(codes.items()))


def _note_arrivals(
    config: ModelConfig,
    core: Core,
    delta: Delta,
    times: Floats,
    codes: dict[int, Integers],
    chosen: Flags,
) -> None:
    """Retractions are not among them: when one comes says nothing of how long clicks take."""
    if not chosen.any():
        return
    times = times[chosen]
    happened = times * np.nan if delta.click_times is None else delta.click_times[chosen]
    if not delta.dated:
        core.feed.note_clicks(core.clock.time, 0 * times + core.clock.time, happened)
        if core.clock.pace and core.delay:
            return
        least = most = 0 * times
    else:
        least, most = core.feed.note_clicks(core.clock.time, times, happened)
        _note_clumps(core, times, delta.labels[chosen] / core.tally.unit)
    window = config.label_window or np.inf
    least, most, is_within = place_of(least), place_of(np.minimum(most, window)), least <= window
    ages = np.rint(4 * least) / 4, np.rint(4 * most) / 4, 0 * times
    own = {number: column[chosen] for number, column in codes.items()}
    core.arrivals.append(
        Arrivals(own, times, delta.labels[chosen] / core.tally.unit, *ages)[is_within]
    )


def _note_clumps(core: Core, times: Floats, clicks: Floats) -> None:
    """The lines of one order are one witness of a delay. Coarse times look alike, hence the cap."""
    sizes = np.bincount(np.unique(times, return_inverse=True)[1], clicks)
    clump = float(sizes @ sizes.clip(1, _LARGEST_CLUMP) / sizes.sum())
    core.tally.clump += (clump - core.tally.clump) * min(
        sizes.sum() / min(core.tally.clicks, 2000), 1
    )


def served_effects(own: Field, codes: Integers, shapes: Floats) -> Floats:
    """Return a field's effect on each row, whose tilt and waves are the rows of `shapes`."""
    found = (
        np.append(own.table.rows[:, LEVEL:], np.zeros((1, 1 + len(own.shape))), axis=0)[codes]
        if len(own) < codes.size
        else own.table.rows[codes, LEVEL:] * (codes >= 0)[:, None]
    )
    return np.asarray(
        own.centre + found[:, 0] + np.einsum("rk,rk->r", found[:, 1:], shapes[:, : len(own.shape)])
    )


def held(core: Core, rows: Cohorts, *, sure: bool) -> Flags:
    """Mark the rows that the last rulings cover: those of `sure` holds, or those that wait too."""
    is_held = np.zeros(len(rows), dtype=np.bool_)
    for hold in core.rulings.holds:
        if (hold.is_sure or not sure) and hold.end > rows.times.min():
            within = (hold.start <= rows.times) & (rows.times < hold.end)
            if hold.scope:
                own = core.fields[hold.scope.field]
                within &= rows.values(own.number) == own.table.slot_of[hold.scope.value]
            is_held |= within
    return is_held


def step(config: ModelConfig, core: Core, rows: Cohorts) -> bool:
    """Give new rows their lifts, after a Newton step of their values' levels on the prompt labels.

    Returns False, with no step made, if the labels are so far off that a sweep must judge them.
    """
    if core.anchor is None:
        return False
    frame, tally = core.frame, core.tally
    base = frame.link.log_odds_of(core.anchor, rows.scores)
    fields = [(own, rows.values(own.number)) for own in core.fields.values() if len(own)]
    if fields:
        shapes = basis.shape_bases(
            frame.places(base), waves=any(o.size > basis.PLAIN for o, _ in fields)
        )
        rows.lifts[:] = rounded(np.sum([served_effects(*own, shapes) for own in fields], axis=0))
    if tally.prompt_share <= 0:
        return True
    weights = (rows.kinds == SHOWN) * ~held(core, rows, sure=False) / frame.unit
    if config.half_life:
        weights *= np.exp2(np.minimum(rows.times - core.clock.time, 0) / config.half_life)
    trials = weights * rows.weights * tally.prompt_share
    clicks = weights * (rows.clicks - frame.link.low * rows.weights) / frame.link.span
    rates = sigmoid(base + tally.level + rows.lifts)
    columns = clicks, trials * rates, trials
    sums = [np.array([[own.sum()] for own in columns])]
    owners = [np.unique(codes, return_inverse=True) for _, codes in fields]
    sums += [np.array([np.bincount(groups, own) for own in columns]) for _, groups in owners]
    if _is_astonishing(np.hstack(sums)):
        return False
    for (own, _), (slots, groups) in zip(fields, owners, strict=True):
        curvatures = np.bincount(groups, np.maximum(trials, 0) * rates * (1 - rates))
        slopes, known = np.bincount(groups, clicks - trials * rates), slots >= 0
        new, moves = own.table.rows[slots[known]], np.zeros(slots.size)
        before = new[:, LEVEL].copy()
        # The variance served includes the shape's, so a step by all of it would be too long.
        new[:, VARIANCE] = 1 / (1 / new[:, VARIANCE] + curvatures[known])
        new[:, [USUAL, LEVEL]] += (
            core.track.trust(own.number)[SLOW]
            * tally.prompt_share
            * slopes[known]
            * new[:, VARIANCE]
        ).clip(-1, 1)[:, None]
        own.serve(slots[known], new)
        moves[known] = own.table.rows[slots[known], LEVEL] - before
        rows.lifts[:] = rounded(rows.lifts + moves[groups])
        rates = sigmoid(base + tally.level + rows.lifts)
    return True


def _is_astonishing(sums: Floats) -> bool:
    clicks, expected, trials = np.maximum(sums, 0)
    clicks = np.minimum(clicks, trials)
    hits, misses = (
        (clicks + 0.5) / (expected + 0.5),
        (trials - clicks + 0.5) / (np.maximum(trials - expected, 0) + 0.5),
    )
    nats = clicks * np.log(hits) + (trials - clicks) * np.log(misses)
    return bool(((nats > _ASTONISHING) & (np.abs(np.log(hits / misses)) > _FAR_OFF)).any())
