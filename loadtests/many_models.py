"""How memory and time grow with the number of models."""

import time

import psutil

from benchmarks.harness import print_table
from loadtests import wrk
from loadtests.traffic import isocal, observations_body, observe, predict_body
from tests.servers import eventually

CACHE_MIB = 16


def measure(count: int) -> list[str]:
    batch, one_score = observations_body(1000), predict_body(1)
    with isocal(curve_cache_bytes=CACHE_MIB * 2**20) as service:
        worker = psutil.Process(service.process.pid)
        before = worker.memory_info().rss
        start = time.perf_counter()
        for number in range(count):
            observe(service, f"m{number}", batch, wait=False)
        eventually(lambda: not service.redis().keys("isocal:*:due"), seconds=600)
        fitting = time.perf_counter() - start

        start = time.perf_counter()
        for number in range(count):
            service.http.post(f"/v1/models/m{number}/predict", content=one_score).raise_for_status()
        predicting = time.perf_counter() - start

        hot = wrk.post(f"{service.url}/v1/models/m0/predict", one_score, seconds=3, connections=32)
        return [
            f"{count:,}",
            f"{1000 * fitting / count:.1f}",
            f"{1000 * predicting / count:.2f}",
            f"{service.redis().info('memory')['used_memory'] / count / 1024:.0f}",
            f"{(worker.memory_info().rss - before) / 2**20:.0f}",
            f"{hot.rate:,.0f}",
        ]


def run() -> None:
    print_table(
        f"Many models, each with one batch of 1,000 rows; the curve cache is {CACHE_MIB} MiB",
        [
            "Models",
            "Create and fit, ms each",
            "Predict on each in turn, ms",
            "Redis KiB each",
            "Worker's growth, MiB",
            "Requests/s on one",
        ],
        map(measure, (300, 3000)),
    )
