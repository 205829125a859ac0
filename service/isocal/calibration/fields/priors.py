"""A field's priors, learned from its values, so that a field that means nothing shrinks to nothing.

The values share a mixture of priors: most have a usual spread, and a few a wider one. Each choice
of the two is a family, and the families are averaged by their evidence. How quickly levels change
is chosen likewise, from the values that have most clicks.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from isocal.calibration.fields import levels
from isocal.calibration.methods.posterior import posterior_shares
from isocal.calibration.record import Floats
from isocal.calibration.scales import sigmoid

_MEANINGLESS = 0.6  # The prior chance that a field has no effect of any kind.
_NONE_OF_A_KIND = 0.2  # That a field which has some lacks levels, or lacks shapes.
_RARE = 1e-4  # The share of a meaningless field's values that are outliers all the same.
_OUTLIERS = {0.002: 0.5, 0.03: 0.3, 0.2: 0.2}  # The share of wider values: its prior chance.
_WIDE_FAMILY = 0.1  # The prior weight of each of the three widest spreads, against another's.
# Over all of a model's history: the variance that a level gains, its jumps, and the variance of a
# passing error that lasted that long. Each has its choices, and their prior chances.
_CHANGES = (
    (np.array([0, 0.003, 0.012, 0.05, 0.2, 0.8]), np.array([0.8, 0.06, 0.05, 0.04, 0.03, 0.02])),
    (np.array([0.003, 0.07, 0.4, 2.5]), np.array([0.5, 0.3, 0.15, 0.05])),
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
        level, shape, _ = chances_of(np.empty((0, levels.SPREADS.size)), np.empty((0, shapes)))
        return cls(level, shape, np.zeros(len(_CHANGES)))

    @property
    def variance(self) -> float:
        """That of a new value's level, in logs."""
        return float(self.level @ np.sqrt(np.log1p(levels.SPREADS**2))) ** 2

    def to_array(self) -> Floats:
        return np.concatenate([self.level, self.change, self.shape])

    @classmethod
    def from_array(cls, array: Floats, shapes: int) -> Self:
        level, change, shape = np.split(array, np.cumsum([levels.SPREADS.size, len(_CHANGES)]))
        if shape.size != shapes or (array < 0).any() or not (level.all() and shape.all()):
            raise ValueError("a field's stored priors are inconsistent")
        return cls(level, shape, change)


def chances_of(level_evidence: Floats, shape_evidence: Floats) -> tuple[Floats, Floats, float]:
    """Return the chances of the level's priors and the shape's, and that the field matters at all.

    The arguments hold each value's log evidence under each prior.
    """
    mixtures, odds = [], math.log((1 - _MEANINGLESS) / _MEANINGLESS)
    for evidence in (level_evidence, shape_evidence):
        families, log_chances = _families(evidence.shape[1])
        likelihoods = np.exp(evidence - evidence.max(axis=1, keepdims=True))
        by_family = np.log(likelihoods @ families.T).sum(axis=0)
        shares, total = posterior_shares(log_chances + by_family)
        mixtures.append((shares @ families, families[0]))
        odds += total - by_family[0]
    matters = float(sigmoid(np.array(odds)))
    level, shape = (matters * some + (1 - matters) * none for some, none in mixtures)
    return level, shape, matters


@cache
def _families(size: int) -> tuple[Floats, Floats]:
    """Return each family's chances of the priors, and its own log chance. The first has none."""
    priors, places = np.arange(size), np.arange(0, size - 0.5, 0.5)
    families, chances = [np.where(priors, _RARE / size, 1 - _RARE)], [_NONE_OF_A_KIND]
    weights = np.where(places > size - 3.25, _WIDE_FAMILY, 1.0)
    for place, weight in zip(places, (1 - _NONE_OF_A_KIND) * weights / weights.sum(), strict=True):
        usual = np.maximum(1 - np.abs(priors - place), 0)
        wider = 1.0 * (priors >= min(place + 1, size - 1))
        for outliers, chance in _OUTLIERS.items():
            families.append((1 - outliers) * usual + outliers * wider / wider.sum() + 1e-9)
            chances.append(weight * chance)
    return np.array(families) / np.sum(families, axis=1, keepdims=True), np.log(chances)


def change_of(histories: Floats, prior: Floats, last: Floats, now: float, matters: float) -> Floats:
    """Choose each rate of change in turn, from the best of the last rates and each kind alone."""
    sizes = histories[:, levels.FIRST + levels.EXPOSURE :: 3].sum(axis=1)
    busiest = histories[np.argsort(-sizes, kind="stable")[:_BUSIEST]]
    busiest = np.ascontiguousarray(busiest[busiest[:, levels.FIRST + 3] > 0])
    rates = (levels.PASSING, levels.PACE, levels.HAZARD)
    choices = [
        own * (now if rate == levels.PASSING else 1 / now) for rate, (own, _) in enumerate(_CHANGES)
    ]
    chances = [
        np.log(matters * own + (1 - matters) * (own == own[0]) + 1e-4) for _, own in _CHANGES
    ]

    def log_posterior(change: Floats) -> float:
        evidence = levels.recall(busiest, prior, change, now, now, levels.empty_banks(len(busiest)))
        return evidence + sum(float(np.interp(change[r], choices[r], chances[r])) for r in rates)

    def varied(change: Floats, rate: int) -> list[Floats]:
        return [np.where(np.arange(change.size) == rate, own, change) for own in choices[rate]]

    # One kind of change can pass for another, so a search from one place would stick.
    least = np.array([own[0] for own in choices])
    starts = [last, *(own for rate in rates for own in varied(least, rate)[1:])]
    change = max(starts, key=log_posterior).copy()
    for rate in rates:
        shares = posterior_shares(np.array([log_posterior(own) for own in varied(change, rate)]))[0]
        # Any wander at all would undo the shrinking of a field that means nothing.
        change[rate] = (
            shares @ choices[rate] if rate == levels.HAZARD else choices[rate][shares.argmax()]
        )
    return change
