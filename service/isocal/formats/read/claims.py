"""How well a table's first rows bear out their scores, with its columns in some roles.

A row's clicks are taken to be Poisson, with a mean of its score times its impressions, times one
unknown factor by which the scorer is wrong. That factor is often 1.5, and seldom 3.
"""

from dataclasses import dataclass, replace
from math import inf, log

import numpy as np

from isocal.calibration.record import Floats

_NEAR, _FAR = log(1.5), log(3)
# A log-likelihood ratio that chance reaches about once in 200 files.
_EVIDENCE = 4
# A shorter file can prove nothing, and is judged by its looks.
FEW_ROWS = 20


@dataclass(frozen=True)
class Claims:
    scores: Floats
    shown: Floats
    clicked: Floats

    @property
    def claimed(self) -> float:
        return float(self.scores @ self.shown)

    @property
    def misfit(self) -> float:
        """The size of the log of that factor."""
        observed = float(self.clicked.sum())
        return abs(log(observed) - log(self.claimed)) if observed > 0 < self.claimed else inf

    @property
    def is_off(self) -> bool:
        """Whether the clicks are further from those claimed than chance or small faults explain."""
        observed, claimed = float(self.clicked.sum()), self.claimed
        if self.misfit == inf:
            return observed > 0 or claimed > _EVIDENCE
        if self.scores.size < FEW_ROWS and self.misfit > _FAR:
            return True
        surprise = observed * (log(observed) - log(claimed)) - observed + claimed
        return surprise > _EVIDENCE and self.misfit > _NEAR

    @property
    def is_far_off(self) -> bool:
        return self.is_off and self.misfit > _FAR

    def is_mended_by(self, other: "Claims") -> bool:
        return self.is_off and other.misfit < min(_FAR, self.misfit * 2 / 3)

    def may_have_impressions(self, counts: Floats) -> bool:
        other = replace(self, shown=counts)
        if not (self.could_come_from(counts) and self.is_mended_by(other)):
            return False
        # A feature may be as large as the scorer is wrong, but does not tell which rows get clicks.
        gain = other._likelihood() - self._likelihood()
        return gain > (-_EVIDENCE if self.is_far_off else _EVIDENCE)

    def could_come_from(self, counts: Floats) -> bool:
        """A late click has no impressions."""
        return bool(((counts >= self.clicked) | (counts == 0)).all())

    def may_have_weights(self, counts: Floats) -> bool:
        weighed = Claims(self.scores, counts, counts * self.clicked)
        if self.look_grouped and weighed.misfit < _FAR:
            # A rate times its count is whole, but for the rate's rounding.
            slack = np.minimum(1e-4 * counts, 0.5)
            return bool((np.abs(weighed.clicked - weighed.clicked.round()) <= slack).all())
        return self.is_far_off and self.is_mended_by(weighed)

    @property
    def look_grouped(self) -> bool:
        """Whether labels are rates, or each score has a row for its clicks and one for the rest."""
        if self.scores.size < FEW_ROWS / 2:
            return False
        is_rate = (self.clicked > 0) & (self.clicked < 1)
        pairs = np.unique(self.scores + 1j * self.clicked).size
        is_paired = pairs == self.scores.size >= 1.8 * np.unique(self.scores).size
        return bool(is_paired or is_rate.mean() > 0.5)

    def _likelihood(self) -> float:
        """That of which rows got the clicks, given their number, in which the factor cancels."""
        # Late clicks come with no impressions, and scores may be rounded to 0.
        shares = np.maximum(self.shown, 0.1) * np.maximum(self.scores, 1e-9)
        return float(self.clicked @ np.log(shares / shares.sum()))
