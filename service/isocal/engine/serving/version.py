"""A version of a model, in memory and ready to predict."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

from isocal.calibration.curve_set import CurveSet, initial_curve
from isocal.calibration.record import OVERALL, Kind
from isocal.errors import ConflictError
from isocal.store.curves import Snapshot
from isocal.store.encoding import encode
from isocal.store.parts import Part, curves_of

# What these cost in memory, beyond their stored bytes.
_BYTES_PER_PART = 8192
_BYTES_PER_VALUE = 220
# A thread costs more than a load that is smaller than these, which takes about a millisecond.
_INLINE_BYTES = 2**18
_INLINE_VALUES = 20_000


@dataclass(frozen=True, slots=True)
class Version:
    """Before a model has data, its one part is the initial curve, if it has such a curve."""

    number: int
    token: str
    parts: Mapping[str, Part] = field(default_factory=dict)
    _curves: CurveSet | None = None

    @classmethod
    async def load(cls, snapshot: Snapshot, held: "Version | None" = None) -> "Version":
        """Reuse what has not changed since `held`. A large load leaves the event loop free."""
        base = held if held is not None and snapshot.incremental else cls(0, "")
        is_large = sum(map(len, snapshot.curves.values())) > _INLINE_BYTES
        if snapshot.curves and (is_large or base._value_count > _INLINE_VALUES):
            return await asyncio.to_thread(base._followed_by, snapshot)
        return base._followed_by(snapshot)

    def _followed_by(self, snapshot: Snapshot) -> "Version":
        parts = {
            name: part
            for name, part in self.parts.items()
            if name not in snapshot.curves and not part.is_stand_in
        }
        if OVERALL in parts and self.token == snapshot.token:
            return self
        parts |= {name: Part(blob) for name, blob in snapshot.curves.items() if blob}
        if OVERALL not in parts and (initial := initial_curve(snapshot.meta.config)):
            parts[OVERALL] = Part(encode(Kind.CURVE.tag | initial.to_record()), is_stand_in=True)
        curves = curves_of(parts, self._curves) if OVERALL in parts else None
        return Version(snapshot.version, snapshot.token, parts, curves)

    @property
    def curves(self) -> CurveSet:
        if self._curves is None:
            raise ConflictError(
                "the model has no data yet, and its scores have no probability of their own; "
                "post observations first"
            )
        return self._curves

    @property
    def field_names(self) -> list[str]:
        return sorted(self._curves.fields) if self._curves else []

    @property
    def size(self) -> int:
        stored = sum(len(part.blob) + _BYTES_PER_PART for part in self.parts.values())
        return _BYTES_PER_PART + stored + _BYTES_PER_VALUE * self._value_count

    @property
    def _value_count(self) -> int:
        return self._curves.value_count if self._curves else 0
