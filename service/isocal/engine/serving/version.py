"""A version of a model, in memory and ready to predict."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.curve import Curve
from isocal.calibration.curve_set import CurveSet, initial_curve
from isocal.calibration.inputs.observations import Categories
from isocal.calibration.record import Record
from isocal.errors import ConflictError, DamagedRecordError
from isocal.store.curves import Snapshot
from isocal.store.encoding import decode
from isocal.store.keys import OVERALL

# What a record costs beyond its bytes: Python objects, and the curve that is derived from it.
_BYTES_PER_RECORD = 8192


@dataclass(frozen=True, slots=True)
class Version:
    number: int
    token: str
    curves: CurveSet | None = None
    initial: Curve | None = None  # Serves until there are curves.
    records: dict[str, Record] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot, held: "Version | None" = None) -> "Version":
        base = held if held is not None and snapshot.incremental else cls(0, "")
        if base.curves is not None and base.token == snapshot.token:
            return base
        changed = {segment: blob for segment, blob in snapshot.curves.items() if blob}
        records = base.records | {segment: decode(blob) for segment, blob in changed.items()}
        sizes = base.sizes | {s: len(blob) + _BYTES_PER_RECORD for s, blob in changed.items()}
        for removed in (snapshot.curves.keys() - changed.keys()) & records.keys():
            del records[removed], sizes[removed]
        if OVERALL not in records:
            initial = initial_curve(snapshot.meta.config)
            return cls(snapshot.version, snapshot.token, None, initial, records, sizes)
        try:
            curves = CurveSet(records, base.curves)
        except (ValueError, KeyError) as error:
            raise DamagedRecordError(f"a stored curve is corrupt: {error}") from None
        return cls(snapshot.version, snapshot.token, curves, None, records, sizes)

    @property
    def size(self) -> int:
        return _BYTES_PER_RECORD + sum(self.sizes.values())

    @property
    def segment_names(self) -> list[str]:
        return [] if self.curves is None else sorted(self.curves.segment_names)

    def predict(
        self, scores: NDArray[np.float64], segments: Categories | None
    ) -> NDArray[np.float64]:
        if self.curves is None:
            return self.curve()(scores)
        return self.curves.predict(scores, segments)

    def curve(self, segment: str | None = None) -> Curve:
        if self.curves is not None:
            return self.curves.curve(segment)
        if self.initial is None:
            raise ConflictError(
                "the model has no data yet, and its scores have no probability of their own; "
                "post observations first"
            )
        return self.initial
