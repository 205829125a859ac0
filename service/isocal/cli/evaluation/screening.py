"""A quick test of whether columns explain what a model gets wrong.

Each value gets one effect, in log-odds, with a normal prior. It is estimated from the value's
errors in earlier batches, and must predict those in the next. An id never comes back, so it cannot
pass. The loss is taken to be quadratic in the effect, so all of this is sums by batch and value.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.quality.statistics import effect_of, gain_with_margin
from isocal.calibration.record import Floats, Integers
from isocal.calibration.sums.cells import sum_by
from isocal.cli.evaluation.outcomes import Outcomes
from isocal.cli.evaluation.tally import row_losses

# The priors that are tried: small and large effects, which stay or drift. For real labels, spreads
# are in standard deviations of the error. A memory is the share that is kept from batch to batch.
_SPREADS = (0.1, 0.5)
_MEMORIES = (1.0, 0.6)
_LARGEST_EFFECT = 2.0  # Beyond it, the quadratic stand-in for the loss is of no use.


class _Trial(NamedTuple):
    gain: float
    effects: Floats  # For each outcome.


def useful_columns(
    config: ModelConfig,
    outcomes: Outcomes,
    predictions: Floats,
    batches: Integers,
    columns: Mapping[str, Categories],
) -> Iterator[str]:
    """Yield the best column, then the best for the errors that are left, while any gains."""
    errors = _Errors(config, outcomes, predictions[outcomes.rows], batches[outcomes.rows])
    left = list(columns) if errors.are_informative else []
    while trials := {
        name: trial
        for name in left
        if (trial := errors.try_column(columns[name].codes[outcomes.rows], len(columns)))
    }:
        best = max(trials, key=lambda name: trials[name].gain)
        yield best
        errors.allow_for(trials.pop(best).effects)
        left = list(trials)


class _Errors:
    def __init__(
        self, config: ModelConfig, outcomes: Outcomes, predictions: Floats, batches: Integers
    ) -> None:
        self._outcomes, self._batches = outcomes, batches
        self._is_real = config.label_type == "real"
        self._loss = float(outcomes.mass @ row_losses(config, predictions, outcomes.labels))
        self._errors = outcomes.labels - predictions
        self._slopes = np.ones(batches.size) if self._is_real else predictions * (1 - predictions)
        self._information = outcomes.mass * self._slopes
        self.are_informative = self._loss > 0 and self._information.sum() > 0
        if self.are_informative:
            self._scale = math.sqrt(self._loss / outcomes.mass.sum()) if self._is_real else 1.0
            noise = outcomes.squared_mass @ self._errors**2 / self._information.sum()
            self._prior = max(noise / self._scale**2, 1e-100)
            self.allow_for(np.zeros(batches.size))

    def allow_for(self, effects: Floats) -> None:
        """What a whole batch then still gets wrong is drift, and no column's doing."""
        self._errors -= self._slopes * effects
        terms = self._outcomes.mass * self._errors, self._information
        pull, known = sum_by(self._batches, terms, 0)
        self._errors -= self._slopes * (pull / np.maximum(known, 1e-100))[self._batches]

    def try_column(self, codes: Integers, comparisons: int) -> _Trial | None:
        """Return the best prior's result, if any clearly gains."""
        shape = int(self._batches.max()) + 1, int(codes.max()) + 2
        slots = self._batches * shape[1] + codes + 1
        terms = (
            self._outcomes.mass * self._errors,
            self._information,
            self._outcomes.squared_mass * self._errors**2,
        )
        pull, known, noise = sum_by(slots, terms, math.prod(shape)).reshape(3, *shape)
        factor = 2 if self._is_real else 1  # Squared error is twice a normal's log loss.
        reach, trials = _LARGEST_EFFECT * self._scale, []
        for memory, spread in product(_MEMORIES, _SPREADS):
            effects = _past(pull, memory) / (_past(known, memory).clip(0) + self._prior / spread**2)
            effects = effects.clip(-reach, reach)
            effects[:, 0] = 0  # A missing value has none.
            # Rows share bad days, so a large value's past says less than its count suggests.
            size = float((effects**2 * known).sum())
            effects *= np.clip(float((effects * pull).sum()) / max(size, 1e-100), 0, 1)
            saved = factor * float((effects * pull - effects**2 * known / 2).sum())
            variance = factor**2 * max(float((effects**2 * noise).sum()), 0)
            gain, margin = gain_with_margin(self._loss - saved, self._loss, variance, comparisons)
            if effect_of(gain, margin, codes.size) == "helps":
                trials.append(_Trial(gain, effects.ravel()[slots]))
        return max(trials, key=lambda trial: trial.gain, default=None)


def _past(sums: Floats, memory: float) -> Floats:
    """For each batch, the faded sums of those before it."""
    past = np.zeros_like(sums)
    for batch in range(1, len(sums)):
        past[batch] = memory * past[batch - 1] + sums[batch - 1]
    return past
