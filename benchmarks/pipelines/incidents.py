"""Broken data, and real changes, with the guard and without."""

from dataclasses import replace

import numpy as np

from benchmarks.harness import print_table
from benchmarks.pipelines.simulation import Pipeline, Traffic, lognormal, play
from isocal import Calibrator

BEGINS = 60
HEALTHY = Pipeline(minutes=120, batches_a_minute=4)


def during(minutes, spoil, segment=None):
    """Spoil the batches of some minutes, or their rows of one segment."""

    def tamper(batch, minute, random):
        if not BEGINS <= minute < BEGINS + minutes:
            return batch
        is_hit = batch["segments"] == segment if segment else np.ones(batch["scores"].size, bool)
        spoilt = spoil({name: column[is_hit] for name, column in batch.items()}, random)
        return {name: np.append(column[~is_hit], spoilt[name]) for name, column in batch.items()}

    return tamper


def no_clicks(batch, random):
    return batch | {"clicks": 0 * batch["clicks"]}


def only_clicked(batch, random):
    return {name: column[batch["clicks"] > 0] for name, column in batch.items()}


def bots(batch, random):
    clicks = (random.random(batch["scores"].size) < 0.25) * batch["impressions"]
    return batch | {"clicks": np.maximum(batch["clicks"], clicks)}


def late_bots(batch, random):
    chosen = (random.random(batch["scores"].size) < 0.25) & (batch["impressions"] > 0)
    added = {name: column[chosen] for name, column in batch.items()}
    added |= {"impressions": 0 * added["clicks"], "clicks": 0 * added["clicks"] + 1}
    return {name: np.append(column, added[name]) for name, column in batch.items()}


def inverted(batch, random):
    return batch | {"clicks": 1 - batch["clicks"]}


def clicked_at(rate, minutes):
    """The impressions of some minutes are clicked at this rate, with the usual delays."""

    def mislabel(labels, times, random):
        is_hit = (times >= BEGINS) & (times < BEGINS + minutes)
        return np.where(is_hit, random.random(labels.size) < rate, labels)

    return mislabel


LATE = replace(HEALTHY, delay=lognormal(2), together=True)
INCIDENTS = {
    "No clicks for 30 minutes": replace(HEALTHY, tamper=during(30, no_clicks)),
    "Only clicked rows for 10 minutes": replace(HEALTHY, tamper=during(10, only_clicked)),
    "Bots click a quarter of the rows for 5 minutes": replace(HEALTHY, tamper=during(5, bots)),
    "Inverted labels for 3 minutes": replace(HEALTHY, tamper=during(3, inverted)),
    "Bots in one campaign for 10 minutes": replace(
        HEALTHY, segmented=True, tamper=during(10, bots, "c0")
    ),
    "No clicks in one campaign for 30 minutes": replace(
        HEALTHY, segmented=True, tamper=during(30, no_clicks, "c0")
    ),
    "Late clicks: 30 minutes of them are lost": replace(LATE, tamper=during(30, no_clicks)),
    "Late clicks: bots for 5 minutes": replace(LATE, tamper=during(5, late_bots)),
    "Late clicks: bots in one campaign": replace(
        LATE, segmented=True, tamper=during(10, late_bots, "c0")
    ),
    "Late clicks: 30 minutes of impressions get none": replace(LATE, mislabel=clicked_at(0, 30)),
    "Late clicks: bots that wait as people do": replace(LATE, mislabel=clicked_at(0.25, 5)),
}
CHANGES = {
    "Rates double": replace(HEALTHY, shift=lambda m, c: np.log(2) * (m >= BEGINS)),
    "Rates halve": replace(HEALTHY, shift=lambda m, c: -np.log(2) * (m >= BEGINS)),
    "A new scorer is 7 times too high": replace(
        HEALTHY, inflation=lambda minutes: np.log(7) * (minutes >= BEGINS)
    ),
}


class Watched(Calibrator):
    """Notes how many batches after the trouble began it first said so."""

    noticed = None
    batches = 0

    def partial_fit(self, **batch):
        super().partial_fit(**batch)
        self.batches += 1
        if self.noticed is None and self.status()["health"]["state"] != "ok":
            self.noticed = self.batches


def ratios(pipeline, calibrator, seed=1000):
    """Return predicted over true for each minute from the start of the trouble, in campaign c0."""
    rows = slice(1) if pipeline.segmented else slice(None)
    minutes = play(Traffic(pipeline, seed), calibrator)
    return np.array([p[rows].sum() / true[rows].sum() for m, p, true in minutes if m >= BEGINS])


def run() -> None:
    rows = []
    for name, pipeline in INCIDENTS.items():
        guarded = Watched()
        spans = (ratios(pipeline, own) for own in (guarded, Calibrator(guard=False)))
        spans = [f"{own.min():.2f} to {own.max():.2f}" for own in spans]
        seconds = guarded.noticed and (guarded.noticed / pipeline.batches_a_minute - BEGINS) * 60
        rows.append(
            [
                name,
                *spans,
                f"{seconds:.0f} s" if seconds else "never",
                guarded.status()["health"]["state"],
            ]
        )
    header = ["Incident", "With the guard", "Without", "Reported after", "State at the end"]
    print_table("Predicted over true, from the incident on. A batch every 15 s.", header, rows)

    rows = []
    for name, pipeline in CHANGES.items():
        guarded = Watched()
        is_off = np.abs(ratios(pipeline, guarded) - 1) > 0.1
        minutes = np.flatnonzero(is_off).max(initial=-1) + 2
        rows.append([name, minutes, "yes" if guarded.noticed else "no"])
    print_table("Real changes.", ["Change", "Minutes until within 10% for good", "Held"], rows)
