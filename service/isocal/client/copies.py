"""A live curve's copy of one version, and how it gets the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import httpx
import numpy as np
from numpy.typing import ArrayLike

from isocal.calibration.curve import Curve, as_scores
from isocal.calibration.curve_set import CurveSet
from isocal.calibration.fields.backbone import warm_up
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.inputs.checks import is_single, score_column
from isocal.calibration.record import OVERALL, Floats
from isocal.calibration.uncertainty import check_level
from isocal.client.calls import Request, json_of, model_path
from isocal.client.errors import IsocalError
from isocal.store.parts import BUNDLES, HELD_PARTS, Part, curves_of, held_digests, read_bundle


@dataclass(frozen=True)
class Copy:
    """`parts` is empty if the service was too old to send them, and sent each segment's curve."""

    etag: str
    version: int
    parts: Mapping[str, Part]
    curves: CurveSet

    @classmethod
    def blank(cls) -> "Copy":
        warm_up()  # A bid must not wait for a kernel, even if the model gets its first field later.
        return cls("", 0, {}, CurveSet.of(Curve(np.zeros(1), np.zeros(1))))

    def request(self, model: str) -> Request:
        headers = {"Accept": ", ".join([*BUNDLES, "application/json;q=0.5"])}
        if self.etag:
            headers |= {"If-None-Match": self.etag, HELD_PARTS: held_digests(self.parts)}
        return Request("GET", model_path(model, "/curve"), {"all_segments": True}, headers=headers)

    def updated(self, response: httpx.Response) -> "Copy":
        if response.status_code == httpx.codes.NOT_MODIFIED:
            return self
        etag = response.headers.get("ETag", "")
        if response.headers.get("Content-Type") in BUNDLES:
            version, parts = read_bundle(response.content, self.parts)
            return Copy(etag, version, parts, curves_of(parts, self.curves))
        body = json_of(response)
        documents = {**body["segments"], OVERALL: body}
        records = {name: Curve.from_dict(curve).to_record() for name, curve in documents.items()}
        return Copy(etag, body["version"], {}, CurveSet(records))

    def predict(self, scores: ArrayLike, segments: Any, fields: Any) -> Floats:
        if fields is None and (segments is None or isinstance(segments, str)):
            # As with a `Curve`, these scores may have any shape, and NaN gives NaN.
            values = as_scores(scores)
            named = Categories((segments,), np.zeros(values.size, np.int64)) if segments else None
            return self.curves.predict(values.ravel(), named).reshape(values.shape)
        if is_single(scores):
            return self.predict([scores], segments, fields).reshape(())  # type: ignore[arg-type]
        values = score_column(scores, "real")
        return self.curves.predict(values, *self.curves.columns(values.size, segments, fields))

    def interval(
        self, scores: ArrayLike, segments: Any, fields: Any, level: float
    ) -> tuple[Floats, Floats]:
        if not self.parts:
            raise IsocalError("the service is too old to give intervals; upgrade it")
        values = score_column([scores] if is_single(scores) else scores, "real")
        columns = self.curves.columns(values.size, segments, fields)
        lower, upper = self.curves.interval(values, *columns, check_level(level))
        return (lower.reshape(()), upper.reshape(())) if is_single(scores) else (lower, upper)
