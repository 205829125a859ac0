"""A field: its values' sums and effects, and its priors. The segments are one such field."""

import math
from dataclasses import dataclass

import numpy as np

from isocal.calibration.fields import levels, shapes
from isocal.calibration.fields.backbone import MOST_SHIFT
from isocal.calibration.fields.frame import NODES
from isocal.calibration.fields.priors import Priors, chances_of, change_of
from isocal.calibration.record import Floats
from isocal.calibration.sums.table import Table
from isocal.calibration.timing import pending

# A value's row. OTHERS is the factor that the other fields put on its recent rows. ELAPSED is the
# clock's reading to which its sums are decayed. Its rows had WEIGHT, CLICKS, and scores that
# CLAIMED clicks. Its effect is a LEVEL with a VARIANCE, and the coefficients of its shape.
HISTORY = slice(0, levels.WIDTH)
PROFILE = slice(HISTORY.stop, HISTORY.stop + shapes.WIDTH)
PENDING = slice(PROFILE.stop, PROFILE.stop + pending.WIDTH)
OTHERS, ELAPSED, WEIGHT, CLICKS, CLAIMED, VARIANCE, LEVEL = range(PENDING.stop, PENDING.stop + 7)

_CLICK_COLUMNS = np.r_[levels.OLD_CLICKS, levels.FIRST + levels.CLICKS : levels.WIDTH : 3]
_EXPOSURE_COLUMNS = _CLICK_COLUMNS + 1
WAITING = slice(PENDING.start + pending.ACCRUED, PENDING.stop)
_DECAYING = np.r_[_CLICK_COLUMNS, _EXPOSURE_COLUMNS, PROFILE, WAITING]
_SAMPLE = 2000  # The values with most exposure stand for all in learning the priors.
_MEAN_SPREAD = 0.15  # The prior spread of a field's mean level about the last one.
_MEAN_HALF_LIVES = 4.0
_CHUNK = 20_000


@dataclass(eq=False)
class Field:
    """A table of values, and their priors.

    Attributes:
        number: Names its parts in the store.
        shaped: Whether its values wave as well as tilt, as segments do.
        weight: That of all its values' rows.
        centre: The level of its traffic as a whole, which a row with no value is taken to have.
            Effects are published from there. The priors' mean differs: it discounts outliers.
    """

    number: int
    shaped: bool
    table: Table
    priors: Priors
    weight: float = 0.0
    centre: float = 0.0

    @classmethod
    def empty(cls, number: int, *, shaped: bool) -> "Field":
        priors = shapes.SHAPED if shaped else shapes.TILTED
        return cls(number, shaped, Table(cls.width(shaped)), Priors.initial(len(priors)))

    @staticmethod
    def width(shaped: bool) -> int:
        return LEVEL + 1 + (len(shapes.BASIS) if shaped else 1)

    @property
    def shape_priors(self) -> Floats:
        return shapes.SHAPED if self.shaped else shapes.TILTED

    @property
    def new_variance(self) -> float:
        """That of the effect of a value never seen."""
        return self.priors.variance + float(self.priors.shape @ self.shape_priors[:, 0]) ** 2

    def at_nodes(self, rows: Floats) -> Floats:
        return np.asarray(
            rows[:, LEVEL, None] + rows[:, LEVEL + 1 :] @ shapes.BASIS[: rows.shape[1] - LEVEL - 1]
        )

    def published(self, rows: Floats) -> Floats:
        """Return each value's variance, then its level and tilt or its effect at every node."""
        effects = self.at_nodes(rows) if self.shaped else rows[:, LEVEL:].copy()
        effects[:, : None if self.shaped else 1] -= self.centre
        return np.column_stack([rows[:, VARIANCE], effects])

    def recall(self, rows: Floats, start: float, end: float) -> Floats:
        banks = levels.empty_banks(len(rows))
        history = np.ascontiguousarray(rows[:, HISTORY])
        levels.recall(history, self.priors.level, self.priors.change, start, end, banks)
        return banks

    def estimate(
        self, rows: Floats, banks: Floats, clicks: Floats, exposure: Floats, profiles: Floats
    ) -> None:
        """Set the effects in `rows`, from their `banks` and the sums of new rows."""
        level = np.empty((2, len(rows)))
        levels.estimate(banks, clicks, exposure, self.priors.change, level)
        shape, _ = self._shapes(profiles)
        rows[:, VARIANCE], rows[:, LEVEL] = level[1] + shape[:, 0], level[0] + shape[:, 1]
        rows[:, LEVEL + 1 :] = shape[:, 2:]

    def _shapes(self, profiles: Floats) -> tuple[Floats, Floats]:
        priors = self.shape_priors
        found = np.empty((len(profiles), 2 + priors.shape[1]))
        evidence = np.empty((len(profiles), len(priors)))
        profiles = np.ascontiguousarray(profiles)
        shapes.estimate(profiles, shapes.BASIS, priors, self.priors.shape, found, evidence)
        return found, evidence

    def review(self, now: float, elapsed: float, since: float) -> float:
        """Learn the priors anew, and every effect. Return how far the mean level has moved.

        `elapsed` counts half-lives, and had reached `since` at the last review.
        """
        rows = self.table.rows
        catch_up(rows, elapsed)
        clicks, exposure = totals(rows)
        sample = np.sort(np.argsort(-exposure, kind="stable")[:_SAMPLE])
        # A value that makes up the field is bound to be like its mean, which is no evidence.
        apart = 1 - exposure[sample, None] / max(exposure.sum(), 1e-100)
        shape_evidence = apart * self._shapes(rows[sample, PROFILE])[1]
        moved = self._mean_level(clicks[sample], exposure[sample], shape_evidence)
        # As the values that set the mean are forgotten, it goes to that of the present traffic.
        present = math.log((clicks.sum() + 1) / (exposure.sum() + 1))
        moved += (present - moved) * (1 - 2 ** (min(since - elapsed, 0) / _MEAN_HALF_LIVES))
        rescale(rows, math.exp(moved))
        level_evidence = _level_evidence(clicks[sample], exposure[sample] * math.exp(moved))
        level, shape, matters = chances_of(apart * level_evidence, shape_evidence)
        change = change_of(rows[sample, HISTORY], level, self.priors.change, now, matters)
        self.priors = Priors(level, shape, change)
        for start in range(0, len(rows), _CHUNK):
            chunk = rows[start : start + _CHUNK]
            none = np.zeros(len(chunk))
            self.estimate(chunk, self.recall(chunk, now, now), none, none, chunk[:, PROFILE])
        self.table.write(np.arange(len(rows)), rows)
        lifted = exposure @ np.exp(rows[:, LEVEL].clip(-MOST_SHIFT, MOST_SHIFT))
        self.centre = math.log((lifted + 1) / (exposure.sum() + 1))
        return moved

    @staticmethod
    def _mean_level(clicks: Floats, exposure: Floats, shape_evidence: Floats) -> float:
        """Return the log of the levels' mean, in which outliers count for little."""
        mean = 0.0
        for _ in range(2):
            expected = np.maximum(exposure * math.exp(mean), 1e-100)
            evidence = _level_evidence(clicks, expected)
            chances = chances_of(evidence, shape_evidence)[0]
            shares = chances * np.exp(evidence - evidence.max(axis=1, keepdims=True))
            shrink = 1 / (1 + np.outer(expected, levels.SPREADS**2))
            trust = (shares * shrink).sum(axis=1) / shares.sum(axis=1)
            slope = trust @ (clicks - expected) - mean / _MEAN_SPREAD**2
            mean += float(np.clip(slope / (trust @ expected + _MEAN_SPREAD**-2), -0.5, 0.5))
        return mean

    def level_out(self, *, was_blind: bool) -> None:
        """Make each value's periods one, and the exposure add up to the clicks.

        Until the delay is known, the two are out of step, and only shares can be trusted. If the
        anchor `was_blind`, it is nothing to measure shares or shapes from, so the scores stand in.
        """
        rows, first = self.table.rows, levels.FIRST
        clicks, exposure = (
            rows[:, own[1:]].sum(axis=1) for own in (_CLICK_COLUMNS, _EXPOSURE_COLUMNS)
        )
        if was_blind:
            rows[:, PROFILE] = 0
            exposure = rows[:, CLAIMED if (rows[:, CLAIMED] > 0).all() else WEIGHT]
        exposure = np.maximum(exposure, 0)
        if clicks.sum() > 0 and exposure.sum() > 0:
            rows[:, first + 1 : levels.WIDTH] = 0
            rows[:, first + levels.CLICKS] = clicks
            rows[:, first + levels.EXPOSURE] = exposure * clicks.sum() / exposure.sum()

    def worth(self, now: float) -> Floats:
        """Rank values for keeping: by the clicks that they have or expect, over their idleness."""
        rows = self.table.rows
        evidence = rows[:, PROFILE][:, : NODES.size].sum(axis=1) + totals(rows)[1]
        return np.asarray((evidence + 0.1) / (now - rows[:, levels.SEEN] + 1000))


def _level_evidence(clicks: Floats, exposure: Floats) -> Floats:
    evidence = np.empty((clicks.size, levels.SPREADS.size))
    levels.evidence_by_prior(clicks, exposure, evidence)
    return evidence


def totals(rows: Floats) -> tuple[Floats, Floats]:
    """Return each value's clicks and exposure over all its periods."""
    clicks, exposure = (rows[:, own].sum(axis=1) for own in (_CLICK_COLUMNS, _EXPOSURE_COLUMNS))
    return np.maximum(clicks, 0), np.maximum(exposure, 0)


def rescale(rows: Floats, factor: float) -> None:
    """Restate exposures after the curve that they were expected under rose by `factor`."""
    rows[:, _EXPOSURE_COLUMNS] *= factor


def catch_up(rows: Floats, elapsed: float) -> None:
    """Decay rows by the half-lives that have gone by since they were last touched."""
    if elapsed:
        rows[:, _DECAYING] *= np.exp2(np.minimum(rows[:, ELAPSED, None] - elapsed, 0))
        rows[:, ELAPSED] = elapsed
