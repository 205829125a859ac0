"""What a file cannot always say about itself."""

import codecs
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

# Python lists these among its text codecs, but no file is saved in them.
_NOT_FILE_ENCODINGS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}

_ColumnName = Annotated[str | None, Field(max_length=200)]
_OR_NONE = "An empty value reads no such column."


class ReadOptions(BaseModel):
    """How to read a file of observations. Whatever is left out is detected."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    score_column: _ColumnName = Field(None, description="The column of scores.")
    label_column: _ColumnName = Field(None, description="The column of labels: what happened.")
    impressions_column: _ColumnName = Field(
        None, description=f"The column of impression counts. {_OR_NONE}"
    )
    clicks_column: _ColumnName = Field(
        None, description="The column of click counts, which goes with impressions."
    )
    weight_column: _ColumnName = Field(None, description=f"The column of weights. {_OR_NONE}")
    timestamp_column: _ColumnName = Field(
        None, description=f"The column of event times. {_OR_NONE}"
    )
    segment_column: _ColumnName = Field(
        None, description=f"The column of segment names, such as countries. {_OR_NONE}"
    )
    negative_sampling_rate: float | None = Field(
        None, gt=0, le=1, description="The share of rows without a click that the file kept."
    )
    encoding: str | None = Field(
        None, max_length=40, description="The text encoding, such as cp1251 or shift_jis."
    )
    delimiter: str | None = Field(
        None,
        pattern=r'^(tab|[^"\r\n\x00])$',
        description="The character between fields, or the word tab.",
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, which settles numbers such as 1,234."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in dates such as 01/02/2024."
    )
    time_unit: Literal["s", "ms", "us", "ns", "spreadsheet"] | None = Field(
        None, description="What numeric timestamps count: time since 1970, or spreadsheet days."
    )
    skip_bad_rows: bool = Field(
        False, description="Skip and count rows that cannot be read, instead of stopping."
    )

    @field_validator("encoding")
    @classmethod
    def _is_file_encoding(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            if codecs.lookup(encoding).name not in _NOT_FILE_ENCODINGS:
                "text".encode(encoding)
                return encoding
        except (LookupError, ValueError):
            pass
        raise ValueError(f"{encoding!r} is not a known text encoding; try one such as cp1252")

    @staticmethod
    def spell(option: str, value: str | None = None) -> str:
        """Write an option as its user types it, for messages: here, as a query parameter."""
        return f"?{option}={'true' if value is None else value}"
