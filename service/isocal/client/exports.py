"""Calls that fetch a curve, or a whole version as a file."""

import json
import warnings
from typing import TYPE_CHECKING, Any, Literal

from isocal.calibration.inputs.categories import field_columns
from isocal.client.calls import Call, Request, json_of, model_path
from isocal.client.errors import checking_input
from isocal.formats.export.omissions import OMITTED_FIELDS

if TYPE_CHECKING:
    from isocal.calibration.curve import Curve


def curve(
    model: str, *, segment: str | None = None, fields: Any = None, version: int | None = None
) -> Call["Curve"]:
    """Fetch a curve, to call on scores with no network. It does not change afterwards.

    It is that of `segment`, and of one value for each of `fields`.
    """
    # Curves bring in Numba, which a client that only sends observations need not load.
    from isocal.calibration.curve import Curve

    query = {"segment": segment, "fields": _as_query(fields), "version": version}
    return Curve.from_dict(json_of((yield Request("GET", model_path(model, "/curve"), query))))


def export(
    model: str,
    format: Literal["json", "onnx", "sql"] = "json",
    *,
    segment: str | None = None,
    fields: Any = None,
    version: int | None = None,
    all_segments: bool = False,
    all_fields: bool = False,
    column: str | None = None,
    segment_column: str | None = None,
    float32: bool = False,
    dialect: str | None = None,
) -> Call[bytes]:
    """A curve as a file's bytes, or with `all_fields` the whole model, segments included.

    It warns if the model has fields that the file leaves out; `fields={}` says that this is meant.
    `column` and `segment_column` are the names that SQL reads, and `dialect` its engine, such as
    "spark". `float32` gives ONNX tensors of that type, and of shape (n, 1).
    """
    query = {
        "format": format,
        "segment": segment,
        "fields": _as_query(fields),
        "version": version,
        "all_segments": all_segments or None,
        "all_fields": all_fields or None,
        "column": column,
        "segment_column": segment_column,
        "float32": float32 or None,
        "dialect": dialect,
    }
    response = yield Request("GET", model_path(model, "/curve"), query)
    if fields is None and (count := response.headers.get(OMITTED_FIELDS)):
        warnings.warn(
            f"this export leaves out the fields of {model!r}, which has {count}; "
            "pass all_fields=True (--all-fields) to include them",
            RuntimeWarning,
            stacklevel=5,
        )
    return response.content


def _as_query(fields: Any) -> str | None:
    with checking_input():
        values = {name: column.to_list()[0] for name, column in field_columns(fields, 1).items()}
    return json.dumps(values, ensure_ascii=False) if values else None
