"""A model's maths: stored parts and new deltas in, changed parts and curves out."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet, initial_curve, prefix_of
from isocal.calibration.fields.effects import Effects
from isocal.calibration.fields.frame import Frame, Link
from isocal.calibration.fitting import anchor_of, maturity_of, problem_of
from isocal.calibration.fold import Fold
from isocal.calibration.guard.judge import Hold
from isocal.calibration.methods import METHODS
from isocal.calibration.methods.base import Problem
from isocal.calibration.quality.status import Vitals, delay_of, health_of, look_alikes
from isocal.calibration.quality.totals import LABEL, PREDICTION
from isocal.calibration.record import OVERALL, Changes, Kind, Record, nest
from isocal.calibration.released import format_1
from isocal.calibration.state import State
from isocal.calibration.sums.delta import SEGMENT, Command, Delta
from isocal.calibration.sums.summary import model_grid
from isocal.calibration.timing.maturity import Maturity
from isocal.calibration.uncertainty import Uncertainty

_RECENT_SECONDS = 3600.0
_UNDATED = (
    "Late clicks come without timestamps, so their delay cannot be learned, and a change in "
    "traffic will move predictions. Give each row its impression's time."
)


@dataclass(frozen=True)
class SolverReport:
    """The method's main solver and whether it had a stored partition; the whole fit's effort."""

    algorithm: str
    warm_started: bool
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Update:
    """What to store and publish.

    Attributes:
        states, curves: The parts that changed. The overall curve is None where there are no data
            and scores are no prediction.
        predicted_over_observed: That of all predictions so far, each made before its label came.
    """

    states: Changes
    curves: Changes
    solver: SolverReport
    cell_count: int
    predicted_over_observed: float | None
    status: Vitals


class Model:
    """A model in memory. It can always be made again from the parts that its updates stored."""

    def __init__(
        self, config: ModelConfig, parts: Mapping[str, Record], *, keeps_score: bool = True
    ) -> None:
        """Nothing is read until it is needed. Only reports need the model that `keeps_score`."""
        self._config, self._parts, self._keeps_score = config, parts, keeps_score
        self._state: State | None = None
        self._curve_parts: dict[str, Record] = {}
        self._curves: CurveSet | None = None
        self._outdated: list[str] = []
        self._warnings: tuple[int, list[str]] = (0, [])

    def learn(self, config: ModelConfig, deltas: Sequence[Record]) -> Update:
        """Fold deltas and commands in order, and fit. After an exception, discard the model."""
        state = self._state or self._load()
        served = self._curves
        if served is None and (initial := initial_curve(config)):
            served = CurveSet.of(initial)
        fold = Fold(config, state, served, keeps_score=self._keeps_score)
        for record in deltas:
            kind = Kind.of(record)
            if kind == Kind.COMMAND:
                fold.obey(Command.from_record(record))
                self._warnings = (-1, [])
            else:
                read = format_1.upgraded_delta if kind == Kind.FORMAT_1 else Delta.from_record
                fold.add(read(model_grid(config), record))
        fold.finish()

        started = time.perf_counter()
        problem = problem_of(config, state, state.clock.moment)
        self._fit(config, state, problem)
        found = problem.partitions if problem else None
        solver = SolverReport(
            METHODS[config.method].algorithm,
            warm_started=bool(found and found.warm_started),
            iterations=found.iterations if found else 0,
            seconds=time.perf_counter() - started,
        )
        moved = None
        if problem:
            overall = Curve.from_record(state.curve)
            moved = state.recent.moved(overall, problem.points, state.clock.now)

        states, curves = state.changes()
        curves = dict.fromkeys(self._outdated) | curves | {OVERALL: state.curve or None}
        self._outdated = []
        self._publish(curves)
        maturity, hold = maturity_of(config, state, state.clock.now)
        totals = state.traffic.calibrated.matured(maturity.share_of_all).totals
        ratio = float(totals[PREDICTION]) / float(totals[LABEL]) if totals[LABEL] else np.nan
        return Update(
            states=states,
            curves=curves,
            solver=solver,
            cell_count=len(state.traffic.cells),
            predicted_over_observed=ratio if np.isfinite(ratio) else None,
            status=self._vitals(state, maturity, hold, moved),
        )

    @property
    def curves(self) -> CurveSet | None:
        """Those that the last call of `learn` published."""
        return self._curves

    def _load(self) -> State:
        config, parts = self._config, self._parts
        if OVERALL in parts and Kind.of(parts[OVERALL]) == Kind.FORMAT_1:
            state = self._migrate(config, parts)
        else:
            state = State(config, parts)
        # The published effects are a view of the state's, so the curves need not be read.
        curves: Changes = {OVERALL: state.curve or None}
        if state.effects:
            for own in state.effects.fields.values():
                curves |= own.table.stored(prefix_of(own.number), own.published)
        self._publish(curves)
        self._state, self._parts = state, {}
        return state

    def _migrate(self, config: ModelConfig, parts: Mapping[str, Record]) -> State:
        """Learn the segments' effects from their cells. Their old curves are then removed."""
        state = State(config, {**parts, OVERALL: format_1.upgraded_overall(config, parts[OVERALL])})
        self._outdated = [name for name in parts if name != OVERALL]
        moment = state.clock.moment
        segments = format_1.segments_as_delta(config, parts)
        if segments and (problem := problem_of(config, state, moment, for_anchor=True)):
            pooled = replace(problem, past=None)
            state.effects = effects = Effects.about(anchor_of(pooled), pooled)
            effects.learn(config, replace(segments, slots=0 * segments.slots), moment, None)
            effects.review(moment.elapsed)
            # The old ledger knew no effects. Give it their mean, which new periods will have.
            state.ledger.lift(effects.mean_lift)
            effects.move_anchor(anchor_of(problem), problem)
        return state

    def _fit(self, config: ModelConfig, state: State, problem: Problem | None) -> None:
        """Replace the state's curve and partitions."""
        if problem is None:
            state.partitions = {}
            if curve := initial_curve(config):
                state.curve = Kind.CURVE.tag | curve.to_record()
            return
        fit = METHODS[config.method].fit(problem)
        state.partitions = problem.partitions.found
        if state.effects is None and config.segment_order:
            state.effects = Effects.about(fit.curve, problem)
        points, noise, effects = problem.points, problem.noise, state.effects
        link = effects.frame.link if effects else Link.of(points, noise, None)
        frame = Frame.of(fit.curve, points, noise, link)
        state.curve = {
            **Kind.CURVE.tag,
            **fit.curve.to_record(),
            **nest("uncertainty", Uncertainty.of(fit, points, frame).to_record()),
            **nest("effects", effects.published(config, fit, frame) if effects else {}),
        }

    def _publish(self, changes: Changes) -> None:
        merged = self._curve_parts | changes
        self._curve_parts = {name: record for name, record in merged.items() if record}
        has_curve = OVERALL in self._curve_parts
        self._curves = CurveSet(self._curve_parts, self._curves) if has_curve else None

    def _vitals(
        self, state: State, maturity: Maturity, hold: Hold | None, moved: float | None
    ) -> Vitals:
        now, fields = state.clock.now, state.effects.fields if state.effects else {}
        segments = fields[SEGMENT].table.names if SEGMENT in fields else []
        if self._warnings[0] != len(segments):
            self._warnings = len(segments), look_alikes(segments)
        ignored = state.effects.ignored if state.effects else []
        raw, calibrated = state.recent.ratios()
        return {
            "health": health_of(state, hold),
            "delay": delay_of(state, maturity.share_between(now - _RECENT_SECONDS, now + 1)),
            "recent": {"raw": raw, "calibrated": calibrated, "clicks": state.recent.clicks},
            "curve_moved": moved,
            "field_values": {name: len(own.table) for name, own in fields.items() if name},
            "warnings": self._warnings[1]
            + [_UNDATED] * (state.feed is not None and not state.ledger.dated)
            + [f"The field {name!r} is ignored: the model has too many." for name in ignored],
        }
