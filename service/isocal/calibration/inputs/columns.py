"""What an observation is made of.

Validation, the JSON schema, the binary form, files' headers, their options and flags, and the
client's batching all follow these tables. A new column is an entry here and an attribute of
`Observations`.
"""

import reprlib
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import Categories, segment_column
from isocal.calibration.inputs.checks import MAX_SCORE, number_column, require_range, score_column
from isocal.calibration.inputs.times import time_column
from isocal.calibration.record import Floats

# Far above real use, and so far below the largest float that no sum of products can overflow.
MAX_LABEL = 1e50
MAX_WEIGHT = 1e30
MAX_COUNT = 1e12
MIN_SAMPLING_RATE = 1e-12


@dataclass(frozen=True)
class Column:
    """Something that each row has.

    Attributes:
        name: Its key in JSON, and its argument in Python.
        role: What one row's value is called, as in `--score-column`.
        kind: An outcome is a number that may also be true or false.
        headers: The names by which a file's column is recognised.
        has_gaps: Whether some rows may lack it.
    """

    name: str
    role: str
    kind: Literal["number", "outcome", "time", "name"]
    description: str
    headers: str
    low: float = -MAX_SCORE
    high: float = MAX_SCORE
    has_gaps: bool = False

    def check(self, values: object, rows: int | None) -> Floats | Categories | None:
        """Copy and check what a caller sent. The scores come first, and say how many `rows`."""
        if rows is None:
            return score_column(values, "real")
        if values is None:
            return None
        if self.kind == "name":
            return segment_column(values, rows)
        if self.kind == "time":
            return time_column(self.name, values, rows, has_gaps=self.has_gaps)
        numbers = number_column(self.name, values, rows, booleans=self.kind == "outcome")
        require_range(self.name, numbers, self.low, self.high)
        return numbers


@dataclass(frozen=True)
class SamplingRate:
    """The share of something that a whole batch kept."""

    name: str
    description: str

    def check(self, rate: object) -> float:
        if rate is None:
            return 1.0
        is_number = isinstance(rate, Real) and not isinstance(rate, bool)
        if isinstance(rate, Real) and is_number and rate <= 1 and not rate < MIN_SAMPLING_RATE:
            return float(rate)
        raise InvalidInputError(
            self.name,
            f"must be the share that was kept, from {MIN_SAMPLING_RATE:g} to 1, "
            f"got {reprlib.repr(rate)}",
        )


# Fingerprints digest the columns in this order, so a new one goes last.
COLUMNS = (
    Column(
        "scores",
        "score",
        "number",
        "What the model predicted.",
        "score scores raw_score model_score pctr pcvr p_click predicted_ctr pred_ctr prediction "
        "predictions predicted pred probability predicted_probability prob proba y_pred y_prob "
        "y_score",
    ),
    Column(
        "labels",
        "label",
        "outcome",
        "What happened.",
        "label labels click clicks clicked is_click is_clicked conversion conversions converted "
        "outcome actual target y y_true",
        low=-MAX_LABEL,
        high=MAX_LABEL,
    ),
    Column(
        "impressions",
        "impressions",
        "number",
        "How many impressions the row stands for: 0 for a click that came late.",
        "impressions imps",
        low=0,
        high=MAX_COUNT,
    ),
    Column(
        "clicks",
        "clicks",
        "outcome",
        "How many of the row's impressions were clicked. With none, -1 takes a click back.",
        "clicks click conversions",
        low=-MAX_COUNT,
        high=MAX_COUNT,
    ),
    Column(
        "weights",
        "weight",
        "number",
        "How much the row counts.",
        "weight weights sample_weight",
        low=0,
        high=MAX_WEIGHT,
    ),
    Column(
        "timestamps",
        "timestamp",
        "time",
        "When the impression was shown.",
        "timestamp timestamps time ts date datetime event_time event_timestamp",
    ),
    Column(
        "segments",
        "segment",
        "name",
        "The segment's name, such as a country.",
        "segment segments",
        has_gaps=True,
    ),
    Column(
        "label_timestamps",
        "label_timestamp",
        "time",
        "When the click happened, if there was one.",
        "label_timestamp label_timestamps",
        has_gaps=True,
    ),
)
SAMPLING_RATES = (
    SamplingRate("negative_sampling_rate", "The share of rows without a click that was kept."),
    SamplingRate(
        "impression_sampling_rate",
        "The share of impressions that was kept as they were served, when every click is sent.",
    ),
)
# Any number of further columns of names, which the caller names too.
FIELDS = "fields"
KEYS = frozenset([FIELDS, *(entry.name for entry in COLUMNS + SAMPLING_RATES)])
