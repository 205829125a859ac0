"""Unused columns that may count a row's impressions, weigh it, or hold its real outcome.

No list of names is complete, so the first rows judge too. When the clicks are far from what the
scores claim, and would be near it if an unused column played one of those roles, that column gets
a warning, whatever its name.
"""

import re
from dataclasses import replace

import numpy as np

from isocal.calibration.inputs.columns import SAMPLING_RATES
from isocal.calibration.record import Floats
from isocal.formats.errors import FileError, shown
from isocal.formats.read.claims import FEW_ROWS, Claims
from isocal.formats.read.funnel import step_counted, step_predicted, what_is_counted
from isocal.formats.read.reading import Reading
from isocal.formats.read.sampled import Sampled, words_of
from isocal.formats.read.table import Layout, Pick

# What is counted in other trades and languages, and what SQL engines call a nameless count.
_MAY_COUNT = re.compile(
    r"|views?|pageviews|shows?|shown|displays|exposures?|trials?|attempts|requests|sends|sent"
    r"|visits|sessions|n?rows?|records|events|samples|n?obs|observations|freq|frequency|volume"
    r"|(sample|group)?size"
    r"|len|pv|denominator|einblendungen|anzahl|affichages|vertoningen|показы|показов|展示.?|展现.?"
    r"|曝光.?|表示回数|インプレッション数?|노출수?|f"
)
# These are as often a feature of one impression, such as user_impressions, so they only warn.
_HINTS_AT_A_COUNT = re.compile(
    r"(?i)impression|(\b|_)imps(\b|_)|^(_c\d+|_col\d+|qty|quantity|wins|bids|reach|wg?t|w)$"
    r"|^(non?|not)[ _-]?click"
)
# The last word of a name.
_NOT_A_COUNT = re.compile(
    r"id|(ad|user|campaign|site|app|item)id|key|index|unnamed|hour|day|week|month|year|position"
    r"|pos|slot|rank|age|price|cost|spend|revenue"
)
# So many distinct values, with none repeated, are ids rather than counts.
_ROWS_TO_TELL = 50
_LARGEST_LIKELY_COUNT = 1e9
_LARGEST_NUMBER = 1e30


class UnusedCounts:
    def __init__(self, table: Sampled, layout: Layout, reading: Reading) -> None:
        self._table, self._layout, self._reading = table, layout, reading
        self._options = options = reading.options
        self._spare = [pick for pick in table.spare(layout) if pick.position is not None]
        self._outcome = layout.get("label") or layout["clicks"]
        self._predicted = step_predicted(layout["score"].header)
        # Naming the label is the way to set a column of impressions aside.
        is_set_aside = options.label_column and any(
            pick.header.lower() in ("impressions", "imps") for pick in self._spare
        )
        self._may_lack_counts = not (
            is_set_aside or options.impressions_column is not None or "weight" in layout
        )

    def impressions(self) -> Pick | None:
        """The column beside labels that is named as a count. Raises unless it is sure to be one."""
        if "label" not in self._layout or not self._may_lack_counts:
            return None
        for pick in sorted(self._spare, key=lambda c: step_counted(c.header) != "impressions"):
            is_impressions = step_counted(pick.header) == "impressions"
            counted = what_is_counted(pick.header)
            if counted is None or not (is_impressions or _MAY_COUNT.fullmatch(counted)):
                continue
            if (counts := self._counts(pick)) is None:
                continue
            are_ids = _look_like_ids(counts) or (counts.size > 2 and (np.diff(counts) == 1).all())
            if is_impressions and not are_ids and not self._options.label_column:
                if step_counted(self._outcome.header):
                    return pick
            elif not is_impressions and (are_ids or counts.min() < 1):
                continue
            raise FileError(self._may_count(pick), "impressions")
        return None

    def warn(self) -> None:
        claims = self._claims()
        columns = [pick for pick in self._spare if _could_be_a_count(pick.header)]
        if self._may_lack_counts:
            self._warn_of_counts(columns, claims)
        self._warn_of_outcomes(columns, claims)

    def _warn_of_counts(self, columns: list[Pick], claims: Claims | None) -> None:
        signs = {"counts": self._acts_as_count, "possible counts": self._is_named_as_count}
        for topic, shows in signs.items():
            if pick := next((pick for pick in columns if shows(pick, claims)), None):
                self._reading.warn(topic, f"{self._may_count(pick)}.")
                return

    def _warn_of_outcomes(self, columns: list[Pick], claims: Claims | None) -> None:
        score, outcome = shown(self._layout["score"].header), shown(self._outcome.header)
        counted = step_counted(self._outcome.header)
        is_chosen = self._options.label_column or self._options.clicks_column
        if is_chosen or (counted and counted == self._predicted):
            return
        for pick in columns:
            if fix := self._as_outcome(pick, claims):
                self._reading.warn(
                    "outcomes",
                    f"{score} was taken to predict {outcome}. If it predicts {shown(pick.header)}, "
                    f"give {fix}. If not, give {self._as_option(self._outcome.header)}.",
                )
                return
        if counted and self._predicted:
            self._reading.warn(
                "outcomes",
                f"{score} is named as a rate of {self._predicted}, but was taken to predict "
                f"{outcome}. Name what it predicts with {self._as_option('NAME')}.",
            )

    def _claims(self) -> Claims | None:
        """None unless the scores claim a number of clicks."""
        layout, numbers = self._layout, self._table.numbers
        is_sampled = any(r.name in layout or getattr(self._options, r.name) for r in SAMPLING_RATES)
        if is_sampled or "weight" in layout or not self._reading.has_probabilities:
            return None
        scores, clicked = numbers(layout["score"]), numbers(self._outcome)
        impressions = np.ones(scores.size) if "label" in layout else numbers(layout["impressions"])
        if not scores.size == clicked.size == impressions.size:
            return None
        # A label of -1 is no click, and retractions are too few to matter here.
        claims = Claims(*map(_amounts, (scores, impressions, clicked)))
        return claims if claims.claimed else None

    def _is_named_as_count(self, pick: Pick, claims: Claims | None) -> bool:
        """By its own name, or as whole numbers beside an outcome that is a sum."""
        has_labels = "label" in self._layout
        is_hinted = has_labels and _HINTS_AT_A_COUNT.search(pick.header)
        if step := step_counted(pick.header):
            # A pCVR's trials are clicks.
            is_likely = (step, self._predicted) == ("clicks", "conversions")
        else:
            is_likely = has_labels and (
                self._outcome.header.lower().endswith(("clicks", "conversions"))
                or bool(claims and claims.clicked.max() > 1)
            )
        counts = self._counts(pick) if is_hinted or is_likely else None
        if counts is None or _look_like_ids(counts):
            return False
        if is_hinted or claims is None or counts.size != claims.scores.size:
            return True
        is_refuted = replace(claims, shown=counts).is_off and not claims.is_off
        is_refuted &= counts.size >= _ROWS_TO_TELL or not has_labels
        return claims.could_come_from(counts) and not is_refuted

    def _acts_as_count(self, pick: Pick, claims: Claims | None) -> bool:
        has_labels = "label" in self._layout
        if claims is None or not (claims.is_off or (has_labels and claims.look_grouped)):
            return False
        counts = self._counts(pick)
        if counts is None or counts.size != claims.scores.size or _is_numbering(counts):
            return False
        may_weigh = has_labels and counts.min() >= 1 and claims.may_have_weights(counts)
        return may_weigh or (counts.max() > 1 and claims.may_have_impressions(counts))

    def _as_outcome(self, pick: Pick, claims: Claims | None) -> str | None:
        """The options that make the column the outcome, if it may be another step of the funnel."""
        steps = {step_counted(self._outcome.header), step_counted(pick.header)}
        is_named = steps == {"clicks", "conversions"}
        if not (is_named or (claims and claims.is_far_off)):
            return None
        values, spell = _amounts(self._table.numbers(pick)), self._options.spell
        instead = self._as_option(pick.header)
        after = f"{spell('impressions_column', self._outcome.header)} and "
        after += spell("clicks_column", pick.header)
        either = f"{instead} or, for its rate per {shown(self._outcome.header)}, {after}"
        if claims is None or values.size != claims.scores.size:
            return either if is_named and values.any() else None
        is_later = (values <= claims.clicked).all()
        is_earlier = ((claims.clicked <= values) & (values <= claims.shown)).all()
        # Among a few labels, any two columns may be nested by chance.
        is_nested = (is_later or is_earlier) and claims.shown.sum() >= FEW_ROWS
        if not (values.any() and (is_named or is_nested)):
            return None
        others = {instead: replace(claims, clicked=values)}
        if is_later or not is_earlier:
            others[after] = Claims(claims.scores, claims.clicked, values)
        best = min(others, key=lambda fix: others[fix].misfit)
        if claims.is_mended_by(others[best]):
            return best
        is_settled = not claims.is_off and all(other.is_off for other in others.values())
        return None if is_settled or not is_named else either if after in others else instead

    def _as_option(self, outcome: str) -> str:
        role = "label" if "label" in self._layout else "clicks"
        return self._options.spell(f"{role}_column", outcome)

    def _may_count(self, pick: Pick) -> str:
        spell, name, outcome = self._options.spell, pick.header, self._outcome.header
        if used := self._layout.get("impressions"):
            return (
                f"{shown(outcome)} was read as a share of {shown(used.header)}. If the score is "
                f"its rate per {shown(name)}, give {spell('impressions_column', name)}. If not, "
                f"give {spell('impressions_column', used.header)}"
            )
        return (
            f"{shown(name)} may count the impressions in each row. If {shown(outcome)} "
            f"counts their clicks, give {spell('impressions_column', name)} and "
            f"{spell('clicks_column', outcome)}. If they all had that outcome, or it is their "
            f"mean, give {spell('weight_column', name)}. If each row is one impression, give "
            + spell("impressions_column", "")
        )

    def _counts(self, pick: Pick) -> Floats | None:
        """None unless most of the entries are numbers, all of those are counts, and not all 1."""
        values = self._table.numbers(pick)
        is_known = np.isfinite(values)
        known = values[is_known]
        if (
            2 * known.size <= values.size
            or (known == 1).all()
            or ((known < 0) | (known % 1 > 0)).any()
        ):
            return None
        return _amounts(np.where(is_known, values, 1))


def _amounts(values: Floats) -> Floats:
    return np.nan_to_num(values).clip(0, _LARGEST_NUMBER)


def _could_be_a_count(name: str) -> bool:
    """A column with no name is an index."""
    words = words_of(name)
    is_other = words and _NOT_A_COUNT.fullmatch(words[-1]) and "per" not in words
    return bool(name) and not is_other


def _is_numbering(values: Floats) -> bool:
    is_long = values.size >= FEW_ROWS or (values.size > 2 and values[0] <= 1)
    is_in_steps = is_long and (np.diff(values) == 1).all()
    return bool(is_in_steps or values.min() > _LARGEST_LIKELY_COUNT)


def _look_like_ids(values: Floats) -> bool:
    never_repeats = values.size >= _ROWS_TO_TELL and np.unique(values).size == values.size
    return never_repeats or _is_numbering(values)
