"""Keeping segments' curves in the order that the config asks for."""

from collections.abc import Mapping, Sequence

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.fields.segments import Evidence, Reference
from isocal.calibration.record import Record
from isocal_solvers import isotone


def ordered_curves(
    reference: Reference, records: Mapping[str, Record], pairs: Sequence[tuple[str, str]]
) -> dict[str, Curve]:
    """Move the curves as little as puts each pair in order, the thinner segment the more.

    All have the same knots, so order at the knots is order at every score. Each knot gets the same
    projection, and a projection keeps order, so each curve stays monotone.
    """
    index = {name: row for row, name in enumerate(records)}
    edges = np.array([[index[lower], index[upper]] for lower, upper in pairs])
    segments = [Evidence.from_record(record, reference.elapsed) for record in records.values()]
    values = np.array([reference.knot_values(segment) for segment in segments])
    weights = np.array([segment.weights.sum() for segment in segments])
    weights = np.maximum(weights / max(weights.max(), 1e-300), 1e-9)

    crossed = np.flatnonzero((values[edges[:, 0]] > values[edges[:, 1]]).any(axis=0))
    if crossed.size:
        copies = (edges + len(index) * np.arange(crossed.size)[:, None, None]).reshape(-1, 2)
        result = isotone(
            values[:, crossed].T.ravel(), copies, weights=np.tile(weights, crossed.size)
        )
        values[:, crossed] = result.fitted.reshape(crossed.size, -1).T
    against_rounding = np.maximum if reference.increasing else np.minimum
    values = against_rounding.accumulate(values, axis=1)
    return {name: reference.curve_through(row) for name, row in zip(index, values, strict=True)}
