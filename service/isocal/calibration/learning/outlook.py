"""What to publish. It is worked out afresh from the state, and changes none of it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.fields.backbone import Backbone
from isocal.calibration.fields.frame import Frame
from isocal.calibration.fields.order import ordered
from isocal.calibration.learning.cells import mean_shifts, problem_of, steadied, straightened
from isocal.calibration.learning.core import Core
from isocal.calibration.learning.objective import Objective
from isocal.calibration.learning.survey import Survey
from isocal.calibration.methods.base import Drift, Fit, Problem
from isocal.calibration.record import Record, json_array
from isocal.calibration.scales import position
from isocal.calibration.sums.cells import Cells, sum_by
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.terms.field import VARIANCE
from isocal.calibration.terms.track import DRIFT


@dataclass(frozen=True, eq=False)
class Outlook:
    """The problem for the model's method, or None while there is nothing to fit.

    Attributes:
        mix: The level and tilt that the effects of all traffic add to the method's curve.
    """

    survey: Survey
    problem: Problem | None
    mix: tuple[float, float]

    @classmethod
    def of(cls, config: ModelConfig, core: Core, cells: Cells, partitions: Record) -> Self:
        survey = Survey(config, core, cells, by_value=False)
        survey.guard()
        follows_drift = config.method == "auto" and config.half_life is None
        follows_drift = follows_drift and len(core.table) > 0 and not survey.is_sorted
        if core.anchor is None or not len(core.table) or not (follows_drift or core.fields):
            return cls(survey, problem_of(config, survey, partitions), (0.0, 0.0))
        objective = Objective.of(survey, with_fields=False)
        size, rows = len(objective.shapes), survey.rows
        if not follows_drift:
            weights = survey.trials * survey.counts * survey.fading(rows.times)
            shifts = mean_shifts(
                survey.bins, weights, objective.base + core.tally.level, rows.lifts, size
            )
            return cls(
                survey, problem_of(config, survey, partitions), straightened(objective, shifts)
            )

        objective.minimise()
        problem, level = steadied(config, objective, partitions)
        tilts, mix = objective.shapes[:, 0], (core.tally.mix_level, core.tally.mix_tilt)
        moved = core.track.trust(DRIFT) @ objective.drift.forecast(objective.cycle)
        variances = objective.drift.variances(tilts)
        totals, moments = sum_by(survey.bins, [survey.shown, survey.shown * rows.scores], size)
        seen = totals > 0
        if problem and seen.any():
            positions = position(
                (moments[seen] / totals[seen]).clip(rows.scores.min(), rows.scores.max()),
                config.score_type,
            )
            added = moved[0] + mix[0] - level + (moved[1] + mix[1]) * tilts
            problem = replace(problem, drift=Drift(positions, added[seen], variances[seen]))
        return cls(survey, problem, mix)

    def effects(self, fit: Fit, frame: Frame) -> Record:
        """Return what a version needs beside the fields' tables, to move the curve of `fit`."""
        config = self.survey.config
        fields = {name: own for name, own in self.survey.core.fields.items() if len(own)}
        if not fields:
            return {}
        offset = sum(own.centre for own in fields.values()) - self.mix[0], -self.mix[1]
        record = Backbone.of(fit, frame, offset, bounded=config.label_type != "real").to_record()
        if names := config.ordered_segments:
            segments = fields[SEGMENT]
            rows = segments.table.rows[segments.table.find(names)]
            index = {name: row for row, name in enumerate(names)}
            pairs = [(index[lower], index[upper]) for lower, upper in config.segment_order]
            nodes = ordered(segments.at_nodes(rows), 1 / rows[:, VARIANCE], pairs)
            record |= {"ordered": json_array(names), "ordered_nodes": nodes.ravel()}
        return record | {
            "fields": json_array({name: own.number for name, own in fields.items()}),
            "new_variances": np.array([own.priors.new_variance for own in fields.values()]),
        }
