"""An inference request's bytes to columns, and predictions to a response's bytes.

With the binary extension a body is JSON, whose length is in a header, and then each tensor's
little-endian elements. A BYTES element is its length in four bytes, then its content.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from isocal.api.access import Headers
from isocal.api.bodies import JSON
from isocal.api.inference.messages import InferenceRequest, InputTensor
from isocal.calibration.config import ScoreType
from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.observations import Categories, score_column, segment_column
from isocal.calibration.record import Floats
from isocal.errors import MalformedError, RefusedError
from isocal.formats import TooLargeError
from isocal.formats.read.json_body import check_value_count, parse_model

BINARY = "application/octet-stream"
JSON_LENGTH = "Inference-Header-Content-Length"

_DATATYPES = {"score": ("FP64", "FP32"), "segment": ("BYTES",)}
_FLOATS: dict[str, np.dtype[Any]] = {"FP64": np.dtype("<f8"), "FP32": np.dtype("<f4")}
_TEXT_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class Inference:
    """A request whose tensors fit their shapes. Their values are checked by `columns`."""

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
            raise RefusedError("inputs: send one 'score' tensor, and at most one 'segment'")
        return cls(request, values)

    def columns(self, score_type: ScoreType) -> tuple[Floats, Categories | None]:
        names = [None if name == "" else name for name in self.values.get("segment", [""])]
        try:
            scores = score_column(self.values["score"], score_type)
            for_all = len(names) == 1 and isinstance(names[0], str | None)
            return scores, segment_column(names[0] if for_all else names, scores.size)
        except InvalidInputError as error:
            tensor = error.field.removesuffix("s")
            raise InvalidInputError(tensor, error.problem, error.row) from None

    def reply(self, name: str, version: int, predictions: Floats) -> tuple[bytes, dict[str, str]]:
        """The response's body and headers."""
        shape = next(tensor.shape for tensor in self.request.inputs if tensor.name == "score")
        output: dict[str, object] = {"name": "prediction", "datatype": "FP64", "shape": shape}
        reply = {"model_name": name, "model_version": str(version), "outputs": [output]}
        if self.request.id is not None:
            reply["id"] = self.request.id
        if not self.request.wants_binary:
            output["data"] = predictions
            return orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY), {"Content-Type": JSON}
        output["parameters"] = {"binary_data_size": predictions.nbytes}
        text = orjson.dumps(reply)
        body = text + predictions.astype(_FLOATS["FP64"], copy=False).tobytes()
        return body, {"Content-Type": BINARY, JSON_LENGTH: str(len(text))}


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
    if tensor.datatype not in _DATATYPES[name]:
        raise RefusedError(f"{name}: the datatype must be {' or '.join(_DATATYPES[name])}")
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


def _from_binary(tensor: InputTensor, data: bytes) -> Floats | list[str]:
    rows = tensor.shape[0]
    if tensor.datatype == "BYTES":
        texts, end = _read_texts(data, rows)
        if len(texts) == rows and end == len(data):
            return texts
    elif len(data) == rows * _FLOATS[tensor.datatype].itemsize:
        return np.frombuffer(data, _FLOATS[tensor.datatype])
    raise MalformedError(
        f"{tensor.name}: {len(data)} bytes do not hold {tensor.datatype} of shape {tensor.shape}"
    )


def _read_texts(data: bytes, rows: int) -> tuple[list[str], int]:
    """Up to `rows` elements, and where the last one claims to end."""
    texts: list[str] = []
    end = 0
    while len(texts) < rows and (start := end + _TEXT_LENGTH.size) <= len(data):
        end = start + _TEXT_LENGTH.unpack_from(data, end)[0]
        # Bytes that are not UTF-8 become surrogates, which `segment_column` refuses by row.
        texts.append(data[start:end].decode(errors="surrogateescape"))
    return texts, end
