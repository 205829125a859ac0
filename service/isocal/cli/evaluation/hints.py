"""Which unused columns would help as fields.

Columns that pass a quick screening are tried together in a real model, and are named only if that
clearly gains.
"""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats
from isocal.calibration.sums.summary import summarize
from isocal.cli.evaluation.learner import Learner
from isocal.cli.evaluation.outcomes import Outcomes
from isocal.cli.evaluation.screening import useful_columns
from isocal.cli.evaluation.tally import Tally
from isocal.formats.read.rows import in_batches

_BATCHES = 20
_MOST_NAMED = 8
_WORTHWHILE_GAIN = 0.001  # A field must be carried to every bid, and less does not repay that.


@dataclass(frozen=True)
class Hint:
    """Adding `columns` as fields, the most useful first, saved `gain` on the first `rows`."""

    columns: list[str]
    gain: float
    gain_margin: float
    rows: int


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
    columns = {name: judged.fields[name] for name in unused}
    most = min(_MOST_NAMED, MAX_FIELDS - len(used))
    chosen = list(islice(useful_columns(config, outcomes, without, batches, columns), most))
    if not chosen:
        return None
    predictions = {
        "without": without,
        "with": _predictions(config, sample, [*used, *chosen], size)[is_judged],
    }
    tally = Tally(config, predictions, "without")
    tally.add(outcomes, np.zeros_like(batches), predictions)
    gain, margin = tally.gain("with")
    is_worthwhile = tally.effect("with") == "helps" and gain >= _WORTHWHILE_GAIN
    return Hint(chosen, gain, margin, len(sample)) if is_worthwhile else None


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
