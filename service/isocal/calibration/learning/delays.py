"""Refitting the pooled delay, and finding the field whose values depart from it most."""

from dataclasses import replace

import numpy as np

from isocal.calibration.learning.survey import Survey
from isocal.calibration.record import Floats
from isocal.calibration.sums.summary import group_rows
from isocal.calibration.table.rows import Arrivals
from isocal.calibration.terms.field import STRETCH, Field
from isocal.calibration.timing import stretch
from isocal.calibration.timing.delay import AGES, Delay, place_of

_MOST_VALUES = 1500  # Of a field that may have delays of their own: those with most traffic.
_SWITCH = 3.0  # Nats by which a field must lead to carry the delays.
# The spread of the log of the true rate: about the scores' claim, and about a labelled past.
_CLAIM_SPREAD, _PAST_SPREAD, _ENOUGH_CLICKS = 0.4, 0.15, 50.0


def refit_delays(survey: Survey) -> None:
    core, arrivals = survey.core, _unheld(survey)
    if not len(arrivals):
        return
    watched = np.minimum(core.feed.until - arrivals.times, survey.config.label_window or np.inf)
    watched = np.where(arrivals.limits > 0, arrivals.limits, place_of(watched))
    places = np.array([arrivals.least, arrivals.most, watched])
    _refit_pooled(survey, arrivals, places)
    if core.fields:
        before = _stretches_of(survey, arrivals)
        _refit_stretches(survey, arrivals, places)
        if not np.array_equal(before, _stretches_of(survey, arrivals)):
            _refit_pooled(survey, arrivals, places)


def _unheld(survey: Survey) -> Arrivals:
    arrivals, docket = survey.core.arrivals.rows, survey.docket
    if not survey.rulings.holds:
        return arrivals
    periods = np.maximum(np.searchsorted(survey.starts, arrivals.times, "right") - 1, 0)
    fields = survey.core.fields.items()
    columns = {
        n: docket.columns[n]._replace(codes=arrivals.values(own.number)) for n, own in fields
    }
    is_held = replace(docket, periods=periods, columns=columns).rows_of(survey.rulings.holds)
    return arrivals[~is_held | (arrivals.limits > 0)]


def _stretches_of(survey: Survey, rows: Arrivals) -> Floats:
    if survey.core.carrier is None:
        return np.zeros(len(rows))
    own = survey.core.fields[survey.core.carrier]
    return np.asarray(np.append(own.table.rows[:, STRETCH], 0)[rows.values(own.number)])


def _refit_pooled(survey: Survey, arrivals: Arrivals, places: Floats) -> None:
    core, sums = survey.core, survey.sums
    is_labelled, due = survey.maturity.prompt_shares == 1, np.zeros(AGES)
    ratio, spread = 1.0, _CLAIM_SPREAD
    if (past := sums.prompt @ is_labelled) > _ENOUGH_CLICKS:
        ratio, spread = past / (sums.claimed @ is_labelled + 1e-100), _PAST_SPREAD
    is_plain = core.carrier is None and not arrivals.limits.any()
    if is_plain and (survey.config.scores_are_predictions or spread == _PAST_SPREAD):
        ages = np.minimum(core.feed.until - sums.times, survey.config.label_window or np.inf)
        (claimed,) = survey.by_period(
            survey.shown * survey.claims * survey.counts / core.tally.unit
        )
        awaited = ratio * claimed * (1 - survey.maturity.prompt_shares) * (ages >= 0)
        due = np.bincount(place_of(ages).astype(np.int64), awaited, AGES)
    shifted = np.where(places > 0, np.maximum(places - _stretches_of(survey, arrivals), 0), 0)
    core.delay = (core.delay or Delay.unknown()).refitted(
        arrivals.clicks, shifted, due, spread, survey.config.label_window
    )
    survey.mature()


def _refit_stretches(survey: Survey, arrivals: Arrivals, places: Floats) -> None:
    core, rows, unit = survey.core, survey.rows, survey.core.tally.unit
    assert core.delay is not None
    halves = np.rint(2 * places).astype(np.int64)
    kinds, count = group_rows(halves[:2], halves[2], 2 * AGES + 1)
    some = np.empty(count, dtype=np.int64)
    some[kinds] = np.arange(kinds.size)
    table = stretch.timing_table(core.delay, places[:, some])

    is_counted = survey.counts & ~survey.is_bare
    claimed = survey.shown * survey.claims * is_counted / unit
    late = np.maximum(rows.clicks, 0) * (is_counted & ~survey.is_shown) / unit
    shares = survey.maturity.prompt_shares
    come = survey.maturity.due(stretch.STRETCHES) - shares
    claimed *= (late.sum() + 1) / (claimed @ (survey.due - shares[survey.periods]) + 1)
    level_variance = sum(own.priors.level_variance for own in core.fields.values())

    found: dict[str, tuple[Floats, float]] = {}
    for name, own in core.fields.items():
        codes, heard = survey.codes(name), arrivals.values(own.number)
        sizes = np.bincount(codes + 1, claimed, len(own) + 1)[1:]
        sizes += np.bincount(heard + 1, arrivals.clicks * (arrivals.limits > 0), len(own) + 1)[1:]
        slots = np.argsort(-sizes, kind="stable")[:_MOST_VALUES]
        if (slots := slots[sizes[slots] >= 1]).size < 2:
            continue
        index = np.full(len(own) + 1, -1)
        index[slots] = np.arange(slots.size)
        owners, periods = index[codes] + 1, survey.starts.size
        exposure = np.bincount(
            owners * periods + survey.periods, claimed, (slots.size + 1) * periods
        )
        due = exposure.reshape(-1, periods)[1:] @ come.T / survey.dispersions.max()
        clicks = np.bincount(owners, late, slots.size + 1)[1:] / survey.dispersions.max()
        timing = stretch.timing_by_value(table, kinds, arrivals.clicks, index[heard], slots.size)
        fit = stretch.fit_stretches(timing, clicks, np.maximum(due, 0), level_variance)
        stretches = np.zeros(len(own))
        stretches[slots] = fit.values
        found[name] = stretches, fit.evidence - _SWITCH * (name != core.carrier)

    best = max(found, key=lambda name: found[name][1], default=None)
    carrier = best if best is not None and found[best][1] > 0 and found[best][0].any() else None
    if core.carrier not in (None, carrier):
        _set_stretches(core.fields[core.carrier], np.zeros(len(core.fields[core.carrier])))
    if carrier is not None:
        _set_stretches(core.fields[carrier], found[carrier][0])
    core.carrier = carrier
    survey.mature()


def _set_stretches(own: Field, stretches: Floats) -> None:
    if (slots := np.flatnonzero(own.table.rows[:, STRETCH] != stretches)).size:
        rows = own.table.rows[slots]
        rows[:, STRETCH] = stretches[slots]
        own.table.write(slots, rows)
