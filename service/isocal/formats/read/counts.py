"""Counts under an unusual name, without which aggregated rows would pass for single ones."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from isocal.calibration.inputs.columns import SAMPLING_RATES
from isocal.calibration.record import Floats
from isocal.formats.errors import FileError, shown
from isocal.formats.read.reading import Reading
from isocal.formats.read.table import SAMPLE_ROWS, Layout, Pick

_IMPRESSIONS = re.compile(r"imps?|imprs?|impress?ion(s|es|en|i)?|impress[õo]es")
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
_AROUND_A_COUNT = {"n", "nb", "no", "nr", "num", "number", "of", "cnt", "count", "counts", "star"}
_AROUND_A_COUNT |= {"sum", "total", "tot", "ad", "ads", "served", "delivered", "metrics"}
_NOT_A_COUNT = re.compile(
    r"(?i)(id|key|index|hour|day|week|month|year|position|rank|unnamed.*)$|^$"
)
# So many distinct values, with none repeated, are ids rather than counts.
_ROWS_TO_TELL_IDS = 50
_LARGEST_LIKELY_COUNT = 1e9
# Aggregated rows have far more clicks than their scores claim. An honest model is seldom out by
# this factor, and it takes this many clicks to be sure that it is.
_SURPLUS, _CLICKS_TO_TELL = 3, 20


def names_impressions(name: str) -> bool:
    return _IMPRESSIONS.fullmatch(_core(name) or "") is not None


def overlooked(
    spare: Mapping[int, str],
    sample: Callable[[int], Sequence[object]],
    layout: Layout,
    labels_may_be_clicks: bool,
    reading: Reading,
) -> Pick | None:
    """The spare column that surely holds impressions. One that only may do raises, or warns."""
    spell, label = reading.options.spell, layout["label"]
    surplus = _Surplus.of(layout, sample, reading, is_sole_spare=len(spare) == 1)
    is_plural = label.header.lower().endswith(("clicks", "conversions"))
    for position, name in sorted(spare.items(), key=lambda item: not names_impressions(item[1])):
        if reading.options.label_column and name.lower() in ("impressions", "imps"):
            return None  # Naming the label is the way to set these aside.
        core = _core(name)
        is_suspect = core is not None and (names_impressions(name) or _MAY_COUNT.fullmatch(core))
        is_hinted = is_suspect or is_plural or _HINTS_AT_A_COUNT.search(name)
        if not is_suspect and (_NOT_A_COUNT.search(name) or not (is_hinted or surplus)):
            continue
        values = _whole_numbers(sample(position)[:SAMPLE_ROWS])
        if not values.size or (values == 1).all():
            continue
        if not (is_hinted or (surplus and surplus.is_explained_by(values))):
            continue
        if names_impressions(name):
            if labels_may_be_clicks and not _look_like_ids(values):
                return Pick(name, position)
        elif values.min() < 1 or _look_like_ids(values):
            continue
        question = (
            f"{shown(name)} may count the impressions in each row. If {shown(label.header)} "
            f"counts their clicks, give {spell('impressions_column', name)} and "
            f"{spell('clicks_column', label.header)}. If they all had that outcome, give "
            f"{spell('weight_column', name)}. If each row is one impression, give "
            + spell("impressions_column", "")
        )
        if is_suspect:
            raise FileError(question, "impressions")
        reading.warn("counts", f"{question}.")
    return None


@dataclass(frozen=True)
class _Surplus:
    """The first rows, where they have many more clicks than their scores claim."""

    scores: Floats
    labels: Floats

    @classmethod
    def of(
        cls,
        layout: Layout,
        sample: Callable[[int], Sequence[object]],
        reading: Reading,
        *,
        is_sole_spare: bool,
    ) -> "_Surplus | None":
        rates = [rate.name for rate in SAMPLING_RATES]
        if any(name in layout or getattr(reading.options, name) for name in rates):
            return None
        picks = layout["score"], layout["label"]
        with suppress(ValueError, TypeError, OverflowError):  # They are not plain numbers.
            scores, labels = np.array(
                [sample(pick.position or 0)[:SAMPLE_ROWS] for pick in picks], np.float64
            )
            least = 1 if is_sole_spare and scores.size < _CLICKS_TO_TELL else _CLICKS_TO_TELL
            are_rates = all(((column >= 0) & (column <= 1)).all() for column in (scores, labels))
            if (
                scores.ndim == 1
                and are_rates
                and labels.sum() >= max(least, _SURPLUS * scores.sum())
            ):
                return cls(scores, labels)
        return None

    def is_explained_by(self, counts: Floats) -> bool:
        """Whether the clicks are about as claimed if these are impressions, or weights."""
        if counts.size != self.scores.size:
            return False
        claimed = counts @ self.scores
        observed = self.labels.sum(), counts @ self.labels
        return any(claimed / _SURPLUS < clicks < claimed * _SURPLUS**0.5 for clicks in observed)


def _core(name: str) -> str | None:
    """What is counted: "impr" for "Sum of Impr.", "" for "count(*)", and None for no words."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if not words or (words == ["f"] and not re.fullmatch(r"f\d+_", name)):
        return None
    core = "".join(word for word in words if word not in _AROUND_A_COUNT)
    return core if core or not {"ad", "ads", "no", "nr", "number"} >= set(words) else None


def _whole_numbers(entries: Sequence[object]) -> Floats:
    """Nothing, unless nearly all of the entries are counts."""
    texts = (re.sub(r"[,.\s'](?=\d{3}(\D|$))", "", str(entry).strip()) for entry in entries)
    numbers = [float(text) for text in texts if re.fullmatch(r"\d{1,30}(\.0+)?", text)]
    return np.array(numbers if 2 * len(numbers) > len(entries) else [])


def _look_like_ids(values: Floats) -> bool:
    is_numbering = values.size > 2 and (np.diff(values) == 1).all()
    never_repeats = values.size >= _ROWS_TO_TELL_IDS and np.unique(values).size == values.size
    return bool(is_numbering or never_repeats or values.min() > _LARGEST_LIKELY_COUNT)
