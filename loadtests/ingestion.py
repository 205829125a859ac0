"""Rows taken in a second, as JSON and as binary columns, beside a route that only parses."""

import statistics
import time
from functools import partial

from benchmarks.harness import print_table
from isocal.calibration.inputs.observations import Observations
from isocal.formats.binary import BINARY_COLUMNS, write_columns
from loadtests import wrk
from loadtests.peers import peer
from loadtests.traffic import ad_log, as_json, isocal, observations_body, observe

ROUNDS, SECONDS, CONNECTIONS = 7, 1, 32
BATCH_ROWS = (1000, 10_000)
PARSING, JSON, BINARY = "FastAPI, only parsing JSON", "isocal, JSON", "isocal, binary columns"


def run() -> None:
    table = []
    post = partial(wrk.post, seconds=SECONDS, connections=CONNECTIONS)
    with isocal() as service, peer("baseline") as baseline:
        observe(service, "ctr", observations_body(100_000))
        ours = f"{service.url}/v1/models/ctr/observations"
        for rows in BATCH_ROWS:
            logs = [ad_log(rows, seed) for seed in range(1, 1 + 200_000 // rows)]
            texts = [as_json(log) for log in logs]
            columns = [write_columns(Observations.from_columns(**log)) for log in logs]
            contenders = {
                PARSING: partial(post, f"{baseline}/observations", *texts),
                JSON: partial(post, ours, *texts),
                BINARY: partial(post, ours, *columns, content_type=BINARY_COLUMNS),
            }
            runs: dict[str, list[wrk.Measured]] = {name: [] for name in contenders}
            learned: dict[str, list[float]] = {name: [] for name in contenders}
            for _ in range(ROUNDS):
                for name, measure in contenders.items():
                    runs[name].append(measure())
                    # Nothing may be left to fold while the next is being timed.
                    start = time.perf_counter()
                    observe(service, "ctr", observations_body(0))
                    share = SECONDS / (SECONDS + time.perf_counter() - start)
                    learned[name].append(rows * runs[name][-1].rate * share)
            rates = {name: [run.rate for run in each] for name, each in runs.items()}
            for name, each in runs.items():
                middle = wrk.middle(each)
                ratios = [wrk.ratio(rates[name], rates[other]) for other in (PARSING, JSON)]
                taken = [f"{rows * middle.rate:,.0f}", f"{middle.p99:.1f}", *ratios]
                served = "" if name == PARSING else f"{statistics.median(learned[name]):,.0f}"
                table.append([f"{rows:,}", name, *taken, served])
    print_table(
        f"Ingestion: one worker, {CONNECTIONS} connections, median of {ROUNDS} runs",
        [
            *("Rows a batch", "Server", "Rows/s", "p99 ms"),
            *("÷ only parsing", "÷ isocal's JSON", "Rows learned/s"),
        ],
        table,
    )
