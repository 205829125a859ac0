"""The benchmark's pipelines, cut short, and what a calibrator makes of them."""

from dataclasses import replace

import numpy as np

from benchmarks.pipelines.simulation import Pipeline, Traffic, lognormal, play
from isocal import Calibrator

PROMPT = Pipeline(minutes=70)
LATE = replace(PROMPT, delay=lognormal(2))


def follow(pipeline, calibrator=None, seed=3):
    """Return predicted over true by minute and campaign, and each minute's state."""
    calibrator, ratios, states = calibrator or Calibrator(**pipeline.config), [], []
    for _, predictions, rates in play(Traffic(pipeline, seed), calibrator):
        ratios.append(predictions.sum(axis=1) / rates.sum(axis=1))
        states.append(calibrator.status()["health"]["state"])
    return np.array(ratios), states


def within(ratios, margin):
    return np.abs(ratios - 1).max() < margin


def batches(pipeline, seed=3):
    traffic = Traffic(pipeline, seed)
    return [batch for minute in range(pipeline.minutes) for batch in traffic.batches(minute)]


def learn(calibrator, stream):
    for batch in stream:
        calibrator.partial_fit(**batch)
    return calibrator


def joined(stream):
    return {name: np.concatenate([batch[name] for batch in stream]) for name in stream[0]}
