"""A model's maths: stored parts and new deltas in, changed parts and curves out."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet, initial_curve, prefix_of
from isocal.calibration.fields.frame import Frame, Link
from isocal.calibration.fold import Fold
from isocal.calibration.learning.commands import legacy_of
from isocal.calibration.learning.outlook import Outlook
from isocal.calibration.learning.survey import Survey
from isocal.calibration.learning.vitals import delay_of, health_of, ripeness_of, warnings_of
from isocal.calibration.methods import METHODS
from isocal.calibration.quality.status import Vitals, look_alikes
from isocal.calibration.quality.totals import LABEL, PREDICTION
from isocal.calibration.record import OVERALL, Changes, Kind, Record, nest
from isocal.calibration.released import format_1
from isocal.calibration.released.upgrade import state_of
from isocal.calibration.state import State
from isocal.calibration.sums.command import Command
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.summary import model_grid
from isocal.calibration.uncertainty import Uncertainty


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


def inheritance(config: ModelConfig, parts: Mapping[str, Record]) -> Command:
    """Return the command that gives another model the delays and priors of this state."""
    return Command("inherit", legacy=legacy_of(config, state_of(config, parts)[0].core))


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
        self._outdated: tuple[Changes, Changes] = {}, {}
        self._warnings: tuple[int, list[str]] = (0, [])

    def learn(self, config: ModelConfig, deltas: Sequence[Record]) -> Update:
        """Fold deltas and commands in order, and fit. After an exception, discard the model."""
        state = self._state or self._load(self._config)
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
        outlook = Outlook.of(config, state.core, state.traffic.cells, state.partitions)
        problem, state.ripeness = outlook.problem, ripeness_of(outlook.survey)
        self._fit(config, state, outlook)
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
            moved = state.recent.moved(
                overall, problem.points, state.core.clock.time + state.core.clock.offset
            )

        states, curves = state.changes()
        states, curves = self._outdated[0] | states, self._outdated[1] | curves
        curves[OVERALL], self._outdated = state.curve or None, ({}, {})
        self._publish(curves)
        totals = state.traffic.calibrated.matured(state.ripeness.share_of_all).totals
        ratio = float(totals[PREDICTION]) / float(totals[LABEL]) if totals[LABEL] else np.nan
        return Update(
            states=states,
            curves=curves,
            solver=solver,
            cell_count=len(state.traffic.cells),
            predicted_over_observed=ratio if np.isfinite(ratio) else None,
            status=self._vitals(state, outlook.survey, moved),
        )

    @property
    def curves(self) -> CurveSet | None:
        """Those that the last call of `learn` published."""
        return self._curves

    def _load(self, config: ModelConfig) -> State:
        state, self._outdated = state_of(config, self._parts)
        # The published effects are a view of the state's, so the curves need not be read.
        curves: Changes = {OVERALL: state.curve or None}
        for own in state.core.fields.values():
            curves |= own.table.stored(prefix_of(own.number), own.published)
        self._publish(curves)
        self._state, self._parts = state, {}
        return state

    def _fit(self, config: ModelConfig, state: State, outlook: Outlook) -> None:
        """Replace the state's curve and partitions."""
        if (problem := outlook.problem) is None:
            state.partitions = {}
            if curve := initial_curve(config):
                state.curve = Kind.CURVE.tag | curve.to_record()
            return
        fit = METHODS[config.method].fit(problem)
        state.partitions = problem.partitions.found
        points, noise, core = problem.points, problem.noise, state.core
        link = core.frame.link if core.fields and core.anchor else Link.of(points, noise, None)
        frame = Frame.of(fit.curve, points, noise, link)
        state.curve = {
            **Kind.CURVE.tag,
            **fit.curve.to_record(),
            **nest("uncertainty", Uncertainty.of(fit, points, frame).to_record()),
            **nest("effects", outlook.effects(fit, frame)),
        }

    def _publish(self, changes: Changes) -> None:
        merged = self._curve_parts | changes
        self._curve_parts = {name: record for name, record in merged.items() if record}
        has_curve = OVERALL in self._curve_parts
        self._curves = CurveSet(self._curve_parts, self._curves) if has_curve else None

    def _vitals(self, state: State, survey: Survey, moved: float | None) -> Vitals:
        core = state.core
        segments = core.fields[SEGMENT].table.names if SEGMENT in core.fields else []
        if self._warnings[0] != len(segments):
            self._warnings = len(segments), look_alikes(segments)
        due = state.ripeness.shares_at(state.recent.sums[0] + core.clock.offset)
        raw, calibrated, clicks = state.recent.ratios(due, core.tally.unit)
        return {
            "health": health_of(survey),
            "delay": delay_of(survey, state.ripeness),
            "recent": {"raw": raw, "calibrated": calibrated, "clicks": clicks},
            "curve_moved": moved,
            "field_values": {
                name: len(own) for name, own in core.fields.items() if name and len(own)
            },
            "warnings": self._warnings[1] + warnings_of(survey),
        }
