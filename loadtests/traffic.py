"""Simulated ad traffic, and a service that has learned from some."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson

from tests.servers import Service

API_KEY = "load-test"
SEGMENT = "segment"


def ad_log(rows: int, seed: int = 0) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    scores = 1 / (1 + np.exp(-rng.normal(-4.5, 1.1, rows)))
    return {"scores": scores, "labels": (rng.random(rows) < 1.3 * scores).astype(np.int64)}


def sliced_log(rows: int, seed: int, sizes: Mapping[str, int]) -> dict[str, Any]:
    """Rates differ by Zipf-sized values. `sizes` counts them, by field or segment."""
    rng, truth = np.random.default_rng(seed), np.random.default_rng(0)
    scores = ad_log(rows, seed)["scores"]
    rates, columns = 1.3 * scores, {}
    for name, size in sizes.items():
        shares = 1 / np.arange(1, size + 1)
        codes = rng.choice(size, rows, p=shares / shares.sum())
        rates = rates * np.exp(truth.normal(0, 0.3, size))[codes]
        columns[name] = [f"{name}-{code}" for code in codes.tolist()]
    log = {"scores": scores, "labels": (rng.random(rows) < rates).astype(np.int64)}
    if SEGMENT in columns:
        log["segments"] = columns.pop(SEGMENT)
    return log | ({"fields": columns} if columns else {})


def as_json(columns: Mapping[str, Any]) -> bytes:
    return orjson.dumps(columns, option=orjson.OPT_SERIALIZE_NUMPY)


def observations_body(rows: int, seed: int = 0) -> bytes:
    return as_json(ad_log(rows, seed))


def predict_body(rows: int) -> bytes:
    return orjson.dumps({"scores": ad_log(rows)["scores"].tolist()})


@contextmanager
def isocal(**settings: object) -> Iterator[Service]:
    """A service with one worker, an API key, metrics and, by default, its durable store."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder, api_keys=API_KEY, **settings) as it,
    ):
        it.http.headers.update(
            {"Authorization": f"Bearer {API_KEY}", "Content-Type": "application/json"}
        )
        yield it


def observe(service: Service, model: str, body: bytes, *, wait: bool = True) -> None:
    path = f"/v1/models/{model}/observations" + ("?wait=true" if wait else "")
    service.http.post(path, content=body).raise_for_status()
