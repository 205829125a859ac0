"""Learning the effects of all fields.

    log-odds of a click = anchor(score) + common level(time) + the sum of the values' effects

The anchor is a smooth overall curve that is refitted at each review. Reviews fall at set points in
the stream, so effects depend neither on the model's method nor on how deltas were grouped.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import prefix_of
from isocal.calibration.fields import field as columns
from isocal.calibration.fields.backbone import Backbone
from isocal.calibration.fields.common import Common
from isocal.calibration.fields.field import Field
from isocal.calibration.fields.frame import NODES, Frame, Link
from isocal.calibration.fields.order import ordered
from isocal.calibration.fields.pacing import steps_of
from isocal.calibration.fields.priors import Priors
from isocal.calibration.fields.step import News, Term, backfit
from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.methods.base import Fit, Problem
from isocal.calibration.methods.posterior import MAX_OBSERVATIONS
from isocal.calibration.quality.totals import raw_predictions
from isocal.calibration.record import (
    Changes,
    Floats,
    Record,
    json_array,
    nest,
    part,
    parts_under,
    read_floats,
    read_json,
)
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.table import Table
from isocal.calibration.timing.clock import Moment
from isocal.calibration.timing.pending import Arrivals

MAX_VALUES = 250_000  # In all of a model's fields. Beyond it, the least worth are forgotten,
_KEPT_VALUES = 225_000  # down to this many.
_GROWTH = 1.25  # A review is due when the rows or the clicks have grown so,
_MOST_ROWS, _ROWS_PER_VALUE = 200_000, 20  # or after this many rows,
_MOST_HALF_LIVES = 0.5
_MOST_STRAY = 0.4  # or when the common level has moved this far from the anchor.


@dataclass(eq=False)
class Effects:
    """The fields by name, and what they share.

    Attributes:
        gauge: The sum of the fields' mean levels. A value's own level is measured from its field's.
        lifts: At each node, the clicks expected with effects and without, and the weight.
        rows, clicks: Those learned from. The rows, from 1, are the time by which levels change.
        reviewed: The rows, clicks, half-lives and common level at the last review.
        ignored: Fields for which there was no room.
    """

    anchor: Curve
    frame: Frame
    fields: dict[str, Field] = field(default_factory=dict)
    common: Common = field(default_factory=Common)
    gauge: float = 0.0
    lifts: Floats = field(default_factory=lambda: np.zeros((3, NODES.size)))
    elapsed: float = 0.0
    rows: float = 1.0
    clicks: float = 0.0
    reviewed: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    ignored: list[str] = field(default_factory=list)
    _dropped: list[Field] = field(default_factory=list)

    @property
    def value_count(self) -> int:
        return sum(len(own.table) for name, own in self.fields.items() if name != SEGMENT)

    @property
    def _level_without_values(self) -> float:
        return self.gauge + sum(own.centre for own in self.fields.values())

    @classmethod
    def about(cls, anchor: Curve, problem: Problem) -> Self:
        link = Link.of(problem.points, problem.noise, None)
        return cls(anchor, Frame.of(anchor, problem.points, problem.noise, link))

    def is_review_due(self, delta: Delta, elapsed: float) -> bool:
        rows, clicks, then, level = self.reviewed
        new_rows = self.rows + delta.counts.sum() - rows
        values = sum(len(own.table) for own in self.fields.values())
        return bool(
            new_rows > min((_GROWTH - 1) * rows, max(_MOST_ROWS, _ROWS_PER_VALUE * values))
            or elapsed - then > _MOST_HALF_LIVES
            or (new_rows > values and self.clicks > _GROWTH * clicks + 1)
            or (new_rows > values and abs(self.common.level - level) > _MOST_STRAY)
        )

    def move_anchor(self, anchor: Curve, problem: Problem) -> None:
        """Restate the common level, so that the new anchor changes no prediction on average."""
        points = problem.points
        frame = Frame.of(
            anchor, points, problem.noise, Link.of(points, problem.noise, self.frame.link)
        )
        old, new = (frame.link.log_odds_of(c, points.scores) for c in (self.anchor, anchor))
        clicks = [
            points.weights @ sigmoid(at) / (points.weights @ sigmoid(-at)) for at in (old, new)
        ]
        rise = float((clicks[1] + 1e-100) / (clicks[0] + 1e-100))
        self.common.restate(rise)
        for own in self.fields.values():
            own.table.rows[:, columns.WAITING] *= rise
        self.anchor, self.frame = anchor, frame

    def review(self, elapsed: float, *, is_in_step: bool = True, was_blind: bool = False) -> None:
        """Learn the priors anew. Exposure `is_in_step` with the clicks once the delay is known.

        The anchor `was_blind` if hardly any had come when the rows were learned.
        """
        if was_blind:
            self.common = Common(waiting=self.common.waiting)
        for own in self.fields.values():
            if not is_in_step:
                own.level_out(was_blind=was_blind)
            self.gauge += own.review(self.rows, elapsed, self.reviewed[2])
        self.reviewed = (self.rows, self.clicks, elapsed, self.common.level)

    def learn(
        self,
        config: ModelConfig,
        delta: Delta,
        moment: Moment,
        arrivals: Arrivals | None,
        *,
        is_history: bool = False,
        is_in_step: bool = True,
    ) -> Floats:
        """Learn from a delta, and return how much each cell's effects raise its rate."""
        left = 2.0 ** min(self.elapsed - moment.elapsed, 0)
        self.lifts *= left
        self.common.decay(left)
        self.elapsed = moment.elapsed
        lifts, steps = np.ones(len(delta)), steps_of(delta, moment.stride, self.frame.unit)
        for cells in [np.arange(len(delta))] if is_history else steps:
            step = delta if cells.size == len(delta) else delta.take(cells)
            lifts[cells] = self._step(config, step, arrivals, is_history, is_in_step)
            self._forget_surplus()
        return lifts

    def write_off(self, held: Delta, arrivals: Arrivals) -> None:
        """Note the impressions of segments whose late clicks are being held."""
        if SEGMENT in self.fields:
            news = self._news(held, arrivals, is_history=False)
            Term(self.fields[SEGMENT], held.values[SEGMENT], news, self.elapsed).write_off()

    def _step(
        self,
        config: ModelConfig,
        delta: Delta,
        arrivals: Arrivals | None,
        is_history: bool,
        is_in_step: bool,
    ) -> Floats:
        news = self._news(delta, None if is_history else arrivals, is_history)
        terms = [
            Term(own, delta.values[name], news, self.elapsed)
            for name, own in self._fields_of(delta)
        ]
        log_odds = news.log_odds + self._level_without_values
        for term in terms:
            log_odds -= term.field.centre * (term.codes >= 0)
            term.apply(log_odds)
        was_astray = self.common.is_astray(news)
        common = self.common.follow(news, terms, log_odds, self.clicks)
        log_odds += news.in_rates(common)
        if not (was_astray or self.common.is_astray(news)):
            backfit(terms, log_odds, news, common)

        claimed = delta.weights * raw_predictions(config, delta.scores)
        for term in terms:
            term.keep([delta.weights, delta.labels, claimed])
        self.rows, self.clicks = news.end, self.clicks + float(np.abs(news.labels).sum())

        plain = news.log_odds + news.in_rates(common)
        rates = sigmoid(np.array([log_odds, plain]).clip(-100, 100))
        if not is_in_step and (lifted := news.shown @ rates[0]) > 0:
            # The effects' mean is unsure until the next review, and must not pass for drift.
            rates[0] *= self.mean_lift * (news.shown @ rates[1]) / lifted
        nodes = np.rint(news.places).astype(np.int64)
        self.lifts += [np.bincount(nodes, news.shown * rate, NODES.size) for rate in (*rates, 1)]
        return np.asarray(rates[0] / rates[1])

    def _news(self, delta: Delta, arrivals: Arrivals | None, is_history: bool) -> News:
        link, (weights, labels, _) = self.frame.link, delta.aged_cells(self.elapsed).sums
        unit = max(self.frame.unit, float(np.abs(weights).sum()) / MAX_OBSERVATIONS)
        weights, labels = weights / unit, (labels - link.low * weights) / link.span / unit
        log_odds = link.log_odds_of(self.anchor, delta.scores)
        return News(
            log_odds=log_odds,
            places=self.frame.places(log_odds),
            weights=weights,
            shown=np.where(delta.late, 0, np.maximum(weights, 0)),
            labels=np.clip(labels, -MAX_OBSERVATIONS, MAX_OBSERVATIONS),
            times=delta.times,
            start=self.rows,
            end=self.rows + (0 if is_history else float(delta.counts.sum())),
            arrivals=arrivals,
            is_history=is_history,
        )

    def _fields_of(self, delta: Delta) -> list[tuple[str, Field]]:
        """Return the delta's fields, the coarsest first, so that it gets what several explain."""
        names = sorted(name for name, values in delta.values.items() if values.names)
        for name in names:
            if name in (SEGMENT, *self.fields) or len(self.fields.keys() - {SEGMENT}) < MAX_FIELDS:
                self._field(name)
            elif name not in self.ignored:
                self.ignored = [*self.ignored, name][-MAX_FIELDS:]
        known = [(name, self.fields[name]) for name in names if name in self.fields]
        return sorted(known, key=lambda own: len(own[1].table) or len(delta.values[own[0]].names))

    def _field(self, name: str) -> Field:
        if name not in self.fields:
            used = [own.number for own in (*self.fields.values(), *self._dropped)]
            self.fields[name] = Field.empty(max(used, default=0) + 1, shaped=name == SEGMENT)
        return self.fields[name]

    def _forget_surplus(self) -> None:
        if self.value_count <= MAX_VALUES:
            return
        names = [name for name in self.fields if name != SEGMENT]
        worths = [self.fields[name].worth(self.rows) for name in names]
        kept = np.zeros(self.value_count, dtype=np.bool_)
        kept[np.argsort(-np.concatenate(worths), kind="stable")[:_KEPT_VALUES]] = True
        ends = np.cumsum([worth.size for worth in worths])[:-1]
        for name, own in zip(names, np.split(kept, ends), strict=True):
            self.fields[name].table.keep(own)
        self._drop_empty()

    def forget(self, segments: Collection[str]) -> None:
        if SEGMENT in self.fields:
            self.fields[SEGMENT].table.drop(segments)
            self._drop_empty()

    def _drop_empty(self) -> None:
        for name in [name for name, own in self.fields.items() if not len(own.table)]:
            self._dropped.append(self.fields.pop(name))

    @property
    def mean_lift(self) -> float:
        lifted, plain, _ = self.lifts.sum(axis=1).tolist()
        return lifted / plain if min(lifted, plain) > 0 else 1.0

    def offset(self) -> tuple[float, float]:
        """Return the level and tilt that make effects average to none over all traffic."""
        # Mantel and Haenszel's sums, whose ratio is one of odds.
        misses = (1 - self.lifts[:2] / np.maximum(self.lifts[2], 1e-300)).clip(0)
        lifted, plain = self.lifts[:2] * misses[::-1]
        if not (plain.sum() > 0 and lifted.sum() > 0):
            return 0.0, 0.0
        shares, mean = plain / plain.sum(), math.log(lifted.sum() / plain.sum())
        logs = np.log((lifted + 1e-200 * math.exp(mean)) / (plain + 1e-200)).clip(
            mean - 3, mean + 3
        )
        centred = NODES - shares @ NODES
        tilt = float(shares @ (centred * logs) / (shares @ centred**2 + 0.05))
        return self._level_without_values - mean + math.log(shares @ np.exp(tilt * NODES)), -tilt

    def published(self, config: ModelConfig, fit: Fit, frame: Frame) -> Record:
        """Return what a version needs beside the fields' tables, to move the curve of `fit`."""
        backbone = Backbone.of(fit, frame, self.offset(), bounded=config.label_type != "real")
        record = backbone.to_record()
        if names := config.ordered_segments:
            segments = self._field(SEGMENT)
            known = len(segments.table)
            slots = segments.table.locate(names)
            rows = segments.table.rows[slots]
            rows[slots >= known, columns.VARIANCE] = segments.new_variance
            if (slots >= known).any():
                segments.table.write(slots, rows)
            index = {name: row for row, name in enumerate(names)}
            pairs = [(index[lower], index[upper]) for lower, upper in config.segment_order]
            nodes = ordered(segments.at_nodes(rows), columns.totals(rows)[1], pairs)
            nodes = nodes.ravel() - segments.centre
            record |= {"ordered": json_array(names), "ordered_nodes": nodes}
        return record | {
            "fields": json_array({name: own.number for name, own in self.fields.items()}),
            "new_variances": np.array([own.new_variance for own in self.fields.values()]),
        }

    def changes(self) -> tuple[Changes, Changes]:
        """Return the parts of the state, and of the curves, that changed since the last call."""
        states: Changes = {}
        curves: Changes = {}
        for own in (*self._dropped, *self.fields.values()):
            prefix, revision = prefix_of(own.number), own.table.revise()
            states |= own.table.changes(prefix, revision)
            curves |= own.table.changes(prefix, revision, own.published)
        self._dropped = []
        return states, curves

    def to_record(self) -> Record:
        numbers = [self.gauge, self.elapsed, self.rows, self.clicks]
        names = {name: own.number for name, own in self.fields.items()}
        return {
            **nest("anchor", self.anchor.to_record()),
            **self.frame.to_record(),
            "numbers": np.array([*numbers, *self.reviewed]),
            **nest("common", self.common.to_record()),
            "lifts": self.lifts.flatten(),
            "weights": np.array([own.weight for own in self.fields.values()]),
            "centres": np.array([own.centre for own in self.fields.values()]),
            "names": json_array([names, self.ignored]),
            **{f"priors.{own.number}": own.priors.to_array() for own in self.fields.values()},
        }

    @classmethod
    def load(cls, record: Record, parts: Mapping[str, Record]) -> Self:
        names, ignored = read_json(record, "names")
        fields = {}
        weights = read_floats(record, "weights", len(names)).tolist()
        centres = read_floats(record, "centres", len(names)).tolist()
        for (name, number), weight, centre in zip(names.items(), weights, centres, strict=True):
            own = fields[name] = Field.empty(number, shaped=name == SEGMENT)
            own.table = Table.load(Field.width(own.shaped), parts_under(prefix_of(number), parts))
            own.weight, own.centre = weight, centre
            priors = read_floats(record, f"priors.{number}")
            own.priors = Priors.from_array(priors, len(own.shape_priors))
            if not len(own.table):
                raise ValueError("a field's stored values are missing")
        gauge, elapsed, rows, clicks, *reviewed = read_floats(record, "numbers", 8).tolist()
        return cls(
            Curve.from_record(part("anchor", record)),
            Frame.from_record(record),
            fields,
            Common.from_record(part("common", record)),
            gauge,
            read_floats(record, "lifts").reshape(3, NODES.size),
            elapsed,
            rows,
            clicks,
            tuple(reviewed),
            ignored,
        )
