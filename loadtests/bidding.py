"""Predictions as a bidder asks for them: by segment or by fields, while the model learns."""

import itertools
import statistics
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import psutil

from benchmarks.harness import print_table
from loadtests import wrk
from loadtests.traffic import SEGMENT, as_json, isocal, observations_body, observe, sliced_log
from tests.servers import Service

ROUNDS, SECONDS, CONNECTIONS = 5, 3, 32
SCORES, BATCH_ROWS, ROWS_A_SECOND = 20, 1000, 10_000
MODELS: dict[str, Mapping[str, int]] = {
    "plain": {},
    "segments": {SEGMENT: 1000},
    "fields": {"campaign": 1000, "site": 5000, "advertiser": 100, "country": 30, "device": 4},
}
WORK = {
    "Plain": ("plain", False),
    "1,000 segments": ("segments", False),
    "1,000 segments, learning": ("segments", True),
    "5 fields": ("fields", False),
    "5 fields, learning": ("fields", True),
}


class Run(NamedTuple):
    measured: wrk.Measured
    microseconds: float  # Of the HTTP worker's CPU time, for each prediction request.
    rows: float  # Learned a second, counting any wait for the last of them to be served.
    versions: float


class Traffic:
    """One model's requests and batches, made in advance."""

    def __init__(self, service: Service, model: str) -> None:
        self._service, self._model, self._path = service, model, f"/v1/models/{model}"
        sizes, seeds = MODELS[model], itertools.count(1)
        for _ in range(10):
            observe(service, model, as_json(sliced_log(30_000, next(seeds), sizes)))
        logs = (sliced_log(SCORES, next(seeds), sizes) for _ in range(500))
        self._requests = [as_json({k: v for k, v in log.items() if k != "labels"}) for log in logs]
        count = ROUNDS * SECONDS * ROWS_A_SECOND // BATCH_ROWS
        batches = [as_json(sliced_log(BATCH_ROWS, next(seeds), sizes)) for _ in range(count)]
        self._batches: Iterator[bytes] = itertools.cycle(batches)

    def run(self, *, learning: bool) -> Run:
        service, stopped = self._service, threading.Event()
        worker, version = psutil.Process(service.process.pid), self._version()
        with ThreadPoolExecutor() as background:
            rows = background.submit(self._teach, stopped) if learning else None
            before = sum(worker.cpu_times()[:2])
            try:
                url = f"{service.url}{self._path}/predict"
                measured = wrk.post(url, *self._requests, seconds=SECONDS, connections=CONNECTIONS)
            finally:
                stopped.set()
            microseconds = 1e6 * (sum(worker.cpu_times()[:2]) - before) / (measured.rate * SECONDS)
        versions = (self._version() - version) / SECONDS
        return Run(measured, microseconds, rows.result() if rows else 0, versions)

    def _teach(self, stopped: threading.Event) -> float:
        start, rows = time.perf_counter(), 0
        while not stopped.wait(start + rows / ROWS_A_SECOND - time.perf_counter()):
            observe(self._service, self._model, next(self._batches), wait=False)
            rows += BATCH_ROWS
        observe(self._service, self._model, observations_body(0))
        return rows / max(time.perf_counter() - start, rows / ROWS_A_SECOND)

    def _version(self) -> int:
        status = self._service.http.get(self._path).json()
        if status["error"] or status["health"]["state"] != "ok":
            raise RuntimeError(f"{self._model} is not learning: {status}")
        return status["version"]


def cells(runs: Sequence[Run], plain: Sequence[Run]) -> list[str]:
    ours, theirs = ([run.measured for run in each] for each in (runs, plain))
    return [
        *wrk.middle(ours).cells,
        wrk.ratio((run.rate for run in ours), (run.rate for run in theirs)),
        wrk.ratio((run.p99 for run in ours), (run.p99 for run in theirs)),
        *(
            f"{statistics.median(getattr(run, figure) for run in runs):,.0f}"
            for figure in ("microseconds", "rows", "versions")
        ),
    ]


def run() -> None:
    runs: dict[str, list[Run]] = {work: [] for work in WORK}
    with isocal() as service:
        traffic = {model: Traffic(service, model) for model in MODELS}
        for _ in range(ROUNDS):
            for work, (model, learning) in WORK.items():
                runs[work].append(traffic[model].run(learning=learning))
    print_table(
        f"Bidding: {SCORES} scores a request, {CONNECTIONS} connections, median of {ROUNDS} runs",
        [
            *("Model", "Requests/s", "p50 ms", "p99 ms", "Rate ÷ plain", "p99 ÷ plain"),
            *("Worker's CPU, µs a request", "Rows learned/s", "Versions/s"),
        ],
        [[work, *cells(each, runs["Plain"])] for work, each in runs.items()],
    )
