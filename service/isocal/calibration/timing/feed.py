"""The feed of late clicks, which has a clock of its own.

A batch that holds late clicks is a flush. Each of them happened at some time since the flush
before, and ages are measured from the last flush, so a feed that stalls changes no prediction.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.record import Flags, Floats, Record, nest, part, read_floats
from isocal.calibration.sums.delta import Delta
from isocal.calibration.timing import pending
from isocal.calibration.timing.clock import TICK, Moment
from isocal.calibration.timing.delay import AGES, EDGES, Delay, lived_through
from isocal.calibration.timing.ledger import CLICKS, END, FRESH, LATE, START, WEIGHT, Ledger

_LONG_GAP = 3.0  # Times the usual weight of impressions between flushes.
_CLEARLY = 30.0  # So many clicks cannot be missing, or surplus, by chance.
_SHORTFALL = 0.7  # A flush after a long gap with less than this share of its clicks leaves a hole.
_SURPLUS = 3.0  # So many times the clicks due, with no new impressions, mean that time has passed.
_CATCHING_UP = 1.5  # So many times the clicks due, after a hole, are still filling it.
_MOST_PROMPT = 2.5  # So many times the usual clicks are not the late ones come early.
_MAX_HOLES = 4
_SMOOTHING = 100.0  # The clicks' worth of trust that a period puts in the rate of the one before.
_BREAK = 3.0  # That trust ends at about this many standard errors.
_MOST_RATE = 100.0  # Above 1 only while clicks are ahead of their impressions.
_RECENT_CLICKS = 300.0
_MOSTLY = 0.9
_OPEN_TAIL = 0.3  # The share of clicks that the next octave of ages may yet bring.
_LAG_MEMORY = 1200.0  # Seconds.
_FEW_LAGGING = 0.03  # A smaller share of impressions is not worth allowing for.


@dataclass
class Feed:
    """What is known of the late clicks.

    Attributes:
        time, previous: The feed's clock, and its reading before that.
        usual_gap: The weight of impressions from one reading to the next.
        seen, due: The clicks that have come, and that were expected, at this reading.
        prompt_share: The share of clicks that comes with its impression.
        rate: Recent clicks, of both kinds, over weight.
        unflushed: The weight and the prompt clicks that have come since the last flush.
        silence: The weight that has come since the last late click, be that learned or held.
        unit: The weight of one click.
        accepted: When held data were last accepted. Periods before then are not judged.
        holes: Rows of start and end: spans of the feed's clock whose clicks may be lost.
        lags: The weight of recent impressions, by their age when they came.
    """

    time: float
    previous: float
    usual_gap: float = 0.0
    seen: float = 0.0
    due: float = 0.0
    prompt_share: float = 0.0
    rate: float = 0.0
    unflushed: tuple[float, float] = (0.0, 0.0)
    silence: float = 0.0
    unit: float = 1.0
    accepted: float = -1e300
    holes: Floats = field(default_factory=lambda: np.empty((0, 2)))
    lags: Floats = field(default_factory=lambda: np.zeros(AGES))
    delay: Delay = field(default_factory=Delay)

    @property
    def is_overdue(self) -> bool:
        weight = self.silence
        missing = weight * self.rate * (1 - self.prompt_share)
        return weight > _LONG_GAP * self.usual_gap > 0 and missing > _CLEARLY

    @property
    def has_ended(self) -> bool:
        """Whether the clicks that used to be late now come with their impressions."""
        weight, clicks = self.unflushed
        is_silent = weight > _LONG_GAP * self.usual_gap and clicks > _CLEARLY
        least = (1 + self.prompt_share) / 2 if self.prompt_share < _MOSTLY else 0
        usual = weight * self.rate
        return is_silent and least * usual < clicks < _MOST_PROMPT * usual

    def is_settled(self, *, dated: bool) -> bool:
        """Whether the delay is known well enough to say how many clicks are due."""
        if not dated or self.prompt_share > _MOSTLY:
            return True
        return self.delay.unseen_tail(2 * self.delay.oldest_age) < _OPEN_TAIL

    def present(self, ledger: Ledger, time: float) -> Floats:
        """Return the share of each period's impressions that producers had sent by `time`."""
        if self.lags[1:].sum() <= _FEW_LAGGING * self.lags.sum():
            return np.ones(len(ledger))
        lived = lived_through(time - ledger[END], time - ledger[START])
        return np.asarray(np.maximum(lived @ self.lags / self.lags.sum(), _FEW_LAGGING))

    def _come_over_present(self, ledger: Ledger) -> Floats:
        come = self.delay.come_within(self.time - ledger[END], self.time - ledger[START])
        return come / self.present(ledger, self.time)

    def hear(self, delta: Delta, moment: Moment) -> pending.Arrivals:
        """Note a batch's impressions, and say how its clicks are to be judged."""
        weights = np.where(delta.late, 0, np.maximum(delta.weights, 0))
        weight, clicks = self.unflushed
        self.unflushed = weight + weights.sum(), clicks + delta.labels[~delta.late].sum()
        self.silence += weights.sum()
        if delta.dated:
            # Batches that take turns within one step are not late.
            is_lagging = moment.before - delta.times > 1.5 * moment.stride
            ages = np.where(is_lagging, moment.now - delta.times, 0)
            bins = (np.searchsorted(EDGES, ages) - 1).clip(0, AGES - 1)
            self.lags *= math.exp(min(moment.before - moment.now, 0) / _LAG_MEMORY)
            self.lags += np.bincount(bins, weights, AGES)
        arrivals = self.arrivals(delta, moment)
        if delta.late.any():
            is_gap = self.silence > _LONG_GAP * self.usual_gap > 0
            arrivals = arrivals._replace(after_gap=is_gap, clock_stopped=not self.silence)
            self.silence = 0.0
        return arrivals

    def arrivals(self, delta: Delta, moment: Moment) -> pending.Arrivals:
        """Say how a batch's clicks are to be read, as if it were learned."""
        time = self._reading(delta, moment) if delta.late.any() else self.time
        prompt_share = self.prompt_share
        if prompt_share < 1 - _MOSTLY and not delta.late.any() and delta.labels.any():
            prompt_share = self._share_of_labelled(delta)
        mixture = pending.mixture(self.delay)
        is_settled = self.is_settled(dated=delta.dated)
        if not is_settled:
            mixture = pending.smoothed(mixture)
        return pending.Arrivals(prompt_share, mixture, moment.now, time, moment.began, is_settled)

    def _share_of_labelled(self, delta: Delta) -> float:
        """A producer that sends labels beside one that sends late clicks has none to come."""
        expected = self.rate * delta.weights.sum()
        return 1.0 if delta.labels.sum() > expected / 3 else self.prompt_share

    def _reading(self, delta: Delta, moment: Moment) -> float:
        if delta.click_times is not None and not np.isnan(delta.click_times).all():
            return max(self.time, float(np.nanmax(delta.click_times)))
        return max(self.time, moment.now) if not self.unflushed[0] else moment.now

    def _is_new(self, time: float, moment: Moment) -> bool:
        """Whether a reading begins a flush, and is not one more batch of the last."""
        return time < self.time or (
            time > self.time and not moment.began <= self.time <= time <= moment.now
        )

    def flush(self, ledger: Ledger, clicks: Delta, moment: Moment) -> None:
        """Learn from late clicks. `ledger` has their batch's impressions, but not yet them."""
        time, gap = self._reading(clicks, moment), self.unflushed[0]
        is_timed = clicks.click_times is not None and not np.isnan(clicks.click_times).all()
        is_first = math.isnan(self.previous)
        if self._is_new(time, moment) or is_first:
            self.previous, self.seen, self.due = min(self.time, time), 0.0, 0.0
        self.seen += clicks.labels.sum() / clicks.unit
        # With no flush before it, a click's arrival says next to nothing of its delay.
        if clicks.dated and len(ledger) and (is_timed or (not is_first and time >= self.time)):
            time = self._learn(ledger, clicks, time, gap)
        if gap:
            usual = self.usual_gap or gap
            self.usual_gap = 0.7 * usual + 0.3 * min(gap, _LONG_GAP * usual)
        self.time, self.unflushed = time, (0.0, 0.0)

    def _learn(self, ledger: Ledger, clicks: Delta, time: float, gap: float) -> float:
        """Update the delay and the holes, and return the feed's new time."""
        awaiting = self.awaiting(ledger)
        before = lived_through(self.time - ledger[END], self.time - ledger[START])
        now = lived_through(time - ledger[END], time - ledger[START])
        fresh = ledger[FRESH] / np.maximum(ledger[WEIGHT], 1e-300)
        passed = now - (1 - fresh[:, None]) * before
        is_sound = awaiting & (self.lost(ledger, time) < 1 - _MOSTLY)
        expected = awaiting * ledger[WEIGHT] * self._late_rates(ledger, is_sound, clicks)
        expected /= clicks.unit

        if self.delay.is_known:
            self.due += float(expected @ passed @ self.delay.shares)
            if not gap and self.seen > _SURPLUS * self.due + _CLEARLY:
                return self._time_when_due(ledger, expected, time)
            if self._falls_short(clicks, time, gap):
                self.doubt(self.previous, time)
                return time

        least, most = self.previous - clicks.times, time - clicks.times
        if clicks.click_times is not None:
            exact = clicks.click_times - clicks.times
            least, most = (np.where(np.isnan(exact), bound, exact) for bound in (least, most))
        periods = np.searchsorted(ledger[END], clicks.times).clip(0, len(ledger) - 1)
        counts = is_sound[periods] * clicks.labels / clicks.unit
        exposure = (is_sound * expected) @ passed
        self.delay = self.delay.learned(least, most, counts, exposure, time - self.time)
        ledger.by_age[:] += self.delay.by_age(least, most, clicks.labels, periods, len(ledger))
        return time

    def _late_rates(self, ledger: Ledger, is_sound: Flags, clicks: Delta) -> Floats:
        """Estimate each period's final rate of late clicks, as a chain ladder does."""
        come = self._come_over_present(ledger)
        exposure, late = is_sound * (ledger[WEIGHT] - ledger[FRESH]) * come, is_sound * ledger[LATE]
        if not (self.delay.is_known and late.sum() > 0 and exposure.sum() > 0):
            weight = max(float(ledger[WEIGHT] @ is_sound), 1e-100)
            return np.full(len(ledger), (late.sum() + clicks.labels.sum()) / weight)
        rate, rates = min(float(late.sum()) / float(exposure.sum()), _MOST_RATE), []
        for seen, exposed in (np.array([late, exposure]).T / clicks.unit).tolist():
            expected = rate * exposed
            surprise = abs(seen - expected) / math.sqrt(max(seen, expected, 0) + 1)
            trust = _SMOOTHING / (1 + min(surprise / _BREAK, 3) ** 8)
            rate = min((seen + trust) / (max(exposed, 0) + trust / max(rate, 1e-100)), _MOST_RATE)
            rates.append(rate)
        return np.array(rates)

    def _falls_short(self, clicks: Delta, time: float, gap: float) -> bool:
        """Whether a gap's clicks are missing from this flush, or it is still catching up."""
        if self.holes.size and self.holes[-1, 1] >= self.previous:
            lag = time - float(clicks.times.max())
            is_behind = lag > self.delay.quantile(0.5) + time - self.previous
            return is_behind or self.seen > _CATCHING_UP * self.due + _CLEARLY
        is_long = gap > _LONG_GAP * self.usual_gap
        return is_long and self.due > _CLEARLY and self.seen < _SHORTFALL * self.due

    def _time_when_due(self, ledger: Ledger, expected: Floats, time: float) -> float:
        """With no impressions to move the clock, the count of clicks tells how far it has gone."""
        middles = (ledger[START] + ledger[END]) / 2
        come = self.delay.come_by((time + EDGES[1:, None]) - middles) @ expected
        due = self.due + come - come[0]
        step = min(int(np.searchsorted(due, min(self.seen, due[-1] - 1e-6))), AGES - 1)
        return float(time + EDGES[1 + step])

    def doubt(self, start: float, end: float) -> None:
        """Note that the clicks of a span of the feed's clock may never come."""
        if self.holes.size and self.holes[-1, 1] >= start - TICK:
            self.holes[-1, 1] = max(end, self.holes[-1, 1])
        else:
            self.holes = np.vstack([self.holes, [start, end]])[-_MAX_HOLES:]

    def lost(self, ledger: Ledger, time: float) -> Floats:
        """Return the share of each period's late clicks that fell into holes, up to `time`."""
        lost = np.zeros(len(ledger))
        for hole in np.minimum(self.holes, time):
            start, end = (self.delay.come_within(t - ledger[END], t - ledger[START]) for t in hole)
            lost += end - start
        return lost

    def awaiting(self, ledger: Ledger) -> Flags:
        """Mark the periods whose clicks come late, and not those that were sent with labels."""
        late, prompt = ledger[LATE], ledger[CLICKS] - ledger[LATE]
        usual = self.prompt_share * self.rate * ledger[WEIGHT]
        is_labelled = (prompt > 1.5 * usual + 3 * np.sqrt(usual)) | (np.cumsum(late) <= 0)
        return np.asarray(~(is_labelled & ((1 - _MOSTLY) * prompt > late)))

    def review(self, ledger: Ledger, unit: float) -> None:
        """Take the rate and the prompt share from the newest periods that have late clicks."""
        late, self.unit = ledger[LATE], unit
        newer = np.cumsum(late[::-1])[::-1] - late
        recent = (newer < _RECENT_CLICKS * unit) & (np.cumsum(late) > 0) & self.awaiting(ledger)
        if not recent.any():
            recent = late > 0
        come = self._come_over_present(ledger) - self.lost(ledger, self.time)
        weight, exposure = ledger[WEIGHT] @ recent, (ledger[WEIGHT] * come) @ recent
        if exposure > 0 and late @ recent > 0:
            prompt_rate = max(float((ledger[CLICKS] - late) @ recent / weight), 0.0)
            self.rate = prompt_rate + float(late @ recent / exposure)
            self.prompt_share = prompt_rate / self.rate

    def to_record(self) -> Record:
        numbers = [self.time, self.previous, self.usual_gap, self.seen, self.due]
        numbers += [self.prompt_share, self.rate, *self.unflushed, self.silence, self.unit]
        numbers += [self.accepted]
        return {
            "numbers": np.array(numbers),
            "holes": self.holes.flatten(),
            "lags": self.lags.copy(),
            **nest("delay", self.delay.to_record()),
        }

    @classmethod
    def from_record(cls, record: Record) -> Self:
        *first, weight, clicks, silence, unit, accepted = read_floats(
            record, "numbers", 12
        ).tolist()
        time, previous, gap, seen, due, prompt_share, rate = first
        return cls(
            *(time, previous, gap, seen, due, prompt_share, rate),
            unflushed=(weight, clicks),
            silence=silence,
            unit=unit,
            accepted=accepted,
            holes=read_floats(record, "holes").reshape(-1, 2),
            lags=read_floats(record, "lags", AGES),
            delay=Delay.from_record(part("delay", record)),
        )
