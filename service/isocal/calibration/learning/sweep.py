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
from isocal.calibration.learning.trials import is_trial_due, score_trials
from isocal.calibration.methods import METHODS
from isocal.calibration.methods.base import Problem
from isocal.calibration.record import Floats
from isocal.calibration.sums.cells import Cells
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.terms.track import DRIFT

_GROWTH = 1.2  # A sweep is due, and the priors are reviewed, when rows or clicks have grown so.
_OUTGROWN = 3.0  # After such growth the old anchor is no guide.
_SWEEPS_FOR_A_REVIEW = 12
_TURNOVER = 5.0  # Or when the table has grown by one part in so many, in rows or in clicks,
_FEWEST_ROWS, _FEWEST_WITH_NO_FIELDS = 1000.0, 12_000.0  # and by so many rows.
_SMALL_TABLE = 40_000  # Rows beyond these count twice.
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
    size = max(length, core.value_count)
    pace = (size + max(size - _SMALL_TABLE, 0)) / _TURNOVER
    pace = max(
        pace, _FEWEST_ROWS if core.fields or tally.prompt_share < 1 else _FEWEST_WITH_NO_FIELDS
    )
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
    accepted = len(core.rulings.accepted)
    _judge(survey)
    growth = max(tally.rows / (tally.reviewed_rows + 1), tally.clicks / (tally.reviewed_clicks + 1))
    is_new = growth >= _OUTGROWN or core.anchor is None
    is_review = is_new or growth >= _GROWTH or tally.sweeps >= _SWEEPS_FOR_A_REVIEW
    is_review |= len(core.rulings.accepted) != accepted
    is_review |= core.clock.time - tally.swept_time >= (config.half_life or np.inf)
    if is_new:
        _move_anchor(core, config, problem_of(_anchor_config(config), survey, {}))

    objective, forecasts = None, {}
    if core.anchor is not None:
        objective = Objective.of(survey, with_fields=True)
        learns_drift = is_new or not objective.terms
        with np.errstate(over="ignore", invalid="ignore"):
            objective.minimise(
                learns_drift=learns_drift, learns_priors=is_review, tolerance=tolerance
            )
        if objective.is_finite:
            score_trials(objective)
            forecasts = serve(objective, recentres=is_review)
        else:
            objective = None  # The last solution stands.
    core.warnings = [
        _ONE_SIDED.format("a segment" if name == SEGMENT else f"the field {name!r}")
        for name in survey.one_sided
    ]
    summary = summary_of(survey) if core.fields else None
    if is_untidy(core) and tidy(survey, objective):
        summary, forecasts = None, {}
    core.summarize(summary)
    tally.swept_length, tally.swept_time = len(core.table), core.clock.time
    tally.swept_rows, tally.swept_weight, tally.swept_clicks = (
        tally.rows,
        tally.weight,
        tally.clicks,
    )
    tally.sweeps += 1
    if objective is not None:
        _review_drift(objective, forecasts, moves_anchor=is_review)
    if is_review:
        tally.reviewed_rows, tally.reviewed_clicks, tally.sweeps = tally.rows, tally.clicks, 0
    return objective


def _judge(survey: Survey) -> None:
    """Mask first, so that broken clicks do not teach the delay; and again if that has changed."""
    core = survey.core
    if core.delay is None:
        refit_delays(survey, searches=True)
    survey.guard()
    due = survey.due
    # The search for a field that carries the delays is the costly part.
    if core.tally.clicks != core.tally.swept_clicks or survey.rulings != core.rulings:
        refit_delays(survey, searches=len(core.table) < _SMALL_TABLE or core.tally.sweeps % 3 == 1)
    if survey.rulings.holds and due is not survey.due:
        survey.guard()
    core.rulings = survey.rulings
    is_news_held = survey.is_held[int(core.tally.swept_length) :].any()
    if is_news_held and any(hold.is_sure for hold in core.rulings.holds):
        core.tally.held_at = core.tally.rows
    newest = survey.periods_at(np.array([survey.now]))[0]
    core.tally.prompt_share = float(survey.maturity.prompt_shares[newest])


def _review_drift(whole: Objective, forecasts: dict[int, Floats], *, moves_anchor: bool) -> None:
    """Learn how the drift changes as a refit sees it: with the effects that are trusted."""
    config, core = whole.survey.config, whole.survey.core
    if whole.terms:
        survey = Survey(config, core, whole.survey.cells, by_value=False)
        survey.is_held = survey.docket.rows_of(core.rulings.holds)
        whole = Objective.of(survey, with_fields=False)
        whole.minimise(learns_drift=True)
        if not whole.is_finite:
            return
    core.drift_changes, forecast = whole.drift.changes, whole.drift.forecast(whole.cycle)
    core.tally.level = float(whole.drift.level.usual_levels[0]) + float(forecast[:, 0].sum())
    if is_trial_due(whole):
        forecasts[DRIFT] = np.append(0, forecast)[:, None]
        core.track.open(core.clock.time, core.clock.stride, forecasts)
    if moves_anchor:
        problem, level = steadied(_anchor_config(config), whole, {})
        _move_anchor(core, config, problem)
        core.tally.level = float(forecast[:, 0].sum()) - level


def _anchor_config(config: ModelConfig) -> ModelConfig:
    """An anchor has the default method, so that effects do not depend on the model's own."""
    shared = {"score_type", "label_type", "increasing", "half_life", "label_window"}
    return ModelConfig(**config.model_dump(include=shared), guard=config.guard)


def _move_anchor(core: Core, config: ModelConfig, problem: Problem | None) -> None:
    if problem is None:
        core.anchor = core.anchor or initial_curve(_anchor_config(config))
        return
    core.anchor = METHODS[problem.config.method].fit(problem).curve
    link = Link.of(problem.points, problem.noise, core.frame.link)
    core.frame = Frame.of(core.anchor, problem.points, problem.noise, link)
    if config.label_type == "probability":
        # Cells also disagree because of the fields and the drift, which the objective explains.
        core.frame = replace(core.frame, unit=min(core.frame.unit, core.tally.unit))
