"""A model's meta hash: its config, counters and status."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict, Json, ValidationError

from isocal.calibration.config import ModelConfig
from isocal.calibration.quality.status import Vitals
from isocal.errors import DamagedRecordError

_FORMATS = (b"1", b"2", b"3")

NO_VITALS: Vitals = {
    "health": {
        "state": "ok",
        "since": None,
        "reason": "No data have been judged yet.",
        "held": 0,
        "held_clicks": 0.0,
        "segments": [],
        "values": [],
    },
    "delay": None,
    "recent": {"raw": None, "calibrated": None, "clicks": 0.0},
    "curve_moved": None,
    "field_values": {},
    "warnings": [],
}


class Solver(BaseModel):
    """What the solver did in the last refit."""

    algorithm: str
    warm_started: bool
    iterations: int
    seconds: float


class LastRefit(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")  # So that it can always be read back.

    published_at: float
    solver: Solver
    predicted_over_observed: float | None
    vitals: Vitals | None = None  # Format 1 has none.


class Meta(BaseModel):
    """Batches are numbered from 1, so `appended` and `folded` are both counts and positions."""

    model_config = ConfigDict(frozen=True)

    incarnation: str  # Differs when a model is deleted and made again.
    config: Json[ModelConfig]
    config_id: str
    fitted_id: str  # The `config_id` of the newest version.
    appended: int
    folded: int
    observations: int
    pending_bytes: int
    pending_cells: int
    cells: int
    segments: int
    version: int
    pinned: int  # 0 for none.
    last_refit: Json[LastRefit] | None = None
    error: str  # Why the last refit failed; empty if it did not.
    failed_through: int  # The last batch that the failure holds up; 0 if a smaller refit is due.

    # Format 1 has none of these.
    appended_at: int = 0  # Unix microseconds, by Redis's clock.
    folded_at: int = 0  # When the last batch that is folded arrived.
    folded_observations: int = 0
    allowance: int = 0  # The most deltas for a refit, since one overran; 0 for the usual number.
    checkpoints: int = 0
    checkpoint_bytes: int = 0
    undone: Json[list[tuple[int, int]]] = []  # The first and last of batches that were rewound.
    undo_version: int = 0  # The version that the last rewind replaced.

    @property
    def vitals(self) -> Vitals:
        """What the last refit found to be true of the model."""
        return (self.last_refit.vitals if self.last_refit else None) or NO_VITALS

    def is_undone(self, batch: int) -> bool:
        return any(first <= batch <= last for first, last in self.undone)


def pairs(flat: Sequence[Any]) -> dict[Any, Any]:
    """Redis gives a hash to a script as one flat list."""
    return dict(zip(flat[::2], flat[1::2], strict=True))


def parse_meta(fields: Mapping[bytes, bytes]) -> Meta:
    if fields.get(b"format") not in _FORMATS:
        raise DamagedRecordError(
            "the model is in a format that this release cannot read; upgrade isocal"
        )
    try:
        return Meta.model_validate({key.decode("latin-1"): text for key, text in fields.items()})
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise DamagedRecordError(f"the stored {field} is corrupt or from a newer release") from None
