"""Keeping the table within its budget.

Rows that have come to share a period are merged, which loses nothing. Past the budget, impressions
are sampled and clicks are kept. If that is not enough, the oldest rows whose clicks are all in
retire: each of their values keeps a parabola with the slope and curvature that they gave it, so the
optimum does not move, and they go on teaching the drift. Last, clicks are sampled too.
"""

from dataclasses import replace

import numpy as np

from isocal.calibration.inputs.categories import NONE
from isocal.calibration.learning.core import Core
from isocal.calibration.learning.objective import Objective
from isocal.calibration.learning.survey import Survey
from isocal.calibration.record import Flags, Floats
from isocal.calibration.scales import sigmoid
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.delta import SEGMENT
from isocal.calibration.sums.grid import distinct
from isocal.calibration.sums.periods import day_parts, period_starts
from isocal.calibration.table.rows import LATE, RETIRED, STRAY, Cohorts, rounded
from isocal.calibration.table.thinning import quantum_for, sample
from isocal.calibration.terms.block import MEMORY_TIME
from isocal.calibration.terms.field import CLICKS, PARABOLAS, SINCE, STRETCH
from isocal.calibration.timing.delay import age_at

BUDGET = 200_000  # Rows of the table. Tidying leaves about half.
ARRIVALS = 16_000
MAX_VALUES = 250_000  # In all of a model's fields. Beyond it, the least worth are forgotten,
KEPT_VALUES = 225_000  # down to this many.
_FEWEST = 4000  # A shorter table is not worth rewriting.
_QUANTUM = 1 / 16  # The clicks that a sampled impression stands for. It adds as much variance.
_RIPE = 0.98


def is_untidy(core: Core) -> bool:
    most = min(max(2 * core.tally.tidied_length, _FEWEST), BUDGET)
    return len(core.table) > most or len(core.arrivals) > ARRIVALS or core.value_count > MAX_VALUES


def tidy(survey: Survey, objective: Objective | None) -> bool:
    """The objective is spent. Return whether values were forgotten, which renumbers the rest."""
    core, rows = survey.core, _placed(survey)
    merged = _merged(survey, rows)
    if len(merged) > 0.75 * BUDGET:
        if objective is not None:
            costs = np.minimum(_sizes(survey, rows) / _QUANTUM, 1) * len(merged) / len(rows)
            merged = _merged(survey, _retire(objective, rows, costs))
        merged = _thinned(survey, merged)
    core.rewrite(merged)
    core.tally.tidied_length = len(merged)
    _tidy_arrivals(core)
    if has_surplus := core.value_count > MAX_VALUES:
        _forget_surplus(core)
    return has_surplus


def summary_of(survey: Survey) -> Cohorts:
    """Sum the table over its values, but for those that a ruling names, and one for each delay."""
    core, rows, codes = survey.core, _placed(survey), {}
    scopes = [own.scope for own in (*core.rulings.holds, *core.rulings.accepted) if own.scope]
    for name in sorted(
        {scope.field for scope in scopes} | ({core.carrier} if core.carrier is not None else set())
    ):
        own = core.fields[name]
        named = own.table.find([scope.value for scope in scopes if scope.field == name])
        kinds = own.table.rows[:, STRETCH].copy()
        kinds[named] = named + 0.5
        _, some_slot, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
        codes[own.number] = np.append(some_slot[kind_of], NONE)[rows.values(own.number)]
    return _merged(survey, replace(rows, codes=dict(sorted(codes.items()))))


def _placed(survey: Survey) -> Cohorts:
    """Return the table with its newest lifts, and with no stray whose impressions have come."""
    rows = survey.core.table.rows
    return replace(rows, kinds=np.where((rows.kinds == STRAY) & survey.is_placed, LATE, rows.kinds))


def _merged(survey: Survey, rows: Cohorts) -> Cohorts:
    core = survey.core
    starts = period_starts(rows.times, core.clock.trusted)
    edges = np.nextafter([core.feed.watched], np.inf)
    edges = np.concatenate(
        [edges, core.edges, core.track.edges, starts[np.diff(starts, prepend=-np.inf) != 0]]
    )
    periods = np.searchsorted(np.unique(edges), rows.times, "right")
    parts = day_parts(rows.phases).astype(np.int64)
    return rows.merged(
        [distinct(periods * 16 + parts)[1]], survey.bins, survey.base + core.tally.level
    )


def _sizes(survey: Survey, rows: Cohorts) -> Floats:
    """Return the clicks, or misses if they are rarer, that each row has or expects."""
    core, link = survey.core, survey.core.frame.link
    rates = np.full(len(rows), 0.5)
    if core.anchor is not None:
        rates = sigmoid(link.log_odds_of(core.anchor, rows.scores) + rows.lifts + core.tally.level)
    clicks = np.abs(rows.clicks) if survey.config.label_type == "probability" else 0.0
    return np.asarray((np.abs(rows.weights) * rates + clicks) / core.tally.unit + 1e-6)


def _thinned(survey: Survey, rows: Cohorts) -> Cohorts:
    is_retired = rows.kinds >= RETIRED
    sizes = np.where(is_retired, 0, _sizes(survey, rows))
    quantum = quantum_for(sizes, max(BUDGET // 2 - int(is_retired.sum()), BUDGET // 4))
    kept, chances = sample(np.where(is_retired, np.inf, sizes), quantum)
    rows, added = rows[kept], np.where(is_retired[kept], 0, quantum * (1 - chances))
    noises = rounded(rows.noises + added)
    return replace(
        rows, weights=rows.weights / chances, clicks=rows.clicks / chances, noises=noises
    )


def _retire(objective: Objective, rows: Cohorts, costs: Floats) -> Cohorts:
    """Hand the oldest ripe rows over to their values, until the rest cost half of the budget."""
    survey = objective.survey
    is_ripe = (survey.due >= _RIPE) & (survey.maturity.due(np.zeros(1))[0] >= _RIPE)[survey.periods]
    is_ripe &= survey.counts & ~survey.is_retired
    (by_period,) = survey.by_period(costs * is_ripe)
    surplus = costs @ ~survey.is_retired - BUDGET / 2
    leaves: Flags = is_ripe & (np.cumsum(by_period) - by_period < surplus)[survey.periods]
    objective.rows.trials[~leaves] = objective.rows.clicks[~leaves] = 0
    columns = rows.clicks * leaves, survey.trials * leaves, survey.trials * survey.claims * leaves
    for own, slots, block in objective.terms.values():
        sums = sum_by(block.values + 1, [*columns, leaves.astype(np.float64)], slots.size + 1)[
            :, 1:
        ].T
        memory = np.hstack([own.memory(slots)[:, :PARABOLAS] + sums[:, :-1], block.remembered()])
        fading = survey.fading(memory[:, MEMORY_TIME])
        memory[:, PARABOLAS:MEMORY_TIME] /= np.maximum(fading, 1e-30)[:, None]
        has_left = (slots >= 0) & (sums[:, -1] > 0)
        own.remember(slots[has_left], memory[has_left])
    codes = {number: np.where(leaves, NONE, own) for number, own in rows.codes.items()}
    return replace(rows, codes=codes, kinds=rows.kinds + RETIRED * leaves)


def _tidy_arrivals(core: Core) -> None:
    rows, now = core.arrivals.rows, core.clock.trusted
    is_own = rows.limits == 0
    # Another model's clicks have served once this one has as many, and has watched them as long.
    has_watched = now - rows.times.min(initial=now, where=is_own) > age_at(
        rows.most.max(initial=0, where=~is_own)
    )
    if has_watched and rows.clicks @ is_own >= rows.clicks @ ~is_own:
        rows = rows[is_own]
    if len(rows) == len(core.arrivals) <= _FEWEST:
        return
    rows = rows.merged(np.unique(period_starts(rows.times, now), return_inverse=True)[1])
    # The newer half of the clicks has most of the say, and the rest show the tail.
    ranks = np.cumsum(rows.clicks[::-1])[::-1]
    sizes = rows.clicks / (ranks + ARRIVALS / 4)
    kept, chances = sample(sizes, quantum_for(sizes, ARRIVALS * 2 // 3))
    core.arrivals.rewrite(
        replace(
            rows[kept], clicks=(rows.clicks[kept] / chances).astype(np.float32).astype(np.float64)
        )
    )


def _forget_surplus(core: Core) -> None:
    """Keep the values with most clicks and rows, over how long they have been idle."""
    rows, now = core.table.rows, core.clock.time
    fields = {name: own for name, own in core.fields.items() if name != SEGMENT}
    worths = []
    for own in fields.values():
        codes, memory = rows.values(own.number) + 1, own.memory(np.arange(len(own)))
        since = own.table.rows[:, SINCE]
        last = np.append(
            0,
            np.maximum(
                np.where(since <= now, since, -np.inf),
                np.where(memory[:, PARABOLAS] > 0, memory[:, MEMORY_TIME], -np.inf),
            ),
        )
        np.maximum.at(last, codes, rows.times)
        weights = np.abs(rows.clicks) + np.abs(rows.weights) * core.tally.labels / core.tally.weight
        evidence = (
            np.bincount(codes, weights, len(own) + 1)[1:] + np.abs(memory[:, CLICKS])
        ) / core.tally.unit
        idle = np.maximum(now - last[1:], 0) + 10 * core.clock.stride + 1
        worths.append((np.abs(evidence) + memory[:, PARABOLAS] + 0.1) / idle)
    kept = np.zeros(core.value_count, dtype=np.bool_)
    kept[np.argsort(-np.concatenate(worths), kind="stable")[:KEPT_VALUES]] = True
    for name, own_kept in zip(
        fields, np.split(kept, np.cumsum([w.size for w in worths])[:-1]), strict=True
    ):
        if not own_kept.all():
            core.keep_values(name, own_kept)
