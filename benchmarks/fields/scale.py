"""Time and memory as a model holds more values, and after far more have come and gone."""

import time

import numpy as np
import psutil

from benchmarks.fields.streams import zipf
from benchmarks.harness import print_table
from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.model import Model
from isocal.calibration.sums.summary import summarize

CONFIG = ModelConfig()


def delta(random, ids):
    scores = random.beta(1, 40, ids.size)
    fields = {"id": ids, "campaign": zipf(random, 300, ids.size), "device": ids % 3}
    batch = Observations.from_columns(scores, random.random(ids.size) < scores, fields=fields)
    return summarize(CONFIG, batch, time.time()).to_record()


def size(changes):
    return sum(array.nbytes for record in changes.values() if record for array in record.values())


def run() -> None:
    random, rows, seen = np.random.default_rng(1000), [], 0
    Model(CONFIG, {}).learn(CONFIG, [delta(random, np.arange(100))])
    before = psutil.Process().memory_info().rss
    model, states, curves = Model(CONFIG, {}), {}, {}
    for total in (20_000, 200_000, 1_000_000):
        for start in range(seen, total, 20_000):
            update = model.learn(CONFIG, [delta(random, np.arange(start, start + 20_000))])
            states, curves = states | update.states, curves | update.curves
        seen, seconds, written = total, [], []
        for _ in range(60):
            batch = delta(random, total - 1 - zipf(random, min(total, 200_000), 1000))
            start = time.perf_counter()
            update = model.learn(CONFIG, [batch])
            seconds.append(time.perf_counter() - start)
            written.append(size(update.curves))
            states, curves = states | update.states, curves | update.curves
        memory = psutil.Process().memory_info().rss - before
        rows.append(
            [
                f"{total:,}",
                f"{sum(update.status['field_values'].values()):,}",
                *(f"{1e3 * own(seconds):.0f}" for own in (np.median, np.max)),
                f"{np.mean(written) / 1e3:.0f}",
                *(f"{own / 1e6:.1f}" for own in (size(states), size(curves))),
                f"{memory / 1e6:.0f}",
            ]
        )
    header = ["Ids seen", "Values held", "Refit, ms", "Slowest of 60, ms", "A replica loads, kB"]
    header += ["State, MB", "Curves, MB", "Process growth, MB"]
    print_table("Refits of 1,000 rows with 3 fields.", header, rows)
