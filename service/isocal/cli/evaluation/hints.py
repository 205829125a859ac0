"""Which unused columns would help as fields, and which columns give the label away.

A column is screened on what the model gets wrong without it: each value's error in earlier batches
must predict its error in the next. An id never comes back, so it cannot pass. Those that pass are
then tried together in a real model, and are named only if that clearly gains.
"""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import MAX_FIELDS, Categories
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.quality.statistics import effect_of, gain_with_margin
from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.summary import summarize
from isocal.cli.evaluation.learner import Learner
from isocal.cli.evaluation.outcomes import Outcomes
from isocal.cli.evaluation.tally import Tally, row_losses
from isocal.formats.read.rows import in_batches

_BATCHES = 20
_MOST_NAMED = 8
# The spreads of values' effects that are tried, in log-odds or in standard deviations of the error.
_SPREADS = (0.1, 0.5)
_LARGEST_EFFECT = 2.0  # Beyond it, the quadratic stand-in for the loss is of no use.
# A value leaks the label if it has under this share of the misses that its scores call for,
_LEAKY_SHARE = 0.02
_FEWEST_MISSES = 20  # and these are at least so many.
_LEAKY_GAIN = 0.8  # A column leaks real labels if it takes away this much of their error.


@dataclass(frozen=True)
class Hint:
    """Adding `columns` as fields, the most useful first, saved `gain` on the first `rows`."""

    columns: list[str]
    gain: float
    gain_margin: float
    rows: int


def leaks(config: ModelConfig, sample: Observations, group_edges: Floats) -> list[str]:
    """Name the fields with values that mark clicks, as a click's time or its revenue does."""
    if config.label_type == "real":
        return []
    outcomes = Outcomes.of(sample)
    clicks = outcomes.mass * outcomes.labels
    if not clicks.sum() > 0:
        return []
    groups = np.searchsorted(group_edges, sample.scores)[outcomes.rows]
    rates = np.bincount(groups, clicks) / np.maximum(np.bincount(groups, outcomes.mass), 1e-100)
    unit = outcomes.squared_mass @ outcomes.labels / clicks.sum()
    misses, expected = outcomes.mass - clicks, clicks * (1 - rates[groups]) / unit

    def is_leak(column: Categories) -> bool:
        codes = column.codes[outcomes.rows] + 1
        by_value = np.array([np.bincount(codes, own) for own in (misses / unit, expected)])
        # Amounts and times hardly repeat, so all values but the commonest are also taken as one.
        others = by_value.sum(axis=1) - by_value[:, np.bincount(codes).argmax()]
        seen, due = np.column_stack([by_value, others])
        return bool(((due >= _FEWEST_MISSES) & (seen <= _LEAKY_SHARE * due)).any())

    return [name for name, column in sample.fields.items() if is_leak(column)]


def helpful_columns(
    config: ModelConfig, sample: Observations, unused: Collection[str], used: Collection[str]
) -> Hint | None:
    """`used` and `unused` name fields of the sample."""
    if not unused:
        return None
    size = math.ceil(len(sample) / _BATCHES)
    without = _predictions(config, sample, used, size)
    if not (is_judged := ~np.isnan(without)).any():
        return None
    judged, without = sample[is_judged], without[is_judged]
    outcomes, batches = Outcomes.of(judged), np.flatnonzero(is_judged) // size
    gains = _screen(config, outcomes, without, batches, {n: judged.fields[n] for n in unused})
    chosen = sorted(gains, key=lambda name: -gains[name])[
        : min(_MOST_NAMED, MAX_FIELDS - len(used))
    ]
    if not chosen:
        return None
    predictions = {
        "without": without,
        "with": _predictions(config, sample, [*used, *chosen], size)[is_judged],
    }
    tally = Tally(config, predictions, "without")
    tally.add(outcomes, np.zeros_like(batches), predictions)
    return (
        Hint(chosen, *tally.gain("with"), len(sample)) if tally.effect("with") == "helps" else None
    )


def _predictions(
    config: ModelConfig, sample: Observations, fields: Collection[str], size: int
) -> Floats:
    """Predict each batch from those before it, or give NaN. Delays would only add noise here."""
    rows = replace(sample, fields={n: sample.fields[n] for n in fields}, label_timestamps=None)
    learner, predictions = Learner([config]), []
    for batch in in_batches([rows], size):
        if curves := learner.curves[config.method]:
            predictions.append(curves.predict(batch.scores, batch.segments, batch.fields))
        else:
            predictions.append(np.full(len(batch), np.nan))
        learner.learn(summarize(config, batch, time.time()).to_record())
    return np.concatenate(predictions)


def _screen(
    config: ModelConfig,
    outcomes: Outcomes,
    predictions: Floats,
    batches: Integers,
    columns: Mapping[str, Categories],
) -> dict[str, float]:
    """Return the gains that are clear, with the loss taken as quadratic in a value's effect."""
    is_real = config.label_type == "real"
    predictions, batches = predictions[outcomes.rows], batches[outcomes.rows]
    loss = float(outcomes.mass @ row_losses(config, predictions, outcomes.labels))
    errors = outcomes.labels - predictions
    slopes = np.ones(errors.size) if is_real else predictions * (1 - predictions)
    information = outcomes.mass * slopes
    if not (loss > 0 and information.sum() > 0):
        return {}
    # What a whole batch gets wrong is drift, and no column's doing.
    drift = np.bincount(batches, outcomes.mass * errors)
    errors -= slopes * (drift / np.maximum(np.bincount(batches, information), 1e-100))[batches]
    pulls, noise = outcomes.mass * errors, outcomes.squared_mass * errors**2
    scale = math.sqrt(loss / outcomes.mass.sum()) if is_real else 1.0
    prior = max(noise.sum() / information.sum() / scale**2, 1e-100)
    factor = 2 if is_real else 1  # Squared error is twice a normal's log loss.

    gains = {}
    for name, column in columns.items():
        values = len(column.names) + 1
        slots = batches * values + column.codes[outcomes.rows] + 1
        shape = (int(batches.max()) + 1, values)
        pull, known, spread = (
            np.bincount(slots, own, math.prod(shape)).reshape(shape)[:, 1:]
            for own in (pulls, information, noise)
        )
        for width in _SPREADS:
            effects = pull.cumsum(0)[:-1] / (known.cumsum(0)[:-1].clip(0) + prior / width**2)
            effects = effects.clip(-_LARGEST_EFFECT * scale, _LARGEST_EFFECT * scale)
            saved = factor * float((effects * pull[1:] - effects**2 * known[1:] / 2).sum())
            variance = factor**2 * max(float((effects**2 * spread[1:]).sum()), 0)
            gain, margin = gain_with_margin(loss - saved, loss, variance, len(columns))
            if effect_of(gain, margin, errors.size) == "helps":
                gains[name] = max(gain, gains.get(name, 0))
    return {name: gain for name, gain in gains.items() if not is_real or gain < _LEAKY_GAIN}
