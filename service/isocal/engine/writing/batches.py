"""Binning observations into a batch that the store can take."""

import hashlib
import time

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.sums.delta import summarize
from isocal.store.deltas import Batch
from isocal.store.encoding import encode


def make_batch(
    config: ModelConfig, observations: Observations, key: bytes | None, skipped: int = 0
) -> Batch:
    observations.check(config)
    delta = summarize(config, observations, time.time())
    return Batch(
        delta=encode(delta.to_record()) if len(observations) else b"",
        count=observations.count,
        skipped=skipped,
        exact_cells=delta.cell_count if config.binning == "exact" else 0,
        segments=list(delta.segment_names),
        # Hashed, so that every key takes the same room whatever bytes it has.
        key=None if key is None else hashlib.blake2b(key, digest_size=16).hexdigest(),
        fingerprint="" if key is None else observations.fingerprint().hex(),
    )
