"""A model's stored size and refit time, from 1 million to 10 million observations."""

import statistics

from benchmarks.harness import print_table
from isocal.store.keys import model_key
from loadtests.traffic import isocal, observations_body, observe
from tests.servers import Service


def measure(service: Service, model: str, first_seed: int) -> list[str]:
    """Time 50 refits, each after a batch of 1,000."""
    seconds = []
    for seed in range(first_seed, first_seed + 50):
        before = refit_seconds(service)
        observe(service, model, observations_body(1000, seed))
        seconds.append(refit_seconds(service) - before)
    redis = service.redis()
    total = sum(redis.memory_usage(key, samples=0) for key in redis.keys(model_key(model, "*")))
    return [
        f"{service.http.get(f'/v1/models/{model}').json()['observations']:,}",
        f"{int(redis.hget(model_key(model, 'meta'), 'state_bytes')) / 1024:.0f}",
        f"{total / 1024:.0f}",
        f"{1000 * statistics.median(seconds):.1f}",
    ]


def refit_seconds(service: Service) -> float:
    lines = service.http.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if "refit_seconds_sum" in line)


def run() -> None:
    rows = []
    with isocal() as service:
        for method in ("auto", "isotonic", "trend", "smooth"):
            service.http.put(f"/v1/models/{method}", json={"method": method}).raise_for_status()
            for seed in range(1, 199):
                observe(service, method, observations_body(50_000, seed))
                if seed in (19, 198):
                    rows.append([method, *measure(service, method, 1000 * seed)])
    print_table(
        "Default binning. A refit is timed from lease to publication",
        ["Method", "Observations", "State, KiB", "With kept versions, KiB", "Refit, ms"],
        rows,
    )


if __name__ == "__main__":
    run()
