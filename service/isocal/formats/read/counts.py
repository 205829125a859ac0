"""Counts under an unusual name, without which aggregated rows would pass for single ones."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from isocal.calibration.record import Floats
from isocal.formats.errors import FileError, shown
from isocal.formats.read.reading import Reading
from isocal.formats.read.table import SAMPLE_ROWS, Pick

_IMPRESSIONS = re.compile(r"imps?|imprs?|impress?ion(s|es|en|i)?|impress[õo]es")
# What is counted in other trades and languages, and what SQL engines call a nameless count.
_MAY_COUNT = re.compile(
    r"|views?|pageviews|shows|shown|displays|exposures?|trials?|attempts|requests|sends|sent"
    r"|visits|sessions|rows?|records|events|samples|obs|observations|freq|frequency|volume|size"
    r"|len|pv|denominator|einblendungen|anzahl|affichages|vertoningen|показы|показов|展示.?|展现.?"
    r"|曝光.?|表示回数|インプレッション数?|노출수?|f"
)
_AROUND_A_COUNT = {"n", "nb", "no", "nr", "num", "number", "of", "cnt", "count", "counts", "star"}
_AROUND_A_COUNT |= {"sum", "total", "tot", "ad", "ads", "served", "delivered", "metrics"}
_NOT_A_COUNT = re.compile(
    r"(?i)(id|key|index|hour|day|week|month|year|position|rank|unnamed.*)$|^$"
)
# So many distinct values, with none repeated, are ids rather than counts.
_ROWS_TO_TELL_IDS = 50
_LARGEST_LIKELY_COUNT = 1e9


def names_impressions(name: str) -> bool:
    return _IMPRESSIONS.fullmatch(_core(name) or "") is not None


def overlooked(
    spare: Mapping[int, str],
    sample: Callable[[int], Sequence[object]],
    label: Pick,
    labels_may_be_clicks: bool,
    reading: Reading,
) -> Pick | None:
    """The spare column that surely holds impressions. One that only may do raises, or warns."""
    spell = reading.options.spell
    is_plural = label.header.lower().endswith(("clicks", "conversions"))
    for position, name in sorted(spare.items(), key=lambda item: not names_impressions(item[1])):
        if reading.options.label_column and name.lower() in ("impressions", "imps"):
            return None  # Naming the label is the way to set these aside.
        core = _core(name)
        is_suspect = core is not None and (names_impressions(name) or _MAY_COUNT.fullmatch(core))
        if not (is_suspect or (is_plural and not _NOT_A_COUNT.search(name))):
            continue
        values = _whole_numbers(sample(position)[:SAMPLE_ROWS])
        if not values.size or (values == 1).all():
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
