"""A term's priors, learned from its values, so that a field that means nothing shrinks to nothing.

The coefficients of each kind share a mixture of spreads: most values have a usual one, and a few a
wider one. Each choice of the two is a family, and the families are averaged by their evidence. How
the values change with time is chosen by evidence too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isocal.calibration.methods.posterior import posterior_shares
from isocal.calibration.record import Floats
from isocal.calibration.terms import basis
from isocal.calibration.terms.path import CLUMPING, JUMPS, LIFE, PACE, SPREADS, SWING

# The kinds of coefficient, and for each the prior chance that a term has none of that kind.
_KINDS = [[basis.LEVEL], [basis.TILT], basis.CYCLE, basis.SHAPE[1:]]
_ABSENT = np.array([0.6, 0.7, 0.85, 0.7])
_KIND_OF = np.array([0, 1, 2, 2, *[3] * basis.WAVES])
_OUTLIERS = {1e-3: 0.6, 0.03: 0.3, 0.2: 0.1}  # The share of wider values: its prior chance.
_USUAL = np.array([0, 1, 1, 1, 1, 1, 1, 0.5, 0.1, 0.02])  # The odds of each usual spread.

# Over all of history: the variance that a level gains, and the jumps that it makes. The variance of
# its swings, and the share of history that one lasts. Each choice has its prior chance.
_PACES = dict(zip([0, *0.003 * 4.0 ** np.arange(7)], [0.8, *[0.03] * 7], strict=True))
_JUMPS = {0.01: 0.4, 0.1: 0.3, 0.5: 0.2, 3.0: 0.1}
_SWINGS = np.array([0.1, 0.25, 0.6, 1.5]) ** 2
_LIVES = 4.0 ** -np.arange(1, 6)
_SWINGING = 0.03
_CLUMPING = {0.0: 0.9, 0.5: 0.025, 1.5: 0.025, 4.0: 0.025, 12.0: 0.025}


def _families() -> tuple[Floats, Floats]:
    """Return each family's chance of each spread, and the odds of the family."""
    families, odds = [], []
    for usual in range(SPREADS.size):
        wider = np.arange(SPREADS.size) >= min(max(usual + 1, 5), SPREADS.size - 1)
        for share, chance in _OUTLIERS.items():
            families.append(
                (1 - share) * (np.arange(SPREADS.size) == usual) + share * wider / wider.sum()
            )
            odds.append(chance * (_USUAL[usual] / _USUAL.sum() if usual else share > 1e-3 and 0.1))
    return np.array(families), np.array(odds)


_FAMILIES, _FAMILY_ODDS = _families()


@dataclass(frozen=True, eq=False)
class Priors:
    """By kind of coefficient, the chance of each spread; and the `change` of `path.solve`."""

    chances: Floats
    change: Floats

    @classmethod
    def initial(cls) -> Self:
        blank = cls(np.empty(0), np.array([0.0, 0.0, 1.0, 0.1, 0.0]))
        return blank.with_spreads(np.empty((basis.SHAPED, 0, SPREADS.size)))

    @property
    def level_variance(self) -> float:
        return float(self.chances[0] @ SPREADS**2)

    @property
    def new_variance(self) -> float:
        """That of the effect of a value never seen. Rare outliers must not widen it."""
        return float(((self.chances[:2] @ SPREADS * basis.SCALES[:2]) ** 2).sum())

    def by_basis(self, count: int) -> Floats:
        chances = self.chances[_KIND_OF[:count]]
        return np.column_stack([basis.SCALES[:count], chances, np.log(chances + 1e-300)])

    def with_spreads(self, evidence: Floats) -> Self:
        """Learn from the log evidence by basis, value and spread."""
        chances = []
        for bases, absent in zip(_KINDS, _ABSENT.tolist(), strict=True):
            own = evidence[bases[0] : bases[-1] + 1].reshape(-1, SPREADS.size)
            likelihoods = np.exp(own - own.max(axis=1, keepdims=True)) @ _FAMILIES.T
            odds = np.append(absent, (1 - absent) * _FAMILY_ODDS[1:] / _FAMILY_ODDS.sum())
            log_odds = np.log(odds) + np.log(likelihoods + 1e-300).sum(axis=0)
            chances.append(posterior_shares(log_odds)[0] @ _FAMILIES)
        return replace(self, chances=np.array(chances))

    def with_change(
        self, evidence_of: Callable[[Floats], float], history: float, *, of_clumps: bool
    ) -> Self:
        """Choose the pace, the swings and the jumps in turn. `history` is in seconds."""
        swings = [(size, life * history) for size in _SWINGS for life in _LIVES]
        lines: list[tuple[list[int], list[tuple[float, ...]], list[float]]] = [
            ([PACE], [(pace / history,) for pace in _PACES], list(_PACES.values())),
            ([SWING, LIFE], [(0.0, 1.0), *swings], [1.0, *[_SWINGING / len(swings)] * len(swings)]),
            ([JUMPS], [(jumps,) for jumps in _JUMPS], list(_JUMPS.values())),
            ([CLUMPING], [(clumping,) for clumping in _CLUMPING], list(_CLUMPING.values())),
        ]

        def best(change: Floats, line: int) -> tuple[Floats, float]:
            columns, choices, chances = lines[line]
            trials = np.tile(change, (len(choices), 1))
            trials[:, columns] = choices
            heights = np.log(chances) + [evidence_of(trial) for trial in trials]
            return trials[heights.argmax()], float(heights.max())

        # Wandering can pass for swings and swings for wandering, so each has a turn alone.
        still = best(self.change, 3)[0] if of_clumps else self.change.copy()
        still[[PACE, SWING]] = 0
        swinging, wandering = best(still, 1), best(still, 0)
        change = best(swinging[0], 0) if swinging[0][SWING] else wandering
        # The heights of the two lines lack each other's prior chances.
        if swinging[0][SWING] and wandering[1] > change[1] + np.log(_SWINGING / len(swings)):
            change = wandering
        change = best(change[0], 2)
        return replace(self, change=change[0])

    def to_array(self) -> Floats:
        return np.append(self.change, self.chances)

    @classmethod
    def from_array(cls, array: Floats) -> Self:
        if (array < 0).any() or not array[LIFE]:
            raise ValueError("a field's stored priors are inconsistent")
        return cls(array[5:].reshape(len(_KINDS), SPREADS.size), array[:5])
