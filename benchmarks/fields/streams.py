"""Logs with fields: simulated ones whose true rates are known, and real ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.harness import data_file

BATCHES = 20
SIZES = {"advertiser": 40, "campaign": 400, "site": 2000, "device": 4, "hour": 24}


@dataclass(frozen=True)
class Stream:
    scores: np.ndarray
    labels: np.ndarray
    fields: pd.DataFrame
    rates: np.ndarray | None = None
    timestamps: np.ndarray | None = None

    def batches(self):
        return np.array_split(np.arange(self.scores.size), BATCHES)

    def columns(self, rows):
        times = {} if self.timestamps is None else {"timestamps": self.timestamps[rows]}
        return {"fields": self.fields.iloc[rows], **times}


def zipf(random, count, rows):
    sizes = 1 / np.arange(1, count + 1)
    return random.choice(count, rows, p=sizes / sizes.sum())


def simulate(
    seed, *, level=0.0, tilt=0.0, jump=0.0, outliers=0, uneven=False, rows=300_000, centre=-3.6
):
    """Values have Zipf's sizes, and an advertiser owns its campaigns. `hour` means nothing.

    `level`, `tilt` and `jump` are spreads in log-odds. A tenth of the advertisers, campaigns and
    sites jump, each at a time of its own. `outliers` campaigns and as many sites are 25 times off.
    Fields have like spreads and normal effects, which suit ridge regression, unless `uneven`.
    """
    random = np.random.default_rng(seed)
    codes = {name: zipf(random, count, rows) for name, count in SIZES.items()}
    codes["advertiser"] = zipf(random, SIZES["advertiser"], SIZES["campaign"])[codes["campaign"]]
    x, time = random.normal(centre, 1.0, rows), np.arange(rows) / rows
    truth = centre + 0.85 * (x - centre)
    strengths = (1.0, 0.6, 0.2, 0.5) if uneven else (1.0, 0.8, 0.8, 0.5)
    for name, strength in zip(SIZES, strengths, strict=False):
        count, own = SIZES[name], codes[name]
        levels, tilts, jumps = strength * random.normal(0, [[level], [tilt], [jump]], (3, count))
        if uneven:
            levels *= np.sqrt(2 / random.chisquare(4, count))  # Student's t, of the same variance.
        jumps *= (random.random(count) < 0.1) * (name != "device")
        truth += (
            levels[own]
            + tilts[own] * (x - centre)
            + jumps[own] * (time > random.random(count)[own])
        )
        if name in ("campaign", "site"):
            truth += np.log(25) * np.isin(
                own, random.choice(np.arange(5, 60), outliers, replace=False)
            )
    rates = expit(truth)
    fields = pd.DataFrame({name: own.astype(str) for name, own in codes.items()})
    return Stream(expit(x), 1.0 * (random.random(rows) < rates), fields, rates)


SIMULATED = {
    "Levels differ": {"level": 0.4},
    "Levels differ, unevenly by field and value": {"level": 0.4, "uneven": True},
    "Tilts differ": {"level": 0.1, "tilt": 0.2},
    "Values jump": {"level": 0.25, "jump": 1.0},
    "Sparse, with a few values 25 times off": {"outliers": 3, "rows": 200_000, "centre": -7.3},
    "Fields mean nothing": {},
}


def real(name):
    if (path := data_file(f"{name}.csv.gz")) is None:
        return None
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    scores, labels = (table.pop(column).to_numpy(float) for column in ("score", "label"))
    times = None
    if "timestamp" in table:
        times = (
            pd.to_datetime(table.pop("timestamp")) - pd.Timestamp(0, tz="UTC")
        ).dt.total_seconds()
    return Stream(scores, labels, table, timestamps=None if times is None else times.to_numpy())
