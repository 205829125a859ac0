"""Refitting the pooled delay, and finding the field whose values depart from it most.

Whether a field matters is judged against the pooled delay. Its values' stretches are then measured
on a log-normal, and the shape that they share is fitted last. Measured on a free shape, each value
could grow a hump of its own in it, and seem to be at any stretch.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isocal.calibration.learning.survey import Survey
from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.cells import sum_by
from isocal.calibration.sums.summary import group_rows
from isocal.calibration.table.rows import Arrivals
from isocal.calibration.terms.field import STRETCH, Field
from isocal.calibration.timing import stretch
from isocal.calibration.timing.delay import AGES, SPREADS, Delay, Expected, age_at, place_of

_MOST_VALUES = 1500  # Of a field that may have delays of their own: those with most traffic.
_SWITCH = 3.0  # Nats by which a field must lead to take over the delays.
# The spread of the log of the true rate: about the scores' claim, and about a labelled past.
_CLAIM_SPREAD, _PAST_SPREAD, _ENOUGH_CLICKS = 0.4, 0.15, 50.0
_INTACT = 0.97


def refit_delays(survey: Survey, *, searches: bool) -> None:
    """Unless it `searches`, only a field that carries the delays already may do so."""
    core, arrivals, window = survey.core, _unheld(survey), survey.config.label_window
    if not len(arrivals):
        return
    arrivals = replace(arrivals, clicks=arrivals.clicks / core.tally.clump)
    watched = place_of(np.minimum(core.feed.until - arrivals.times, window or np.inf))
    watched = np.where(arrivals.limits > 0, arrivals.limits, watched)
    places = np.array([arrivals.least, arrivals.most, watched])
    is_first = core.feed.moves <= 1 and not arrivals.limits.any()
    pooled = Delay.unknown() if is_first or core.pooled is None else core.pooled
    core.delay = core.pooled = pooled.refitted(
        arrivals.clicks, places, _expected(survey, 0.0), window
    )
    names = [name for name in core.fields if searches or name == core.carrier]
    stretches = _choose_carrier(survey, names, arrivals, places) if names else None
    for name, own in core.fields.items():
        _set_stretches(own, stretches if name == core.carrier else None)
    if core.carrier is not None and stretches is not None:
        number = core.fields[core.carrier].number
        shifts = np.append(stretches, 0)[arrivals.values(number)]
        places = np.where(places > 0, np.maximum(places - shifts, 0), 0)
        shifts = np.append(stretches, 0)[survey.rows.values(number)]
        core.delay = core.pooled.refitted(
            arrivals.clicks, places, _expected(survey, shifts), window and age_at(AGES - 1)
        )
    core.tally.change = 0.0
    survey.mature()
    if core.carrier is None and not core.clock.offset:
        _find_change(survey, arrivals, places)
        if core.tally.change:
            survey.mature()


def _unheld(survey: Survey) -> Arrivals:
    arrivals, docket = survey.core.arrivals.rows, survey.docket
    # With no impressions to keep the clock going, a click's delay could only be guessed.
    arrivals = arrivals[survey.core.feed.covers(arrivals.times)]
    periods, is_torn = survey.periods_at(arrivals.times), survey.maturity.intact <= _INTACT
    if not survey.rulings.holds and not is_torn.any():
        return arrivals
    columns = {
        name: docket.columns[name]._replace(codes=arrivals.values(own.number))
        for name, own in survey.core.fields.items()
    }
    is_held = replace(docket, periods=periods, columns=columns).rows_of(survey.rulings.holds)
    return arrivals[~(is_held | is_torn[periods]) | (arrivals.limits > 0)]


def _expected(survey: Survey, stretches: Floats | float) -> Expected | None:
    """Say how many late clicks there should be in the end, if anything does."""
    core, sums = survey.core, survey.sums
    is_labelled = survey.maturity.prompt_shares == 1
    # With no window to say that clicks may be slow, a shortfall is more likely the scores' fault.
    ratio, spread = 1.0, _CLAIM_SPREAD * (1 if survey.config.label_window else 2)
    counted = survey.counts * survey.is_shown / core.tally.unit
    prompt, claims = survey.by_period(
        counted * survey.rows.clicks, counted * survey.shown * survey.claims
    )
    if (past := prompt @ is_labelled) > _ENOUGH_CLICKS:
        ratio, spread = past / (claims @ is_labelled + 1e-100), _PAST_SPREAD
    elif not survey.config.scores_are_predictions:
        return None
    ages = np.minimum(core.feed.until - sums.times, survey.config.label_window or np.inf)
    awaits = ratio * ~is_labelled * (ages >= 0)
    claimed = (
        survey.shown * survey.claims * survey.counts * awaits[survey.periods] / core.tally.unit
    )
    late_share = 1 - prompt @ (awaits > 0) / (claimed.sum() + 1e-100)
    if late_share <= 0 or not claimed.any() or core.arrivals.rows.limits.any():
        return None
    places = (place_of(ages)[survey.periods] - stretches).clip(0, AGES - 1).astype(np.int64)
    by_age = np.bincount(places, claimed, AGES) * late_share / core.tally.clump
    return Expected(by_age, spread / late_share)


@dataclass(frozen=True, eq=False)
class _Values:
    """A field's busiest values: the index of each late click's, their clicks, and their claims."""

    slots: Integers
    owners: Integers
    clicks: Floats
    claimed: Floats  # By value and period.

    @classmethod
    def of(cls, survey: Survey, name: str, arrivals: Arrivals, sums: Floats) -> Self:
        own, codes, periods = survey.core.fields[name], survey.codes(name), survey.starts.size
        heard = arrivals.values(own.number)
        heard = np.where(
            arrivals.limits > 0, heard, survey.codes_of_clicks(name, heard, arrivals.times)
        )
        sizes = np.bincount(codes + 1, sums[0], len(own) + 1)[1:]
        sizes += np.bincount(heard + 1, arrivals.clicks * (arrivals.limits > 0), len(own) + 1)[1:]
        slots = np.argsort(-sizes, kind="stable")[:_MOST_VALUES]
        slots = slots[sizes[slots] >= 1]
        index = np.full(len(own) + 1, -1)
        index[slots] = np.arange(slots.size)
        owners, size = index[codes] + 1, slots.size + 1
        claimed = sum_by(owners * periods + survey.periods, sums[:1], size * periods)
        clicks = sum_by(owners, sums[1:], size)[0]
        return cls(slots, index[heard], clicks[1:], claimed.reshape(size, periods)[1:])


def _choose_carrier(
    survey: Survey, names: list[str], arrivals: Arrivals, places: Floats
) -> Floats | None:
    """Set the core's carrier, and return its values' stretches."""
    core, shares = survey.core, survey.maturity.prompt_shares
    assert core.pooled is not None
    kinds, some = _kinds_of(places)
    weights = (
        (survey.counts & ~survey.is_bare)
        / core.tally.unit
        / core.tally.clump
        / survey.dispersions.max()
    )
    sums = weights * [survey.shown * survey.claims, survey.rows.clicks.clip(0) * ~survey.is_shown]
    # The rate is taken from the ripest rows, where a wrong delay cannot mislead it.
    say = survey.due**2
    sums[0] *= (sums[1] @ say + 1) / (sums[0] @ (say * (survey.due - shares[survey.periods])) + 1)
    level_variance = sum(own.priors.level_variance for own in core.fields.values())

    def fit(delay: Delay, fields: dict[str, _Values]) -> dict[str, stretch.Stretches]:
        table = stretch.timing_table(delay, places[:, some])
        come = replace(survey.maturity, delay=delay).due(stretch.STRETCHES) - shares
        return {
            name: stretch.fit_stretches(
                stretch.timing_by_value(table, kinds, arrivals.clicks, own.owners, own.slots.size),
                own.clicks,
                own.claimed @ come.T,
                level_variance,
            )
            for name, own in fields.items()
        }

    fields = {name: _Values.of(survey, name, arrivals, sums) for name in names}
    fields = {name: own for name, own in fields.items() if own.slots.size > 1}
    leads = {
        name: own.evidence - own.without - _SWITCH * (name != core.carrier)
        for name, own in fit(core.pooled, fields).items()
        if np.ptp(own.values)
    }
    best = max(leads, key=lambda name: leads[name], default=None)
    core.carrier = best if best is not None and leads[best] > 0 else None
    if (name := core.carrier) is None:
        return None
    median = float(np.interp(0.5, core.pooled.come, np.arange(AGES + 1)))
    fits = [fit(Delay.log_normal(median, own), {name: fields[name]})[name] for own in SPREADS[1:]]
    stretches = np.zeros(len(core.fields[name]))
    stretches[fields[name].slots] = max(fits, key=lambda own: own.evidence).values
    return stretches


def _kinds_of(places: Floats) -> tuple[Integers, Integers]:
    """Number the clicks' distinct intervals, and give one click of each."""
    halves = np.rint(2 * places).astype(np.int64)
    kinds, count = group_rows(halves[:2], halves[2], 2 * AGES + 1)
    some = np.empty(count, dtype=np.int64)
    some[kinds] = np.arange(kinds.size)
    return kinds, some


def _find_change(survey: Survey, arrivals: Arrivals, places: Floats) -> None:
    """The pooled delay follows a change only once new impressions have lived through it."""
    core, maturity = survey.core, survey.maturity
    assert core.delay is not None
    kinds, some = _kinds_of(places)
    table = stretch.timing_table(core.delay, places[:, some])
    periods = survey.periods_at(arrivals.times)
    # A period beside a hold may have some of its clicks, which must not pass for a new delay.
    is_held = np.bincount(survey.periods, survey.is_held)
    is_clear = np.convolve(is_held, np.ones(3))[1:-1] == 0
    periods = np.where((arrivals.limits > 0) | ~is_clear[periods], -1, periods)
    timing = stretch.timing_by_value(
        table, kinds, arrivals.clicks, periods, survey.starts.size, capped=False
    )
    weights = (
        survey.counts
        * (is_clear & (maturity.intact > _INTACT))[survey.periods]
        / core.tally.unit
        / core.tally.clump
    )
    claimed, clicks = survey.by_period(
        weights * survey.shown * survey.claims * np.exp(survey.rows.lifts),
        weights * survey.rows.clicks.clip(0) * ~survey.is_shown,
    )
    due = (maturity.due(stretch.STRETCHES) - maturity.prompt_shares).T * claimed[:, None]
    period, core.tally.change = stretch.find_change(timing, clicks, np.ascontiguousarray(due))
    core.tally.changed_at = float(survey.starts[period])


def _set_stretches(own: Field, stretches: Floats | None) -> None:
    stretches = np.zeros(len(own)) if stretches is None else stretches
    if (slots := np.flatnonzero(own.table.rows[:, STRETCH] != stretches)).size:
        rows = own.table.rows[slots]
        rows[:, STRETCH] = stretches[slots]
        own.table.write(slots, rows)
