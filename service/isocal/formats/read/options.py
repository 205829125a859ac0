"""What a file cannot always say about itself."""

import codecs
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator

from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.inputs.columns import COLUMNS, MIN_SAMPLING_RATE, SAMPLING_RATES
from isocal.errors import RefusedError
from isocal.formats.values.zones import zone_of

# As a column's name, the date in each file's path.
PATH_DATE = "@path"

# Python lists these among its text codecs, but no file is saved in them.
_NOT_FILE_ENCODINGS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}

_ColumnName = Annotated[str, Field(max_length=200)]


def _column_options() -> dict[str, Any]:
    options: dict[str, Any] = {}
    for column in COLUMNS:
        description = f"{column.description} Give the column's name, or its number from 1."
        if column.role not in ("score", "label", "clicks"):
            description += " An empty value reads no such column."
        options[f"{column.role}_column"] = _ColumnName | None, Field(None, description=description)
    for rate in SAMPLING_RATES:
        limits = Field(None, ge=MIN_SAMPLING_RATE, le=1, description=rate.description)
        options[rate.name] = float | None, limits
    return options


if TYPE_CHECKING:

    class _ColumnOptions(BaseModel):
        def __getattr__(self, name: str) -> Any: ...

else:
    _ColumnOptions = create_model("ColumnOptions", **_column_options())


class ReadOptions(_ColumnOptions):
    """How to read a file of observations. Whatever is left out is detected."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    field_column: list[_ColumnName] = Field(
        [],
        max_length=MAX_FIELDS,
        description="A column to calibrate by, such as campaign or device. Repeat for more.",
    )
    time_of_day_column: _ColumnName | None = Field(
        None,
        description="The hour or the time of day, when the timestamp is only a date. An empty "
        "value reads no such column.",
    )
    time_zone_column: _ColumnName | None = Field(
        None, description="The zone of each row's times. An empty value reads no such column."
    )
    time_zone: str | None = Field(
        None,
        max_length=100,
        description="The zone of times that state none, such as America/New_York or +08:00.",
    )
    sheet: _ColumnName | None = Field(None, description="Which of a workbook's sheets to read.")
    encoding: str | None = Field(
        None, max_length=40, description="The text encoding, such as cp1251 or shift_jis."
    )
    delimiter: str | None = Field(
        None,
        pattern=r'^(tab|[^"\r\n\x00])$',
        description="The character between values, or the word tab.",
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, which settles numbers such as 1,234."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in dates such as 01/02/2024."
    )
    time_unit: (
        Literal["s", "ms", "us", "ns", "days", "spreadsheet", "yyyymmdd", "yymmdd"] | None
    ) = Field(
        None,
        description="What numeric times are: units since 1970, a spreadsheet's days, or dates "
        "whose digits run together, perhaps with the time of day.",
    )
    names_as_written: bool = Field(
        False, description="Keep names such as 101.0, True and NULL exactly as the file has them."
    )
    missing_as_zero: bool = Field(
        False, description="Read a missing label or count as 0, for writers that leave zeros out."
    )
    count_once: bool = Field(
        False, description="Count one outcome at most for each impression, if some have several."
    )
    keep_totals: bool = Field(False, description="Read rows that look like totals as data.")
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

    @field_validator("time_zone")
    @classmethod
    def _is_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone_of(zone) is None:
            raise ValueError(f"{zone!r} is not a time zone; try one such as Europe/Paris or UTC+2")
        return zone

    def refuse_any(self) -> None:
        """For bodies of columns, which would ignore them."""
        for option in self.model_dump(exclude_defaults=True):
            raise RefusedError(
                f"{option}: as a query parameter, it is for files and not for JSON columns"
            )

    @classmethod
    def repeated(cls, option: str) -> str:
        """What to say of an option that takes one value and was given several."""
        if option != "segment_column":
            return "is given more than once, but takes one value"
        return (
            "is given more than once, but a row has one segment; to calibrate by several columns, "
            f"give each as {cls.spell('field_column', 'NAME')}"
        )

    @staticmethod
    def spell(option: str, value: str | None = None) -> str:
        """Write an option as its user types it, for messages: here, as a query parameter."""
        return f"?{option}={'true' if value is None else value}"
