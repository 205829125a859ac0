"""Send a world's rows as its pipeline would. Each live step is predicted before it is learned."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.accuracy.replay import log_loss
from benchmarks.worlds.traffic import traffic
from benchmarks.worlds.world import World, delays_world, random_world
from isocal import Calibrator

HISTORY_BATCHES = 8


class Result(NamedTuple):
    """`rows` are the live ones, each with its `prediction`, whether or not its bid won."""

    world: World
    rows: pd.DataFrame
    steps_not_ok: int
    calibrator: Calibrator

    @property
    def loss_over_raw(self):
        return _loss(self.rows, "prediction") / _loss(self.rows, "score")

    def excess_loss(self, from_step=1):
        rows = self.rows[self.rows.step >= from_step]
        return _loss(rows, "prediction") - _loss(rows, "rate")

    def ratios(self):
        """Predicted over true clicks, by step."""
        sums = self.rows.groupby("step")[["prediction", "rate"]].sum()
        return sums.prediction / sums.rate


def run_seed(seed):
    return replay(random_world(seed))


def late_and_prompt(seed):
    """Replay the same rows with delays that differ by advertiser, and with prompt labels."""
    world = delays_world(seed)
    prompt = replace(world, delay_steps=0, click_times=False, label_window=False)
    return replay(world), replay(prompt)


def replay(world):
    rows, pipeline = traffic(world), _Pipeline(world)
    is_live = rows.step >= world.history_steps
    if world.history_steps:
        log = rows[~is_live]
        pipeline.send_log(log[log.score > log.price] if world.bidding else log)
    predictions, not_ok = [], 0
    for _, own in rows[is_live].groupby("step"):
        bids = pipeline.calibrator.predict(own.score.to_numpy(), **pipeline.slices(own))
        predictions.append(bids)
        pipeline.send_step(own[bids > own.price] if world.bidding else own, own.end.iloc[0])
        not_ok += pipeline.calibrator.status()["health"]["state"] != "ok"
    live = rows[is_live].assign(prediction=np.concatenate(predictions))
    return Result(world, live[live.step > 0], not_ok, pipeline.calibrator)


def _loss(rows, column):
    return log_loss(rows.rate.to_numpy(), rows[column].to_numpy().clip(1e-9, 1 - 1e-9))


class _Pipeline:
    """Prompt labels are sampled by outcome. Late ones are not known in time for that."""

    def __init__(self, world):
        self.world, self.random = world, np.random.default_rng([world.seed, 3])
        window = world.longest_delay if world.label_window else None
        self.calibrator = Calibrator(label_window=window)
        self.in_flight = None

    def slices(self, rows):
        return {
            "segments": rows.segment.to_numpy() if self.world.segments else None,
            "fields": {name: rows[name].to_numpy() for name in self.world.fields} or None,
        }

    def send_log(self, rows):
        """Labels are as they stood at the log's end. The other clicks come with live traffic."""
        has_come = rows.shown_at + rows.delay <= rows.end.max()
        self.in_flight = rows[rows.delay.notna() & ~has_come]
        self._send(self._labelled(rows, has_come), HISTORY_BATCHES, self.world.history_order)

    def send_step(self, rows, end):
        world = self.world
        if not world.delay_steps:
            self._send(self._labelled(rows, rows.delay.notna()), world.batches, world.order)
            return
        clicks = pd.concat([self.in_flight, rows[rows.delay.notna()]])
        has_come = clicks.shown_at + clicks.delay <= end
        self.in_flight = clicks[~has_come]
        clicks = clicks[has_come].assign(impressions=0, clicks=1)
        shown = rows[rows.is_sampled].assign(impressions=1, clicks=0)
        if world.clicks_sent == "before":
            self._send(clicks, 1, world.order)
        both = pd.concat([shown, clicks]) if world.clicks_sent == "mixed" else shown
        self._send(both, world.batches, world.order)
        if world.clicks_sent == "after":
            self._send(clicks, 1, world.order)

    def _labelled(self, rows, is_clicked):
        shown = rows.is_sampled.astype(int) if self.world.delay_steps else 1
        rows = rows.assign(impressions=shown, clicks=is_clicked.astype(int))
        return rows[rows.is_sampled | is_clicked]

    def _send(self, rows, batches, order):
        known_at = (rows.shown_at + rows.delay.where(rows.impressions == 0, 0)).to_numpy()
        keys = {
            "sorted": known_at,
            "newest first": -known_at,
            "shuffled": self.random.random(len(rows)),
            "grouped": rows.advertiser.to_numpy(),
        }
        for batch in np.array_split(np.argsort(keys[order], kind="stable"), batches):
            if batch.size:
                self._learn(rows.iloc[batch])

    def _learn(self, rows):
        world, clicks = self.world, rows.clicks.to_numpy()
        columns = self.slices(rows) | {"timestamps": rows.shown_at.to_numpy()}
        if world.delay_steps:
            columns |= {"impressions": rows.impressions.to_numpy(), "clicks": clicks}
            columns["impression_sampling_rate"] = world.sampling_rate
        else:
            columns |= {"labels": clicks, "negative_sampling_rate": world.sampling_rate}
        if world.click_times and clicks.any():
            columns["label_timestamps"] = np.where(clicks, rows.shown_at + rows.delay, np.nan)
        self.calibrator.partial_fit(rows.score.to_numpy(), **columns)
