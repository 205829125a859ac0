"""What learning costs a real service, with no fields, and with five fields and late clicks."""

import argparse
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
from scipy.special import expit

from benchmarks.harness import print_table
from loadtests.traffic import as_json, isocal, observations_body

MODEL = "/v1/models/ctr"
BATCH_ROWS, WARM_UP_BATCHES = 1000, 100
START, ROWS_A_SECOND = 1_735_689_600, 100
SIZES = {"advertiser": 40, "campaign": 400, "site": 2000, "device": 4, "hour": 24}
MEDIAN_DELAY, LABEL_WINDOW = 240, 3600


def impressions(random, rows):
    """Return times, scores and true log-odds, at a click rate of about 3%."""
    log_odds = random.normal(-4.1, 1, rows)
    return START + np.arange(rows) / ROWS_A_SECOND, expit(log_odds), log_odds + 0.1


def prompt_batches(count):
    random = np.random.default_rng(0)
    times, scores, truth = impressions(random, count * BATCH_ROWS)
    labels = (random.random(times.size) < expit(truth)).astype(int)
    for rows in np.split(np.arange(times.size), count):
        yield {"scores": scores[rows], "labels": labels[rows], "timestamps": times[rows]}


def late_batches(count):
    """One stream of impressions and clicks, in the order in which they happened."""
    random = np.random.default_rng(0)
    times, scores, truth = impressions(random, count * BATCH_ROWS)
    codes = {}
    for name, size in SIZES.items():
        shares = 1 / np.arange(1, size + 1)
        codes[name] = random.choice(size, times.size, p=shares / shares.sum())
        effects = random.normal(0, 0.2, size)[codes[name]]
        truth = truth + effects - effects.mean()
    clicked = np.flatnonzero(random.random(times.size) < expit(truth))
    delays = random.lognormal(np.log(MEDIAN_DELAY), 1, clicked.size).clip(max=LABEL_WINDOW)
    source = np.concatenate([np.arange(times.size), clicked])
    order = np.argsort(np.concatenate([times, times[clicked] + delays]), kind="stable")
    for events in np.split(order[: times.size], count):
        rows, clicks = source[events], (events >= times.size).astype(int)
        yield {
            "scores": scores[rows],
            "impressions": 1 - clicks,
            "clicks": clicks,
            "timestamps": times[rows],
            "fields": {
                name: [f"{name}-{code}" for code in own[rows].tolist()]
                for name, own in codes.items()
            },
        }


def cpu_seconds(service):
    """Of the whole process tree. A child that has ended counts in its parent's times."""
    total = 0
    for process in [psutil.Process(service.process.pid), *service.children()]:
        with suppress(psutil.NoSuchProcess):
            own = process.cpu_times()
            total += own.user + own.system + own.children_user + own.children_system
    return total


def post(service, body, *, wait):
    """Send a batch, and again after the pause that a full backlog asks for."""
    send = partial(service.http.post, f"{MODEL}/observations", params={"wait": wait}, content=body)
    while (response := send()).status_code == 429:
        time.sleep(float(response.headers["Retry-After"]))
    response.raise_for_status()


def measure(batches, config, *, wait):
    """Return rows for each CPU second, and bytes sent to Redis for each row."""
    bodies = [as_json(batch) for batch in batches]
    with isocal() as service, service.redis() as store:
        service.http.put(MODEL, content=as_json(config)).raise_for_status()
        readings = []
        for part in (bodies[:WARM_UP_BATCHES], bodies[WARM_UP_BATCHES:]):
            for body in part:
                post(service, body, wait=wait)
            post(service, observations_body(0), wait=True)  # It answers once all is folded.
            readings.append([cpu_seconds(service), store.info("stats")["total_net_input_bytes"]])
    seconds, written = np.subtract(readings[1], readings[0])
    rows = BATCH_ROWS * (len(bodies) - WARM_UP_BATCHES)
    return rows / seconds, written / rows


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning")
    parser.add_argument("--rows", type=int, default=600_000, help="to measure, in each stream")
    parser.add_argument("--wait", action="store_true", help="give each batch a refit of its own")
    arguments = parser.parse_args()
    count = WARM_UP_BATCHES + max(arguments.rows // BATCH_ROWS, 1)
    plain = measure(prompt_batches(count), {}, wait=arguments.wait)
    sliced = measure(late_batches(count), {"label_window": LABEL_WINDOW}, wait=arguments.wait)
    streams = {"No fields, prompt labels": plain, "Five fields, late clicks": sliced}
    print_table(
        f"Learning from JSON batches of {BATCH_ROWS:,} rows. CPU time includes Redis's.",
        ["Stream", "Rows a CPU second", "Over no fields", "Bytes to Redis a row"],
        [
            [name, f"{rate:,.0f}", f"{rate / plain[0]:.2f}", f"{written:.0f}"]
            for name, (rate, written) in streams.items()
        ],
    )


if __name__ == "__main__":
    main()
