"""Plain predictions a second, beside the baseline and the ceiling."""

from benchmarks.harness import print_table
from loadtests import wrk
from loadtests.peers import peer
from loadtests.traffic import isocal, observations_body, observe, predict_body

ROUNDS, SECONDS, CONNECTIONS = 9, 1, 32


def run() -> None:
    rows = []
    with isocal() as service, peer("baseline") as baseline, peer("bare") as bare:
        observe(service, "ctr", observations_body(100_000))
        urls = {"FastAPI": baseline, "bare ASGI": bare, "isocal": f"{service.url}/v1/models/ctr"}
        for work, body in [("1 score", predict_body(1)), ("100 scores", predict_body(100))]:
            runs: dict[str, list[wrk.Measured]] = {server: [] for server in urls}
            for _ in range(ROUNDS):
                for server, url in urls.items():
                    measured = wrk.post(
                        f"{url}/predict", body, seconds=SECONDS, connections=CONNECTIONS
                    )
                    runs[server].append(measured)
            rates = {server: [run.rate for run in each] for server, each in runs.items()}
            for server, each in runs.items():
                ratios = [wrk.ratio(rates[server], rates[p]) for p in ("FastAPI", "bare ASGI")]
                rows.append([work, server, *wrk.middle(each).cells, *ratios])
    print_table(
        f"Throughput: one worker, {CONNECTIONS} connections, median of {ROUNDS} runs",
        ["Work", "Server", "Requests/s", "p50 ms", "p99 ms", "÷ FastAPI", "÷ bare"],
        rows,
    )
