"""A checked batch of observations."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.config import ModelConfig
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import NONE, Categories, field_columns, segment_column
from isocal.calibration.inputs.checks import check_scores, require_range, score_column
from isocal.calibration.inputs.columns import COLUMNS, FIELDS, KEYS, SAMPLING_RATES
from isocal.calibration.record import Floats
from isocal.calibration.scales import MAX_LOG_ODDS

__all__ = ["Categories", "Observations", "field_columns", "score_column", "segment_column"]

# Two machines' clocks may differ by this much. A wrong time zone is at least half an hour.
CLOCK_SKEW_SECONDS = 300


@dataclass(frozen=True, eq=False)
class Observations:
    """Scores with either labels, or impressions and clicks. Make one with `from_columns`.

    `label_timestamps` is NaN where a row has none, and may be up to `CLOCK_SKEW_SECONDS` before
    the row's timestamp.
    """

    scores: Floats
    labels: Floats | None = None
    impressions: Floats | None = None
    clicks: Floats | None = None
    weights: Floats | None = None
    timestamps: Floats | None = None
    segments: Categories | None = None
    negative_sampling_rate: float = 1.0
    label_timestamps: Floats | None = None
    fields: Mapping[str, Categories] = field(default_factory=dict)
    impression_sampling_rate: float = 1.0

    @classmethod
    def from_columns(cls, scores: object, labels: object = None, **others: object) -> Self:
        """Copy and check lists, arrays or data frame columns, named as this class's attributes.

        Raises:
            InvalidInputError: For the first value that no model could take.
        """
        if unknown := others.keys() - KEYS:
            raise TypeError(f"{min(unknown)!r} is not a column of observations")
        given = {"scores": scores, "labels": labels, **others}
        checked: dict[str, Any] = {}
        rows = None
        for column in COLUMNS:
            checked[column.name] = column.check(given.get(column.name), rows)
            rows = checked["scores"].size
        checked[FIELDS] = field_columns(given.get(FIELDS), checked["scores"].size)
        for rate in SAMPLING_RATES:
            checked[rate.name] = rate.check(given.get(rate.name))
        observations = cls(**checked)
        observations._check_together()
        return observations

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join batches of one form and rate. Some may lack the columns that may have gaps."""
        if len(parts) == 1:
            return parts[0]

        def joined(columns: list[Any]) -> Any:
            if any(isinstance(column, Categories) for column in columns):
                return Categories.concatenate(
                    [
                        column or Categories((), np.full(len(part), NONE))
                        for part, column in zip(parts, columns, strict=True)
                    ]
                )
            return np.concatenate(
                [
                    np.full(len(part), np.nan) if column is None else column
                    for part, column in zip(parts, columns, strict=True)
                ]
            )

        names = {name for part in parts for name in part._columns()}
        columns = {name: joined([getattr(part, name) for part in parts]) for name in names}
        field_names = dict.fromkeys(name for part in parts for name in part.fields)
        fields = {name: joined([part.fields.get(name) for part in parts]) for name in field_names}
        return replace(parts[-1], **columns, fields=fields)

    def check(self, config: ModelConfig) -> None:
        """Raise InvalidInputError unless the scores and labels are of the config's types."""
        if config.score_type == "probability":
            check_scores(self.scores, config.score_type)
        elif config.score_type == "logit":
            # Beyond these, no float is their probability, and all scores would count as one.
            fix = "; larger scores are not log-odds, and need score_type 'real'"
            require_range("scores", self.scores, -MAX_LOG_ODDS, MAX_LOG_ODDS, fix)
        if config.label_type == "probability":
            if self.labels is not None:
                _check_labels(self.labels)
        else:
            for name in self._sampling():
                raise InvalidInputError(
                    name, "needs label_type 'probability'; send weights instead"
                )

    @property
    def count(self) -> int:
        """The number of rows or, in the counts form, of impressions."""
        return len(self) if self.impressions is None else int(self.impressions.sum())

    @property
    def label_sums(self) -> Floats:
        """Each row's label or, in the counts form, its clicks."""
        return cast(Floats, self.clicks if self.labels is None else self.labels)

    def __len__(self) -> int:
        return self.scores.size

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        columns: dict[str, Any] = {name: values[rows] for name, values in self._columns().items()}
        fields = {name: values[rows] for name, values in self.fields.items()}
        return replace(self, **columns, fields=fields)

    def arguments(self) -> dict[str, Any]:
        """The arguments of `from_columns` that are not at their defaults."""
        fields = {FIELDS: dict(self.fields)} if self.fields else {}
        return self._columns() | self._sampling() | fields

    def to_columns(self) -> dict[str, Any]:
        """Like `arguments`, with names as lists: the observations route's JSON."""
        columns = self.arguments()
        if self.segments is not None:
            columns["segments"] = self.segments.to_list()
        if self.fields:
            columns[FIELDS] = {name: values.to_list() for name, values in self.fields.items()}
        return columns

    def fingerprint(self) -> bytes:
        """Digest the content, whichever format it came in. Stored receipts hold these."""
        numbers = {n: v for n, v in self._columns().items() if isinstance(v, np.ndarray)}
        header = json.dumps([len(self), list(numbers), self.negative_sampling_rate])
        digest = hashlib.sha256(b"%s, %s]" % (header[:-1].encode(), _as_json(self.segments)))
        for values in numbers.values():
            digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        if self.impression_sampling_rate != 1:
            digest.update(repr(self.impression_sampling_rate).encode())
        for name in sorted(self.fields):
            column = self.fields[name].in_order()
            digest.update(json.dumps([name, column.names]).encode())
            digest.update(column.codes.astype("<i4").data)
        return digest.digest()[:16]

    def _columns(self) -> dict[str, Any]:
        columns = ((column.name, getattr(self, column.name)) for column in COLUMNS)
        return {name: values for name, values in columns if values is not None}

    def _sampling(self) -> dict[str, float]:
        rates = ((rate.name, getattr(self, rate.name)) for rate in SAMPLING_RATES)
        return {name: rate for name, rate in rates if rate != 1}

    def _check_together(self) -> None:
        if self.labels is None:
            _check_counts(self.impressions, self.clicks)
        elif self.impressions is not None or self.clicks is not None:
            raise InvalidInputError("labels", "send labels, or impressions and clicks, not both")
        if self.negative_sampling_rate != 1 and self.impression_sampling_rate != 1:
            raise InvalidInputError(
                "impression_sampling_rate", "send this or negative_sampling_rate, not both"
            )
        if self.label_timestamps is not None:
            _check_delays(self.timestamps, self.label_timestamps)


def _check_labels(labels: Floats) -> None:
    try:
        require_range("labels", labels, 0, 1)
    except InvalidInputError as error:
        fix = "labels that are amounts, such as revenue, need label_type 'real'"
        if labels[error.row] == -1:
            fix = "where -1 means that nothing happened, write 0"
        raise InvalidInputError(error.field, f"{error.problem}; {fix}", error.row) from None


def _check_counts(shown: Floats | None, clicked: Floats | None) -> None:
    if shown is None or clicked is None:
        missing = "labels" if shown is clicked else "impressions" if shown is None else "clicks"
        raise InvalidInputError(missing, "is missing; send labels, or impressions and clicks")
    if (fractional := shown != np.rint(shown)).any():
        row = int(fractional.argmax())
        raise InvalidInputError(
            "impressions", f"must be a whole number, got {shown[row]}; use weights to scale", row
        )
    if (negative := (clicked < 0) & (shown > 0)).any():
        row = int(negative.argmax())
        raise InvalidInputError(
            "clicks",
            f"must be at least 0, got {clicked[row]:g}; take a click back with 0 impressions",
            row,
        )
    if (excess := (clicked > shown) & (shown > 0)).any():
        row = int(excess.argmax())
        raise InvalidInputError(
            "clicks",
            f"must be at most the {shown[row]:.0f} impressions, got {clicked[row]:g}; "
            "send a late click with 0 impressions",
            row,
        )


def _check_delays(shown_at: Floats | None, clicked_at: Floats) -> None:
    if shown_at is None:
        raise InvalidInputError(
            "label_timestamps", "needs timestamps too, which say when each impression was shown"
        )
    if (early := clicked_at < shown_at - CLOCK_SKEW_SECONDS).any():
        row = int(early.argmax())
        raise InvalidInputError(
            "label_timestamps",
            f"is {shown_at[row] - clicked_at[row]:,.0f} seconds before the row's timestamp; give "
            "the time of the click, not its delay, in the same zone; with no click, give none",
            row,
        )


def _as_json(column: Categories | None) -> bytes:
    """What `json.dumps` gives for the list of names, and several times as quickly."""
    if column is None or not column.names:
        return b"null"
    items = np.array([*map(json.encoder.encode_basestring_ascii, column.names), "null"], object)
    return f"[{', '.join(items.take(column.codes).tolist())}]".encode()
