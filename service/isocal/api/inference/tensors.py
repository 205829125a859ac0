"""An inference request's bytes to columns, and predictions to a response's bytes.

With the binary extension a body is JSON, whose length is in a header, and then each tensor's
little-endian elements. A BYTES element is its length in four bytes, then its content.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from isocal.api.access import Headers
from isocal.api.bodies import JSON
from isocal.api.inference.messages import InferenceRequest, InputTensor
from isocal.calibration.config import ScoreType
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.checks import score_column
from isocal.calibration.record import Floats
from isocal.errors import MalformedError, RefusedError
from isocal.formats import TooLargeError
from isocal.formats.read.json_body import check_value_count, parse_model
from isocal.formats.tensor_names import RESERVED, field_of, tensor_of

BINARY = "application/octet-stream"
JSON_LENGTH = "Inference-Header-Content-Length"

_SCORE_DATATYPES, _NAME_DATATYPES = ("FP64", "FP32"), ("BYTES", "INT64", "INT32", "BOOL")
_ELEMENTS = {"FP64": "<f8", "FP32": "<f4", "INT64": "<i8", "INT32": "<i4", "BOOL": "?"}
_TEXT_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class Inference:
    """A request whose tensors fit their shapes. Their values are checked by `outputs`."""

    request: InferenceRequest
    values: dict[str, Any]

    @classmethod
    def read(cls, body: bytes, headers: Headers, max_rows: int) -> "Inference":
        text, binary = _split(body, headers)
        check_value_count(text, max_rows)
        request = parse_model(text, InferenceRequest)
        sizes = [_binary_size(tensor) for tensor in request.inputs]
        if (declared := sum(filter(None, sizes))) != len(binary):
            raise MalformedError(
                f"binary_data_size: the inputs declare {declared} bytes, but {len(binary)} follow "
                f"the JSON, whose length goes in the {JSON_LENGTH} header"
            )
        values: dict[str, Any] = {}
        for tensor, size in zip(request.inputs, sizes, strict=True):
            _check_form(tensor, max_rows)
            if size is None:
                values[tensor.name] = _from_json(tensor)
            else:
                values[tensor.name], binary = _from_binary(tensor, binary[:size]), binary[size:]
        if "score" not in values or len(values) < len(request.inputs):
            raise RefusedError("inputs: send one 'score' tensor, and at most one of each other")
        if not request.level and any(output.name != "prediction" for output in request.wanted):
            raise RefusedError("outputs: 'lower' and 'upper' need the parameter interval, as 0.9")
        return cls(request, values)

    def outputs(self, score_type: ScoreType, curves: CurveSet) -> dict[str, Floats]:
        names = {
            tensor: _as_names(values) for tensor, values in self.values.items() if tensor != "score"
        }
        segments = names.pop("segment", None)
        fields = {field_of(tensor): values for tensor, values in names.items()}
        if len(fields) < len(names):
            raise RefusedError("inputs: two tensors name the same field")
        try:
            scores = score_column(self.values["score"], score_type)
            columns = curves.columns(scores.size, segments, fields)
        except InvalidInputError as error:
            tensors = {f"fields.{field_of(tensor)}": tensor for tensor in names}
            tensor = (tensors | {"scores": "score", "segments": "segment"}).get(error.field)
            raise InvalidInputError(tensor or "inputs", error.problem, error.row) from None
        outputs = {"prediction": curves.predict(scores, *columns)}
        if level := self.request.level:
            outputs["lower"], outputs["upper"] = curves.interval(scores, *columns, level)
        return outputs

    def reply(
        self, name: str, version: int, outputs: Mapping[str, Floats]
    ) -> tuple[bytes, dict[str, str]]:
        """The response's body and headers."""
        shape = next(tensor.shape for tensor in self.request.inputs if tensor.name == "score")
        tensors, tail = [], []
        for wanted in self.request.wanted:
            values = outputs[wanted.name]
            tensor: dict[str, object] = {"name": wanted.name, "datatype": "FP64", "shape": shape}
            if self.request.wants_binary(wanted):
                tensor["parameters"] = {"binary_data_size": values.nbytes}
                tail.append(values.astype(_ELEMENTS["FP64"], copy=False).tobytes())
            else:
                tensor["data"] = values
            tensors.append(tensor)
        reply = {"model_name": name, "model_version": str(version), "outputs": tensors}
        if self.request.id is not None:
            reply["id"] = self.request.id
        text = orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY)
        if not tail:
            return text, {"Content-Type": JSON}
        return b"".join([text, *tail]), {"Content-Type": BINARY, JSON_LENGTH: str(len(text))}


def _as_names(values: Any) -> object:
    """Tensors have no null, so an empty name stands for none. One name stands for every row."""
    items = values if type(values) is list else values.tolist()
    names = [None if item == "" else item for item in items]
    return names[0] if len(names) == 1 and isinstance(names[0], str | int | None) else names


def _split(body: bytes, headers: Headers) -> tuple[bytes, bytes]:
    length = headers.get(JSON_LENGTH.lower().encode())
    if length is None:
        return body, b""
    if not length.isdigit() or len(length) > 18 or int(length) > len(body):
        raise MalformedError(f"{JSON_LENGTH}: must be the JSON's bytes, at most {len(body)}")
    return body[: int(length)], body[int(length) :]


def _binary_size(tensor: InputTensor) -> int | None:
    size = tensor.parameters.binary_data_size if tensor.parameters else None
    if (size is None) == (tensor.data is None):
        raise RefusedError(f"{tensor.name}: send either data or the parameter binary_data_size")
    return size


def _check_form(tensor: InputTensor, max_rows: int) -> None:
    name, (rows, *rest) = tensor.name, tensor.shape
    datatypes = _SCORE_DATATYPES if name == "score" else _NAME_DATATYPES
    if name not in ("score", "segment") and (name in RESERVED or tensor.datatype not in datatypes):
        raise RefusedError(
            f"{name}: a tensor is 'score' or 'segment', or else a field, such as "
            f"{tensor_of(name)!r} of {' or '.join(datatypes)}"
        )
    if tensor.datatype not in datatypes:
        raise RefusedError(f"{name}: the datatype must be {' or '.join(datatypes)}")
    if rest not in ([], [1]):
        raise RefusedError(f"{name}: the shape must be [n] or [n, 1], got {tensor.shape}")
    if rows > max_rows:
        raise TooLargeError(f"{name}: more than {max_rows} rows; split them into smaller requests")


def _from_json(tensor: InputTensor) -> list[Any]:
    data: Any = tensor.data
    if type(data) is not list or len(data) != tensor.shape[0]:
        raise RefusedError(f"{tensor.name}: data must be a list that fits the shape {tensor.shape}")
    if len(tensor.shape) == 2:
        return [row[0] if type(row) is list and len(row) == 1 else row for row in data]
    return data


def _from_binary(tensor: InputTensor, data: bytes) -> NDArray[Any] | list[str]:
    rows = tensor.shape[0]
    if tensor.datatype == "BYTES":
        texts, end = _read_texts(data, rows)
        if len(texts) == rows and end == len(data):
            return texts
    elif len(data) == rows * np.dtype(_ELEMENTS[tensor.datatype]).itemsize:
        return np.frombuffer(data, _ELEMENTS[tensor.datatype])
    raise MalformedError(
        f"{tensor.name}: {len(data)} bytes do not hold {tensor.datatype} of shape {tensor.shape}"
    )


def _read_texts(data: bytes, rows: int) -> tuple[list[str], int]:
    """Up to `rows` elements, and where the last one claims to end."""
    texts: list[str] = []
    end = 0
    while len(texts) < rows and (start := end + _TEXT_LENGTH.size) <= len(data):
        end = start + _TEXT_LENGTH.unpack_from(data, end)[0]
        # Bytes that are not UTF-8 become surrogates, which the checks of names refuse by row.
        texts.append(data[start:end].decode(errors="surrogateescape"))
    return texts, end
