"""Opening a state of any released format."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import prefix_of
from isocal.calibration.guard.holds import Hold, Rulings, Scope
from isocal.calibration.learning import intake
from isocal.calibration.learning.core import Core
from isocal.calibration.learning.survey import Survey
from isocal.calibration.learning.sweep import sweep
from isocal.calibration.learning.vitals import ripeness_of
from isocal.calibration.quality.recent import Recent
from isocal.calibration.quality.ripeness import Ripeness
from isocal.calibration.record import (
    OVERALL,
    RESERVED,
    Changes,
    Kind,
    Record,
    nest,
    part,
)
from isocal.calibration.released import format_1, format_2
from isocal.calibration.state import Overall, State
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import SEGMENT, Delta
from isocal.calibration.sums.periods import SHORTEST
from isocal.calibration.sums.summary import model_grid
from isocal.calibration.terms.field import VARIANCE


def state_of(
    config: ModelConfig, parts: Mapping[str, Record]
) -> tuple[State, tuple[Changes, Changes]]:
    """Also return what must change in the stored state and curves, if they are older."""
    record = parts.get(OVERALL)
    if record is None or Kind.of(record) == Kind.STATE:
        return State(config, parts), ({}, {})
    is_first = Kind.of(record) == Kind.FORMAT_1
    segments = {name: parts[name] for name in parts if name and not name.startswith(RESERVED)}
    state = State(config, segments | {OVERALL: _main_part(record)})
    if is_first:
        record = format_1.as_format_2(config, record)
        ledger, dated = format_1.ledger_of(state.traffic, record), False
    else:
        ledger, dated = format_2.ledger_of(record)
    core = state.core = format_2.core_of(config, record, ledger, dated=dated)
    if effects := part("effects", record):
        format_2.restore_fields(core, effects, parts)
    elif is_first and (delta := format_1.segments_as_delta(config, parts)):
        _learn_segments(config, state, delta)
    core.tally.swept_length = len(core.table)
    old_curves = [
        name
        for own in core.fields.values()
        for name in parts
        if name.startswith(prefix_of(own.number))
    ]
    for name, pile in format_2.piles_of(model_grid(config), parts):
        _file_held(config, state, pile, by_segment=name.endswith("segments"))
    sweep(config, core, state.traffic.cells)
    state.ripeness = ripeness_of(Survey(config, core, state.traffic.cells, by_value=False))

    states, curves = state.changes()
    states = dict.fromkeys(name for name in parts if name.startswith(RESERVED)) | states
    return state, (states, dict.fromkeys(segments if is_first else old_curves) | curves)


def overall_of(config: ModelConfig, parts: Mapping[str, Record]) -> Overall:
    record = parts.get(OVERALL)
    if record is None or Kind.of(record) == Kind.STATE:
        return Overall(config, record)
    if not part("feed", record):
        return Overall(config, _main_part(record))
    # Only to know the share of clicks that has come. What was held is not in the totals.
    without_fields = {name: own for name, own in record.items() if not name.startswith("effects.")}
    return state_of(config, {OVERALL: without_fields})[0]


def _main_part(record: Record) -> Record:
    """Cells, scorecards, partitions and the curve stay as they are."""
    return record | nest("recent", Recent().to_record()) | Ripeness().to_record()


def _learn_segments(config: ModelConfig, state: State, delta: Delta) -> None:
    """Format 1 kept each segment's cells, so their effects are learned from those."""
    scratch, config = Core({}, {}), config.model_copy(update={"guard": False, "label_window": None})
    scratch.tally = replace(state.core.tally, frontier=scratch.tally.frontier)
    scratch.table.append(intake.take(config, scratch, delta)[1])
    objective = sweep(config, scratch, state.traffic.cells)
    if objective is None or (own := state.core.field(SEGMENT)) is None:
        return
    fitted, slots, block = objective.terms[SEGMENT]
    rows, own.priors = scratch.table.rows, fitted.priors
    claimed = rows.weights * objective.survey.claims
    sums = sum_by(block.values, [rows.clicks, rows.weights, claimed], slots.size).T
    names = [fitted.table.names[slot] for slot in slots.tolist()]
    state.core.anchor, state.core.frame = scratch.anchor, scratch.frame
    format_2.remember_values(
        state.core, own, names, sums, block.information, fitted.table.rows[slots, VARIANCE:], 0.0
    )


def _file_held(config: ModelConfig, state: State, pile: Delta, *, by_segment: bool) -> None:
    """What the guard had set aside joins the table, under holds that the next sweep reviews."""
    core = state.core
    state.add_cells(pile)
    rows = intake.take(
        config, core, replace(pile, time=min(pile.time, core.clock.time), witnesses=0)
    )[1]
    core.table.append(rows)
    times = np.unique(rows.times)
    breaks = np.flatnonzero(np.diff(times) > 10 * max(core.clock.stride, SHORTEST))
    spans = zip(
        times[np.append(0, breaks + 1)].tolist(),
        np.nextafter(times[np.append(breaks, -1)], np.inf).tolist(),
        strict=True,
    )
    scopes = [Scope(SEGMENT, name) for name in pile.segment_names] if by_segment else [None]
    holds = [
        Hold(scope, start, end, start + core.clock.offset)
        for start, end in spans
        for scope in scopes
    ]
    core.rulings = Rulings([*core.rulings.holds, *holds])
