"""What Redis spends on a model: on its state, versions and checkpoints, and on receipts."""

import itertools
import uuid
from collections.abc import Callable

import numpy as np

from benchmarks.harness import print_table
from isocal import Client
from isocal.store.keys import model_key
from loadtests.traffic import API_KEY, isocal
from tests.servers import Service

BATCHES = 2000
CHECKPOINTS = 32  # As many as a model has by itself after a week of learning.


def stored_bytes(service: Service, model: str, keys: str = "*") -> int:
    redis = service.redis()
    return sum(redis.memory_usage(key, samples=0) for key in redis.keys(model_key(model, keys)))


def receipts(service: Service, client: Client, model: str, key: Callable[[], str | None]) -> int:
    for _ in range(BATCHES):
        client.observe(model, [0.1], [0], idempotency_key=key())
    return stored_bytes(service, model, "receipt*")


def model_sizes(service: Service, client: Client, method: str, segments: int) -> list[str]:
    model, rng = f"{method}-{segments}", np.random.default_rng(0)
    minutes = itertools.count()

    def learn() -> None:
        scores = 1 / (1 + np.exp(-rng.normal(-4, 1, 20_000)))
        client.observe(
            model,
            scores,
            rng.random(scores.size) < 0.8 * scores,
            segments=rng.integers(segments, size=scores.size).astype(str) if segments else None,
            timestamps=1.7e9 + 60 * next(minutes),
            wait=True,
        )

    client.configure(model, method=method)
    for _ in range(20):
        learn()
    young = stored_bytes(service, model)
    for _ in range(CHECKPOINTS):
        client.checkpoint(model)
        learn()
    return [
        method,
        str(segments),
        *(f"{size / 1024:,.0f}" for size in (young, stored_bytes(service, model))),
    ]


def run() -> None:
    with isocal() as service, Client(service.url, api_key=API_KEY) as client:
        print_table(
            "A model in Redis, in KiB, with every segment in every batch",
            [
                "Method",
                "Segments",
                "With 16 versions and its first checkpoint",
                f"With {CHECKPOINTS} more checkpoints",
            ],
            [
                model_sizes(service, client, method, segments)
                for method, segments in (("auto", 0), ("isotonic", 0), ("auto", 100))
            ],
        )
        keyed = receipts(service, client, "keys", lambda: uuid.uuid4().hex)
        sent = receipts(service, client, "sender", lambda: None)
        print_table(
            f"Receipts for {BATCHES:,} batches",
            ["Identified by", "Bytes", "Bytes a batch"],
            [
                [name, f"{size:,}", f"{size / BATCHES:.1f}"]
                for name, size in (("A key each", keyed), ("One sender", sent))
            ],
        )


if __name__ == "__main__":
    run()
