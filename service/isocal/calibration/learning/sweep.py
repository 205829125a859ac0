"""A sweep: judge the table, refit the delays, and minimise the objective from the last solution.

Sweeps fall at set points in the stream, so the state does not depend on how refits grouped deltas.
Their pace keeps the work for each row bounded, however long the table is.
"""

from dataclasses import replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve_set import initial_curve
from isocal.calibration.fields.frame import Frame, Link
from isocal.calibration.learning.cells import problem_of, steadied
from isocal.calibration.learning.core import Core
from isocal.calibration.learning.delays import refit_delays
from isocal.calibration.learning.objective import Objective
from isocal.calibration.learning.serving import serve
from isocal.calibration.learning.survey import Survey
from isocal.calibration.learning.tidying import is_untidy, summary_of, tidy
from isocal.calibration.learning.trials import score_trials
from isocal.calibration.methods import METHODS
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.delta import SEGMENT

_GROWTH = 1.1  # A sweep is due, and the priors are reviewed, when rows or clicks have grown so.
_SWEEPS_FOR_A_REVIEW = 12
_TURNOVER = 5.0  # Or when the table has grown by one part in so many, in rows or in clicks,
_FEWEST_ROWS, _FEWEST_WITH_NO_FIELDS = 1000.0, 12_000.0  # and by so many rows.
_STALE_SECONDS = 1800.0  # Or after so long, since cycles move on.
_ONE_SIDED = (
    "Impressions have {} that their late clicks lack, so it counts for neither while that lasts. "
    "Send the same columns with both."
)


def is_due(core: Core, *, has_clicks: bool) -> bool:
    """Where clicks come late, a batch with none brings little, so a sweep waits for the next."""
    tally, length = core.tally, len(core.table)
    clicks, weight = tally.clicks - tally.swept_clicks, tally.weight - tally.swept_weight
    growth = max(clicks / (tally.swept_clicks + 1), weight / (tally.swept_weight + 1e-300))
    news = length - tally.swept_length
    # Clicks that are many times as frequent as usual count as that many more rows.
    news *= max(
        1,
        clicks
        * tally.swept_rows
        / (tally.swept_clicks + 1)
        / (tally.rows - tally.swept_rows + news),
    )
    pace = max(length, core.value_count) / _TURNOVER
    pace = max(pace, _FEWEST_ROWS if core.fields else _FEWEST_WITH_NO_FIELDS)
    pace /= _TURNOVER if any(hold.is_present for hold in core.rulings.holds) else 1
    if not has_clicks:
        return news >= 4 * pace or growth >= 1
    is_stale = bool(core.fields) and abs(core.clock.time - tally.swept_time) >= _STALE_SECONDS
    return news >= pace or growth >= _GROWTH - 1 or is_stale


def sweep(
    config: ModelConfig, core: Core, cells: Cells, tolerance: float = 1.0
) -> Objective | None:
    """Return the objective as it was minimised, if there was anything to fit."""
    if not len(core.table):
        return None
    tally, survey = core.tally, Survey(config, core, cells, by_value=True)
    if core.delay is None:
        refit_delays(survey)
    survey.guard()
    due = survey.due
    refit_delays(survey)
    if survey.rulings.holds and due is not survey.due:
        survey.guard()
    has_grown = (
        tally.rows >= _GROWTH * tally.reviewed_rows
        or tally.clicks >= _GROWTH * tally.reviewed_clicks
    )
    is_review = has_grown or tally.sweeps >= _SWEEPS_FOR_A_REVIEW or core.anchor is None
    is_review |= len(survey.rulings.accepted) != len(core.rulings.accepted)
    core.rulings = survey.rulings
    if survey.is_held[int(tally.swept_length) :].any() and any(
        h.is_sure for h in core.rulings.holds
    ):
        tally.held_at = tally.rows
    if is_review:
        # The summary is quicker to read, but has no values to hold.
        _move_anchor(survey if core.rulings.holds else Survey(config, core, cells, by_value=False))
        vars(survey).pop("base", None)
        tally.reviewed_rows, tally.reviewed_clicks, tally.sweeps = tally.rows, tally.clicks, 0

    objective = None
    if core.anchor is not None:
        objective = Objective.of(survey, with_fields=True)
        objective.minimise(learns_drift=True, learns_priors=is_review, tolerance=tolerance)
        core.drift_changes = objective.drift.changes
        score_trials(objective)
        serve(objective)
    names = (
        "a segment" if name == SEGMENT else f"the field {name!r}"
        for name in survey.one_sided
    )
    core.warnings = [_ONE_SIDED.format(name) for name in names]
    tally.prompt_share = float(
        survey.maturity.prompt_shares[np.searchsorted(survey.starts, survey.now, "right") - 1]
    )
    summary = summary_of(survey) if core.fields else None
    if is_untidy(core) and tidy(survey, objective):
        summary = None
    core.summarize(summary)
    tally.swept_length, tally.swept_rows, tally.swept_weight = (
        len(core.table),
        tally.rows,
        tally.weight,
    )
    tally.swept_clicks, tally.swept_time, tally.sweeps = (
        tally.clicks,
        core.clock.time,
        tally.sweeps + 1,
    )
    return objective


def _move_anchor(survey: Survey) -> None:
    """An anchor has the default method, so that effects do not depend on the model's own."""
    core, shared = (
        survey.core,
        {"score_type", "label_type", "increasing", "half_life", "label_window"},
    )
    config = ModelConfig(**survey.config.model_dump(include=shared), guard=survey.config.guard)
    if core.anchor is None:
        problem = problem_of(config, survey, {})
    else:
        objective = Objective.of(survey, with_fields=False)
        objective.minimise()
        problem = steadied(config, objective, {})[0]
    if problem is None:
        core.anchor = core.anchor or initial_curve(config)
        return
    core.anchor = METHODS[config.method].fit(problem).curve
    link = Link.of(problem.points, problem.noise, core.frame.link)
    core.frame = Frame.of(core.anchor, problem.points, problem.noise, link)
    if config.label_type == "probability":
        # Cells also disagree because of the fields and the drift, which the objective explains.
        core.frame = replace(core.frame, unit=min(core.frame.unit, core.tally.unit))
