"""A refit: stored state and new deltas in, new state and curves out."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet, initial_curve
from isocal.calibration.fields.order import ordered_curves
from isocal.calibration.fields.segments import Evidence, Reference
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.methods import METHODS
from isocal.calibration.methods.base import Problem
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.methods.points import Noise, Points
from isocal.calibration.quality.totals import LABEL, PREDICTION, WEIGHT
from isocal.calibration.record import Record, nest, part
from isocal.calibration.sums.delta import Delta, model_grid, summarize
from isocal.calibration.sums.drift import Timeline
from isocal.calibration.sums.fold import fold
from isocal.calibration.sums.state import State, Traffic


@dataclass(frozen=True)
class SolverReport:
    """The method's main solver and whether it had a stored partition; the whole fit's effort."""

    algorithm: str
    warm_started: bool
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Refit:
    """What to store and publish.

    Attributes:
        segment_states, segment_curves: Only those that changed.
        curve: The overall curve; None if there are no data and scores are no prediction.
        predicted_over_observed: That of all predictions so far, each made before its label came.
    """

    state: Record
    segment_states: dict[str, Record]
    segment_curves: dict[str, Record]
    curve: Record | None
    solver: SolverReport
    cell_count: int
    predicted_over_observed: float | None


def segments_to_load(config: ModelConfig, touched: set[str], reconfigured: bool) -> set[str] | None:
    """Name the segments whose states `refit` needs, or return None for all."""
    return None if reconfigured else touched | set(config.ordered_segments)


def refit(
    config: ModelConfig,
    overall: Record | None,
    segments: Mapping[str, Record],
    deltas: Sequence[Record],
) -> Refit:
    """Fold `deltas`, in their order of arrival, and fit. The inputs are not changed.

    The curves depend on the sequence of deltas, and not on how it is split among calls.
    """
    state = State.from_record(config, overall)
    new = [Delta.from_record(model_grid(config), record) for record in deltas]
    new = [delta for delta in new if delta.cell_count]
    touched = {name for delta in new for name in delta.segment_names}
    traffic = {
        name: Traffic.from_record(config, segments.get(name), overall=False)
        for name in sorted({*segments, *touched, *config.ordered_segments})
    }
    state.segmented |= bool(traffic)
    _choose_memory(config, state)
    if new:
        fold(config, state, traffic, _served(config, state, traffic), new)

    solver = _fit(config, state)
    totals = state.traffic.calibrated.totals
    ratio = float(totals[PREDICTION]) / float(totals[LABEL]) if totals[LABEL] else np.nan
    return Refit(
        state=state.to_record(),
        segment_states={
            name: segment.to_record()
            for name, segment in traffic.items()
            if name in touched or name not in segments
        },
        segment_curves=_segment_curves(config, state, traffic),
        curve=state.curve or None,
        solver=solver,
        cell_count=len(state.traffic.cells),
        predicted_over_observed=ratio if np.isfinite(ratio) else None,
    )


def warm_up(methods: Iterable[str] | None = None) -> None:
    """Compile or load the kernels of `methods`, or of all, by fitting a small model with each."""
    scores = np.linspace(0.1, 0.9, 60)
    for method in METHODS if methods is None else methods:
        config = ModelConfig.model_validate({"method": method})
        state = None
        for period in (2, 3):
            labels = np.arange(scores.size) % period == 0
            batch = Observations.from_columns(scores, labels, segments="segment")
            result = refit(config, state, {}, [summarize(config, batch, 0.0).to_record()])
            state = result.state
        CurveSet(part("curve", result.state), result.segment_curves).predict(scores, batch.segments)


def _choose_memory(config: ModelConfig, state: State) -> None:
    """Keep a timeline only while it is used. A half-life takes its place."""
    if not METHODS[config.method].follows_drift or config.half_life is not None:
        state.timeline = None
    elif state.timeline is None:
        state.timeline = Timeline.starting_from(state.traffic.cells, state.count)


def _fit(config: ModelConfig, state: State) -> SolverReport:
    """Replace the state's curve and partitions."""
    started = time.perf_counter()
    method, partitions, raw = (
        METHODS[config.method],
        Partitions(state.partitions),
        state.traffic.raw,
    )
    points = Points.of(state.traffic.cells, bounded=config.label_type == "probability")
    if len(points):
        weight = float(raw.totals[WEIGHT])
        mean_weight = weight / state.count if weight > 0 and state.count else 1.0
        noise = Noise.estimate(
            points, mean_weight, raw.label_variance, increasing=config.increasing
        )
        problem = Problem(config, points, noise, partitions, state.timeline)
        fit = method.fit(problem)
        state.curve = fit.curve.to_record()
        if state.segmented:
            reference = Reference.of(problem, fit, state.clock.elapsed)
            state.curve |= nest("reference", reference.to_record())
    elif curve := initial_curve(config):
        state.curve = curve.to_record()
    state.partitions = partitions.found
    seconds = time.perf_counter() - started
    return SolverReport(method.algorithm, partitions.warm_started, partitions.iterations, seconds)


def _served(config: ModelConfig, state: State, traffic: Mapping[str, Traffic]) -> CurveSet | None:
    """Rebuild the curves that the last refit published."""
    if state.curve:
        return CurveSet(state.curve, _segment_curves(config, state, traffic))
    curve = initial_curve(config)
    return None if curve is None else CurveSet(curve.to_record(), {})


def _segment_curves(
    config: ModelConfig, state: State, traffic: Mapping[str, Traffic]
) -> dict[str, Record]:
    bounded = config.label_type == "probability"
    records = {
        name: Evidence.of(own.cells, own.lifetime, own.elapsed, bounded=bounded).to_record()
        for name, own in traffic.items()
    }
    if config.segment_order and (stored := part("reference", state.curve)):
        reference = Reference.from_record(Curve.from_record(state.curve), stored)
        ordered = {name: records[name] for name in config.ordered_segments}
        curves = ordered_curves(reference, ordered, config.segment_order)
        records |= {name: curve.to_record() for name, curve in curves.items()}
    return records
