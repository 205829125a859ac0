"""A field's priors, learned from its values, so that a field that means nothing shrinks to nothing.

The values share a mixture of priors: most have a usual spread, and a few a wider one. Each choice
of the two is a family, and the families are averaged by their evidence. How quickly levels change
is chosen likewise, from the values that have most clicks.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from isocal.calibration.fields import levels
from isocal.calibration.methods.posterior import posterior_shares
from isocal.calibration.record import Floats

_MEANINGLESS = 0.35  # The prior chance of the narrowest spread, which is nearly none.
_OUTLIERS = {0.002: 0.5, 0.03: 0.3, 0.2: 0.2}  # The share of wider values: its prior chance.
_WIDE_FAMILY = 0.1  # The prior weight of each of the three widest spreads, against another's.
# Over all of a model's history: the variance that a level gains, its jumps, and the variance of a
# passing error that lasted that long. Each has its choices, and their prior chances.
_CHANGES = (
    (np.array([0, 0.003, 0.012, 0.05, 0.2, 0.8]), np.array([0.8, 0.06, 0.05, 0.04, 0.03, 0.02])),
    (np.array([0.02, 0.1, 0.5, 2.5]), np.array([0.55, 0.25, 0.15, 0.05])),
    (np.array([0, 1e-4, 1e-3, 1e-2]), np.array([0.9, 0.04, 0.04, 0.02])),
)
_BUSIEST = 48


@dataclass(frozen=True, eq=False)
class Priors:
    """The chances of each prior of the level and of the shape, and how levels change."""

    level: Floats
    shape: Floats
    change: Floats

    @classmethod
    def initial(cls, shapes: int) -> Self:
        level, shape = (mixture(np.empty((0, size))) for size in (levels.SPREADS.size, shapes))
        return cls(level, shape, np.zeros(len(_CHANGES)))

    @property
    def variance(self) -> float:
        """That of a new value's level, in logs."""
        return float(np.log1p(self.level @ levels.SPREADS**2))

    def to_array(self) -> Floats:
        return np.concatenate([self.level, self.change, self.shape])

    @classmethod
    def from_array(cls, array: Floats, shapes: int) -> Self:
        level, change, shape = np.split(array, np.cumsum([levels.SPREADS.size, len(_CHANGES)]))
        if shape.size != shapes or (array < 0).any() or not (level.all() and shape.all()):
            raise ValueError("a field's stored priors are inconsistent")
        return cls(level, shape, change)


def mixture(evidence: Floats) -> Floats:
    """From each value's log evidence under each prior, return the priors' chances for any value."""
    families, log_chances = _families(evidence.shape[1])
    likelihoods = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    shares, _ = posterior_shares(log_chances + np.log(likelihoods @ families.T).sum(axis=0))
    return np.asarray(shares @ families)


@cache
def _families(size: int) -> tuple[Floats, Floats]:
    """Return each family's chances of the priors, and its own log chance."""
    families, chances = [], []
    priors = np.arange(size)
    places = np.arange(0, size - 0.5, 0.5)
    weights = np.where(places > size - 3.25, _WIDE_FAMILY, 1.0) * (places > 0)
    weights = (1 - _MEANINGLESS) * weights / weights.sum() + _MEANINGLESS * (places == 0)
    for place, weight in zip(places, weights, strict=True):
        usual = np.maximum(1 - np.abs(priors - place), 0)
        wider = 1.0 * (priors >= min(place + 1, size - 1))
        for outliers, chance in _OUTLIERS.items():
            families.append((1 - outliers) * usual + outliers * wider / wider.sum() + 1e-9)
            chances.append(weight * chance)
    return np.array(families), np.log(chances)


def change_of(histories: Floats, prior: Floats, last: Floats, now: float) -> Floats:
    """Return the posterior mean of each rate of change, taking the others as they last were."""
    sizes = histories[:, levels.FIRST + levels.EXPOSURE :: 3].sum(axis=1)
    busiest = histories[np.argsort(-sizes, kind="stable")[:_BUSIEST]]
    busiest = np.ascontiguousarray(busiest[busiest[:, levels.FIRST + 3] > 0])
    change = last.copy()
    for rate in (levels.PASSING, levels.PACE, levels.HAZARD):
        choices, chances = _CHANGES[rate]
        choices = choices * (now if rate == levels.PASSING else 1 / now)
        evidence = np.log(chances)
        for index, change[rate] in enumerate(choices if len(busiest) else ()):
            banks = levels.empty_banks(len(busiest))
            evidence[index] += levels.recall(busiest, prior, change, now, now, banks)
        shares = posterior_shares(evidence)[0]
        # Any wander at all would undo the shrinking of a field that means nothing.
        change[rate] = shares @ choices if rate == levels.HAZARD else choices[shares.argmax()]
    return change
