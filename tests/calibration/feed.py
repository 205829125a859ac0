"""A simulated feed with known rates, and a record of how a calibrator fared on it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from isocal import Calibrator

MINUTE, HOUR, DAY = 60, 3600, 86_400
MIDNIGHT = 1_735_689_600
# Far enough from 0 that the raw scores fail. Each value has a third of the clicks, or so.
SHIFT = 0.25
EFFECTS = {"device": {"ios": 0.2, "android": -0.2}, "slot": {"top": 0.15, "side": 0, "end": -0.15}}


@dataclass
class Step:
    """Predicted over true clicks before the step was learned, and the status after each batch."""

    seconds: float
    phase: str
    ratios: dict[str, float]
    excused: set[str]
    highest_prediction: float
    most_held: int = 0
    states: set[str] = field(default_factory=set)
    warnings: set[str] = field(default_factory=set)

    @property
    def is_flagged(self):
        return bool(self.warnings or self.states - {"ok"})

    def __str__(self):
        ratios = (
            f"{name} ({ratio:.2f})" if name in self.excused else f"{name} {ratio:.2f}"
            for name, ratio in self.ratios.items()
        )
        said = [*sorted(self.states - {"ok"}), *sorted(self.warnings)]
        return f"{self.seconds / HOUR:6.2f} h {self.phase:8} " + "  ".join([*ratios, *said])


class Feed:
    """By default, 6,000 impressions every 5 minutes at about 3%, with clicks 4 minutes late.

    `effects` are true log-odds less the score's, by value; the one named `segment` is the segment.
    `delay` is a median in seconds, one for each advertiser, or 0 for prompt labels.
    """

    def __init__(
        self,
        seed,
        *,
        step=5 * MINUTE,
        rows=6000,
        shift=SHIFT,
        effects=EFFECTS,
        delay=4 * MINUTE,
        window=HOUR,
        click_times=False,
        cold_start=30 * MINUTE,
    ):
        self.random = np.random.default_rng(seed)
        self.step, self.rows, self.shift, self.effects = step, rows, shift, dict(effects)
        self.delay, self.window, self.click_times = delay, window, click_times
        self.calibrator = Calibrator(label_window=window if delay else None)
        self.fields = [name for name in effects if name != "segment"]
        self.judged_by = list(effects)
        self.seconds, self.phase, self.steps = 0, "before", []
        self._excused_until = {None: cold_start}
        self._in_flight = None

    @property
    def now(self):
        return MIDNIGHT + self.seconds

    def run(self, seconds, phase=None, *, change=None, send=None):
        """Draw each step's rows, `change` them, predict them, and `send` them."""
        self.phase = phase or self.phase
        for _ in range(round(seconds / self.step)):
            rows = self.draw(self.now, self.step, self.rows, change)
            self.judge(rows)
            self.seconds += self.step
            (send or self.send)(rows)
        return self

    def excuse(self, seconds, name=None):
        """Allow a grace from now, for one ratio or for all."""
        self._excused_until[name] = self.seconds + seconds

    def draw(self, start, seconds, count, change=None):
        """`change` edits the rows in place, before their clicks are drawn."""
        log_odds = self.random.normal(-3.9, 0.6, count)
        columns = {"time": start + seconds * np.sort(self.random.random(count))}
        columns["score"] = expit(log_odds)
        for name, effects in self.effects.items():
            codes = self.random.integers(len(effects), size=count)
            columns[name] = pd.Categorical.from_codes(codes, list(effects))
            log_odds = log_odds + np.array(list(effects.values()))[codes]
        rows = pd.DataFrame(columns | {"rate": expit(log_odds + self.shift)})
        if change:
            change(rows)
        is_clicked = self.random.random(count) < rows.rate
        return rows.assign(clicked_at=(rows.time + self._delays(rows)).where(is_clicked))

    def _delays(self, rows):
        """Log-normal, and cut off at the window."""
        if not self.delay:
            return 0
        medians = self.delay
        if isinstance(medians, dict):
            medians = rows.advertiser.map(medians).to_numpy(float)
        shares = self.random.random(len(rows)) * ndtr(np.log(self.window / medians))
        return medians * np.exp(ndtri(shares))

    def judge(self, rows):
        predictions = self.calibrator.predict(rows.score.to_numpy(), **self._slices(rows))
        rates = rows.rate.to_numpy()
        ratios = {"all": predictions.sum() / rates.sum()}
        for name in self.judged_by:
            codes, values = pd.factorize(rows[name], sort=True)
            own = np.bincount(codes, predictions) / np.bincount(codes, rates)
            ratios |= dict(zip(values, own, strict=True))
        waits = {name for name, until in self._excused_until.items() if self.seconds < until}
        excused = set(ratios) if None in waits else waits
        self.steps.append(Step(self.seconds, self.phase, ratios, excused, predictions.max()))

    def send(self, rows):
        if self.delay:
            self.learn(self.impressions(rows))
            self.learn(self.clicks(rows))
        else:
            self.learn(self.labelled(rows))

    def impressions(self, rows):
        return rows.assign(impressions=1, clicks=0)

    def labelled(self, rows):
        return rows.assign(impressions=1, clicks=(rows.clicked_at <= self.now).astype(int))

    def expect_clicks(self, rows):
        self._in_flight = pd.concat([self._in_flight, rows[rows.clicked_at.notna()]])

    def clicks(self, rows):
        """Take the late clicks that have happened by now, of these rows and of earlier ones."""
        self.expect_clicks(rows)
        has_come = self._in_flight.clicked_at <= self.now
        due, self._in_flight = self._in_flight[has_come], self._in_flight[~has_come]
        return due.assign(impressions=0, clicks=1)

    def learn(self, rows):
        """Send one batch, with whichever columns it has."""
        if rows.empty:
            return
        names = {"impressions": "impressions", "clicks": "clicks"}
        names |= {"time": "timestamps", "weight": "weights"}
        columns = {name: rows[own].to_numpy() for own, name in names.items() if own in rows}
        if self.click_times and rows.clicks.any():
            columns["label_timestamps"] = rows.clicked_at.where(rows.clicks > 0).to_numpy()
        self.calibrator.partial_fit(rows.score.to_numpy(), **columns, **self._slices(rows))
        status, step = self.calibrator.status(), self.steps[-1]
        step.most_held = max(step.most_held, status["health"]["held"])
        step.states.add(status["health"]["state"])
        step.warnings.update(status["warnings"])

    def _slices(self, rows):
        return {
            "segments": rows.segment.to_numpy() if "segment" in rows else None,
            "fields": {name: rows[name].to_numpy() for name in self.fields if name in rows},
        }

    def during(self, phase):
        return [step for step in self.steps if step.phase == phase]

    def judged(self):
        """Every ratio that no cold start or grace excuses, with its name and its hour."""
        return [
            (float(ratio), name, round(step.seconds / HOUR, 2))
            for step in self.steps
            for name, ratio in step.ratios.items()
            if name not in step.excused
        ]
