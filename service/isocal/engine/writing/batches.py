"""Binning observations into a batch that the store can take."""

import time

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.sums.summary import summarize
from isocal.errors import RefusedError
from isocal.store.deltas import Batch
from isocal.store.encoding import encode
from isocal.store.receipts import Receipt


def make_batch(
    config: ModelConfig, observations: Observations, key: bytes | None, max_segments: int
) -> Batch:
    observations.check(config)
    if observations.segments and len(observations.segments.names) > max_segments:
        raise RefusedError(
            f"segments: a model has at most {max_segments}; send ids that are this many as fields, "
            "or raise --max-segments",
            "too_many_segments",
        )
    delta = summarize(config, observations, time.time())
    return Batch(
        delta=encode(delta.to_record()) if len(observations) else b"",
        count=observations.count,
        exact_cells=delta.cell_count if config.binning == "exact" else 0,
        segments=list(delta.segment_names),
        receipt=None if key is None else Receipt.of(key, observations.fingerprint()),
    )
